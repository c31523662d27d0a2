"""The facts that travel with a network in checkpoints and packed files."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from lightning_prom.errors import PROMError, check_number
from lightning_prom.models.preprocessing import Preprocessing

_TEXTS = ("architecture", "data", "training", "measured_on", "license", "name", "base", "teacher")


@dataclass(frozen=True, kw_only=True)
class Description:
    """Any of these may be unknown."""

    architecture: str | None = None
    preprocessing: Preprocessing | None = None
    classes: Sequence[str] | None = None  # the folder name of each output
    labels: Sequence[str] | None = None  # and its name for people
    data: str | None = None
    datasets: Sequence[str] | None = None  # the ids of that data on the Hub
    split: dict[str, Any] | None = field(default=None, hash=False)  # how its folder was divided
    training: str | None = None  # a sentence on how the weights were trained
    accuracy: float | None = None  # top-1, as a fraction
    accuracy_top5: float | None = None
    measured_on: str | None = None  # the images of both, if not the validation images of `data`
    measured_count: int | None = None  # how many images those were
    chose_checkpoint: bool | None = None  # whether they also chose these weights among others
    license: str | None = None
    name: str | None = None  # what these very weights were loaded as
    base: str | None = None  # the weights that they were trained from
    teacher: str | None = None  # the network that they were distilled from

    def __post_init__(self) -> None:
        for key in ("classes", "labels", "datasets"):
            if (names := getattr(self, key)) is not None:
                if not isinstance(names, list | tuple) or not all(type(n) is str for n in names):
                    raise PROMError(f"{key} must be a list of strings.")
                object.__setattr__(self, key, tuple(names))
        for key in _TEXTS:
            if not isinstance(getattr(self, key), str | None):
                raise PROMError(f"{key} must be a string.")
        if not isinstance(self.split, dict | None):
            raise PROMError("split must be a dict.")
        if not isinstance(self.chose_checkpoint, bool | None):
            raise PROMError("chose_checkpoint must be true or false.")
        if self.measured_count is not None:
            check_number("measured_count", self.measured_count, least=1, whole=True)
        for share in (self.accuracy, self.accuracy_top5):
            if share is not None and not 0 <= share <= 1:
                raise PROMError(f"An accuracy is a fraction from 0 to 1, not {share}.")

    def after_training(self, same_head: bool) -> "Description":
        """What still holds once the weights have changed. The licence binds derived weights too."""
        changed = replace(
            self,
            data=None,
            datasets=None,
            split=None,
            training=None,
            accuracy=None,
            accuracy_top5=None,
            measured_on=None,
            measured_count=None,
            chose_checkpoint=None,
            name=None,
            teacher=None,
            base=self.name or self.base,
        )
        return changed if same_head else replace(changed, classes=None, labels=None)

    def renamed(self, data: str | None, license: str | None) -> "Description":
        """With another name for the data and another licence, where given."""
        return replace(self, data=data or self.data, license=license or self.license)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Description":
        values = {entry.name: stored.get(entry.name) for entry in fields(cls)}
        if values["preprocessing"] is not None:
            values["preprocessing"] = Preprocessing(**values["preprocessing"])
        return cls(**values)

"""The facts that travel with a network in checkpoints and packed files."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from lightning_prom.errors import PROMError
from lightning_prom.models.preprocessing import Preprocessing


@dataclass(frozen=True, kw_only=True)
class Description:
    """Any of these may be unknown."""

    architecture: str | None = None
    preprocessing: Preprocessing | None = None
    classes: Sequence[str] | None = None  # the folder name of each output
    labels: Sequence[str] | None = None  # and its name for people
    data: str | None = None
    accuracy: float | None = None  # top-1, as a fraction
    accuracy_top5: float | None = None
    measured_on: str | None = None  # the images of both, if not the validation images of `data`
    license: str | None = None
    name: str | None = None  # what these very weights were loaded as
    base: str | None = None  # the weights that they were trained from
    teacher: str | None = None  # the network that they were distilled from

    def __post_init__(self) -> None:
        for field in ("classes", "labels"):
            if (names := getattr(self, field)) is not None:
                if not isinstance(names, list | tuple) or not all(type(n) is str for n in names):
                    raise PROMError(f"{field} must be a list of strings.")
                object.__setattr__(self, field, tuple(names))
        for field in ("architecture", "data", "measured_on", "license", "name", "base", "teacher"):
            if not isinstance(getattr(self, field), str | None):
                raise PROMError(f"{field} must be a string.")
        for share in (self.accuracy, self.accuracy_top5):
            if share is not None and not 0 <= share <= 1:
                raise PROMError(f"An accuracy is a fraction from 0 to 1, not {share}.")

    def after_training(self, same_head: bool) -> "Description":
        """What still holds once the weights have changed. The licence binds derived weights too."""
        changed = replace(
            self,
            data=None,
            accuracy=None,
            accuracy_top5=None,
            measured_on=None,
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
        values = {field.name: stored.get(field.name) for field in fields(cls)}
        if values["preprocessing"] is not None:
            values["preprocessing"] = Preprocessing(**values["preprocessing"])
        return cls(**values)

"""The metadata that travels with a network in checkpoints and packed files."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np

from lightning_prom.errors import PROMError, check_choice, check_number
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime.input_range import InputRange, check_range, checked_range
from lightning_prom.runtime.preprocessing import checked_shape

_AND = " AND "
_TEXTS = ("architecture", "data", "training", "measured_on", "license", "name", "base", "teacher")
_FIGURES = ("accuracy", "accuracy_top5", "measured_on", "measured_count", "chose_checkpoint")
_NAMED_FOLDER = re.compile(r"^images from the (folder|table) .*?(?=, some of which|$)")

BY_POSITION: dict[str, Any] = {"sizes": {}}
"""The split of a model of version 0.1.0, which held photos out by their place in a folder."""


@dataclass(frozen=True, kw_only=True)
class Description:
    """Any of these may be unknown."""

    architecture: str | None = None
    preprocessing: Preprocessing | None = None
    input_shape: tuple[int, ...] | None = None  # as seen in training: (C, H, W) or (C, L)
    input_range: InputRange | None = None  # likewise, if there is no preprocessing
    classes: Sequence[str] | None = None  # the folder name of each output
    labels: Sequence[str] | None = None  # and its name for people
    activation: str | None = None  # what training made of the outputs: softmax, sigmoid or none
    data: str | None = None
    datasets: Sequence[str] | None = None  # the ids of that data on the Hub
    split: dict[str, Any] | None = field(default=None, hash=False)  # how its folder was divided
    training: str | None = None  # a sentence on how the weights were trained
    accuracy: float | None = None  # top-1, as a fraction
    accuracy_top5: float | None = None
    measured_on: str | None = None  # the images of both, if not the validation images of `data`
    measured_count: int | None = None  # how many images those were
    chose_checkpoint: bool | None = None  # whether they also chose these weights among others
    public_names: Sequence[str] = ()  # the values of `data` and `measured_on` that the user gave
    license: str | None = None  # all the terms that apply, joined by " AND "
    name: str | None = None  # what these very weights were loaded as
    base: str | None = None  # the weights that they were trained from
    teacher: str | None = None  # the network that they were distilled from

    def __post_init__(self) -> None:
        for key in ("classes", "labels", "datasets", "public_names"):
            if (names := getattr(self, key)) is not None:
                if not isinstance(names, list | tuple) or not all(type(n) is str for n in names):
                    raise PROMError(f"{key} must be a list of strings.")
                object.__setattr__(self, key, tuple(names))
        for key in _TEXTS:
            if not isinstance(getattr(self, key), str | None):
                raise PROMError(f"{key} must be a string.")
        if self.activation is not None:
            check_choice("activation", self.activation, ("softmax", "sigmoid", "none"))
        if self.input_shape is not None:
            object.__setattr__(self, "input_shape", checked_shape("input_shape", self.input_shape))
        if self.input_range is not None:
            seen = None if self.preprocessing else checked_range(self.input_range)
            object.__setattr__(self, "input_range", seen)
        if not isinstance(self.split, dict | None):
            raise PROMError("split must be a dict.")
        if not isinstance(self.chose_checkpoint, bool | None):
            raise PROMError("chose_checkpoint must be true or false.")
        if self.measured_count is not None:
            check_number("measured_count", self.measured_count, least=1, whole=True)
        for share in (self.accuracy, self.accuracy_top5):
            if share is not None and not 0 <= share <= 1:
                raise PROMError(f"An accuracy is a fraction from 0 to 1, not {share}.")

    @property
    def input_size(self) -> tuple[int, ...] | None:
        """(channels, height, width), or (channels, length)."""
        return self.preprocessing.input_size if self.preprocessing else self.input_shape

    def check_values(self, batch: np.ndarray) -> None:
        """Refuses a batch whose values are unlike those that the network was trained on."""
        if self.preprocessing:
            self.preprocessing.check_values(batch)
        check_range(self.input_range, batch)

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(self.license.split(_AND)) if self.license else ()

    @property
    def validation_chose(self) -> bool | None:
        """Whether the validation photos of `split` chose these weights among others."""
        if not self.split or "chose" in self.split:
            return self.split["chose"] if self.split else None
        if self.data is None:  # trained further, on photos that the split knows nothing of
            return None
        return self.chose_checkpoint if self.chose_checkpoint or not self.measured_on else None

    def without_accuracy(self) -> "Description":
        """Without the figures. What chose the weights stays on record, with the split."""
        stale: dict[str, Any] = dict.fromkeys(_FIGURES)
        return replace(self, split=self._split_with(chose=self.validation_chose), **stale)

    def for_shipping(self) -> "Description":
        """For a file that leaves this machine: with no local folder's name and no photo's hash."""
        split = self._split_with(chose=self.validation_chose)
        source = self.measured_on
        if source and source not in self.public_names:
            source = _NAMED_FOLDER.sub(r"images from a local \1", source)
        return replace(
            self,
            data=self.data if self.data in self.public_names else None,
            measured_on=source,
            split=_without_photos(split) if split else None,
        )

    def _split_with(self, **entries: Any) -> dict[str, Any] | None:
        return self.split | entries if self.split else None

    def under(self, *licenses: str | None) -> "Description":
        """With these licences' terms too. Terms are only ever added."""
        terms: dict[str, str] = {}
        for term in _AND.join(filter(None, (self.license, *licenses))).split(_AND):
            terms.setdefault(term.casefold(), term)
        return replace(self, license=_AND.join(terms.values()) or None)

    def after_training(self, same_head: bool) -> "Description":
        """What still holds once the weights have changed.

        The licence binds derived weights too, and they have still seen the photos of the split.
        """
        changed = replace(
            self.without_accuracy(),
            split=self.split and {key: self.split[key] for key in self.split if key != "chose"},
            data=None,
            datasets=None,
            training=None,
            public_names=(),
            name=None,
            teacher=None,
            base=self.name or self.base,
        )
        if same_head:
            return changed
        return replace(changed, classes=None, labels=None, activation=None)

    def renamed(self, data: str | None, license: str | None) -> "Description":
        """With a public name for the data and further terms, where given."""
        public = [*dict.fromkeys([*self.public_names, data])] if data else self.public_names
        return replace(self, data=data or self.data, public_names=public).under(license)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 0.1.0 pickled the object itself."""
        vars(self).update(_migrated(state))

    def to_dict(self) -> dict[str, Any]:
        stored = asdict(self)
        if self.preprocessing and not self.preprocessing.pad:
            del stored["preprocessing"]["pad"]  # a key that a runtime of version 0.2.0 refuses
        if self.input_range is None:
            del stored["input_range"]  # so that a photo network's file keeps its bytes
        return stored

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Description":
        stored = _migrated(stored)
        values = {entry.name: stored.get(entry.name, entry.default) for entry in fields(cls)}
        if values["preprocessing"] is not None:
            values["preprocessing"] = Preprocessing(**values["preprocessing"])
        return cls(**values)


def _migrated(stored: dict[str, Any]) -> dict[str, Any]:
    """Add what early versions left unsaid, as they knew one activation and one way to split."""
    if "activation" in stored:
        return stored
    return {
        "activation": "softmax",
        "split": BY_POSITION if stored.get("labels") else None,
    } | stored


def marks_digest(train: object, val: object) -> str:
    """One hash for all the sampled photos by which version 0.2.0 knew a split."""
    return hashlib.sha256(repr([train, val]).encode()).hexdigest()[:16]


def _without_photos(split: dict[str, Any]) -> dict[str, Any]:
    """See `training.data.holdout` for what is left, and `old_splits` for version 0.2.0's form."""
    kept = {key: value for key, value in split.items() if key not in ("photos", "train", "val")}
    if "train" in split:  # of that version, where each cut is the hash of a photo's name
        kept["cuts"] = {name: cut >> 28 << 28 for name, cut in split["cuts"].items()}
        kept["marks_digest"] = marks_digest(split["train"], split["val"])
    return kept

"""Which layers get which rounding."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from fnmatch import fnmatchcase
from typing import Any

from lightning_prom.errors import PROMError


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """Which layers get which rounding. On the paper's networks, the defaults are the paper's.

    A Conv1d counts as a Conv2d does, so one with a kernel of 1 is a 1×1 convolution.

    A glob that matches a module's name also covers everything inside that module. In a
    LightningModule it may name a layer as the module does ("net.fc") or as its network does ("fc").

    Args:
        prelu: Replace ReLU and ReLU6 modules by PReLU. None does so except in ResNets and ResNeXts.
        per_channel: One ternary scale per output channel, rather than one per tensor.
        ternary_grouped: Make depthwise and grouped convolutions ternary, rather than int8.
        ternary_linear: Globs for linear layers to make ternary, such as ConvNeXt's pointwise ones.
        int8_pointwise: Globs for 1×1 convolutions to make int8. None does so for each that ends a
            head, where no other layer and no norm follows it, since that is a classifier.
        exclude: Globs for modules to leave as they are.
        terms: 1, 2 or 3. Each ternary weight is scale × (t0 + 3·t1 + 9·t2), cut off after so many
            terms. More than one is not in the paper. A dict from globs to numbers sets them by
            layer, where the last glob that matches counts, and a layer without any has one term.
    """

    prelu: bool | None = None
    per_channel: bool = True
    ternary_grouped: bool = False
    ternary_linear: Sequence[str] = ()
    int8_pointwise: Sequence[str] | None = None
    exclude: Sequence[str] = ()
    terms: int | dict[str, int] = field(default=1, hash=False)

    def __post_init__(self) -> None:
        for name in ("prelu", "per_channel", "ternary_grouped"):
            value = getattr(self, name)
            if not isinstance(value, bool) and (name, value) != ("prelu", None):
                raise PROMError(f"Scheme's {name} must be True or False, not {value!r}.")
        for name, value in self.globs().items():
            if not isinstance(value, list | tuple) or not all(isinstance(v, str) for v in value):
                raise PROMError(f"Scheme's {name} takes a list of globs: write {name}=[{value!r}].")
            object.__setattr__(self, name, tuple(value))
        self._check_terms()

    def _check_terms(self) -> None:
        by_glob = self.terms if isinstance(self.terms, dict) else {"*": self.terms}
        for pattern, terms in by_glob.items():
            if not isinstance(pattern, str) or type(terms) is not int or not 1 <= terms <= 3:
                raise PROMError(
                    "terms must be 1, 2 or 3, or a dict from globs to those, such as "
                    f"{{'*': 2, 'features.1': 3}}, not {self.terms!r}."
                )
            if terms > 1 and not self.per_channel:
                raise PROMError(
                    "Several terms need a scale for each output channel. "
                    "Leave out per_channel=False."
                )

    def to_dict(self) -> dict[str, Any]:
        """For storing. One term is left out, since earlier releases do not know the field."""
        return {k: v for k, v in asdict(self).items() if (k, v) != ("terms", 1)}

    def globs(self) -> dict[str, Sequence[str]]:
        """The fields that are lists of globs."""
        named = {"ternary_linear": self.ternary_linear, "exclude": self.exclude}
        if self.int8_pointwise is None:
            return named
        return named | {"int8_pointwise": self.int8_pointwise}


def excludes(scheme: Scheme | None, name: str) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in (scheme or Scheme()).exclude)


def check_scheme(scheme: object) -> None:
    if not isinstance(scheme, Scheme | None):
        raise PROMError(f"scheme must be a lightning_prom.Scheme, not {scheme!r}.")

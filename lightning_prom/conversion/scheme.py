"""Which layers get which rounding."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from lightning_prom.errors import PROMError


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """Which layers get which rounding. On the paper's networks, the defaults are the paper's.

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
    """

    prelu: bool | None = None
    per_channel: bool = True
    ternary_grouped: bool = False
    ternary_linear: Sequence[str] = ()
    int8_pointwise: Sequence[str] | None = None
    exclude: Sequence[str] = ()

    def __post_init__(self) -> None:
        for field in ("prelu", "per_channel", "ternary_grouped"):
            value = getattr(self, field)
            if not isinstance(value, bool) and (field, value) != ("prelu", None):
                raise PROMError(f"Scheme's {field} must be True or False, not {value!r}.")
        for field, value in self.globs().items():
            if not isinstance(value, list | tuple) or not all(isinstance(v, str) for v in value):
                raise PROMError(
                    f"Scheme's {field} takes a list of globs: write {field}=[{value!r}]."
                )
            object.__setattr__(self, field, tuple(value))

    def globs(self) -> dict[str, Sequence[str]]:
        """The fields that name modules."""
        named = {"ternary_linear": self.ternary_linear, "exclude": self.exclude}
        if self.int8_pointwise is None:
            return named
        return named | {"int8_pointwise": self.int8_pointwise}


def excludes(scheme: Scheme | None, name: str) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in (scheme or Scheme()).exclude)


def check_scheme(scheme: object) -> None:
    if not isinstance(scheme, Scheme | None):
        raise PROMError(f"scheme must be a lightning_prom.Scheme, not {scheme!r}.")

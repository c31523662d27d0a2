"""Gives a folder's C names a prefix of their own, so that one program can hold several networks."""

import re
from dataclasses import dataclass

from lightning_prom.errors import PROMError

DEFAULT_NAME = "model"

_FUNCTIONS = (
    *("in", "best_bytes", "new", "free", "label"),
    *("prepare", "normalize", "resize", "run", "run_pixels"),
)
_NAMES = re.compile(r"\b(?:prom_|model_|MODEL_|Model\b|libmodel\b)")


def check_name(name: str) -> None:
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,39}", name):
        raise PROMError(
            f"'{name}' cannot start the names of C functions. Use a small letter and then up to 39 "
            "small letters, digits or underscores, as in flowers_v2."
        )


@dataclass(frozen=True)
class Names:
    """`name` is for the user's code. What only the linker sees also has the file's `checksum`."""

    name: str
    checksum: str

    @property
    def library(self) -> str:
        """For CMake, Arduino and PlatformIO, where a bare name might be taken already."""
        return f"prom_{self.name}"

    def applied(self, source: str) -> str:
        """
        >>> Names("cats", "12ab").applied("Model *model = model_new(); prom_run(MODEL_STEPS);")
        'Cats *model = cats_new(); cats_12ab_prom_run(CATS_STEPS);'
        """
        renamed = {
            "prom_": f"{self.name}_{self.checksum}_prom_",
            "model_": f"{self.name}_",
            "MODEL_": f"{self.name.upper()}_",
            "Model": self.name.capitalize(),
            "libmodel": f"lib{self.name}",
        }
        return _NAMES.sub(lambda match: renamed[match[0]], source)

    def aliases(self) -> list[str]:
        """Many folders have the default name, and a linker would send all calls to the first."""
        if self.name != DEFAULT_NAME:
            return []
        return [f"#define model_{name} model_{self.checksum}_{name}" for name in _FUNCTIONS]

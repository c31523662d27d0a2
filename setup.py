"""Builds the engine's C library. Everything else is declared in pyproject.toml."""

import os
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path(os.path.relpath(Path(__file__).parent), "lightning_prom/runtime/csrc")


class BuildWithZig(build_ext):
    """Microsoft's compiler lacks the vector types that the kernels use. Zig brings Clang along."""

    def build_extension(self, extension: Extension) -> None:
        target = Path(self.get_ext_fullpath(extension.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        options = [*extension.extra_compile_args, "-mcpu=baseline", "-shared", "-o", str(target)]
        self.spawn([sys.executable, "-m", "ziglang", "cc", *extension.sources, *options])


setup(
    cmdclass={"build_ext": BuildWithZig} if sys.platform == "win32" else {},
    ext_modules=[
        Extension(
            "lightning_prom.runtime._native",
            sources=sorted(path.as_posix() for path in SOURCES.glob("*.c")),
            depends=sorted(path.as_posix() for path in SOURCES.glob("*.h")),
            # Fusing a multiply and an add on its own, the compiler would round unlike PyTorch.
            # These come after the user's CFLAGS, so they also undo an -Ofast.
            extra_compile_args=["-std=gnu11", "-O3", "-g0", "-fno-fast-math", "-ffp-contract=off"],
            libraries=["m"],
            optional=True,  # without a compiler, Engine falls back to PyTorch
            py_limited_api=True,  # it is loaded with ctypes, and uses no Python API at all
        )
    ],
)

"""Builds the engine's C library. Everything else is declared in pyproject.toml."""

import os
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError

SOURCES = Path(os.path.relpath(Path(__file__).parent), "lightning_prom/runtime/csrc")
IS_FOR_DEVICE = __name__ == "device"  # as device/setup.py runs this file


class Build(build_ext):
    def build_extension(self, extension: Extension) -> None:
        try:
            self.compile_library(extension)
        except (CCompilerError, ExecError) as error:
            raise CCompilerError(
                "The C kernels need GCC 9 or later, or Clang. Install one, and name it if it is "
                f"not the default, as in CC=gcc-12 pip install. The compiler said: {error}"
            ) from error

    def compile_library(self, extension: Extension) -> None:
        super().build_extension(extension)


class BuildWithZig(Build):
    """Microsoft's compiler lacks the vector types that the kernels use. Zig brings Clang along."""

    def compile_library(self, extension: Extension) -> None:
        target = Path(self.get_ext_fullpath(extension.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        options = [*extension.extra_compile_args, "-mcpu=baseline", "-shared", "-o", str(target)]
        self.spawn([sys.executable, "-m", "ziglang", "cc", *extension.sources, *options])


setup(
    cmdclass={"build_ext": BuildWithZig if sys.platform == "win32" else Build},
    # One wheel serves every Python, except those without the GIL, which have no stable ABI.
    options={}
    if sysconfig.get_config_var("Py_GIL_DISABLED")
    else {"bdist_wheel": {"py_limited_api": "cp310"}},
    ext_modules=[
        Extension(
            "lightning_prom.runtime._native",
            sources=sorted(path.as_posix() for path in SOURCES.glob("*.c")),
            depends=sorted(path.as_posix() for path in SOURCES.rglob("*.h")),
            # Fusing a multiply and an add on its own, the compiler would round unlike PyTorch.
            # These come after the user's CFLAGS, so they also undo an -Ofast.
            extra_compile_args=["-std=gnu11", "-O3", "-g0", "-fno-fast-math", "-ffp-contract=off"],
            libraries=["m"],
            optional=not IS_FOR_DEVICE,  # elsewhere, Engine falls back to PyTorch
            py_limited_api=True,  # it is loaded with ctypes, and uses no Python API at all
        )
    ],
)

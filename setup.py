"""Builds the engine's C library. Everything else is declared in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("lightning_prom/runtime/csrc")

setup(
    ext_modules=[
        Extension(
            "lightning_prom.runtime._native",
            sources=sorted(path.as_posix() for path in SOURCES.glob("*.c")),
            depends=sorted(path.as_posix() for path in SOURCES.glob("*.h")),
            # Fusing a multiply and an add on its own, the compiler would round unlike PyTorch.
            extra_compile_args=["-std=gnu11", "-O3", "-g0", "-ffp-contract=off"],
            libraries=["m"],
            optional=True,  # without a compiler, Engine falls back to PyTorch
            py_limited_api=True,  # it is loaded with ctypes, and uses no Python API at all
        )
    ]
)

"""Ways around the cost of many small operations on a GPU. None of them changes a result."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_prom.errors import warn


class Fused:
    """An elementwise function as one kernel, which reads and writes each value once.

    It is compiled at its first call, for matrices of any size. That needs Triton and a C compiler,
    so without them the function runs as it is written.
    """

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self._function = function
        self._compiled: Callable[..., Tensor] | None = None

    def __call__(self, *matrices: Tensor) -> Tensor:
        try:
            self._compiled = self._compiled or torch.compile(self._function, dynamic=True)
            return self._compiled(*(matrix.detach() for matrix in matrices))
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # each version and system has its own
            result, self._compiled = self._function(*matrices), self._function
            cause = str(error).strip().partition("\n")[0]
            warn(f"Training is slower, since torch.compile cannot fuse the rounding: {cause}")
            return result


def fuses(values: Tensor) -> bool:
    """A compiler that has the whole network in hand does better by itself."""
    return values.is_cuda and not (torch.compiler.is_compiling() or torch.jit.is_tracing())

"""On a CPU, the engine runs a network's frozen first blocks, many times as fast as PyTorch."""

from collections.abc import Callable
from contextlib import ExitStack
from itertools import takewhile

import torch
from torch import Tensor, nn

from lightning_prom.conversion.inspection import wholly_uncompiled
from lightning_prom.conversion.observing import wrapped
from lightning_prom.export.engine import Engine
from lightning_prom.layers import is_converted
from lightning_prom.ptq.families import trunk
from lightning_prom.runtime.native import available_kernels


class FrozenBlocks:
    """For a network whose architecture is known. It follows what callbacks thaw or change."""

    def __init__(self, network: nn.Module | None = None) -> None:
        self._trunk = trunk(network) if network is not None and _can_patch(network) else []
        self._engines: dict[tuple[tuple[int, int], ...], Engine] = {}  # the latest, by its weights

    def in_engine(self, images: Tensor) -> ExitStack:
        """Until the result is closed, the first of them does the work of all."""
        patches = ExitStack()
        is_plain = images.is_cpu and images.dtype == torch.float32 and not images.requires_grad
        if is_plain and not torch.compiler.is_compiling():
            blocks = nn.Sequential(*takewhile(_is_frozen, self._trunk))
            if is_converted(blocks):
                patches.enter_context(wrapped(blocks[0], "forward", self._runner_of(blocks)))
                for block in blocks[1:]:
                    patches.enter_context(wrapped(block, "forward", lambda _, maps: maps))
        return patches

    def _runner_of(self, blocks: nn.Module) -> Callable[[object, Tensor], Tensor]:
        state = tuple((t.data_ptr(), t._version) for t in (*blocks.parameters(), *blocks.buffers()))
        if state not in self._engines:
            self._engines = {state: Engine(blocks, torch.get_num_threads())}
        return lambda _, images: self._engines[state](images)


def _can_patch(network: nn.Module) -> bool:
    is_compiled = wholly_uncompiled(network) is not network or network._compiled_call_impl
    return bool(available_kernels()) and not is_compiled


def _is_frozen(block: nn.Module) -> bool:
    """A hook would not be called, and a wrapper is another's."""
    return not any(weight.requires_grad for weight in block.parameters()) and not any(
        part.training or part._forward_hooks or part._forward_pre_hooks or "forward" in vars(part)
        for part in block.modules()
    )

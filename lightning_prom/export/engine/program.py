"""A program of the runtime as a module, which can take the place of nodes in a traced graph."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor, nn

from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.operations import Operation
from lightning_prom.runtime.program import Program


class TensorProgram(nn.Module):
    def __init__(
        self,
        operations: Sequence[Operation],
        inputs: Sequence[Hashable],
        outputs: Sequence[Hashable],
        backend: Backend,
    ) -> None:
        super().__init__()
        self.program = Program(operations, inputs, outputs, backend)

    def forward(self, *inputs: Tensor) -> list[Tensor]:
        arrays = (tensor.numpy(force=True) for tensor in inputs)
        return [torch.from_numpy(output) for output in self.program(*arrays)]

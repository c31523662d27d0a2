"""Runs a packed file beside its network, in the way that its users will run it."""

from functools import partial

import torch
from torch import Tensor, nn

from lightning_prom.export.checking import Outputs, named, outputs_of, trial_of
from lightning_prom.export.packing.loading import unpack
from lightning_prom.export.snapshot import snapshot
from lightning_prom.models.description import Description
from lightning_prom.runtime import container, native
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.model import Runner
from lightning_prom.runtime.outputs import mapped
from lightning_prom.runtime.steps import Steps

_NOT_TRACED = (
    "Its forward does something that torch.fx does not record, such as changing a tensor with += "
    "while another name still refers to it. Write that as x = x + y."
)
_NOT_STORED = (
    "The network relies on something that a file does not hold, such as a hook or the float "
    "weights of a quantized layer. Make that a layer of its own, or remove it."
)


def verify(
    file: container.PackedFile, steps: Steps | None, model: nn.Module, description: Description
) -> None:
    """`steps` are the file's program, as the runtime reads it."""
    if steps and native.available_kernels():
        if trial := trial_of(model, description, steps.input_channels):
            runner = Runner(steps, Backend(None, 1))
            trial.check(partial(_in_c, runner), "The packed file", _NOT_TRACED)
    elif trial := trial_of(model, description):
        loaded = unpack(file, "the new file", None if description.architecture else snapshot(model))
        trial.check(partial(outputs_of, loaded), "The packed file", _NOT_STORED)


def _in_c(runner: Runner, images: Tensor) -> Outputs:
    return named(mapped(runner(images.numpy()), torch.from_numpy))

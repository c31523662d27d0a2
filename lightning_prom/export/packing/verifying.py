"""Runs a packed file beside its network, in the way that its users will run it."""

import contextlib
from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor, nn

from lightning_prom.export.checking import Outputs, Trial, outputs_of
from lightning_prom.export.facts import input_shape_of
from lightning_prom.export.packing.loading import unpack
from lightning_prom.export.snapshot import snapshot
from lightning_prom.models.description import Description
from lightning_prom.runtime import container, native
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.operations import Shape, input_channels
from lightning_prom.runtime.program import Program
from lightning_prom.runtime.steps import IMAGE, read_steps

_SIDES = ((37, 45), (96, 96), (224, 224))  # the first is cheap, and shows a swap of the axes
_SUBJECT = "The packed file"


def verify(file: container.PackedFile, model: nn.Module, description: Description) -> None:
    """A network that cannot be copied, or that takes no plain batch of images, is passed over."""
    program, recorded = file.metadata["program"], input_shape_of(description)
    if program and native.available_kernels():
        operations, output = read_steps(file, program)
        # A program is the same for images of any size.
        if trial := _trial(model, [*_shapes(input_channels(operations)), recorded], description):
            run = partial(_in_c, Program(operations, [IMAGE], [output], Backend(None, 1)))
            remedy = (
                "Its forward does something that torch.fx does not record, such as changing a "
                "tensor with += while another name still refers to it. Write that as x = x + y."
            )
            trial.check(run, _SUBJECT, remedy)
        return
    channels = next((m.in_channels for m in model.modules() if isinstance(m, nn.Conv2d)), 3)
    if trial := _trial(model, [recorded, *_shapes(channels)], description):
        loaded = unpack(file, "the new file", None if description.architecture else snapshot(model))
        remedy = (
            "The network relies on something that a file does not hold, such as a hook or the "
            "float weights of a quantized layer. Make that a layer of its own, or remove it."
        )
        trial.check(partial(outputs_of, loaded.float()), _SUBJECT, remedy)


def _shapes(channels: int) -> list[Shape]:
    return [(channels, *sides) for sides in _SIDES]


def _trial(model: nn.Module, shapes: Iterable[Shape | None], facts: Description) -> Trial | None:
    """With the first of the shapes that the network takes."""
    for shape in filter(None, shapes):
        with contextlib.suppress(Exception):  # a network can refuse an input in any way
            return Trial(snapshot(model), shape, facts.preprocessing)
    return None


def _in_c(program: Program, images: Tensor) -> Outputs:
    return {"logits": torch.from_numpy(program(images.numpy())[0])}

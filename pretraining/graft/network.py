"""ResNet-18 with each of its 3×3 convolutions as factors, at a third of a ResNeXt's cost.

A stage keeps its maps in named slots. "before" is the last stage's result, "sum" is what a residual
block passes on, and "inner0" and "inner1" lie between the two convolutions of each block.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from graft.dense import Dense
from graft.factors import Factors, Ternary

Slots = dict[str, Tensor]


class Layout(NamedTuple):
    """Where a stage has only three counts, the last stands for a whole residual block."""

    blocks: tuple[tuple[int, ...], ...]  # of the ResNeXt, for each of a stage's four convolutions
    expansion: int  # a branch's width over the teacher's


LAYOUTS = {
    "prom-resnext50-32x4d": Layout(((1, 1, 1), (1, 1, 1, 1), (1, 2, 2, 1), (1, 1, 1)), 2),
    "prom-resnext101-32x8d": Layout(((1, 1, 1), (1, 1, 1, 1), (1, 7, 8, 7), (1, 1, 1)), 4),
}
_DENSE_FROM = 5  # blocks


class Step(nn.Module):
    """Reads one slot, and fills another or adds to "sum"."""

    def __init__(
        self, reads: str, writes: str, factors: Factors | Dense, shortcut: Ternary | None = None
    ) -> None:
        super().__init__()
        self.reads, self.writes, self.factors, self.shortcut = reads, writes, factors, shortcut

    def beside(self, slots: Slots) -> Tensor | int:
        """What the factors' output is added to."""
        if self.shortcut is None:
            return slots.get(self.writes, 0)
        stride = slots["before"].shape[-1] // slots[self.reads].shape[-1]
        return self.shortcut(slots["before"][..., ::stride, ::stride])

    def forward(self, slots: Slots) -> Tensor:
        """The slot's new content, before the ReLU."""
        return self.factors(slots[self.reads]) + self.beside(slots)


class Graft(nn.Module):
    """Each channel is the teacher's, divided by its entry in `spreads`."""

    def __init__(self, name: str, teacher: Any, spreads: list[Slots]) -> None:
        super().__init__()
        self.name, self.spreads = name, spreads
        self.stages = nn.ModuleList(
            _stage(number, LAYOUTS[name], teacher.get_submodule(f"layer{number + 1}"), spread)
            for number, spread in enumerate(spreads)
        )

    def forward(self, stem: Tensor) -> list[Tensor]:
        """From the output of the teacher's stem, that of each of its stages."""
        features, results = stem / self.spreads[0]["before"], []
        for stage, spread in zip(self.stages, self.spreads, strict=True):
            slots = {"before": features}
            for step in stage.children():
                slots[step.writes] = step(slots).relu()
            results.append((features := slots["sum"]) * spread["sum"])
        return results


def _stage(number: int, layout: Layout, stage: Any, spread: Slots) -> nn.ModuleList:
    blocks, width = layout.blocks[number], len(spread["sum"])
    is_short = len(blocks) == 3
    wires = [("before", "inner0"), ("inner0", "sum")]
    wires += [("sum", "sum")] if is_short else [("sum", "inner1"), ("inner1", "sum")]
    # The ResNeXt's trunk has room for four slots, so some can be there twice.
    digits = {"before": 2 if number else 1, "sum": 2, "inner0": 1 + is_short, "inner1": 1}
    steps = nn.ModuleList()
    layers = [pair for b in stage for pair in ((b.conv1, b.bn1), (b.conv2, b.bn2))]
    for (reads, writes), count, layer in zip(wires, blocks, layers, strict=False):
        factors: Factors | Dense
        inner = layout.expansion * width
        if count >= _DENSE_FROM:
            weight = _folded(*layer) * spread[reads] / spread[writes][:, None]
            factors = Dense(weight, count, inner, digits[reads])
        else:
            stride = 2 if number and reads == "before" else 1
            factors = Factors(len(spread[reads]), digits[reads], width, count, inner, stride)
            factors.has_relu = reads == writes
        steps.append(Step(reads, writes, factors))
    downsample = stage[0].downsample
    weight = torch.eye(width) if downsample is None else _folded(*downsample).flatten(1)
    weight = weight * spread["before"].flatten() / spread["sum"].flatten(1)
    steps[1].shortcut = Ternary.like(weight.detach(), digits["before"])
    steps[1].shortcut.codes.requires_grad_(downsample is not None)  # or it is exact
    return steps


def _folded(conv: nn.Conv2d, norm: Any) -> Tensor:
    return conv.weight * (norm.weight / (norm.running_var + norm.eps).sqrt())[:, None, None, None]

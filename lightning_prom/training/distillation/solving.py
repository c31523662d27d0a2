"""Solve for the codes of a student that is much wider than its teacher, one layer after another.

Its spare channels give each layer many ways to compute nearly the same outputs. Finding a ternary
one takes changes to many weights at once, which algebra finds and noisy gradients do not.
"""

import copy
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lightning_prom.ptq.channels import is_pointwise
from lightning_prom.ptq.families import Block, Unit, outline
from lightning_prom.ptq.refit import sampled_rows
from lightning_prom.training.distillation.nearest import fit_layer
from lightning_prom.training.distillation.schedule import Schedule

_FEWEST_IMAGES, _MOST_IMAGES = 32, 1024
_SHARE = 0.4  # of a timed run
_PASSES = 5  # the whole solution takes about as long as so many passes over its images
_ROWS_PER_IMAGE = 49  # a coarse map gives all its positions, and a fine one a sample
_SPARSEST = 8  # even the finest maps come from one in so many of the images


@dataclass(frozen=True)
class Step:
    """A module of the student, and the names of the 1×1 convolutions in it.

    Attributes:
        inner: Those that an activation follows, in their order.
        last: The one that ends a block's branch. It also makes up for errors beside the branch.
    """

    module: str
    inner: Sequence[str] = ()
    last: str | None = None
    shortcut: str | None = None
    is_residual: bool = False


def plan(student: nn.Module, idle: Sequence[str]) -> list[Step]:
    """All that runs before the pooling, but for the blocks that are named as idle."""
    known = outline(student)
    assert known is not None
    names = {module: name for name, module in student.named_modules()}

    def pointwise(*units: Unit | None) -> list[str]:
        return [names[unit.conv] for unit in units if unit and is_pointwise(unit.conv)]

    def step(block: Block) -> Step:
        last, shortcut = (
            next(iter(pointwise(u)), None) for u in (block.branch[-1], block.shortcut)
        )
        inner = pointwise(*block.branch[:-1])
        return Step(names[block.module], inner, last, shortcut, block.is_residual)

    steps = [Step(names[module]) for module in known.entrance]
    steps += [step(block) for block in known.blocks if names[block.module] not in idle]
    return steps + [Step(name, [name]) for name in pointwise(known.tail)]


@torch.no_grad()
def solve(network: nn.Module, steps: list[Step], crops: Iterator[Tensor], run: Schedule) -> None:
    """Make a folded network ternary. Each layer is fitted to the outputs that it had in float."""
    reference = copy.deepcopy(network)
    images = _affordable_images(network, next(crops), run)
    ours: list[Tensor] = []  # the step's inputs, batch by batch
    theirs: list[Tensor] = []
    for index, step in enumerate(steps):
        # Coarse maps need the most images. Drawing them only then keeps the memory small.
        while not _are_enough(ours, images):
            batch = next(crops)
            ours.append(_through(network, steps[:index], batch))
            theirs.append(_through(reference, steps[:index], batch))
        count = _ROWS_PER_IMAGE * images // len(ours)
        ours, theirs = _solve_step(network, reference, step, ours, theirs, count)


def _affordable_images(network: nn.Module, batch: Tensor, run: Schedule) -> int:
    if run.minutes is None:
        images = 2 * (run.steps or 1)
    else:
        began = time.monotonic()
        network(batch.clone())
        seconds = _PASSES * (time.monotonic() - began) / len(batch)
        images = int(_SHARE * 60 * run.minutes / seconds)
    return min(max(images, _FEWEST_IMAGES), _MOST_IMAGES)


def _are_enough(maps: list[Tensor], images: int) -> bool:
    """A block may halve the sides of its map, which leaves a quarter of the positions."""
    count, positions = sum(map(len, maps)), sum(map_[:, 0].numel() for map_ in maps)
    has_rows = positions >= 4 * _ROWS_PER_IMAGE * images and count >= images / _SPARSEST
    return has_rows or count >= images


def _through(network: nn.Module, steps: Iterable[Step], maps: Tensor) -> Tensor:
    return nn.Sequential(*(network.get_submodule(step.module) for step in steps))(maps.clone())


def _solve_step(
    network: nn.Module,
    reference: nn.Module,
    step: Step,
    ours: list[Tensor],
    theirs: list[Tensor],
    count: int,
) -> tuple[list[Tensor], list[Tensor]]:
    """Returns the next step's inputs. `count` positions of each batch are compared."""
    names = [name for name in (step.shortcut, *step.inner, step.last) if name]
    wanted, after = _outputs(reference, step, names, theirs, count)
    for name in names:
        layer: Any = network.get_submodule(name)
        if name == step.last and step.shortcut:
            beside = _outputs(network, step, [step.shortcut], ours, count)[0]
            wanted[name] += wanted[step.shortcut] - beside[step.shortcut]
        elif name == step.last and step.is_residual:
            errors = (sampled_rows(a - b, count) for a, b in zip(theirs, ours, strict=True))
            wanted[name] += torch.cat([*errors])
        inputs = _inputs(network, step, layer, ours, count)
        fit_layer(layer, inputs, wanted[name], keeps_variance=name in step.inner)
    return [_through(network, [step], maps) for maps in ours], after


def _outputs(
    network: nn.Module, step: Step, names: list[str], batches: list[Tensor], count: int
) -> tuple[dict[str, Tensor], list[Tensor]]:
    """Samples of what the named layers return, and all that the step returns."""
    samples: dict[nn.Module, list[Tensor]] = {network.get_submodule(name): [] for name in names}

    def note(layer: nn.Module, _: Any, output: Tensor) -> None:
        samples[layer].append(sampled_rows(output, count))  # before an activation overwrites it

    with ExitStack() as hooks:
        for layer in samples:
            hooks.enter_context(layer.register_forward_hook(note))
        results = [_through(network, [step], maps) for maps in batches]
    return dict(zip(names, map(torch.cat, samples.values()), strict=True)), results


def _inputs(
    network: nn.Module, step: Step, layer: Any, batches: list[Tensor], count: int
) -> Tensor:
    samples = []

    def note(_: nn.Module, inputs: tuple[Tensor]) -> None:
        down, across = layer.stride
        samples.append(sampled_rows(inputs[0][..., ::down, ::across], count))
        raise _Seen

    with layer.register_forward_pre_hook(note):
        for maps in batches:
            with suppress(_Seen):
                _through(network, [step], maps)
    return torch.cat(samples)


class _Seen(Exception):
    """Ends a pass whose rest is not needed."""

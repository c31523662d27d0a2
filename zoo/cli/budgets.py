"""The flash and the RAM of a model's C folder. A packed file needs no PyTorch for this."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lightning_prom.errors import PROMError
from lightning_prom.export.c_folder.budget import Budget, budget_of, kilobytes
from lightning_prom.files import PathLike
from lightning_prom.runtime import container, ops
from lightning_prom.runtime.model import Network, read_network
from lightning_prom.runtime.op_types import Layer, Shape
from lightning_prom.runtime.steps import IMAGE, Steps
from zoo.model_files import locate

_USUAL_LABEL = "sunflower"


class Budgets(NamedTuple):
    """Both are None if the model cannot become a C folder."""

    as_it_is: Budget | None = None
    fixed: Budget | None = None

    def in_words(self) -> str | None:
        if not (self.as_it_is and self.fixed):
            return None
        own, fixed = (
            f"{kilobytes(b.flash)} KB of flash and {kilobytes(b.ram)} KB of RAM"
            for b in (self.as_it_is, self.fixed)
        )
        return own if own == fixed else f"{own}, or with fixed scales {fixed}"

    def to_dict(self) -> dict[str, int | None]:
        return {
            f"{memory}_bytes{suffix}": budget and getattr(budget, memory)
            for suffix, budget in {"": self.as_it_is, "_with_fixed_scales": self.fixed}.items()
            for memory in ("flash", "ram")
        }


def budgets_of(source: PathLike, shape: Shape | None, architecture: str | None = None) -> Budgets:
    """Of a ternary model. Whatever stands in the way of its C folder is for the export to say."""
    if shape is None:
        return Budgets()
    try:
        network = read_network(_packed(source, architecture), source)
        return Budgets(budget_of(network, shape), budget_of(_with_fixed_scales(network), shape))
    except PROMError:
        return Budgets()


def planned_budget(name: str, side: int | None, classes: int | None) -> Budget:
    """Of one of the zoo's sets with fixed scales, once it is fine-tuned for such a task."""
    network = read_network(_packed(name), name)
    assert network.input_size
    shape = (network.input_size[0], side, side) if side else network.input_size
    if classes:
        steps = _with_classes(network.steps, classes)
        network = network._replace(steps=steps, labels=[_USUAL_LABEL] * classes)
    return budget_of(_with_fixed_scales(network), shape)


def _packed(source: PathLike, architecture: str | None = None) -> container.PackedFile:
    path, _ = locate(source)
    if path and container.is_packed(path):
        file = container.read(path)
        if file.metadata["format_version"] > 1:  # the first version has no program
            return file

    from lightning_prom.export.packing import pack
    from lightning_prom.models.info import describe
    from zoo.loading import load

    model = load(source, architecture=architecture)
    return container.parse(pack(model, describe(model)))


def _with_fixed_scales(network: Network) -> Network:
    """The memory does not depend on the scales' values."""
    steps = network.steps
    peaks = steps.peaks or dict.fromkeys([IMAGE, *steps.operations], 1.0)
    return network._replace(steps=replace(steps, peaks=peaks))


def _with_classes(steps: Steps, classes: int) -> Steps:
    value, head = [(value, op) for value, op in steps.ops.items() if isinstance(op, Layer)][-1]
    weights = np.broadcast_to(np.int8(127), (classes, *head.weights.shape[1:]))
    head = replace(head, weights=weights, per_channel=np.ones((3, classes), np.float32))
    flattens = {
        later: replace(op, sizes=[classes])
        for later, op in steps.ops.items()
        if later > value and isinstance(op, ops.Regroup)
    }
    return replace(steps, ops=steps.ops | {value: head} | flattens)

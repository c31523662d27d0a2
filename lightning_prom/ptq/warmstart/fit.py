"""`warm_start`: convert a float network, and fit its layers in the order in which they run.

Each layer is regressed on its actual inputs, which also absorbs some of a ReLU6's lost clip. GPTQ
rounds the result, and each output gets the float layer's mean and variance. The batch norms then
take the images' statistics. The fitted weights lie far from the rounding thresholds. They are left
so, since letting the codes flip freely does not make a fine-tuned network more accurate.
"""

import copy
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from rich.console import Console
from rich.progress import Progress
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from lightning_prom.conversion import Scheme, apply_scheme, convert
from lightning_prom.conversion.converting import Model, undo_fresh_slopes
from lightning_prom.conversion.dataflow import trace_dataflow
from lightning_prom.conversion.inspection import float_layers
from lightning_prom.conversion.observing import evaluating
from lightning_prom.conversion.raw_inputs import drowned_layers
from lightning_prom.errors import PROMError, warn
from lightning_prom.layers import (
    PReLU,
    QuantLayer,
    is_converted,
    make_float,
    quantized_layers,
    set_rounding,
)
from lightning_prom.models.info import attach, has_info
from lightning_prom.models.pretrained import metadata_of
from lightning_prom.ptq.families import module_names
from lightning_prom.ptq.walk import Walk
from lightning_prom.ptq.warmstart.images import copied, keep_batches, keep_images, shortcoming
from lightning_prom.ptq.warmstart.layer_fit import LayerFit
from lightning_prom.ptq.warmstart.norms import NormStatistics, shrink

Forward = Callable[[Any, Any], object]

_FITTED = "_prom_fitted"


def warm_start(
    model: Model,
    batches: Iterable[Any],
    scheme: Scheme | None = None,
    *,
    forward: Forward | None = None,
    progress: bool = True,
) -> Model:
    """Convert a trained float network in place, with weights chosen to keep its outputs.

    It may have been converted before. One that has been fitted, or has trained as a ternary
    network, keeps its weights. A failure leaves the model as it was.

    Args:
        model: The float network.
        batches: Image tensors or (images, labels), preprocessed as for training. Only the first
            256 images are read, and fewer if they are larger than 224 × 224.
        scheme: As for `convert`.
        forward: `forward(network, batch)` runs a batch of any other format. It is also called
            with a float copy of the model, so it must use its `network` argument.
        progress: Show a progress bar.
    """
    if not isinstance(model, nn.Module) or (is_converted(model) and not float_layers(model)):
        convert(model, scheme)
        if not hasattr(model, _FITTED):
            warn(
                "warm_start fitted nothing, because the model is converted already and its weights "
                "are not those of a trained float network. Load such weights first."
            )
        return model
    description, reference = metadata_of(model), None if is_converted(model) else _copy(model)
    with _unconverted_on_failure(model):
        for note in apply_scheme(model, scheme):
            warn(note)
        if reference is not None:
            undo_fresh_slopes(model)
        only = float_layers(model) if reference is None else None
        fit_codes(
            model, batches, forward=forward, progress=progress, reference=reference, only=only
        )
    if has_info(model) or description.name:  # it still takes the same images, for the same classes
        attach(model, description.after_training(same_head=True))
    return model


def fit_codes(
    model: nn.Module,
    batches: Iterable[Any],
    *,
    forward: Forward | None = None,
    progress: bool = True,
    reference: nn.Module | None = None,
    only: Collection[nn.Module] | None = None,
) -> None:
    """The fit alone, for a converted model whose latent weights are still the float weights.

    It writes into the existing parameters and buffers, so an optimizer may already hold them.
    `reference` is a copy of the network from before the conversion. Without one, the model's own
    weights are run in float. Given `only`, the other layers keep their weights and their rounding.
    """
    if not is_converted(model):
        raise PROMError("fit_codes needs a converted model. For a float one, call warm_start.")
    kept = keep_images(batches, model) if forward is None else keep_batches(batches)
    layers = {name: m for name, m in quantized_layers(model) if only is None or m in only}
    reference = _in_float(model, layers) if reference is None else reference
    with (
        evaluating(model, reference),
        _values_restored_on_failure(model),
        torch.no_grad(),
        torch.autocast(next(model.parameters()).device.type, enabled=False),
        torch.compiler.set_stance("force_eager"),
    ):
        problem, forward = shortcoming(kept), forward or _on_images
        run = partial(forward, model, copied(kept[0]))
        for layer in drowned_layers(model, layers.values(), run):
            make_float(layer)
        layers = {name: layer for name, layer in layers.items() if isinstance(layer, QuantLayer)}
        with NormStatistics(model) as statistics:
            norms = _fit_layers(model, reference, layers, kept, forward, progress)
        if problem:
            warn(f"The warm start may be poor: {problem}. Give it 256 varied training images.")
        else:
            statistics.adopt()
        for layer, norm in norms.items():
            if norm in statistics.norms:
                shrink(layer, norm)
    for layer in layers.values():
        layer.float_sample = None
    vars(model)[_FITTED] = True


def adopt_statistics(
    model: nn.Module,
    batches: Iterable[Any],
    forward: Forward = nn.Module.__call__,
    only: Collection[nn.Module] | None = None,
) -> None:
    """The norms, or `only` these, take the images' statistics. A ternary network needs no more.

    Its outputs in eval mode stay as they are, and train mode then gives the same ones.
    """
    kept = keep_batches(batches)
    if shortcoming(kept):
        return
    statistics = NormStatistics(model)
    statistics.norms.intersection_update(model.modules() if only is None else only)
    with evaluating(model), torch.no_grad(), torch.compiler.set_stance("force_eager"):
        with statistics:
            for batch in kept:
                forward(model, batch)
        statistics.adopt()


def _fit_layers(
    model: nn.Module,
    reference: nn.Module,
    layers: dict[str, QuantLayer],
    batches: list[Any],
    forward: Forward,
    progress: bool,
) -> dict[QuantLayer, _BatchNorm]:
    """Fit every layer that runs, and return those that feed only a batch norm."""

    def run(network: nn.Module, batch: Any) -> object:
        return forward(network, copied(batch))

    twins = {layer: reference.get_submodule(name) for name, layer in layers.items()}
    flow = trace_dataflow(reference, twins.values(), partial(run, reference, batches[0]))
    uses_left = Counter(layer.weight for layer in twins for _ in range(flow.calls[twins[layer]]))
    if not uses_left:
        raise PROMError(
            "No quantized layer ran. `forward` must call the network that it is given: "
            "forward=lambda network, batch: network(...)."
        )
    owners = Counter(layer.weight for layer in layers.values())
    tied = {layer for layer in layers.values() if owners[layer.weight] > 1}
    names = module_names(reference)
    norms: dict[QuantLayer, Any] = {
        layer: model.get_submodule(names[norm])
        for layer, twin in twins.items()
        if layer not in tied and (norm := flow.norm_after(twin))
    }

    fits: dict[Tensor, LayerFit] = {}
    console = Console(stderr=True, quiet=not progress)  # older bars end a line even if disabled
    bar = Progress(console=console, transient=True, disable=not progress)
    with bar, Walk(twins) as walk:
        task = bar.add_task("Fitting the quantized layers", total=uses_left.total())
        for batch in batches:
            walk.add(partial(run, model), partial(run, reference), batch)
        for layer in walk:
            # Weights that are used again are fitted again, to all their uses so far.
            if layer.weight not in fits:
                fits[layer.weight] = LayerFit(layer, twins[layer], norms.get(layer), layer in tied)
            fit = fits[layer.weight]
            fit.observe(layer, twins[layer], walk.inputs, walk.outputs)
            fit.solve()
            uses_left[layer.weight] -= 1
            if uses_left[layer.weight] <= 0:
                fit.forget()
            bar.advance(task)
    return norms


def _on_images(network: nn.Module, images: Tensor) -> object:
    try:
        return network(images)
    except (RuntimeError, TypeError) as error:
        raise PROMError(
            f"The network failed on a {images.dtype} batch of shape {list(images.shape)}: {error}\n"
            "Pass batches as it gets them in training, or say how to run them with `forward`."
        ) from error


def _copy(model: Model) -> Model:
    try:
        return copy.deepcopy(model)
    except Exception as error:
        raise PROMError(
            f"The warm start needs a float copy of the model, but copy.deepcopy failed: {error}. "
            "Pass only the network, without the attribute that cannot be copied."
        ) from error


def _in_float(model: nn.Module, names: Iterable[str]) -> nn.Module:
    """A copy that computes as the network did before these layers were converted."""
    reference = _copy(model)
    set_rounding(map(reference.get_submodule, names), weight=False, input=False)
    for part in reference.modules():
        if isinstance(part, PReLU) and "max_val" in vars(part) and part.weight == 0:  # a ReLU6
            vars(part)["forward"] = F.relu6
    return reference


@contextmanager
def _values_restored_on_failure(model: nn.Module) -> Iterator[None]:
    tensors = [tensor.detach() for tensor in (*model.parameters(), *model.buffers())]
    saved = [tensor.to("cpu", copy=True) for tensor in tensors]
    try:
        yield
    except BaseException:
        for tensor, values in zip(tensors, saved, strict=True):
            tensor.copy_(values)
        raise


@contextmanager
def _unconverted_on_failure(model: nn.Module) -> Iterator[None]:
    """A conversion changes classes, and adds attributes, tensors and a hook."""
    grown = ("_parameters", "_buffers", "_load_state_dict_pre_hooks")
    saved = [
        (module, type(module), vars(module) | {key: vars(module)[key].copy() for key in grown})
        for module in model.modules()
    ]
    try:
        yield
    except BaseException:
        for module, cls, attributes in saved:
            module.__class__, module.__dict__ = cls, attributes
        raise

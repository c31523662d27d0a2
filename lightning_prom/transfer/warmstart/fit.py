"""`warm_start`: convert a float network, and fit its layers in the order in which they run."""

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from rich.console import Console
from rich.progress import Progress
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from lightning_prom.conversion import Model, Scheme, apply_scheme, convert
from lightning_prom.errors import PROMError, warn
from lightning_prom.layers import QuantLayer, is_converted, quantized_layers
from lightning_prom.transfer.warmstart.images import copied, keep_batches, keep_images, shortcoming
from lightning_prom.transfer.warmstart.norms import NormStatistics, shrink
from lightning_prom.transfer.warmstart.passes import in_step
from lightning_prom.transfer.warmstart.regression import Offset, Regression
from lightning_prom.transfer.warmstart.survey import survey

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

    A model that is converted already keeps its weights. A failure leaves the model as it was.

    Args:
        model: The float network.
        batches: Image tensors or (images, labels), preprocessed as for training. Only the first
            256 images are read, and fewer if they are larger than 224 × 224.
        scheme: As for `convert`.
        forward: `forward(network, batch)` runs a batch of any other format. It is also called
            with a float copy of the model, so it must use its `network` argument.
        progress: Show a progress bar.
    """
    if not isinstance(model, nn.Module) or is_converted(model):
        convert(model, scheme)
        if not hasattr(model, _FITTED):
            warn(
                "warm_start fitted nothing, because the model is converted already. If its weights "
                "were trained in float, call warm_start instead of convert, not after it."
            )
        return model
    reference = _copy(model)
    with _unconverted_on_failure(model):
        for note in apply_scheme(model, scheme):
            warn(note)
        fit_codes(model, batches, forward=forward, progress=progress, reference=reference)
    return model


def fit_codes(
    model: nn.Module,
    batches: Iterable[Any],
    *,
    forward: Forward | None = None,
    progress: bool = True,
    reference: nn.Module | None = None,
) -> None:
    """The fit alone, for a converted model whose latent weights are still the float weights.

    It writes into the existing parameters and buffers, so an optimizer may already hold them.
    `reference` is a copy of the network from before the conversion. Without one, the model's own
    weights are run in float, which differs only where a PReLU has replaced a ReLU6.
    """
    if not is_converted(model):
        raise PROMError("fit_codes needs a converted model. For a float one, call warm_start.")
    kept = keep_images(batches, model) if forward is None else keep_batches(batches)
    reference = _in_float(model) if reference is None else reference
    with (
        _evaluating(model, reference),
        _values_restored_on_failure(model),
        torch.no_grad(),
        torch.autocast(next(model.parameters()).device.type, enabled=False),
        torch.compiler.set_stance("force_eager"),
    ):
        problem = shortcoming(kept)
        with NormStatistics(model) as statistics:
            norms = _fit_layers(model, reference, kept, forward or _on_images, progress)
        if problem:
            warn(f"The warm start may be poor: {problem}. Give it 256 varied training images.")
        else:
            statistics.adopt()
        for layer, norm in norms.items():
            if norm in statistics.norms:
                shrink(layer, norm)
    vars(model)[_FITTED] = True


def _fit_layers(
    model: nn.Module, reference: nn.Module, batches: list[Any], forward: Forward, progress: bool
) -> dict[QuantLayer, _BatchNorm]:
    """Fit every layer that runs, and return those that feed only a batch norm."""

    def run(network: nn.Module, batch: Any) -> object:
        return forward(network, copied(batch))

    layers = dict(quantized_layers(model))
    calls, norm_names = survey(reference, layers, partial(run, reference, batches[0]))
    if not calls:
        raise PROMError(
            "No quantized layer ran. `forward` must call the network that it is given: "
            "forward=lambda network, batch: network(...)."
        )
    owners = Counter(layer.weight for layer in layers.values())
    tied = {layer for layer in layers.values() if owners[layer.weight] > 1}
    norms: dict[QuantLayer, Any] = {
        layers[name]: model.get_submodule(norm)
        for name, norm in norm_names.items()
        if layers[name] not in tied
    }
    uses_left = Counter(layers[name].weight for name in calls.elements())

    twins = {layer: reference.get_submodule(name) for name, layer in layers.items()}
    runs = [(partial(run, model, batch), partial(run, reference, batch)) for batch in batches]
    fits: dict[Tensor, Regression] = {}
    console = Console(stderr=True, quiet=not progress)  # older bars end a line even if disabled
    bar = Progress(console=console, transient=True, disable=not progress)
    with bar, in_step(twins, runs) as meetings:
        task = bar.add_task("Fitting the quantized layers", total=calls.total())
        for layer, inputs, outputs in meetings:
            # Weights that are used again are fitted again, to all their uses so far.
            if layer.weight not in fits:
                offset = None if layer in tied else Offset.of(layer, norms.get(layer))
                fits[layer.weight] = Regression(layer, twins[layer], offset)
            fit = fits[layer.weight]
            fit.observe(layer, twins[layer], inputs, outputs)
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


def _in_float(model: nn.Module) -> nn.Module:
    reference = _copy(model)
    for _, layer in quantized_layers(reference):
        vars(layer)["forward"] = partial(layer._apply_weight, weight=layer.weight, bias=layer.bias)
    return reference


@contextmanager
def _evaluating(*networks: nn.Module) -> Iterator[None]:
    modes = {module: module.training for network in networks for module in network.modules()}
    try:
        for module in modes:
            module.training = False
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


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
    """A conversion changes classes, and adds attributes and parameters."""
    saved = [(m, type(m), {**vars(m), "_parameters": dict(m._parameters)}) for m in model.modules()]
    try:
        yield
    except BaseException:
        for module, cls, attributes in saved:
            module.__class__, module.__dict__ = cls, attributes
        raise

"""`warm_start`: convert a float network, and fit its layers in the order in which they run."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from rich.console import Console
from rich.progress import track
from torch import nn

from lightning_prom.conversion import Model, Scheme, apply_scheme, convert
from lightning_prom.errors import PROMError, warn
from lightning_prom.layers import QuantConv2d, is_converted, quantized_layers
from lightning_prom.warmstart.images import copied, keep_batches, keep_images, shortcoming
from lightning_prom.warmstart.layer import LayerFit
from lightning_prom.warmstart.passes import in_step
from lightning_prom.warmstart.survey import survey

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
        if problem := shortcoming(kept):
            warn(f"The warm start may be poor: {problem}. Give it 256 varied training images.")
        _fit(model, reference, kept, forward or (lambda network, images: network(images)), progress)
    vars(model)[_FITTED] = True


def _fit(
    model: nn.Module, reference: nn.Module, batches: list[Any], forward: Forward, progress: bool
) -> None:
    def run(network: nn.Module, batch: Any) -> object:
        return forward(network, copied(batch))

    twins = {layer: reference.get_submodule(name) for name, layer in quantized_layers(model)}
    calls, norms = survey(model, twins, partial(run, model, batches[0]))
    runs = [(partial(run, model, batch), partial(run, reference, batch)) for batch in batches]
    fits: dict[nn.Module, LayerFit] = {}
    with in_step(twins, runs) as meetings:
        for layer, inputs, outputs in track(
            meetings,
            "Fitting ternary weights",
            total=calls.total(),
            console=Console(stderr=True),
            transient=True,
            disable=not progress,
        ):
            fit = fits.setdefault(layer, LayerFit(layer, norms.get(layer)))
            fit.observe(inputs, outputs)
            fit.solve()
            calls[layer] -= 1
            if calls[layer] == 0:
                fit.features.clear()
                fit.targets.clear()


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
        stock: type = nn.Conv2d if isinstance(layer, QuantConv2d) else nn.Linear
        layer.__class__ = stock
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

"""Compares a file or an engine with the network that it was made from, before it is kept.

A correct file need not give the network's very numbers. A last-bit difference can tip an activation
to the next code, and the layers after it spread that. So the yardstick is how far the network's own
outputs move under noise of one int8 step in its input, which tips codes in every layer.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_prom.conversion.inspection import float_layers, merged_layers
from lightning_prom.conversion.observing import hooked
from lightning_prom.errors import PROMError, listing
from lightning_prom.export.snapshot import snapshot
from lightning_prom.models.description import Description
from lightning_prom.runtime.input_range import InputRange
from lightning_prom.runtime.preprocessing import Preprocessing

Outputs = dict[str, Tensor]

_IMAGES = 3
_SIDES = ((37, 45), (96, 96), (224, 224), (2, 3))  # the first is cheap, and shows swapped axes
_LENGTHS = ((45,), (128,), (1024,))
_MOST_VALUES = 1_000_000  # in a guessed input
_ROUNDING = 1e-3  # of an output's size; so small a difference needs no yardstick
_MARGIN = 2  # times the yardstick
_DRAWS = 8  # of noise, before a file is refused; a correct one seldom needs a second
_LEARNED = ("weight", "bias", "scale", "running_mean", "running_var")  # a mask may hold infinity
_DIVERGED = "so training diverged. Use an earlier checkpoint, or train with a lower learning rate."


def refuse_untrained(model: nn.Module) -> None:
    """A file could hold such weights faithfully, but they are not the ones that were trained."""
    if names := merged_layers(model):
        raise PROMError(
            f"The layers {listing(names)} were merged from quantized ones, and so from float "
            "weights that the network never ran with. Export it unmerged, or merge the float "
            "network first, as with timm's reparameterize_model, and then convert and train it."
        )
    if any(layer.rule.is_ternary for layer in float_layers(model)):
        raise PROMError(
            "The network was trained in float, and its weights have only been rounded since, which "
            "loses most of its accuracy. Call warm_start(model, batches) or train it with "
            "PROMCallback, and then export it."
        )


def refuse_divergence(tensors: Mapping[str, Any]) -> None:
    def is_broken(name: str, tensor: Tensor) -> bool:
        is_learned = name.rpartition(".")[2] in _LEARNED
        return bool(not tensor.isfinite().all() if is_learned else tensor.isnan().any())

    floats = {n: t for n, t in tensors.items() if isinstance(t, Tensor) and t.is_floating_point()}
    if broken := [name for name, tensor in floats.items() if is_broken(name, tensor)]:
        raise PROMError(f"There is a NaN or an infinity in {listing(broken)}, {_DIVERGED}")


class Trial:
    """A few seeded inputs of `shape`, and the outputs of a snapshot for them.

    They lie in the range of the preprocessing, or else in the one that each channel has `seen`.
    """

    def __init__(
        self,
        network: nn.Module,
        shape: Sequence[int],
        preprocessing: Preprocessing | None,
        seen: InputRange | None = None,
    ) -> None:
        self._network, self.shape = network, tuple(shape)
        self._generator = torch.Generator().manual_seed(0)
        # Patches of colour, since pooling would average plain noise to the same for every image.
        patches = self._random(_IMAGES, shape[0], *[3] * len(shape[1:]))
        patches = F.interpolate(patches, self.shape[1:]) if shape[1:] else patches
        own = seen if seen and len(seen) == shape[0] else [(0, 1)]
        ends = torch.tensor(
            [preprocessing.input_range] if preprocessing else own, dtype=torch.float32
        )
        low, high = ends.T.reshape(2, -1, *[1] * len(shape[1:]))
        self.images = low + (high - low) * (0.7 * patches + 0.3 * self._random(*patches.shape))
        # Channels in units of their own are normalized before anything is rounded.
        self._step = (high - low if len(ends) > 1 else self.images.abs().max()) / 127
        self.outputs = outputs_of(network, self.images)

    def refuse_nan(self) -> None:
        if any(output.isnan().any() for output in self.outputs.values()):
            raise PROMError(f"{self._first_to_fail()} gives a NaN or an infinity, {_DIVERGED}")

    def check(self, run: Callable[[Tensor], Outputs], subject: str, remedy: str) -> None:
        """Raises PROMError unless `run`, which `subject` names, computes what the network does."""
        self.refuse_nan()
        for name, error in self.faults(run).items():
            how = f"by {error:.1%}" if error < math.inf else "in its shape, or by a NaN"
            raise PROMError(
                f"{subject} does not compute what the network does: its output '{name}' differs "
                f"{how}. Nothing was written. {remedy}"
            )

    def faults(self, run: Callable[[Tensor], Outputs]) -> dict[str, float]:
        """The outputs that differ by more than rounding explains, each with its distance."""
        found = run(self.images.clone())
        # The median, since in a shallow network one image may tip a code that no noise happens to.
        errors = {name: float(d.median()) for name, d in self._distances(found).items()}
        wrong = {name: error for name, error in errors.items() if error > _ROUNDING}
        for _ in range(_DRAWS):
            if wrong:
                drift = self._distances(outputs_of(self._network, self._with_noise()))
                wrong = {n: error for n, error in wrong.items() if error > _MARGIN * drift[n].max()}
        return wrong

    def _distances(self, outputs: Outputs) -> dict[str, Tensor]:
        return {name: _distance(outputs.get(name), wanted) for name, wanted in self.outputs.items()}

    def _with_noise(self) -> Tensor:
        return self.images + self._step * self._random(*self.images.shape)

    def _random(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float32, device="cpu")

    def _first_to_fail(self) -> str:
        names = {module: name for name, module in self._network.named_modules() if name}
        failed = []

        def watch(module: nn.Module, _: Any, output: Any) -> None:
            if not all(tensor.isfinite().all() for tensor in named(output).values()):
                failed.append(f"The layer '{names[module]}'")

        with hooked(names, after=watch):
            outputs_of(self._network, self.images)
        return next(iter(failed), "The network")


def trial_of(
    model: nn.Module, description: Description, channels: int | None = None
) -> Trial | None:
    """At a small size that the network takes, or else at its own.

    None if it cannot be copied, or takes no plain batch of images.
    """
    # Copying can fail in any way, and so can a network on an input that it was not made for.
    with contextlib.suppress(Exception):
        network = snapshot(model)
        for shape in _shapes_to_try(model, description.input_size, channels):
            with contextlib.suppress(Exception):
                trial = Trial(network, shape, description.preprocessing, description.input_range)
                if shape == description.input_size or not _has_lost_its_batch(trial):
                    return trial
    return None


def _has_lost_its_batch(trial: Trial) -> bool:
    """At a wrong size, x.view(-1, 400) may make more rows instead of failing."""
    return any(output.ndim == 2 and len(output) > _IMAGES for output in trial.outputs.values())


def _shapes_to_try(
    model: nn.Module, recorded: Sequence[int] | None, channels: int | None
) -> list[Sequence[int]]:
    layers = [m for m in model.modules() if isinstance(m, nn.Conv1d | nn.Conv2d)]
    if recorded and len(recorded) == 1:
        return [recorded]
    if recorded:
        counts, all_sides = [recorded[0]], [*(_LENGTHS if len(recorded) == 2 else _SIDES)]
    else:
        counts = [*dict.fromkeys(filter(None, [channels, *(m.in_channels for m in layers[:1]), 3]))]
        has_signals = any(isinstance(layer, nn.Conv1d) for layer in layers)
        all_sides = [*_SIDES, *_LENGTHS * has_signals]
    guesses = [(count, *sides) for count in counts for sides in all_sides]
    cheap: list[Sequence[int]] = [shape for shape in guesses if math.prod(shape) <= _MOST_VALUES]
    return [*cheap, recorded] if recorded else cheap


def outputs_of(network: nn.Module, images: Tensor) -> Outputs:
    """This leaves the images and the caller's random numbers as they are."""
    with torch.no_grad(), torch.random.fork_rng(devices=[]), torch.autocast("cpu", enabled=False):
        return named(network(images.clone()))


def named(output: Any, name: str = "") -> Outputs:
    """Every tensor in an output. Those inside a part get names such as "features.0"."""
    if isinstance(output, Tensor):
        return {name or "logits": output}
    if isinstance(output, Mapping):
        parts = dict(output)
    elif dataclasses.is_dataclass(output):
        parts = {field.name: getattr(output, field.name) for field in dataclasses.fields(output)}
    elif isinstance(output, list | tuple):
        numbers = [n if name else f"output_{n}" if n else "logits" for n in range(len(output))]
        parts = dict(zip(getattr(output, "_fields", numbers), output, strict=True))
    else:
        return {}
    return {
        inner: tensor
        for key, part in parts.items()
        for inner, tensor in named(part, f"{name}.{key}" if name else str(key)).items()
    }


def _distance(found: Tensor | None, wanted: Tensor) -> Tensor:
    """For each image, the length of the difference as a share of the length of `wanted`."""
    if found is None or found.shape != wanted.shape:
        return torch.tensor([math.inf])
    rows = _IMAGES if wanted.shape[:1] == (_IMAGES,) else 1
    found, wanted = (t.double().reshape(rows, t.numel() // rows) for t in (found, wanted))
    difference = torch.where(found == wanted, 0, found - wanted).norm(dim=1)
    size = wanted.nan_to_num(posinf=0, neginf=0).norm(dim=1).clamp(min=1e-12)
    return (difference / size).nan_to_num(nan=math.inf, posinf=math.inf)

"""From a network to a packed file."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lightning_prom.conversion import scheme_of
from lightning_prom.conversion.inspection import wholly_uncompiled
from lightning_prom.conversion.tracing import refuse_bypass
from lightning_prom.cost import estimate_cost
from lightning_prom.errors import PROMError
from lightning_prom.export.calibration.agreement import Agreement, Run, judge
from lightning_prom.export.calibration.inputs import Inputs, Peaks, draw
from lightning_prom.export.calibration.probes import (
    is_classifier,
    missing_classes,
    plausible_range,
    probes,
)
from lightning_prom.export.calibration.scales import affordable, peak_meter, with_scales
from lightning_prom.export.checking import refuse_divergence, refuse_untrained
from lightning_prom.export.metadata import (
    check_labels,
    for_export,
    sized_by,
)
from lightning_prom.export.packing.checksums import with_checksums
from lightning_prom.export.packing.fixed_scales import remembered_scales
from lightning_prom.export.packing.program import program_of
from lightning_prom.export.packing.tensors import layers_of, layout_of, plain_tensors, tensors_of
from lightning_prom.export.packing.verifying import verify
from lightning_prom.files import PathLike, write_atomically
from lightning_prom.layer_state import FACTORS_KEY
from lightning_prom.layers import LAYERS, QuantLayer
from lightning_prom.models.architectures import head_size, identify
from lightning_prom.models.description import Description
from lightning_prom.models.info import describe
from lightning_prom.runtime import container
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.fields import MAX_STEPS
from lightning_prom.runtime.model import Runner, read_network, why_not_in_c
from lightning_prom.runtime.op_types import MissingTensor
from lightning_prom.runtime.preprocessing import Size
from lightning_prom.runtime.steps import Step, Steps, read_steps, write_steps
from lightning_prom.runtime.trits import pack_terms

_COSTS = ("input_size", "size_mb", "energy_uj_45nm", "energy_uj_7nm")


def save_packed(
    model: nn.Module,
    path: PathLike,
    *,
    calibrate: Inputs | None = None,
    labels: Sequence[str] | None = None,
    activation: str | None = None,
    input_size: Sequence[int] | None = None,
    image_size: Size | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    **preprocessing: Any,
) -> Path:
    """Write a converted network with its ternary weights at five to a byte, and return the path.

    The file carries what `model.info` knows of the present weights, and what is given here. It is
    compared with the network before it is written. A model that was loaded from a file with fixed
    scales keeps them while its weights are unchanged.

    Args:
        model: A converted or loaded network, on any device. It is left as it is.
        path: The file to write.
        calibrate: Fixes the scales, which is faster, from inputs like those that the model will
            see: a folder or a list of photos, or prepared inputs in a tensor, an array, a loader
            or a .npy file.
        labels: The name of each output.
        activation: What turns the outputs into probabilities: "softmax", "sigmoid" or "none".
        input_size: (C, H, W) or (C, L). It is all that an input that is no photo needs, and
            training and calibration record it.
        image_size: The side of a photo as the network takes it, or (height, width).
        mean: Of each channel, for values from 0 to 1. `ToTensor()` alone is (0, 0, 0).
        std: Likewise. `ToTensor()` alone is (1, 1, 1).
        preprocessing: `resize`, `squash`, `pad`, `interpolation` or `value_range`. A first
            `mean` and `std` need one of the first three with them.
    """
    _refuse_oversized(
        model
    )  # at once, since checking the metadata takes a pass through the network
    given = {"image_size": image_size, "mean": mean, "std": std, **preprocessing}
    description = for_export(describe(model), model, labels, activation, input_size, **given)
    description, calibrate = sized_by(calibrate, description, model)
    content = pack(model, description, keep_scales=calibrate is None)
    if calibrate is not None:
        content = calibrated(container.parse(content), calibrate)[0].content
    return write_atomically(path, content)


def pack(model: nn.Module, description: Description, keep_scales: bool = True) -> bytes:
    """The content of a packed file, which has been compared with the network."""
    _refuse_oversized(model)
    fixed = remembered_scales(model, description) if keep_scales else None
    model = wholly_uncompiled(model)
    if (scheme := scheme_of(model)) is None:
        raise PROMError(
            "Only a PROM network can be packed, and this one is float. "
            "Train it with PROMCallback(), or call warm_start(model, batches)."
        )
    tensors = _tensors(model)
    refuse_divergence(tensors)
    refuse_untrained(model)
    refuse_bypass(model, description.input_size or (3, 224, 224))

    description = replace(description, architecture=identify(model, description.architecture))
    layers = {name[:-1]: layout_of(layer) for name, layer in layers_of(model).items()}
    program, channels, missing = program_of(model, description)
    steps = _read_back(program, tensors, layers) if program else None
    outputs = head_size(model) if description.architecture or not steps else channels
    check_labels(description, outputs)
    metadata = {
        **_record(description),
        "num_classes": outputs,
        "scheme": scheme.to_dict(),
        **_cost(model, description),
        "layers": layers,
        "program": program if steps else None,
    }
    if not steps:
        metadata["missing"] = missing or "its state dict lacks a tensor that it computes with"
    is_new = any(map(_needs_newest_format, layers_of(model).values()))
    if is_new or (steps and steps.version > container.ONE_TERM_VERSION):
        metadata["format_version"] = container.FORMAT_VERSION
    file = container.parse(with_checksums(tensors, metadata))
    verify(file, steps, model, description)
    if fixed and steps and write_steps(read_steps(file, fixed).unfixed()) == program:
        return with_checksums(tensors, metadata | {"program": fixed})
    return file.content


def calibrated(
    file: container.PackedFile,
    source: Inputs,
    runner_for: Callable[[container.PackedFile], Run] | None = None,
    progress: bool = False,
) -> tuple[container.PackedFile, Agreement]:
    """The file with fixed scales. It is judged in C, or in the form that `runner_for` runs."""
    if file.metadata["program"] is None:
        raise PROMError(
            f"Fixed scales need a network that runs wholly in C. {why_not_in_c(file.metadata)}"
        )
    steps = read_network(file, "the model").steps.unfixed()
    recorded = Description.from_dict(file.metadata).without_accuracy()
    measure, backend = peak_meter(steps), Backend(None, 1)
    rank, count = steps.input_axes + 1, partial(affordable, steps)
    inputs, description = draw(source, recorded, rank, count, measure, progress)
    own, peaks = Runner(steps, backend), [input.peaks for input in inputs]
    missing = missing_classes((own(input.read()[None]) for input in inputs), description)

    def judged(
        peaks: list[Peaks], missing: list[str], description: Description
    ) -> tuple[container.PackedFile, Agreement]:
        metadata = file.metadata | {"program": write_steps(with_scales(steps, peaks))}
        made = container.parse(redescribed(file._replace(metadata=metadata), description))
        stored = read_network(made, "the model").steps
        run = runner_for(made) if runner_for else Runner(stored, backend)
        return made, judge(own, run, inputs, description, missing, progress)

    if missing:
        images = (input.read() for input in inputs)
        ends = plausible_range(images, description, recorded.input_range)
        covered = replace(description, input_range=ends)
        try:
            peaks_of_probes = map(measure, probes(inputs[0].read().shape, ends))
            return judged([*peaks, *peaks_of_probes], missing, covered)
        except PROMError:
            if is_classifier(description):  # another network's outputs may be no classes at all
                raise
    return judged(peaks, [], description)


def redescribed(file: container.PackedFile, description: Description) -> bytes:
    """The file with another record. This needs no network, which only its author can build."""
    check_labels(description, file.metadata["num_classes"])
    shape, program = description.input_size, file.metadata["program"]
    if shape and program:
        steps = read_steps(file, program)
        if len(shape) != steps.input_axes + 1:
            raise PROMError(
                f"The network takes inputs with {steps.input_axes + 1} axes, and not the shape "
                f"{shape}. Give the size with --input-size, as in 6 128 for a Conv1d."
            )
        steps.shapes(shape)
    kept = ["num_classes", "scheme", "layers", "program", *file.metadata.keys() & {"missing"}]
    if shape and list(shape) == file.metadata["input_size"]:
        kept += _COSTS
    if file.metadata["format_version"] > container.ONE_TERM_VERSION:
        kept.append("format_version")
    metadata = _record(description) | dict.fromkeys(_COSTS) | {k: file.metadata[k] for k in kept}
    return with_checksums(tensors_of(file), metadata)


def _needs_newest_format(layer: QuantLayer) -> bool:
    return layer.rule.terms > 1 or layer.input_factors is not None or layer.weight.ndim == 3


def _record(description: Description) -> dict[str, Any]:
    record = replace(description.for_shipping(), name=None).to_dict()
    if description.preprocessing is None:
        del record["preprocessing"]  # null would stand for ImageNet's, as it did in version 0.1.0
    return record


def _refuse_oversized(model: nn.Module) -> None:
    layers = sum(isinstance(module, LAYERS) for module in model.modules())
    sizes = (layers, MAX_STEPS, "layers"), (head_size(model) or 0, container.MAX_CLASSES, "classes")
    for count, most, things in sizes:
        if count > most:
            raise PROMError(
                f"The network has {count:,} {things}, and a packed file holds at most {most:,}. "
                "Keep it as a checkpoint, or export it as ONNX."
            )


def _tensors(model: nn.Module) -> dict[str, Tensor]:
    tensors = plain_tensors(model)
    for name, layer in layers_of(model).items():
        codes, scale = layer.quantized_weight()
        codes = codes.to("cpu", torch.int8)
        if layer.rule.is_ternary:
            codes = torch.from_numpy(pack_terms(codes.numpy(), layer.rule.terms))
        tensors[f"{name}codes"] = codes
        tensors[f"{name}scale"] = scale.flatten().float()
        if (factors := layer.input_factors) is not None and (factors.half() == factors).all():
            tensors[name + FACTORS_KEY] = factors.half()  # as the warm start has rounded them
    return tensors


def _read_back(program: Step, tensors: dict[str, Tensor], layers: dict[str, Any]) -> Steps | None:
    """None if it names a tensor that the state dict omits. Any other fault is refused."""
    file = container.parse(with_checksums(tensors, {"layers": layers}))
    try:
        return read_steps(file, program)
    except MissingTensor:
        return None
    except PROMError as error:
        raise PROMError(
            f"A packed file cannot hold this network: {str(error).rstrip('.')}. "
            "Keep it as a checkpoint."
        ) from error


def _cost(model: nn.Module, description: Description) -> dict[str, Any]:
    """For readers of the file; `model.info` works these out afresh."""
    try:
        report = estimate_cost(model, shape) if (shape := description.input_size) else None
    except PROMError:  # the network takes more than images
        report = None
    return {name: getattr(report, name, None) for name in _COSTS}

"""prom export"""

from argparse import BooleanOptionalAction, Namespace
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from lightning_prom.errors import PROMError, listing
from lightning_prom.export import onnx
from lightning_prom.export.c_folder import DEFAULT_NAME, c_sources, check_name
from lightning_prom.export.calibration.agreement import Agreement
from lightning_prom.export.calibration.arrays import MOST_READ, is_array_file
from lightning_prom.export.calibration.inputs import FEWEST_INPUTS, photos_in
from lightning_prom.export.metadata import for_export
from lightning_prom.export.packing import calibrated, pack, redescribed
from lightning_prom.export.packing.fixed_scales import refuse_other_inputs
from lightning_prom.files import megabytes, read_lines, write_atomically, write_folder
from lightning_prom.models.description import Description
from lightning_prom.models.info import describe
from lightning_prom.runtime import container
from lightning_prom.runtime.model import why_not_in_c
from lightning_prom.runtime.steps import has_fixed_scales
from lightning_prom.runtime.top_k import ACTIVATIONS
from zoo.cli.common import MODEL_HELP, Parser, free_path, positive
from zoo.cli.terminal import say
from zoo.loading import load
from zoo.model_files import is_calibrated, locate

_SIZES = ("image_size", "resize")
_PREPROCESSING = (*_SIZES, "mean", "std", "squash", "interpolation", "value_range")
_DATA = ("path_column", "label_column", "split_column", "label_separator", "val_fraction", "seed")
_TRANSLATING = "Writing the ONNX graph, and checking it in ONNX Runtime."
_SHARED = "which may also have fixed its scales"


def run(arguments: Sequence[str]) -> None:
    options = _parser().read(arguments)
    path = free_path(options.output, options.force)
    format = _format(path, options)
    if format != "onnx" and (options.batch_size or options.symmetric):
        raise PROMError("--batch-size and --symmetric are for ONNX. Drop them, or write a .onnx.")
    if not options.data and any(getattr(options, key) is not None for key in _DATA):
        raise PROMError("The columns, --val-fraction and --seed say how to read --data. Add that.")
    source, name = locate(options.model)
    options.model = name or options.model  # with its tag, so that the choice is announced once
    is_fixed = options.calibrate is not None or bool(source and is_calibrated(source))
    onnx.check_options(options.batch_size, options.symmetric, is_fixed)
    if format == "onnx":
        content = _static_onnx(source, options) if is_fixed else _dynamic_onnx(source, options)
        content = onnx.with_batch_size(content, options.batch_size)
    else:
        file = _finished(*_packed_file(source, options), format, options)
        if format == "c":
            _write_c_folder(file, path, options)
            return
        content = file.content
        if file.metadata["program"] is None:
            why = why_not_in_c(file.metadata)
            say(f"The file needs PyTorch, unless its network runs wholly in C. {why}")
    write_atomically(path, content, replace=options.force)
    say(f"Wrote {path} ({megabytes(len(content))}).")


def _static_onnx(source: Path | None, options: Namespace) -> bytes:
    file = _finished(*_packed_file(source, options), "onnx", options)
    say(_TRANSLATING)
    write = onnx.translated if options.calibrate is None else onnx.static_onnx
    return write(file, options.symmetric)


def _dynamic_onnx(source: Path | None, options: Namespace) -> bytes:
    network: nn.Module | container.PackedFile
    metadata = container.read_metadata(source) if source and container.is_packed(source) else {}
    if metadata.get("program") and _is_nameless(metadata):
        network = _finished(*_packed_file(source, options), "onnx", options)
        description = Description.from_dict(network.metadata)
    else:
        network, description = _described_model(options)
        if options.data:
            file = container.parse(pack(network, description))
            description = Description.from_dict(_finished(file, description, "", options).metadata)
    say(_TRANSLATING)
    return onnx.dynamic_onnx(network, description)


def _finished(
    file: container.PackedFile, own: Description, format: str, options: Namespace
) -> container.PackedFile:
    """With fixed scales and a measured accuracy, where the options ask for them.

    `own` is the model's whole record. A file leaves out which photos the model has seen.
    """
    given = {key: value for key in _DATA if (value := getattr(options, key)) is not None}
    are_shared = False
    if (inputs := options.calibrate) is not None:
        say(f"Fixing the scales from {inputs}.")
        if are_photos := not is_array_file(inputs):
            inputs = photos_in(inputs)
        if are_photos and options.data:
            inputs, are_shared = _unscored(inputs, file, own, options.data, given)
        if are_photos and len(inputs) > MOST_READ:
            say(f"Reading {MOST_READ:,} of the {len(inputs):,} photos, of each subfolder in turn.")
        in_onnx = partial(onnx.static_session, symmetric=options.symmetric)
        file, found = calibrated(file, inputs, in_onnx if format == "onnx" else None, progress=True)
        _say_agreement(found, "photos" if are_photos else "inputs")
    if options.data:
        from zoo.cli.accuracy import with_measured_accuracy  # Lightning is slow to import

        say(f"Measuring the accuracy on {options.data}.")
        description = replace(own, architecture=file.metadata["architecture"])
        description = with_measured_accuracy(file.content, description, options.data, **given)
        if are_shared:
            images = f"{description.measured_on or 'its validation images'}, {_SHARED}"
            description = replace(description, measured_on=images)
        caveat = f", on photos {_SHARED}" if are_shared else ""
        say(f"The packed model's top-1 is {description.accuracy:.2%}{caveat}.")
        file = container.parse(redescribed(file, description))
    return file


def _unscored(
    photos: list[str], file: container.PackedFile, own: Description, root: str, given: Any
) -> tuple[list[str], bool]:
    """The photos that are not scored. If those are too few, all of them, and that this is so."""
    from lightning_prom.training.data.identity import content_id  # Lightning is slow to import
    from zoo.cli.accuracy import data_for

    data = data_for(own, file.metadata["num_classes"] or 0, root, "val", **given)
    ids = set(data.splits.samples("val").content_ids)
    others = [path for path in photos if content_id(path) not in ids]
    return (others, False) if len(others) >= FEWEST_INPUTS else (photos, True)


def _say_agreement(found: Agreement, things: str) -> None:
    say(
        f"Fixed the scales from {found.inputs} {things}. On those, the outputs move by "
        f"{found.distance:.1%} in the median."
    )
    if found.same_class is not None:
        say(f"{found.same_class:.1%} keep their class.")
    if found.worst_class is not None:
        say(f"Of those that are not near a tie, the worst class keeps {found.worst_class:.1%}.")
    if found.missing and found.same_class is not None:
        say(
            f"The model finds no {listing(found.missing)} in them, so the scales also cover "
            "generated inputs. Check those classes on real ones."
        )


def _parser() -> Parser:
    parser = Parser("export")
    add = parser.add_argument
    add("model", help=MODEL_HELP)
    add("output", help="a name ending in .safetensors or .onnx, or a folder for C")
    add("--format", choices=("safetensors", "onnx", "c"), help="or by the name")
    add("--name", help="starts the C functions' names, as in NAME_run (default model)")
    add("--calibrate", metavar="INPUTS", help="fix the scales from photos or a .npy file: faster")
    add("--input-size", type=positive, nargs="+", metavar="N", help="of an array: C L, or C H W")
    add("--data", help="record the packed model's accuracy on this folder or table")
    add("--dataset", help="a name for the training data, to record in the file")
    add("--license", help="terms to add to those that the weights carry")
    add("--force", action="store_true", help="replace the output if it exists")

    labels = parser.add_mutually_exclusive_group()
    labels.add_argument("--labels", nargs="+", metavar="NAME", help="one for each output, in order")
    labels.add_argument("--labels-file", metavar="FILE", help="the same, with one on each line")
    add("--activation", choices=ACTIVATIONS, help="what turns the outputs into probabilities")

    add = parser.add_argument_group("for ONNX").add_argument
    add("--batch-size", type=positive, metavar="N", help="fix it, as NNAPI and QNN need")
    add("--symmetric", action="store_true", help="int8 with the zero point 0, as TensorRT needs")

    add = parser.add_argument_group("how to read --data, as for prom validate").add_argument
    add("--path-column", metavar="NAME", help="the table's column of photos")
    add("--label-column", nargs="+", metavar="NAME", help="its column of labels, or one a class")
    add("--split-column", metavar="NAME", help="its column of train, val and test, or none")
    add("--label-separator", metavar="TEXT", help="between the labels in one cell")
    add("--val-fraction", type=float, help="1 takes every image")
    add("--seed", type=int, help="as data.seed in the fit, if the model records no split")

    add = parser.add_argument_group(
        "preprocessing, in place of what the model records"
    ).add_argument
    add("--image-size", type=positive, nargs="+", metavar="N", help="a side, or height and width")
    add("--mean", type=float, nargs="+", metavar="X", help="of each channel, on a scale of 0 to 1")
    add("--std", type=float, nargs="+", metavar="X", help="of each channel, on a scale of 0 to 1")
    add("--resize", type=positive, nargs="+", metavar="N", help="the size before the centre crop")
    add("--squash", action=BooleanOptionalAction, help="resize without keeping proportions")
    add("--interpolation", choices=("bilinear", "bicubic"))
    add("--value-range", type=float, nargs=2, metavar=("BLACK", "WHITE"), help="beyond 8 bits")
    return parser


def _format(path: Path, options: Namespace) -> str:
    if options.format == "c":
        check_name(DEFAULT_NAME if options.name is None else options.name)
        return "c"
    if options.name is not None:
        raise PROMError("--name names the functions of a C folder. Add --format c, or drop it.")
    if (ending := path.suffix.lower()[1:]) not in ("safetensors", "onnx"):
        raise PROMError(
            f"Cannot tell the format of '{path}'. End it in .safetensors or .onnx, or add "
            "--format c for a folder of C sources."
        )
    if options.format not in (None, ending):
        raise PROMError(f"With --format {options.format}, end the name in .{options.format}.")
    return ending


def _with_options(
    description: Description, model: nn.Module | None, options: Namespace
) -> Description:
    labels = read_lines(options.labels_file) if options.labels_file else options.labels
    given = {key: getattr(options, key) for key in _PREPROCESSING}
    given |= {key: given[key][0] for key in _SIZES if len(given[key] or ()) == 1}
    description = description.renamed(options.dataset, options.license)
    return for_export(description, model, labels, options.activation, options.input_size, **given)


def _described_model(options: Namespace) -> tuple[nn.Module, Description]:
    say(f"Reading {options.model}.")
    model = load(options.model)
    return model, _with_options(describe(model), model, options)


def _packed_file(
    source: Path | None, options: Namespace
) -> tuple[container.PackedFile, Description]:
    if source and container.is_packed(source):
        file = container.read(source)
        is_fixed = has_fixed_scales(file.metadata)
        is_enough = options.format == "c" and file.metadata.get("program")
        if _is_nameless(file.metadata) or is_fixed or is_enough:
            with container.reported(source):
                recorded = Description.from_dict(file.metadata)
            description = _with_options(recorded, None, options)
            if is_fixed and options.calibrate is None:
                refuse_other_inputs(recorded, description)
            return container.parse(redescribed(file, description)), description
    model, description = _described_model(options)
    return container.parse(pack(model, description)), description


def _is_nameless(metadata: dict[str, Any]) -> bool:
    """Only its author can build such a network, so the file has to do."""
    return metadata["architecture"] is None and metadata["format_version"] > 1


def _write_c_folder(file: container.PackedFile, folder: Path, options: Namespace) -> None:
    sources = c_sources(file, options.name or DEFAULT_NAME)
    write_folder(folder, sources, replace=options.force)
    say(f"Wrote {folder}. Build it with make; its README.txt says more.")
    for line in sources["README.txt"].decode().splitlines():
        if line.startswith(("Flash  ", "RAM  ")):  # the rows of its table
            say(line)

"""prom export"""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from torch import nn

from lightning_prom import export_onnx
from lightning_prom.errors import PROMError
from lightning_prom.export.c_folder import DEFAULT_NAME, c_sources, check_name
from lightning_prom.export.calibration import Calibration
from lightning_prom.export.metadata import with_metadata
from lightning_prom.export.onnx import session_for, static_onnx
from lightning_prom.export.packing import pack, redescribed
from lightning_prom.files import read_lines, write_atomically
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe
from lightning_prom.runtime import container
from lightning_prom.runtime.steps import has_fixed_scales
from lightning_prom.runtime.top_k import ACTIVATIONS
from lightning_prom.training.data.folders import (
    TEST_NAMES,
    TRAIN_NAMES,
    VAL_NAMES,
    existing_folder,
    named_folders,
)
from zoo.cli.accuracy import with_measured_accuracy
from zoo.cli.common import MODEL_HELP, Parser, free_path, positive
from zoo.cli.terminal import say
from zoo.loading import load
from zoo.model_files import is_calibrated, locate

_SIZES = ("image_size", "resize")
_PREPROCESSING = (*_SIZES, "mean", "std", "squash", "interpolation", "value_range")


def run(arguments: Sequence[str]) -> None:
    options = _parser().read(arguments)
    path = free_path(options.output, options.force)
    format = _format(path, options)
    source, name = locate(options.model)
    options.model = name or options.model  # with its tag, so that the choice is announced once
    if format == "onnx" and not options.calibrate and not (source and is_calibrated(source)):
        model, facts = _model_and_facts(options)
        attach(model, _measured(pack(model, facts), facts, options.data) if options.data else facts)
        export_onnx(model, path)
    else:
        _export_packed(_packed_file(source, options), path, format, options)
    if format != "c":
        say(f"Wrote {path} ({path.stat().st_size / 1e6:.2f} MB).")


def _export_packed(file: container.PackedFile, path: Path, format: str, options: Namespace) -> None:
    """The packed file, or what is made from its program."""
    calibration = None
    if options.calibrate:
        calibration = Calibration(file, _training_photos(existing_folder(options.calibrate)))
        file = calibration.file
    if options.data:
        facts = _measured(file.content, Description.from_dict(file.metadata), options.data)
        file = container.parse(redescribed(file, facts))
    content = static_onnx(file) if format == "onnx" else file.content
    if calibration:
        found = calibration.agreement(session_for(content) if format == "onnx" else None)
        same = "" if found.same_class is None else f", and {found.same_class:.1%} keep their class"
        say(f"Fixed the scales from {calibration.photos} photos, and tried {found.photos} others.")
        say(f"Their outputs move by {found.distance:.1%} in the median{same}.")
    if format == "c":
        _write_c_folder(file, path, options.name or DEFAULT_NAME)
        return
    write_atomically(path, content)
    if file.metadata["program"] is None:
        say("This network does not run wholly in C, so the file needs PyTorch.")


def _parser() -> Parser:
    parser = Parser("export")
    add = parser.add_argument
    add("model", help=MODEL_HELP)
    add("output", help="a name ending in .safetensors or .onnx, or a folder for C")
    add("--format", choices=("safetensors", "onnx", "c"), help="or by the name")
    add("--name", help="starts the C functions' names, as in NAME_run (default model)")
    add("--calibrate", metavar="PHOTOS", help="fix the scales from this folder, which runs faster")
    add("--data", help="record the packed model's accuracy on this folder")
    add("--dataset", help="the training data's name, in place of its folder's")
    add("--license", help="terms to add to those that the weights carry")
    add("--force", action="store_true", help="replace the output if it exists")

    labels = parser.add_mutually_exclusive_group()
    labels.add_argument("--labels", nargs="+", metavar="NAME", help="one for each output, in order")
    labels.add_argument("--labels-file", metavar="FILE", help="the same, with one on each line")
    add("--activation", choices=ACTIVATIONS, help="what turns the outputs into probabilities")

    add = parser.add_argument_group(
        "preprocessing, in place of what the model records"
    ).add_argument
    add("--image-size", type=positive, nargs="+", metavar="N", help="a side, or height and width")
    add("--mean", type=float, nargs="+", metavar="X", help="of each channel, on a scale of 0 to 1")
    add("--std", type=float, nargs="+", metavar="X", help="of each channel, on a scale of 0 to 1")
    add("--resize", type=positive, nargs="+", metavar="N", help="the size before the centre crop")
    add("--squash", action="store_true", default=None, help="resize without keeping proportions")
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


def _with_options(facts: Description, model: nn.Module | None, options: Namespace) -> Description:
    labels = read_lines(options.labels_file) if options.labels_file else options.labels
    given = {key: getattr(options, key) for key in _PREPROCESSING}
    given |= {key: given[key][0] for key in _SIZES if len(given[key] or ()) == 1}
    facts = facts.renamed(options.dataset, options.license)
    return with_metadata(facts, model, labels, options.activation, **given)


def _model_and_facts(options: Namespace) -> tuple[nn.Module, Description]:
    model = load(options.model)
    return model, _with_options(describe(model), model, options)


def _packed_file(source: Path | None, options: Namespace) -> container.PackedFile:
    if source and container.is_packed(source):
        file = container.read(source)
        # Only its author can build a network without a name, and C needs only the program.
        is_own = file.metadata["architecture"] is None and file.metadata["format_version"] > 1
        is_fixed = has_fixed_scales(file.metadata)
        if is_own or is_fixed or (options.format == "c" and file.metadata.get("program")):
            with container.reported(source):
                recorded = Description.from_dict(file.metadata)
            facts = _with_options(recorded, None, options)
            if is_fixed and facts.preprocessing != recorded.preprocessing and not options.calibrate:
                raise PROMError(
                    f"The scales of {source} were fixed for its present preprocessing. Add "
                    "--calibrate PHOTOS to fix them anew."
                )
            return container.parse(redescribed(file, facts))
    return container.parse(pack(*_model_and_facts(options)))


def _training_photos(root: Path) -> Path:
    """Photos that are kept for measuring must not choose the scales."""
    is_split = named_folders(root, VAL_NAMES + TEST_NAMES)
    return next(iter(named_folders(root, TRAIN_NAMES)), root) if is_split else root


def _measured(packed: bytes, facts: Description, folder: str) -> Description:
    facts = with_measured_accuracy(packed, facts, folder)
    say(f"The packed model's top-1 is {facts.accuracy:.2%}.")
    return facts


def _write_c_folder(file: container.PackedFile, folder: Path, name: str) -> None:
    sources = c_sources(file, name)
    for path, content in sources.items():
        write_atomically(folder / path, content)
    say(f"Wrote {folder}. Build it with make; its README.txt says more.")
    for line in sources["README.txt"].decode().splitlines():
        if line.startswith(("Flash", "RAM")):
            say(line)

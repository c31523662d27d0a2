"""prom export"""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from torch import nn

from lightning_prom import export_onnx
from lightning_prom.errors import PROMError
from lightning_prom.export.c_folder import DEFAULT_NAME, c_sources, check_name
from lightning_prom.export.facts import with_facts
from lightning_prom.export.packing import pack, redescribed
from lightning_prom.files import read_lines, write_atomically
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe
from lightning_prom.runtime import container
from lightning_prom.runtime.guesses import ACTIVATIONS
from zoo.cli.accuracy import with_measured_accuracy
from zoo.cli.common import MODEL_HELP, Parser, free_path, positive
from zoo.cli.terminal import say
from zoo.loading import load
from zoo.model_files import locate

_SIZES = ("image_size", "resize")
_PREPROCESSING = (*_SIZES, "mean", "std", "squash", "interpolation", "value_range")


def run(arguments: Sequence[str]) -> None:
    options = _parser().read(arguments)
    path = free_path(options.output, options.force)
    format = _format(path, options)
    if format == "c":
        _write_c_folder(_packed_file(options), path, options.name or DEFAULT_NAME)
        return
    if format == "onnx":
        model, facts = _model_and_facts(options)
        attach(model, facts)
        export_onnx(model, path)
    else:
        file = _packed_file(options)
        write_atomically(path, file.content)
        if file.metadata["program"] is None:
            say("This network does not run wholly in C, so the file needs PyTorch.")
    say(f"Wrote {path} ({path.stat().st_size / 1e6:.2f} MB).")


def _parser() -> Parser:
    parser = Parser("export")
    add = parser.add_argument
    add("model", help=MODEL_HELP)
    add("output", help="a name ending in .safetensors or .onnx, or a folder for C")
    add("--format", choices=("safetensors", "onnx", "c"), help="or by the name")
    add("--name", help="starts the C functions' names, as in NAME_run (default model)")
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
    return with_facts(facts, model, labels, options.activation, **given)


def _model_and_facts(options: Namespace) -> tuple[nn.Module, Description]:
    model = load(options.model)
    facts = _with_options(describe(model), model, options)
    if options.data:
        facts = with_measured_accuracy(model, facts, options.data)
        say(f"The packed model's top-1 is {facts.accuracy:.2%}.")
    return model, facts


def _packed_file(options: Namespace) -> container.PackedFile:
    source, _ = locate(options.model)
    if source and container.is_packed(source) and not options.data:
        file = container.read(source)
        # Only its author can build a network without a name, and C needs only the program.
        is_own = file.metadata["architecture"] is None and file.metadata["format_version"] > 1
        if is_own or (options.format == "c" and file.metadata.get("program")):
            with container.reported(source):
                facts = Description.from_dict(file.metadata)
            return container.parse(redescribed(file, _with_options(facts, None, options)))
    return container.parse(pack(*_model_and_facts(options)))


def _write_c_folder(file: container.PackedFile, folder: Path, name: str) -> None:
    sources = c_sources(file, name)
    for path, content in sources.items():
        write_atomically(folder / path, content)
    say(f"Wrote {folder}. Build it with make; its README.txt says more.")
    for line in sources["README.txt"].decode().splitlines():
        if line.startswith(("Flash", "RAM")):
            say(line)

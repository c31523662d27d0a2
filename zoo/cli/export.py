"""prom export"""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from torch import nn

from lightning_prom import export_onnx
from lightning_prom.errors import PROMError
from lightning_prom.export.c_folder import c_sources
from lightning_prom.export.packing import pack
from lightning_prom.files import write_atomically
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe
from lightning_prom.runtime import container
from zoo.cli.common import MODEL_HELP, Parser, free_path
from zoo.cli.terminal import say
from zoo.loading import load
from zoo.locating import locate
from zoo.measuring import with_measured_accuracy


def run(arguments: Sequence[str]) -> None:
    parser = Parser("export")
    parser.add_argument("model", help=MODEL_HELP)
    parser.add_argument("output", help="a name ending in .safetensors or .onnx, or a folder for C")
    parser.add_argument("--format", choices=("safetensors", "onnx", "c"), help="or by the name")
    parser.add_argument("--data", help="record the packed model's accuracy on this folder")
    parser.add_argument("--dataset", help="the training data's name, in place of its folder's")
    parser.add_argument("--license", help="in place of the one that the weights carry")
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")
    options = parser.read(arguments)

    path = free_path(options.output, options.force)
    ending = path.suffix.lower()[1:]
    if options.format != "c" and ending not in ("safetensors", "onnx"):
        raise PROMError(
            f"Cannot tell the format of '{path}'. End it in .safetensors or .onnx, or add "
            "--format c for a folder of C sources."
        )
    if options.format not in (None, "c", ending):
        raise PROMError(f"With --format {options.format}, end the name in .{options.format}.")
    if options.format == "c":
        _write_c_folder(_packed_file(options), path)
        return
    model, facts = _model_and_facts(options)
    if ending == "onnx":
        attach(model, facts)
        export_onnx(model, path)
    else:
        write_atomically(path, pack(model, facts))
    say(f"Wrote {path} ({path.stat().st_size / 1e6:.2f} MB).")


def _model_and_facts(options: Namespace) -> tuple[nn.Module, Description]:
    model = load(options.model)
    facts = describe(model).renamed(options.dataset, options.license)
    if options.data:
        facts = with_measured_accuracy(model, facts, options.data)
        say(f"The packed model's top-1 is {facts.accuracy:.2%}.")
    return model, facts


def _packed_file(options: Namespace) -> container.PackedFile:
    """A file with a program is taken as it is, since its network may not be one with a name."""
    source, _ = locate(options.model)
    is_unchanged = not (options.data or options.dataset or options.license)
    if is_unchanged and container.is_packed(source):
        file = container.read(source)
        if file.metadata["format_version"] > 1:
            return file
    return container.parse(pack(*_model_and_facts(options)))


def _write_c_folder(file: container.PackedFile, folder: Path) -> None:
    sources = c_sources(file)
    for name, content in sources.items():
        write_atomically(folder / name, content)
    say(f"Wrote {folder}. Build it with make; its README.txt says more.")
    for line in sources["README.txt"].decode().splitlines():
        if line.startswith(("Flash", "RAM")):
            say(line)

"""prom export"""

from collections.abc import Sequence

from lightning_prom import export_onnx
from lightning_prom.errors import PROMError
from lightning_prom.export.packing import pack
from lightning_prom.files import write_atomically
from lightning_prom.models.info import attach, describe
from zoo.cli.common import MODEL_HELP, Parser, free_path
from zoo.cli.terminal import say
from zoo.inference import with_measured_accuracy
from zoo.loading import load


def run(arguments: Sequence[str]) -> None:
    parser = Parser("export")
    parser.add_argument("model", help=MODEL_HELP)
    parser.add_argument("output", help="a name ending in .safetensors or .onnx")
    parser.add_argument("--data", help="record the packed model's accuracy on this folder")
    parser.add_argument("--dataset", help="the training data's name, in place of its folder's")
    parser.add_argument("--license", help="in place of the one that the weights carry")
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")
    options = parser.read(arguments)

    path = free_path(options.output, options.force)
    if path.suffix.lower() not in (".safetensors", ".onnx"):
        raise PROMError(f"Cannot tell the format of '{path}'. End it in .safetensors or .onnx.")
    model = load(options.model)
    facts = describe(model).renamed(options.dataset, options.license)
    if options.data:
        facts = with_measured_accuracy(model, facts, options.data)
    if path.suffix.lower() == ".onnx":
        attach(model, facts)
        export_onnx(model, path)
    else:
        write_atomically(path, pack(model, facts))
    say(f"Wrote {path} ({path.stat().st_size / 1e6:.2f} MB).")

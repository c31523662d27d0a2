"""prom validate"""

import json
from collections.abc import Sequence

from zoo.cli.common import MODEL_HELP, Parser, positive
from zoo.inference import Predictor


def run(arguments: Sequence[str]) -> None:
    parser = Parser("validate", "Without a validation folder, it holds out what prom fit held out.")
    parser.add_argument("model", help=MODEL_HELP)
    parser.add_argument("--data", required=True, help="the folder of images")
    parser.add_argument("--val-fraction", type=float, help="as in the fit; 1 takes every image")
    parser.add_argument("--seed", type=int, help="as data.seed in the fit")
    parser.add_argument("--batch-size", type=positive, default=64)
    parser.add_argument("--no-engine", action="store_true", help="run a packed file in PyTorch")
    parser.add_argument("--format", choices=("text", "json"), default="text")
    options = parser.read(arguments)

    names = ("val_fraction", "seed", "batch_size")
    data_options = {name: vars(options)[name] for name in names if vars(options)[name] is not None}
    result = Predictor(options.model, not options.no_engine).validate(options.data, **data_options)
    if options.format == "json":
        print(json.dumps(result._asdict()))
    else:
        print(f"Top-1 {result.top1:.2%}, top-5 {result.top5:.2%} on {result.images:,} images")

"""prom predict"""

import itertools
import json
import os
from collections.abc import Iterable, Sequence

from lightning_prom.errors import PROMError
from zoo.cli.common import MODEL_HELP, Parser, is_formula, positive, write_csv
from zoo.cli.predictor import Predictor, TopLabels
from zoo.cli.terminal import say


def run(arguments: Sequence[str]) -> None:
    parser = Parser("predict")
    parser.add_argument("model", help=MODEL_HELP)
    parser.add_argument("images", nargs="+", help="files, or folders to search")
    parser.add_argument("--top", type=positive, default=3, help="labels per image (default 3)")
    parser.add_argument("--batch-size", type=positive, default=32)
    parser.add_argument("--no-engine", action="store_true", help="run a packed file in PyTorch")
    parser.add_argument("--format", choices=_PRINTERS, default="text")
    options = parser.read(arguments)

    predictor = Predictor(options.model, not options.no_engine)
    predictions = predictor.predict(options.images, options.top, options.batch_size)
    first = next(predictions)  # so that an error comes before any output
    has_probabilities = predictor.description.activation in ("softmax", "sigmoid")
    quantity = "probability" if has_probabilities else "output"
    _PRINTERS[options.format](itertools.chain([first], predictions), quantity)
    if predictor.unreadable:
        raise PROMError(
            f"{predictor.unreadable:,} of {predictor.unreadable + predictor.read:,} images could "
            "not be read, and have no result. Mend or remove those that are named above."
        )


def _print_text(predictions: Iterable[TopLabels], quantity: str) -> None:
    style = ".1%" if quantity == "probability" else ".4g"
    for path, best in predictions:
        say(f"{path}: " + ", ".join(f"{label} {p:{style}}" for label, p in best))


def _print_csv(predictions: Iterable[TopLabels], quantity: str) -> None:
    write_csv([("path", "rank", "label", quantity)])
    write_csv(
        (_never_a_formula(path), rank, label, round(p, 6))
        for path, best in predictions
        for rank, (label, p) in enumerate(best, 1)
    )


def _never_a_formula(path: str) -> str:
    """The apostrophe that guards other text would break a path."""
    return f"{os.curdir}{os.sep}{path}" if is_formula(path) else path


def _print_json(predictions: Iterable[TopLabels], quantity: str) -> None:
    """One array, written as it grows."""
    for index, (path, best) in enumerate(predictions):
        entries = [{"label": label, quantity: round(p, 6)} for label, p in best]
        print(",\n" if index else "[\n", json.dumps({"path": path, "predictions": entries}), end="")
    print("\n]")


_PRINTERS = {"text": _print_text, "csv": _print_csv, "json": _print_json}

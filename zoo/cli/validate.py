"""prom validate"""

import argparse
import json
from collections.abc import Sequence
from typing import Any

from lightning_prom.cost.plots import as_png
from lightning_prom.errors import PROMError
from lightning_prom.files import write_atomically
from lightning_prom.models.description import Description
from lightning_prom.training.data.columns import Columns
from zoo.cli.accuracy import Measurement, chose_checkpoint, validate
from zoo.cli.common import MODEL_HELP, Parser, free_picture, positive, print_table
from zoo.cli.confusion import confusion_figure
from zoo.cli.predictor import Predictor
from zoo.cli.terminal import say
from zoo.cli.validation import Validation


def run(arguments: Sequence[str]) -> None:
    options = _parser().read(arguments)
    picture = free_picture(options.confusion, options.force) if options.confusion else None
    names = ("val_fraction", "seed", "batch_size", "value_range", *Columns._fields)
    data_options = {name: vars(options)[name] for name in names if vars(options)[name] is not None}
    predictor = Predictor(options.model, not options.no_engine)
    result = validate(predictor, options.data, options.split, **data_options)
    if picture:
        write_atomically(picture, as_png(confusion_figure(result)), replace=options.force)
    chose = chose_checkpoint(result, predictor.description)
    if options.format == "json":
        print(json.dumps(_as_dict(result, options) | {"chose_checkpoint": chose}))
    else:
        _print_text(result, predictor.description, options)
        if picture:
            say(f"The confusion matrix is in {picture}.")
    if result.unreadable:
        raise PROMError(
            f"{result.unreadable:,} of {result.unreadable + result.images:,} images could not be "
            "read, and the figures leave them out. Mend or remove those that are named above."
        )


def _print_text(result: Measurement, description: Description, options: argparse.Namespace) -> None:
    _print_tables(result, options)
    say(f"Balanced accuracy {result.balanced_accuracy:.2%}, macro-F1 {result.f1:.2%}")
    top5 = "" if result.top5 is None else f", top-5 {result.top5:.2%}"
    rest = f", without {result.unreadable:,} unreadable" if result.unreadable else ""
    say(f"Top-1 {result.top1:.2%}{top5} on {result.images:,} images from {result.source}{rest}")
    if options.split != "train" and (caveat := _caveat(result, description)):
        say(caveat)


def _caveat(result: Measurement, description: Description) -> str | None:
    trained, validated = result.overlap
    if trained:
        return "The model was trained on some of these images, so expect less on new ones."
    if validated and description.validation_chose:
        which = "These" if validated == 1 else "Some of these"
        return f"{which} images also chose the checkpoint, so expect a little less on new ones."
    if trained is None and (result.is_held_out or description.split):
        return "The model does not list the images that it was trained on. Some may be among these."
    return None


def _parser() -> Parser:
    parser = Parser("validate", "Without a validation folder, it holds out what prom fit held out.")
    add = parser.add_argument
    add("model", help=f"{MODEL_HELP}; or an ONNX file")
    add("--data", required=True, help="the folder of images, or a CSV file of paths and labels")
    add("--split", choices=("val", "test", "train"), default="val", help="(default val)")
    add("--path-column", metavar="NAME", help="the table's column of photos")
    purpose = "its column of labels, or a column of 0 and 1 for each class"
    add("--label-column", nargs="+", metavar="NAME", help=purpose)
    add("--split-column", metavar="NAME", help="its column of train, val and test, or none")
    add("--label-separator", metavar="TEXT", help="what joins several labels in a cell, or none")
    add("--per-class", action="store_true", help="show each class's precision and recall")
    purpose = "list the mistakes that the model was surest of (default 10)"
    add("--mistakes", type=positive, nargs="?", const=10, metavar="N", help=purpose)
    purpose = "draw the confusion matrix (default confusion.png)"
    add("--confusion", nargs="?", const="confusion.png", metavar="FILE", help=purpose)
    add("--force", action="store_true", help="replace that picture if it exists")
    add("--val-fraction", type=float, help="1 takes every image")
    add("--seed", type=int, help="as data.seed in the fit, if the model records no split")
    purpose = "black and white in pictures of more than 8 bits"
    add("--value-range", type=float, nargs=2, metavar=("BLACK", "WHITE"), help=purpose)
    add("--batch-size", type=positive, default=64)
    add("--no-engine", action="store_true", help="run a packed file in PyTorch")
    add("--format", choices=("text", "json"), default="text")
    return parser


def _as_dict(result: Validation, options: argparse.Namespace) -> dict[str, Any]:
    names = ("top1", "top5", "balanced_accuracy", "f1", "loss", "images", "unreadable", "source")
    figures = {name: getattr(result, name) for name in names}
    if options.per_class:
        figures["classes"] = [score._asdict() for score in result.by_class()]
    if options.mistakes:
        figures["mistakes"] = [
            {
                "path": mistake.path,
                "label": result.name_of(mistake.truth),
                "guess": result.name_of(mistake.predicted),
                "probability": round(mistake.probability, 6),
            }
            for mistake in result.worst_mistakes(options.mistakes)
        ]
    return figures


def _print_tables(result: Validation, options: argparse.Namespace) -> None:
    if options.per_class:
        rows = [
            (score.label, f"{score.images:,}", _percent(score.precision), _percent(score.recall))
            for score in result.by_class()
        ]
        print_table(("Class", "Images", "Precision", "Recall"), rows)
    # Lines and not a table, which would fold a long path so that it cannot be copied.
    for path, truth, predicted, probability in result.worst_mistakes(options.mistakes or 0):
        mistake = f"{result.name_of(truth)} taken for {result.name_of(predicted)}"
        say(f"{path}: {mistake} ({probability:.1%})")


def _percent(share: float | None) -> str:
    return "–" if share is None else f"{share:.1%}"

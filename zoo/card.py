"""The model card. card.md is its template, and card_data.py has what the Hub indexes."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from importlib.resources import files

from huggingface_hub import ModelCard

from lightning_prom.cost import CostReport
from lightning_prom.errors import listing
from lightning_prom.models.description import Description
from zoo import peers, tasks
from zoo.card_data import card_data
from zoo.filenames import PLOT_FILE
from zoo.registry import IMAGENET_TERMS, VARIANTS
from zoo.wording import accuracy_in_words

_MOST_NAMES = 50
_QUANTIZED = ("ternary", "int8")
_KINDS = {
    tasks.CLASSIFICATION: "An image classifier",
    tasks.SEGMENTATION: "A segmentation network",
    tasks.DETECTION: "An object detector",
    tasks.FEATURES: "A feature extractor",
    None: "A network",
}


def model_card(
    repo: str,
    description: Description,
    cost: CostReport,
    figures: peers.Figures,
    summary: str,
    task: str | None,
) -> str:
    card = ModelCard.from_template(
        card_data(repo, description, cost, figures.file_mb, task),
        template_str=files("zoo").joinpath("card.md").read_text("utf-8"),
        repo=repo,
        summary=summary,
        model=description,
        kind=_KINDS[task],
        is_classifier=task == tasks.CLASSIFICATION,
        from_imagenet=IMAGENET_TERMS in description.terms,
        accuracy=accuracy_in_words(description),
        cost=cost,
        layers=_layers_by_format(cost),
        peers=peers,
        comparison=[row.cells() for row in (figures, *peers.PEERS.values())],
        variant=VARIANTS.get(description.architecture or ""),
        plot=PLOT_FILE,
        most_names=_MOST_NAMES,
        text=_text,
        table=_table,
    )
    return str(card)


def _layers_by_format(cost: CostReport) -> dict[str, str]:
    """Quantized layers are counted by their kind, and those that stay float are named."""
    floats = [layer.name for layer in cost.layers if layer.format not in _QUANTIZED]
    layers = {"float": listing(["norms", "biases", *floats, *cost.uncounted], _MOST_NAMES)}
    for format in _QUANTIZED:
        kinds = Counter(layer.kind for layer in cost.layers if layer.format == format)
        layers[format] = ", ".join(f"{n} {kind} layer{'s' * (n > 1)}" for kind, n in kinds.items())
    return layers


def _table(header: Sequence[str], rows: Iterable[Sequence[str | None]]) -> str:
    """Leaves out a row that lacks a value."""
    cells = ([_text(cell or "") for cell in row] for row in rows if all(row))
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *cells))


def _text(text: str) -> str:
    """One line in which nothing is Markdown, HTML or a formula."""
    line = re.sub(r"[\x00-\x20\x7f-\x9f\u2028-\u202e\ud800-\udfff]+", " ", text).strip()
    special = r"[\\`*_\[\]<>|#~&$!{}@]|^[-+=]|(?<=\d)[.)](?= )|:(?=\S)|(?<=www)\."
    return re.sub(special, lambda match: f"&#{ord(match[0])};", line)

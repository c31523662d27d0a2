"""The model card's text. card_data.py has what the Hub indexes."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from lightning_prom.cost import CostReport
from lightning_prom.errors import listing
from lightning_prom.models.description import Description
from zoo import peers, tasks
from zoo.card_data import metadata
from zoo.registry import IMAGENET_TERMS, VARIANTS
from zoo.wording import accuracy_in_words

PLOT_FILE = "cost.png"

_MOST_NAMES = 50
_WEIGHTS = {"ternary": "Weights in {−1, 0, 1}", "int8": "Weights in int8"}

_KINDS = {
    tasks.CLASSIFICATION: "An image classifier",
    tasks.SEGMENTATION: "A segmentation network",
    tasks.DETECTION: "An object detector",
    tasks.FEATURES: "A feature extractor",
    None: "A network",
}

_USAGE = """\
lightning-prom is not on PyPI. Install it with `pip install .` in a clone of its source.

```python
import torch
{imports}

{load}
{read}
with torch.no_grad():
    output = model(image[None])
{answer}
```"""
_BY_NAME = ("\nimport zoo", 'model = zoo.load("{repo}")')
# The whole repo, since the Hub counts a download only if it includes the config
_INTO_A_NETWORK = (
    "from huggingface_hub import snapshot_download\n\nfrom lightning_prom import load_packed",
    'folder = snapshot_download("{repo}")\n'
    'model = load_packed(f"{{folder}}/model.safetensors", model=YourNetwork())',
)
_CITATION = """\
```bibtex
@article{meiner2025prom,
  title   = {{PROM}: Prioritize Reduction of Multiplications Over Lower Bit-Widths
             for Efficient {CNNs}},
  author  = {Meiner, Lukas and Mehnert, Jens and Condurache, Alexandru Paul},
  journal = {arXiv preprint arXiv:2505.03254},
  year    = {2025}
}
```"""


def model_card(
    repo: str,
    facts: Description,
    cost: CostReport,
    figures: peers.Figures,
    note: str,
    task: str | None,
) -> str:
    sections = [
        f"---\n{metadata(repo, facts, cost, figures.file_mb, task).to_yaml()}\n---",
        f"# {_text(repo.partition('/')[2])}",
        _text(note),
        f"{_KINDS[task]} made with lightning-prom. It follows the PROM method, in which "
        "weights in {−1, 0, 1} turn most multiplications into additions.",
        "These weights derive from ImageNet images, so ImageNet's terms apply: non-commercial "
        "research and education only." * (IMAGENET_TERMS in facts.terms),
        _overview(facts, cost),
        *("## Use", _usage(repo, facts, task)),
        *_beside_peers(facts, figures),
        *("## Size and energy", *_cost(cost, figures)),
        *_training(facts),
        *_classes(facts),
        *("## The paper", *_paper(facts), _CITATION),
    ]
    return "\n\n".join(section for section in sections if section) + "\n"


def _overview(facts: Description, cost: CostReport) -> str:
    size = "×".join(map(str, cost.input_size))
    floats = [layer.name for layer in cost.layers if layer.format not in _WEIGHTS]
    rows = {
        "Architecture": facts.architecture,
        "Input": size if facts.input_size else f"not recorded; the figures below are for {size}",
        **{title: _layers_in(format, cost) for format, title in _WEIGHTS.items()},
        "Weights in float": listing(["norms", "biases", *floats, *cost.uncounted], _MOST_NAMES),
        "Accuracy": accuracy_in_words(facts),
        "Licence": facts.license,
    }
    return _table(("", ""), rows.items())


def _layers_in(format: str, cost: CostReport) -> str:
    kinds = Counter(layer.kind for layer in cost.layers if layer.format == format)
    return ", ".join(f"{n} {kind} layer{'s' * (n > 1)}" for kind, n in kinds.items())


def _usage(repo: str, facts: Description, task: str | None) -> str:
    imports, load = _BY_NAME if facts.architecture else _INTO_A_NETWORK
    read = "image = ...  # a tensor, prepared as in training; the file does not record how"
    if facts.preprocessing:
        imports = f"from PIL import Image\n{imports}"
        read = 'image = model.info.transform()(Image.open("photo.jpg"))'
    name = "model.info.labels[{}]" if facts.labels else "{}"
    if task != tasks.CLASSIFICATION:
        answer = "print(output)"
    elif facts.activation == "sigmoid":
        answer = f"print([{name.format('n')} for n, logit in enumerate(output[0]) if logit > 0])"
    else:
        answer = f"print({name.format('output.argmax().item()')})"
    return _USAGE.format(imports=imports, load=load.format(repo=repo), read=read, answer=answer)


def _beside_peers(facts: Description, figures: peers.Figures) -> list[str]:
    if facts.measured_on != peers.PHOTOS:
        return []
    return [
        "## Beside MobileNetV2",
        _table(peers.HEADER, (row.cells() for row in (figures, *peers.PEERS.values()))),
        _text(f"Top-1 is on {peers.PHOTOS}. {peers.LEGEND} {peers.ORIGIN}"),
    ]


def _cost(cost: CostReport, figures: peers.Figures) -> list[str]:
    versions = {"As published": cost} | {n: cost.priced_as(n) for n in ("int8", "float16")}
    rows = (
        (name, *(f"{n:.2f}" for n in (v.size_mb, v.energy_uj_45nm, v.energy_uj_7nm)))
        for name, v in versions.items()
    )
    return [
        _table(("This network", "MB by the paper's rule", "µJ at 45 nm", "µJ at 7 nm"), rows),
        f"The file has {figures.file_mb:.2f} MB. The energy is an estimate for one image, from "
        "operation counts. It leaves out memory traffic and element-wise work, and assumes "
        "hardware that only adds for a ternary weight.",
        f"![Energy by layer type and by format, and the shares of −1, 0 and +1]({PLOT_FILE})",
    ]


def _training(facts: Description) -> list[str]:
    rows = {
        "Trained on": facts.data,
        "Started from": facts.base,
        "Distilled from": facts.teacher and f"{facts.teacher}, whose targets are model-labelled",
    }
    table = _table(("", ""), rows.items()) if any(rows.values()) else ""
    return ["## Training", _text(facts.training or ""), table] if facts.training or table else []


def _classes(facts: Description) -> list[str]:
    if not facts.labels:
        return []
    shown = ", ".join(_text(label) for label in facts.labels[:_MOST_NAMES])
    more = len(facts.labels) - _MOST_NAMES
    return ["## Classes", shown + f", and {more} more in `config.json`" * (more > 0)]


def _paper(facts: Description) -> list[str]:
    credit = "The method is by Meiner, Mehnert and Condurache. These are not their weights."
    if (variant := VARIANTS.get(facts.architecture or "")) is None:
        return [credit]
    rows = (
        (name, f"{p.top1:.2f}%", f"{p.size_mb:.2f}", str(p.energy_uj_45nm), str(p.energy_uj_7nm))
        for name, p in (("PROM", variant.paper), ("float16", variant.paper_float16))
    )
    return [
        f"{credit} For this architecture, trained on all of ImageNet and tested on its whole "
        "validation set at 224 px, the paper reports:",
        _table(("The paper's", "Top-1", "MB", "µJ at 45 nm", "µJ at 7 nm"), rows),
    ]


def _table(header: Sequence[str], rows: Iterable[Sequence[str | None]]) -> str:
    """Leaves out a row that lacks a value."""
    cells = ([_text(cell or "") for cell in row] for row in rows if all(row))
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *cells))


def _text(text: str) -> str:
    """One line in which nothing is Markdown, HTML or a formula."""
    line = re.sub(r"[\x00-\x20\x7f-\x9f\u2028-\u202e\ud800-\udfff]+", " ", text).strip()
    special = r"[\\`*_\[\]<>|#~&$!{}@]|^[-+=]|(?<=\d)[.)](?= )|:(?=\S)|(?<=www)\."
    return re.sub(special, lambda match: f"&#{ord(match[0])};", line)

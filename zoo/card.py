"""The model card."""

import re
from importlib.resources import files

from huggingface_hub import EvalResult, ModelCardData

from lightning_prom.cost import CostReport
from lightning_prom.models.description import Description
from zoo import hub
from zoo.trained import IMAGENET_TERMS, MIXED_PHOTOS

PLOT_FILE, LICENSE_FILE = "cost.png", "LICENSE"

# The Hub rejects a licence id that it does not know. All others go under "other", which its rules
# ask to come with a name and a link.
_HUB_LICENSES = (
    *("apache-2.0", "mit", "isc", "unlicense", "zlib", "mpl-2.0", "openrail", "unknown"),
    *("bsd", "bsd-2-clause", "bsd-3-clause", "bsd-3-clause-clear"),
    *("gpl", "gpl-2.0", "gpl-3.0", "agpl-3.0", "lgpl", "lgpl-2.1", "lgpl-3.0"),
    *("cc0-1.0", "cc-by-2.0", "cc-by-3.0", "cc-by-4.0", "cc-by-sa-3.0", "cc-by-sa-4.0"),
    *("cc-by-nc-2.0", "cc-by-nc-3.0", "cc-by-nc-4.0", "cc-by-nc-sa-3.0", "cc-by-nc-sa-4.0"),
    *("cc-by-nd-4.0", "cc-by-nc-nd-4.0"),
)
_LONGEST_ID = 96
_MOST_LABELS = 50

_USAGE = """\
```python
import torch
from PIL import Image

{load}
image = Image.open("photo.jpg")
with torch.no_grad():
    best = model(model.info.transform()(image)[None]).argmax().item()
print({answer})
```"""
_LOAD_BY_NAME = 'import zoo\n\nmodel = zoo.load("{repo}")'
_LOAD_INTO = """\
from huggingface_hub import hf_hub_download
from lightning_prom import load_packed

model = load_packed(hf_hub_download("{repo}", "model.safetensors"), model=YourNetwork())"""


def model_card(repo: str, facts: Description, cost: CostReport, file_bytes: int, note: str) -> str:
    load = (_LOAD_BY_NAME if facts.architecture else _LOAD_INTO).format(repo=repo)
    sections = [
        f"---\n{_metadata(repo, facts).to_yaml()}\n---",
        f"# {_text(repo.partition('/')[2])}",
        _text(note),
        "An image classifier whose 1×1 convolutions have weights in {−1, 0, 1}. Its other "
        "convolutions and its linear layers are int8, while norms and biases stay float. It was "
        "made with lightning-prom, which implements the PROM method of Meiner, Mehnert and "
        "Condurache. These are not the weights of their paper.",
        "These weights derive from ImageNet images, so ImageNet's terms apply: non-commercial "
        "research and education only." * (facts.license == IMAGENET_TERMS),
        _table(facts, cost, file_bytes),
        "The energy is an estimate from operation counts. It leaves out memory traffic and "
        "element-wise work, and assumes hardware that only adds for a ternary weight.",
        f"![Energy by layer type and by format, and the shares of −1, 0 and +1]({PLOT_FILE})",
        "## Use",
        _USAGE.format(load=load, answer="model.info.labels[best]" if facts.labels else "best"),
        _labels(facts),
    ]
    return "\n\n".join(section for section in sections if section) + "\n"


def license_text(license: str | None) -> str | None:
    """What the card's licence link leads to. A licence that the Hub knows needs no file."""
    if license == IMAGENET_TERMS:
        return files("zoo").joinpath("weights/TERMS.txt").read_text("utf-8")
    if _hub_license(license) != "other":
        return None
    return f"These weights are under the following terms.\n\n{license}\n"


def _hub_license(license: str | None) -> str:
    name = "-".join((license or "unknown").lower().split())
    return name if name in _HUB_LICENSES else "other"


def _metadata(repo: str, facts: Description) -> ModelCardData:
    license, data = _hub_license(facts.license), facts.data or "unknown"
    tested = facts.measured_on or data
    is_a_list = MIXED_PHOTOS in data  # of many sets, which no one id names
    results = [
        EvalResult(
            task_type="image-classification",
            dataset_type=_dataset_id(tested),
            dataset_name=" ".join(tested.split()),
            dataset_split="validation",
            metric_type="accuracy",
            metric_name=name,
            metric_value=value,
        )
        for name, value in (("Top-1", facts.accuracy), ("Top-5", facts.accuracy_top5))
        if value is not None and (name == "Top-1" or not facts.labels or len(facts.labels) > 5)
    ]
    return ModelCardData(
        library_name="lightning-prom",
        pipeline_tag="image-classification",
        tags=["image-classification", "ternary", "quantized", "prom"],
        datasets=[_dataset_id(data)] if facts.data and not is_a_list else None,
        license=license,
        license_name=_slug(facts.license or "") if license == "other" else None,
        license_link=LICENSE_FILE if license == "other" else None,
        model_name=repo.partition("/")[2],
        eval_results=results or None,
    )


def _table(facts: Description, cost: CostReport, file_bytes: int) -> str:
    half = cost.priced_as("float16")
    top1 = None if facts.accuracy is None else f"{facts.accuracy:.2%}"
    rows = {
        "Architecture": facts.architecture,
        "Trained on": facts.data,
        "Started from": facts.base,
        "Distilled from": facts.teacher and f"{facts.teacher}; the targets were model-labelled",
        "Input": "×".join(map(str, cost.input_size)),
        f"Top-1 on {_text(facts.measured_on or 'its validation images')}": top1,
        "File": f"{file_bytes / 1e6:.2f} MB",
        "Size by the paper's rule": f"{cost.size_mb:.2f} MB (float16: {half.size_mb:.2f})",
        "Energy at 45 nm": f"{cost.energy_uj_45nm:.3g} µJ (float16: {half.energy_uj_45nm:.4g})",
        "Energy at 7 nm": f"{cost.energy_uj_7nm:.3g} µJ (float16: {half.energy_uj_7nm:.4g})",
        "Licence": facts.license,
    }
    lines = [f"| {name} | {_text(value)} |" for name, value in rows.items() if value]
    return "\n".join(["| | |", "|---|---|", *lines])


def _labels(facts: Description) -> str:
    if not facts.labels:
        return ""
    shown = ", ".join(_text(label) for label in facts.labels[:_MOST_LABELS])
    more = len(facts.labels) - _MOST_LABELS
    return f"## Classes\n\n{shown}" + f", and {more} more in `config.json`" * (more > 0)


def _text(text: str) -> str:
    """One line in which nothing is Markdown, HTML or a formula."""
    line = re.sub(r"[\x00-\x20\x7f-\x9f\u2028-\u202e\ud800-\udfff]+", " ", text).strip()
    special = r"[\\`*_\[\]<>|#~&$!{}@]|^[-+=]|(?<=\d)[.)](?= )|:(?=\S)|(?<=www)\."
    return re.sub(special, lambda match: f"&#{ord(match[0])};", line)


def _dataset_id(name: str) -> str:
    return name if hub.is_repo_id(name) else _slug(name)


def _slug(text: str) -> str:
    """Fits the Hub's patterns for the name of a licence and for that of a data set."""
    words = re.findall(r"[a-z0-9]+(?:\.[0-9]+)*", text.lower())
    return "-".join(words)[:_LONGEST_ID].strip("-.") or "unknown"

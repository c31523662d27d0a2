"""What the Hub indexes of a model card, and the licence file that it links to."""

import re
from importlib.resources import files

from huggingface_hub import EvalResult, ModelCardData

from lightning_prom.cost import CostReport
from lightning_prom.models.description import Description
from zoo import hub, peers
from zoo.filenames import LICENSE_FILE
from zoo.registry import IMAGENET_TERMS, VARIANTS
from zoo.tasks import CLASSIFICATION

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


def card_data(
    repo: str, description: Description, cost: CostReport, file_mb: float | None, task: str | None
) -> ModelCardData:
    """Every id in it is one that the model's record holds. None is made from a name."""
    license = _hub_license(description.license)
    return ModelCardData(
        library_name=hub.LIBRARY,
        pipeline_tag=task,
        tags=[tag for tag in (task, "ternary", "quantized", "prom") if tag],
        base_model=_repo_of(description.base) or _repo_of(description.teacher),
        datasets=_dataset_ids(description) or None,
        license=license,
        license_name=_slug(description.license or "") if license == "other" else None,
        license_link=LICENSE_FILE if license == "other" else None,
        model_name=repo.partition("/")[2],
        eval_results=(_results(description) or None) if task == CLASSIFICATION else None,
        input_size=list(cost.input_size),
        file_mb=file_mb,
        size_mb=round(cost.size_mb, 6),
        energy_uj_45nm=round(cost.energy_uj_45nm, 6),
        energy_uj_7nm=round(cost.energy_uj_7nm, 6),
    )


def license_text(description: Description) -> str | None:
    """What the card's licence link leads to. A licence that the Hub knows needs no file."""
    if _hub_license(description.license) != "other":
        return None
    text = f"These weights are under all of the following terms.\n\n{description.license}\n"
    if IMAGENET_TERMS in description.terms:
        text += "\n" + files("zoo").joinpath("weights/TERMS.txt").read_text("utf-8")
    return text


def _hub_license(license: str | None) -> str:
    name = "-".join((license or "unknown").lower().split())
    return name if name in _HUB_LICENSES else "other"


def _repo_of(source: str | None) -> str | None:
    """The Hub repo that holds the weights of that name, if any."""
    variant, _, tag = (source or "").partition(":")
    if variant in VARIANTS:
        return next((w.repo for w in VARIANTS[variant].weights if w.tag == tag), None)
    repo = (source or "").partition("@")[0]
    owner, _, name = repo.partition("/")
    # torchvision hosts its own weights, and the name of each of timm's repos ends in a tag.
    is_elsewhere = owner == "torchvision" or (owner == "timm" and "." not in name)
    return repo if hub.is_repo_id(repo) and not is_elsewhere else None


def _dataset_ids(description: Description) -> list[str]:
    names = dict.fromkeys([*(description.datasets or ()), description.data or ""])
    return [name for name in names if hub.is_repo_id(name)]


def _results(description: Description) -> list[EvalResult]:
    """The Hub files a result under a data set's id. Without one, it stays in the card's text."""
    if description.measured_on is None:
        ids = _dataset_ids(description)
    else:
        ids = [peers.DATASET] * (description.measured_on == peers.PHOTOS)
    if len(ids) != 1:
        return []
    return [
        EvalResult(
            task_type=CLASSIFICATION,
            dataset_type=ids[0],
            dataset_name=description.measured_on or ids[0],
            dataset_split="validation",
            metric_type="accuracy",
            metric_name=name,
            metric_value=value,
        )
        for name, value in (("Top-1", description.accuracy), ("Top-5", description.accuracy_top5))
        if value is not None
        and (name == "Top-1" or not description.labels or len(description.labels) > 5)
    ]


def _slug(text: str) -> str:
    """Fits the Hub's pattern for the name of a licence."""
    words = re.findall(r"[a-z0-9]+(?:\.[0-9]+)*", text.lower())
    return "-".join(words)[:_LONGEST_ID].strip("-.") or "unknown"

"""prom info"""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from lightning_prom.errors import listing
from lightning_prom.export.c_folder.budget import ASSUMPTIONS
from lightning_prom.files import PathLike, megabytes, sha256_of
from lightning_prom.models.description import Description
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime import container
from lightning_prom.runtime.preprocessing import sides
from lightning_prom.runtime.trits import TERMS_OF_RULE
from zoo.cli.budgets import Budgets, budgets_of
from zoo.cli.common import MODEL_HELP, Parser, add_architecture
from zoo.cli.terminal import say
from zoo.model_files import is_calibrated, locate
from zoo.sharing import with_registered_training, with_the_zoos_terms
from zoo.wording import accuracy_in_words

_MOST_LABELS = 8


class _Cost(NamedTuple):
    ternary: bool
    size_mb: float
    energy_uj_45nm: float
    energy_uj_7nm: float
    terms: int  # the most that any layer has


def run(arguments: Sequence[str]) -> None:
    parser = Parser("info")
    parser.add_argument("model", help=MODEL_HELP)
    add_architecture(parser)
    parser.add_argument("--format", choices=("text", "json"), default="text")
    options = parser.read(arguments)

    path, name = locate(options.model)
    recorded = _as_recorded(path) if path else None
    description, cost = recorded or _worked_out(path or options.model, options.architecture)
    description = replace(with_the_zoos_terms(description), name=name)
    description = with_registered_training(description, sha256_of(path)) if path else description
    file_bytes = path.stat().st_size if path else None
    is_fixed = bool(path and is_calibrated(path))
    budgets = Budgets()
    if cost.ternary:
        budgets = budgets_of(path or options.model, description.input_size, options.architecture)
    if options.format == "json":
        file = {"path": path and str(path), "file_bytes": file_bytes, "fixed_scales": is_fixed}
        # Without the split's hash of each photo
        shown = replace(description, split=description.for_shipping().split)
        print(json.dumps(file | cost._asdict() | budgets.to_dict() | shown.to_dict(), indent=2))
        return
    place = f"{path} ({megabytes(file_bytes)})" if file_bytes else None
    rows = {"Name": name, "File": place, "Scales": "fixed" if is_fixed else None}
    rows |= _rows(description, cost)
    if memory := budgets.in_words():
        rows["C folder"] = f"{memory}, {ASSUMPTIONS}"
    for title, text in rows.items():
        if text is not None:
            say(f"{title:<15}{text}")


def _as_recorded(path: Path) -> tuple[Description, _Cost] | None:
    """A packed file records its cost, so it needs no PyTorch. That of version 1 may be wrong."""
    metadata = container.read(path).metadata if container.is_packed(path) else {}
    if metadata.get("size_mb") is None or metadata["format_version"] == 1:
        return None
    with container.reported(path):
        size, at_45nm, at_7nm = (float(metadata[name]) for name in _Cost._fields[1:4])
        terms = max(TERMS_OF_RULE.get(layer["rule"], 1) for layer in metadata["layers"].values())
        return Description.from_dict(metadata), _Cost(True, size, at_45nm, at_7nm, terms)


def _worked_out(source: PathLike, architecture: str | None) -> tuple[Description, _Cost]:
    from zoo.cli.comparing import description_and_cost

    description, cost = description_and_cost(source, architecture)
    return description, _Cost(
        cost.is_quantized, cost.size_mb, cost.energy_uj_45nm, cost.energy_uj_7nm, cost.most_terms
    )


def _rows(description: Description, cost: _Cost) -> dict[str, str | None]:
    labels, unknown = description.labels, "not recorded"
    size = " × ".join(map(str, description.input_size or ()))
    kind = "ternary" if cost.ternary else "float"
    return {
        "Architecture": f"{description.architecture or unknown}, {kind}",
        "Terms": f"up to {cost.terms} a weight, where the paper has 1" if cost.terms > 1 else None,
        "Labels": f"{len(labels)}: {listing(labels, _MOST_LABELS)}" if labels else unknown,
        "Activation": description.activation or unknown,
        "Input": size or unknown,
        **(
            _steps(description.preprocessing)
            if description.preprocessing
            else {"Preprocessing": unknown}
        ),
        "Trained on": description.data or unknown,
        "Training": description.training,
        "Started from": description.base,
        "Distilled from": description.teacher,
        "Accuracy": accuracy_in_words(description) or unknown,
        "Licence": description.license or unknown,
        "Size": f"{megabytes(cost.size_mb * 1e6)} by the paper's rule",
        "Energy": f"{cost.energy_uj_45nm:.2f} µJ at 45 nm and {cost.energy_uj_7nm:.2f} µJ at 7 nm, "
        f"estimated for one image of {size or '3 × 224 × 224'}",
    }


def _steps(steps: Preprocessing) -> dict[str, str | None]:
    height, width = sides(steps.resize)
    scaling = "scaling and padding to" if steps.pad else "scaling to cover"
    how = "squashing to" if steps.squash else scaling
    return {
        "Preprocessing": f"{steps.interpolation} {how} {height} × {width}, then a centre crop",
        "Value range": steps.value_range and "{:g} to {:g}".format(*steps.value_range),
        "Mean": ", ".join(f"{value:g}" for value in steps.mean),
        "Deviation": ", ".join(f"{value:g}" for value in steps.std),
    }

"""prom info"""

import json
from collections.abc import Sequence
from dataclasses import replace

from lightning_prom import estimate_cost
from lightning_prom.cost import CostReport
from lightning_prom.errors import listing
from lightning_prom.models.description import Description
from lightning_prom.models.info import describe
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime.preprocessing import sides
from zoo.cli.common import MODEL_HELP, Parser
from zoo.cli.terminal import say
from zoo.loading import load, locate

_MOST_LABELS = 8


def run(arguments: Sequence[str]) -> None:
    parser = Parser("info")
    parser.add_argument("model", help=MODEL_HELP)
    parser.add_argument("--format", choices=("text", "json"), default="text")
    options = parser.read(arguments)

    path, name = locate(options.model)
    model = load(path)
    facts, file_bytes = replace(describe(model), name=name), path.stat().st_size
    cost = estimate_cost(model, (facts.preprocessing or Preprocessing()).input_size)
    if options.format == "json":
        figures = {n: getattr(cost, n) for n in ("size_mb", "energy_uj_45nm", "energy_uj_7nm")}
        file = {"path": str(path), "file_bytes": file_bytes, "ternary": cost.is_quantized}
        print(json.dumps(file | figures | facts.to_dict(), indent=2))
        return
    rows = {"Name": name, "File": f"{path} ({file_bytes / 1e6:.2f} MB)"} | _rows(facts, cost)
    for title, text in rows.items():
        if text is not None:
            say(f"{title:<15}{text}")


def _rows(facts: Description, cost: CostReport) -> dict[str, str | None]:
    labels, unknown = facts.labels, "not recorded"
    accuracy = unknown if facts.accuracy is None else f"top-1 {facts.accuracy:.2%}"
    if facts.accuracy_top5 is not None and (not labels or len(labels) > 5):
        accuracy += f", top-5 {facts.accuracy_top5:.2%}"
    steps = facts.preprocessing or Preprocessing()
    height, width = sides(steps.resize)
    scaling = f"{steps.interpolation} scaling to cover {height} × {width}, then a centre crop"
    return {
        "Architecture": f"{facts.architecture}, {'ternary' if cost.is_quantized else 'float'}",
        "Labels": f"{len(labels)}: {listing(labels, _MOST_LABELS)}" if labels else unknown,
        "Input": " × ".join(map(str, steps.input_size)),
        "Preprocessing": scaling if facts.preprocessing else f"{unknown}; assumed are {scaling}",
        "Value range": steps.value_range and "{:g} to {:g}".format(*steps.value_range),
        "Mean": ", ".join(f"{value:g}" for value in steps.mean),
        "Deviation": ", ".join(f"{value:g}" for value in steps.std),
        "Trained on": facts.data or unknown,
        "Started from": facts.base,
        "Distilled from": facts.teacher,
        "Accuracy": accuracy,
        "Licence": facts.license or unknown,
        "Size": f"{cost.size_mb:.2f} MB by the paper's rule",
        "Energy": f"{cost.energy_uj_45nm:.3g} µJ at 45 nm and {cost.energy_uj_7nm:.3g} µJ at 7 nm, "
        "estimated for one image",
    }

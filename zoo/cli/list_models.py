"""prom list"""

import argparse
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from lightning_prom.errors import PROMError, check_number, suggest
from lightning_prom.export.c_folder.budget import ASSUMPTIONS, Budget, kilobytes
from lightning_prom.runtime.container import MAX_CLASSES
from lightning_prom.runtime.preprocessing import MAX_INPUT_SIDE
from zoo import peers
from zoo.cli.budgets import planned_budget
from zoo.cli.common import Parser, positive, print_table
from zoo.cli.terminal import say
from zoo.registry import VARIANTS, Variant, Weights, list_models


class _Set(NamedTuple):
    variant: Variant
    weights: Weights
    figures: peers.Figures
    budget: Budget | None = None

    @property
    def photos(self) -> str:
        return self.weights.measured_on or f"the validation images of {self.weights.data}"

    def cells(self) -> tuple[str, ...]:
        """Under the shortest name that loads it."""
        name, *figures = self.figures.cells()
        return self.variant.name if self.weights == self.variant.weights[0] else name, *figures


def run(arguments: Sequence[str]) -> None:
    parser = Parser("list", "The limits do not apply to the MobileNetV2s that are for comparison.")
    parser.add_argument("pattern", nargs="?", default="*", help="a glob, such as 'prom-regnet*'")
    parser.add_argument("--max-mb", type=_limit, metavar="MB", help="the largest file")
    parser.add_argument("--max-uj", type=_limit, metavar="UJ", help="the most energy, at 7 nm")
    parser.add_argument("--format", choices=("table", "json"), default="table")
    parser.add_argument("--recipes", action="store_true", help="list prom fit's recipes instead")
    add = parser.add_argument_group("as a C folder with fixed scales, on a Cortex-M4").add_argument
    add("--image-size", type=positive, metavar="N", help="by default each set's own")
    add("--classes", type=positive, metavar="N", help="by default each set's own")
    add("--max-flash-kb", type=_limit, metavar="KB", help="of 1,000 bytes")
    add("--max-ram-kb", type=_limit, metavar="KB", help="with the input and the stack")
    options = parser.read(arguments)
    if options.recipes:
        from zoo.cli import recipes

        names = list(recipes.names())
        print(json.dumps(names) if options.format == "json" else "\n".join(names))
        return

    sets = [
        _Set(variant, weights, peers.figures_of(f"{variant.name}:{weights.tag}", weights))
        for variant in matching(options.pattern)
        for weights in variant.weights
        if _is_within(weights.file_mb, options.max_mb)
        and _is_within(weights.energy_uj_7nm, options.max_uj)
    ]
    if options.image_size or options.classes or options.max_flash_kb or options.max_ram_kb:
        sets = [*_within_budget(sets, options)]
    if options.format == "json":
        print(json.dumps([_as_dict(entry) for entry in sets], indent=2))
    elif sets and sets[0].budget:
        _print_budgets(sets, options)
    elif sets:
        _print_tables(sets)
    else:
        print("No set of weights is within those limits. `prom list` shows them all.")


def matching(pattern: str) -> list[Variant]:
    if names := list_models(pattern):
        return [VARIANTS[name] for name in names]
    raise PROMError(f"No variant matches '{pattern}'. {suggest(pattern, VARIANTS)}")


def _limit(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"'{text}' is not a positive number, such as 3 or 2.5")


def _is_within(figure: float | None, limit: float | None) -> bool:
    return limit is None or (figure is not None and figure <= limit)


def _within_budget(sets: list[_Set], options: argparse.Namespace) -> Iterator[_Set]:
    check_number("--image-size", options.image_size or 1, 1, MAX_INPUT_SIDE)
    check_number("--classes", options.classes or 1, 1, MAX_CLASSES)
    for entry in sets:
        budget = planned_budget(entry.figures.name, options.image_size, options.classes)
        limits = (budget.flash, options.max_flash_kb), (budget.ram, options.max_ram_kb)
        if all(_is_within(count / 1000, limit) for count, limit in limits):
            yield entry._replace(budget=budget)


def _as_dict(entry: _Set) -> dict[str, Any]:
    compared = peers.PEERS.values() if entry.photos == peers.PHOTOS else ()
    budget = entry.budget
    return {
        **entry.figures._asdict(),
        **({"flash_bytes": budget.flash, "ram_bytes": budget.ram} if budget else {}),
        "variant": entry.variant.name,
        **asdict(entry.weights),
        "measured_on": entry.photos,
        "peers": [peer._asdict() for peer in compared],
        "paper": entry.variant.paper and entry.variant.paper._asdict(),
    }


def _print_budgets(sets: list[_Set], options: argparse.Namespace) -> None:
    size = f"{options.image_size} px" if options.image_size else "each set's own size"
    classes = f"{options.classes:,} classes" if options.classes else "its own classes"
    for photos in dict.fromkeys(entry.photos for entry in sets):
        rows = (
            (*entry.cells()[:3], kilobytes(entry.budget.flash), kilobytes(entry.budget.ram))
            for entry in sets
            if entry.budget and entry.photos == photos
        )
        header = ("Model", "Trained at, px", "Top-1 there", "Flash, KB", "RAM, KB")
        print_table(header, rows, f"Top-1 on {photos}")
    say(
        f"Flash and RAM are those of a C folder with fixed scales, at {size} and with {classes}, "
        f"{ASSUMPTIONS}."
    )


def _print_tables(sets: list[_Set]) -> None:
    """Accuracies on different photos do not compare, so they get different tables."""
    for photos in dict.fromkeys(entry.photos for entry in sets):
        own = [entry for entry in sets if entry.photos == photos]
        header, rows = list(peers.HEADER), [list(entry.cells()) for entry in own]
        if photos == peers.PHOTOS:
            header.append("Paper's\ntop-1")
            for row, entry in zip(rows, own, strict=True):
                paper = entry.variant.paper
                row.append(f"{paper.top1:.2f}%" if paper else "–")
            rows += [[], *([*peer.cells()] for peer in peers.PEERS.values())]
        print_table([name.replace(", ", ",\n") for name in header], rows, f"Top-1 on {photos}")
    say(peers.LEGEND)
    say("The paper's top-1 is that of its own weights, on all of ImageNet's validation set.")
    licenses = ", ".join(dict.fromkeys(entry.weights.license for entry in sets))
    say(f"Licence: {licenses}. `prom info NAME` says how a set was trained.")

"""prom list"""

import argparse
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from typing import Any

from lightning_prom.errors import PROMError, check_number, suggest
from lightning_prom.export.c_folder.budget import ASSUMPTIONS, Budget, kilobytes
from lightning_prom.runtime.container import MAX_CLASSES
from lightning_prom.runtime.preprocessing import MAX_INPUT_SIDE
from zoo import peers
from zoo.cli.budgets import planned_budget
from zoo.cli.common import Parser, positive, print_table
from zoo.cli.terminal import say
from zoo.registry import VARIANTS, PaperFigures, Variant, list_models

Budgets = dict[peers.Set, Budget]


def run(arguments: Sequence[str]) -> None:
    parser = Parser("list", "The limits do not apply to the MobileNets that are for comparison.")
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
        entry
        for variant in matching(options.pattern)
        for entry in peers.sets_of(variant.name)
        if _is_within(entry.weights.file_mb, options.max_mb)
        and _is_within(entry.weights.energy_uj_7nm, options.max_uj)
    ]
    budgets: Budgets = {}
    if options.image_size or options.classes or options.max_flash_kb or options.max_ram_kb:
        budgets = dict(_within_budget(sets, options))
        sets = list(budgets)
    if options.format == "json":
        print(json.dumps([_as_dict(entry, budgets.get(entry)) for entry in sets], indent=2))
    elif budgets:
        _print_budgets(budgets, options)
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


def _within_budget(
    sets: list[peers.Set], options: argparse.Namespace
) -> Iterator[tuple[peers.Set, Budget]]:
    check_number("--image-size", options.image_size or 1, 1, MAX_INPUT_SIDE)
    check_number("--classes", options.classes or 1, 1, MAX_CLASSES)
    for entry in sets:
        budget = planned_budget(entry.full_name, options.image_size, options.classes)
        limits = (budget.flash, options.max_flash_kb), (budget.ram, options.max_ram_kb)
        if all(_is_within(count / 1000, limit) for count, limit in limits):
            yield entry, budget


def _papers_figures(entry: peers.Set) -> PaperFigures | None:
    return VARIANTS[entry.variant].paper if entry.terms == 1 else None


def _as_dict(entry: peers.Set, budget: Budget | None) -> dict[str, Any]:
    compared = peers.PEERS.values() if entry.photos == peers.PHOTOS else ()
    paper, sha256 = _papers_figures(entry), entry.weights.sha256
    return {
        **entry.figures._asdict(),
        "name": entry.full_name,
        "relative_time_with_fixed_scales": peers.relative_time_with_fixed_scales(sha256),
        **({"flash_bytes": budget.flash, "ram_bytes": budget.ram} if budget else {}),
        "variant": entry.variant,
        "terms": entry.terms,
        **asdict(entry.weights),
        "measured_on": entry.photos,
        "peers": [peer._asdict() for peer in compared],
        "paper": paper and paper._asdict(),
    }


def _by_title(sets: Iterable[peers.Set]) -> dict[str, list[peers.Set]]:
    """Accuracies on different photos do not compare, and several terms are not the paper's."""
    tables: dict[str, list[peers.Set]] = {}
    for entry in sorted(sets, key=lambda entry: (entry.photos != peers.PHOTOS, entry.terms == 1)):
        method = f"With several terms a weight: {peers.EXTENSION}. " * (entry.terms > 1)
        tables.setdefault(f"{method}Top-1 on {entry.photos}", []).append(entry)
    return tables


def _print_budgets(budgets: Budgets, options: argparse.Namespace) -> None:
    size = f"{options.image_size} px" if options.image_size else "each set's own size"
    classes = f"{options.classes:,} classes" if options.classes else "its own classes"
    header = ("Model", "Trained at, px", "Top-1 there", "Flash, KB", "RAM, KB")
    for title, own in _by_title(budgets).items():
        rows = (
            (
                *entry.figures.cells()[:3],
                *map(kilobytes, (budgets[entry].flash, budgets[entry].ram)),
            )
            for entry in own
        )
        print_table(header, rows, title)
    say(
        f"Flash and RAM are those of a C folder with fixed scales, at {size} and with {classes}, "
        f"{ASSUMPTIONS}."
    )


def _print_tables(sets: list[peers.Set]) -> None:
    header = [name.replace(", ", ",\n") for name in peers.HEADER]
    for title, own in _by_title(sets).items():
        notes = [_last_column(entry) for entry in own]
        rows = ([*e.figures.cells(), *note.values()] for e, note in zip(own, notes, strict=True))
        print_table([*header, *notes[0]], rows, title)
    if any(entry.photos == peers.PHOTOS for entry in sets):
        title = f"For comparison, on {peers.PHOTOS}"
        print_table(header, (peer.cells() for peer in peers.PEERS.values()), title)
    say(peers.LEGEND)
    say("The paper's top-1 is that of its own weights, on all of ImageNet's validation set.")
    licenses = ", ".join(dict.fromkeys(entry.weights.license for entry in sets))
    say(f"Licence: {licenses}. `prom info NAME` says how a set was trained.")


def _last_column(entry: peers.Set) -> dict[str, str]:
    """Its heading and the set's cell, if that set's table has such a column."""
    if entry.terms > 1:
        return {"Most\nterms": str(entry.terms)}
    if entry.photos != peers.PHOTOS:
        return {}
    paper = _papers_figures(entry)
    return {"Paper's\ntop-1": f"{paper.top1:.2f}%" if paper else "–"}

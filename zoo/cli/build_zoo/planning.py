"""From a recipe to the runs that make each variant."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from lightning_prom.errors import PROMError
from zoo.cli import distill, fit
from zoo.cli.build_zoo.recipe import Options, Recipe, as_arguments
from zoo.filenames import WEIGHTS_FILE
from zoo.model_files import final_checkpoint
from zoo.registry import VARIANTS

DISTILLED = "distilled"

_RESULT = re.compile(r"([^/]+)(?:/run-([1-9]\d*))?")  # VARIANT or VARIANT/run-N
_LENGTHS = ("minutes", "steps")


@dataclass(frozen=True)
class Run:
    """One call of `prom fit` or `prom distill`.

    Attributes:
        tag: That of the set which it leads to.
        options: As the recipe has them.
        needs: The runs whose results are its "teacher" or its "weights".
    """

    variant: str
    folder: Path
    command: str
    arguments: Sequence[str]
    options: Options = field(default_factory=dict)
    needs: dict[str, "Run"] = field(default_factory=dict)
    tag: str = DISTILLED

    @property
    def name(self) -> str:
        return build_name(self.variant, self.tag)

    @property
    def result(self) -> Path:
        is_fit = self.command == "fit"
        return final_checkpoint(self.folder) if is_fit else self.folder / WEIGHTS_FILE

    def in_order(self) -> list["Run"]:
        """All the runs that it needs, and then itself."""
        return [*(run for needed in self.needs.values() for run in needed.in_order()), self]

    def lineage(self) -> list["Run"]:
        """Those of them whose weights it goes on from, and itself."""
        return [*self.needs["weights"].lineage(), self] if "weights" in self.needs else [self]


def build_name(variant: str, tag: str) -> str:
    """That of a set's folder and of its repo."""
    return variant if tag in ("", DISTILLED) else f"{variant}-{tag}"


def paper_run(variant: str, out: Path, data: Path, others: Sequence[str]) -> Run:
    arguments = ["--recipe", variant, "--data", str(data), *others]
    fit.read_settings(arguments)  # finds mistakes before the first variant trains
    return Run(variant, out / variant, "fit", arguments)


def distillations(recipe: Recipe, out: Path, others: Sequence[str]) -> dict[str, list[Run]]:
    """Each variant's runs. `others` are the options of the command line, which override theirs."""
    given = vars(distill.read_options(others))
    for name in ("model", "resume", *distill.SOURCES):
        if given[name]:
            raise PROMError(f"The build sets --{name} for each variant. Leave it out.")
    planned: dict[str, list[Run]] = {}
    for key, entries in recipe.variants.items():
        variant, _, tag = key.partition(":")
        if any(given[name] is not None for name in _LENGTHS):  # of the whole variant
            entries = [{name: value for name, value in entries[0].items() if name not in _LENGTHS}]
        runs: list[Run] = []
        for number, options in enumerate(entries, 1):
            try:
                needs = _results_in(options, planned) | ({"weights": runs[-1]} if runs else {})
                results = {name: run.result.absolute() for name, run in needs.items()}
                arguments = ["--model", variant, *as_arguments(options | results), *others]
                distill.read_options(arguments)
            except PROMError as error:
                raise PROMError(f"Run {number} of {key}: {error}") from error
            folder = out / build_name(variant, tag) / f"run-{number}"
            runs.append(
                Run(variant, folder, "distill", arguments, options, needs, tag or DISTILLED)
            )
        planned[key] = runs
    return planned


def _results_in(options: Options, planned: dict[str, list[Run]]) -> dict[str, Run]:
    """The runs of other variants that the options name."""
    results = {}
    for option in distill.SOURCES:
        match = _RESULT.fullmatch(str(options.get(option)))
        if match and match[1] in VARIANTS:
            runs = planned.get(match[1], [])
            if not 0 < (number := int(match[2] or len(runs))) <= len(runs):
                raise PROMError(
                    f"{match[0]} is not made further up in the recipe. "
                    f"For the bundled set, write {match[1]}:distilled."
                )
            results[option] = runs[number - 1]
    return results

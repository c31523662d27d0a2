"""prom list"""

from collections.abc import Sequence

from lightning_prom.errors import PROMError, suggest
from zoo.cli.common import Parser, print_table
from zoo.cli.terminal import say
from zoo.registry import VARIANTS, Variant, list_models
from zoo.trained import DISTILLED_TEST


def run(arguments: Sequence[str]) -> None:
    parser = Parser("list")
    parser.add_argument("pattern", nargs="?", default="*", help="a glob, such as 'prom-regnet*'")
    parser.add_argument("--recipes", action="store_true", help="list prom fit's recipes instead")
    options = parser.read(arguments)
    if options.recipes:
        from zoo.cli import recipes

        print("\n".join(recipes.names()))
        return

    variants = matching(options.pattern)
    print_table(
        ("Variant", "Weights", "MB", "µJ, 7 nm", "Paper's\nMB", "Paper's\nµJ", "Paper's\ntop-1"),
        (
            (
                variant.name,
                ", ".join(weights.tag for weights in variant.weights) or "none",
                f"{variant.size_mb:.2f}",
                f"{variant.energy_uj_7nm:.1f}",
                f"{variant.paper.size_mb:.2f}",
                f"{variant.paper.energy_uj_7nm:.1f}",
                f"{variant.paper.top1:.2f}%",
            )
            for variant in variants
        ),
        "For ImageNet at 224 px: our computed size and estimated energy, and the paper's figures",
        text_columns=2,
    )
    _print_weights(variants)


def _print_weights(variants: list[Variant]) -> None:
    sets = [(variant.name, weights) for variant in variants for weights in variant.weights]
    if not sets:
        return
    print_table(
        ("Weights", "px", "Top-1", "Teacher's", "Flowers", "File,\nMB", "µJ,\n7 nm", "CPU\nhours"),
        (
            (
                f"{name}:{w.tag}",
                str(w.image_size),
                *(_shown(a, ".1%") for a in (w.accuracy, w.teacher_accuracy, w.flowers_accuracy)),
                _shown(w.file_mb, ".2f"),
                _shown(w.energy_uj_7nm, ".1f"),
                _shown(w.cpu_hours, ".1f"),
            )
            for name, w in sets
        ),
        "Our weights, as we measured them. The energy is an estimate for their own input size",
    )
    for tag, w in {weights.tag: weights for _, weights in sets}.items():
        origin = "photos that prom info names" if w.teacher else w.data
        tested = DISTILLED_TEST if w.teacher else "its validation images"
        say(f"{tag}: trained on {origin}. Top-1 is on {tested}. Licence: {w.license}.")


def _shown(figure: float | None, form: str) -> str:
    return "–" if figure is None else format(figure, form)


def matching(pattern: str) -> list[Variant]:
    if names := list_models(pattern):
        return [VARIANTS[name] for name in names]
    raise PROMError(f"No variant matches '{pattern}'. {suggest(pattern, VARIANTS)}")

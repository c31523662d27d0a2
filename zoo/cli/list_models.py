"""prom list"""

from collections.abc import Sequence

from lightning_prom.errors import PROMError, suggest
from zoo.cli.common import Parser, print_table
from zoo.registry import VARIANTS, Variant, list_models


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
    rows = [
        (f"{v.name}:{w.tag}", f"{w.data}, {w.image_size} px", w.license, f"{w.accuracy:.2%}")
        for v in variants
        for w in v.weights
    ]
    if rows:
        header = ("Weights", "Trained on", "Licence", "Top-1")
        print_table(header, rows, "Our weights, with the accuracy that we measured", text_columns=3)


def matching(pattern: str) -> list[Variant]:
    if names := list_models(pattern):
        return [VARIANTS[name] for name in names]
    raise PROMError(f"No variant matches '{pattern}'. {suggest(pattern, VARIANTS)}")

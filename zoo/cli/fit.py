"""prom fit"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jsonargparse import Namespace

from lightning_prom.errors import PROMError
from zoo.cli import resuming, schema, settings
from zoo.cli.common import Parser, respelt
from zoo.cli.config import Setting
from zoo.cli.terminal import say
from zoo.cli.training import train
from zoo.folders import final_checkpoint

_USUAL = {
    "data": ("FOLDER", "the images, in one folder for each class"),
    "weights": ("SOURCE", "start from a variant, repo, file or timm/NAME"),
    "model": ("NAME", "the architecture, to train from random weights"),
    "epochs": ("N", "passes over the images (default 10)"),
    "batch_size": ("N", "images per batch on each device (default 32)"),
    "image_size": ("N", "N or [H,W]; by default that of --weights, or 224"),
    "lr": ("RATE", "the peak learning rate (default 0.001)"),
    "device": ("NAME", "cpu, cuda, cuda:N or mps; by default the fastest"),
    "patience": ("N", "stop after N epochs without a better top-1"),
    "float": ("BOOL", "train the float baseline"),
    "out": ("FOLDER", "the run's folder; by default a new one under runs/"),
    "resume": ("RUN", "continue that run, with its saved settings"),
}


def run(arguments: Sequence[str]) -> None:
    folder = fit(arguments)
    if folder is not None:
        say(f"Checkpoints and logs are in {folder}. Use {final_checkpoint(folder)}.")


def fit(arguments: Sequence[str]) -> Path | None:
    """Train; the first process of a run gets its folder back."""
    config, given = read_settings(arguments)
    if config.resume is not False:
        config = resuming.continued(config, given)
    return train(config)


def read_settings(arguments: Sequence[str]) -> tuple[Namespace, set[str]]:
    """All settings, and the names of those that were given."""
    options, rest = _parser().read_known(arguments)
    if options.help_all:
        schema.parser().print_help()
        raise SystemExit(0)
    nested = [respelt(word, "_") for word in rest]
    if nested and not nested[0].startswith("-"):
        raise PROMError(f"'{nested[0]}' needs an option before it, such as --model or --data.")
    for word in nested:
        if word.startswith("--"):
            settings.check_name(Setting(word[2:].partition("=")[0], None))

    given = [setting for name in options.recipe for setting in settings.from_recipe(name)]
    given += [setting for path in options.config for setting in settings.from_file(path)]
    given += settings.in_full(options.settings)
    config = settings.resolve(given, nested)
    if options.print_config:
        print(settings.as_yaml(config), end="")
        raise SystemExit(0)
    return config, {setting.key for setting in given}


def _parser() -> Parser:
    parser = Parser("fit")
    parser.usage = "%(prog)s --data FOLDER (--weights SOURCE | --model NAME) [OPTIONS]"
    parser.set_defaults(settings=[])
    for key in dict.fromkeys([*_USUAL, *schema.TYPES, *schema.SECTIONS]):
        metavar, purpose = _USUAL.get(key, (None, argparse.SUPPRESS))
        is_switch = bool in schema.alternatives(schema.TYPES.get(key))
        parser.add_argument(
            respelt(f"--{key}", "-"),
            action=_Collect,
            dest=key,
            nargs="?" if is_switch else None,
            const="true" if is_switch else None,
            metavar=metavar,
            help=purpose,
        )
    many: dict[str, Any] = {"action": "append", "default": []}
    parser.add_argument("--recipe", metavar="NAME", help="see `prom list --recipes`", **many)
    parser.add_argument(
        "-c", "--config", metavar="FILE", help="settings in YAML, which options override", **many
    )
    parser.add_argument("--print-config", action="store_true", help="show the settings and exit")
    parser.add_argument("--help-all", action="store_true", help="list every setting")
    return parser


class _Collect(argparse.Action):
    """Keeps the options in order, so that the later of a short and a long form wins."""

    def __call__(self, parser: Any, options: Any, value: Any, option_string: Any = None) -> None:
        options.settings.append(Setting(self.dest, None if value == "null" else value))

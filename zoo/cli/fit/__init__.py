"""prom fit"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jsonargparse import Namespace

from lightning_prom import ImageFolderDataModule
from lightning_prom.errors import PROMError
from zoo.cli import recipes
from zoo.cli.common import Parser
from zoo.cli.fit import resuming, settings
from zoo.cli.fit.record import LENGTHS, manifest_for, may_change, photos_of
from zoo.cli.fit.training import train
from zoo.cli.recording import check_same_run
from zoo.cli.terminal import say
from zoo.model_files import final_checkpoint

_USUAL = """\
usual settings:
  --data FOLDER|CSV     the images: a folder for each class, or a table of paths and labels
  --weights SOURCE      start from a variant, repo, file or timm/NAME
  --model NAME          the architecture, to train from random weights
  --epochs N            passes over the images (default 10), in batches of --batch-size N (32)
  --image-size N        N or [H,W]; by default that of --weights, or 224
  --lr RATE             the peak learning rate (default 0.001, and less on few images)
  --device NAME         cpu, cuda, cuda:N or mps; by default the fastest
  --patience N          stop after N epochs without a better --monitor FIGURE, such as val/f1
  --freeze [GLOBS]      keep these modules as they are; alone, all but the last layer; false, none
  --terms N | --float   give each ternary weight 1 (default), 2 or 3 terms; or stay in float
  --out FOLDER          the run's folder; by default a new one under runs/
  --resume [RUN]        continue that run, with its saved settings"""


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


def check_is_run_of(arguments: Sequence[str], folder: Path, remedy: str) -> None:
    """Refuse a folder whose run these arguments would not make, even by its length."""
    config, _ = read_settings(arguments)
    photos = photos_of(ImageFolderDataModule(**config.data.as_dict()))
    before, free = resuming.recorded(folder), may_change(config) - LENGTHS
    check_same_run(folder, before, manifest_for(config), photos, free, remedy)


def read_settings(arguments: Sequence[str]) -> tuple[Namespace, set[str]]:
    """All settings, and the names of those that were given."""
    options, rest = _parser().read_known(arguments)
    if options.help_all:
        settings.parser().print_help()
        raise SystemExit(0)
    given, nested = settings.Settings(), []
    for source in (*map(recipes.load, options.recipe), *map(settings.from_file, options.config)):
        given |= source
    for option in _options_in(rest):
        for key, value in settings.in_full(*option).items():
            if key in settings.names():
                given[key] = value
            else:
                nested.append(f"--{key}={'null' if value is None else value}")
    config = settings.resolve(given, nested)
    if options.print_config:
        print(settings.as_yaml(config), end="")
        raise SystemExit(0)
    return config, set(given)


def _options_in(words: list[str]) -> Iterator[tuple[str, Any]]:
    """Each name with its value, which is true if it has none."""
    while words:
        name, equals, value = words.pop(0).partition("=")
        if not name.startswith("--"):
            raise PROMError(f"'{name}' needs an option before it, such as --model or --data.")
        if not equals and words and not words[0].startswith("--"):
            equals, value = "=", words.pop(0)
        yield name[2:], (None if value == "null" else value) if equals else True


def _parser() -> Parser:
    parser = Parser("fit", _USUAL)
    parser.usage = "%(prog)s --data FOLDER (--weights SOURCE | --model NAME) [OPTIONS]"
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    many: dict[str, Any] = {"action": "append", "default": []}
    parser.add_argument("--recipe", metavar="NAME", help="see `prom list --recipes`", **many)
    parser.add_argument("--config", metavar="FILE", help="settings in YAML; also -c", **many)
    parser.add_argument("-c", dest="config", help=argparse.SUPPRESS, **many)
    parser.add_argument("--print-config", action="store_true", help="show the settings and exit")
    parser.add_argument("--help-all", action="store_true", help="list every setting")
    return parser

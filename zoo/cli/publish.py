"""prom publish"""

import argparse
from collections.abc import Sequence
from dataclasses import asdict

from zoo.cli.common import MODEL_HELP, Parser, add_visibility
from zoo.cli.terminal import say
from zoo.hub import LOGIN
from zoo.publishing import publish, publish_all
from zoo.trained import Weights


def run(arguments: Sequence[str]) -> None:
    parser = Parser("publish", f"The token comes from `{LOGIN}` or $HF_TOKEN.")
    parser.usage = "%(prog)s (MODEL OWNER/NAME | --all OWNER) [OPTIONS]"
    parser.add_argument("names", nargs="*", metavar="MODEL OWNER/NAME", help=MODEL_HELP)
    parser.add_argument("--all", metavar="OWNER", help="every set of weights in the registry")
    parser.add_argument("--description", default="", help="plain text for the top of the card")
    parser.add_argument("--dataset", help="the training data's name, in place of its folder's")
    parser.add_argument("--license", help="in place of the one that the weights carry")
    add_visibility(parser)
    purpose = "write the files there instead (default preview)"
    parser.add_argument("--dry-run", nargs="?", const="preview", metavar="FOLDER", help=purpose)
    options = parser.read(arguments)

    if options.all is not None:
        if options.names or options.description or options.dataset or options.license:
            parser.error("--all takes only an owner, and publishes each set as it is described")
        _publish_all(options)
    elif len(options.names) == 2:
        _publish_one(options)
    else:
        parser.error("Give a model and a repo as OWNER/NAME, or --all OWNER")
    if options.dry_run:
        say(f"Wrote the files to {options.dry_run}. Nothing was uploaded.")


def _publish_one(options: argparse.Namespace) -> None:
    names = ("description", "dataset", "license", "private", "dry_run")
    result = publish(*options.names, **{name: getattr(options, name) for name in names})
    if not options.dry_run:
        print(f"Published {result.url}\nrevision: {result.revision}\nsha256: {result.sha256}")


def _publish_all(options: argparse.Namespace) -> None:
    entries: dict[str, list[Weights]] = {}
    for pinned in publish_all(options.all, private=options.private, dry_run=options.dry_run):
        entries.setdefault(pinned.variant, []).append(pinned.weights)
        name, repo = f"{pinned.variant}:{pinned.weights.tag}", pinned.weights.repo
        if pinned.is_new:
            say(f"{'Prepared' if options.dry_run else 'Published'} {name} as {repo}.")
        else:
            say(f"Skipped {name}, which {repo} holds already.")
    if not options.dry_run:
        print("These entries for the registry pin them:\n")
        for variant, sets in entries.items():
            print(f"{variant!r}: (", *map(_as_code, sets), "),", sep="\n")


def _as_code(weights: Weights) -> str:
    known = {name: value for name, value in asdict(weights).items() if value is not None}
    lines = [f"        {name}={value!r}," for name, value in known.items()]
    return "\n".join(["    Weights(", *lines, "    ),"])

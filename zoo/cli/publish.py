"""prom publish"""

import argparse
from collections.abc import Sequence

from zoo.cli.common import MODEL_HELP, Parser, add_visibility
from zoo.cli.terminal import say
from zoo.hub import LOGIN
from zoo.publishing import publish, publish_all


def run(arguments: Sequence[str]) -> None:
    parser = Parser("publish", f"The token comes from `{LOGIN}` or $HF_TOKEN.")
    parser.usage = "%(prog)s (MODEL OWNER/NAME | --all OWNER) [OPTIONS]"
    parser.add_argument("names", nargs="*", metavar="MODEL OWNER/NAME", help=MODEL_HELP)
    parser.add_argument("--all", metavar="OWNER", help="every set of weights in the registry")
    parser.add_argument("--description", default="", help="plain text for the top of the card")
    parser.add_argument("--dataset", help="the training data's name, or its id on the Hub")
    parser.add_argument("--license", help="terms to add to those that the weights carry")
    add_visibility(parser)
    purpose = "replace the files of a repo, or a card, that lightning-prom did not write"
    parser.add_argument("--force", action="store_true", help=purpose)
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
    names = ("description", "dataset", "license", "private", "force", "dry_run")
    result = publish(*options.names, **{name: getattr(options, name) for name in names})
    if not options.dry_run:
        print(f"Published {result.url}\nrevision: {result.revision}\nsha256: {result.sha256}")
        if options.private is None:
            print("A new repo is private, until you make it public in its settings.")


def _publish_all(options: argparse.Namespace) -> None:
    records = {}
    choices = {name: getattr(options, name) for name in ("private", "force", "dry_run")}
    for variant, weights, is_new in publish_all(options.all, **choices):
        records[f"zoo/weights/{variant}.{weights.tag}.json"] = weights.to_json()
        name = f"{variant}:{weights.tag}"
        if is_new:
            say(f"{'Prepared' if options.dry_run else 'Published'} {name} as {weights.repo}.")
        else:
            say(f"Skipped {name}, which {weights.repo} holds already.")
    if not options.dry_run:
        print("These records for the registry pin them:\n")
        for path, record in records.items():
            print(path, record, sep="\n")

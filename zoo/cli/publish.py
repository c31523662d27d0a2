"""prom publish"""

from collections.abc import Sequence

from zoo.cli.common import MODEL_HELP, Parser
from zoo.publishing import publish


def run(arguments: Sequence[str]) -> None:
    parser = Parser("publish", "The token comes from `hf auth login` or $HF_TOKEN.")
    parser.add_argument("model", help=MODEL_HELP)
    parser.add_argument("repo_id", help="owner/name")
    parser.add_argument("--description", default="", help="plain text for the top of the card")
    parser.add_argument("--dataset", help="the training data's name, in place of its folder's")
    parser.add_argument("--license", help="in place of the one that the weights carry")
    parser.add_argument("--private", action="store_true", help="for a repo that is created now")
    parser.add_argument("--dry-run", metavar="FOLDER", help="write the files there instead")
    options = parser.read(arguments)

    result = publish(**vars(options))
    if options.dry_run:
        print(f"Wrote the files to {result.url}. Nothing was uploaded.")
    else:
        print(f"Published {result.url}\nrevision: {result.revision}\nsha256: {result.sha256}")

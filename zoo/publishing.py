"""zoo.publish: a packed file, its config and its card, in one commit."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from torch import nn

from lightning_prom import ImageClassifier, estimate_cost
from lightning_prom.cost.plots import as_png, cost_figure
from lightning_prom.errors import PROMError
from lightning_prom.export.packing import pack
from lightning_prom.files import PathLike, write_atomically
from lightning_prom.models.architectures import identify
from lightning_prom.models.info import describe
from lightning_prom.models.preprocessing import Preprocessing
from zoo import hub
from zoo.card import PLOT_FILE, model_card
from zoo.loading import load


class Published(NamedTuple):
    url: str  # or the folder of a dry run
    revision: str | None
    sha256: str  # of the packed file


def publish(
    model: nn.Module | PathLike,
    repo_id: str,
    *,
    description: str = "",
    dataset: str | None = None,
    license: str | None = None,
    private: bool = False,
    token: str | None = None,
    dry_run: PathLike | None = None,
) -> Published:
    """Put a PROM network on the Hugging Face Hub, where `zoo.load(repo_id)` finds it.

    Args:
        model: A network, an ImageClassifier, or anything that `zoo.load` takes.
        repo_id: "owner/name". The repo is created if need be.
        description: Plain text for the top of the card.
        dataset: The training data's name, in place of its folder's.
        license: In place of the one that the weights carry.
        private: For a repo that is created now.
        token: By default that of `hf auth login` or $HF_TOKEN.
        dry_run: Write the files to this folder instead. It must not hold them already.
    """
    hub.check_repo_id(repo_id)
    if isinstance(dry_run, bool):
        raise PROMError("dry_run is the folder to write to, as in dry_run='preview'.")
    if dry_run is None:
        hub.check_token(token)
    if isinstance(model, ImageClassifier):
        model = model.model
    network = model if isinstance(model, nn.Module) else load(model)
    files = _files(network, repo_id, description, dataset, license)
    sha256 = hashlib.sha256(files[hub.WEIGHTS_FILE]).hexdigest()
    if dry_run is None:
        commit = hub.upload(repo_id, files, token, private)
        return Published(str(commit.repo_url), commit.oid, sha256)

    folder = Path(dry_run).expanduser()
    for name, content in files.items():
        if (folder / name).exists() and (folder / name).read_bytes() != content:
            raise PROMError(
                f"{folder / name} already exists. Choose another folder for the dry run."
            )
    for name, content in files.items():
        write_atomically(folder / name, content)
    return Published(str(folder), None, sha256)


def _files(
    model: nn.Module, repo: str, note: str, dataset: str | None, license: str | None
) -> dict[str, bytes]:
    facts = describe(model).renamed(dataset, license)
    facts = replace(facts, architecture=identify(model, facts.architecture))
    packed = pack(model, facts)
    cost = estimate_cost(model, (facts.preprocessing or Preprocessing()).input_size)
    config = {
        "sha256": hashlib.sha256(packed).hexdigest(),
        "size_mb": cost.size_mb,
        "energy_uj_45nm": cost.energy_uj_45nm,
        "energy_uj_7nm": cost.energy_uj_7nm,
        **replace(facts, name=None).to_dict(),
    }
    return {
        hub.WEIGHTS_FILE: packed,
        hub.CONFIG_FILE: json.dumps(config, indent=2).encode() + b"\n",
        "README.md": model_card(repo, facts, cost, len(packed), note).encode(),
        PLOT_FILE: as_png(cost_figure(cost, repo.partition("/")[2])),
    }

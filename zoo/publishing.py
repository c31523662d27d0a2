"""zoo.publish: a packed file, its config and its card, in one commit."""

import hashlib
import json
import os
from collections.abc import Iterator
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
from zoo.card import LICENSE_FILE, PLOT_FILE, license_text, model_card
from zoo.folders import WEIGHTS_FILE
from zoo.loading import load
from zoo.locating import is_checkpoint, locate
from zoo.registry import VARIANTS
from zoo.trained import Weights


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
    private: bool | None = None,
    token: str | None = None,
    dry_run: PathLike | None = None,
) -> Published:
    """Put a PROM network on the Hugging Face Hub, where `zoo.load(repo_id)` finds it.

    Args:
        model: A network, an ImageClassifier, or anything that `zoo.load` takes. A packed file is
            uploaded byte for byte, unless `dataset` or `license` changes it.
        repo_id: "owner/name". The repo is created if need be.
        description: Plain text for the top of the card.
        dataset: The training data's name, in place of its folder's.
        license: In place of the one that the weights carry.
        private: For a repo that is created now. None leaves it to the owner's default on the Hub.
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
    files = _files(*_read(model), repo_id, description, dataset, license)
    sha256 = hashlib.sha256(files[WEIGHTS_FILE]).hexdigest()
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


class Pinned(NamedTuple):
    variant: str
    weights: Weights  # the registry's entry, pointing at the repo
    is_new: bool  # False if the repo held these weights already


def publish_all(
    owner: str,
    *,
    private: bool | None = None,
    token: str | None = None,
    dry_run: PathLike | None = None,
) -> Iterator[Pinned]:
    """Publish every set of weights in the registry that its repo does not hold yet.

    A variant's best set goes to owner/VARIANT, where `zoo.load(namespace=owner)` looks, and any
    other to owner/VARIANT-TAG. A dry run writes a folder for each repo, and asks the Hub nothing.
    """
    if not hub.is_repo_id(f"{owner}/name"):
        raise PROMError(f"'{owner}' is not an owner. Give the name of a user or an organization.")
    if dry_run is None:
        hub.check_token(token)
    for variant in VARIANTS.values():
        for rank, weights in enumerate(variant.weights):
            name = f"{variant.name}-{weights.tag}" if rank else variant.name
            repo, model = f"{owner}/{name}", f"{variant.name}:{weights.tag}"
            revision = hub.commit_holding(repo, weights.sha256, token) if dry_run is None else None
            if is_new := revision is None:
                folder = None if dry_run is None else Path(dry_run, name)
                result = publish(model, repo, private=private, token=token, dry_run=folder)
                revision = result.revision
            entry = replace(weights, repo=repo, revision=revision)
            yield Pinned(variant.name, entry, is_new)


def _read(source: nn.Module | PathLike) -> tuple[nn.Module, bytes | None]:
    """The network, and the packed file that it comes from, if any."""
    if isinstance(source, nn.Module):
        return source, None
    if not isinstance(source, str | os.PathLike):
        raise PROMError(f"Publish a network, a name or a path, not {type(source).__name__}.")
    path, _ = locate(source)
    return load(path), None if is_checkpoint(path) else path.read_bytes()


def _files(
    model: nn.Module,
    packed: bytes | None,
    repo: str,
    note: str,
    dataset: str | None,
    license: str | None,
) -> dict[str, bytes]:
    facts = describe(model).renamed(dataset, license)
    facts = replace(facts, architecture=identify(model, facts.architecture))
    if packed is None or dataset or license:  # packing anew may move a scale by its last bit
        packed = pack(model, facts)
    cost = estimate_cost(model, (facts.preprocessing or Preprocessing()).input_size)
    config = {
        "sha256": hashlib.sha256(packed).hexdigest(),
        "size_mb": cost.size_mb,
        "energy_uj_45nm": cost.energy_uj_45nm,
        "energy_uj_7nm": cost.energy_uj_7nm,
        **replace(facts, name=None).to_dict(),
    }
    terms = license_text(facts.license)
    return {
        **({LICENSE_FILE: terms.encode()} if terms else {}),
        WEIGHTS_FILE: packed,
        hub.CONFIG_FILE: json.dumps(config, indent=2).encode() + b"\n",
        "README.md": model_card(repo, facts, cost, len(packed), note).encode(),
        PLOT_FILE: as_png(cost_figure(cost, repo.partition("/")[2])),
    }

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
from lightning_prom.cost.estimate import PAPERS_INPUT
from lightning_prom.cost.plots import as_png, cost_figure
from lightning_prom.errors import PROMError
from lightning_prom.export.packing import pack
from lightning_prom.files import PathLike, write_folder
from lightning_prom.models.architectures import identify
from lightning_prom.models.description import Description
from lightning_prom.models.info import describe
from lightning_prom.runtime import container
from zoo import hub, peers
from zoo.card import model_card
from zoo.card_data import license_text
from zoo.filenames import CARD_FILE, CONFIG_FILE, LICENSE_FILE, PLOT_FILE, WEIGHTS_FILE
from zoo.loading import load
from zoo.model_files import is_checkpoint, locate
from zoo.registry import VARIANTS, Weights
from zoo.sharing import public_part, with_registered_training
from zoo.tasks import task_of
from zoo.uploading import Upload, signature, upload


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
    force: bool = False,
    token: str | None = None,
    dry_run: PathLike | None = None,
) -> Published:
    """Put a PROM network on the Hugging Face Hub, where `zoo.load(repo_id)` finds it.

    The names of local folders and files are left out, apart from those of the classes.

    Args:
        model: A network, an ImageClassifier, or anything that `zoo.load` takes. A packed file is
            uploaded byte for byte, unless the description that it records must change.
        repo_id: "owner/name". The repo is created if need be.
        description: Plain text for the top of the card.
        dataset: The training data's name, or its id on the Hub.
        license: Terms to add to those that the weights carry.
        private: By default a new repo is private, and one that exists stays as it is. False asks
            for a public repo. One that exists and is not as asked for is refused.
        force: Replace the files of a repo, or a card, that lightning-prom did not write.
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
    result = (
        upload(repo_id, files, token, private, force) if dry_run is None else _save(files, dry_run)
    )
    return Published(result.url, result.revision, hashlib.sha256(files[WEIGHTS_FILE]).hexdigest())


class Pinned(NamedTuple):
    variant: str
    weights: Weights  # the registry's entry, pointing at the repo
    is_new: bool  # False if the repo held these weights and this card already


def publish_all(
    owner: str,
    *,
    private: bool | None = None,
    force: bool = False,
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
            repo = f"{owner}/{name}"
            files = _files(*_read(f"{variant.name}:{weights.tag}"), repo)
            if dry_run is None:
                result = upload(repo, files, token, private, force)
            else:
                result = _save(files, Path(dry_run, name))
            sha256 = hashlib.sha256(files[WEIGHTS_FILE]).hexdigest()
            entry = replace(weights, repo=repo, revision=result.revision, sha256=sha256)
            yield Pinned(variant.name, entry, result.is_new)


def _save(files: dict[str, bytes], dry_run: PathLike) -> Upload:
    folder = Path(dry_run).expanduser()
    for name, content in files.items():
        if (folder / name).exists() and (folder / name).read_bytes() != content:
            raise PROMError(
                f"{folder / name} already exists. Choose another folder for the dry run."
            )
    return Upload(str(write_folder(folder, files)), None, is_new=True)


def _read(source: nn.Module | PathLike) -> tuple[nn.Module, bytes | None]:
    """The network, and the packed file that it comes from, if any."""
    if isinstance(source, nn.Module):
        return source, None
    if not isinstance(source, str | os.PathLike):
        raise PROMError(f"Publish a network, a name or a path, not {type(source).__name__}.")
    path, _ = locate(source)
    return load(path or source), path.read_bytes() if path and not is_checkpoint(path) else None


def _description_in(packed: bytes) -> Description:
    recorded = Description.from_dict(container.parse(packed).metadata)
    return with_registered_training(recorded, hashlib.sha256(packed).hexdigest())


def _files(
    model: nn.Module,
    packed: bytes | None,
    repo: str,
    summary: str = "",
    dataset: str | None = None,
    license: str | None = None,
) -> dict[str, bytes]:
    description = public_part(describe(model).renamed(dataset, license))
    is_unchanged = packed is not None and description == _description_in(packed)
    description = replace(description, architecture=identify(model, description.architecture))
    if packed is None or not is_unchanged:  # packing anew may move a scale by its last bit
        packed = pack(model, description)
    name, sha256 = repo.partition("/")[2], hashlib.sha256(packed).hexdigest()
    cost = estimate_cost(model, description.input_size or PAPERS_INPUT)
    costs = (len(packed) / 1e6, cost.energy_uj_7nm, peers.relative_time(sha256))
    figures = peers.Figures(name, cost.input_size[-1], description.accuracy, *costs)

    task = task_of(model, description, cost.input_size)
    texts = {
        CARD_FILE: model_card(repo, description, cost, figures, summary, task),
        LICENSE_FILE: license_text(description),
    }
    files = {file: text.encode() for file, text in texts.items() if text}
    config = {
        "sha256": sha256,
        **signature(files),
        "size_mb": cost.size_mb,
        "energy_uj_45nm": cost.energy_uj_45nm,
        "energy_uj_7nm": cost.energy_uj_7nm,
        **description.to_dict(),
    }
    return files | {
        WEIGHTS_FILE: packed,
        CONFIG_FILE: json.dumps(config, indent=2).encode() + b"\n",
        PLOT_FILE: as_png(cost_figure(cost, name)),
    }

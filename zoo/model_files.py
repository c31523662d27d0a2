"""From a name, a repo or a path to a file on this machine. This needs no PyTorch."""

import logging
import os
import re
from pathlib import Path

from lightning_prom.errors import PROMError, check_choice, listing, suggest
from lightning_prom.files import PathLike, given_path, sha256_of
from lightning_prom.models.variants import FLOAT_TWINS
from lightning_prom.runtime import container
from lightning_prom.runtime.steps import has_fixed_scales
from zoo.filenames import BEST, LAST, WEIGHTS_FILE
from zoo.manifest import Manifest, read_manifest
from zoo.registry import BUNDLED, VARIANTS, list_models

RUNS = "runs"  # where runs go by default
NAMESPACE_VARIABLE = "PROM_NAMESPACE"

_REPO = re.compile(r"\w[\w.-]*/\w[\w.-]*(@.+)?")
_FILE_SUFFIXES = (".ckpt", ".safetensors", ".pt", ".pth", ".bin", ".onnx")
_ZIP_START = b"PK\3\4"
_log = logging.getLogger("lightning.pytorch.zoo")  # shown and silenced with Lightning's messages


def locate(source: PathLike, namespace: str | None = None) -> tuple[Path | None, str | None]:
    """The verified local file, and its public name if it has one.

    A network of timm's or torchvision's has no file here, since its library loads it.
    """
    text = os.fspath(source)
    name, _, tag = text.partition(":")
    if isinstance(source, str) and name in VARIANTS:
        namespace = namespace or os.environ.get(NAMESPACE_VARIABLE)
        if namespace and not tag:
            return _download(f"{namespace}/{name}"), f"{namespace}/{name}"
        return _registered(name, tag)

    path = given_path(source)
    if path.is_dir():
        return _newest_in(path), None
    if path.exists():
        if path.name == LAST and _is_distillation(read_manifest(path.parent)):
            raise PROMError(
                f"{path} serves only to resume a distillation. Its student is "
                f"{_student_in(path.parent)}, so name that."
            )
        return path, None
    if isinstance(source, str) and text.startswith(("timm/", "torchvision/")):
        return None, text
    is_file = text.lower().endswith(_FILE_SUFFIXES)
    if isinstance(source, str) and _REPO.fullmatch(text) and not is_file:
        repo, _, revision = text.partition("@")
        if not revision and (path.parent.is_dir() or path.parent.name == RUNS):
            raise PROMError(
                f"There is no file or folder {path}. Check the path, or write {repo}@main "
                "if you mean the repo on the Hub."
            )
        return _download(repo, revision or None), text
    if len(path.parts) > 1 or is_file:
        raise PROMError(f"There is no file {path}. Check the path.")
    raise PROMError(f"There is no variant or file '{text}'. {suggest(name, VARIANTS)}")


def final_checkpoint(folder: Path) -> Path:
    """The best checkpoint, or the last one of a run without validation."""
    return folder / (BEST if (folder / BEST).exists() else LAST)


def is_checkpoint(path: Path) -> bool:
    """Whether `torch.save` wrote it. That makes zip archives."""
    with path.open("rb") as file:
        start = file.read(len(_ZIP_START))
    return start == _ZIP_START or (path.suffix == ".ckpt" and _ZIP_START.startswith(start))


def is_calibrated(path: Path) -> bool:
    return container.is_packed(path) and has_fixed_scales(container.read_metadata(path))


def _newest_in(folder: Path) -> Path:
    """The packed file, unless the run has trained on since it was exported."""
    if _is_distillation(manifest := read_manifest(folder)):
        return _student_in(folder)
    packed, checkpoint = folder / WEIGHTS_FILE, final_checkpoint(folder)
    if not packed.is_file():
        if checkpoint.is_file():
            return checkpoint
        raise PROMError(f"{folder} holds no {WEIGHTS_FILE} and no checkpoint. Name the file.")
    if manifest and checkpoint.is_file() and manifest.outdated_export == sha256_of(packed):
        _log.info("Loading %s, because the run has trained on since %s.", checkpoint, packed)
        return checkpoint
    return packed


def _is_distillation(manifest: Manifest | None) -> bool:
    return manifest is not None and manifest.command == "distill"


def _student_in(folder: Path) -> Path:
    if not (folder / WEIGHTS_FILE).is_file():
        raise PROMError(
            f"The distillation in {folder} is unfinished, so it has no student yet. "
            f"Finish it with prom distill --resume {folder}."
        )
    return folder / WEIGHTS_FILE


def _registered(name: str, tag: str) -> tuple[Path, str]:
    options = {weights.tag: weights for weights in VARIANTS[name].weights}
    if not options:
        raise PROMError(_ways_to_get_weights(name))
    if not tag:
        tag = next(iter(options))
        teacher, data = options[tag].teacher, options[tag].data
        origin = f"distilled from {teacher}" if teacher else f"trained on {data}"
        _log.info("Loading %s:%s, %s.", name, tag, origin)
    check_choice(f"tag of {name}", tag, options)
    weights = options[tag]
    if weights.repo:
        return _download(weights.repo, weights.revision, weights.sha256), f"{name}:{tag}"
    path = BUNDLED / f"{name}.{tag}.safetensors"
    if not path.is_file():
        raise PROMError(
            f"The weights of {name}:{tag} are not installed. Install the whole of lightning-prom, "
            "or bring a file that prom export has made on another machine."
        )
    if sha256_of(path) != weights.sha256:
        raise PROMError(f"{path} fails its SHA-256. Reinstall lightning-prom.")
    return path, f"{name}:{tag}"


def _ways_to_get_weights(name: str) -> str:
    ways = [f"use one that has them ({listing(list_models(pretrained=True))})"]
    if twin := FLOAT_TWINS.get(name):
        ways.append(f"convert float weights (prom fit --weights {twin} --data FOLDER)")
    ways += [
        f"train it (prom fit --model {name} --data FOLDER)",
        f"load someone's from the Hub (namespace='owner', or ${NAMESPACE_VARIABLE})",
        "or take random weights (pretrained=False)",
    ]
    return f"{name} has no trained weights yet. You can {'; '.join(ways)}."


def _download(repo: str, revision: str | None = None, sha256: str | None = None) -> Path:
    from zoo import hub  # slow to import, and not needed for a bundled or a local file

    return hub.download(repo, revision, sha256)

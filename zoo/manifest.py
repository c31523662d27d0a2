"""The one record of a training run, which `fit`, `distill` and `build-zoo` share.

The list of the run's photos lies beside it, since that can have a million entries.
"""

import json
import zipfile
import zlib
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from lightning_prom.errors import PROMError
from lightning_prom.files import read_text, sha256_of, write_atomically
from lightning_prom.runtime import container
from zoo.filenames import BEST, LAST, LOGS, MANIFEST_FILE, SETTINGS_FILE, WEIGHTS_FILE

VERSION = 1


@dataclass(frozen=True)
class Manifest:
    """
    Attributes:
        command: "fit" or "distill".
        settings: The command's options, by name.
        sources: The teacher and the starting weights, each as its name or as its file's hash.
        base_data: What those starting weights were trained on, if that has a public name.
        cpu_seconds: Of all its sittings. None if that is unknown, or if a GPU did the work.
        gpu: The last one that did any of the training.
        outdated_export: The SHA-256 of a packed file in the folder that the run has trained past.
    """

    command: str
    settings: dict[str, Any] = field(default_factory=dict)
    sources: dict[str, str | None] = field(default_factory=dict)
    base_data: str | None = None
    finished: bool = False
    cpu_seconds: float | None = 0
    gpu: str | None = None
    outdated_export: str | None = None

    def save(self, folder: Path) -> None:
        write_json(folder / MANIFEST_FILE, {"version": VERSION, **asdict(self)})


def read_manifest(folder: Path) -> Manifest | None:
    """None if no run has begun there. The folder of an earlier release is left as it is."""
    path = folder / MANIFEST_FILE
    if not (stored := read_json(path)):
        return _migrated_distillation(folder) or _migrated_fit(folder)
    if stored.pop("version", None) != VERSION:
        raise PROMError(f"{path} is from a newer release. Upgrade lightning-prom.")
    try:
        return Manifest(**stored)
    except TypeError as error:
        raise PROMError(f"{path} is damaged ({error}). Put it back as it was.") from error


def manifest_in(folder: Path) -> Manifest:
    if (manifest := read_manifest(folder)) is None:
        raise PROMError(f"{folder} holds no run. Check the path.")
    return manifest


def read_json(path: Path) -> dict[str, Any]:
    """A file that is missing counts as empty."""
    try:
        return dict(json.loads(read_text(path))) if path.exists() else {}
    except (ValueError, TypeError) as error:
        raise PROMError(f"{path} is damaged ({error}). Copy it again, or delete it.") from error


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(content, indent=2).encode())


def _migrated_distillation(folder: Path) -> Manifest | None:
    """Up to 0.2.0 it had distill.json, and in a build also run.json and start.json."""
    settings, build = read_json(folder / "distill.json"), read_json(folder / "run.json")
    if not settings or (folder / BEST).exists():  # prom fit has taken the folder over
        return None
    sources = {key: settings.get(key) for key in ("teacher", "weights")}
    hashed = {key: value for key, value in build.get("settings", {}).items() if key in sources}
    return Manifest(
        "distill",
        settings,
        {key: name for key, name in sources.items() if not Path(name or "").is_absolute()} | hashed,
        base_data=read_json(folder / "start.json").get("data"),
        finished=(folder / WEIGHTS_FILE).exists(),
        cpu_seconds=build.get("cpu_seconds"),
        gpu=build.get("gpu"),
    )


def _migrated_fit(folder: Path) -> Manifest | None:
    """Its settings are only in its config file, which `prom fit` reads when it resumes."""
    checkpoints = [path for name in (BEST, LAST) if (path := folder / name).is_file()]
    if not checkpoints and not any(folder.glob(f"{LOGS}/*/{SETTINGS_FILE}")):
        return None
    packed = folder / WEIGHTS_FILE
    is_outdated = packed.is_file() and not any(_holds(path, packed) for path in checkpoints)
    return Manifest(
        "fit", cpu_seconds=None, outdated_export=sha256_of(packed) if is_outdated else None
    )


def _holds(checkpoint: Path, packed: Path) -> bool:
    """Packing leaves biases and norms as they are, and a zip has a checksum of each tensor."""
    try:
        with zipfile.ZipFile(checkpoint) as archive:
            checksums = {entry.CRC for entry in archive.infolist()}
        tensors = container.read(packed).tensors
    except (zipfile.BadZipFile, PROMError):
        return False
    kept = [tensor for name, tensor in tensors.items() if name.endswith(("bias", "running_mean"))]
    return bool(kept) and all(zlib.crc32(tensor.data) in checksums for tensor in kept)

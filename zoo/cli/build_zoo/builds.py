"""Take a variant from its runs to a packed file, a repo and an entry in the registry."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import nn

from lightning_prom.errors import PROMError
from lightning_prom.export.packing import pack
from lightning_prom.files import sha256_of, write_atomically
from lightning_prom.models.description import Description
from lightning_prom.models.info import describe
from zoo.cli.accuracy import with_measured_accuracy
from zoo.cli.build_zoo.notes import read_notes, refuse_changes, write_notes
from zoo.cli.build_zoo.training import Run
from zoo.loading import load
from zoo.model_files import WEIGHTS_FILE
from zoo.publishing import Published, publish
from zoo.registry import Weights

_PACKED, _RECEIPT = "packed.json", "published.json"


@dataclass(frozen=True, kw_only=True)
class Build(ABC):
    variant: str
    folder: Path
    run: Run  # the last one
    terms: dict[str, str]  # the "dataset" and the "license" to record, where they are given

    @property
    def file(self) -> Path:
        return self.folder / WEIGHTS_FILE

    def check(self) -> None:
        """Refuse a folder that was filled with other settings, before anything trains."""
        self.run.check()
        if self.file.exists():
            check_terms(self.file, self.terms, all_given=True)

    def finish(self) -> None:
        """Train, measure and pack, unless that is done."""
        self.run.finish()
        notes = self.notes()
        if self.file.exists() and read_notes(self.folder / _PACKED) == notes:
            return
        model = load(self.run.result)
        content = pack(model, self.facts(model))
        self.file.unlink(missing_ok=True)  # so that a kill cannot leave it with the new notes
        write_notes(self.folder / _PACKED, notes)
        write_atomically(self.file, content)

    def notes(self) -> dict[str, Any]:
        """What the file is made from. It is packed anew if any but the terms change."""
        return {"terms": self.terms, "outcome": self.run.outcome}

    def publish(self, owner: str, **options: Any) -> Published:
        """Publish, unless this very file has gone to this very repo."""
        job = {"repo": f"{owner}/{self.variant}", "local_sha256": sha256_of(self.file)}
        done = read_notes(self.folder / _RECEIPT)
        if not job.items() <= done.items():
            done = job | publish(self.file, job["repo"], **options)._asdict()
            write_notes(self.folder / _RECEIPT, done)
        return Published(*(done[field] for field in Published._fields))

    @abstractmethod
    def facts(self, model: nn.Module) -> Description:
        """What the packed file of the last run's result should say."""

    @abstractmethod
    def register(self, registry: Path) -> None:
        """Enter the finished file among the sets of weights in that folder."""

    def record(self, tag: str) -> Weights:
        info: Any = load(self.file).info  # all of these are known of a file that was measured
        return Weights(
            tag=tag,
            sha256=sha256_of(self.file),
            data=info.data,
            image_size=info.input_size[-1],
            accuracy=info.accuracy,
            license=info.license or "unknown",
            measured_on=info.measured_on,
            file_mb=self.file.stat().st_size / 1e6,
            energy_uj_7nm=info.energy_uj_7nm,
            teacher=info.teacher,
            base=info.base,
            datasets=info.datasets,
            training=info.training,
        )


@dataclass(frozen=True, kw_only=True)
class PaperBuild(Build):
    """By the paper's recipe, on labelled images. The registry points at its repo."""

    data: Path

    def facts(self, model: nn.Module) -> Description:
        facts = describe(model).renamed(self.terms.get("dataset"), self.terms.get("license"))
        return with_measured_accuracy(pack(model, facts), facts, self.data)

    def register(self, registry: Path) -> None:
        receipt = read_notes(self.folder / _RECEIPT)
        pins = {name: receipt[name] for name in ("repo", "revision", "sha256")}
        replace(self.record("imagenet"), **pins).save(self.variant, registry)


def check_terms(file: Path, terms: dict[str, str], all_given: bool) -> None:
    """Refuse a file that a build packed with other terms. Without `all_given`, some may be left."""
    remedy = "Delete that file to pack it anew, which needs no training."
    if not (notes := read_notes(file.with_name(_PACKED))):
        raise PROMError(f"{file} has no notes of its settings. {remedy} Or choose another --out.")
    refuse_changes(file, notes["terms"], terms if all_given else notes["terms"] | terms, remedy)

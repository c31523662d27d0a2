"""A variant that is distilled: the facts of its file, and its place among the bundled sets."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import nn

from lightning_prom.errors import PROMError
from lightning_prom.export.packing import pack
from lightning_prom.files import sha256_of, write_atomically
from lightning_prom.models.description import Description
from lightning_prom.models.info import describe
from zoo.cli.build_zoo.builds import Build
from zoo.cli.build_zoo.notes import fingerprint, read_notes, write_notes
from zoo.cli.build_zoo.scoring import Exam
from zoo.cli.build_zoo.training import Run
from zoo.cli.runs import holds_a_run
from zoo.loading import load
from zoo.registry import read_sets

TAG = "distilled"

_START = "start.json"


@dataclass(frozen=True, kw_only=True)
class Lesson(Run):
    """A run of prom distill."""

    variant: str
    written: str  # its command, without the paths of this machine
    teacher: str
    teacher_model: str | None
    weights: str | None  # that it starts from, unless they are another run's

    def finish(self) -> None:
        # Noted now, since this very build may replace the bundled set that it starts from
        if self.weights and not (self.has_begun and (self.folder / _START).exists()):
            facts = describe(load(self.weights, architecture=self.variant))
            write_notes(self.folder / _START, {"name": facts.name, "data": facts.data})
        super().finish()

    def told(self) -> str:
        return self.written + (f" on a GPU ({self.gpu_used})" if self.gpu_used else "")

    def lineage(self) -> list["Lesson"]:
        """The runs that led to these weights, from the first to this one."""
        before = self.needs.get("weights")
        return [*before.lineage(), self] if isinstance(before, Lesson) else [self]


@dataclass(frozen=True, kw_only=True)
class DistilledBuild(Build):
    run: Lesson
    hub_ids: Sequence[str]
    exam: Exam | None

    def check(self) -> None:
        if holds_a_run(self.folder):
            raise PROMError(f"{self.folder} holds a run of another kind. Choose another --out.")
        super().check()

    def finish(self) -> None:
        super().finish()
        recorded = {record.sha256 for record in read_sets(self.variant, self.folder)}
        if self.exam and sha256_of(self.file) not in recorded:
            seconds = [run.cpu_seconds for run in self._own_runs()]
            replace(
                self.record(TAG),
                teacher_accuracy=self.exam.teacher_top1(self.run.teacher, self.run.teacher_model),
                cpu_hours=None if None in seconds else round(sum(filter(None, seconds)) / 3600, 2),
            ).save(self.variant, self.folder)

    def notes(self) -> dict[str, Any]:
        tested = self.exam and f"{self.exam.description}: {fingerprint([self.exam.folder])}"
        return super().notes() | {"hub_ids": list(self.hub_ids), "test_photos": tested}

    def facts(self, model: nn.Module) -> Description:
        start = read_notes(self.run.lineage()[0].folder / _START)
        data = _after(start.get("data"), self.terms.get("dataset"))
        facts = describe(model).renamed(data, self.terms.get("license"))
        commands = ", then ".join(run.told() for run in self._own_runs())
        facts = replace(
            facts,
            datasets=self.hub_ids or facts.datasets,
            base=self._base(start.get("name") or facts.base),
            training=f"They were made by {commands}.",
        )
        if not self.exam:
            return facts
        with tempfile.TemporaryDirectory() as folder:
            file = write_atomically(Path(folder, self.file.name), pack(model, facts))
            return self.exam.measured(file, facts)

    def register(self, registry: Path) -> None:
        """The record is a new one, so nothing that was measured on other weights stays in it."""
        (record,) = read_sets(self.variant, self.folder)
        write_atomically(registry / f"{self.variant}.{TAG}.safetensors", self.file.read_bytes())
        if record.sha256 not in {old.sha256 for old in read_sets(self.variant, registry)}:
            record.save(self.variant, registry)

    def _own_runs(self) -> list[Lesson]:
        return [run for run in self.run.lineage() if run.variant == self.variant]

    def _base(self, start: str | None) -> str | None:
        if others := [run for run in self.run.lineage() if run.variant != self.variant]:
            return f"{others[-1].variant}:{TAG}"
        return f"the earlier {start}" if start == f"{self.variant}:{TAG}" else start


def _after(earlier: str | None, data: str | None) -> str | None:
    """
    >>> _after("cats", "dogs"), _after("dogs, and before them cats", "dogs")
    ('dogs, and before them cats', 'dogs, and before them cats')
    """
    if not earlier or not data:
        return data
    both = f"{data}, and before them "
    return earlier if earlier == data or earlier.startswith(both) else both + earlier

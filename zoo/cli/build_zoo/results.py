"""From a variant's last run to its packed file, and to that file's record for the registry."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lightning_prom.errors import PROMError
from lightning_prom.export.packing import pack
from lightning_prom.files import sha256_of, write_atomically
from lightning_prom.models.description import Description
from lightning_prom.models.info import describe
from zoo.cli import distill
from zoo.cli.accuracy import with_measured_accuracy
from zoo.cli.build_zoo.planning import Run
from zoo.cli.build_zoo.recipe import as_arguments
from zoo.cli.build_zoo.scoring import TestPhotos, teacher_top1, with_test_accuracy
from zoo.cli.recording import refuse_changes
from zoo.loading import load
from zoo.manifest import manifest_in, read_json, write_json
from zoo.registry import Weights

_INPUTS_FILE = "packed.json"  # what the packed file beside it was made from


@dataclass(frozen=True)
class Dataset:
    """What all variants of a build learn from, and what their files say about it."""

    terms: dict[str, str | None]  # its public name as "dataset", and its "license"
    labelled: Path | None = None  # a folder whose validation images measure the files
    test: TestPhotos | None = None  # or a recipe's photos that do
    hub_ids: Sequence[str] = ()


def check_terms(file: Path, terms: dict[str, str | None]) -> None:
    """Refuse a file that a build has packed under other terms."""
    remedy = "delete that file to pack it anew, which needs no training"
    if not (inputs := read_json(file.with_name(_INPUTS_FILE))):
        raise PROMError(f"{file} has no record of its settings. Choose another --out, or {remedy}.")
    refuse_changes(file, dict.fromkeys(terms) | inputs["terms"], terms, remedy)


def pack_result(run: Run, data: Dataset, file: Path) -> None:
    """Pack and measure the run's result, unless the file holds it already."""
    inputs = {
        "terms": data.terms,
        "result": sha256_of(run.result),
        "hub_ids": list(data.hub_ids),
        "test_photos": data.test and vars(data.test.source),
    }
    if file.exists() and read_json(file.with_name(_INPUTS_FILE)) == inputs:
        return
    model = load(run.result)
    photos = _after(manifest_in(run.lineage()[0].folder).base_data, data.terms["dataset"])
    description = describe(model).renamed(photos, data.terms["license"])
    if run.command == "distill":
        description = _with_origin(description, run, data)
    if data.labelled:
        description = with_measured_accuracy(pack(model, description), description, data.labelled)
    if data.test:
        description = with_test_accuracy(pack(model, description), description, data.test)
    content = pack(model, description)
    file.unlink(missing_ok=True)  # so that a kill cannot leave it beside the new inputs
    write_json(file.with_name(_INPUTS_FILE), inputs)
    write_atomically(file, content)


def record_of(file: Path, tag: str) -> Weights:
    info: Any = load(file).info  # all of these are known of a file that was measured
    return Weights(
        tag=tag,
        sha256=sha256_of(file),
        data=info.data or "photos that its maker has not named",
        image_size=info.input_size[-1],
        accuracy=info.accuracy,
        license=info.license or "unknown",
        measured_on=info.measured_on,
        file_mb=file.stat().st_size / 1e6,
        energy_uj_7nm=info.energy_uj_7nm,
        teacher=info.teacher,
        base=info.base,
        datasets=info.datasets,
        training=info.training,
    )


def distilled_record(file: Path, run: Run, test: TestPhotos) -> Weights:
    options = distill.read_options(run.arguments)
    is_file = Path(options.teacher).is_absolute()  # and so perhaps a state dict
    architecture = (options.teacher_model or run.variant) if is_file else None
    seconds = [manifest_in(own.folder).cpu_seconds for own in _own_runs(run)]
    return replace(
        record_of(file, run.tag),
        teacher_accuracy=teacher_top1(options.teacher, architecture, test),
        cpu_hours=None if None in seconds else round(sum(filter(None, seconds)) / 3600, 2),
    )


def _with_origin(description: Description, run: Run, data: Dataset) -> Description:
    """With the weights and the commands that it was made from."""
    base = description.base
    if others := [each for each in run.lineage() if each.name != run.name]:
        base = f"{others[-1].variant}:{others[-1].tag}"
    elif base == f"{run.variant}:{run.tag}":
        base = f"the earlier {base}"
    commands = ", then ".join(map(_command_line, _own_runs(run)))
    return replace(
        description,
        datasets=data.hub_ids or description.datasets,
        base=base,
        training=f"They were made by {commands}.",
    )


def _own_runs(run: Run) -> list[Run]:
    return [each for each in run.lineage() if each.name == run.name]


def _command_line(run: Run) -> str:
    """Without the names of files on this machine, since it may be published."""
    hidden = {"model", "data", *distill.CIRCUMSTANCES, *run.needs}
    shown = {
        name.replace("_", "-"): "FILE" if Path(str(value)).is_absolute() else value
        for name, value in vars(distill.read_options(run.arguments)).items()
        if name not in hidden
    }
    shown |= {name: run.options.get(name) for name in run.needs}
    command = shlex.join(["prom", "distill", *as_arguments(shown)])
    return f"{command} on a GPU ({gpu})" if (gpu := manifest_in(run.folder).gpu) else command


def _after(earlier: str | None, data: str | None) -> str | None:
    """
    >>> _after("cats", "dogs"), _after("dogs, and before them cats", "dogs")
    ('dogs, and before them cats', 'dogs, and before them cats')
    """
    if not earlier or not data:
        return data
    both = f"{data}, and before them "
    return earlier if earlier == data or earlier.startswith(both) else both + earlier

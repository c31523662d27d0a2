"""Run a stored model on image files. A packed file with a program needs no PyTorch."""

import itertools
import json
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lightning_prom.errors import PROMError, import_extra, warn
from lightning_prom.files import PathLike
from lightning_prom.models.description import Description
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime import Model, container, native
from lightning_prom.runtime.folders import image_files
from lightning_prom.runtime.images import UnreadableImage
from lightning_prom.runtime.model import implied_preprocessing, unrecorded
from lightning_prom.runtime.preprocessing import NO_PREPROCESSING
from lightning_prom.runtime.top_k import logits_in, top_k
from zoo.model_files import is_checkpoint, locate


class TopLabels(NamedTuple):
    path: str
    best: list[tuple[str, float]]  # labels with probabilities or raw outputs, in order


class Opened(NamedTuple):
    run: Callable[[np.ndarray], np.ndarray]  # from images to logits
    description: Description
    outputs: int


class Predictor:
    """A packed file runs in the integer engine, and an ONNX file in ONNX Runtime."""

    def __init__(
        self, source: PathLike, use_engine: bool = True, architecture: str | None = None
    ) -> None:
        path, _ = locate(source)
        if path and not architecture:
            opened = _open(path, use_engine)
        else:
            opened = _in_pytorch(source, use_engine=False, architecture=architecture)
        self.run, self.description, outputs = opened
        self.preprocessing = self.description.preprocessing or _unrecorded(Path(path or source))
        self.labels = list(self.description.labels or map(str, range(outputs)))
        self.read = self.unreadable = 0  # the numbers of images that `predict` has met

    def predict(self, paths: Iterable[PathLike], top: int, batch_size: int) -> Iterator[TopLabels]:
        """One batch at a time, however many files there are."""
        readable = self._readable(_files_in(paths))
        while batch := list(itertools.islice(readable, batch_size)):
            self.read += len(batch)
            names, images = zip(*batch, strict=True)
            for name, logits in zip(names, self.run(np.stack(images)), strict=True):
                yield TopLabels(name, top_k(logits, self.labels, top, self.description.activation))
        if not self.read:
            raise PROMError("There is no readable image among those paths.")

    def _readable(self, paths: Iterable[str]) -> Iterator[tuple[str, np.ndarray]]:
        for path in paths:
            try:
                yield path, self.preprocessing.array(path)
            except UnreadableImage as error:
                self.unreadable += 1
                warn(f"Skipped an image: {error}.")


def _unrecorded(path: Path) -> Preprocessing:
    metadata = container.read_metadata(path) if container.is_packed(path) else {}
    return Preprocessing(**asdict(unrecorded(implied_preprocessing(metadata), path)))


def _open(path: Path, use_engine: bool) -> Opened:
    if not path.is_file():
        raise PROMError(f"{path} is not a regular file. Save the model to one.")
    if path.suffix.lower() == ".onnx":
        return _in_onnx_runtime(path)
    use_engine = use_engine and not is_checkpoint(path)
    if use_engine and native.available_kernels():
        metadata = container.read_metadata(path)
        if metadata.get("program"):
            with container.reported(path):
                description, outputs = Description.from_dict(metadata), metadata["num_classes"]
            model = Model(path, _cores())
            return Opened(lambda images: logits_in(model(images)), description, outputs or 0)
    return _in_pytorch(path, use_engine)


def _in_pytorch(source: PathLike, use_engine: bool, architecture: str | None = None) -> Opened:
    import torch

    from lightning_prom import Engine
    from lightning_prom.models.architectures import head_size
    from lightning_prom.models.info import describe
    from zoo.loading import load

    model = load(source, architecture=architecture)
    description, outputs = describe(model), head_size(model) or 0
    device = "cuda" if torch.cuda.is_available() else "cpu"
    model.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    network = Engine(model, _cores()) if use_engine and device == "cpu" else model

    @torch.inference_mode()
    def run(images: np.ndarray) -> np.ndarray:
        return logits_in(network(torch.from_numpy(images).to(device))).float().cpu().numpy()

    return Opened(run, description, outputs)


def _in_onnx_runtime(path: Path) -> Opened:
    onnxruntime = import_extra("onnxruntime", "onnx")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = _cores()
    try:
        session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    except Exception as error:  # its errors have no base class of their own
        raise PROMError(f"Cannot load {path}: {error} Export it again.") from error
    metadata = session.get_modelmeta().custom_metadata_map
    with container.reported(path):
        keys = metadata.keys() & Description.__dataclass_fields__.keys()
        description = Description.from_dict({key: json.loads(metadata[key]) for key in keys})
    if description.preprocessing is None:
        raise PROMError(f"{path} {NO_PREPROCESSING}")
    names = [output.name for output in session.get_outputs()]
    name = logits_in({name: name for name in names})

    batch_size = session.get_inputs()[0].shape[0]  # a name, unless the file fixes it

    def run(images: np.ndarray) -> np.ndarray:
        size = batch_size if isinstance(batch_size, int) else len(images)
        filled = np.resize(images, (len(images) + -len(images) % size, *images.shape[1:]))
        batches = np.split(filled, len(filled) // size)
        logits = [session.run([name], {"images": batch})[0] for batch in batches]
        return np.concatenate(logits)[: len(images)]

    blank = np.zeros((1, *description.preprocessing.input_size), np.float32)
    return Opened(run, description, run(blank).shape[1])


def _cores() -> int:
    """Those that this process may use, unless OMP_NUM_THREADS asks for another number."""
    if (asked := os.environ.get("OMP_NUM_THREADS", "")).isdecimal() and int(asked):
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _files_in(paths: Iterable[PathLike]) -> Iterator[str]:
    given = [Path(path).expanduser() for path in paths]
    if missing := [path for path in given if not path.exists()]:
        raise PROMError(f"There is no file or folder {missing[0]}. Check the path.")
    for folder in filter(Path.is_dir, given):
        if not any(image_files(folder, sort_at_most=1)):
            raise PROMError(f"There is no readable image in {folder}. Check the path.")
    for path in given:
        yield from image_files(path, sort_at_most=50_000) if path.is_dir() else [str(path)]

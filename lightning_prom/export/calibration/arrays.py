"""Reads prepared inputs to calibrate on, from a tensor, an array, a loader or a NumPy file."""

import itertools
import os
import zipfile
from collections.abc import Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_prom.errors import PROMError, listing
from lightning_prom.files import PathLike, given_path
from lightning_prom.models.description import Description

MOST_READ = 20_000  # inputs of a file or photos of a folder, which takes a minute or two

_MOST_BATCHES = 1000  # of a loader without a length, which may never end
_BATCH_VALUES = 2**22  # that are read from a file at a time
_AXES = {1: "(N, C)", 2: "(N, C, L)", 3: "(N, C, H, W)"}
_SAVE_AGAIN = "Save the inputs as one array of numbers, with numpy.save('inputs.npy', inputs)."


def is_array_file(source: object) -> bool:
    if not isinstance(source, str | os.PathLike) or given_path(source).is_dir():
        return False
    return Path(source).suffix.lower() in (".npy", ".npz")


def peek(source: Any) -> tuple[tuple[int, ...] | None, Any]:
    """The shape of one input, if these are arrays, and a source that still has them all."""
    first = source
    if is_array_file(source):
        first = _read(source, rank=None)
    elif isinstance(source, Iterator):
        first = next(source, None)
        source = itertools.chain([] if first is None else [first], source)
    elif isinstance(source, Iterable) and not isinstance(source, Tensor | np.ndarray | Mapping):
        first = next(iter(source), None)
    if not isinstance(first, Tensor | np.ndarray | Mapping | list | tuple):
        return None, source
    shape = max((array.shape for array in _arrays_of(first)), key=len)
    return shape[1:] or None, source


def batches_in(source: Any, rank: int) -> Iterable[Any]:
    """`rank` is the number of axes of one input."""
    if is_array_file(source):
        return _in_batches(_read(source, rank), rank)
    if isinstance(source, Tensor | np.ndarray):
        _check_rank(tuple(source.shape), rank)
        return [source]
    if isinstance(source, Mapping):
        return [source]
    if not hasattr(source, "__iter__"):
        raise PROMError(
            "calibrate takes a folder of photos, a .npy file, a tensor, an array or a loader, not "
            f"a {type(source).__name__}. Put a data set into a DataLoader."
        )
    return source if hasattr(source, "__len__") else itertools.islice(source, _MOST_BATCHES)


def inputs_in(
    batch: Any, description: Description, rank: int
) -> Iterator[tuple[np.ndarray, Hashable]]:
    """Each input of a batch in float32, with its class if the batch gives one."""
    arrays, size = _arrays_of(batch), description.input_size
    inputs = max(arrays, key=lambda array: (array.shape[1:] == size, array.ndim == rank + 1))
    if inputs.shape == size:  # from a list of single inputs
        inputs, arrays = inputs[None], []
    _check_rank(inputs.shape, rank)
    inputs = _as_floats(inputs, description)
    classes = (a for a in arrays if a.shape == inputs.shape[:1] and a.dtype.kind in "iub")
    labels = next(classes, np.zeros(len(inputs))).tolist()
    for input, label in zip(inputs, labels, strict=True):
        yield input.copy(), label  # since the loader may use its memory again


def check_shape(shape: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    if shape != wanted:
        remedy = "Prepare them as for training, or give input_size or --input-size."
        if (shape[-1], *shape[:-1]) == wanted:
            remedy = "Put the channels first, as numpy.moveaxis(inputs, -1, 1) does."
        raise PROMError(
            f"The inputs to calibrate on must all have the model's shape {wanted}, and one has "
            f"{shape}. {remedy}"
        )


def _arrays_of(batch: Any) -> list[np.ndarray]:
    parts = [*batch.values()] if isinstance(batch, Mapping) else batch
    parts = map(_stacked, parts if isinstance(parts, list | tuple) else [parts])
    arrays = [_as_array(part) for part in parts if isinstance(part, Tensor | np.ndarray)]
    if not arrays:
        raise PROMError(
            f"A batch to calibrate on is a {type(batch).__name__} without a tensor. Give a "
            "loader of inputs, or of (inputs, labels)."
        )
    return arrays


def _check_rank(shape: tuple[int, ...], rank: int) -> None:
    if len(shape) != rank + 1:
        hint = "Stack at least 20 inputs, and keep the axis of the channels even if there is one."
        raise PROMError(
            f"The inputs to calibrate on must have the shape {_AXES[rank]}, not {shape}. "
            + (hint if len(shape) == rank else "Prepare them as for training.")
        )


def _as_floats(inputs: np.ndarray, description: Description) -> np.ndarray:
    """Whole numbers may be raw pixels or counts, which only a recorded range can vouch for."""
    if inputs.dtype.kind not in ("fiu" if description.input_range else "f"):
        raise PROMError(
            f"calibrate takes floating-point inputs, not {inputs.dtype}. Convert and normalize "
            "them as for training."
        )
    with np.errstate(over="ignore"):
        inputs = inputs.astype(np.float32, copy=False)
    if not np.isfinite(inputs).all():
        raise PROMError("An input to calibrate on has a NaN or an infinity. Leave it out.")
    if inputs.size:
        check_shape(inputs.shape[1:], description.input_size or inputs.shape[1:])
        description.check_values(inputs)
    return inputs


def _stacked(part: Any) -> Any:
    """A detector's loader gives a list of images."""
    is_list = isinstance(part, list | tuple) and all(isinstance(item, Tensor) for item in part)
    return torch.stack([*part]) if is_list and len({item.shape for item in part}) == 1 else part


def _as_array(part: Tensor | np.ndarray) -> np.ndarray:
    if isinstance(part, np.ndarray):
        return part
    return (part.to(torch.float32) if part.is_floating_point() else part).numpy(force=True)


def _read(source: PathLike, rank: int | None) -> np.ndarray:
    """A .npy file stays on the disk. Nothing is unpickled, since that could run any code."""
    if not (path := given_path(source)).is_file():
        raise PROMError(f"There is no file {path} to calibrate on. Check the path.")
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(stored, np.ndarray):
            return stored
        with stored:
            arrays = {name: np.asarray(stored[name]) for name in stored}
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise PROMError(
            f"Cannot read {path}: it holds pickled Python objects, is cut short, or is no NumPy "
            f"file. {_SAVE_AGAIN}"
        ) from error
    rank = rank or max([1, *(array.ndim - 1 for array in arrays.values())])
    fitting = [name for name, array in arrays.items() if array.ndim == rank + 1]
    if len(fitting) != 1:
        found = listing(f"'{name}' {array.shape}" for name, array in arrays.items())
        raise PROMError(
            f"{path} must hold exactly one array of inputs, and has "
            f"{found or 'none'}. {_SAVE_AGAIN}"
        )
    return arrays[fitting[0]]


def _in_batches(inputs: np.ndarray, rank: int) -> Iterator[np.ndarray]:
    """Of a large file, inputs from all over it, as it may be sorted by class or by time."""
    _check_rank(inputs.shape, rank)
    rows = np.random.default_rng(0).choice(len(inputs), min(len(inputs), MOST_READ), replace=False)
    batches = np.array_split(np.sort(rows), inputs[:MOST_READ].size // _BATCH_VALUES + 1)
    return (inputs[batch] for batch in batches)

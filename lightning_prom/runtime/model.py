"""A packed file, ready to run."""

from importlib.machinery import PathFinder
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from lightning_prom.errors import PROMError, check_choice, check_number, warn
from lightning_prom.files import PathLike
from lightning_prom.runtime import container
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.frames import prepared
from lightning_prom.runtime.input_range import InputRange, check_range, checked_range
from lightning_prom.runtime.outputs import Tree
from lightning_prom.runtime.preprocessing import NO_PREPROCESSING, Preprocessing, checked_shape
from lightning_prom.runtime.program import Program, check_batch
from lightning_prom.runtime.steps import IMAGE, Steps, read_steps
from lightning_prom.runtime.top_k import ACTIVATIONS, logits_in, top_k

Picture = PathLike | Image.Image | np.ndarray


class NoProgram(PROMError):
    """A sound packed file that needs PyTorch."""


class Runner:
    """From a batch to what the network returns."""

    def __init__(self, steps: Steps, backend: Backend) -> None:
        # Not the operators of the kernels, whose weights would keep the whole file in memory.
        self._steps = Steps({**steps.layouts}, steps.output)
        self.program = Program(steps.operations, [IMAGE], steps.sources, backend, steps.peaks)

    def __call__(self, images: np.ndarray) -> Tree:
        arrays = self.program(images)
        return self._steps.arranged(arrays, self.program.plan(images.shape[1:]).shapes)


class Model:
    """Runs a packed file on the CPU, without PyTorch. Any number of threads may call it at once.

    Args:
        path: A file from `save_packed` or `prom export`, of a network that runs wholly in C, or the
            name of one of the zoo's variants.
        threads: How many threads work on one call.
        kernels: The name of a set of kernels. None takes the fastest that this CPU can run.

    Attributes:
        labels: The name of each output, or None if the file has none.
        preprocessing: It has `input_size` and `array(image)`. None if the file does not say.
        input_size: (C, H, W) or (C, L), as in training. None if the file does not say.
        input_range: Without preprocessing, the (low, high) that the network saw in each channel.
        activation: "softmax" or "sigmoid" if training made probabilities of the outputs with that,
            and "none" if it did not. None if the file does not say.
        kernels: The kernels in use.
    """

    def __init__(self, path: PathLike, threads: int = 1, *, kernels: str | None = None) -> None:
        backend, path = Backend(kernels, threads), _located(path)
        file = container.read(path)
        network = read_network(file, path)
        self.labels, self.activation = network.labels, network.activation
        self.input_size, self.input_range = network.input_size, network.input_range
        self._recorded = network.preprocessing
        self.preprocessing = self._recorded or implied_preprocessing(file.metadata)
        self.kernels = backend.name
        self._path = Path(path)
        self._runner, self._axes = Runner(network.steps, backend), network.steps.input_axes

    def __call__(self, images: np.ndarray) -> Any:
        """The float32 output for a batch of floats, (N, C, H, W) or (N, C, L), of any size.

        It is an array, or a tuple or a dict of them, as the network returns its tensors.
        An image that holds a NaN or an infinity gets NaN, and does not affect the others.
        """
        if not isinstance(images, np.ndarray):
            raise PROMError(
                f"Model takes a NumPy array of images, not a {type(images).__name__}. "
                "For a photo, call predict."
            )
        check_batch("Model", images.shape, images.dtype, images.dtype.kind == "f", self._axes)
        if self._recorded:
            self._recorded.check_values(images)
        check_range(self.input_range, images)
        return self._runner(images)

    def prepare(self, image: Picture) -> np.ndarray:
        """The network's input for a picture, without a batch axis.

        A picture is a file, a PIL image, or a frame of any size: a uint8 array of the shape
        (H, W, 3) in the order R, G, B, or (H, W) for grey. Frames are prepared in C.
        """
        steps = self._recorded or unrecorded(self.preprocessing, self._path)
        if isinstance(image, np.ndarray):
            return prepared(image, steps, self._runner.program.backend.kernels)
        return steps.array(image)

    def predict(self, image: Picture, top: int = 5) -> list[tuple[str, float]]:
        """The `top` likeliest labels of a picture with their probabilities, best first.

        Outputs without labels are called by their numbers. A network that was trained with neither
        a softmax nor a sigmoid gives its outputs as they are.
        """
        check_number("top", top, least=1, whole=True)
        logits = logits_in(self._runner(self.prepare(image)[None]))[0]
        return top_k(logits, self.labels, top, self.activation)

    def __repr__(self) -> str:
        return f"Model({str(self._path)!r}, kernels={self.kernels!r})"


def _located(source: PathLike) -> PathLike:
    if isinstance(source, str) and source.startswith("prom-") and not Path(source).exists():
        for locate in entry_points(group="lightning_prom", name="locate"):
            _refuse_shadowing(locate.module)
            return locate.load()(source)[0]
    return source


def _refuse_shadowing(module: str) -> None:
    """Checked without importing, which would run a user's file of the package's name."""
    name = module.partition(".")[0]
    package = find_spec(name)
    folders = list(package.submodule_search_locations or ()) if package else []
    if package and not PathFinder.find_spec(module, folders):
        raise PROMError(
            f"{package.origin or folders[0]} hides lightning-prom's package '{name}', which finds "
            "the variants. Rename it, or give the path of a packed file."
        )


class Network(NamedTuple):
    steps: Steps
    preprocessing: Preprocessing | None
    labels: list[str] | None
    activation: str | None
    input_size: tuple[int, ...] | None
    input_range: InputRange | None


def read_network(file: container.PackedFile, path: PathLike) -> Network:
    """All that running a file takes. `path` is its name in errors."""
    if file.metadata["format_version"] == 1:
        raise NoProgram(
            f"{path} has format version 1, which holds no program. Where PyTorch is installed, "
            "upgrade it with `prom export OLD NEW.safetensors`."
        )
    if (program := file.metadata.get("program")) is None:
        raise NoProgram(
            f"{path} holds no program, which takes a network that runs wholly in C. "
            f"{why_not_in_c(file.metadata)}"
        )
    with container.reported(path):
        labels = file.metadata["labels"] or None
        if labels and not (type(labels) is list and all(type(name) is str for name in labels)):
            raise PROMError("its labels are not a list of strings")
        if labels and file.metadata["num_classes"] not in (None, len(labels)):
            raise PROMError("it does not have one label for each class")
        stored = file.metadata.get("preprocessing")
        preprocessing = Preprocessing(**stored) if stored else None
        # Earlier files record none, and were all taken for classifiers with a softmax.
        if (activation := file.metadata.get("activation", "softmax")) is not None:
            check_choice("activation", activation, ACTIVATIONS)
        size = preprocessing.input_size if preprocessing else file.metadata.get("input_shape")
        size = None if size is None else checked_shape("its input_shape", size)
        seen = file.metadata.get("input_range")
        seen = None if seen is None else checked_range(seen)
        return Network(read_steps(file, program), preprocessing, labels, activation, size, seen)


def why_not_in_c(metadata: dict[str, Any]) -> str:
    """The cause and the remedy, for a file without a program."""
    if not isinstance(missing := metadata.get("missing"), str):
        return (
            "An earlier release wrote this file, and more networks run in C now. Save it again, "
            "with `prom export OLD NEW.safetensors` or save_packed."
        )
    return (
        f"This one does not, because {missing.rstrip('.')}. Write that part with the operators "
        "under 'What runs in C' in the docs, or export the network without it. "
        "Engine(load_packed(path)) runs it as it is, and leaves that part to PyTorch."
    )


def implied_preprocessing(metadata: dict[str, Any]) -> Preprocessing | None:
    """In version 0.1.0, null stood for ImageNet's. Later files leave the key out instead."""
    return Preprocessing() if "preprocessing" in metadata else None


def unrecorded(implied: Preprocessing | None, path: PathLike) -> Preprocessing:
    """What to do with a photo for a file that records no preprocessing."""
    if implied is None:
        raise PROMError(f"{path} {NO_PREPROCESSING}")
    warn(f"Using ImageNet's values, as version 0.1.0 did, because {path} {NO_PREPROCESSING}")
    return implied

"""A packed file, ready to run."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from lightning_prom.errors import PROMError, check_number, warn
from lightning_prom.files import PathLike
from lightning_prom.runtime import container
from lightning_prom.runtime.backend import Backend
from lightning_prom.runtime.preprocessing import NO_PREPROCESSING, Preprocessing
from lightning_prom.runtime.program import Program, check_batch
from lightning_prom.runtime.steps import IMAGE, Steps, read_steps


class NoProgram(PROMError):
    """A sound packed file that needs PyTorch."""


class Model:
    """Runs a packed file on the CPU, without PyTorch. Any number of threads may call it at once.

    Args:
        path: A file from `save_packed` or `prom export`, of a network that runs wholly in C.
        threads: How many threads work on one call.
        kernels: The name of a set of kernels. None takes the fastest that this CPU can run.

    Attributes:
        labels: The name of each output, or None if the file has none.
        preprocessing: It has `input_size` and `array(image)`. None if the file does not say.
        kernels: The kernels in use.
    """

    def __init__(self, path: PathLike, threads: int = 1, *, kernels: str | None = None) -> None:
        backend = Backend(kernels, threads)
        file = container.read(path)
        steps, self._recorded, self.labels = read_network(file, path)
        self.preprocessing = self._recorded or implied_preprocessing(file.metadata)
        self.kernels = backend.name
        self._path = Path(path)
        self._program = Program(steps.operations, [IMAGE], [steps.output], backend)

    def __call__(self, images: np.ndarray) -> np.ndarray:
        """The float32 output for a floating-point batch of shape (N, C, H, W), of any size.

        An image that holds a NaN or an infinity gets NaN, and does not affect the others.
        """
        if not isinstance(images, np.ndarray):
            raise PROMError(
                f"Model takes a NumPy array of images, not a {type(images).__name__}. "
                "For a photo, call predict."
            )
        check_batch("Model", images.shape, images.dtype, images.dtype.kind == "f")
        if self._recorded:
            self._recorded.check_values(images)
        return self._program(images)[0]

    def predict(self, image: PathLike | Image.Image, top: int = 5) -> list[tuple[str, float]]:
        """The `top` likeliest labels of a file or a PIL image with their probabilities, best first.

        Outputs without labels are called by their numbers.
        """
        check_number("top", top, least=1, whole=True)
        steps = self._recorded or unrecorded(self.preprocessing, self._path)
        return best_guesses(self(steps.array(image)[None])[0], self.labels, top)

    def __repr__(self) -> str:
        return f"Model({str(self._path)!r}, kernels={self.kernels!r})"


class Network(NamedTuple):
    steps: Steps
    preprocessing: Preprocessing | None
    labels: list[str] | None


def read_network(file: container.PackedFile, path: PathLike) -> Network:
    """All that running a file takes. `path` is its name in errors."""
    if file.metadata["format_version"] == 1:
        raise NoProgram(
            f"{path} has format version 1, which holds no program. Where PyTorch is installed, "
            "upgrade it with `prom export OLD NEW.safetensors`."
        )
    if (program := file.metadata.get("program")) is None:
        raise NoProgram(
            f"{path} holds no program, because its network does not run wholly in C. Run it with "
            "Engine(load_packed(path)), whose in_pytorch names the parts that need PyTorch."
        )
    with container.reported(path):
        labels = file.metadata["labels"] or None
        if labels and not (type(labels) is list and all(type(name) is str for name in labels)):
            raise PROMError("its labels are not a list of strings")
        if labels and len(labels) != file.metadata["num_classes"]:
            raise PROMError("it does not have one label for each class")
        stored = file.metadata.get("preprocessing")
        preprocessing = Preprocessing(**stored) if stored else None
        return Network(read_steps(file, program), preprocessing, labels)


def implied_preprocessing(metadata: dict[str, Any]) -> Preprocessing | None:
    """In version 0.1.0, null stood for ImageNet's. Later files leave the key out instead."""
    return Preprocessing() if "preprocessing" in metadata else None


def unrecorded(implied: Preprocessing | None, path: PathLike) -> Preprocessing:
    """What to do with a photo for a file that records no preprocessing."""
    if implied is None:
        raise PROMError(f"{path} {NO_PREPROCESSING}")
    warn(f"Using ImageNet's values, as version 0.1.0 did, because {path} {NO_PREPROCESSING}")
    return implied


def best_guesses(logits: np.ndarray, labels: list[str] | None, top: int) -> list[tuple[str, float]]:
    """The likeliest labels for one image's logits, with their probabilities."""
    if logits.size != len(logits) or (labels and len(labels) != len(logits)):
        raise PROMError(
            f"The network's output has the shape {logits.shape}, which is not one number for each "
            "class. Call the model on an array to get that output."
        )
    if not np.isfinite(logits.max()):
        raise PROMError(
            "The network gives a NaN or an infinity for a photo, so its training diverged. "
            "Use an earlier checkpoint, or train with a lower learning rate."
        )
    shares = np.exp(logits.ravel().astype(np.float64) - logits.max())
    shares /= shares.sum()
    best = np.argsort(-shares, kind="stable")[:top]
    return [(labels[n] if labels else str(n), float(shares[n])) for n in best]

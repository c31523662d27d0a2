"""From a camera's frame to a network's input, in C."""

import numpy as np

from lightning_prom.errors import PROMError
from lightning_prom.runtime import native
from lightning_prom.runtime.preprocessing import Preprocessing


def prepared(frame: np.ndarray, steps: Preprocessing, kernels: int) -> np.ndarray:
    """What `steps.array` gives for the same picture, apart from Pillow's rounding to bytes."""
    _check(frame)
    frame = np.atleast_3d(frame)
    height, width, channels = frame.shape
    if frame.strides[0] < width * channels or not frame[0].flags.c_contiguous:
        # NumPy copies a whole frame much more slowly if the channels are reversed, as from BGR.
        frame = np.stack([frame[:, :, channel] for channel in range(channels)], axis=-1)
        frame = np.ascontiguousarray(frame)
    pixels = native.Frame(frame.ctypes.data, (channels, height, width), frame.strides[0])
    image = np.empty(steps.input_size, np.float32)
    native.library().prom_prepare(kernels, steps.in_c(), pixels, image.ctypes.data)
    return image


def _check(frame: np.ndarray) -> None:
    if frame.dtype != np.uint8:
        raise PROMError(
            f"A frame has uint8 pixels, not {frame.dtype}. Convert it, or if it is prepared "
            "already, call the model on it."
        )
    if frame.ndim < 2 or frame.shape[2:] not in ((), (1,), (3,)):
        hint = " Pass frame[:, :, :3]." if frame.shape[2:] == (4,) else ""
        raise PROMError(
            f"A frame has the shape (H, W, 3) for RGB or (H, W) for grey, not {frame.shape}.{hint}"
        )
    if not all(1 <= side <= native.LONGEST_SIDE for side in frame.shape[:2]):
        raise PROMError(
            f"A frame's sides have 1 to {native.LONGEST_SIDE:,} pixels, not {frame.shape[:2]}."
        )

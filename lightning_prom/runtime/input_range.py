"""The range of each input channel, for a network that takes arrays and no photos.

Such a network has no preprocessing that would tell what its input looks like. So training and
calibration record what it saw, and an input in other units or in another order is refused.
"""

from typing import Any

import numpy as np

from lightning_prom.errors import PROMError

InputRange = tuple[tuple[float, float], ...]
"""The least and the largest value of each channel."""

_SLACK = 4  # times the width of a channel's range, on either side of it
_DRIFT = 0.05  # of a channel's offset: the least width that its range counts as having
_OUTLIERS = 0.1  # of a channel's values, since a spike or a fall is no mistake


def checked_range(pairs: Any) -> InputRange:
    """In its one form, from a file's lists or from an array."""
    try:
        ends = np.array(pairs, np.float64)
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.shape[1:] != (2,) or not np.isfinite(ends).all() or (np.diff(ends) < 0).any():
        raise PROMError("input_range must have a finite (low, high) for each channel.")
    return tuple((float(f"{low:.7g}"), float(f"{high:.7g}")) for low, high in ends)


def widened(seen: InputRange | np.ndarray | None, batch: np.ndarray) -> np.ndarray:
    """The range that also covers this batch."""
    channels = batch.swapaxes(0, 1).reshape(batch.shape[1], -1)
    values = channels if seen is None else np.hstack([channels, seen])
    return np.column_stack([values.min(1), values.max(1)])


def limits(seen: InputRange) -> np.ndarray:
    """For each channel, the bounds beyond which a value is unlike all that the network saw.

    A channel that never varied says nothing about its units, and gets the bounds of all.

    >>> limits(((-1, 1), (1000, 1002), (0, 0))).round().tolist()
    [[-9.0, 9.0], [800.0, 1202.0], [-9.0, 1202.0]]
    """
    low, high = np.array(seen).T
    width = np.maximum(high - low, _DRIFT * np.maximum(-low, high))
    bounds = np.column_stack([low - _SLACK * width, high + _SLACK * width])
    bounds[low == high] = bounds.min(), bounds.max()
    return bounds


def check_range(seen: InputRange | None, batch: np.ndarray) -> None:
    """A NaN or an infinity is left to give NaN, and a wrong shape to the check of shapes."""
    if seen is None or batch.shape[1:2] != (len(seen),):
        return
    values, bounds = batch.reshape(*batch.shape[:2], -1), limits(seen)
    is_outside = (values < bounds[:, :1]) | (values > bounds[:, 1:])
    if not is_outside.any():
        return
    outside = np.count_nonzero(is_outside & np.isfinite(values), axis=2)
    for sample, channel in np.argwhere(outside > _OUTLIERS * np.count_nonzero(values, axis=2)):
        found, (low, high) = values[sample, channel], seen[channel]
        raise PROMError(
            f"Channel {channel} has values from {np.nanmin(found):.4g} to {np.nanmax(found):.4g}, "
            f"but the network has only seen {low:.4g} to {high:.4g} there. Give the channels in "
            "the order and the units of its training, and prepare them in the same way."
        )

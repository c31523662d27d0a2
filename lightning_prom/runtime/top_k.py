"""From a classifier's output to its likeliest labels."""

from typing import Any

import numpy as np

from lightning_prom.errors import PROMError, listing, warn

ACTIVATIONS = ("softmax", "sigmoid", "none")


def logits_in(output: Any) -> Any:
    """The output itself; or its entry called logits, its only entry, or the first of a tuple."""
    if isinstance(output, dict) and "logits" in output:
        return logits_in(output["logits"])
    if isinstance(output, dict) and len(output) > 1:
        raise PROMError(
            f"The network has the outputs {listing(output)}, and none called logits. "
            "Call the model on an array to get them."
        )
    parts = [*output.values()] if isinstance(output, dict) else output
    return logits_in(parts[0]) if isinstance(parts, list | tuple) else output


def top_k(
    logits: np.ndarray, labels: list[str] | None, top: int, activation: str | None
) -> list[tuple[str, float]]:
    """The likeliest labels for one image's logits, with what `activation` makes of those."""
    if logits.shape[:1] != (logits.size,) or (labels and len(labels) != len(logits)):
        raise PROMError(
            f"The network's output has the shape {logits.shape}, which is not one number for each "
            "class. Call the model on an array to get that output."
        )
    if not np.isfinite(logits.max()):
        raise PROMError(
            "The network gives a NaN or an infinity for a photo, so its training diverged. "
            "Use an earlier checkpoint, or train with a lower learning rate."
        )
    values = logits.ravel().astype(np.float64)
    best = np.argsort(-values, kind="stable")[:top]
    if activation == "softmax":
        values = np.exp(values - values[best[0]])
        values /= values.sum()
    elif activation == "sigmoid":
        values = np.exp(-np.logaddexp(0, -values))
    elif activation is None:
        warn(
            "These are raw outputs, since the model does not record how it was trained. For "
            "probabilities, export it with activation='softmax' or --activation softmax, or with "
            "sigmoid if a photo can have several labels."
        )
    return [(labels[n] if labels else str(n), float(values[n])) for n in best]

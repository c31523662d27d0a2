"""What a user can tell an export about a network that does not record it."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
from torch import nn

from lightning_prom.cost import estimate_cost
from lightning_prom.errors import PROMError, check_choice, listing
from lightning_prom.export.calibration.arrays import peek
from lightning_prom.models.description import Description
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime.op_types import Shape
from lightning_prom.runtime.preprocessing import checked_shape, checked_size, sides


def with_metadata(
    description: Description,
    model: nn.Module | None,
    labels: Any = None,
    activation: str | None = None,
    input_size: Any = None,
    **preprocessing: Any,
) -> Description:
    """The record with these values and fields of Preprocessing. What is None stays as it is."""
    for key in preprocessing:
        check_choice("option", key, Preprocessing.__dataclass_fields__)
    if labels is not None:
        labels = labels.tolist() if isinstance(labels, np.ndarray) else labels
        description = replace(replace(description, labels=labels), classes=labels)
    if activation is not None:
        description = replace(description, activation=activation)
    given = {key: value for key, value in preprocessing.items() if value is not None}
    if input_size is None and not given:
        return description
    if input_size is not None:
        if "image_size" in given:
            raise PROMError("Give input_size or image_size, not both.")
        description = _with_size(description, checked_shape("input_size", input_size), given)
    elif description.preprocessing is None and given.keys() == {"image_size"}:
        description = _with_size(
            description, _shape_at(given["image_size"], description, model), {}
        )
    else:
        description = _with_preprocessing(description, given)
    if model is not None and (shape := description.input_size):
        _check_input(model, shape)
    return description


def for_export(
    description: Description,
    model: nn.Module | None,
    labels: Any = None,
    activation: str | None = None,
    input_size: Any = None,
    **preprocessing: Any,
) -> Description:
    """As `with_metadata`, for weights that have already learned one way of framing a photo."""
    stated = with_metadata(description, model, labels, activation, input_size, **preprocessing)
    # In torchvision, Resize(n) keeps a photo's proportions, and Resize((h, w)) does not.
    is_framed = any(preprocessing.get(key) is not None for key in ("squash", "pad"))
    is_framed |= type(preprocessing.get("resize")) is int
    if stated.preprocessing and not description.preprocessing and not is_framed:
        raise PROMError(
            "The model does not record how a photo was brought to its size in training. For "
            "Resize((height, width)), add squash=True or --squash. For Resize(n) and CenterCrop, "
            "add resize=n or --resize N, or if n is the image_size, squash=False or --no-squash."
        )
    return stated


def sized_by(inputs: Any, description: Description, model: nn.Module) -> tuple[Description, Any]:
    """The record with the size of the inputs to calibrate on, unless it has one, and the inputs.

    A network that flattens a whole map runs at one size only, so it cannot be packed without.
    """
    if inputs is None or description.input_size:
        return description, inputs
    shape, inputs = peek(inputs)
    return with_metadata(description, model, input_size=shape), inputs


def check_labels(description: Description, outputs: int | None) -> None:
    if description.labels is not None and outputs not in (None, len(description.labels)):
        raise PROMError(f"There are {len(description.labels)} labels for {outputs} outputs.")


def _shape_at(size: Any, description: Description, model: nn.Module | None) -> Shape:
    """For an `image_size` alone, which says nothing about photos."""
    parts = model.modules() if model else ()
    first = next((part.in_channels for part in parts if isinstance(part, nn.Conv2d)), 3)
    both = size if isinstance(size, list | tuple) else (size, size)
    return checked_shape("The input's shape", ((description.input_shape or [first])[0], *both))


def _with_size(description: Description, shape: Shape, given: dict[str, Any]) -> Description:
    """What the record says about each channel stays, unless the channels are others now."""
    recorded = description.input_size or ()
    if description.preprocessing and (recorded[0], len(recorded)) == (shape[0], len(shape)):
        return _with_preprocessing(description, given | {"image_size": shape[1:]})
    seen = description.input_range if recorded[:1] == shape[:1] else None
    description = replace(description, preprocessing=None, input_shape=shape, input_range=seen)
    return _with_preprocessing(description, given) if given else description


def _with_preprocessing(description: Description, given: dict[str, Any]) -> Description:
    recorded, shape = description.preprocessing, description.input_size
    if shape and len(shape) != 3:
        raise PROMError(
            f"The model takes arrays of the shape {shape} and no photos, so leave out "
            f"{listing(given)}. To normalize its input, do so in the network or before calling it."
        )
    values = (asdict(recorded) if recorded else {"image_size": shape and shape[1:]}) | given
    if values["image_size"] is not None:
        size = sides(checked_size("image_size", values["image_size"]))
        if "resize" not in given and not (recorded and size == sides(recorded.image_size)):
            ratio = recorded.crop_ratio if recorded else 1
            values["resize"] = [round(side / ratio) for side in size]
    if missing := [key for key in ("image_size", "mean", "std") if values.get(key) is None]:
        raise PROMError(
            f"The model does not record its {' and '.join(missing)}, so give that too. For "
            "ToTensor() without Normalize, the mean is (0, 0, 0) and the std (1, 1, 1)."
        )
    steps = Preprocessing(**values)
    if "mean" in given and max(steps.mean) > 1:
        raise PROMError(
            f"The mean {steps.mean} is for values from 0 to 1. Divide it and the std by 255."
        )
    if recorded and steps != recorded:
        description = description.without_accuracy()
    return replace(description, preprocessing=steps, input_shape=steps.input_size)


def _check_input(model: nn.Module, shape: Shape) -> None:
    try:
        estimate_cost(model, shape)
    except PROMError as error:
        raise PROMError(
            f"{type(model).__name__} cannot take inputs of size {shape} ({error.__cause__}). Give "
            "the input_size that it was trained at, or for photos the image_size, and a mean and a "
            "std for each of its channels."
        ) from error

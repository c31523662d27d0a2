"""What a network does, under the Hub's name for that task."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from lightning_prom.models.architectures import find_head
from lightning_prom.models.description import Description

CLASSIFICATION = "image-classification"
SEGMENTATION = "image-segmentation"
DETECTION = "object-detection"
FEATURES = "image-feature-extraction"


def task_of(model: nn.Module, description: Description, input_size: tuple[int, ...]) -> str | None:
    """By the shapes of its outputs and by how it was trained. None where those leave it open."""
    shapes = _output_shapes(model, input_size)
    classes = len(description.labels or description.classes or ())
    gives_probabilities = description.activation in ("softmax", "sigmoid")
    if not classes and not gives_probabilities and _has_no_head(model):
        return FEATURES
    lists = [shape for shape in shapes if len(shape) == 2]  # a row for each anchor
    if len(lists) > 1 and any(shape[1] == 4 for shape in lists):
        return DETECTION
    if description.activation == "none":
        return None
    if not (classes or gives_probabilities or description.architecture):
        return None
    if shapes[0].numel() == shapes[0][0]:
        return CLASSIFICATION
    is_dense = all(len(shape) == 3 and shape[0] == (classes or shapes[0][0]) for shape in shapes)
    return SEGMENTATION if is_dense else None


def _has_no_head(model: nn.Module) -> bool:
    """A layer that makes predictions has a bias. One that feeds a norm has none."""
    last = find_head(model)
    is_backbone = hasattr(getattr(model, "feature_info", None), "channels")  # ours, or timm's
    return is_backbone or (isinstance(last, nn.Conv2d) and last.bias is None)


@torch.no_grad()
def _output_shapes(model: nn.Module, input_size: tuple[int, ...]) -> list[torch.Size]:
    """Without the batch axis."""
    output = copy.deepcopy(model).cpu().float().eval()(torch.zeros(1, *input_size))
    return [tensor.shape[1:] or torch.Size([1]) for tensor in _tensors_in(output)]


def _tensors_in(output: Any) -> list[Tensor]:
    if isinstance(output, Mapping):
        output = [output["logits"]] if "logits" in output else list(output.values())
    if isinstance(output, list | tuple):
        return [tensor for part in output for tensor in _tensors_in(part)]
    return [output] if isinstance(output, Tensor) else []

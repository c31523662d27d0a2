"""What timm and torchvision record about their trained weights."""

from dataclasses import replace
from typing import Any

from torch import nn
from torchvision.models import ResNet18_Weights

from lightning_prom.errors import import_extra
from lightning_prom.inspection import uncompiled
from lightning_prom.models.architectures import head_size
from lightning_prom.models.description import Description
from lightning_prom.models.info import describe, has_info
from lightning_prom.models.preprocessing import Preprocessing

_IMAGENET_LABELS = ResNet18_Weights.IMAGENET1K_V1.meta["categories"]


def facts_of(network: nn.Module) -> Description:
    """What the network's `.info` says, or else what timm has recorded on it."""
    network = uncompiled(network)
    config = getattr(network, "pretrained_cfg", None)
    if has_info(network) or not isinstance(config, dict) or "architecture" not in config:
        return describe(network)
    channels, *size = config["input_size"]
    squashes = config.get("crop_mode") == "squash" or channels != len(config["mean"])
    resize = size if squashes else [int(side / (config.get("crop_pct") or 1)) for side in size]
    interpolation = "bilinear" if config.get("interpolation") == "bilinear" else "bicubic"
    name = ".".join(filter(None, [f"timm/{config['architecture']}", config.get("tag")]))
    facts = Description(
        architecture=f"timm/{config['architecture']}",
        preprocessing=Preprocessing(size, resize, config["mean"], config["std"], interpolation),  # type: ignore[arg-type]
        license=config.get("license"),
        name=name,
    )
    if head_size(network) != config.get("num_classes"):  # the head has been replaced
        return facts
    return replace(facts, **_timm_names(config))


def facts_of_torchvision(name: str, weights: Any) -> Description:
    """From a member of one of torchvision's enums of weights, which state no licence."""
    transform = weights.transforms()
    preprocessing = Preprocessing(
        transform.crop_size[0],
        transform.resize_size[0],
        transform.mean,
        transform.std,
        transform.interpolation.value,
    )
    return Description(
        architecture=name, preprocessing=preprocessing, labels=weights.meta["categories"], name=name
    )


def _timm_names(config: dict[str, Any]) -> dict[str, Any]:
    if names := config.get("label_names"):
        return {"classes": names, "labels": names}
    if config["num_classes"] != len(_IMAGENET_LABELS):
        return {}
    synsets = import_extra("timm.data", "timm").ImageNetInfo("imagenet-1k").label_names()
    return {"classes": synsets, "labels": _IMAGENET_LABELS}

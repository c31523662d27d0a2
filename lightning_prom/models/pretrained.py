"""What timm and torchvision record about their trained weights."""

from dataclasses import replace
from typing import Any

from torch import nn

from lightning_prom.conversion.inspection import uncompiled
from lightning_prom.models import imagenet
from lightning_prom.models.architectures import head_size
from lightning_prom.models.description import Description
from lightning_prom.models.info import describe, has_info
from lightning_prom.models.preprocessing import Preprocessing

_TIMM_CROP = 0.875  # which timm takes where a record has no crop_pct
_TORCHVISION_LICENSE = "bsd-3-clause"
_SWAG_LICENSE = "cc-by-nc-4.0"


def metadata_of(network: nn.Module) -> Description:
    """What the network's `.info` says, or else what timm has recorded on it."""
    network = uncompiled(network)
    config = getattr(network, "pretrained_cfg", None)
    if has_info(network) or not isinstance(config, dict) or "architecture" not in config:
        return describe(network)
    size = config["input_size"][1:]
    resize = [int(side / (config.get("crop_pct") or _TIMM_CROP)) for side in size]
    interpolation = "bilinear" if config.get("interpolation") == "bilinear" else "bicubic"
    preprocessing = Preprocessing(
        size,
        resize,  # type: ignore[arg-type]
        config["mean"],
        config["std"],
        interpolation,
        squash=config.get("crop_mode") == "squash",
        pad=config.get("crop_mode") == "border",
    )
    name = ".".join(filter(None, [f"timm/{config['architecture']}", config.get("tag")]))
    metadata = Description(
        architecture=f"timm/{config['architecture']}",
        preprocessing=preprocessing,
        license=config.get("license"),
        name=name,
    )
    if head_size(network) != config.get("num_classes"):  # the head has been replaced
        return metadata
    return replace(metadata, activation="softmax", **_timm_names(config))


def metadata_of_torchvision(name: str, weights: Any) -> Description:
    """From a member of one of its enums of weights. Only those of SWAG name a licence."""
    transform = weights.transforms()
    preprocessing = Preprocessing(
        transform.crop_size[0],
        transform.resize_size[0],
        transform.mean,
        transform.std,
        transform.interpolation.value,
    )
    labels = weights.meta["categories"]
    return Description(
        architecture=name,
        preprocessing=preprocessing,
        classes=imagenet.CLASSES if labels == imagenet.LABELS else labels,
        labels=labels,
        activation="softmax",
        license=_SWAG_LICENSE if "license" in weights.meta else _TORCHVISION_LICENSE,
        name=name,
    )


def _timm_names(config: dict[str, Any]) -> dict[str, Any]:
    if names := config.get("label_names"):
        return {"classes": names, "labels": names}
    if config["num_classes"] != len(imagenet.LABELS):
        return {}
    return {"classes": imagenet.CLASSES, "labels": imagenet.LABELS}

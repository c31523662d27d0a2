"""The zoo's architectures, as data: the paper's 11, and three newer ones."""

from typing import NamedTuple


class Builder(NamedTuple):
    """A library's name for the network, and the arguments to build it with."""

    library: str
    name: str
    arguments: dict[str, float] | None = None


BUILDERS = {
    **{
        f"prom-mobilenetv2-{width}": Builder("torchvision", "mobilenet_v2", {"width_mult": width})
        for width in (0.75, 1.0, 1.25, 1.5, 1.75, 2.0)
    },
    "prom-mobilenetv3-large": Builder("timm", "mobilenetv3_large_100"),
    "prom-mobilenetv3-small": Builder("timm", "mobilenetv3_small_100"),
    "prom-mobilenetv4-small": Builder("timm", "mobilenetv4_conv_small"),
    "prom-regnetx-400mf": Builder("torchvision", "regnet_x_400mf"),
    "prom-regnetx-800mf": Builder("torchvision", "regnet_x_800mf"),
    "prom-regnetx-1.6gf": Builder("torchvision", "regnet_x_1_6gf"),
    "prom-resnext50-32x4d": Builder("torchvision", "resnext50_32x4d"),
    "prom-resnext101-32x8d": Builder("torchvision", "resnext101_32x8d"),
}

FLOAT_TWINS = {
    variant: f"{library}/{name}"
    for variant, (library, name, arguments) in BUILDERS.items()
    if arguments in (None, {"width_mult": 1})
}
"""The variants for which their library has float weights."""

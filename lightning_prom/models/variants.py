"""The paper's 11 architectures, as data."""

BUILDERS: dict[str, tuple[str, dict[str, float]]] = {
    **{
        f"prom-mobilenetv2-{width}": ("mobilenet_v2", {"width_mult": width})
        for width in (0.75, 1.0, 1.25, 1.5, 1.75, 2.0)
    },
    "prom-regnetx-400mf": ("regnet_x_400mf", {}),
    "prom-regnetx-800mf": ("regnet_x_800mf", {}),
    "prom-regnetx-1.6gf": ("regnet_x_1_6gf", {}),
    "prom-resnext50-32x4d": ("resnext50_32x4d", {}),
    "prom-resnext101-32x8d": ("resnext101_32x8d", {}),
}
"""Each variant's torchvision builder and its arguments."""

TORCHVISION_TWINS = {
    name: f"torchvision/{builder}"
    for name, (builder, arguments) in BUILDERS.items()
    if arguments.get("width_mult", 1) == 1
}
"""The variants for which torchvision has float weights."""

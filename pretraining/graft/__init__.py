"""Make a ternary ResNeXt-50 that computes about what ResNet-18 does. See docs/pretraining.md."""

"""Make a ResNeXt-50 or a RegNet from ResNet-18's maps. docs/pretraining.md explains how."""

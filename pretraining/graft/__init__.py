"""Make a ResNeXt or a RegNet from ResNet-18's maps. docs/pretraining.md explains how."""

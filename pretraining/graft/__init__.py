"""Make a ResNeXt from ResNet-18's maps. docs/pretraining.md explains how."""

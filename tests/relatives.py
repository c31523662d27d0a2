"""Small members of the families that inherit from each other."""

import torch
from torch import nn
from torchvision.models import MobileNetV2, RegNet, ResNet
from torchvision.models.regnet import BlockParams
from torchvision.models.resnet import Bottleneck


def mobilenet(width=1.0, depth=1, classes=5):
    stages = [[1, 16, 1, 1], [4, 16, depth, 2], [4, 32, depth + 1, 2]]
    return MobileNetV2(classes, width, stages)


def regnet(widths=(16, 32), depths=(1, 2), group=8, classes=5):
    count = len(widths)
    stages = BlockParams(list(depths), list(widths), [group] * count, [1.0] * count, [2] * count)
    return RegNet(stages, classes, stem_width=16)


def resnet(depths=(1, 1, 1, 1), groups=1, width=4, classes=5):
    return ResNet(Bottleneck, list(depths), classes, groups=groups, width_per_group=width)


def as_if_trained(network):
    """Norms with real statistics, and with gains and shifts that differ from channel to channel.

    They are small enough that a ReLU6 does not clip.
    """
    with torch.no_grad():
        for module in network.modules():
            if isinstance(module, nn.BatchNorm2d):
                module.weight.uniform_(0.1, 0.5)
                module.bias.normal_(std=0.1)
            elif isinstance(module, nn.Linear):
                module.weight.normal_(std=20 / module.in_features**0.5)
                module.bias.normal_()
        torch.optim.swa_utils.update_bn([pictures(64)], network)
        head = [module for module in network.modules() if isinstance(module, nn.Linear)][-1]
        head.bias -= network.eval()(pictures(64)).mean(0)  # so that every class comes up
    return network


def taught(network):
    """Really trained, to tell which of five colours a picture is nearest to."""
    colours = torch.tensor([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [-0.7, -0.7, 0], [0, -0.7, -0.7]])
    optimizer = torch.optim.Adam(network.train().parameters(), 3e-3)
    for step in range(60):
        images = pictures(32, seed=100 + step, size=16)
        labels = (images.mean((2, 3)) @ colours.T).argmax(1)
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(images), labels).backward()
        optimizer.step()
    return network.eval()


def pictures(count, seed=0, size=32):
    """Smooth patches of colour, which unlike noise differ after pooling."""
    coarse = torch.randn(count, 3, 2, 2, generator=torch.Generator().manual_seed(seed))
    return nn.functional.interpolate(coarse, size, mode="bilinear")


@torch.no_grad()
def error(network, wanted, images=None):
    """Of the logits, relative to how much the wanted ones vary from image to image."""
    images = pictures(32, seed=9) if images is None else images
    ours, theirs = network.eval()(images), wanted.eval()(images)
    return float((ours - theirs).norm() / (theirs - theirs.mean(0)).norm())

import torch
from torch import nn


def unit(inputs, outputs, size=1, **options):
    conv = nn.Conv2d(inputs, outputs, size, padding=size // 2, bias=False, **options)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU6(inplace=True))


def accuracy(network, digits):
    return (network(digits[2]).argmax(1) == digits[3]).float().mean().item()


@torch.no_grad()
def error(network, exact, images):
    """The squared error, as a share of how much the exact outputs vary between images."""
    wanted = exact(images.clone()).float()
    wrong = network(images.clone()).float() - wanted
    return (wrong.square().sum() / (wanted - wanted.mean(0)).square().sum()).item()

"""Tiny networks for segmentation and detection, from torchvision's parts."""

from collections import OrderedDict

import torch
import torch.nn.functional as F
from torch import fx, nn
from torchvision.models._utils import IntermediateLayerGetter
from torchvision.models.detection.ssdlite import SSDLiteHead
from torchvision.models.segmentation import LRASPP
from torchvision.ops import Conv2dNormActivation, FeaturePyramidNetwork
from torchvision.ops.feature_pyramid_network import LastLevelMaxPool

from tests.export.engine.support import assert_agrees

CHANNELS = [5, 18]


class Backbone(nn.Module):
    def __init__(self):
        super().__init__()
        self.low = Conv2dNormActivation(3, 5, stride=2)
        self.high = nn.Sequential(
            Conv2dNormActivation(5, 5, stride=2, groups=5), Conv2dNormActivation(5, 18, 1)
        )

    def forward(self, images):
        low = self.low(images)
        return [low, self.high(low)]


def lraspp():
    return LRASPP(IntermediateLayerGetter(Backbone(), {"low": "low", "high": "high"}), 5, 18, 3, 6)


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.backbone, self.up = Backbone(), nn.ConvTranspose2d(18, 4, 3, 2, 1, 1)
        self.mix = nn.Sequential(nn.BatchNorm2d(9), nn.ReLU(), nn.Conv2d(9, 6, 3, padding=1))
        self.grow, self.head = nn.Upsample(scale_factor=2), nn.Conv2d(9, 3, 1)

    def forward(self, images):
        low, high = self.backbone(images)
        mixed = self.mix(torch.cat([low, F.relu(self.up(high))], dim=1))
        return self.head(torch.cat((self.grow(mixed), images), 1))


class Pyramid(nn.Module):
    def __init__(self):
        super().__init__()
        self.backbone, self.fpn = Backbone(), FeaturePyramidNetwork(CHANNELS, 4, LastLevelMaxPool())

    def forward(self, images):
        low, high = self.backbone(images)
        return self.fpn(OrderedDict(low=low, high=high))


class Detector(nn.Module):
    def __init__(self):
        super().__init__()
        self.backbone = fx.symbolic_trace(Backbone())
        self.head = SSDLiteHead(CHANNELS, [2, 3], 3, nn.BatchNorm2d)

    def forward(self, images):
        return self.head(self.backbone(images))


NETWORKS = {
    "backbone": Backbone,
    "LR-ASPP": lraspp,
    "U-Net": UNet,
    "FPN": Pyramid,
    "SSDLite": Detector,
}


def assert_all_agree(actual, expected):
    """Arrays or tensors, in lists, tuples and dicts of the same order."""
    if isinstance(expected, torch.Tensor):
        assert_agrees(torch.as_tensor(actual), expected)
        return
    if isinstance(expected, dict):
        assert list(actual) == list(expected)
        actual, expected = actual.values(), expected.values()
    for ours, theirs in zip(actual, expected, strict=True):
        assert_all_agree(ours, theirs)

import copy

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

from tests.ptq.warmstart.support import unit


@pytest.fixture(scope="module")
def digits():
    """Training images and labels, then held-out ones."""
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    images, labels = images[order].float().view(-1, 1, 8, 8) / 8 - 0.6, labels[order]
    return images[:1280], labels[:1280], images[1280:], labels[1280:]


@pytest.fixture(scope="module")
def trained(digits):
    torch.manual_seed(0)
    network = nn.Sequential(
        unit(1, 16, 3, stride=2),
        unit(16, 48),
        unit(48, 48, 3, groups=48),
        unit(48, 32),
        unit(32, 64),
        unit(64, 64, 3, groups=64, stride=2),
        unit(64, 48),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(48, 10),
    )
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    for images, labels in list(zip(digits[0].split(64), digits[1].split(64), strict=True)) * 4:
        optimizer.zero_grad()
        F.cross_entropy(network(images), labels).backward()
        optimizer.step()
    network.zero_grad()
    return network.eval()


@pytest.fixture
def network(trained):
    return copy.deepcopy(trained)


@pytest.fixture
def batches(digits):
    return list(digits[0][:256].split(64))

"""A small Conv1d network, and windows of three sensors for it."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_prom import PROMCallback
from tests.support import UserModule, trainer

UNITS = {
    "even": ([1, 1, 1], [0, 0, 0]),
    "a thousandfold": ([1, 1000, 1000], [0, 0, 0]),
    "an offset": ([1, 1, 1], [0, 0, 1000]),
}


def windows(count=64, units="even", length=16):
    """Only the first channel tells the three classes apart, by the height of a wave."""
    generator, labels = torch.Generator().manual_seed(1), torch.arange(count) % 3
    values = torch.randn(count, 3, length, generator=generator)
    values[:, 0] = values[:, 0] / 5 + (labels[:, None] + 0.5) * torch.arange(length).sin()
    gains, offsets = torch.tensor(UNITS[units])[..., None]
    return values * gains + offsets, labels


def loader(count=64, units="even"):
    return DataLoader(TensorDataset(*windows(count, units)), 16)


def sensor_network(*front, kernel=3):
    return nn.Sequential(
        *front,
        *(nn.Conv1d(3, 8, kernel, bias=False), nn.BatchNorm1d(8), nn.ReLU()),
        *(nn.Conv1d(8, 8, 3, 2, 1, groups=8), nn.Conv1d(8, 12, 1), nn.BatchNorm1d(12), nn.ReLU()),
        *(nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(12, 3)),
    )


def fitted(network, units, *callbacks, **options):
    module = UserModule(network)
    trainer(*callbacks, **options).fit(module, loader(units=units))
    return module.eval()


def trained_in_float(units):
    """It learns on even sensors, and its first layer and norm then take in the units."""
    network = fitted(sensor_network(), "even", max_epochs=8).net
    gains, offsets = torch.tensor(UNITS[units])[..., None]
    network[0].weight.data /= gains
    network[1].running_mean += (network[0].weight.data * offsets).sum((1, 2))
    return network


def warm_started(network, units, scheme=None):
    """By the callback, in an epoch that changes no weight."""
    module = UserModule(network)
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters(), lr=0)
    trainer(PROMCallback(scheme), max_epochs=1).fit(module, loader(units=units))
    return network.eval()

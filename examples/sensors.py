"""Tell four movements apart from a six-axis motion sensor, on generated data, from training to C.

python sensors.py
prom export movements.safetensors movements-c --format c
make -C movements-c && movements-c/example windows.npy
"""

import argparse
from collections.abc import Sequence

import lightning.pytorch as pl
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_prom import PROMCallback, save_packed
from lightning_prom.runtime import Model

MOVEMENTS = ["resting", "walking", "running", "cycling"]
HERTZ = torch.tensor([0.3, 1.8, 2.6, 1.4])
SWAY = torch.tensor([0.05, 0.3, 0.5, 0.2])  # in g


def recordings(count: int) -> TensorDataset:
    """Windows of 128 samples at 50 Hz: accelerations in g, then turning rates in mrad/s."""
    labels = torch.randint(len(MOVEMENTS), (count,))
    hertz, sway = (
        (usual[labels] * (0.15 * torch.randn(count)).exp()).view(-1, 1, 1)
        for usual in (HERTZ, SWAY)
    )
    turns = hertz * torch.arange(128) / 50 + torch.rand(count, 6, 1)
    windows = sway * torch.sin(2 * torch.pi * turns) + 0.2 * torch.randn(count, 6, 128)
    windows[:, 2] += 1  # gravity
    windows[:, 3:] *= 1000
    return TensorDataset(windows, labels)


def block(inputs: int, outputs: int) -> nn.Sequential:
    """The second convolution has a kernel of 1, so it becomes ternary."""
    return nn.Sequential(
        nn.Conv1d(inputs, inputs, 5, stride=2, padding=2, groups=inputs, bias=False),
        nn.BatchNorm1d(inputs),
        nn.Conv1d(inputs, outputs, 1, bias=False),
        nn.BatchNorm1d(outputs),
        nn.ReLU(),
    )


class Movements(pl.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(
            nn.BatchNorm1d(6),  # so that the device can pass the sensor's own units
            *(nn.Conv1d(6, 16, 7, stride=2, padding=3, bias=False), nn.BatchNorm1d(16), nn.ReLU()),
            *(block(16, 32), block(32, 48), block(48, 64)),
            *(nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(64, len(MOVEMENTS))),
        )

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return F.cross_entropy(self.network(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        is_right = self.network(batch[0]).argmax(1) == batch[1]
        self.log("accuracy", is_right.float().mean(), prog_bar=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=0.003)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", type=int, default=4000, help="to train on")
    parser.add_argument("--epochs", type=int, default=5)
    options = parser.parse_args(arguments)
    pl.seed_everything(0)
    training, held_out = recordings(options.windows), recordings(options.windows // 4)
    loader = DataLoader(training, 32, shuffle=True)

    module = Movements()
    trainer = pl.Trainer(max_epochs=options.epochs, callbacks=[PROMCallback()], devices=1)
    trainer.fit(module, loader, DataLoader(held_out, 100))
    print(f"Accuracy in PyTorch: {trainer.callback_metrics['accuracy']:.1%}")

    path = save_packed(module.network, "movements.safetensors", labels=MOVEMENTS, calibrate=loader)
    windows, labels = (tensor.numpy() for tensor in held_out.tensors)
    accuracy = np.mean(Model(path)(windows).argmax(1) == labels)
    print(f"Accuracy from {path}, with fixed scales: {accuracy:.1%}")
    np.save("windows.npy", windows)


if __name__ == "__main__":
    main()

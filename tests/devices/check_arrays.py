"""Trains two networks that take arrays, and compares a Cortex-M's accuracy with the logged one.

    python -m tests.devices.check_arrays

One is the six-axis network of examples/sensors.py. The other has the architecture of MLPerf Tiny's
DS-CNN. The data of both are generated, so the accuracies say nothing about real tasks.
"""

import os
import subprocess
import tempfile
from pathlib import Path

import lightning.pytorch as pl
import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from examples import sensors
from lightning_prom import PROMCallback, save_packed
from zoo.cli import main as prom

MAKEFILE = Path(__file__).parents[2] / "examples/cortex_m/Makefile"
CORES, MOST_POINTS, WORDS = ("m4", "m0plus"), 1, 12


def ds_cnn():
    def finish():
        return nn.BatchNorm2d(64), nn.ReLU()

    def block():
        depthwise = nn.Conv2d(64, 64, 3, padding=1, groups=64)
        return nn.Sequential(depthwise, *finish(), nn.Conv2d(64, 64, 1), *finish())

    stem = nn.ZeroPad2d((1, 1, 4, 5)), nn.Conv2d(1, 64, (10, 4), 2), *finish(), nn.Dropout(0.2)
    head = nn.Dropout(0.4), nn.AvgPool2d((24, 5)), nn.Flatten(), nn.Linear(64, WORDS)
    return nn.Sequential(*stem, *(block() for _ in range(4)), *head)


def words(count):
    """Like 49 frames of 10 MFCCs: a word's pattern at any time, and the loudness far below zero."""
    patterns = torch.randn(WORDS, 1, 6, 10, generator=torch.Generator().manual_seed(0))
    labels, frames = torch.randint(WORDS, (count,)), 2 * torch.randn(count, 1, 49, 10)
    for frame, label, start in zip(frames, labels, torch.randint(25, (count,)), strict=True):
        frame[:, start : start + 24] += 1.2 * patterns[label].repeat_interleave(4, 1)
    frames[..., 0] = 3 * frames[..., 0] - 30
    return TensorDataset(frames, labels)


def train(network, generate):
    """Writes the packed file and the inputs. Returns the logged accuracy, and the true classes."""
    pl.seed_everything(0)
    training, held_out, module = generate(3000), generate(1000), sensors.Movements()
    module.network = network() if network else module.network
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = pl.Trainer(max_epochs=4, callbacks=[PROMCallback()], devices=1, **quiet)
    trainer.fit(module, DataLoader(training, 32, shuffle=True), DataLoader(held_out, 100))
    save_packed(module.network, "model.safetensors")
    np.save("inputs.npy", training.tensors[0])
    inputs, labels = (tensor.numpy() for tensor in held_out.tensors)
    inputs.tofile("frames.bin")
    return trainer.callback_metrics["accuracy"].item(), labels


def check(name, logged, labels):
    assert prom(["export", "model.safetensors", "c", "--format=c", "--calibrate=inputs.npy"]) == 0
    for core in CORES:
        command = "make", "-s", "-f", MAKEFILE, "run", "FOLDER=c", f"CORE={core}", "RAM=128K"
        run = subprocess.run(command, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
        assert run.returncode == 0, run.stderr
        accuracy = np.mean(np.array(run.stderr.splitlines()) == labels.astype(str))
        print(f"{name}: {logged:.1%} was logged, and the {core} has {accuracy:.1%}.", flush=True)
        assert 100 * abs(accuracy - logged) <= MOST_POINTS


if __name__ == "__main__":
    for name, *task in (("Six axes", None, sensors.recordings), ("DS-CNN", ds_cnn, words)):
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            check(name, *train(*task))

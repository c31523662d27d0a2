"""Small networks, modules and data that many tests use."""

import copy
import subprocess
import sys
from pathlib import Path

import lightning.pytorch as pl
import numpy as np
import safetensors.torch
import torch
import torch.nn.functional as F
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_prom.export.packing.checksums import with_checksums
from lightning_prom.layers import quantized_layers
from lightning_prom.runtime import container

ROOT = Path(__file__).parents[1]
CLASSES = ["blue", "green", "red"]
SMALLEST = "prom-mobilenetv2-0.75"
QUICK_FIT = ("--data.image_size", "32", "--data.batch_size", "8", "--epochs", "1")


class TinyNet(nn.Module):
    def __init__(self, classes=3):
        super().__init__()
        self.features = nn.Sequential(
            *(nn.Conv2d(3, 8, 3, 2, 1, bias=False), nn.BatchNorm2d(8), nn.ReLU6(inplace=True)),
            *(nn.Conv2d(8, 16, 1, bias=False), nn.BatchNorm2d(16), nn.ReLU6(inplace=True)),
            *(nn.Conv2d(16, 16, 3, 1, 1, groups=16, bias=False), nn.BatchNorm2d(16), nn.ReLU()),
            *(nn.Conv2d(16, 12, 1, bias=False), nn.BatchNorm2d(12)),
        )
        self.classifier = nn.Sequential(nn.Dropout(0.2), nn.Linear(12, classes))

    def forward(self, images):
        return self.classifier(self.features(images).mean((2, 3)))


def trained(network):
    """Gives batch norm the statistics and the uneven gains of a network that has learned."""
    with torch.no_grad():
        for norm in (part for part in network.modules() if isinstance(part, nn.BatchNorm2d)):
            norm.weight[::2] += 1e-3
        for _ in range(20):
            network.train()(dataset(16)[:][0])
    return network.eval()


class UserModule(pl.LightningModule):
    """What a user would write, plus a record of each batch's (step, decays, learning rate)."""

    def __init__(self, network=None):
        super().__init__()
        self.net = network or TinyNet()
        self.history = []

    def forward(self, images):
        return self.net(images)

    def training_step(self, batch, batch_idx):
        self.record()
        return F.cross_entropy(self.net(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        self.log("loss", F.cross_entropy(self.net(batch[0]), batch[1]))

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), lr=0.1, momentum=0.9, weight_decay=0.01)
        return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.7)]

    def record(self):
        groups = [
            group for optimizer in self.trainer.optimizers for group in optimizer.param_groups
        ]
        self.history.append(
            (self.global_step, [g["weight_decay"] for g in groups], groups[0]["lr"])
        )

    @property
    def decaying(self):
        return [all(decays) for _, decays, _ in self.history]


class AtFirstBatch(pl.Callback):
    """Keeps a copy of the module as the first batch finds it."""

    module = None

    def on_train_batch_start(self, trainer, module, *_):
        self.module = self.module or copy.deepcopy(module).eval()


def dataset(count=16):
    generator = torch.Generator().manual_seed(1)
    labels = torch.arange(count) % 3
    noise = torch.randn(count, 3, 8, 8, generator=generator)
    return TensorDataset(noise + F.one_hot(labels, 3)[:, :, None, None], labels)


def loader(count=16, batch_size=4, **options):
    return DataLoader(dataset(count), batch_size, **options)


def trainer(*callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    saves = any(isinstance(callback, pl.callbacks.Checkpoint) for callback in callbacks)
    defaults = {"max_epochs": 2, "accelerator": "cpu", "enable_checkpointing": saves}
    return pl.Trainer(callbacks=list(callbacks), **(quiet | defaults | options))


def rules(model):
    return {name: str(layer.rule) for name, layer in quantized_layers(model)}


def same_state(one, other):
    a, b = one.state_dict(), other.state_dict()
    return a.keys() == b.keys() and all(torch.equal(a[key], b[key]) for key in a)


def resealed(change):
    """From a packed file's content to that of an alteration whose checksums are right."""

    def alter(content):
        tensors, metadata = safetensors.torch.load(content), container.parse(content).metadata
        del metadata["sha256"], metadata["metadata_sha256"]
        change(tensors, metadata)
        return with_checksums(tensors, metadata)

    return alter


def write_photos(folder, count, classes=CLASSES, seed=0):
    generator = np.random.default_rng(seed)
    for index, name in enumerate(classes):
        (folder / name).mkdir(parents=True)
        for number in range(count):
            pixels = generator.integers(0, 100, (40, 48, 3), dtype=np.uint8)
            pixels[..., 2 - index % 3] += 150
            Image.fromarray(pixels).save(folder / name / f"{number}.png")
    return folder


def python(code, *arguments, **options):
    """Runs a script in a new process, from a file so that DDP can launch it again."""
    script = Path("script.py")
    script.write_text(f"import sys\nsys.path.insert(0, {str(ROOT)!r})\n{code}")
    command = [sys.executable, script, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout

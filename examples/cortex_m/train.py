"""Train a classifier that fits a small microcontroller, and save it with fixed scales.

python train.py flowers flowers.safetensors
"""

import argparse
from pathlib import Path

import torch
from lightning.pytorch import Trainer, seed_everything
from torch import nn
from torchvision.transforms import v2

import zoo
from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMCallback, save_packed


def short_mobilenet(classes: int) -> nn.Module:
    """MobileNetV2, cut off inside its twelfth block. The rest has over 80% of its weights."""
    network = zoo.load("prom-mobilenetv2-1.0")
    expansion, depthwise, *_ = network.features[12].conv
    network.features = nn.Sequential(*network.features[:12], expansion, depthwise)
    network.classifier = nn.Linear(depthwise.out_channels, classes)
    return network.to(memory_format=torch.channels_last).train()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path, help="a folder with a subfolder for each class")
    parser.add_argument("output", type=Path, help="a name that ends in .safetensors")
    parser.add_argument("--image-size", type=int, default=96)
    parser.add_argument("--epochs", type=int, default=15)
    options = parser.parse_args()

    seed_everything(0)
    crop = v2.RandomResizedCrop(options.image_size, scale=(0.3, 1))
    data = ImageFolderDataModule(
        options.photos,
        options.image_size,
        interpolation="bilinear",
        train_transform=v2.Compose([crop, v2.RandomHorizontalFlip()]),
    )
    network = short_mobilenet(data.num_classes)
    trainer = Trainer(
        max_epochs=options.epochs,
        check_val_every_n_epoch=options.epochs,
        callbacks=[PROMCallback()],
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(ImageClassifier(network, lr=2e-3), datamodule=data)
    print(f"Top-1 in PyTorch: {trainer.callback_metrics['val/top1']:.1%}")
    save_packed(network, options.output, calibrate=options.photos)


if __name__ == "__main__":
    main()

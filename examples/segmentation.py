"""Segment CamVid's street scenes with LR-ASPP on a ternary backbone, and run the packed file.

python segmentation.py CamVid
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule, Trainer, seed_everything
from on_device import segment
from PIL import Image
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset
from torchmetrics.classification import MulticlassJaccardIndex
from torchvision import tv_tensors
from torchvision.models.segmentation.lraspp import LRASPPHead
from torchvision.transforms import v2

import zoo
from lightning_prom import PROMCallback, runtime, save_packed

CLASSES = "sky building pole road pavement tree sign fence car pedestrian cyclist".split()  # noqa: SIM905
UNLABELLED = len(CLASSES)
MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


class Segmenter(nn.Module):
    def __init__(self, weights: str) -> None:
        super().__init__()
        self.backbone = zoo.load(weights, features_only=True, out_indices=(2, 3))
        self.head = LRASPPHead(*self.backbone.feature_info.channels(), len(CLASSES), 128)

    def forward(self, images: Tensor) -> Tensor:
        low, high = self.backbone(images)
        logits = self.head({"low": low, "high": high})
        return F.interpolate(logits, images.shape[-2:], mode="bilinear")


class Segmentation(LightningModule):
    def __init__(self, weights: str, lr: float) -> None:
        super().__init__()
        self.network, self.lr = Segmenter(weights), lr
        self.iou = mean_iou()

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        images, masks = batch
        return F.cross_entropy(self.network(images), masks, ignore_index=UNLABELLED)

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        images, masks = batch
        self.iou.update(self.network(images).argmax(1), masks)
        self.log("miou", self.iou)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), self.lr)
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


class CamVid(Dataset):
    def __init__(self, folder: Path, size: tuple[int, int], training: bool = False) -> None:
        self.photos = sorted(folder.glob("*.png"))
        if not self.photos:
            raise SystemExit(
                f"{folder} has no photos. Give the folder that holds train/ and test/."
            )
        crop = [v2.RandomResizedCrop(size, (0.5, 1), (1.2, 1.5)), v2.RandomHorizontalFlip()]
        floats = [v2.ToImage(), v2.ToDtype(torch.float32, scale=True), v2.Normalize(MEAN, STD)]
        self.transform = v2.Compose([*(crop if training else [v2.Resize(size)]), *floats])

    def __len__(self) -> int:
        return len(self.photos)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        photo = self.photos[index]
        mask = tv_tensors.Mask(np.array(Image.open(f"{photo.parent}annot/{photo.name}")))
        image, mask = self.transform(Image.open(photo).convert("RGB"), mask)
        return image, mask.long()


def mean_iou() -> MulticlassJaccardIndex:
    return MulticlassJaccardIndex(len(CLASSES), ignore_index=UNLABELLED)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--weights", default="prom-mobilenetv2-1.5")
    parser.add_argument("--float", action="store_true", help="do not quantize float weights")
    parser.add_argument("--size", type=int, nargs=2, default=(240, 320))
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--lr", type=float, default=3e-3)
    parser.add_argument("--out", type=Path, default=Path("segmenter.safetensors"))
    options = parser.parse_args(arguments)
    size = tuple(options.size)

    seed_everything(0)
    module = Segmentation(options.weights, options.lr).to(memory_format=torch.channels_last)
    callbacks = [] if options.float else [PROMCallback()]
    trainer = Trainer(
        max_epochs=options.epochs,
        callbacks=callbacks,
        devices=1,
        logger=False,
        enable_checkpointing=False,
        limit_val_batches=0,
    )
    train = CamVid(options.data / "train", size, training=True)
    trainer.fit(module.train(), DataLoader(train, 8, shuffle=True, drop_last=len(train) > 8))

    trainer.limit_val_batches = 1.0
    val, test = (CamVid(options.data / split, size) for split in ("val", "test"))
    for name, photos in (("Validation", val), ("Test", test)):
        [scores] = trainer.validate(module, DataLoader(photos, 8), verbose=False)
        print(f"{name} mIoU in PyTorch: {scores['miou']:.2%}")
    if options.float:
        return

    save_packed(
        module.network,
        options.out,
        labels=CLASSES,
        image_size=size,
        mean=MEAN,
        std=STD,
        squash=True,
    )
    model, iou = runtime.Model(options.out), mean_iou()
    for index, photo in enumerate(test.photos):
        iou.update(torch.from_numpy(segment(model, photo)), test[index][1])
    print(f"Test mIoU of {options.out}: {iou.compute():.2%}")


if __name__ == "__main__":
    main()

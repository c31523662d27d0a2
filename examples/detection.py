"""Find BCCD's blood cells with SSDLite on a ternary backbone, and run the packed file.

python detection.py BCCD
"""

import argparse
from collections import OrderedDict
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer, seed_everything
from on_device import MOST_PER_CLASS, detect
from PIL import Image
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset
from torchmetrics.detection import MeanAveragePrecision
from torchvision import tv_tensors
from torchvision.models.detection.anchor_utils import DefaultBoxGenerator
from torchvision.models.detection.ssd import SSD
from torchvision.models.detection.ssdlite import SSDLiteHead
from torchvision.transforms import v2

import zoo
from lightning_prom import PROMCallback, runtime, save_packed

CLASSES = ["background", "RBC", "WBC", "Platelets"]
MEAN, STD = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]

Target = dict[str, Tensor]
Batch = tuple[list[Tensor], list[Target]]


class NamedMaps(nn.Module):
    """torchvision's detectors take a backbone's maps as a dict."""

    def __init__(self, backbone: nn.Module) -> None:
        super().__init__()
        self.backbone = backbone

    def forward(self, images: Tensor) -> OrderedDict[int, Tensor]:
        return OrderedDict(enumerate(self.backbone(images)))


class Detection(LightningModule):
    def __init__(self, weights: str, size: tuple[int, int], lr: float) -> None:
        super().__init__()
        backbone = zoo.load(weights, features_only=True, out_indices=(2, 3, 4))
        anchors = DefaultBoxGenerator([[], [], []], scales=[0.06, 0.17, 0.3, 0.45])  # no long cells
        channels, counts = backbone.feature_info.channels(), anchors.num_anchors_per_location()
        head = SSDLiteHead(channels, counts, len(CLASSES), nn.BatchNorm2d)
        limits = {"topk_candidates": MOST_PER_CLASS, "detections_per_img": 3 * MOST_PER_CLASS}
        self.ssd = SSD(
            NamedMaps(backbone), anchors, size[::-1], len(CLASSES), MEAN, STD, head, **limits
        )
        self.lr, self.precision = lr, mean_precision()

    def training_step(self, batch: Batch) -> Tensor:
        return sum(self.ssd(*batch).values())

    def validation_step(self, batch: Batch) -> None:
        self.precision.update(self.ssd(batch[0]), batch[1])

    def on_validation_epoch_end(self) -> None:
        self.log("map", self.precision.compute()["map_50"])
        self.precision.reset()

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), self.lr)
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def network(self) -> nn.Module:
        """From normalized images to logits and box shifts. SSD's other parts have no weights."""
        return nn.Sequential(self.ssd.backbone.backbone, self.ssd.head)

    @torch.no_grad()
    def anchors(self, image: Tensor) -> np.ndarray:
        images, _ = self.ssd.eval().transform([image])
        maps = list(self.ssd.backbone(images.tensors).values())
        return self.ssd.anchor_generator(images, maps)[0].numpy()


class BCCD(Dataset):
    def __init__(self, root: Path, split: str, size: tuple[int, int]) -> None:
        listing = root / "ImageSets" / "Main" / f"{split}.txt"
        if not listing.exists():
            raise SystemExit(f"There is no {listing}. Give the folder that holds JPEGImages/.")
        self.photos = [root / "JPEGImages" / f"{name}.jpg" for name in listing.read_text().split()]
        flips = [v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()] if split == "train" else []
        floats = [v2.ToImage(), v2.ToDtype(torch.float32, scale=True), v2.SanitizeBoundingBoxes()]
        self.transform = v2.Compose([v2.Resize(size), *flips, *floats])

    def __len__(self) -> int:
        return len(self.photos)

    def __getitem__(self, index: int) -> tuple[Tensor, Target]:
        photo = self.photos[index]
        image = Image.open(photo).convert("RGB")
        cells = ElementTree.parse(photo.parents[1] / "Annotations" / f"{photo.stem}.xml")
        sides = ("xmin", "ymin", "xmax", "ymax")
        boxes = [[float(box.findtext(side)) for side in sides] for box in cells.iter("bndbox")]
        target = {
            "boxes": tv_tensors.BoundingBoxes(boxes, format="xyxy", canvas_size=image.size[::-1]),
            "labels": torch.tensor([CLASSES.index(n.text) for n in cells.iterfind("object/name")]),
        }
        return self.transform(image, target)


def as_lists(samples: list[tuple[Tensor, Target]]) -> Batch:
    return [image for image, _ in samples], [target for _, target in samples]


def mean_precision() -> MeanAveragePrecision:
    metric = MeanAveragePrecision()
    metric.warn_on_many_detections = False  # it keeps each class's best hundred
    return metric


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--weights", default="prom-mobilenetv2-1.5")
    parser.add_argument("--float", action="store_true", help="do not quantize float weights")
    parser.add_argument("--size", type=int, nargs=2, default=(256, 320))
    parser.add_argument("--epochs", type=int, default=15)
    parser.add_argument("--lr", type=float, default=3e-3)
    parser.add_argument("--out", type=Path, default=Path("detector.safetensors"))
    options = parser.parse_args(arguments)
    size = tuple(options.size)

    seed_everything(0)
    module = Detection(options.weights, size, options.lr).to(memory_format=torch.channels_last)
    callbacks = [] if options.float else [PROMCallback()]
    trainer = Trainer(
        max_epochs=options.epochs,
        callbacks=callbacks,
        devices=1,
        logger=False,
        enable_checkpointing=False,
        limit_val_batches=0,
    )
    train, val, test = (BCCD(options.data, split, size) for split in ("train", "val", "test"))
    trainer.fit(module.train(), DataLoader(train, 8, shuffle=True, collate_fn=as_lists))

    trainer.limit_val_batches = 1.0
    for name, photos in (("Validation", val), ("Test", test)):
        [scores] = trainer.validate(
            module, DataLoader(photos, 8, collate_fn=as_lists), verbose=False
        )
        print(f"{name} mAP at 0.5 in PyTorch: {scores['map']:.2%}")
    if options.float:
        return

    anchors = module.anchors(test[0][0])
    np.save(options.out.with_name("anchors.npy"), anchors)
    save_packed(
        module.network(),
        options.out,
        labels=CLASSES,
        image_size=size,
        mean=MEAN,
        std=STD,
        squash=True,
    )
    model, precision = runtime.Model(options.out), mean_precision()
    for index, photo in enumerate(test.photos):
        found = {key: torch.from_numpy(v) for key, v in detect(model, anchors, photo).items()}
        precision.update([found], [test[index][1]])
    print(f"Test mAP at 0.5 of {options.out}: {precision.compute()['map_50']:.2%}")


if __name__ == "__main__":
    main()

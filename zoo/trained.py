"""The sets of trained weights, with what was measured on each."""

from dataclasses import dataclass
from functools import partial

IMAGENET_TERMS = "imagenet-non-commercial-research"

DISTILLED_TEACHER = "timm/resnet18.a1_in1k"
MIXED_PHOTOS = (
    "86,000 photos without labels, from Imagenette, Imagewoof, Mini-ImageNet, Tiny-ImageNet, "
    "three more samples of ImageNet, Caltech-101, Flickr8k, COCO, CUB-200, clothing-dataset, "
    "GroceryStoreDataset, camo_project and Animal-RoadKill-Prevention"
)
EVEN_PHOTOS = f"50,000 of ImageNet's training photos without labels, and before them {MIXED_PHOTOS}"
DISTILLED_TEST = "a sample of 1,300 photos from ImageNet's validation set"


@dataclass(frozen=True, kw_only=True)
class Weights:
    """One packed file. Its SHA-256 also pins the labels and the preprocessing that it holds."""

    tag: str
    sha256: str
    data: str
    image_size: int
    accuracy: float  # top-1 of the file, in the engine
    license: str
    repo: str | None = None  # None for zoo/weights/NAME.TAG.safetensors
    revision: str | None = None  # a commit hash of `repo`
    file_mb: float | None = None
    energy_uj_7nm: float | None = None  # an estimate, at `image_size`
    teacher: str | None = None
    teacher_accuracy: float | None = None  # on the same photos as `accuracy`
    flowers_accuracy: float | None = None  # after five epochs of `prom fit` on the flower photos
    cpu_hours: float | None = None  # on one core, without those of weights that it started from


_distilled = partial(
    Weights,
    tag="distilled",
    data=MIXED_PHOTOS,
    license=IMAGENET_TERMS,
    teacher=DISTILLED_TEACHER,
    teacher_accuracy=0.803,
)
_second_hand = partial(  # the teacher was that set before its last run
    _distilled, teacher="prom-mobilenetv2-1.5:distilled", teacher_accuracy=0.2885
)

WEIGHTS: dict[str, tuple[Weights, ...]] = {
    "prom-mobilenetv2-0.75": (
        _second_hand(
            sha256="f421db487e7ef8a1593a9518bfc3606ec970844afced0d6eb834b23cb2d441c0",
            image_size=192,
            accuracy=0.0985,
            file_mb=1.94,
            energy_uj_7nm=2.5,
            cpu_hours=0.1,
        ),
    ),
    "prom-mobilenetv2-1.0": (
        _second_hand(
            sha256="0a8ced7967eb1f1104019dfee151b6e9012649a3728a6f246c6277b4f448da01",
            image_size=192,
            accuracy=0.1177,
            file_mb=2.2,
            energy_uj_7nm=3.2,
            cpu_hours=0.1,
        ),
    ),
    "prom-mobilenetv2-1.25": (
        _second_hand(
            sha256="2a3901c41aa9de1f1b2911869dfa1046ce6502f016de1f8ceb6b8d2016a73dc4",
            image_size=192,
            accuracy=0.1892,
            file_mb=2.86,
            energy_uj_7nm=4.7,
            cpu_hours=0.1,
        ),
    ),
    "prom-mobilenetv2-1.5": (
        _distilled(
            data=EVEN_PHOTOS,
            sha256="d9a238fd2d7d6456eadda15db74dea78f86c9200d18cb6c56addea1228dc6785",
            image_size=192,
            accuracy=0.4323,
            file_mb=3.58,
            energy_uj_7nm=6.0,
            cpu_hours=4.6,
        ),
        Weights(
            tag="tinyimagenet",
            sha256="139bf543e5f01313fc84045fb67ad8e380e278b810be8dbe1f5e6ef732880f01",
            data="Tiny-ImageNet",
            image_size=64,
            accuracy=0.4032,
            license=IMAGENET_TERMS,
            file_mb=2.01,
            energy_uj_7nm=0.7,
        ),
    ),
    "prom-mobilenetv2-1.75": (
        _distilled(
            data=EVEN_PHOTOS,
            sha256="acfe5d28beca48df35687e670e519b039fc85908cbf7b33e1116545f3e5d1069",
            image_size=192,
            accuracy=0.3831,
            file_mb=4.34,
            energy_uj_7nm=7.5,
            cpu_hours=0.2,
        ),
    ),
    "prom-mobilenetv2-2.0": (
        _distilled(
            data=EVEN_PHOTOS,
            sha256="f656716f512b1ac85e00f2f15f1bfa8a1cfdb1daa20010a40fb69ec154335468",
            image_size=192,
            accuracy=0.3715,
            file_mb=5.16,
            energy_uj_7nm=9.2,
            cpu_hours=0.2,
        ),
    ),
    "prom-regnetx-400mf": (
        _distilled(
            data=EVEN_PHOTOS,
            sha256="a7e50b8fc2cf8709f3a598edf03f6a0675b1d5f9d48a689b546aacb434a6ac4b",
            image_size=192,
            accuracy=0.1962,
            file_mb=2.61,
            energy_uj_7nm=7.6,
            cpu_hours=1.7,
        ),
    ),
    "prom-regnetx-800mf": (
        _distilled(
            sha256="01b376fce64a434ed237321ff7e4230287872e26573fe5e79ad4b214f7b15b24",
            image_size=192,
            accuracy=0.1015,
            file_mb=3.12,
            energy_uj_7nm=12.6,
            cpu_hours=0.4,
        ),
    ),
    "prom-regnetx-1.6gf": (
        _distilled(
            data=EVEN_PHOTOS,
            sha256="1a837ba04f95af246ebed17feff5a5c54ea7bf1ec141aa58f18c62c294c99a34",
            image_size=192,
            accuracy=0.1408,
            file_mb=4.26,
            energy_uj_7nm=29.6,
            cpu_hours=0.5,
        ),
    ),
    "prom-resnext50-32x4d": (
        _distilled(
            sha256="67cf95a0c83422917f6e0cc3c17f88e44865299a8f1fb2f28cc332a52568c2b3",
            image_size=192,
            accuracy=0.6585,
            file_mb=8.53,
            energy_uj_7nm=39.8,
            cpu_hours=0.8,
        ),
    ),
    "prom-resnext101-32x8d": (
        _distilled(
            sha256="b6baf22f2216c7e012b47cc5e3bcdb899262620b9ee4ed8688a003e6b8ea1e87",
            image_size=224,
            accuracy=0.7238,
            file_mb=30.05,
            energy_uj_7nm=256.6,
            cpu_hours=1.0,
        ),
    ),
}
"""Each variant's sets, the best first."""

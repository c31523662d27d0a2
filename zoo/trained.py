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
    flowers_accuracy: float | None = None  # after five epochs of fine-tuning on flower photos
    cpu_hours: float | None = None  # on one core, without those of weights that it started from


_distilled = partial(
    Weights,
    tag="distilled",
    data=EVEN_PHOTOS,
    license=IMAGENET_TERMS,
    teacher=DISTILLED_TEACHER,
    teacher_accuracy=0.803,
)

WEIGHTS: dict[str, tuple[Weights, ...]] = {
    "prom-mobilenetv2-0.75": (
        _distilled(
            sha256="89227336699a8ce2fb1785e68c8abc0c71d245bc442d46c443e67a4a6c96c371",
            image_size=192,
            accuracy=0.3392,
            file_mb=1.94,
            energy_uj_7nm=2.5,
            flowers_accuracy=0.886,
            cpu_hours=0.5,
        ),
    ),
    "prom-mobilenetv2-1.0": (
        _distilled(
            sha256="b488c1ee3c93429c8528bac2dc3ea4b9753eba0fb6138499a97e9dc817a48d13",
            image_size=192,
            accuracy=0.3954,
            file_mb=2.2,
            energy_uj_7nm=3.2,
            flowers_accuracy=0.892,
            cpu_hours=1.6,
        ),
    ),
    "prom-mobilenetv2-1.25": (
        _distilled(
            sha256="406e8dea545ccd4a0a508035bf0a2d910e37f17bbaed9245ae2587507e6eac53",
            image_size=192,
            accuracy=0.4423,
            file_mb=2.86,
            energy_uj_7nm=4.7,
            flowers_accuracy=0.908,
            cpu_hours=1.9,
        ),
    ),
    "prom-mobilenetv2-1.5": (
        _distilled(
            sha256="b0c88a82f2fe0cb8eb93eff7ec3ec3acc4cfbd3897c9fc01b288bc65d0341a4c",
            image_size=192,
            accuracy=0.5131,
            file_mb=3.58,
            energy_uj_7nm=6.0,
            flowers_accuracy=0.922,
            cpu_hours=8.8,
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
            sha256="d80ba8f20427de3f6442f6c37f1b92b504ec093bb77b8a856434b361e199353c",
            image_size=192,
            accuracy=0.5038,
            file_mb=4.34,
            energy_uj_7nm=7.5,
            flowers_accuracy=0.916,
            cpu_hours=3.0,
        ),
    ),
    "prom-mobilenetv2-2.0": (
        _distilled(
            sha256="56ea128700d911d9423cf7187c091e6e1a18fcc9f90e281d3a0d242307f8bb3e",
            image_size=192,
            accuracy=0.4946,
            file_mb=5.16,
            energy_uj_7nm=9.2,
            flowers_accuracy=0.929,
            cpu_hours=3.9,
        ),
    ),
    "prom-regnetx-400mf": (
        _distilled(
            sha256="6afe11a13e609ff9da0048e0321300de4cf6291dbfac13bc0d124862962e94c9",
            image_size=192,
            accuracy=0.3223,
            file_mb=2.61,
            energy_uj_7nm=7.6,
            flowers_accuracy=0.885,
            cpu_hours=2.8,
        ),
    ),
    "prom-regnetx-800mf": (
        _distilled(
            sha256="294202a9f48c0a082e9e8997465d6ab3ca1202e99d996a815cf43e631999f06f",
            image_size=192,
            accuracy=0.3492,
            file_mb=3.12,
            energy_uj_7nm=12.6,
            flowers_accuracy=0.901,
            cpu_hours=2.0,
        ),
    ),
    "prom-regnetx-1.6gf": (
        _distilled(
            sha256="2430dee145a7a1ea462ba5b2e65252beab21fcd552f131a8d716199e67f5d021",
            image_size=192,
            accuracy=0.3531,
            file_mb=4.26,
            energy_uj_7nm=29.6,
            flowers_accuracy=0.906,
            cpu_hours=0.8,
        ),
    ),
    "prom-resnext50-32x4d": (
        _distilled(
            data=MIXED_PHOTOS,
            sha256="67cf95a0c83422917f6e0cc3c17f88e44865299a8f1fb2f28cc332a52568c2b3",
            image_size=192,
            accuracy=0.6585,
            file_mb=8.53,
            energy_uj_7nm=39.8,
            flowers_accuracy=0.917,
            cpu_hours=0.8,
        ),
    ),
    "prom-resnext101-32x8d": (
        _distilled(
            data=MIXED_PHOTOS,
            sha256="b6baf22f2216c7e012b47cc5e3bcdb899262620b9ee4ed8688a003e6b8ea1e87",
            image_size=224,
            accuracy=0.7238,
            file_mb=30.05,
            energy_uj_7nm=256.6,
            flowers_accuracy=0.896,
            cpu_hours=1.0,
        ),
    ),
}
"""Each variant's sets, the best first."""

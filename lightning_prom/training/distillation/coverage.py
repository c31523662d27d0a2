"""Refuse photos that lack some of the teacher's classes.

A student forgets the classes that it never sees. The set-aside photos lack them too, so its
agreement with the teacher would not show that.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lightning_prom.errors import PROMError, listing
from lightning_prom.runtime.preprocessing import Size
from lightning_prom.training.batches import logits_of
from lightning_prom.training.distillation.losses import NO_LABEL
from lightning_prom.training.distillation.photos import Batches, Folders

# Of an even share. Less can come from the teacher's mistakes, and balancing lifts no class further.
_LEAST_SHARE = 0.1
_ENOUGH_LABELS = 10
# A teacher of so many classes has a few that it hardly ever answers, whatever the photos show.
_MANY_CLASSES, _TOLERATED = 200, 0.05
_FEWEST_LOOKS, _MOST_LOOKS_PER_CLASS = 1000, 10


def check_coverage(
    photos: Folders | Batches, teacher: nn.Module, names: Sequence[str], size: Size
) -> list[str]:
    """Returns the few that are known to be missing. A photo shows its label or top class."""
    classes = len(names)
    labelled = photos.labels[photos.labels != NO_LABEL].bincount(minlength=classes)
    answered = torch.zeros_like(labelled)

    def missing() -> list[str]:
        is_shown = (labelled >= _ENOUGH_LABELS) | _is_common(labelled) | _is_common(answered)
        return [name for name, shown in zip(names, is_shown.tolist(), strict=True) if not shown]

    def is_covered() -> bool:
        goes_by_answers = classes >= _MANY_CLASSES and bool(answered.any())
        return len(missing()) <= (_TOLERATED * classes if goes_by_answers else 0)

    for images in photos.unlabelled(size) if missing() else ():
        answered += logits_of(teacher(images.clone())).argmax(1).bincount(minlength=classes)
        looks = int(answered.sum())
        if looks >= _FEWEST_LOOKS and is_covered():
            return []  # the other photos may well show the rest
        if looks >= max(_FEWEST_LOOKS, _MOST_LOOKS_PER_CLASS * classes):
            break
    if not is_covered():
        raise PROMError(
            f"There are too few photos of {len(missing())} of the teacher's {classes} classes "
            f"({listing(missing())}), and the student would forget those. Add photos of them, "
            "which need no labels. If only the other classes matter, pass "
            "only_covered_classes=True, or --only-covered-classes to prom distill."
        )
    return missing()


def _is_common(counts: Tensor) -> Tensor:
    return counts >= max(_LEAST_SHARE * float(counts.sum()) / len(counts), 1)

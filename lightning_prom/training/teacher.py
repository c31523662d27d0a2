"""A teacher of `ImageClassifier`, which may record other classes and another input."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_prom.errors import PROMError, listing
from lightning_prom.models.info import has_info
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.models.pretrained import metadata_of
from lightning_prom.training.batches import logits_of
from lightning_prom.training.losses import binary_loss


class Teacher:
    """Gives a network the images as it knows them, and its answers in the student's order.

    `classes`, `labels` and `preprocessing` are the student's, where they are known.
    """

    def __init__(
        self,
        network: nn.Module,
        classes: Sequence[str] | None,
        labels: Sequence[str] | None,
        preprocessing: Preprocessing | None,
    ) -> None:
        self._network, self.description = network, metadata_of(network)
        self._order = self._outputs_for(classes, labels or classes) if classes else None
        # With another head, a network of timm's was trained on, and nobody recorded how.
        is_known = has_info(network) or self.description.labels
        self._ours = preprocessing
        self._theirs = self.description.preprocessing if is_known else None

    def divergence(self, images: Tensor, logits: Tensor, multilabel: bool) -> Tensor:
        """The loss of a student that gave these logits."""
        with torch.no_grad():
            targets = logits_of(self._network(self._prepared(images))).to(logits.dtype)
        targets = targets if self._order is None else targets[:, self._order]
        if targets.shape != logits.shape:
            raise PROMError(
                f"The teacher has {targets.shape[1]} outputs and the model {logits.shape[1]}. "
                "Use a teacher that was trained on the same classes."
            )
        if multilabel:
            return binary_loss(logits, targets.sigmoid())
        return F.kl_div(logits.log_softmax(1), targets.softmax(1), reduction="batchmean")

    def _outputs_for(self, classes: Sequence[str], labels: Sequence[str]) -> list[int] | None:
        theirs: dict[str, int] = {}
        for names in (self.description.labels or (), self.description.classes or ()):
            theirs |= {name: index for index, name in enumerate(names)}
        if not theirs:
            return None
        order = [theirs.get(c, theirs.get(n, -1)) for c, n in zip(classes, labels, strict=True)]
        if unknown := [name for name, index in zip(classes, order, strict=True) if index < 0]:
            raise PROMError(
                f"The teacher does not know the classes {listing(unknown)}. It has "
                f"{listing(self.description.labels or theirs)}. Give the folders those names, or "
                "use a teacher that was trained on these classes."
            )
        return order

    def _prepared(self, images: Tensor) -> Tensor:
        ours, theirs = self._ours, self._theirs
        if theirs is None:
            return images
        if ours and (ours.mean, ours.std) != (theirs.mean, theirs.std):
            mean, std = images.new_tensor([ours.mean, ours.std]).view(2, -1, 1, 1)
            pixels = images * std + mean
            if len(theirs.mean) == 1:
                pixels = pixels.mean(1, keepdim=True)
            mean, std = images.new_tensor([theirs.mean, theirs.std]).view(2, -1, 1, 1)
            images = (pixels - mean) / std
        if images.shape[2:] != (size := theirs.input_size[1:]):
            images = F.interpolate(images.float(), size, mode="bilinear", antialias=True).to(images)
        return images

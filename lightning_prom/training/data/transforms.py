"""The user's own transforms, in the place of the datamodule's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torchvision.transforms import v2

from lightning_prom.errors import PROMError
from lightning_prom.models.preprocessing import Preprocessing

Transform = Callable[[Image.Image], Any]


@dataclass(frozen=True)
class OwnTransform:
    """Runs it, and then what it has left undone of framing a picture."""

    transform: Transform
    name: str
    preprocessing: Preprocessing

    def __call__(self, image: Image.Image) -> Tensor:
        """Pixels in uint8, or else the network's finished input."""
        result = self.transform(image)
        if isinstance(result, Tensor) and result.is_floating_point():
            return result.as_subclass(Tensor)
        if not isinstance(result, Image.Image | Tensor):
            raise PROMError(
                f"{self.name} returns a {type(result).__name__}. Return a PIL image or a tensor."
            )
        picture = result if isinstance(result, Image.Image) else v2.functional.to_pil_image(result)
        picture = picture.convert("RGB")
        if (picture.height, picture.width) != self.preprocessing.input_size[1:]:
            picture = v2.Compose(self.preprocessing.framing())(picture)
        return self.preprocessing.pixels(picture)

    def check_normalization(self) -> None:
        """A network must not be trained on one normalization and then used with another."""
        steps = self.preprocessing
        with torch.random.fork_rng(devices=[]):
            noise = torch.randint(256, (3, *steps.input_size[1:]), dtype=torch.uint8)
            results = [self(v2.functional.to_pil_image(noise)) for _ in range(8)]
        if not results[0].is_floating_point():
            return
        if results[0].shape[0] == len(steps.mean) and any(map(steps.has_normalized, results)):
            return
        raise PROMError(
            f"{self.name} does not end in the normalization that the other images get, with the "
            f"mean {steps.mean} and the std {steps.std}. Let it end before ToTensor and Normalize, "
            "or give its mean and std to the datamodule too."
        )

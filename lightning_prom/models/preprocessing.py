"""The runtime's preprocessing, as steps that torchvision's transforms can be mixed with.

Each method imports PyTorch itself, so that a model's description can be read without it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from lightning_prom.runtime import preprocessing
from lightning_prom.runtime.images import as_rgb

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Preprocessing(preprocessing.Preprocessing):
    """`transform` gives the same values as `array`."""

    def transform(self) -> Callable[[Any], "Tensor"]:
        """From a PIL image to the input tensor, without a batch axis."""
        from torchvision.transforms import v2

        rgb = partial(as_rgb, value_range=self.value_range)
        return v2.Compose([rgb, *self.framing(), self.pixels, self.normalize])

    def framing(self) -> list[Callable[[Any], Any]]:
        from torchvision.transforms import v2

        return [self._scaled, v2.CenterCrop(self.image_size)]

    def pixels(self, image: Any) -> "Tensor":
        """From an RGB image to uint8 pixels with the network's number of channels."""
        from torchvision.transforms import v2

        return v2.PILToTensor()(v2.Grayscale()(image) if len(self.mean) == 1 else image)

    def normalize(self, pixels: "Tensor") -> "Tensor":
        """From uint8 pixels, of one image or of a batch."""
        values = pixels.float()
        mean, std = values.new_tensor([self.mean, self.std]).view(2, -1, 1, 1)
        return values.div_(255).sub_(mean).div_(std)

    def has_normalized(self, images: "Tensor") -> bool:
        """Undoing it gives whole pixel values again. Erased patches are a minority."""
        import torch

        mean, std = torch.tensor([self.mean, self.std]).view(2, -1, 1, 1)
        values = images.detach().cpu().float()
        pixels = (values * std + mean) * 255
        # Half precision blurs the values, by as much as a whole level.
        blur = values.abs() * std * 255 * torch.finfo(images.dtype).eps
        is_whole = (pixels - pixels.round().clamp(0, 255)).abs() <= 0.01 + blur
        return bool(is_whole.float().mean() > 0.5)

    def _scaled(self, image: Any) -> Any:
        from torchvision.transforms import InterpolationMode, v2

        height, width = self.scaled_size(*v2.functional.get_size(image))
        image = v2.functional.resize(image, [height, width], InterpolationMode(self.interpolation))
        if not self.pad:
            return image
        _, rows, columns = self.input_size
        above, beside = max(rows - height, 0), max(columns - width, 0)
        margins = [beside // 2, above // 2, (beside + 1) // 2, (above + 1) // 2]
        return v2.functional.pad(image, margins, list(self.border))

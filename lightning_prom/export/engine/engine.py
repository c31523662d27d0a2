"""The engine's public face: checks what it is given, and runs the lowered network."""

import torch
from torch import Tensor, nn

from lightning_prom.errors import PROMError, warn
from lightning_prom.export.engine.lowering import lower
from lightning_prom.export.engine.runtime import Runtime
from lightning_prom.export.snapshot import snapshot
from lightning_prom.runtime import native


class Engine:
    """Runs a PROM network on the CPU with int8 activations and int32 sums.

    The engine computes what `model.eval()` computes now, and does not follow later changes to the
    model. It releases the GIL, and any number of threads may call it at once.

    Args:
        model: A converted or loaded network, on any device. It is left as it is.
        threads: How many images of a batch to work on at a time.
        kernels: "avx512-vnni", "avx2", "neon-dot" or "portable". None takes the fastest that this
            CPU can run.

    Attributes:
        kernels: The kernels in use, or None if the package was installed without them.
        in_pytorch: The names of the modules and operations that PyTorch runs instead.
    """

    kernels: str | None
    in_pytorch: tuple[str, ...]

    def __init__(self, model: nn.Module, threads: int = 1, *, kernels: str | None = None) -> None:
        if isinstance(threads, bool) or not isinstance(threads, int) or threads < 1:
            raise PROMError(f"threads must be a positive whole number, not {threads!r}.")
        network = snapshot(model)
        if kernels is None and not native.available_kernels():
            warn(f"Engine runs in PyTorch, which is much slower. {native.NOT_BUILT}")
            self.kernels, self.in_pytorch = None, (type(network).__name__,)
        else:
            runtime = Runtime(kernels, threads)
            self.kernels = runtime.name
            network, self.in_pytorch = lower(network, runtime)
        self._network = network

    def __call__(self, images: Tensor) -> Tensor:
        """The float32 output, on the CPU, for a floating-point batch of shape (N, C, H, W).

        An image that holds a NaN or an infinity gets NaN, and does not affect the others.
        """
        _check(images)
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            return self._network(images.detach().to("cpu", torch.float32))

    def __repr__(self) -> str:
        return f"Engine(kernels={self.kernels!r}, in_pytorch={self.in_pytorch!r})"


def _check(images: Tensor) -> None:
    if not isinstance(images, Tensor):
        raise PROMError(f"Engine takes a torch.Tensor of images, not a {type(images).__name__}.")
    if not images.is_floating_point():
        raise PROMError(
            f"Engine takes floating-point images, not {images.dtype}. "
            "Convert and normalize them as for training."
        )
    if images.ndim != 4:
        hint = " For a single image, pass image[None]." if images.ndim == 3 else ""
        raise PROMError(f"Engine takes the shape (N, C, H, W), not {tuple(images.shape)}.{hint}")
    if images.numel() == 0:
        raise PROMError(f"The batch {tuple(images.shape)} is empty. Pass at least one image.")

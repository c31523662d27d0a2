"""Integer inference on the CPU, of any network: the kernels run what they can, PyTorch the rest."""

from functools import partial

import torch
from torch import Tensor, nn

from lightning_prom.errors import PROMError, warn
from lightning_prom.export.checking import Trial, outputs_of, trial_of
from lightning_prom.export.lowering.rewriting import lower
from lightning_prom.export.snapshot import snapshot
from lightning_prom.models.info import describe
from lightning_prom.runtime import native
from lightning_prom.runtime.backend import Backend, check_threads
from lightning_prom.runtime.program import check_batch


class Engine:
    """Runs a PROM network on the CPU with int8 activations and int32 sums.

    The engine computes what `model.eval()` computes now, and does not follow later changes to the
    model. It releases the GIL, and any number of threads may call it at once.

    Args:
        model: A converted or loaded network, on any device. It is left as it is.
        threads: How many threads work on one call, be it for one image or for many.
        kernels: "avx512-vnni", "avx512", "avx-vnni", "avx2", "neon-dot", "neon" or "portable". None
            takes the fastest that this CPU can run.

    Attributes:
        kernels: The kernels in use, or None if the package was installed without them.
        in_pytorch: The names of the modules and operations that PyTorch runs instead.
    """

    kernels: str | None
    in_pytorch: tuple[str, ...]

    def __init__(self, model: nn.Module, threads: int = 1, *, kernels: str | None = None) -> None:
        check_threads(threads)
        network = snapshot(model)
        description = describe(model)
        self._description, trial = description, trial_of(model, description)
        shape = trial.shape if trial else description.input_size
        has_signals = any(isinstance(module, nn.Conv1d) for module in network.modules())
        self._ranks = [1 + len(shape)] if shape else [4, 3] if has_signals else [4]
        if kernels is None and not native.available_kernels():
            warn(f"Engine runs in PyTorch, which is much slower. {native.NOT_BUILT}")
            self.kernels, self.in_pytorch = None, (type(network).__name__,)
        else:
            backend = Backend(kernels, threads)
            self.kernels = backend.name
            network, self.in_pytorch = lower(network, backend, shape)
            # torch.fx misses some of what a forward can do, such as += on a tensor with two names.
            if trial and not _agrees(trial, network):
                network, self.in_pytorch = lower(snapshot(model), backend, whole=True)
        self._network = network

    def __call__(self, images: Tensor) -> Tensor:
        """The float32 output, on the CPU, for a batch of floats, (N, C, H, W) or (N, C, L).

        An image that holds a NaN or an infinity gets NaN, and does not affect the others.
        """
        if not isinstance(images, Tensor):
            raise PROMError(
                f"Engine takes a torch.Tensor of images, not a {type(images).__name__}."
            )
        axes = (images.ndim if images.ndim in self._ranks else self._ranks[0]) - 2
        check_batch("Engine", tuple(images.shape), images.dtype, images.is_floating_point(), axes)
        images = images.detach().to("cpu", torch.float32)
        self._description.check_values(images.numpy())
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            return self._network(images)

    def __repr__(self) -> str:
        return f"Engine(kernels={self.kernels!r}, in_pytorch={self.in_pytorch!r})"


def _agrees(trial: Trial, network: nn.Module) -> bool:
    try:
        return not trial.faults(partial(outputs_of, network))
    except PROMError:  # a reshape was taken for something else
        return False

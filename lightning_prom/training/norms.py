"""Undo what `Trainer(sync_batchnorm=True)` leaves behind."""

from torch import nn


class NormClasses:
    """Lightning swaps batch norms for the run, then puts a private class of its own in their
    place. With that the network is no longer the architecture that it was."""

    def __init__(self, module: nn.Module) -> None:
        stock = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)
        self._classes = {n: type(m) for n, m in module.named_modules() if type(m) in stock}

    def restore(self, module: nn.Module) -> None:
        for name, part in module.named_modules():
            if name in self._classes and type(part).__module__.endswith("plugins.layer_sync"):
                part.__class__ = self._classes[name]

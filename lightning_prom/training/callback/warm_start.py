"""The callback's warm start: fit the codes to what the module feeds its networks."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from lightning_prom.conversion.converting import undo_fresh_slopes
from lightning_prom.conversion.inspection import float_layers, is_trained
from lightning_prom.errors import PROMError, warn
from lightning_prom.layers import LAYERS, QuantLayer, quantized_layers
from lightning_prom.ptq.warmstart import adopt_statistics, fit_codes
from lightning_prom.training.callback import averages, copies
from lightning_prom.training.callback.input_capture import Call, InputCapture
from lightning_prom.training.launching import take_from_first_rank
from lightning_prom.training.packages import stock_callbacks

_BY_HAND = "Call lightning_prom.warm_start(network, batches) before fit."


class WarmStarter:
    """The layers themselves record whether they are due, so this serves any number of runs."""

    def __init__(self, wanted: bool | None) -> None:
        self._wanted = wanted
        self.is_running = False

    def summarize(self, trainer: Trainer, networks: Sequence[nn.Module]) -> list[str]:
        """The summary's lines on it."""
        if trainer.global_step > 0 or self._wanted is False:
            return []
        lines = [
            f"{type(network).__name__} "
            + ("was trained as a ternary network" if is_trained(network) else "looks untrained")
            + ", so it starts from its present weights. To fit them to the rounding first, "
            "pass warm_start=True"
            for network in networks
            if _any_ternary(network.modules()) and not self._due(network)
        ]
        if any(map(self._due, networks)):
            lines.append(
                "warm start: fitting the ternary weights on the first batches, so that the outputs "
                "match the float network's. To just round them, pass warm_start=False"
            )
        return lines

    def run(
        self,
        trainer: Trainer,
        networks: Sequence[nn.Module],
        moving_averages: list[averages.Average],
        unrelated: set[Tensor],
        batch: Any,
    ) -> None:
        module = trainer.lightning_module
        if trainer.global_step > 0 or self._wanted is False:
            return
        # DDP has given every rank the weights of the first, so that one decides for all.
        ours = {layer for network in networks for layer in self._due(network)}
        names = [name for name, layer in quantized_layers(module) if layer in ours]
        due = set(map(module.get_submodule, trainer.strategy.broadcast(names)))
        unfitted = [network for network in networks if due.intersection(network.modules())]
        ternary = [n for n in networks if n not in unfitted and _learning_norms(n)]
        if not (unfitted or ternary):
            return
        plain_copies = copies.find(trainer, networks, unrelated)
        for network in unfitted if self._wanted else ():
            undo_fresh_slopes(network)
        self.is_running = True
        try:
            capture = InputCapture(trainer, module, batch)
            if ternary:
                _update_norms(capture, ternary)
            if unfitted:
                _fit(capture, unfitted, due, _shows_progress(trainer))
        finally:
            self.is_running = False
        if trainer.world_size > 1:
            for network in unfitted + ternary:
                take_from_first_rank(network)
        for copy, original in plain_copies:
            copy.detach().copy_(original.detach())
        averages.follow_warm_start(moving_averages)
        for pruning in stock_callbacks(trainer, "ModelPruning"):
            pruning.setup(trainer, module, "fit")  # a lottery ticket returns to what it copies here

    def _due(self, network: nn.Module) -> list[QuantLayer]:
        layers = float_layers(network) if is_trained(network) else []
        if self._wanted:
            layers = [layer for _, layer in quantized_layers(network)]
        return layers if _any_ternary(layers) else []


def _fit(
    capture: InputCapture, networks: list[nn.Module], due: set[nn.Module], progress: bool
) -> None:
    entries = capture.entries_into(networks)
    for network in networks:
        kind, parts = type(network).__name__, set(network.modules())
        own = [entry for entry, layers in entries.items() if _any_ternary(layers & parts)]
        if not own:
            raise PROMError(
                f"{kind} has trained float weights, which plain rounding would ruin. It can get no "
                f"warm start, because the first training_step did not call it. {_BY_HAND} To keep "
                "it in float, name it in Scheme(exclude=[...])."
            )
        if any(isinstance(part, QuantLayer) and part is not network for part, _ in own):
            warn(
                f"The warm start fits the layers of {kind} one by one, which is less accurate, "
                f"since training_step calls them singly. {_BY_HAND}"
            )
    for (part, method), layers in entries.items():
        if _any_ternary(layers & due):
            calls, replay = capture.calls_of(part, method), partial(_replay, method)
            fit_codes(part, calls, forward=replay, progress=progress, only=layers & due)
            due -= layers


def _update_norms(capture: InputCapture, networks: list[nn.Module]) -> None:
    norms = {norm for network in networks for norm in _learning_norms(network)}
    for part, method in capture.entries_into(networks):
        if inside := norms.intersection(part.modules()):
            calls = capture.calls_of(part, method)
            adopt_statistics(part, calls, partial(_replay, method), inside)


def _learning_norms(network: nn.Module) -> list[nn.Module]:
    """Those that have been trained in a ternary network, and will train on. A new one has not."""
    norms = (part for part in network.modules() if isinstance(part, _BatchNorm) and part.affine)
    learning = (norm for norm in norms if norm.training and norm.weight.requires_grad)
    return list(filter(is_trained, learning)) if _any_ternary(network.modules()) else []


def _replay(method: str, part: nn.Module, call: Call) -> object:
    """The arguments were seen after the part's own hooks. A lone layer needs those of the fit."""
    function = part if isinstance(part, LAYERS) else getattr(part, method)
    return function(*call[0], **call[1])


def _any_ternary(modules: Iterable[nn.Module]) -> bool:
    return any(isinstance(module, QuantLayer) and module.rule.is_ternary for module in modules)


def _shows_progress(trainer: Trainer) -> bool:
    return trainer.is_global_zero and trainer.progress_bar_callback is not None

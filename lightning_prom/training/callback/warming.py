"""The callback's warm start: fit the codes to what the module feeds its networks."""

import copy
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn

from lightning_prom.errors import warn
from lightning_prom.inspection import is_trained
from lightning_prom.layers import QuantLayer, is_converted, quantized_layers
from lightning_prom.training.callback.rehearsal import Rehearsal
from lightning_prom.transfer.warmstart import fit_codes

_BY_HAND = "Call lightning_prom.warm_start(network, batches) before fit."


class WarmStarter:
    """Keeps a float twin of each network from before the conversion until training begins."""

    def __init__(self, wanted: bool | None) -> None:
        self._wanted = wanted
        self._networks: list[nn.Module] = []
        self._pending: dict[nn.Module, nn.Module | None] = {}  # None: the network's own weights
        self._cannot_tell = False
        self.is_running = False

    def before_conversion(self, networks: list[nn.Module]) -> None:
        self._networks = networks
        # What an earlier call left pending stays so: that may have been validate or the Tuner.
        self._pending = {n: twin for n, twin in self._pending.items() if n in set(networks)}
        fresh = {network for network in networks if not is_converted(network)}
        self._cannot_tell = bool(fresh) and all(is_trained(network) is None for network in fresh)
        for network in networks:
            if network in fresh and (
                self._wanted or (self._wanted is None and is_trained(network))
            ):
                self._pending[network] = copy.deepcopy(network)
            elif self._wanted:
                self._pending.setdefault(network, None)

    def plan(self, trainer: Trainer) -> list[str]:
        """Settle what is to be fitted, and return the summary's lines on it."""
        networks, self._networks = self._networks, []
        pending, self._pending = self._pending, {}
        if trainer.global_step > 0:
            return []
        lines, chosen = [], []
        for network, twin in pending.items():
            ternary = _ternary_weights(network)
            changed = _changed_parameters(network, twin) if twin is not None else set()
            if ternary and ternary <= changed:
                name = type(network).__name__
                lines.append(f"{name} starts as it is: it got other weights after its conversion")
            elif ternary:
                chosen.append(networks.index(network))
                pending[network] = None if changed else twin
        # DDP has given every rank the weights of the first, so that one decides for all.
        for index in trainer.strategy.broadcast(chosen):
            self._pending[networks[index]] = pending.get(networks[index])
        if self._pending:
            lines.append(
                "warm start: fitting the ternary codes to the float weights on the first batches"
            )
        elif self._cannot_tell and self._wanted is None:
            lines.append(
                "the weights are only rounded, as nothing shows whether the network is trained; "
                "if it is, use PROMCallback(warm_start=True)"
            )
        return lines

    def run(self, trainer: Trainer, module: LightningModule, first_batch: Any) -> None:
        pending, self._pending = self._pending, {}
        if not pending:
            return
        rehearsal = Rehearsal(trainer, module, first_batch)
        if not rehearsal.can_reread:
            outcome = "there is no warm start" if rehearsal.takes_iterator else "it gets one batch"
            warn(f"The warm start cannot read this loader a second time, so {outcome}. {_BY_HAND}")
            if rehearsal.takes_iterator:
                return
        progress = trainer.is_global_zero and trainer.progress_bar_callback is not None
        self.is_running = True
        try:
            for part, twin in _parts_to_fit(pending, rehearsal.modules_called(pending)):
                fit_codes(
                    part,
                    rehearsal.calls_of(part),
                    forward=lambda network, call: network(*call[0], **call[1]),
                    progress=progress,
                    reference=None if twin is None else twin.to(next(part.parameters())),
                )
        finally:
            self.is_running = False
        if trainer.world_size > 1:
            for network in pending:
                _take_from_first_rank(network)


def _parts_to_fit(
    twins: dict[nn.Module, nn.Module | None], called: list[nn.Module]
) -> list[tuple[nn.Module, nn.Module | None]]:
    """The outermost modules that the step calls, such as `net` or `net.features`, with twins."""
    inner = {part for module in called for part in module.modules() if part is not module}
    outermost = [module for module in called if module not in inner and _ternary_weights(module)]
    parts: dict[nn.Module, nn.Module | None] = {}
    for network, twin in twins.items():
        own = {part: name for name, part in network.named_modules() if part in outermost}
        parts |= {p: None if twin is None else twin.get_submodule(n) for p, n in own.items()}
        kind = type(network).__name__
        if not own:
            warn(f"No warm start for {kind}, since training_step did not call it. {_BY_HAND}")
        elif any(isinstance(part, QuantLayer) for part in own):
            warn(
                f"The warm start fits the layers of {kind} one by one, which is less accurate, "
                "since training_step does not call it as a whole. Write network(images) there, "
                "not network.forward(images)."
            )
    return [(part, parts[part]) for part in outermost]


def _ternary_weights(network: nn.Module) -> set[str]:
    return {f"{name}.weight" for name, layer in quantized_layers(network) if layer.rule.is_ternary}


def _changed_parameters(network: nn.Module, twin: nn.Module) -> set[str]:
    now = dict(network.named_parameters())
    return {
        name
        for name, before in twin.named_parameters()
        if name not in now or not torch.equal(now[name].cpu(), before.to("cpu", now[name].dtype))
    }


def _take_from_first_rank(network: nn.Module) -> None:
    for tensor in (*network.parameters(), *network.buffers()):
        shared = tensor.detach().contiguous()
        torch.distributed.broadcast(shared, src=0)
        tensor.detach().copy_(shared)

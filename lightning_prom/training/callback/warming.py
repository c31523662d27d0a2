"""The callback's warm start: fit the codes to what the module feeds its networks."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from lightning_prom.errors import warn
from lightning_prom.inspection import is_trained
from lightning_prom.layers import is_converted, quantized_layers
from lightning_prom.training.callback.resume import restart_batches
from lightning_prom.transfer.warmstart import fit_codes

_IMAGES = 256


class WarmStarter:
    """Keeps float copies from before the conversion until training begins."""

    def __init__(self, wanted: bool | None) -> None:
        self._wanted = wanted
        self._pending: dict[nn.Module, nn.Module | None] = {}
        self._cannot_tell = False

    def before_conversion(self, networks: list[nn.Module]) -> None:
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

    def announce(self, resumed: bool) -> str | None:
        """Settle what is to be fitted, and return the summary's line on it."""
        self._pending = {
            network: twin
            for network, twin in self._pending.items()
            if not resumed
            and any(layer.rule.is_ternary for _, layer in quantized_layers(network))
            and (twin is None or _same_weights(network, twin))
        }
        if self._pending:
            return "warm start: fitting the ternary codes to the float weights on the first batches"
        if self._cannot_tell and self._wanted is None and not resumed:
            return "no batch norm tells if it is trained; if so, use PROMCallback(warm_start=True)"
        return None

    def run(self, trainer: Trainer, module: LightningModule) -> None:
        pending, self._pending = self._pending, {}
        for network, twin in pending.items():
            calls = _first_calls(trainer, module, network)
            if not calls:
                warn(
                    f"No warm start for {type(network).__name__}: training_step did not call it. "
                    "Call lightning_prom.warm_start(network, batches) before fit."
                )
                continue
            fit_codes(
                network,
                calls,
                forward=lambda net, call: net(*call[0], **call[1]),
                progress=trainer.is_global_zero and trainer.progress_bar_callback is not None,
                reference=twin.to(next(network.parameters())) if twin is not None else None,
            )
            if trainer.world_size > 1:
                for tensor in (*network.parameters(), *network.buffers()):
                    shared = tensor.detach().contiguous()
                    torch.distributed.broadcast(shared, src=0)
                    tensor.detach().copy_(shared)
        if pending:
            restart_batches(trainer)


def _same_weights(network: nn.Module, twin: nn.Module) -> bool:
    """False once a checkpoint has been loaded over the float weights."""
    now = dict(network.named_parameters())
    return all(
        name in now and torch.equal(now[name].cpu(), before.to("cpu", now[name].dtype))
        for name, before in twin.named_parameters()
    )


class _Called(BaseException):
    """Leaves training_step as soon as the network's arguments are known."""


def _first_calls(trainer: Trainer, module: LightningModule, network: nn.Module) -> list[Any]:
    """The (args, kwargs) with which training_step calls the network, whatever the batch format."""
    calls: list[Any] = []
    images = 0
    with _intercepting(module, network), torch.no_grad():
        for batch, index, _ in restart_batches(trainer):
            batch = trainer.precision_plugin.convert_input(batch)
            batch = trainer.strategy.batch_to_device(module._on_before_batch_transfer(batch))
            takes_index = module.training_step.__code__.co_argcount != 2
            try:
                module.training_step(batch, *[index] * takes_index)
                break
            except _Called as called:
                args, kwargs = called.args
            except (
                Exception
            ):  # the real step will report it, if it is more than a lack of gradients
                break
            calls.append((args, kwargs))
            images += next((len(a) for a in (*args, *kwargs.values()) if isinstance(a, Tensor)), 8)
            if images >= _IMAGES:
                break
    return calls


@contextlib.contextmanager
def _intercepting(module: LightningModule, network: nn.Module) -> Iterator[None]:
    """Nothing that runs before the network may log or update its statistics."""

    def intercept(*args: Any, **kwargs: Any) -> None:
        raise _Called(args, kwargs)

    modes = {part: part.training for part in module.modules()}
    patches = [(network, "forward", intercept), (module, "log", lambda *_, **__: None)]
    own = [vars(owner).get(name) for owner, name, _ in patches]
    try:
        module.eval()
        for owner, name, replacement in patches:
            vars(owner)[name] = replacement
        with torch.compiler.set_stance("force_eager"):
            yield
    finally:
        for (owner, name, _), before in zip(patches, own, strict=True):
            vars(owner).pop(name, None)
            if before is not None:
                vars(owner)[name] = before
        for part, training in modes.items():
            part.training = training

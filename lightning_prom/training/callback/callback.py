"""PROMCallback: the order in which things happen to a LightningModule."""

from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher
from torch import nn

from lightning_prom.conversion import Scheme, check_scheme
from lightning_prom.errors import PROMError, check_number, warn
from lightning_prom.inspection import is_resnet
from lightning_prom.layers import RULE_KEY, is_converted
from lightning_prom.training.callback import converting, decay
from lightning_prom.training.callback.resume import ExactResume
from lightning_prom.training.callback.shares import ShareMeter
from lightning_prom.training.callback.summary import summarize
from lightning_prom.training.callback.warming import WarmStarter
from lightning_prom.training.modes import wake_pretrained

_HOW_TO_START = (
    "To start from its weights, load them first, as in "
    "module = YourModule.load_from_checkpoint(path), and call fit(module) without ckpt_path."
)


class PROMCallback(ExactResume):
    """Trains the CNN in any LightningModule with ternary 1×1 convolutions and all else int8.

    Args:
        scheme: Which layers get which rounding. None is the paper's choice, and leaves a network
            that is already converted as it is.
        weight_decay_reset: When weight decay drops to zero: at a share of the run (0.5), at an
            optimizer step (1000), halfway (True) or never (False). None is halfway, except for
            ResNets and ResNeXts.
        warm_start: Fit the ternary codes to the float weights on the first batches, instead of
            just rounding. None does so if batch norm shows that the network was trained in float.
    """

    def __init__(
        self,
        scheme: Scheme | None = None,
        *,
        weight_decay_reset: bool | int | float | None = None,
        warm_start: bool | None = None,
    ) -> None:
        super().__init__()
        check_scheme(scheme)
        if not isinstance(warm_start, bool | None):
            raise PROMError(f"warm_start must be True, False or None, not {warm_start!r}.")
        if isinstance(weight_decay_reset, float):
            check_number("weight_decay_reset, as a share of the run,", weight_decay_reset, 0, 1)
        elif not isinstance(weight_decay_reset, bool | None):
            check_number("weight_decay_reset, as a step,", weight_decay_reset, 0, whole=True)
        self.scheme = scheme
        self.weight_decay_reset = weight_decay_reset
        self._warm_starter = WarmStarter(warm_start)
        self._unwrap: Callable[[], None] | None = None
        self._networks: list[nn.Module] = []
        self._frozen: list[str] = []
        self._reset_point: float | int | None = None
        self._restored = False
        self._meter: ShareMeter | None = None
        self._logged_step = 0

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if not isinstance(trainer, Trainer):
            raise PROMError(
                "PROMCallback is built on the lightning package. Change "
                "'import pytorch_lightning' to 'import lightning.pytorch' throughout."
            )
        self._restored = False
        converted_beforehand = is_converted(pl_module)
        if isinstance(trainer.strategy.launcher, _MultiProcessingLauncher) and (
            stage == "fit" and not converted_beforehand
        ):
            frozen = set(converting.frozen_helpers(pl_module).values())
            line = converting.line_to_add(pl_module, self.scheme, frozen).replace(
                "self", "module", 1
            )
            raise PROMError(
                "This strategy runs callbacks only in its child processes, so your module would "
                f"stay float. Add `{line}` before fit, or use strategy='ddp'."
            )
        self._unwrap = converting.when_built(
            pl_module, lambda: self._convert(trainer, pl_module, stage)
        )

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._restored = True
        is_float = not any(key.endswith(RULE_KEY) for key in checkpoint["state_dict"])
        if is_float and trainer.state.fn == "fit":
            raise PROMError(f"{trainer.ckpt_path} is from a float run. {_HOW_TO_START}")

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.ckpt_path and not self._restored:
            raise PROMError(f"{trainer.ckpt_path} has no optimizer state. {_HOW_TO_START}")
        wake_pretrained(pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        lines = summarize(pl_module, self._networks, self._frozen) if trainer.is_global_zero else []
        lines.append(self._plan_reset(trainer))
        if line := self._warm_starter.announce(resumed=trainer.global_step > 0):
            lines.append(line)
        pl_module.print("\n".join(f"PROM: {line}" for line in lines))
        self._warm_starter.run(trainer, pl_module)
        self._meter = ShareMeter(pl_module)
        self._logged_step = trainer.global_step

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        super().on_train_batch_start(trainer, pl_module)
        if self._reset_point is not None:
            decay.switch_decay(trainer, off=bool(decay.is_past(trainer, self._reset_point)))

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if every and trainer.global_step // every > self._logged_step // every:
            self._log_shares(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step > self._logged_step:
            self._log_shares(trainer)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._unwrap:
            self._unwrap()
        self._unwrap, self._meter, self._networks = None, None, []

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, _: BaseException) -> None:
        self.teardown(trainer, pl_module, "exception")

    def _convert(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        frozen = converting.frozen_helpers(module)
        self._frozen = [name for name, child in frozen.items() if not is_converted(child)]
        self._networks = converting.networks_of(module, set(frozen.values()))
        self._warm_starter.before_conversion(self._networks)
        converting.convert_module(module, self.scheme, set(frozen.values()))
        converting.refresh_averages(trainer, module, stage)

    def _plan_reset(self, trainer: Trainer) -> str:
        point = self.weight_decay_reset
        if point is None:
            point = not any(is_resnet(m) for network in self._networks for m in network.modules())
        point = 0.5 if point is True else None if point is False else point
        if point is not None and decay.is_past(trainer, point) is None:
            point = None
            if trainer.is_global_zero:
                warn(
                    "The run has no known end, so weight decay will not be reset. Name the "
                    "optimizer step, as in PROMCallback(weight_decay_reset=10_000), or pass False."
                )
        self._reset_point = point
        if point is None:
            return "weight decay stays as it is"
        moment = f"step {point}" if isinstance(point, int) else f"{point:.0%} of the run"
        return f"weight decay drops to 0 at {moment}"

    def _log_shares(self, trainer: Trainer) -> None:
        assert self._meter is not None
        self._logged_step = trainer.global_step
        shares = self._meter.measure()
        trainer.callback_metrics.update({name: torch.tensor(v) for name, v in shares.items()})
        for logger in trainer.loggers:
            logger.log_metrics(shares, step=trainer.global_step - 1)  # as Lightning counts

"""PROMCallback: the order in which things happen to a LightningModule."""

from collections.abc import Callable
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import nn

from lightning_prom.conversion import Scheme, check_scheme
from lightning_prom.errors import PROMError, check_number, warn
from lightning_prom.inspection import is_resnet
from lightning_prom.layers import RULE_KEY, is_converted
from lightning_prom.training.callback import converting, decay
from lightning_prom.training.callback.logs import Logbook
from lightning_prom.training.callback.rehearsal import EndOfRehearsal
from lightning_prom.training.callback.resume import ExactResume
from lightning_prom.training.callback.strategies import check_strategy
from lightning_prom.training.callback.summary import summarize
from lightning_prom.training.callback.warming import WarmStarter
from lightning_prom.training.modes import wake_pretrained
from lightning_prom.training.norms import NormClasses

_HOW_TO_START = (
    "To start from its weights, load them first, as in "
    "module = YourModule.load_from_checkpoint(path), and call fit(module) without ckpt_path."
)


class PROMCallback(ExactResume):
    """Trains the CNN in any LightningModule with ternary 1×1 convolutions and int8 layers.

    Args:
        scheme: Which layers get which rounding. None is the paper's choice, and leaves a network
            that is already converted as it is.
        weight_decay_reset: When weight decay drops to zero: at a share of the run (0.5), at an
            optimizer step (1000), halfway (True) or never (False). None is halfway, except for
            ResNets and ResNeXts.
        warm_start: Fit the ternary codes to the float weights on the first batches, instead of
            just rounding. None does so if its norms show that the network was trained in float.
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
        self._logbook: Logbook | None = None
        self._norms: NormClasses | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        check_strategy(trainer, pl_module, self.scheme, stage)
        self._restored = False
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
        lines += self._warm_starter.plan(trainer)
        self._announce(pl_module, lines)

    def _announce(self, pl_module: LightningModule, lines: list[str]) -> None:
        if pl_module.trainer.is_global_zero:  # pl_module.print is mute until tqdm's bar shows
            print("\n".join(f"PROM: {line}" for line in lines))

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, *args: Any
    ) -> None:
        super().on_train_batch_start(trainer, pl_module)
        if self._logbook is None:
            # No sooner, as training_step may need what the module's own hooks have prepared.
            self._warm_starter.run(trainer, pl_module, first_batch=args[0])
            self._logbook = Logbook(trainer, pl_module)
        if self._reset_point is not None:
            decay.switch_decay(trainer, off=bool(decay.is_past(trainer, self._reset_point)))
        self._logbook.note_settings(trainer)

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self._warm_starter.is_running:  # a step that optimizes by hand must stop short of that
            raise EndOfRehearsal

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self._logbook:
            self._logbook.log(trainer, every=trainer.log_every_n_steps)  # type: ignore[attr-defined]

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._logbook:
            self._logbook.log(trainer, every=1)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._unwrap:
            self._unwrap()
        if self._norms:
            self._norms.restore(pl_module)
        self._unwrap, self._logbook, self._norms, self._networks = None, None, None, []

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, _: BaseException) -> None:
        super().on_exception(trainer, pl_module, _)
        self.teardown(trainer, pl_module, "exception")

    def _convert(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        frozen = converting.frozen_helpers(module)
        self._frozen = [name for name, child in frozen.items() if not is_converted(child)]
        self._networks = converting.networks_of(module, set(frozen.values()))
        self._warm_starter.before_conversion(self._networks)
        converting.convert_module(module, self.scheme, set(frozen.values()))
        converting.refresh_averages(trainer, module, stage)
        self._norms = NormClasses(module)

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

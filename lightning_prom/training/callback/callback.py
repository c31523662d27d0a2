"""PROMCallback: the order in which things happen to a LightningModule."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from lightning_prom.conversion import Scheme, check_scheme
from lightning_prom.conversion.inspection import forget_float_weights
from lightning_prom.conversion.observing import hooked, wrapped
from lightning_prom.conversion.scheme import excludes
from lightning_prom.errors import PROMError, check_number
from lightning_prom.models.info import add_metadata_to_state_dicts
from lightning_prom.training.callback import averages, converting, copies, decay, frozen, summary
from lightning_prom.training.callback.compatibility import (
    START_FROM_WEIGHTS,
    check_resume,
    check_strategy,
)
from lightning_prom.training.callback.input_capture import InputCaptured
from lightning_prom.training.callback.logs import CodeLogger
from lightning_prom.training.callback.metadata import MetadataKeeper, MetadataObserver
from lightning_prom.training.callback.raw_inputs import RawInputs
from lightning_prom.training.callback.resume import ExactResume
from lightning_prom.training.callback.warm_start import WarmStarter
from lightning_prom.training.modes import enter_train_mode
from lightning_prom.training.norms import NormClasses
from lightning_prom.training.packages import stock_callbacks

_TRAINABLE = "lightning_prom_thawed"  # in a checkpoint
_DESCRIBE_EVERY = 50  # batches, so that a checkpoint within an epoch has the input's range


class _Monitors(NamedTuple):
    """These begin with the first training batch."""

    metadata: MetadataObserver
    guard: frozen.FrozenGuard
    logger: CodeLogger
    raw_inputs: RawInputs


@dataclass
class _Run:
    """What lasts from `setup` to `teardown`."""

    parts: converting.Parts = field(default_factory=converting.Parts)
    patches: ExitStack = field(default_factory=ExitStack)  # takes our wrappers and hooks off
    unrelated: set[Tensor] = field(default_factory=set)  # tensors that follow no warm start
    first_inputs: dict[nn.Module, Any] = field(default_factory=dict)
    moving_averages: list[averages.Average] = field(default_factory=list)
    batches_done: int = 0
    is_restored: bool = False
    trainable: list[str] = field(default_factory=list)
    reset_point: float | int | None = None
    norms: NormClasses | None = None
    monitors: _Monitors | None = None


class PROMCallback(ExactResume):
    """Trains the CNN in any LightningModule with ternary 1×1 convolutions and int8 layers.

    Args:
        scheme: Which layers get which rounding. None is the paper's choice, and leaves a network
            that is already converted as it is.
        weight_decay_reset: When weight decay drops to zero: at a share of the run (0.5), at an
            optimizer step (1000), halfway (True) or never (False). None is halfway, except for
            ResNets and ResNeXts.
        warm_start: Fit the ternary codes to the float weights on the first batches, instead of
            just rounding. None does so for weights that were trained in float, and only so.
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
        self._run = _Run()

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the settings, and none of the run that is under way."""
        return vars(self) | {"_run": _Run()}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        check_strategy(trainer, pl_module, self.scheme, stage)
        self._run.patches.close()  # the Tuner ends its runs without a teardown
        self._run = _Run()
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        if not any(isinstance(callback, MetadataKeeper) for callback in callbacks):
            callbacks.append(MetadataKeeper())
        converting.when_built(
            pl_module, lambda: self._convert(trainer, pl_module, stage), self._run.patches
        )

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        super().on_save_checkpoint(trainer, pl_module, checkpoint)
        if stock_callbacks(trainer, "BaseFinetuning"):
            checkpoint[_TRAINABLE] = frozen.trainable_modules(pl_module)

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._run.is_restored = True
        if trainer.state.fn == "fit":
            check_resume(trainer, checkpoint)
        if stock_callbacks(trainer, "BaseFinetuning"):
            self._run.trainable = checkpoint.get(_TRAINABLE, [])

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.ckpt_path and not self._run.is_restored:
            raise PROMError(f"{trainer.ckpt_path} has no optimizer state. {START_FROM_WEIGHTS}")
        enter_train_mode(pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        run, parts = self._run, self._run.parts
        frozen.unfreeze(pl_module, run.trainable)
        run.reset_point, on_decay = decay.plan(trainer, self.weight_decay_reset, parts.networks)
        if trainer.is_global_zero:
            lines = [*summary.summarize(pl_module, parts, self.scheme), on_decay]
            lines += self._warm_starter.summarize(trainer, parts.quantized)
            print("\n".join(f"PROM: {line}" for line in lines))  # pl_module.print is still mute

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        super().on_train_batch_start(trainer, pl_module)
        run = self._run
        # No sooner, as training_step may need what the module's own hooks have prepared.
        run.monitors = run.monitors or self._begin(trainer, pl_module, batch)
        if run.batches_done == 1:  # and after each epoch, as it waits for a GPU
            run.monitors.guard.check()
        run.monitors.metadata.before_batch("train")
        if run.reset_point is not None:
            decay.switch_decay(trainer, off=bool(decay.is_past(trainer, run.reset_point)))
        run.monitors.logger.note_settings(trainer)

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Any) -> None:
        if self._warm_starter.is_running:  # a step that optimizes by hand must stop short of that
            raise InputCaptured
        if monitors := self._run.monitors:
            monitors.metadata.before_backward(loss)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        run = self._run
        run.batches_done += 1
        if run.batches_done == 1:
            run.patches.close()
            if run.monitors:
                run.monitors.raw_inputs.settle(trainer, pl_module)
                averages.follow_conversion(run.moving_averages)
            for line in summary.price(pl_module, run.parts.networks, run.first_inputs):
                pl_module.print(f"PROM: {line}")
            run.first_inputs.clear()
        if run.monitors:
            run.monitors.metadata.after_batch()
            if run.batches_done % _DESCRIBE_EVERY == 0:
                run.monitors.metadata.attach()
            run.monitors.logger.log(trainer, every=trainer.log_every_n_steps)  # type: ignore[attr-defined]

    def on_validation_batch_start(self, *_: Any, **__: Any) -> None:
        if monitors := self._run.monitors:
            monitors.metadata.before_batch("validation")

    def on_validation_batch_end(self, *_: Any, **__: Any) -> None:
        if monitors := self._run.monitors:
            monitors.metadata.after_batch()

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if monitors := self._run.monitors:
            monitors.metadata.attach()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if monitors := self._run.monitors:
            monitors.metadata.attach()
            monitors.guard.check()
            monitors.logger.log(trainer, every=1)
            monitors.logger.draw(trainer, is_last=False)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if monitors := self._run.monitors:
            monitors.logger.draw(trainer, is_last=True)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        run, self._run = self._run, _Run()
        run.patches.close()
        if run.norms:
            run.norms.restore(pl_module)
        if run.monitors:
            run.monitors.metadata.finish()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, _: BaseException) -> None:
        super().on_exception(trainer, pl_module, _)
        self.teardown(trainer, pl_module, "exception")

    def _convert(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        def prepare_trial(hook: Callable[..., Any], batch: Any, batch_idx: int) -> Any:
            """A search for the learning rate runs no callbacks, but needs the warm start too."""
            if trainer.global_step == batch_idx == 0:
                enter_train_mode(module)
                self._warm_start(trainer, module, batch)
            return hook(batch, batch_idx)

        run = self._run
        run.parts = converting.convert_module(trainer, module, self.scheme, stage)
        run.norms = NormClasses(module)
        add_metadata_to_state_dicts(module)
        if stage == "fit":
            run.unrelated = copies.unrelated_tensors(trainer)
            if stock_callbacks(trainer, "LearningRateFinder"):
                run.patches.enter_context(wrapped(module, "on_train_batch_start", prepare_trial))

    def _begin(self, trainer: Trainer, module: LightningModule, batch: Any) -> _Monitors:
        run, networks = self._run, self._run.parts.networks
        run.patches.close()
        records_its_own = getattr(module, "describes_its_network", False)
        metadata = MetadataObserver(trainer, [] if records_its_own else networks)
        raw_inputs = RawInputs(module)
        self._warm_start(trainer, module, batch)
        forget_float_weights(module)  # from here on it trains as a ternary network
        run.patches.enter_context(hooked(networks, before=run.first_inputs.__setitem__))
        run.patches.enter_context(raw_inputs.watch(trainer, networks))
        unasked = [name for name in run.parts.frozen_float if not excludes(self.scheme, name)]
        guard = frozen.FrozenGuard(module, unasked)
        return _Monitors(metadata, guard, CodeLogger(trainer, module), raw_inputs)

    def _warm_start(self, trainer: Trainer, module: LightningModule, batch: Any) -> None:
        run = self._run
        run.moving_averages = found = averages.find(trainer, module, self.scheme)
        self._warm_starter.run(trainer, run.parts.quantized, found, run.unrelated, batch)

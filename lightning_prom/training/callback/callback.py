"""PROMCallback: the order in which things happen to a LightningModule."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from lightning_prom.conversion import Scheme, check_scheme
from lightning_prom.conversion.inspection import forget_float_weights, is_resnet
from lightning_prom.conversion.observing import hooked
from lightning_prom.errors import PROMError, check_number, warn
from lightning_prom.layer_state import RULE_KEY
from lightning_prom.models.info import carry_facts
from lightning_prom.training.callback import converting, copies, decay, finders, frozen
from lightning_prom.training.callback.input_capture import EndOfRehearsal
from lightning_prom.training.callback.logs import Logbook
from lightning_prom.training.callback.metadata import Describer, MetadataKeeper
from lightning_prom.training.callback.resume import ExactResume
from lightning_prom.training.callback.strategies import check_strategy
from lightning_prom.training.callback.summary import price, summarize
from lightning_prom.training.callback.warming import WarmStarter
from lightning_prom.training.modes import wake_pretrained
from lightning_prom.training.norms import NormClasses

_HOW_TO_START = (
    "To start from its weights, load them first, as in "
    "module = YourModule.load_from_checkpoint(path), and call fit(module) without ckpt_path."
)


@dataclass
class _Run:
    """What lasts from `setup` to `teardown`."""

    parts: converting.Parts = field(default_factory=lambda: converting.Parts([], [], []))
    wrappers: list[Callable[[], None]] = field(default_factory=list)  # each takes one off again
    unrelated: set[Tensor] = field(default_factory=set)  # tensors that follow no warm start
    first_inputs: dict[nn.Module, Any] | None = None  # during the first batch
    batches_begun: int = 0
    is_restored: bool = False
    thawed: list[str] = field(default_factory=list)
    reset_point: float | int | None = None
    norms: NormClasses | None = None
    describer: Describer | None = None
    guard: frozen.Guard | None = None
    logbook: Logbook | None = None

    def unwrap(self) -> None:
        while self.wrappers:
            self.wrappers.pop()()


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
        self._run.unwrap()  # the Tuner ends its runs without a teardown
        self._run = _Run()
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        if not any(isinstance(callback, MetadataKeeper) for callback in callbacks):
            callbacks.append(MetadataKeeper())
        self._run.wrappers.append(
            converting.when_built(pl_module, lambda: self._convert(trainer, pl_module, stage))
        )

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        super().on_save_checkpoint(trainer, pl_module, checkpoint)
        frozen.note_thawed(trainer, pl_module, checkpoint)

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._run.is_restored = True
        if trainer.state.fn != "fit":
            return
        if not any(key.endswith(RULE_KEY) for key in checkpoint["state_dict"]):
            raise PROMError(f"{trainer.ckpt_path} is from a float run. {_HOW_TO_START}")
        if checkpoint["global_step"] > trainer.global_step:
            finders.check_resume(trainer)
        self._run.thawed = frozen.thawed_in(checkpoint)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.ckpt_path and not self._run.is_restored:
            raise PROMError(f"{trainer.ckpt_path} has no optimizer state. {_HOW_TO_START}")
        wake_pretrained(pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        networks, helpers, _ = self._run.parts
        frozen.thaw(trainer, pl_module, self._run.thawed)
        lines = summarize(pl_module, self._run.parts, self.scheme) if trainer.is_global_zero else []
        lines.append(self._plan_reset(trainer))
        lines += self._warm_starter.announce(trainer, networks + helpers)
        self._announce(pl_module, lines)

    def _announce(self, pl_module: LightningModule, lines: list[str]) -> None:
        if pl_module.trainer.is_global_zero:  # pl_module.print is mute until tqdm's bar shows
            print("\n".join(f"PROM: {line}" for line in lines))

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, *args: Any
    ) -> None:
        super().on_train_batch_start(trainer, pl_module)
        run, (batch, _) = self._run, args
        if run.logbook is None:
            # No sooner, as training_step may need what the module's own hooks have prepared.
            self._begin(trainer, pl_module, batch)
            run.logbook = Logbook(trainer, pl_module)
        if run.guard and run.batches_begun == 1:  # and after each epoch, as it waits for a GPU
            run.guard.check()
        run.batches_begun += 1
        if run.describer:
            run.describer.before_batch("train")
        if run.reset_point is not None:
            decay.switch_decay(trainer, off=bool(decay.is_past(trainer, run.reset_point)))
        run.logbook.note_settings(trainer)

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Any) -> None:
        if self._warm_starter.is_running:  # a step that optimizes by hand must stop short of that
            raise EndOfRehearsal
        if self._run.describer:
            self._run.describer.before_backward(loss)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if (inputs := self._run.first_inputs) is not None:
            self._run.unwrap()
            self._run.first_inputs = None
            if trainer.is_global_zero:
                for line in price(pl_module, self._run.parts.networks, inputs):
                    pl_module.print(f"PROM: {line}")
        if self._run.describer:
            self._run.describer.after_batch()
        if self._run.logbook:
            self._run.logbook.log(trainer, every=trainer.log_every_n_steps)  # type: ignore[attr-defined]

    def on_validation_batch_start(self, *_: Any, **__: Any) -> None:
        if self._run.describer:
            self._run.describer.before_batch("validation")

    def on_validation_batch_end(self, *_: Any, **__: Any) -> None:
        if self._run.describer:
            self._run.describer.after_batch()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._run.guard:
            self._run.guard.check()
        if self._run.logbook:
            self._run.logbook.log(trainer, every=1)
            self._run.logbook.draw(trainer, is_last=False)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._run.logbook:
            self._run.logbook.draw(trainer, is_last=True)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        run, self._run = self._run, _Run()
        run.unwrap()
        if run.norms:
            run.norms.restore(pl_module)
        if run.describer:
            run.describer.finish()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, _: BaseException) -> None:
        super().on_exception(trainer, pl_module, _)
        self.teardown(trainer, pl_module, "exception")

    def _convert(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        def prepare_trial(batch: Any) -> None:
            wake_pretrained(module)
            self._warm_start(trainer, module, batch)

        self._run.parts = converting.convert_module(trainer, module, self.scheme, stage)
        self._run.norms = NormClasses(module)
        carry_facts(module)
        if stage == "fit":
            self._run.unrelated = copies.unrelated_tensors(trainer)
            self._run.wrappers.append(finders.prepare_trials(trainer, module, prepare_trial))

    def _begin(self, trainer: Trainer, module: LightningModule, batch: Any) -> None:
        run = self._run
        run.unwrap()
        if not getattr(module, "describes_its_network", False):
            run.describer = Describer(trainer, run.parts.networks)
        self._warm_start(trainer, module, batch)
        forget_float_weights(module)  # from here on it trains as a ternary network
        unasked = [n for n in run.parts.left_frozen if not converting.excludes(self.scheme, n)]
        run.guard = frozen.Guard(module, unasked)
        run.first_inputs = {}
        run.wrappers.append(hooked(run.parts.networks, before=run.first_inputs.__setitem__).close)

    def _warm_start(self, trainer: Trainer, module: LightningModule, batch: Any) -> None:
        networks, helpers, _ = self._run.parts
        followers = converting.followers_of(trainer, module, self.scheme)
        self._warm_starter.run(trainer, networks + helpers, followers, self._run.unrelated, batch)

    def _plan_reset(self, trainer: Trainer) -> str:
        point = self.weight_decay_reset
        parts = (part for network in self._run.parts.networks for part in network.modules())
        if point is None and any(map(is_resnet, parts)):
            return "weight decay stays as it is in a ResNet; weight_decay_reset=True would drop it"
        point = 0.5 if point is True or point is None else None if point is False else point
        if point is not None and decay.is_past(trainer, point) is None:
            point = None
            if trainer.is_global_zero:
                warn(
                    "The run has no known end, so weight decay will not be reset. Name the "
                    "optimizer step, as in PROMCallback(weight_decay_reset=10_000), or pass False."
                )
        self._run.reset_point = point
        if point is None:
            return "weight decay stays as it is"
        moment = f"step {point}" if isinstance(point, int) else f"{point:.0%} of the run"
        return f"weight decay drops to 0 at {moment}"

"""Lightning's finders, which train on trial without any callback and then restore the module."""

from collections.abc import Callable
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from lightning_prom.errors import PROMError
from lightning_prom.training.packages import package_of, stock_callbacks

_HOOK = "on_train_batch_start"


def prepare_trials(
    trainer: Trainer, module: LightningModule, prepare: Callable[[Any], None]
) -> Callable[[], None]:
    """Give a search for the learning rate the network that the run will start from.

    Only the module's own hooks run in a trial, so one is wrapped. Returns what unwraps it.
    """
    if not stock_callbacks(trainer, "LearningRateFinder"):
        return lambda: None
    own, original = vars(module).get(_HOOK), getattr(module, _HOOK)

    def wrapper(batch: Any, batch_idx: int) -> Any:
        if trainer.global_step == batch_idx == 0:
            prepare(batch)
        return original(batch, batch_idx)

    def unwrap() -> None:
        vars(module).pop(_HOOK, None)
        vars(module).update({_HOOK: own} if own else {})

    vars(module)[_HOOK] = wrapper
    return unwrap


def check_resume(trainer: Trainer) -> None:
    """Such a search comes before Lightning restores the run's progress, and then replaces it."""
    for name in ("LearningRateFinder", "BatchSizeFinder"):
        stock = getattr(package_of(trainer).callbacks, name)
        if any(type(c).on_fit_start is stock.on_fit_start for c in stock_callbacks(trainer, name)):
            raise PROMError(
                f"{name} would make this run start again from its first step. To resume it, leave "
                "that callback out. The checkpoint has the learning rate, but not the batch size."
            )

"""Refuse, at the start, the strategies and resumes under which the callback would go wrong."""

from typing import Any

from lightning.pytorch import LightningModule, Trainer

from lightning_prom.conversion import Scheme
from lightning_prom.errors import PROMError
from lightning_prom.layer_state import RULE_KEY
from lightning_prom.layers import is_converted
from lightning_prom.training.callback import converting
from lightning_prom.training.packages import package_of, stock_callbacks

START_FROM_WEIGHTS = (
    "To start from its weights, load them first, as in "
    "module = YourModule.load_from_checkpoint(path), and call fit(module) without ckpt_path."
)


def check_strategy(
    trainer: Trainer, module: LightningModule, scheme: Scheme | None, stage: str
) -> None:
    strategy, kinds = trainer.strategy, package_of(trainer).strategies
    if isinstance(strategy, kinds.FSDPStrategy | kinds.ModelParallelStrategy) or (
        isinstance(strategy, kinds.DeepSpeedStrategy) and strategy.zero_stage_3
    ):
        raise PROMError(
            f"{type(strategy).__name__} splits each weight among the devices, and PROMCallback "
            "needs whole weights to fit and count their codes. Use strategy='ddp'."
        )
    # Lightning has no public name for the launcher that ddp_spawn and its relatives share.
    spawns = isinstance(strategy.launcher, kinds.launchers._MultiProcessingLauncher)
    if spawns and stage == "fit" and not is_converted(module):
        line = converting.line_to_add(trainer, module, scheme).replace("self", "module", 1)
        raise PROMError(
            "This strategy runs callbacks only in its child processes, so your module would "
            f"stay float. Add `{line}` before fit, or use strategy='ddp'."
        )


def check_resume(trainer: Trainer, checkpoint: dict[str, Any]) -> None:
    if not any(key.endswith(RULE_KEY) for key in checkpoint["state_dict"]):
        raise PROMError(f"{trainer.ckpt_path} is from a float run. {START_FROM_WEIGHTS}")
    # A finder searches before Lightning restores the run's progress, and then replaces that.
    for name in ("LearningRateFinder", "BatchSizeFinder"):
        stock = getattr(package_of(trainer).callbacks, name).on_fit_start
        searches = any(type(c).on_fit_start is stock for c in stock_callbacks(trainer, name))
        if searches and checkpoint["global_step"] > trainer.global_step:
            raise PROMError(
                f"{name} would make this run start again from its first step. To resume it, leave "
                "that callback out. The checkpoint has the learning rate, but not the batch size."
            )

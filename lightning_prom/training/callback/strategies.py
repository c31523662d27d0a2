"""Refuse, at the start, the strategies under which the callback would go wrong."""

from lightning.pytorch import LightningModule, Trainer

from lightning_prom.conversion import Scheme
from lightning_prom.errors import PROMError
from lightning_prom.layers import is_converted
from lightning_prom.training.callback import converting
from lightning_prom.training.packages import package_of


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

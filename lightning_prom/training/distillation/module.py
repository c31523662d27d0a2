"""What both ways to teach a student share: the batches, the clock, the reports and the polish."""

import copy
import sys
import time
from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from lightning_prom.conversion.inspection import forget_float_weights
from lightning_prom.errors import PROMError
from lightning_prom.layers import quantized_layers, set_rounding
from lightning_prom.ptq.folding import unfold
from lightning_prom.training.batches import logits_of
from lightning_prom.training.data.loading import spare_cores
from lightning_prom.training.distillation import balance, checkpoints, losses
from lightning_prom.training.distillation.matching import recording_maps
from lightning_prom.training.distillation.photos import Folders
from lightning_prom.training.distillation.replay import Batch, ReplayBuffer, shrunk
from lightning_prom.training.distillation.schedule import rate
from lightning_prom.training.distillation.settings import Settings
from lightning_prom.training.distillation.start import Setup, Start

_POLISH_FACTOR = 0.25  # of the peak learning rates
_ROUNDED_FROM, _GROWN_AT = 0.95, 0.9  # shares of the run; only its end pays for rounded inputs
_REPORTS = 4
_FINISH_PASSES = 4  # the last report and the selection take about so many of the teacher's
_GPU_STEPS_BETWEEN_CHECKS = 50  # since the host must wait for the GPU to read a loss


class Distiller(LightningModule):
    """Trains a student to give the teacher's feature maps and logits, and ends the run itself.

    A run has two parts. First the student learns from the maps of small crops. Then it is polished:
    its ternary weights stay fixed, and all else learns from the logits of full-size crops.
    Matching maps leaves a student less sure than its teacher, and the polish mends that.

    Each group of a subclass's optimizer has a "peak" rate, and the "end" at which that would be 0.
    Logs `train/loss`, and `val/agreement` a few times in the run.
    """

    teacher: nn.Module

    def __init__(self, setup: Setup, start: Start, settings: Settings) -> None:
        super().__init__()
        self.network, self.matches = start.network, nn.ModuleList(start.matches)
        self.start, self._settings, self._replay = start, settings, ReplayBuffer(settings.reuse)
        vars(self)["teacher"] = setup.frozen  # out of checkpoints, optimizers and conversion
        self._classes = setup.classes
        self._learning = [m for _, m in quantized_layers(self.network) if m.weight.requires_grad]
        self._ternary = {m.weight: m.rule.largest_code for m in self._learning if m.rule.is_ternary}
        self._photo_weights: Tensor | None = None
        self._set_aside: list[tuple[Tensor, Tensor]] = []
        self._progress, self._reports, self._finish_seconds = 0.0, 0, 0.0
        self._unchecked_losses: list[Tensor] = []

    @torch.no_grad()
    def student(self) -> nn.Module:
        """All that has been learned so far, as a PROM network of its own."""
        student = copy.deepcopy(self.start.student).to(next(self.parameters()).device)
        if self.start.folded:
            unfold(self.network, self.start.folded.norms, student)
        if self.start.head:
            self.start.head.add_to(student)
        set_rounding(student.modules(), weight=True, input=True)
        forget_float_weights(student.requires_grad_())
        return student.to(memory_format=torch.contiguous_format).eval()

    def on_fit_start(self) -> None:
        """An error in `train_dataloader` would leave Lightning's patches on every DataLoader."""
        for network in (self.teacher, self.network):
            if self.device.type == "mps":  # where channels_last fails in some versions of PyTorch
                network.to(memory_format=torch.contiguous_format)
            network.to(self.device)
        if isinstance(photos := self._settings.photos, Folders):
            if self._settings.balance and self._photo_weights is None:
                self._photo_weights = balance.photo_weights(
                    self._settings, self._teach, self._classes, self.trainer, self._workers
                )
            photos.hold_on(self.device, self._workers)

    def train_dataloader(self) -> Iterator[tuple[Tensor, Tensor]]:
        torch.manual_seed(int(torch.randint(2**31, ())) + self.global_rank + self.global_step)
        photos, settings = self._settings.photos, self._settings
        small = photos.crops(settings.crop_size, settings.fresh, self._photo_weights, self._workers)
        yield from takewhile(lambda _: not self._is_polishing, small)
        del small  # and its workers
        count = settings.fresh_at_full_size
        yield from photos.crops(settings.full_size, count, self._photo_weights, self._workers)

    def on_train_start(self) -> None:
        began = time.monotonic()
        set_aside = self._settings.photos.set_aside()
        self._set_aside = [(x, self._teach(x).argmax(1)) for x, _ in set_aside]
        self._finish_seconds = _FINISH_PASSES * (time.monotonic() - began)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        for group in self.trainer.optimizers[0].param_groups:
            share = rate(self._learned, group["end"])
            if self._is_polishing:
                share = _POLISH_FACTOR * rate(1 - (1 - self._progress) / self.start.polish)
            group["lr"] = self._settings.lr_factor * group["peak"] * share
        set_rounding(self._learning, input=self._progress > _ROUNDED_FROM)
        if self._is_polishing and self.trainer.world_size == 1:  # DDP waits for every gradient
            for weight in self._ternary:
                weight.requires_grad_(False)

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        images, *wanted = self._replay.mixed_with(self._with_targets(*batch))
        images = shrunk(images, self._settings.smallest_size, self._learned / _GROWN_AT)
        with recording_maps(self.network, (match.student for match in self.start.matches)) as maps:
            logits = logits_of(self.network(images))
        weights = losses.POLISHING if self._is_polishing else losses.LEARNING
        loss = losses.total(logits, maps, wanted, self.start.matches, self.start.head, weights)
        self._unchecked_losses.append(loss.detach())
        if self.device.type == "cpu" or len(self._unchecked_losses) == _GPU_STEPS_BETWEEN_CHECKS:
            self._check_losses()
        self.log("train/loss", loss, prog_bar=True, batch_size=len(images))
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for weight in self._ternary if self._is_polishing else ():
            weight.grad = None

    def on_train_batch_end(self, *_: Any) -> None:
        progress = min(self._settings.schedule.progress(self.global_step, self._finish_seconds), 1)
        self._advance(self.trainer.strategy.broadcast(progress))  # the ranks' clocks differ
        self.log("train/progress", self._progress, prog_bar=True, batch_size=1)
        if self._progress * _REPORTS >= self._reports + 1:
            self._reports = int(self._progress * _REPORTS)
            self._report()
        self.trainer.should_stop |= self._progress >= 1

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._check_losses()
        checkpoint[checkpoints.KEY] = {
            "version": checkpoints.VERSION,
            **vars(self._settings.record),
            "schedule": self._settings.schedule.state_dict(),
            "progress": self._progress,
            "weights": self._photo_weights,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.migrate(checkpoint)
        checkpoints.check_shapes(checkpoint, self)
        photos, stored = self._settings.photos, checkpoint[checkpoints.KEY]
        self._settings.schedule.load_state_dict(stored["schedule"])
        self._progress, weights = stored["progress"], stored["weights"]
        self._reports = min(int(self._progress * _REPORTS), _REPORTS - 1)
        if isinstance(photos, Folders) and weights is not None and len(weights) == len(photos):
            self._photo_weights = weights.cpu()

    @property
    def _workers(self) -> int:
        return spare_cores(self.trainer.num_devices, self.device.type == "cpu")

    @property
    def _is_polishing(self) -> bool:
        return self._progress >= 1 - self.start.polish

    @property
    def _learned(self) -> float:
        """The progress of the first part."""
        return 1 if self._is_polishing else self._progress / (1 - self.start.polish)

    def _advance(self, progress: float) -> None:
        self._progress = progress

    def _with_targets(self, images: Tensor, labels: Tensor) -> Batch:
        names = [match.teacher for match in self.start.matches]
        with recording_maps(self.teacher, names) as maps:
            logits = self._teach(images)
        if self._is_polishing:
            logits = losses.with_labels(logits, labels)
        return [images.to(self.device, torch.float32), logits, *(maps[name] for name in names)]

    def _teach(self, images: Tensor) -> Tensor:
        return self._logits(self.teacher, images)

    @torch.no_grad()
    def _logits(self, network: nn.Module, images: Tensor) -> Tensor:
        return logits_of(network(images.to(self.device, torch.float32, copy=True)))

    def _check_losses(self) -> None:
        unchecked, self._unchecked_losses = self._unchecked_losses, []
        is_broken = bool(unchecked) and not torch.stack(unchecked).isfinite().all()
        if self.trainer.strategy.reduce_boolean_decision(is_broken, all=False):
            raise PROMError(
                f"The loss became NaN at step {self.global_step}. Check the photos for NaN, and "
                "try precision 32. The teacher and the last checkpoint are unchanged."
            )

    def _report(self) -> None:
        """Measures the network that the run would return now, with all its rounding."""
        self._check_losses()
        student, minutes = self.student(), self._settings.schedule.seconds_used / 60
        hits = torch.cat([self._logits(student, x).argmax(1) == y for x, y in self._set_aside])
        agreement = hits.float().mean().item()
        for logger in self.loggers:
            logger.log_metrics({"val/agreement": agreement}, step=self.global_step - 1)
        self.print(
            f"{self._progress:.0%} done after {minutes:.1f} minutes and {self.global_step:,} "
            f"steps: the student agrees with the teacher on {agreement:.1%} of {len(hits)} photos "
            "that are set aside."
        )
        sys.stdout.flush()  # tqdm's progress bar refuses flush=True

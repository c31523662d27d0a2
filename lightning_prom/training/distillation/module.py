"""The LightningModule that teaches a student."""

import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import nullcontext
from itertools import takewhile
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from lightning_prom.errors import PROMError
from lightning_prom.layers import quantized_layers
from lightning_prom.training.batches import logits_of
from lightning_prom.training.data.loading import spare_cores
from lightning_prom.training.distillation import checkpoints
from lightning_prom.training.distillation.balance import Survey
from lightning_prom.training.distillation.folding import FoldedLayer, learning_layers
from lightning_prom.training.distillation.hardening import harden
from lightning_prom.training.distillation.lessons import Crops, Lesson, Replay, shrunk, sized_as
from lightning_prom.training.distillation.losses import divergence, with_labels
from lightning_prom.training.distillation.matching import recording
from lightning_prom.training.distillation.photos import Batches, Folders
from lightning_prom.training.distillation.schedule import Schedule, rate
from lightning_prom.training.distillation.shampoo import Shampoo
from lightning_prom.training.distillation.start import Start, finish


class _Weights(NamedTuple):
    """Of the terms of the loss."""

    earlier_maps: float
    last_map: float
    logits_everywhere: float
    logits: float


_LEARNING, _POLISHING = _Weights(4, 1, 0.3, 0.1), _Weights(0, 0, 0, 1)
_TEMPERATURE = 2
# Peak learning rates. Those of a folded network are in its own units.
_CODES_RATE, _FOLDED_RATE, _SHAMPOO_RATE, _ADAMW_RATE = 0.012, 0.003, 6e-3, 1e-3
_BLOCKWISE_RATES = 5e-3, 2e-2  # for kernels and for norms, where each block has its own target
_POLISH_FACTOR = 0.25  # of those rates
# Shares of the run. Only its end pays for rounded activations.
_SURVEY_SHARE, _ROUNDED_FROM, _GROWN_AT = 0.08, 0.95, 0.9
_REPORTS = 4
_SHAMPOO_LIMIT = 12e6  # parameters; in larger networks its step costs more than the batch
_GPU_STEPS_BETWEEN_CHECKS = 50  # since the host must wait for the GPU to read a loss


class Distiller(LightningModule):
    """Trains a student to give its teacher's feature maps and logits, and ends the run itself.

    A run has two parts. First the student learns from the maps of small crops. Then it is polished:
    its ternary weights stay fixed, and all else learns from the logits of full-size crops.

    Logs `train/loss`, and `val/agreement` a few times in the run.
    """

    def __init__(
        self,
        start: Start,
        photos: Folders | Batches,
        schedule: Schedule,
        crops: Crops,
        lr_factor: float,
        polish: float,
        version: int,
    ) -> None:
        super().__init__()
        self._polish, self._version = polish, version
        self.network = start.trainee
        self.matches = nn.ModuleList(start.matches)
        self._start = start  # keeps the teacher out of checkpoints, optimizers and conversion
        self._photos, self._schedule, self._lr_factor = photos, schedule, lr_factor
        self._crops, self._replay = crops, Replay(crops.reuse)
        self._folded = learning_layers(self.network)
        self._learning = [m for _, m in quantized_layers(self.network) if m.weight.requires_grad]
        self._ternary = [layer.weight for layer in self._learning if layer.rule.is_ternary]
        self._weights: Tensor | None = None
        self._set_aside: list[tuple[Tensor, Tensor]] = []
        self._progress, self._reports, self._report_seconds = 0.0, 0, 0.0
        self._unchecked_losses: list[Tensor] = []

    @property
    def _is_polishing(self) -> bool:
        return self._polish > 0 and self._progress >= 1 - self._polish

    @property
    def _learned(self) -> float:
        """The progress of the first part."""
        return 1 if self._is_polishing else self._progress / (1 - self._polish)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self._folded:
            codes = set(self._ternary)
            others = [p for p in self.parameters() if p.requires_grad and p not in codes]
            groups = [
                *({"params": [w], "peak": _codes_rate(w), "end": 2} for w in self._ternary),
                {"params": others, "peak": _FOLDED_RATE, "end": 1},
            ]
            fused = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
            return torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-12, fused=fused)
        is_small = sum(p.numel() for p in self.network.parameters()) < _SHAMPOO_LIMIT
        large = _BLOCKWISE_RATES if self._start.is_blockwise else (_ADAMW_RATE, _ADAMW_RATE)
        kernels, vectors = (_SHAMPOO_RATE, _SHAMPOO_RATE) if is_small else large
        # No norm follows the adapters and the last layer, so they need smaller steps.
        peaks = {"kernels": kernels, "vectors": vectors, "matrices": _ADAMW_RATE}
        kinds = defaultdict(list)
        for p in self.parameters():
            kinds["vectors" if p.ndim < 2 else "matrices" if p.ndim == 2 else "kernels"].append(p)
        groups = [
            {"params": ps, "peak": peaks[k], "end": 1, "weight_decay": 0.01 * (k != "vectors")}
            for k, ps in kinds.items()
        ]
        return (Shampoo if is_small else torch.optim.AdamW)(groups, lr=0, foreach=True)

    def on_fit_start(self) -> None:
        """An error in `train_dataloader` would leave Lightning's patches on every DataLoader."""
        helpers = [self._start.teacher, *([self._start.frozen.quick] if self._start.frozen else [])]
        for network in (*helpers, self.network):
            if self.device.type == "mps":  # where channels_last fails in some versions of PyTorch
                network.to(memory_format=torch.contiguous_format)
            network.to(self.device)
        if isinstance(self._photos, Folders):
            if self._crops.balance and self._weights is None:
                self._weights = self._survey(self._photos).weights()
            self._photos.hold_on(self.device, self._workers())

    def train_dataloader(self) -> Iterator[tuple[Tensor, Tensor]]:
        torch.manual_seed(int(torch.randint(2**31, ())) + self.global_rank + self.global_step)
        crops, drawing = self._crops, (self._weights, self._workers())
        small = self._photos.crops(crops.size, crops.fresh, *drawing)
        yield from takewhile(lambda _: not self._is_polishing, small)
        del small  # and its workers
        yield from self._photos.crops(crops.full_size, crops.fresh_at_full_size, *drawing)

    def on_train_start(self) -> None:
        began = time.monotonic()
        self._set_aside = [(x, self._teach(x).argmax(1)) for x in self._photos.set_aside()]
        self._report_seconds = 2 * (time.monotonic() - began)
        # Dropout would only keep the student from its teacher, and folded norms must stay fixed.
        for part in self.network.modules():
            is_random = "Dropout" in type(part).__name__ or "StochasticDepth" in type(part).__name__
            part.training = isinstance(part, FoldedLayer) or not (self._folded or is_random)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self._is_polishing:
            self._keep_for_the_polish()
        for group in self.trainer.optimizers[0].param_groups:
            share = rate(self._learned, group["end"])
            if self._is_polishing:
                share = _POLISH_FACTOR * rate(1 - (1 - self._progress) / self._polish)
            group["lr"] = self._lr_factor * group["peak"] * share
        for layer in self._learning:
            layer.rounds_input = self._progress > _ROUNDED_FROM

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        start, weights = self._start, _POLISHING if self._is_polishing else _LEARNING
        images, wanted, *targets = self._replay.mixed_with(self._lesson(*batch))
        images = shrunk(images, self._crops.smallest, self._learned / _GROWN_AT)
        with (
            start.frozen.skipped() if start.frozen else nullcontext(),
            recording(self.network, (match.student for match in start.matches)) as maps,
        ):
            logits = logits_of(self.network(images))
        estimates = [match(maps[match.student]) for match in start.matches]
        targets = [*map(sized_as, estimates, targets)]
        errors = [
            F.mse_loss(estimate.float(), target.float()) / match.variance
            for match, estimate, target in zip(start.matches, estimates, targets, strict=True)
        ]
        loss = weights.earlier_maps * sum(errors[:-1]) / max(len(errors) - 1, 1)
        loss = loss + weights.last_map * sum(errors[-1:])
        if start.head is not None:  # every position of the last map has logits of its own
            everywhere, there = start.head(estimates[-1]), start.head(targets[-1])
            loss = loss + weights.logits_everywhere * divergence(
                everywhere / _TEMPERATURE, there / _TEMPERATURE
            )
            if start.borrows_head:
                logits = logits + everywhere.mean((1, 2))
        loss = loss + weights.logits * divergence(logits, wanted)
        self._unchecked_losses.append(loss.detach())
        if self.device.type == "cpu" or len(self._unchecked_losses) == _GPU_STEPS_BETWEEN_CHECKS:
            self._check_losses()
        self.log("train/loss", loss, prog_bar=True, batch_size=len(images))
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for weight in self._ternary if self._is_polishing else ():
            weight.grad = None

    def on_train_batch_end(self, *_: Any) -> None:
        was_polishing = self._is_polishing
        progress = min(self._schedule.progress(self.global_step, self._report_seconds), 1)
        self._progress = self.trainer.strategy.broadcast(progress)  # the ranks' clocks differ
        for weight in self._ternary if self._folded and not was_polishing else ():
            harden(weight, self._learned)
        self.log("train/progress", self._progress, prog_bar=True, batch_size=1)
        if self._progress * _REPORTS >= self._reports + 1:
            self._reports = int(self._progress * _REPORTS)
            self._report()
        self.trainer.should_stop |= self._progress >= 1

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._check_losses()
        checkpoint[checkpoints.KEY] = {
            "version": self._version,
            **checkpoints.origins(self._start, self._photos),
            "schedule": self._schedule.state_dict(),
            "progress": self._progress,
            "weights": self._weights,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.check(checkpoint, self, self._start, self._photos)
        checkpoint.get("callbacks", {}).pop("_QuietCallback", None)  # which version 1 had
        stored = checkpoint[checkpoints.KEY]
        self._schedule.load_state_dict(stored["schedule"])
        self._progress = stored["progress"]
        self._reports = min(int(self._progress * _REPORTS), _REPORTS - 1)
        weights = stored["weights"]
        if isinstance(self._photos, Folders) and weights is not None:
            self._weights = weights.cpu() if len(weights) == len(self._photos) else None

    def _keep_for_the_polish(self) -> None:
        """The norms' statistics stay fixed too, so that the student runs as it will be used."""
        for part in self.network.modules():
            if isinstance(part, _BatchNorm):
                part.eval()
        if self.trainer.world_size == 1:  # DDP waits for every gradient that it began with
            for weight in self._ternary:
                weight.requires_grad_(False)

    def _check_losses(self) -> None:
        losses, self._unchecked_losses = self._unchecked_losses, []
        is_broken = bool(losses) and not torch.stack(losses).isfinite().all()
        if self.trainer.strategy.reduce_boolean_decision(is_broken, all=False):
            raise PROMError(
                f"The loss became NaN at step {self.global_step}. Check the photos for NaN, and "
                "try precision 32. The teacher and the last checkpoint are unchanged."
            )

    def _workers(self) -> int:
        return spare_cores(self.trainer.num_devices, self.device.type == "cpu")

    def _survey(self, photos: Folders) -> Survey:
        """Each process looks at some of the photos that have no label."""
        minutes, steps, crops = self._schedule.minutes, self._schedule.steps, self._crops
        deadline = time.monotonic() + 60 * _SURVEY_SHARE * minutes if minutes else float("inf")
        survey, new = (Survey.empty(len(photos), self._start.classes) for _ in range(2))
        survey.take(photos.labels)
        indices = survey.unseen[self.global_rank :: self.trainer.world_size]
        indices = indices[: steps and steps * crops.fresh]
        batches = photos.whole(crops.survey_size, indices, self._workers())
        new.look(batches, self._teach, lambda: time.monotonic() > deadline)
        for known, found in ((survey.guesses, new.guesses), (survey.shares, new.shares)):
            known += self.trainer.strategy.reduce(found.to(self.device), reduce_op="sum").cpu()
        return survey

    def _lesson(self, images: Tensor, labels: Tensor) -> Lesson:
        names = [match.teacher for match in self._start.matches]
        with recording(self._start.teacher, names) as maps:
            logits = self._teach(images)
        if self._is_polishing:
            logits = with_labels(logits, labels)
        inputs = self._prepared(images)
        if self._start.frozen:
            inputs = self._start.frozen.quick(inputs)
        return [inputs, logits, *(maps[name] for name in names)]

    @torch.no_grad()
    def _teach(self, images: Tensor) -> Tensor:
        return logits_of(self._start.teacher(self._prepared(images).clone()))

    def _prepared(self, images: Tensor) -> Tensor:
        return images.to(self.device, torch.float32)

    @torch.no_grad()
    def _report(self) -> None:
        """Measures the network that the run would return now, with all its rounding."""
        self._check_losses()
        student = finish(self._start)
        hits = [
            logits_of(student(self._prepared(x).clone())).argmax(1) == y for x, y in self._set_aside
        ]
        agreement = torch.cat(hits).float().mean().item()
        for logger in self.loggers:
            logger.log_metrics({"val/agreement": agreement}, step=self.global_step - 1)
        self.print(
            f"{self._progress:.0%} done after {self._schedule.seconds_used / 60:.1f} minutes and "
            f"{self.global_step:,} steps: the student agrees with the teacher on {agreement:.1%} "
            f"of {sum(map(len, hits))} photos that are set aside."
        )
        sys.stdout.flush()  # tqdm's progress bar refuses flush=True


def _codes_rate(weight: Tensor) -> float:
    """Higher in small layers, whose gradients are less noisy."""
    return min(_CODES_RATE * (150_000 / weight.numel()) ** 0.25, 0.1)

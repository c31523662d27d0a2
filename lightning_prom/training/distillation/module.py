"""The LightningModule that teaches a student."""

import sys
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any

import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from lightning_prom.errors import PROMError
from lightning_prom.layers import quantized_layers
from lightning_prom.training.batches import logits_of
from lightning_prom.training.data.loading import spare_cores
from lightning_prom.training.distillation.balance import Survey
from lightning_prom.training.distillation.folding import FoldedLayer, learning_layers
from lightning_prom.training.distillation.hardening import harden
from lightning_prom.training.distillation.lessons import Crops, Lesson, Replay, shrunk, sized_as
from lightning_prom.training.distillation.matching import recording
from lightning_prom.training.distillation.photos import Batches, Folders
from lightning_prom.training.distillation.schedule import Schedule, rate
from lightning_prom.training.distillation.shampoo import Shampoo
from lightning_prom.training.distillation.start import Start, finish

CHECKPOINT_KEY = "lightning_prom_distillation"
CHECKPOINT_VERSION = 1

# The loss is the error of the last map, plus these.
_EARLIER_MAPS, _LOGITS_EVERYWHERE, _LOGITS = 4.0, 0.3, 0.1
_TEMPERATURE = 2
# Peak learning rates. Those of a folded network are in its own units.
_CODES_RATE, _FOLDED_RATE, _SHAMPOO_RATE, _ADAMW_RATE = 0.012, 0.005, 6e-3, 1e-3
_BLOCKWISE_RATES = 5e-3, 2e-2  # for kernels and for norms, where each block has its own target
# Shares of the run. Only its end pays for rounded activations, and for all crops at full size.
_SURVEY_SHARE, _IN_FULL_FROM = 0.08, 0.9
_REPORTS = 4
_SHAMPOO_LIMIT = 12e6  # parameters; in larger networks its step costs more than the batch


class Distiller(LightningModule):
    """Trains a student to give its teacher's feature maps and logits, and ends the run itself.

    Logs `train/loss`, and `val/agreement` a few times in the run.
    """

    def __init__(
        self,
        start: Start,
        photos: Folders | Batches,
        schedule: Schedule,
        crops: Crops,
        lr_factor: float = 1,
    ) -> None:
        super().__init__()
        self.network = start.trainee
        self.matches = nn.ModuleList(start.matches)
        self._start = start  # keeps the teacher out of checkpoints, optimizers and conversion
        self._photos, self._schedule, self._lr_factor = photos, schedule, lr_factor
        self._crops, self._replay = crops, Replay(crops.reuse)
        self._folded = learning_layers(self.network)
        self._ternary = [layer.weight for layer in self._folded if layer.rule.is_ternary]
        self._weights: Tensor | None = None
        self._set_aside: list[tuple[Tensor, Tensor]] = []
        self._progress, self._reports, self._report_seconds = 0.0, 0, 0.0

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self._folded:
            codes = set(self._ternary)
            others = [p for p in self.parameters() if p.requires_grad and p not in codes]
            groups = [
                *({"params": [w], "peak": _codes_rate(w), "end": 2} for w in self._ternary),
                {"params": others, "peak": _FOLDED_RATE, "end": 1},
            ]
            on_cpu = self.device.type == "cpu" and not self.trainer.gradient_clip_val
            return torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-12, fused=on_cpu)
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
        self._start.teacher.to(self.device)
        if self._start.frozen:
            self._start.frozen.quick.to(self.device)
        if isinstance(self._photos, Folders) and self._crops.balance and self._weights is None:
            self._weights = self._survey(self._photos).weights()

    def train_dataloader(self) -> Iterable[Tensor]:
        torch.manual_seed(int(torch.randint(2**31, ())) + self.global_rank + self.global_step)
        crops = self._crops
        return self._photos.crops(crops.size, crops.fresh, self._weights, self._workers())

    def on_train_start(self) -> None:
        began = time.monotonic()
        self._set_aside = [(x, self._teach(x).argmax(1)) for x in self._photos.set_aside()]
        self._report_seconds = 2 * (time.monotonic() - began)
        # Dropout would only keep the student from its teacher, and folded norms must stay fixed.
        for part in self.network.modules():
            is_random = "Dropout" in type(part).__name__ or "StochasticDepth" in type(part).__name__
            part.training = isinstance(part, FoldedLayer) or not (self._folded or is_random)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self._lr_factor * group["peak"] * rate(self._progress, group["end"])
        for _, layer in quantized_layers(self.network):
            if layer.weight.requires_grad:
                layer.rounds_input = self._progress > _IN_FULL_FROM

    def training_step(self, images: Tensor, batch_idx: int) -> Tensor:
        start = self._start
        images, wanted, *targets = self._replay.mixed_with(self._lesson(images))
        images = shrunk(images, self._crops.smallest, self._progress / _IN_FULL_FROM)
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
        loss = _EARLIER_MAPS * sum(errors[:-1]) / max(len(errors) - 1, 1) + sum(errors[-1:])
        if start.head is not None:  # every position of the last map has logits of its own
            everywhere = start.head(estimates[-1])
            there = start.head(targets[-1])
            loss = loss + _LOGITS_EVERYWHERE * _divergence(
                everywhere / _TEMPERATURE, there / _TEMPERATURE
            )
            if start.borrows_head:
                logits = logits + everywhere.mean((1, 2))
        loss = loss + _LOGITS * _divergence(logits, wanted)
        if self.trainer.strategy.reduce_boolean_decision(not loss.isfinite(), all=False):
            raise PROMError(
                f"The loss became NaN at step {self.global_step}. Check the photos for NaN, and "
                "try precision 32. The teacher and the last checkpoint are unchanged."
            )
        self.log("train/loss", loss, prog_bar=True, batch_size=len(images))
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        progress = self._schedule.progress(self.global_step, self._report_seconds)
        self._progress = self.trainer.strategy.broadcast(progress)  # the ranks' clocks differ
        for weight in self._ternary:
            harden(weight, self._progress)
        self.log("train/progress", self._progress, prog_bar=True, batch_size=1)
        if self._progress * _REPORTS >= self._reports + 1:
            self._reports = int(self._progress * _REPORTS)
            self._report()
        self.trainer.should_stop |= self._progress >= 1

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = {
            "version": CHECKPOINT_VERSION,
            "schedule": self._schedule.state_dict(),
            "progress": self._progress,
            "weights": self._weights,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored, ours = checkpoint.get(CHECKPOINT_KEY), self.state_dict()
        if stored and stored["version"] > CHECKPOINT_VERSION:
            raise PROMError("The checkpoint is from a newer release. Upgrade lightning-prom.")
        shapes = {key: value.shape for key, value in checkpoint["state_dict"].items()}
        if not stored or shapes != {key: value.shape for key, value in ours.items()}:
            raise PROMError(
                "The checkpoint is not from distilling this teacher into this student. Resume "
                "with those that it was made with, or start a new run."
            )
        self._schedule.load_state_dict(stored["schedule"])
        self._progress = stored["progress"]
        self._reports = min(int(self._progress * _REPORTS), _REPORTS - 1)
        weights = stored["weights"]
        if isinstance(self._photos, Folders) and weights is not None:
            self._weights = weights.cpu() if len(weights) == len(self._photos) else None

    def _workers(self) -> int:
        return spare_cores(self.trainer.num_devices, self.device.type == "cpu")

    def _survey(self, photos: Folders) -> Survey:
        """Each process looks at some of the photos that no earlier run has looked at."""
        minutes, steps, crops = self._schedule.minutes, self._schedule.steps, self._crops
        deadline = time.monotonic() + 60 * _SURVEY_SHARE * minutes if minutes else float("inf")
        survey, new = (Survey.empty(len(photos), self._start.classes) for _ in range(2))
        if photos.survey_file and photos.survey_file.exists():
            survey.load(photos.survey_file, photos.fingerprint)
        indices = survey.unseen[self.global_rank :: self.trainer.world_size]
        indices = indices[: steps and steps * crops.fresh]
        batches = photos.whole(crops.survey_size, indices, self._workers())
        new.look(batches, self._teach, lambda: time.monotonic() > deadline)
        for known, found in ((survey.guesses, new.guesses), (survey.shares, new.shares)):
            known += self.trainer.strategy.reduce(found.to(self.device), reduce_op="sum").cpu()
        if photos.survey_file and self.trainer.is_global_zero:
            survey.save(photos.survey_file, photos.fingerprint)
        return survey

    def _lesson(self, images: Tensor) -> Lesson:
        names = [match.teacher for match in self._start.matches]
        with recording(self._start.teacher, names) as maps:
            logits = self._teach(images)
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


def _divergence(logits: Tensor, wanted: Tensor) -> Tensor:
    """Kullback-Leibler, over the last axis."""
    ours, theirs = (t.float().flatten(0, -2).log_softmax(1) for t in (logits, wanted))
    return F.kl_div(ours, theirs, reduction="batchmean", log_target=True)

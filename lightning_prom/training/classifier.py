"""ImageClassifier: a LightningModule for any classification network."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, get_args

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from lightning_prom.conversion.inspection import float_layers
from lightning_prom.errors import PROMError, check_choice, check_number
from lightning_prom.layers import not_floats
from lightning_prom.models.architectures import build, head_size, identify, replace_head
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe
from lightning_prom.training import checkpoints
from lightning_prom.training.batches import Targets, logits_of, parts_of
from lightning_prom.training.callback import PROMCallback
from lightning_prom.training.data import ImageFolderDataModule
from lightning_prom.training.data.loading import ends_in_a_repeat
from lightning_prom.training.frozen_blocks import FrozenBlocks
from lightning_prom.training.losses import ClassShares, sigmoid_loss, softmax_loss
from lightning_prom.training.metadata import MetadataRecorder, range_of
from lightning_prom.training.metrics import Scores, ScoresByLoader, combine, optimizer_settings
from lightning_prom.training.modes import enter_train_mode
from lightning_prom.training.norms import NormClasses
from lightning_prom.training.optim import OptimizerName, make_optimizer
from lightning_prom.training.packages import stock_callbacks
from lightning_prom.training.schedule import Curve, Schedule, ScheduleName, make_schedule
from lightning_prom.training.teacher import Teacher
from lightning_prom.training.transfer import Transfer

Index = int | None  # of a loader, if Lightning goes through several in turn
# In a checkpoint
_LABEL_COUNTS, _STATISTICS = "lightning_prom_label_counts", "lightning_prom_statistics"


@dataclass
class _Run:
    """What lasts from `setup` to `teardown`."""

    recorder: MetadataRecorder | None = None
    teacher: Teacher | None = None
    norms: NormClasses | None = None
    multilabel: bool | None = None
    shares: ClassShares | None = None
    has_stepped: bool = False
    frozen_blocks: FrozenBlocks = field(default_factory=FrozenBlocks)
    transfer: Transfer = field(default_factory=Transfer)
    targets: Targets = field(default_factory=Targets)
    scores: ScoresByLoader = field(default_factory=lambda: defaultdict(Scores))


class ImageClassifier(LightningModule):
    """Trains a network on (images, labels) batches. The defaults suit fine-tuning.

    Labels are class numbers, or a row of probabilities for each image.
    It trains in float unless the network is converted, by `PROMCallback` or beforehand.
    A trained network's new last layer starts from a regression on its embeddings.

    Args:
        model: A network, or the name of a variant to build with random weights.
        num_classes: For a name. None takes the datamodule's `num_classes`, or else 1000.
        optimizer: SGD has a momentum of 0.9. Muon learns the most in short runs from scratch.
        lr: The peak learning rate. None is 0.001, or less for a trained network on under 4,000
            images. On under 64, its batch norms then keep their statistics too.
        weight_decay: For kernels and matrices.
        decay_all: Decay biases, norms and slopes too, as torchvision's recipes do.
        schedule: "cosine" falls to 0 at the last step. "step" multiplies by `gamma` every
            `step_epochs`, and "exponential" every epoch.
        warmup_epochs: A linear rise from a tenth of `lr`. None takes 5% of the run.
        gamma: The factor of the step and exponential schedules.
        step_epochs: The period of the step schedule.
        label_smoothing: For the training loss.
        balance: Learn rare classes as well as common ones. False learns how rare each one is.
        multilabel: Whether an image can have several labels, as a row of 0 and 1, so that each
            class gets a sigmoid. None follows the datamodule, or else what the network records.
        teacher: A network to distil from. It stays out of checkpoints. If it records its classes
            and its preprocessing, it gets the images in that form and its outputs go by name.
        distillation: The teacher's share of the loss.
    """

    describes_its_network = True  # which PROMCallback does for other modules

    _label_counts: Sequence[float] | None = None  # see ClassShares

    def __init__(
        self,
        model: nn.Module | str | None = None,
        num_classes: int | None = None,
        *,
        optimizer: OptimizerName = "adamw",
        lr: float | None = None,
        weight_decay: float = 0.05,
        decay_all: bool = False,
        schedule: ScheduleName = "cosine",
        warmup_epochs: float | None = None,
        gamma: float = 0.1,
        step_epochs: int = 30,
        label_smoothing: float = 0.1,
        balance: bool = True,
        multilabel: bool | None = None,
        teacher: nn.Module | None = None,
        distillation: float = 0.5,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module | str):
            raise PROMError(
                "ImageClassifier needs a network or a variant's name. To load the checkpoint of "
                "your own network, call load_from_checkpoint(path, model=YourNetwork())."
            )
        check_choice("optimizer", optimizer, get_args(OptimizerName))
        check_choice("schedule", schedule, get_args(ScheduleName))
        for name, value in {"lr": lr or 0, "weight_decay": weight_decay, "gamma": gamma}.items():
            check_number(name, value, least=0)
        check_number("warmup_epochs", warmup_epochs or 0, least=0)
        check_number("step_epochs", step_epochs, least=1, whole=True)
        check_number("label_smoothing", label_smoothing, least=0, most=1)
        check_number("distillation", distillation, least=0, most=1)
        self.save_hyperparameters(ignore=["model", "teacher"])

        self._head_is_open = isinstance(model, str) and num_classes is None
        if isinstance(model, str):
            self.model = build(model, 1000 if num_classes is None else num_classes)
            attach(self.model, Description(architecture=model))
        else:
            self.model = model
        # Not a submodule, which keeps it from checkpoints, optimizers and conversion.
        self._teachers = [] if teacher is None else [teacher.eval()]
        self._architecture: str | None = None
        self._run = _Run()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_run": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_run": _Run()})
        self._modules.pop("_scores", None)  # up to version 0.2.0 they were a module

    def forward(self, images: Tensor) -> Any:
        return self.model(images)

    def configure_callbacks(self) -> list[Callback]:
        """A trained network that was only rounded needs the callback for its warm start."""
        has_one = any(isinstance(each, PROMCallback) for each in self.trainer.callbacks)  # type: ignore[attr-defined]
        is_due = self.trainer.state.fn == "fit" and float_layers(self.model)
        return [PROMCallback(weight_decay_reset=False)] if is_due and not has_one else []

    def setup(self, stage: str) -> None:
        self._run = _Run(norms=NormClasses(self))
        if stage == "fit":
            self._label_counts = None
        data = self._datamodule()
        if self._head_is_open and isinstance(getattr(data, "num_classes", None), int):
            self._resize_head(data.num_classes)
        stem = next((m for m in self.model.modules() if isinstance(m, nn.Conv2d)), None)
        if isinstance(data, ImageFolderDataModule) and stem and stem.in_channels == 1:
            data.prefer_greyscale()
        self._architecture = identify(self.model, describe(self.model).architecture)
        # Much faster, but an unknown network might call view() on it, and Apple's GPUs fail on it.
        if self._architecture and self.trainer.strategy.root_device.type != "mps":
            self.model.to(memory_format=torch.channels_last)
        if self._architecture and stage == "fit":
            self._run.frozen_blocks = FrozenBlocks(self.model)

    def teardown(self, stage: str) -> None:
        self._run.transfer.statistics.end()
        if self._run.norms:
            self._run.norms.restore(self)
        self._run = _Run()

    def configure_optimizers(self) -> OptimizerLRScheduler:
        # A fine-tuning callback adds what it unfreezes, at a rate of its own.
        adds_frozen = bool(stock_callbacks(self.trainer, "BaseFinetuning"))
        parameters = [p for p in self.model.parameters() if p.requires_grad or not adds_frozen]
        optimizer = make_optimizer(parameters, self.hparams)
        schedule = make_schedule(self.trainer, optimizer, self.hparams)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_fit_start(self) -> None:
        enter_train_mode(self)
        self._prepare()

    def on_train_start(self) -> None:
        self._run.transfer.look_at(self.model)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        # This follows the callback's warm start. A subclass's own step may take other batches.
        is_first = self.global_step == self.current_epoch == batch_idx == 0
        if is_first and type(self).training_step is ImageClassifier.training_step:
            self._run.transfer.begin(self.trainer, batch, self._score, self._is_multilabel())
        for config in self.trainer.lr_scheduler_configs:  # a callback may have put in its own
            if isinstance(config.scheduler, Schedule):
                curve = Curve.of(self.trainer, self.hparams, is_running=True)
                config.scheduler.follow(curve, self.hparams["lr"])

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        parts = list(parts_of(batch))
        count = sum(len(images) for images, _ in parts)
        self._run.transfer.statistics.before_step(self.model, [images for images, _ in parts])
        recorder = self._run.recorder or self._prepare()  # a finder's trial precedes on_fit_start
        is_first, self._run.has_stepped = not self._run.has_stepped, True
        if recorder.fields["input_shape"] is None:
            recorder.see(parts[0][0])
        loss = torch.stack([self._loss(x, y) * (len(x) / count) for x, y in parts]).sum()
        settings = optimizer_settings(self.trainer.optimizers)
        # As plain numbers, Lightning would copy them to the GPU.
        logged = {name: torch.tensor(v, dtype=torch.float32) for name, v in settings.items()}
        self.log_dict({"train/loss": loss, **logged}, batch_size=count)
        every = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        if is_first or (every and (self.global_step + 1) % every == 0):
            self._read_back(loss)
        return loss

    def on_validation_start(self) -> None:
        self._refresh_statistics()

    def on_train_epoch_end(self) -> None:
        self._refresh_statistics()
        self._run.transfer.statistics.end_epoch()
        self._read_back(self.trainer.callback_metrics.get("train/loss"))
        if (shares := self._run.shares) and not shares.is_known:
            shares.end_epoch(self.trainer.strategy)
            self._label_counts = shares.counts

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: Index = None) -> None:
        self._evaluate(batch, batch_idx, dataloader_idx, self.trainer.val_dataloaders)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: Index = None) -> None:
        self._evaluate(batch, batch_idx, dataloader_idx, self.trainer.test_dataloaders)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The logits."""
        return torch.cat([self._logits(images) for images, _ in parts_of(batch)])

    def on_validation_epoch_end(self) -> None:
        scores, trainer = self._log_scores("val"), self.trainer
        whole = type(trainer.limit_val_batches) is float and trainer.limit_val_batches == 1
        if trainer.state.fn == "fit" and whole and scores.count and not trainer.sanity_checking:
            means = scores.finish()
            choosers = stock_callbacks(trainer, "ModelCheckpoint", "EarlyStopping")
            self._describe(
                accuracy=round(means["top1"], 6),
                accuracy_top5=round(means["top5"], 6),
                measured_on=getattr(self._datamodule(), "validation_name", None),
                measured_count=scores.count,
                chose_checkpoint=any((c.monitor or "").startswith("val/") for c in choosers),
            )

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def on_train_end(self) -> None:
        self._describe()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._run.targets.raise_if_invalid()
        checkpoint[_LABEL_COUNTS] = self._label_counts
        checkpoint[_STATISTICS] = self._run.transfer.statistics.policy
        description = self._describe()
        checkpoints.record(checkpoint, self.model, description)
        if description.architecture:
            arguments = checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY]
            arguments.update(model=description.architecture, num_classes=head_size(self.model))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoints.CHECKPOINT_KEY not in checkpoint:
            return
        self._label_counts, self._run.shares = checkpoint.get(_LABEL_COUNTS), None
        self._run.transfer.statistics.policy = checkpoint.get(_STATISTICS)
        saved_classes = checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {}).get("num_classes")
        if self._head_is_open and saved_classes:
            self._resize_head(saved_classes)
        checkpoints.prepare_to_load(checkpoint, self, self.model)

    def _datamodule(self) -> Any:
        return getattr(self.trainer, "datamodule", None)

    def _resize_head(self, num_classes: int) -> None:
        self._head_is_open = False
        if num_classes != head_size(self.model):
            replace_head(self.model, num_classes)

    def _prepare(self) -> MetadataRecorder:
        recorder = self._run.recorder = MetadataRecorder(self.trainer, self.model)
        fields, own = recorder.fields, describe(self.model)
        fields["activation"] = "sigmoid" if self._is_multilabel() else "softmax"
        for network in self._teachers:
            network = network.to(next(self.parameters()))
            classes, labels = fields["classes"] or own.classes, fields["labels"] or own.labels
            teacher = Teacher(network, classes, labels, fields["preprocessing"])
            fields["teacher"] = teacher.description.name or teacher.description.architecture
            fields["license"] = teacher.description.under(fields["license"]).license
            self._run.teacher = teacher
        return recorder

    def _score(self, images: Tensor, labels: Any) -> tuple[Tensor, Tensor]:
        logits = self._logits(images)
        logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
        return logits, self._run.targets(logits, labels, self._is_multilabel())

    def _loss(self, images: Tensor, labels: Any) -> Tensor:
        run, multilabel = self._run, self._is_multilabel()
        logits, targets = self._score(images, labels)
        shares = None
        if self.hparams.get("balance"):
            run.shares = run.shares or ClassShares.of(self._datamodule(), self._label_counts)
            shares = run.shares.with_batch(targets, logits.shape[1])
        loss_of = sigmoid_loss if multilabel else softmax_loss
        loss = loss_of(logits, targets, self.hparams["label_smoothing"], shares)
        if run.teacher is None:
            return loss
        imitation = run.teacher.divergence(images, logits, multilabel)
        return torch.lerp(loss, imitation.to(loss.dtype), self.hparams["distillation"])

    def _refresh_statistics(self) -> None:
        self._run.transfer.statistics.refresh(self.model, self._logits, self.trainer.is_last_batch)

    def _read_back(self, loss: Tensor | None) -> None:
        """All that waits for the device. With `prog_bar=True`, every step would."""
        self._run.targets.raise_if_invalid()
        if loss is not None:
            self.trainer.progress_bar_metrics["train/loss"] = loss.item()

    def _is_multilabel(self) -> bool:
        """Settled at the first batch, since a checkpoint is restored after `setup`."""
        if self._run.multilabel is None:
            said = (self.hparams.get("multilabel"), getattr(self._datamodule(), "multilabel", None))
            known = next((answer for answer in said if answer is not None), None)
            self._run.multilabel = (
                describe(self.model).activation == "sigmoid" if known is None else known
            )
        return self._run.multilabel

    def _logits(self, images: Tensor) -> Tensor:
        if (recorder := self._run.recorder) and recorder.needs_range:
            recorder.widen_range(range_of(images))
        try:
            with self._run.frozen_blocks.in_engine(images):
                logits = logits_of(self(images))
        except RuntimeError as error:
            if images.is_floating_point():  # some networks do take integers
                raise
            raise PROMError(not_floats(images)) from error
        if recorder and (classes := recorder.fields["classes"]) and len(classes) != logits.shape[1]:
            raise PROMError(
                f"The network has {logits.shape[1]} outputs and the data {len(classes)} classes. "
                f"Build or load it with num_classes={len(classes)}."
            )
        return logits

    def _evaluate(self, batch: Any, batch_idx: int, loader_idx: Index, loaders: Any) -> None:
        run, multilabel = self._run, self._is_multilabel()
        repeats = ends_in_a_repeat(CombinedLoader(loaders).flattened[loader_idx or 0], batch_idx)
        for images, labels in parts_of(batch):
            if (count := len(images) - repeats) > 0:
                if run.recorder and batch_idx == 0:
                    run.recorder.see(images)
                logits = self._logits(images)
                targets = run.targets(logits, labels, multilabel)
                run.scores[loader_idx].add(logits[:count], targets[:count], multilabel)
        if batch_idx == 0:
            run.targets.raise_if_invalid()

    def _log_scores(self, stage: str) -> Scores:
        self._run.targets.raise_if_invalid()
        total, means = combine(self._run.scores, self.trainer.world_size)
        self._run.scores.clear()
        for name, mean in means.items():
            self.log(f"{stage}/{name}", mean, prog_bar=name == "top1", sync_dist=True)
        return total

    def _describe(self, **measured: Any) -> Description:
        """Bring `model.info` up to date with what the weights are being trained on."""
        fields = self._run.recorder.settled() if self._run.recorder and self.global_step else {}
        changes: dict[str, Any] = fields | measured | {"architecture": self._architecture}
        attach(self.model, description := replace(describe(self.model), **changes))
        return description

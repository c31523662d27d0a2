"""ImageClassifier: a LightningModule for any classification network."""

import math
from dataclasses import replace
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
from lightning_prom.training.batches import logits_of, parts_of, targets_for
from lightning_prom.training.callback import PROMCallback
from lightning_prom.training.checkpoints import CHECKPOINT_KEY
from lightning_prom.training.data import ImageFolderDataModule
from lightning_prom.training.data.loading import ends_in_a_repeat
from lightning_prom.training.metadata import Recorder
from lightning_prom.training.metrics import Scores, optimizer_settings
from lightning_prom.training.modes import wake_pretrained
from lightning_prom.training.norms import NormClasses
from lightning_prom.training.objectives import OneClass, SeveralClasses, objective_for
from lightning_prom.training.optim import OptimizerName, make_optimizer
from lightning_prom.training.packages import stock_callbacks
from lightning_prom.training.schedule import Curve, Schedule, ScheduleName
from lightning_prom.training.teaching import Teacher


class ImageClassifier(LightningModule):
    """Trains a network on (images, labels) batches. The defaults suit fine-tuning.

    Labels are class numbers, or a row of probabilities for each image.
    It trains in float unless the network is converted, by `PROMCallback` or beforehand.

    Args:
        model: A network, or the name of a variant to build with random weights.
        num_classes: For a name. None takes the datamodule's `num_classes`, or else 1000.
        optimizer: SGD has a momentum of 0.9. Muon learns the most in short runs from scratch.
        lr: The peak learning rate.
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

    # These last for one fit.
    _recorder: Recorder | None = None
    _teacher: Teacher | None = None
    _norms: NormClasses | None = None
    _objective: OneClass | SeveralClasses | None = None
    _multilabel: bool | None = None

    def __init__(
        self,
        model: nn.Module | str | None = None,
        num_classes: int | None = None,
        *,
        optimizer: OptimizerName = "adamw",
        lr: float = 1e-3,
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
        for name, value in {"lr": lr, "weight_decay": weight_decay, "gamma": gamma}.items():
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
        self._scores = Scores()
        self._scores_by_loader: list[Scores] = []
        self._architecture: str | None = None

    def forward(self, images: Tensor) -> Any:
        return self.model(images)

    def configure_callbacks(self) -> list[Callback]:
        """A trained network that was only rounded needs the callback for its warm start."""
        has_one = any(isinstance(each, PROMCallback) for each in self.trainer.callbacks)  # type: ignore[attr-defined]
        is_due = self.trainer.state.fn == "fit" and float_layers(self.model)
        return [PROMCallback(weight_decay_reset=False)] if is_due and not has_one else []

    def setup(self, stage: str) -> None:
        self._recorder = self._teacher = self._objective = self._multilabel = None
        data = self._datamodule()
        if self._head_is_open and isinstance(getattr(data, "num_classes", None), int):
            self._resize_head(data.num_classes)
        stem = next((m for m in self.model.modules() if isinstance(m, nn.Conv2d)), None)
        if isinstance(data, ImageFolderDataModule) and stem and stem.in_channels == 1:
            data.prefer_greyscale()
        self._norms = NormClasses(self)
        self._architecture = identify(self.model, describe(self.model).architecture)
        # Much faster, but an unknown network might call view() on it, and Apple's GPUs fail on it.
        if self._architecture and self.trainer.strategy.root_device.type != "mps":
            self.model.to(memory_format=torch.channels_last)

    def teardown(self, stage: str) -> None:
        if self._norms:
            self._norms.restore(self)
        self._recorder = self._teacher = self._norms = self._objective = None

    def configure_optimizers(self) -> OptimizerLRScheduler:
        settings, trainer = self.hparams, self.trainer
        # A fine-tuning callback adds what it thaws, at a rate of its own.
        adds_frozen = bool(stock_callbacks(trainer, "BaseFinetuning"))
        optimizer = make_optimizer(
            settings["optimizer"],
            [p for p in self.model.parameters() if p.requires_grad or not adds_frozen],
            settings["lr"],
            settings["weight_decay"],
            settings["decay_all"],
        )
        trainer.fit_loop.setup_data()
        curve = Curve.of(trainer, settings, is_running=False)
        if math.isinf(curve.total_steps) and curve.schedule == "cosine" and trainer.is_global_zero:
            # self.print is mute until tqdm's bar shows.
            print("The run has no known end to decay towards, so the learning rate is constant.")
        scheduler = Schedule(optimizer, curve, settings["lr"])
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def on_fit_start(self) -> None:
        wake_pretrained(self)
        self._prepare()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        for config in self.trainer.lr_scheduler_configs:  # a callback may have put in its own
            if isinstance(config.scheduler, Schedule):
                curve = Curve.of(self.trainer, self.hparams, is_running=True)
                config.scheduler.follow(curve, self.hparams["lr"])

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        parts = list(parts_of(batch))
        count = sum(len(images) for images, _ in parts)
        recorder = self._recorder or self._prepare()  # a finder's trial precedes on_fit_start
        if recorder.facts["input_shape"] is None:
            recorder.see(parts[0][0])
        loss = torch.stack([self._loss(x, y) * (len(x) / count) for x, y in parts]).sum()
        self.log("train/loss", loss, prog_bar=True, batch_size=count)
        self.log_dict(optimizer_settings(self.trainer.optimizers), batch_size=count)
        return loss

    def validation_step(
        self, batch: Any, batch_idx: int, dataloader_idx: int | None = None
    ) -> None:
        self._evaluate(batch, batch_idx, dataloader_idx, self.trainer.val_dataloaders)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int | None = None) -> None:
        self._evaluate(batch, batch_idx, dataloader_idx, self.trainer.test_dataloaders)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The logits."""
        return torch.cat([self._logits(images) for images, _ in parts_of(batch)])

    def on_validation_epoch_end(self) -> None:
        means, trainer = self._log_means("val"), self.trainer
        whole = type(trainer.limit_val_batches) is float and trainer.limit_val_batches == 1
        if trainer.state.fn == "fit" and whole and not trainer.sanity_checking:
            top1, top5 = (round(float(means[name]), 6) for name in ("top1", "top5"))
            choosers = stock_callbacks(trainer, "ModelCheckpoint", "EarlyStopping")
            self._describe(
                accuracy=top1,
                accuracy_top5=top5,
                measured_on=getattr(self._datamodule(), "validation_name", None),
                measured_count=self._scores.count or None,
                chose_checkpoint=any((c.monitor or "").startswith("val/") for c in choosers),
            )

    def on_test_epoch_end(self) -> None:
        self._log_means("test")

    def on_train_end(self) -> None:
        self._describe()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        description = self._describe()
        checkpoints.record(checkpoint, self.model, description)
        if description.architecture:
            arguments = checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY]
            arguments.update(model=description.architecture, num_classes=head_size(self.model))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get(CHECKPOINT_KEY)
        if stored is None:
            return
        checkpoints.check_version(stored)
        saved_classes = checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {}).get("num_classes")
        if self._head_is_open and saved_classes:
            self._resize_head(saved_classes)
        checkpoints.convert_as_stored(self.model, stored)
        checkpoints.rename_weights(checkpoint, self)

        def describe_loaded_weights(*_: Any) -> None:
            attach(self.model, Description.from_dict(stored))
            hook.remove()

        hook = self.register_load_state_dict_post_hook(describe_loaded_weights)

    def _datamodule(self) -> Any:
        return getattr(self.trainer, "datamodule", None)

    def _resize_head(self, num_classes: int) -> None:
        self._head_is_open = False
        if num_classes != head_size(self.model):
            replace_head(self.model, num_classes)

    def _prepare(self) -> Recorder:
        recorder = self._recorder = Recorder(self.trainer, self.model)
        facts, own = recorder.facts, describe(self.model)
        facts["activation"] = "sigmoid" if self._is_multilabel() else "softmax"
        for network in self._teachers:
            network = network.to(next(self.parameters()))
            classes, labels = facts["classes"] or own.classes, facts["labels"] or own.labels
            teacher = Teacher(network, classes, labels, facts["preprocessing"])
            facts["teacher"] = teacher.facts.name or teacher.facts.architecture
            facts["license"] = teacher.facts.under(facts["license"]).license
            self._teacher = teacher
        return recorder

    def _loss(self, images: Tensor, labels: Any) -> Tensor:
        logits, multilabel = self._logits(images), self._is_multilabel()
        if self._objective is None:
            self._objective = objective_for(self.trainer, self.hparams, multilabel, logits.shape[1])
        loss = self._objective(logits, targets_for(logits, labels, multilabel))
        if self._teacher:
            targets = self._teacher.logits(images)
            if targets.shape != logits.shape:
                raise PROMError(
                    f"The teacher has {targets.shape[1]} outputs and the model {logits.shape[1]}. "
                    "Use a teacher that was trained on the same classes."
                )
            divergence = self._objective.divergence(logits, targets)
            loss = torch.lerp(loss, divergence.to(loss.dtype), self.hparams["distillation"])
        return loss

    def _is_multilabel(self) -> bool:
        """Settled at the first batch, since a checkpoint is restored after `setup`."""
        if self._multilabel is None:
            said = (self.hparams.get("multilabel"), getattr(self._datamodule(), "multilabel", None))
            known = next((answer for answer in said if answer is not None), None)
            self._multilabel = (
                describe(self.model).activation == "sigmoid" if known is None else known
            )
        return self._multilabel

    def _logits(self, images: Tensor) -> Tensor:
        try:
            logits = logits_of(self(images))
        except RuntimeError as error:
            if images.is_floating_point():  # some networks do take integers
                raise
            raise PROMError(not_floats(images)) from error
        classes = self._recorder and self._recorder.facts["classes"]
        if classes and len(classes) != logits.shape[1]:
            raise PROMError(
                f"The network has {logits.shape[1]} outputs and the data {len(classes)} classes. "
                f"Build or load it with num_classes={len(classes)}."
            )
        return logits

    def _evaluate(self, batch: Any, batch_idx: int, loader_idx: int | None, loaders: Any) -> None:
        loaders, tallies = CombinedLoader(loaders).flattened, [self._scores]
        if loader_idx is not None:  # Lightning is going through several loaders in turn
            if not self._scores_by_loader:
                self._scores_by_loader = [Scores().to(self.device) for _ in loaders]
            tallies.append(self._scores_by_loader[loader_idx])
        repeats = ends_in_a_repeat(loaders[loader_idx or 0], batch_idx)
        for images, labels in parts_of(batch):
            if (count := len(images) - repeats) > 0:
                if self._recorder and batch_idx == 0:
                    self._recorder.see(images)
                logits = self._logits(images)
                targets = targets_for(logits, labels, self._is_multilabel())
                for scores in tallies:
                    scores.add(logits[:count], targets[:count], self._is_multilabel())

    def _log_means(self, prefix: str) -> dict[str, Tensor]:
        """Over all the images, and for each loader if there are several."""
        means = self._scores.finish()
        for index, scores in enumerate(self._scores_by_loader):
            means |= {f"{name}/loader_{index}": v for name, v in scores.finish().items()}
        self._scores_by_loader = []
        for name, mean in means.items():
            key, shown = f"{prefix}/{name}", name == "top1"
            self.log(key, mean, prog_bar=shown, sync_dist=True)
        return means

    def _describe(self, **measured: Any) -> Description:
        """Bring `model.info` up to date with what the weights are being trained on."""
        facts = self._recorder.facts if self._recorder and self.global_step else {}
        facts = facts | measured | {"architecture": self._architecture}
        description = replace(describe(self.model), **facts)
        attach(self.model, description)
        return description

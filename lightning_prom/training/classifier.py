"""ImageClassifier: a LightningModule for any classification network."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from lightning_prom.errors import PROMError, check_choice, check_number, warn
from lightning_prom.models.architectures import build, head_size, identify, replace_head
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach, describe
from lightning_prom.training import checkpoints
from lightning_prom.training.batches import logits_of, parts_of, targets_for
from lightning_prom.training.checkpoints import CHECKPOINT_KEY
from lightning_prom.training.data import ImageFolderDataModule
from lightning_prom.training.data.loading import ends_in_a_repeat
from lightning_prom.training.metrics import Scores, optimizer_settings
from lightning_prom.training.modes import wake_pretrained
from lightning_prom.training.norms import NormClasses
from lightning_prom.training.optim import OptimizerName, ScheduleName, lr_factor, make_optimizer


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
        teacher: A network with the same classes to distil from. It stays out of checkpoints.
        distillation: The teacher's share of the loss.
    """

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
        self._norms = NormClasses(self)
        self._architecture: str | None = None
        self._data_facts: dict[str, Any] = {}

    def forward(self, images: Tensor) -> Any:
        return self.model(images)

    def setup(self, stage: str) -> None:
        data = self._datamodule()
        if self._head_is_open and isinstance(getattr(data, "num_classes", None), int):
            self._resize_head(data.num_classes)
        stem = next((m for m in self.model.modules() if isinstance(m, nn.Conv2d)), None)
        if isinstance(data, ImageFolderDataModule) and stem and stem.in_channels == 1:
            data.prefer_greyscale()
        self._norms = NormClasses(self)
        self._architecture = identify(self.model, describe(self.model).architecture)
        if self._architecture:  # much faster, but an unknown network might call view() on it
            self.model.to(memory_format=torch.channels_last)

    def teardown(self, stage: str) -> None:
        self._norms.restore(self)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        settings = self.hparams
        optimizer = make_optimizer(
            settings["optimizer"],
            self.model,
            settings["lr"],
            settings["weight_decay"],
            settings["decay_all"],
        )
        total, per_epoch = self._run_length()
        schedule, warmup = settings["schedule"], settings["warmup_epochs"]
        if math.isinf(total) and schedule == "cosine":
            schedule = "constant"
            if self.trainer.is_global_zero:  # self.print is mute until tqdm's bar shows
                print(
                    "The run has no known end to decay towards, so the learning rate is constant."
                )
        warmup_steps = 0.05 * total if warmup is None else warmup and warmup * per_epoch
        factor = partial(
            lr_factor,
            schedule=schedule,
            total_steps=total,
            steps_per_epoch=per_epoch,
            warmup_steps=warmup_steps if math.isfinite(warmup_steps) else 0,
            gamma=settings["gamma"],
            step_epochs=settings["step_epochs"],
        )
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def on_fit_start(self) -> None:
        wake_pretrained(self)
        for teacher in self._teachers:
            teacher.to(next(self.parameters()))
        self._data_facts = _facts_of(self._datamodule())

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        parts = list(parts_of(batch))
        count = sum(len(images) for images, _ in parts)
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
        return torch.cat([logits_of(self(images)) for images, _ in parts_of(batch)])

    def on_validation_epoch_end(self) -> None:
        means, trainer = self._log_means("val"), self.trainer
        whole = type(trainer.limit_val_batches) is float and trainer.limit_val_batches == 1
        if trainer.state.fn == "fit" and whole and not trainer.sanity_checking:
            top1, top5 = (round(float(means[name]), 6) for name in ("top1", "top5"))
            self._describe(accuracy=top1, accuracy_top5=top5, measured_on=None)

    def on_test_epoch_end(self) -> None:
        self._log_means("test")

    def on_train_end(self) -> None:
        self._describe()
        self._data_facts = {}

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

    def _run_length(self) -> tuple[float, float]:
        """Optimizer steps in all and per epoch; infinite where that is not known."""
        trainer = self.trainer
        trainer.fit_loop.setup_data()
        total, batches = trainer.estimated_stepping_batches, trainer.num_training_batches
        if math.isfinite(batches):
            batches = max(math.ceil(batches / trainer.accumulate_grad_batches), 1)
        return total if total >= 0 else math.inf, batches

    def _loss(self, images: Tensor, labels: Any) -> Tensor:
        logits, smoothing = self._logits(images), self.hparams["label_smoothing"]
        loss = F.cross_entropy(logits, targets_for(logits, labels), label_smoothing=smoothing)
        for teacher in self._teachers:
            with torch.no_grad():
                targets = logits_of(teacher(images)).softmax(1)
            if targets.shape != logits.shape:
                raise PROMError(
                    f"The teacher has {targets.shape[1]} outputs and the model {logits.shape[1]}. "
                    "Use a teacher that was trained on the same classes."
                )
            divergence = F.kl_div(logits.log_softmax(1), targets, reduction="batchmean")
            loss = torch.lerp(loss, divergence.to(loss.dtype), self.hparams["distillation"])
        return loss

    def _logits(self, images: Tensor) -> Tensor:
        logits, classes = logits_of(self(images)), self._data_facts.get("classes")
        if classes is None or len(classes) == logits.shape[1]:
            return logits
        message = (
            f"The network has {logits.shape[1]} outputs and the data {len(classes)} classes. "
            f"Build or load it with num_classes={len(classes)}."
        )
        if len(classes) > logits.shape[1]:
            raise PROMError(message)
        warn(message)
        self._data_facts.update(classes=None, labels=None)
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
                logits = self._logits(images)
                targets = targets_for(logits, labels)
                for scores in tallies:
                    scores.add(logits[:count], targets[:count])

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
        facts = self._data_facts if self.global_step else {}
        description = describe(self.model)
        if self._architecture:
            description = replace(description, architecture=self._architecture)
        description = replace(description, **facts, **measured)
        attach(self.model, description)
        return description


def _facts_of(data: Any) -> dict[str, Any]:
    if isinstance(data, ImageFolderDataModule):
        return {
            "classes": data.classes,
            "labels": data.labels,
            "preprocessing": data.preprocessing,
            "data": data.root.resolve().name,
        }
    names = getattr(data, "classes", None)
    names = [str(name) for name in names] if isinstance(names, list | tuple) else None
    return {"classes": names, "labels": names}

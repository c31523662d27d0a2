"""The weight-decay reset, in whole runs and across resumes."""

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch import seed_everything
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from torch.utils.data import DataLoader, IterableDataset

from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMCallback, PROMWarning
from tests.support import (
    TinyNet,
    UserModule,
    dataset,
    loader,
    rules,
    same_state,
    trainer,
)


@pytest.mark.parametrize(
    ("reset", "options", "with_decay", "batches"),
    [
        (None, {}, 4, 8),
        (None, {"max_steps": 6, "max_epochs": None}, 3, 6),
        (None, {"max_steps": 100}, 4, 8),
        (None, {"accumulate_grad_batches": 3, "max_epochs": 3}, 7, 12),  # 3 of 6 steps
        (None, {"limit_train_batches": 3}, 3, 6),
        (0.25, {}, 2, 8),
        (7, {}, 7, 8),
        (False, {}, 8, 8),
    ],
)
def test_the_reset_comes_at_its_share_of_the_optimizer_steps(reset, options, with_decay, batches):
    module = UserModule()
    trainer(PROMCallback(weight_decay_reset=reset), **options).fit(module, loader())
    assert module.decaying == [True] * with_decay + [False] * (batches - with_decay)


@pytest.mark.parametrize(("reset", "decays_at_the_end"), [(None, True), (True, False)])
def test_resnets_keep_their_decay_unless_forced(reset, decays_at_the_end):
    module = UserModule(type("ResNet", (TinyNet,), {})())
    trainer(PROMCallback(weight_decay_reset=reset)).fit(module, loader())
    assert module.decaying[-1] == decays_at_the_end


class Manual(UserModule):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, _):
        self.record()
        self.manual_backward(F.cross_entropy(self.net(batch[0]), batch[1]))
        for optimizer in self.optimizers():
            optimizer.step()
            optimizer.zero_grad()

    def configure_optimizers(self):
        groups = [
            {"params": part.parameters()} for part in (self.net.features[:4], self.net.features[4:])
        ]
        return torch.optim.AdamW(groups), torch.optim.AdamW(self.net.classifier.parameters())


@pytest.mark.parametrize("options", [{}, {"max_steps": 16, "max_epochs": None}], ids=str)
def test_several_optimizers_and_groups_reset_together(options):
    module = Manual()
    trainer(PROMCallback(), **options).fit(module, loader())
    assert [decays for _, decays, _ in module.history] == [[0.01] * 3] * 4 + [[0] * 3] * 4


class Stream(IterableDataset):
    def __iter__(self):
        return iter(dataset())


@pytest.mark.parametrize("kind", [UserModule, lambda: ImageClassifier(TinyNet())])
@pytest.mark.parametrize(
    ("options", "batches"),
    [
        ({"max_epochs": -1, "max_time": {"seconds": 0.2}}, loader()),
        ({"max_epochs": None, "max_time": {"seconds": 0.2}}, loader()),
        ({}, DataLoader(Stream(), 4)),
    ],
)
def test_no_known_end_gives_one_warning(kind, options, batches):
    with pytest.warns(PROMWarning, match="weight_decay_reset=") as caught:
        trainer(PROMCallback(), **options).fit(kind(), batches)
    assert sum(warning.category is PROMWarning for warning in caught) == 1


@pytest.mark.parametrize("epoch", [0, 2])
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_resume_from_an_epochs_end_equals_the_unbroken_run(epoch):
    whole, resumed = UserModule(), UserModule()
    saver = ModelCheckpoint(".", "{epoch}", save_top_k=-1)
    trainer(PROMCallback(), saver, max_epochs=4).fit(whole, loader(shuffle=True), loader())
    run = trainer(PROMCallback(), max_epochs=4)
    run.fit(resumed, loader(shuffle=True), loader(), ckpt_path=f"epoch={epoch}.ckpt")
    assert resumed.history == whole.history[4 * epoch + 4 :]
    assert same_state(resumed, whole)


@pytest.mark.parametrize(("workers", "optimizer"), [(0, "muon"), (1, "adamw")])
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_so_does_one_with_augmentation_and_workers(photos, workers, optimizer):
    def fit(*callbacks, **options):
        seed_everything(1, workers=True)
        module = ImageClassifier(TinyNet(), optimizer=optimizer)
        data = ImageFolderDataModule(photos, 16, 8, num_workers=workers)
        trainer(PROMCallback(), *callbacks, max_epochs=3).fit(module, data, **options)
        return module

    whole = fit(ModelCheckpoint(".", "{epoch}", save_top_k=-1))
    assert same_state(fit(ckpt_path="epoch=0.ckpt", weights_only=True), whole)


@pytest.mark.filterwarnings("ignore:You're resuming from a checkpoint that ended before")
@pytest.mark.parametrize("step", [3, 9])
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_resume_in_mid_epoch_keeps_decay_and_learning_rate(step):
    whole, resumed = UserModule(), UserModule()
    saver = ModelCheckpoint(".", "{step}", save_top_k=-1, every_n_train_steps=3)
    trainer(PROMCallback(), saver, max_epochs=3).fit(whole, loader())
    trainer(PROMCallback(), max_epochs=3).fit(resumed, loader(), ckpt_path=f"step={step}.ckpt")
    assert resumed.history == whole.history[step:]


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_run_that_is_made_longer_gets_its_decay_back():
    trainer(PROMCallback(), ModelCheckpoint(".", "last")).fit(UserModule(), loader())
    module = UserModule()
    trainer(PROMCallback(), max_epochs=6).fit(module, loader(), ckpt_path="last.ckpt")
    assert module.decaying == [True] * 4 + [False] * 12


@pytest.mark.parametrize("trial", ["lr_find", "scale_batch_size", "fit"])
def test_a_trial_run_does_not_use_up_the_reset(trial):
    class Tunable(UserModule):
        batch_size = 4

        def train_dataloader(self):
            return loader(4 * self.batch_size, self.batch_size)

        def val_dataloader(self):
            return loader()

    module, callback = Tunable(), PROMCallback(warm_start=False)  # whose rehearsal is recorded too
    run = trainer(callback)
    if trial == "lr_find":
        Tuner(run).lr_find(module, num_training=6, update_attr=False)
    elif trial == "scale_batch_size":
        Tuner(run).scale_batch_size(module, max_trials=2)
    else:
        trainer(callback).fit(module)
    parameters = set(module.parameters())
    module.history.clear()
    run.fit(module)
    assert module.decaying == [True] * 4 + [False] * 4
    assert set(module.parameters()) == parameters
    assert len(rules(module)) == 5

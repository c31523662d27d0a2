"""What Lightning's own callbacks change in a run is followed."""

import copy
import math
import pickle

import lightning.pytorch as pl
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import (
    BackboneFinetuning,
    BatchSizeFinder,
    GradientAccumulationScheduler,
    LearningRateFinder,
    ModelCheckpoint,
    ModelPruning,
    StochasticWeightAveraging,
)
from torch import nn

from lightning_prom import ImageClassifier, ImageFolderDataModule, PROMCallback, PROMError, Scheme
from tests.support import (
    AtFirstBatch,
    TinyNet,
    UserModule,
    loader,
    rules,
    same_state,
    trained,
    trainer,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore:Found .* in eval mode",
    "ignore:SWA is currently",
    "ignore:Be aware that when using `ckpt_path`",
)


class Steps(pl.Callback):
    """The learning rate of each group, and the weight decay, at each optimizer step."""

    def __init__(self):
        self.rates, self.decays = [], []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.rates.append([group["lr"] for group in optimizer.param_groups])
        self.decays.append(optimizer.param_groups[0]["weight_decay"] > 0)

    def assert_one_cosine(self, peak):
        count = len(self.rates)
        cosine = [peak * (1 + math.cos(math.pi * step / count)) / 2 for step in range(count)]
        assert [rates[0] for rates in self.rates] == pytest.approx(cosine)
        assert self.decays == [step < count / 2 for step in range(count)]


def classifier(**settings):
    return ImageClassifier(TinyNet(), lr=0.01, warmup_epochs=0, **settings)


def test_the_run_takes_the_rate_that_the_finder_suggests():
    module, steps = classifier(), Steps()
    finder = LearningRateFinder(1e-4, 1e-1, num_training_steps=14, early_stop_threshold=None)
    trainer(PROMCallback(), finder, steps, max_epochs=4).fit(module, loader())
    assert module.hparams["lr"] != 0.01
    steps.assert_one_cosine(module.hparams["lr"])


def test_the_finder_tries_the_network_that_the_run_starts_from():
    class Noting(UserModule):
        def on_before_backward(self, _):
            if self.global_step == 0:
                starts.append(self.net.features[3].weight.detach().clone())

    starts, original = [], trained(TinyNet())
    module = Noting(copy.deepcopy(original))
    finder = LearningRateFinder(num_training_steps=2, update_attr=False)
    trainer(finder, PROMCallback(), max_epochs=1).fit(module, loader(64, 16))
    assert torch.equal(*starts)
    assert not torch.equal(starts[0], original.features[3].weight)
    assert "on_train_batch_start" not in vars(module)


def test_a_finder_is_refused_in_a_resume_which_it_would_start_again():
    trainer(PROMCallback(), ModelCheckpoint(".", "last")).fit(classifier(), loader())
    with pytest.raises(PROMError, match="leave that callback out"):
        run = trainer(PROMCallback(), LearningRateFinder(num_training_steps=2), max_epochs=3)
        run.fit(classifier(), loader(), ckpt_path="last.ckpt")


def test_the_batch_size_that_is_found_sets_the_length_of_the_schedule(photos):
    steps, data = Steps(), ImageFolderDataModule(photos, 8, 12, num_workers=0)
    finder = BatchSizeFinder(steps_per_trial=1, init_val=4, max_trials=1)
    trainer(PROMCallback(), finder, steps).fit(classifier(), data)
    assert len(steps.rates) == 2 * 24 / data.batch_size != 4
    steps.assert_one_cosine(0.01)


def test_a_schedule_of_accumulation_sets_it_too():
    steps = Steps()
    accumulation = GradientAccumulationScheduler({0: 4, 2: 1, 3: 3})
    trainer(PROMCallback(), accumulation, steps, max_epochs=4).fit(classifier(), loader())
    assert len(steps.rates) == 1 + 1 + 4 + 2
    steps.assert_one_cosine(0.01)


def test_a_schedule_by_epochs_keeps_to_them():
    steps, module = Steps(), classifier(schedule="exponential", gamma=0.5)
    trainer(GradientAccumulationScheduler({1: 2}), steps, max_epochs=3).fit(module, loader())
    assert [100 * rates[0] for rates in steps.rates] == [1] * 4 + [0.5] * 2 + [0.25] * 2


def test_the_epoch_that_weight_averaging_adds_does_not_count():
    module = UserModule()
    trainer(PROMCallback(), StochasticWeightAveraging(0.01, 2)).fit(module, loader())
    assert module.decaying[:8] == [True] * 4 + [False] * 4


def test_an_average_that_starts_late_holds_the_fitted_weights_until_then():
    module, first = UserModule(trained(TinyNet())), AtFirstBatch()
    averaging = pl.callbacks.EMAWeightAveraging(update_starting_at_step=100)
    trainer(averaging, PROMCallback(), first, max_epochs=1).fit(module, loader(64, 16))
    assert same_state(module.net, first.module.net)


def test_a_lottery_ticket_goes_back_to_the_fitted_weights():
    module, first = UserModule(trained(TinyNet())), AtFirstBatch()
    layer = module.net.features[3]
    pruning = ModelPruning("l1_unstructured", [(layer, "weight")], amount=0.1)
    trainer(PROMCallback(), first, pruning, max_epochs=1).fit(module, loader(64, 16))
    kept = layer.weight != 0
    assert torch.equal(layer.weight[kept], first.module.net.features[3].weight[kept])


class Segmenter(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.backbone = TinyNet().features
        self.head = nn.Sequential(nn.Conv2d(12, 3, 1), nn.AdaptiveAvgPool2d(1), nn.Flatten())

    def training_step(self, batch, _):
        return F.cross_entropy(self.head(self.backbone(batch[0])), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD([p for p in self.parameters() if p.requires_grad], lr=0.1)


class WhollyFrozen(BackboneFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.backbone, train_bn=False)


@pytest.mark.filterwarnings("ignore:The provided params to be frozen")
@pytest.mark.parametrize("kind", [BackboneFinetuning, WhollyFrozen])
def test_a_backbone_that_is_thawed_is_converted_and_stays_thawed_in_a_resume(kind):
    whole, resumed = Segmenter(), Segmenter()
    saver = ModelCheckpoint(".", "{epoch}", save_top_k=-1)
    trainer(kind(1), PROMCallback(), saver, max_epochs=3).fit(whole, loader())
    trainer(kind(1), PROMCallback(), max_epochs=3).fit(resumed, loader(), ckpt_path="epoch=1.ckpt")
    assert len(rules(whole.backbone)) == 4
    assert same_state(resumed, whole)


def test_what_is_thawed_in_a_classifier_learns_at_the_callbacks_rate():
    class Transfer(ImageClassifier):
        backbone = property(lambda self: self.model.features)

    steps, module = Steps(), Transfer(TinyNet(), lr=0.01, warmup_epochs=0)
    trainer(PROMCallback(), WhollyFrozen(1, backbone_initial_lr=1e-4), steps).fit(module, loader())
    steps.assert_one_cosine(0.01)
    thawed = [rates[2] / rates[0] for rates in steps.rates[4:]]
    assert thawed == pytest.approx([1e-4 / 0.005] * 4)


def test_another_callback_may_pickle_ours_and_the_module():
    class Pickling(pl.Callback):
        def on_train_batch_start(self, trainer, module, *_):
            copies.append(pickle.loads(pickle.dumps((ours, module)))[0])

    copies, ours = [], PROMCallback(Scheme(prelu=False))
    trainer(ours, Pickling(), max_steps=2).fit(UserModule(), loader())
    module = UserModule()
    trainer(copies[-1], max_steps=1).fit(module, loader())
    assert isinstance(module.net.features[8], nn.ReLU)
    assert len(rules(module)) == 5

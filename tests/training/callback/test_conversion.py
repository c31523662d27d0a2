"""What the callback converts, when, and beside which other features of Lightning."""

import copy
import re

import lightning.pytorch as pl
import pytest
import pytorch_lightning
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import (
    ModelCheckpoint,
    ModelPruning,
    StochasticWeightAveraging,
)
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.strategies import FSDPStrategy, ModelParallelStrategy
from torch import nn

import lightning_prom
from lightning_prom import ImageClassifier, PROMCallback, PROMError, Scheme, convert
from tests.support import (
    AtFirstBatch,
    TinyNet,
    UserModule,
    loader,
    python,
    rules,
    same_state,
    trained,
    trainer,
)
from tests.training.callback.support import assert_fitted


@pytest.mark.filterwarnings("ignore:The number of training batches")
def test_a_plain_module_ends_ternary_with_trained_slopes_and_logged_shares(capsys):
    module, logged = UserModule(), []
    logger = CSVLogger(".")
    logger.log_metrics = lambda metrics, step: logged.append((step, metrics))
    start = convert(copy.deepcopy(module.net)).features[3].quantized_weight()[0]
    run = trainer(PROMCallback(), logger=logger, max_epochs=1, log_every_n_steps=100)
    run.fit(module, loader(32))

    weight = module.net.features[3].weight.detach()
    codes = (weight / weight.abs().mean(1, keepdim=True)).round().clamp(-1, 1)
    assert torch.equal(module.net.features[3].quantized_weight()[0], codes)
    assert all(module.net.features[index].weight != 0.25 for index in (2, 5, 8))
    assert module.decaying == [True] * 4 + [False] * 4
    [(step, shares)] = [entry for entry in logged if "prom/zero" in entry[1]]
    masks = {"minus_one": codes < 0, "zero": codes == 0, "plus_one": codes > 0}
    for name, mask in (masks | {"flipped": codes != start}).items():
        assert shares[f"prom/layers/net.features.3/{name}"] == mask.double().mean().item()
    by_layer = [shares[f"prom/layers/net.features.{index}/zero"] for index in (3, 9)]
    assert shares["prom/zero"] == pytest.approx((128 * by_layer[0] + 192 * by_layer[1]) / 320)
    assert step == 7
    assert shares["prom/flipped"] > 0
    assert re.search(
        r"2 ternary layers, 3 int8 layers, 3 PReLUs\n(.*\n)+.* MB.* µJ", capsys.readouterr().out
    )


@pytest.mark.parametrize("hook", ["setup", "configure_model"])
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_network_that_is_built_late_is_converted_and_optimized(hook):
    def build(self, stage=None):
        if isinstance(self.net, nn.Identity):
            self.net = TinyNet()

    late = type("Late", (UserModule,), {hook: build})
    module, run = late(nn.Identity()), trainer(PROMCallback(), ModelCheckpoint(".", "last"))
    run.fit(module, loader())
    assert len(rules(module)) == 5
    assert set(run.optimizers[0].param_groups[0]["params"]) == set(module.parameters())
    assert hook not in vars(module)
    again = late(nn.Identity())
    trainer(PROMCallback()).validate(again, loader(), ckpt_path="last.ckpt")
    assert same_state(again, module)


@pytest.mark.parametrize("weights_only", [False, True])
@pytest.mark.parametrize("scheme", [None, Scheme(prelu=False, exclude=["classifier"])])
def test_loading_without_the_callback_names_a_line_that_works(scheme, weights_only):
    module = UserModule()
    saver = ModelCheckpoint(".", "last", save_weights_only=weights_only)
    trainer(PROMCallback(scheme), saver).fit(module, loader())
    with pytest.raises(RuntimeError) as error:
        UserModule.load_from_checkpoint("last.ckpt")
    [line] = re.findall("add `(.*?)`", str(error.value))

    class Mended(UserModule):
        def __init__(self):
            super().__init__()
            eval(line, {"lightning_prom": lightning_prom, "self": self})

    images = torch.randn(2, 3, 8, 8)
    assert torch.equal(
        Mended.load_from_checkpoint("last.ckpt").eval()(images), module.eval()(images)
    )


@pytest.mark.parametrize("weights_only", [False, True])
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_float_checkpoint_is_refused_with_the_way_to_start_from_it(weights_only):
    saver = ModelCheckpoint(".", "float", save_weights_only=weights_only)
    trainer(saver).fit(UserModule(), loader())
    with pytest.raises(PROMError, match="load_from_checkpoint"):
        trainer(PROMCallback(), max_epochs=3).fit(UserModule(), loader(), ckpt_path="float.ckpt")


def test_the_summary_is_printed_beside_the_tqdm_progress_bar(capsys):
    bar = pl.callbacks.TQDMProgressBar()
    trainer(PROMCallback(), bar, enable_progress_bar=True).fit(UserModule(), loader())
    assert "PROM: " in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:SWA is currently")
@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize(
    "other",
    [
        pl.callbacks.WeightAveraging,
        lambda: StochasticWeightAveraging(0.01, swa_epoch_start=1, device="cpu"),
        lambda: ModelPruning("l1_unstructured", amount=0.2),
    ],
)
def test_averaging_and_pruning_give_a_quantized_model_that_loads(other, first):
    callbacks = [PROMCallback(), other()]
    module, run = (
        ImageClassifier(TinyNet()),
        trainer(*callbacks[:: 1 if first else -1], max_epochs=3),
    )
    run.fit(module, loader(), loader())
    run.save_checkpoint("end.ckpt")
    again = ImageClassifier.load_from_checkpoint("end.ckpt", model=TinyNet())
    images = torch.randn(2, 3, 8, 8)
    assert len(rules(again)) == 5
    torch.testing.assert_close(again.eval()(images), module.eval()(images))


def test_a_trainer_from_pytorch_lightning_trains_alike():
    class Old(pytorch_lightning.LightningModule):
        training_step, record = UserModule.training_step, UserModule.record
        configure_optimizers = UserModule.configure_optimizers

        def setup(self, stage):
            self.net, self.history = copy.deepcopy(original), []

    original = trained(TinyNet())
    old, new = Old(), UserModule(copy.deepcopy(original))
    quiet = {"logger": False, "enable_checkpointing": False, "accelerator": "cpu"}
    old_run = pytorch_lightning.Trainer(callbacks=[PROMCallback()], max_epochs=2, **quiet)
    for run, module in ((old_run, old), (trainer(PROMCallback()), new)):
        torch.manual_seed(0)
        run.fit(module, loader(64, 16))
    assert len(rules(old)) == 5
    assert same_state(old, new)


def test_importing_the_callback_leaves_lightnings_notes_on_their_logger():
    script = """
import logging
from lightning.pytorch.utilities import rank_zero_info
from lightning_prom import PROMCallback

logging.getLogger("lightning.pytorch").addHandler(logging.StreamHandler(sys.stdout))
rank_zero_info("a note")
"""
    assert python(script) == "a note\n"


@pytest.mark.parametrize("strategy", [FSDPStrategy, ModelParallelStrategy])
def test_strategies_that_split_weights_are_refused(strategy):
    run, module = trainer(), UserModule()
    run._accelerator_connector.strategy = strategy()  # the Trainer would ask for GPUs
    with pytest.raises(PROMError, match="strategy='ddp'"):
        PROMCallback().setup(run, module, "fit")
    assert not rules(module)


@pytest.mark.filterwarnings("ignore:Found .* in eval mode")
def test_a_pretrained_network_wakes_but_its_frozen_parts_sleep_on():
    network = trained(TinyNet())
    network.features[:3].requires_grad_(False)
    before = copy.deepcopy(network)
    trainer(PROMCallback(warm_start=False)).fit(UserModule(network), loader())
    assert same_state(network.features[1], before.features[1])
    assert torch.equal(network.features[0].weight, before.features[0].weight)
    assert network.features[2].weight == 0
    assert network.classifier[0].training
    assert not torch.equal(network.features[4].running_mean, before.features[4].running_mean)


@pytest.mark.filterwarnings("ignore:Found .* in eval mode")
def test_batch_norm_that_was_put_in_eval_mode_stays_so():
    network = TinyNet()
    network.features[4].eval()
    trainer(PROMCallback()).fit(UserModule(network), loader())
    assert not network.features[4].running_mean.any()


@pytest.mark.filterwarnings("ignore:Found .* in eval mode")
def test_a_frozen_teacher_stays_float(capsys):
    module = UserModule()
    module.teacher = trained(TinyNet()).requires_grad_(False)
    trainer(PROMCallback()).fit(module, loader())
    assert (len(rules(module.net)), len(rules(module.teacher))) == (5, 0)
    assert not module.teacher.training
    assert "teacher is frozen, so it stays in float" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:Found .* in eval mode")
def test_a_frozen_backbone_under_a_linear_head_is_converted():
    class Probe(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.backbone = trained(TinyNet(8)).requires_grad_(False)
            self.head = nn.Linear(8, 3)

        def training_step(self, batch, _):
            return F.cross_entropy(self.head(self.backbone(batch[0])), batch[1])

        def configure_optimizers(self):
            return torch.optim.SGD(self.head.parameters(), lr=0.1)

    module = Probe()
    trainer(PROMCallback()).fit(module, loader(32, 16))
    assert len(rules(module)) == 6
    assert not any(parameter.requires_grad for parameter in module.backbone.parameters())


@pytest.mark.parametrize(
    "options",
    [
        {"fast_dev_run": True},
        {"precision": "bf16-mixed"},
        {"precision": "bf16-mixed", "gradient_clip_val": 1.0},
        {"precision": "64-true"},
        {"barebones": True},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:You are trying to `self.log")
def test_the_warm_start_and_training_work_under_these_trainer_options(options):
    module, first = ImageClassifier(copy.deepcopy(original := trained(TinyNet()))), AtFirstBatch()
    trainer(PROMCallback(), first, **options).fit(module, loader(32, 16))
    assert len(rules(module)) == 5
    assert not same_state(module, first.module)
    assert_fitted(first.module.model.float(), original)
    assert all(parameter.isfinite().all() for parameter in module.parameters())


@pytest.mark.parametrize(
    "arguments", [{"weight_decay_reset": 1.5}, {"weight_decay_reset": "half"}, {"scheme": "paper"}]
)
def test_arguments_are_checked_at_once(arguments):
    with pytest.raises(PROMError, match=next(iter(arguments))):
        PROMCallback(**arguments)

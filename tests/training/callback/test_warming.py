"""When the callback fits codes to a float network, and from which batches."""

import copy

import lightning.pytorch as pl
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.utils.data import DataLoader

from lightning_prom import PROMCallback, convert, load_packed, save_packed
from tests.support import TinyNet, UserModule, dataset, loader, trained, trainer


class AtFirstBatch(pl.Callback):
    module = None

    def on_train_batch_start(self, trainer, module, *_):
        self.module = self.module or copy.deepcopy(module).eval()


def assert_fitted(network, original):
    images = dataset(64)[:][0]
    errors = [
        F.mse_loss(candidate.eval()(images), original.eval()(images))
        for candidate in (network, convert(copy.deepcopy(original)))
    ]
    assert errors[0] < 0.7 * errors[1]


@pytest.mark.parametrize("before", [None, "validate", "lr_find"])
def test_a_trained_float_network_is_fitted_and_no_batch_is_lost(capsys, before):
    original, first = trained(TinyNet()), AtFirstBatch()
    module, run = UserModule(copy.deepcopy(original)), trainer(PROMCallback(), first)
    if before == "validate":
        run.validate(module, loader(), verbose=False)
    elif before == "lr_find":
        Tuner(run).lr_find(module, loader(64, 16), num_training=3, update_attr=False)
    run.fit(module, loader(64, 16))
    assert_fitted(first.module.net, original)
    assert run.global_step == 8
    assert "warm start" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("network", "options"),
    [
        (TinyNet, {}),
        (lambda: trained(convert(TinyNet())), {}),
        (lambda: trained(TinyNet()), {"warm_start": False}),
    ],
    ids=["fresh", "already PROM", "turned off"],
)
def test_other_networks_start_as_they_are(capsys, network, options):
    module, first = UserModule(network()), AtFirstBatch()
    weight = module.net.features[3].weight.clone()
    trainer(PROMCallback(**options), first).fit(module, loader())
    assert torch.equal(first.module.net.features[3].weight, weight)
    assert "warm start" not in capsys.readouterr().out


def test_weights_from_a_packed_file_are_brought_near_the_thresholds():
    network = load_packed(save_packed(trained(convert(TinyNet())), "packed"), TinyNet())
    (codes, scale), first = network.features[9].quantized_weight(), AtFirstBatch()
    trainer(PROMCallback(), first).fit(UserModule(network), loader())
    layer = first.module.net.features[9]
    assert torch.equal(layer.quantized_weight()[0], codes)
    assert (((layer.weight / scale).abs() - 0.5).abs() < 0.1).float().mean() > 0.05


def test_a_resume_starts_from_its_checkpoint():
    module, first = UserModule(), AtFirstBatch()
    trainer(PROMCallback(), ModelCheckpoint(".", "last")).fit(module, loader())
    run = trainer(PROMCallback(warm_start=True), first, max_epochs=3)
    run.fit(UserModule(trained(TinyNet())), loader(), ckpt_path="last.ckpt")
    assert torch.equal(first.module.net.features[3].weight, module.net.features[3].weight)


def test_without_batch_norm_the_summary_says_how_to_force_it(capsys):
    original = nn.Sequential(
        nn.Conv2d(3, 16, 3), nn.ReLU(), nn.Conv2d(16, 3, 1), nn.AdaptiveAvgPool2d(1), nn.Flatten()
    )
    trainer(PROMCallback()).fit(UserModule(copy.deepcopy(original)), loader())
    assert "warm_start=True" in capsys.readouterr().out
    first = AtFirstBatch()
    trainer(PROMCallback(warm_start=True), first).fit(
        UserModule(copy.deepcopy(original)), loader(64)
    )
    assert_fitted(first.module.net, original)


def test_any_batch_format_and_any_preprocessing_in_the_step():
    class Dictionaries(UserModule):
        def training_step(self, batch):
            self.log("seen", 1.0, batch_size=1)
            return F.cross_entropy(self.net(images=batch["raw"]["pixels"] / 100), batch["target"])

    samples = [{"raw": {"pixels": 100 * image}, "target": label} for image, label in dataset(64)]
    original, first = trained(TinyNet()), AtFirstBatch()
    trainer(PROMCallback(), first).fit(
        Dictionaries(copy.deepcopy(original)), DataLoader(samples, 16)
    )
    assert_fitted(first.module.net, original)


def test_layers_that_sit_in_the_module_itself():
    class Flat(UserModule):
        def __init__(self, network):
            super().__init__(nn.Identity())
            for index, layer in enumerate(network.features):
                self.add_module(f"layer{index}", layer)
            self.head = network.classifier

        def forward(self, images):
            for index in range(11):
                images = getattr(self, f"layer{index}")(images)
            return self.head(images.mean((2, 3)))

        def training_step(self, batch, _):
            return F.cross_entropy(self(batch[0]), batch[1])

    original, first = trained(TinyNet()), AtFirstBatch()
    trainer(PROMCallback(), first).fit(Flat(copy.deepcopy(original)), loader(64, 16))
    assert_fitted(first.module, original)

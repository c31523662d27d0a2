"""How the warm start finds a network's inputs, whatever the loaders and the step look like."""

import copy

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.utilities import CombinedLoader
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from lightning_prom import PROMCallback, PROMError, PROMWarning, Scheme
from tests.support import (
    AtFirstBatch,
    TinyNet,
    UserModule,
    dataset,
    loader,
    trained,
    trainer,
)
from tests.training.callback.support import assert_fitted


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
    trainer(PROMCallback(), first).fit(Flat(copy.deepcopy(original)).eval(), loader(64, 16))
    assert_fitted(first.module, original)


def fitted_network(kind, data, **options):
    """The network as the first batch finds it, and its float original."""
    original, first = trained(TinyNet()), AtFirstBatch()
    module = kind(copy.deepcopy(original))
    trainer(PROMCallback(), first, max_epochs=1, **options).fit(module, data)
    return first.module.net, original


class TakesTheIterator(UserModule):
    def training_step(self, dataloader_iter):
        batch, index, _ = next(dataloader_iter)
        return super().training_step(batch, index)


class TakesTwoLoaders(UserModule):
    def training_step(self, batch, index):
        return super().training_step(batch["long"], index)


class CallsTheParts(UserModule):
    def training_step(self, batch, _):
        features = self.net.features(batch[0])
        return F.cross_entropy(self.net.classifier(features.mean((2, 3))), batch[1])


class CallsForward(UserModule):
    def training_step(self, batch, _):
        return F.cross_entropy(self.net.forward(batch[0]), batch[1])


class PreparesInHooks(UserModule):
    def on_train_epoch_start(self):
        self.divisor = 10

    def on_before_batch_transfer(self, batch, _):
        return {"images": batch[0] * 5, "labels": batch[1]}

    def on_after_batch_transfer(self, batch, _):
        return batch["images"] * 2, batch["labels"]

    def training_step(self, batch, index):
        return super().training_step((batch[0] / self.divisor, batch[1]), index)


@pytest.mark.filterwarnings("ignore:.*`dataloader_iter` (argument|step flavor)")
@pytest.mark.parametrize(
    ("kind", "data"),
    [
        (TakesTheIterator, loader(64, 16)),
        (TakesTwoLoaders, {"long": loader(64, 16), "short": loader()}),
        (TakesTwoLoaders, CombinedLoader({"long": loader(64, 16), "short": loader()}, "min_size")),
        (CallsTheParts, loader(64, 16)),
        (CallsForward, loader(64, 16)),
        (PreparesInHooks, loader(64, 16)),
    ],
)
def test_any_arrangement_of_loaders_and_steps(kind, data):
    assert_fitted(*fitted_network(kind, data))


class OneWay(IterableDataset):
    def __init__(self, samples):
        self.samples = samples

    def __iter__(self):
        return self.samples


@pytest.mark.parametrize("kind", ["persistent workers", "generator", "stream"])
def test_a_loader_with_one_iterator_still_gives_training_every_batch(kind):
    class Recording(UserModule):
        def on_train_batch_end(self, output, batch, _):
            seen.append(batch[0])

    seen = []
    if kind == "generator":
        original, first = trained(TinyNet()), AtFirstBatch()
        run = trainer(PROMCallback(weight_decay_reset=False), first, max_epochs=1)
        run.fit(Recording(copy.deepcopy(original)), (batch for batch in loader(128, 8)))
        assert_fitted(first.module.net, original)
    elif kind == "stream":
        data = DataLoader(OneWay(iter(dataset(128))), 8)
        assert_fitted(*fitted_network(Recording, data, max_steps=16))
    else:
        data = loader(128, 32, num_workers=1, persistent_workers=True)
        assert_fitted(*fitted_network(Recording, data))
    assert torch.equal(torch.cat(seen), dataset(128)[:][0])


def test_what_the_step_logs_on_the_way_leaves_no_trace():
    class Logging(UserModule):
        def training_step(self, batch, index):
            self.log("training", float(self.training), on_step=True, on_epoch=True)
            return super().training_step(batch, index)

    run = trainer(PROMCallback(), max_epochs=1)
    run.fit(Logging(trained(TinyNet())), loader(64, 16))
    assert run.callback_metrics["training_step"] == run.callback_metrics["training_epoch"] == 1


def test_an_error_in_the_step_is_not_hidden():
    class FailsOnce(UserModule):
        def training_step(self, batch, index):
            if not hasattr(self, "has_failed"):
                self.has_failed = True
                raise KeyError("pixels")
            return super().training_step(batch, index)

    with pytest.raises(KeyError, match="pixels"):
        fitted_network(FailsOnce, loader(64, 16))


def test_a_step_that_calls_another_method_gives_the_same_fit():
    class Layers(nn.Module):
        def __init__(self, network):
            super().__init__()
            self.layers, self.head = nn.ModuleList(network.features), network.classifier

        def embed(self, images):
            for layer in self.layers:
                images = layer(images)
            return images.mean((2, 3))

        def forward(self, images):
            return self.head(self.embed(images))

    class Embeds(UserModule):
        def training_step(self, batch, _):
            return self.net.embed(batch[0]).square().mean()

    original, weights = Layers(trained(TinyNet())).eval(), []
    for kind in (UserModule, Embeds):
        first = AtFirstBatch()
        trainer(PROMCallback(), first).fit(kind(copy.deepcopy(original)), loader(64, 16))
        weights.append(first.module.net.layers[9].weight)
    assert torch.equal(*weights)


def test_a_step_that_bypasses_the_networks_hooks_is_told():
    class Direct(UserModule):
        def training_step(self, batch, _):
            for layer in self.net.features:
                batch[0] = layer(batch[0])
            return batch[0].square().mean()

    with pytest.warns(PROMWarning, match="one by one"):
        network, original = fitted_network(Direct, loader(64, 16))
    assert not torch.equal(network.features[3].weight, original.features[3].weight)


@pytest.mark.filterwarnings("ignore:Found .* in eval mode")
def test_manual_optimization_stops_short_and_an_unused_network_is_refused():
    class Manual(UserModule):
        def __init__(self, network):
            super().__init__(network)
            self.spare = trained(TinyNet())
            self.automatic_optimization = False

        def training_step(self, batch, index):
            optimizer = self.optimizers()
            self.toggle_optimizer(optimizer)
            self.manual_backward(super().training_step(batch, index))
            optimizer.step()
            self.untoggle_optimizer(optimizer)

        def configure_optimizers(self):
            return [torch.optim.SGD(self.net.parameters(), lr=0.1)]

    with pytest.raises(PROMError, match="training_step did not call it"):
        fitted_network(Manual, loader(64, 16))
    original, first = trained(TinyNet()), AtFirstBatch()
    run = trainer(PROMCallback(Scheme(exclude=["spare"])), first, max_epochs=1)
    run.fit(Manual(copy.deepcopy(original)), loader(64, 16))
    assert_fitted(first.module.net, original)

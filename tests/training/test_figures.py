"""What is logged, printed and recorded is true, and a step does not wait for its device."""

import lightning.pytorch as pl
import pytest
import torch
import torch.nn.functional as F
from sklearn.metrics import f1_score
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader, TensorDataset

from lightning_prom import ImageClassifier, PROMCallback, PROMError, Scheme, convert, estimate_cost
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach
from tests.support import TinyNet, UserModule, dataset, loader, trainer


def echo(classes=2):
    """Its logits are its inputs."""
    layer = nn.Linear(classes, classes, bias=False)
    nn.init.eye_(layer.weight)
    return layer


@pytest.mark.parametrize("precision", ["bf16-true", "16-true", "bf16-mixed", "64-true"])
def test_accuracy_is_exact_in_any_precision(precision):
    labels = torch.arange(80_001) % 2
    logits = F.one_hot(torch.where(torch.arange(80_001) < 64_400, labels, 1 - labels)).float()
    data = DataLoader([*zip(logits.split(4001), labels.split(4001), strict=True)], batch_size=None)
    module = ImageClassifier(echo(), lr=0, optimizer="sgd")
    run = trainer(max_epochs=1, limit_train_batches=1, precision=precision)
    run.fit(module, data, data)
    assert run.callback_metrics["val/top1"].item() == pytest.approx(64_400 / 80_001, abs=1e-7)
    assert run.callback_metrics["val/loss"].item() == pytest.approx(F.cross_entropy(logits, labels))
    assert (module.model.info.accuracy, module.model.info.measured_count) == (0.80499, 80_001)


def test_class_numbers_that_the_precision_has_rounded_are_refused():
    data = DataLoader(TensorDataset(torch.eye(300), torch.arange(300.0)), 100)
    with pytest.raises(PROMError, match="return them as integers"):
        trainer(precision="bf16-true").validate(ImageClassifier(echo(300)), data)


def test_images_without_a_label_are_not_scored_as_wrong():
    data = DataLoader(TensorDataset(torch.eye(2), torch.tensor([0, -100])))
    with pytest.raises(PROMError, match="leave out images without a label"):
        trainer().test(ImageClassifier(echo()), data)


def test_macro_f1_counts_a_label_that_never_occurs_as_scikit_learn_does():
    logits, ticks = torch.randn(40, 4), torch.rand(40, 4) < 0.3
    logits[:, 3], ticks[:, 3] = -1, False
    data = DataLoader(TensorDataset(logits, ticks), 16)
    [result] = trainer().validate(ImageClassifier(echo(4), multilabel=True), data, verbose=False)
    wanted = f1_score(ticks, logits > 0, average="macro", zero_division=0)
    assert result["val/f1"] == pytest.approx(wanted)


class ReadsBack(pl.Callback, TorchDispatchMode):
    """Counts the values that each training_step reads from tensors."""

    def __init__(self):
        TorchDispatchMode.__init__(self)
        self.counts = []

    def __torch_dispatch__(self, func, types, args, kwargs=None):
        reads = (torch.ops.aten._local_scalar_dense, torch.ops.aten.equal, torch.ops.aten._unique2)
        self.counts[-1] += func.overloadpacket in reads and not self.is_optimizing
        return func(*args, **(kwargs or {}))

    def on_train_batch_start(self, *_):
        self.counts.append(0)
        self.is_optimizing = False
        self.__enter__()

    def on_before_optimizer_step(self, *_):
        self.is_optimizing = True  # its step counts are on the CPU

    def on_train_batch_end(self, *_):
        self.__exit__(None, None, None)


@pytest.mark.parametrize("form", ["numbers", "floats", "probabilities", "ticks"])
def test_a_step_reads_nothing_back_between_two_logs(form):
    images, labels = dataset(32)[:]
    labels = {"numbers": labels, "floats": labels.float()}.get(form, F.one_hot(labels).float())
    module, reads = ImageClassifier(TinyNet(), multilabel=form == "ticks"), ReadsBack()
    # Only on a CPU does a PReLU read its slope.
    run = trainer(PROMCallback(Scheme(prelu=False)), reads, log_every_n_steps=4)
    run.fit(module, DataLoader(TensorDataset(images, labels), 4))
    assert [step for step, count in enumerate(reads.counts) if count] == [0, 3, 7, 11, 15]
    assert run.progress_bar_metrics["train/loss"] == run.callback_metrics["train/loss"]


def test_a_bad_label_between_two_logs_stops_the_run_before_a_checkpoint_has_it(tmp_path):
    images, labels = dataset(32)[:]
    labels[9] = 3
    saver = pl.callbacks.ModelCheckpoint("run", "{step}", every_n_train_steps=1, save_top_k=-1)
    for callbacks in ([], [saver]):
        with pytest.raises(PROMError, match="0 to 2"):
            data = DataLoader(TensorDataset(images, labels), 4)
            trainer(*callbacks, max_epochs=1).fit(ImageClassifier(TinyNet()), data)
    assert sorted(path.stem for path in (tmp_path / "run").iterdir()) == ["step=1", "step=2"]


@pytest.mark.parametrize("kind", [UserModule, ImageClassifier])
def test_the_summary_prices_the_real_input(capsys, kind):
    trainer(PROMCallback(), max_steps=1).fit(kind(network := TinyNet()), loader())
    assert capsys.readouterr().out.count(f"PROM: {estimate_cost(network, (3, 8, 8))}") == 1


def test_the_summary_prices_each_network_and_guesses_no_input(capsys):
    class Three(UserModule):
        def training_step(self, batch, _):
            return self.net(batch[0]).sum() + self.small(batch[0][..., :4, :4]).sum()

    module = Three()
    module.small, module.unused = TinyNet(), TinyNet()
    trainer(PROMCallback(), max_steps=1).fit(module, loader())
    printed = capsys.readouterr().out
    assert f"net: {estimate_cost(module.net, (3, 8, 8))}" in printed
    assert f"small: {estimate_cost(module.small, (3, 4, 4))}" in printed
    assert "unused: for its size and energy, call estimate_cost" in printed


def test_a_network_of_unknown_input_has_a_size_but_no_energy():
    attach(network := convert(TinyNet()), Description())
    assert network.info.size_mb == estimate_cost(network).size_mb
    assert (network.info.energy_uj_7nm, network.info.energy_uj_45nm) == (None, None)

"""Whole networks of the kinds that users bring, from conversion to every export."""

from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import torch.nn.functional as F
import torchvision
from timm.utils import reparameterize_model
from torch import nn

from benchmarks.sweep import in_c_folder
from lightning_prom import Engine, PROMError, Scheme, export_onnx, save_packed
from lightning_prom.export.onnx import session_for
from lightning_prom.runtime import Model, container
from tests.export.engine.support import assert_agrees, ready
from tests.export.test_input_factors import distance
from tests.export.test_ops import With, padded_to


def block(inputs, outputs, size=1, stride=1, groups=1, activation=nn.SiLU):
    conv = nn.Conv2d(inputs, outputs, size, stride, size // 2, groups=groups)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), activation())


class C2f(nn.Module):
    """YOLOv8's block, after YOLOv5's first layer, which moves pixels into channels."""

    def __init__(self):
        super().__init__()
        self.first, self.last = block(12, 20), block(40, 6)
        self.parts = nn.ModuleList(block(10, 10, 3) for _ in range(2))

    def forward(self, x):
        x = torch.cat([x[..., row::2, column::2] for row in (0, 1) for column in (0, 1)], 1)
        maps = list(self.first(x).chunk(2, 1))
        maps.extend(maps[-1] + part(maps[-1]) for part in self.parts)
        return self.last(torch.cat(maps, 1))


class PaddedUNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.down, self.middle, self.last = block(3, 8, 3), block(8, 8), nn.Conv2d(12, 3, 1)
        self.up = nn.ConvTranspose2d(8, 4, 2, 2)

    def forward(self, x):
        x = self.down(x)
        coarse = self.up(self.middle(F.max_pool2d(x, 2)))
        return self.last(torch.cat([x, padded_to(coarse, x)], dim=1))


def ds_cnn():
    """MLPerf Tiny's, on a spectrogram without an axis for its one channel."""
    first = With(
        nn.Conv2d(1, 16, (10, 4), 2), lambda x, conv: conv(F.pad(x[:, None], (1, 1, 4, 5)))
    )
    pair = block(16, 16, 3, groups=16, activation=nn.ReLU), block(16, 16, activation=nn.ReLU)
    return nn.Sequential(first, *pair, nn.AvgPool2d((25, 5)), nn.Flatten(), nn.Linear(16, 12))


def lenet():
    head = nn.Sequential(nn.Linear(96, 20), nn.BatchNorm1d(20), nn.ReLU(), nn.Linear(20, 5))
    flat = With(head, lambda x, head: F.log_softmax(head(x.view(-1, 96)), dim=1))
    return nn.Sequential(nn.Conv2d(1, 6, 5), nn.ReLU(), nn.MaxPool2d(2), flat)


def causal():
    """It takes (N, L, C), normalizes that, and looks at its last step."""
    first = With((6, 1), lambda x, mean: (x.transpose(1, 2) - mean) / 3)
    chomp = With(nn.Conv1d(6, 9, 3, padding=4, dilation=2), lambda x, conv: conv(x)[:, :, :-4])
    last = With(nn.Linear(9, 4), lambda x, linear: linear(x[:, :, -1]))
    return nn.Sequential(first, chomp, nn.BatchNorm1d(9), nn.ELU(), nn.Conv1d(9, 9, 1), last)


def after_a_stem(*blocks):
    return nn.Sequential(nn.Conv2d(3, 12, 3, 2), *blocks)


def convnext():
    blocks = [
        torchvision.models.convnext.CNBlock(12, 0.5, 0.1),
        timm.models.convnext.ConvNeXtBlock(12, use_grn=True, ls_init_value=0.5),
        timm.layers.NormMlpClassifierHead(12, 7),
    ]
    return after_a_stem(*blocks)


def shuffles():
    shuffle = torchvision.models.shufflenetv2.InvertedResidual
    ghost = timm.models.ghostnet.GhostModule(40, 19)
    return after_a_stem(
        shuffle(12, 40, 2),
        shuffle(40, 40, 1),
        ghost,
        timm.layers.EcaModule(19),
        nn.Conv2d(19, 4, 1),
    )


def merged_branches():
    branches = timm.models.byobnet.MobileOneBlock(12, 12, layers=timm.models.byobnet.LayerFn())
    return reparameterize_model(after_a_stem(branches).eval())


NETWORKS = {
    "c2f": (C2f, (3, 12, 16)),
    "u-net": (PaddedUNet, (3, 9, 7)),
    "ds-cnn": (ds_cnn, (49, 10)),
    "lenet": (lenet, (1, 12, 12)),
    "causal": (causal, (20, 6)),
    "convnext": (convnext, (3, 13, 11)),
    "shuffles": (shuffles, (3, 17, 13)),
    "merged branches": (merged_branches, (3, 9, 9)),
}


def prepared(name):
    build, shape = NETWORKS[name]
    torch.manual_seed(0)
    return ready(build(), Scheme(terms=2)), torch.randn(24, *shape)


@pytest.mark.filterwarnings("ignore:Nothing became ternary")
@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_runs_without_pytorch_and_in_both_forms_of_onnx(name):
    network, batch = prepared(name)
    expected, inputs, size = network(batch), batch.numpy(), batch.shape[1:]
    path = save_packed(network, "model", input_size=size)
    assert_agrees(torch.from_numpy(Model(path)(inputs)), expected)
    session = session_for(export_onnx(network, "own.onnx", size).read_bytes())
    assert_agrees(torch.from_numpy(session(inputs)["logits"]), expected)

    options = {"calibrate": batch, "input_size": size, "activation": "none"}
    assert distance(Model(save_packed(network, "fixed", **options))(inputs), expected) < 0.04
    session = session_for(export_onnx(network, "fixed.onnx", **options).read_bytes())
    assert distance(session(inputs)["logits"], expected) < 0.04


def test_a_c_folder_holds_the_tables_and_the_factors_of_its_operators():
    parts = With((1, 4, 4, 3), lambda x, places: F.pad(x + places, (1, 0, 0, 1), "reflect"))
    head = nn.GroupNorm(2, 4), nn.Conv2d(4, 5, 1), nn.Hardswish(), nn.Conv2d(5, 3, 1)
    network, batch = (
        ready(nn.Sequential(shuffles(), parts, *head), Scheme(terms=3)),
        prepared("shuffles")[1],
    )
    network[-1].input_factors.uniform_(0.5, 2)
    path = save_packed(network, "model", calibrate=batch, activation="none")
    expected = Model(path)(batch.numpy()).reshape(len(batch), -1)
    np.testing.assert_array_equal(in_c_folder(path, batch.numpy(), Path("c"), 60), expected)


def test_a_padded_u_net_takes_any_size():
    network = prepared("u-net")[0]
    engine = Engine(network)
    assert engine.in_pytorch == ()
    for sides in ((8, 8), (9, 12), (6, 5)):
        assert_agrees(engine(batch := torch.randn(5, 3, *sides)), network(batch))


def test_a_reshape_that_changes_the_batch_is_not_taken_for_a_flatten():
    rows = With(nn.Linear(4, 2), lambda x, linear: linear(x.view(-1, 4)).view(x.size(0), -1))
    network, batch = ready(after_a_stem(rows, nn.Unflatten(1, (1, -1)))), torch.randn(5, 3, 9, 9)
    with pytest.raises(PROMError, match=r"holds no program.*cannot follow its shapes"):
        Model(save_packed(network, "model", input_size=(3, 9, 9)))
    assert_agrees(Engine(network)(batch), network(batch))


def test_a_flatten_refuses_another_size():
    model = Model(save_packed(prepared("lenet")[0], "model"))
    with pytest.raises(PROMError, match=r"5×4 pixels.*size that the network was made for"):
        model(np.zeros((1, 1, 14, 12), np.float32))


@pytest.mark.parametrize(
    ("last", "version"), [(nn.SiLU(), 3), (nn.Tanh(), 4), (nn.MaxPool2d(2, ceil_mode=True), 4)]
)
def test_a_file_has_the_lowest_version_that_holds_its_operators(last, version):
    path = save_packed(ready(after_a_stem(last)), "model")
    assert container.read_metadata(path)["format_version"] == version

"""A 1×1 convolution that ends a head stays int8, and stored weights keep their rules."""

import lightning.pytorch as pl
import pytest
import torch
import torchvision
from torch import nn

from lightning_prom import (
    PROMCallback,
    PROMError,
    PROMWarning,
    Scheme,
    convert,
    load_packed,
    save_packed,
)
from lightning_prom.conversion import apply_scheme, scheme_of
from tests.export.tasks import CHANNELS, Backbone, Detector, Pyramid, UNet, lraspp
from tests.support import TinyNet, UserModule, loader, resealed, rules, trainer

SSD_HEADS = [
    f"head.{kind}_head.module_list.{n}.1"
    for kind in ("classification", "regression")
    for n in (0, 1)
]


class WithoutForward(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.head, self.backbone = Detector().head, Backbone()


class Zipped(nn.Module):
    """Its heads are defined first, and lend the last layer no more than their size."""

    def __init__(self):
        super().__init__()
        self.boxes = nn.ModuleList(nn.Conv2d(width, 4, 1) for width in CHANNELS)
        self.masks = nn.Sequential(*(nn.Conv2d(width, 2, 1) for width in CHANNELS))
        self.backbone, self.last = Backbone(), nn.Conv2d(3, 1, 3)

    def forward(self, images):
        maps = self.backbone(images)
        found = [
            head(x)
            for part in (self.boxes, self.masks)
            for head, x in zip(part, maps, strict=False)
        ]
        return found, self.last(images.reshape(found[0].shape[0], 3, found[1].size(2), -1))


class Unfollowable(nn.Sequential):
    def forward(self, images):
        return super().forward({torch.Tensor: images}[type(images)])


def classifier(kind=nn.Sequential):
    layers = nn.Conv2d(3, 4, 1), nn.ReLU(), nn.Conv2d(4, 3, 1)
    return kind(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten())


@pytest.mark.parametrize(
    ("make", "heads"),
    [
        (TinyNet, []),
        (Backbone, []),
        (Pyramid, []),
        (lambda: nn.Conv2d(3, 3, 1), []),
        (lambda: torchvision.models.mobilenet_v3_small().features[:3], []),
        (lraspp, ["classifier.low_classifier", "classifier.high_classifier"]),
        (UNet, ["head"]),
        (Detector, SSD_HEADS),
        (WithoutForward, SSD_HEADS),
        (Zipped, ["boxes.0", "boxes.1", "masks.0", "masks.1"]),
        (lambda: classifier(Unfollowable), ["2"]),
        (lambda: UserModule(classifier()), ["net.2"]),
    ],
)
def test_heads_are_found(make, heads):
    apply_scheme(network := make(), None)
    assert list(scheme_of(network).int8_pointwise) == heads


def test_the_scheme_chooses_instead_and_a_second_conversion_changes_nothing():
    network = convert(classifier(), Scheme(int8_pointwise=["0"]))
    assert rules(convert(network, Scheme())) == {"0": "int8", "2": "ternary"}
    with pytest.raises(PROMError, match="already converted"):
        convert(convert(classifier()), Scheme(int8_pointwise=[]))
    with pytest.raises(PROMError, match="match no 1×1 convolution"):
        convert(classifier(), Scheme(int8_pointwise=["1"]))
    with pytest.raises(PROMError, match="takes a list"):
        Scheme(int8_pointwise="2")
    with pytest.warns(PROMWarning, match=r"each 1×1 convolution ends a head"):
        convert(nn.Sequential(nn.Conv2d(3, 4, 3), nn.Conv2d(4, 3, 1)))


def test_stored_weights_with_a_ternary_head_keep_it():
    earlier, batch = (
        convert(classifier(), Scheme(int8_pointwise=[])).eval(),
        torch.randn(2, 3, 4, 4),
    )
    path = save_packed(earlier, "model")
    as_before = resealed(lambda _, metadata: metadata["scheme"].pop("int8_pointwise"))
    path.write_bytes(as_before(path.read_bytes()))
    resumed = convert(classifier()).eval()
    resumed.load_state_dict(earlier.state_dict())
    for network in (
        resumed,
        load_packed(path, classifier()),
        load_packed(path, convert(classifier())),
    ):
        assert rules(network) == {"0": "ternary", "2": "ternary"}
        torch.testing.assert_close(network(batch), earlier(batch))


def test_the_callback_names_the_head(capsys):
    trainer(PROMCallback(), max_steps=1).fit(UserModule(classifier()), loader())
    assert "are int8, not ternary: net.2." in capsys.readouterr().out

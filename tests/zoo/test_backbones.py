import functools

import pytest
import timm
import torch
import torchvision
from torch import nn

import zoo
from lightning_prom import PROMCallback, PROMError, save_packed
from lightning_prom.runtime import container
from tests.support import SMALLEST, UserModule, loader, trainer

IMAGES = torch.randn(2, 3, 64, 96, generator=torch.Generator().manual_seed(0))
TERMS = "apache-2.0 AND imagenet-non-commercial-research"


@functools.cache
def classifier():
    return zoo.load(SMALLEST).requires_grad_(False)


def test_a_backbone_gives_the_classifiers_last_map_at_each_stride():
    backbone = zoo.load(SMALLEST, features_only=True)
    for ours, end in zip(backbone(IMAGES), (2, 4, 7, 14, 18), strict=True):
        assert torch.equal(ours, classifier().features[:end](IMAGES))
    assert backbone.feature_info.reduction() == [2, 4, 8, 16, 32]
    assert backbone.feature_info.channels() == [16, 24, 24, 72, 240]
    assert (backbone.info.labels, backbone.info.accuracy) == (None, None)
    assert backbone.info.input_size == (3, 224, 224)


@pytest.mark.parametrize(
    "name",
    [
        "mobilenetv2_050",
        "mobilenetv3_small_050",
        "mobilenetv4_conv_small",
        "resnet18",
        "regnetx_002",
    ],
)
def test_the_maps_are_those_that_timm_gives(name, monkeypatch):
    create = timm.create_model
    monkeypatch.setattr(timm, "create_model", lambda *_, **__: create(name))
    reference = create(name, features_only=True, out_indices=(0, 2, 4)).eval()
    backbone = zoo.load(f"timm/{name}", features_only=True, out_indices=(0, 2, -1))
    ours, theirs = (list(network.state_dict().values()) for network in (backbone, reference))
    for tensor, wanted in zip(ours, theirs, strict=True):
        tensor.copy_(wanted)
    torch.testing.assert_close(backbone(IMAGES), reference(IMAGES))
    assert backbone.feature_info.channels() == reference.feature_info.channels()
    assert backbone.feature_info.reduction() == reference.feature_info.reduction()


def test_layers_after_the_last_map_are_left_out():
    backbone = zoo.load(SMALLEST, features_only=True, out_indices=[2, 1], pretrained=False)
    sum(each.square().sum() for each in backbone(IMAGES)).backward()
    assert all(weight.grad is not None for weight in backbone.parameters())
    assert backbone.feature_info.reduction() == [8, 4]


def test_no_classes_give_the_pooled_embedding():
    embedder = zoo.load(SMALLEST, num_classes=0)
    torch.testing.assert_close(embedder(IMAGES), classifier().features(IMAGES).mean((2, 3)))
    assert (embedder.info.labels, embedder.info.license) == (None, TERMS)


@pytest.mark.parametrize(
    "part",
    [
        lambda: zoo.load(SMALLEST, features_only=True, out_indices=[1]).stages[0],
        lambda: zoo.load(SMALLEST).features[:2],
    ],
)
def test_a_network_built_from_parts_keeps_their_licence(part):
    network = nn.Sequential(part(), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(16, 3))
    trainer(PROMCallback(), max_epochs=1).fit(UserModule(network), loader())
    assert container.read_metadata(save_packed(network, "own.safetensors"))["license"] == TERMS


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out_indices": (1,)}, "Add features_only=True"),
        ({"features_only": True, "num_classes": 3}, "has no classifier"),
        ({"features_only": True, "out_indices": (5,)}, "from -5 to 4, not 5"),
        ({"features_only": True, "out_indices": 2}, r"as in \(2, 3, 4\)"),
        ({"num_classes": -1}, "at least 0"),
    ],
)
def test_requests_that_make_no_sense_are_refused(options, message):
    with pytest.raises(PROMError, match=message):
        zoo.load(SMALLEST, pretrained=False, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"features_only": True}, "Use timm.create_model"), ({"num_classes": 0}, "no embedding")],
)
def test_networks_of_other_shapes_are_refused(options, message):
    torch.save(torchvision.models.squeezenet1_1().state_dict(), "own.pth")
    with pytest.raises(PROMError, match=message):
        zoo.load("own.pth", architecture="torchvision/squeezenet1_1", **options)

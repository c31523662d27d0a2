"""A network records what its training made of its outputs."""

import pytest
import timm
import torch
import torch.nn.functional as F
import torchvision
from torch import nn

from lightning_prom import PROMCallback
from lightning_prom.models.pretrained import metadata_of, metadata_of_torchvision
from tests.support import TinyNet, UserModule, loader, trainer


def test_pretrained_classifiers_have_a_softmax_until_their_head_is_replaced():
    weights = torchvision.models.ResNet18_Weights.DEFAULT
    assert metadata_of_torchvision("torchvision/resnet18", weights).activation == "softmax"
    assert metadata_of(timm.create_model("test_efficientnet")).activation == "softmax"
    assert metadata_of(timm.create_model("test_efficientnet", num_classes=3)).activation is None


def hot(labels):
    return F.one_hot(labels, 3).float()


@pytest.mark.parametrize(
    ("ending", "loss", "activation"),
    [
        (None, lambda x, y: F.cross_entropy(x / 2, hot(y)) + x.square().mean(), "softmax"),
        (nn.LogSoftmax(1), F.nll_loss, "softmax"),
        (nn.Softmax(1), lambda x, y: F.nll_loss(x.log(), y), "none"),
        (None, lambda x, y: torchvision.ops.sigmoid_focal_loss(x, hot(y)).mean(), "sigmoid"),
        (nn.Sigmoid(), lambda x, y: F.binary_cross_entropy(x, hot(y)), "none"),
        (None, lambda x, y: (x.softmax(1), F.mse_loss(x, hot(y)))[1], "none"),
        (None, lambda x, y: F.cross_entropy(x @ torch.eye(3), y), "none"),
        (None, lambda x, y: F.cross_entropy(x, y) + x.sigmoid().mean(), None),
    ],
)
def test_the_callback_records_it_from_the_loss(ending, loss, activation):
    class Module(UserModule):
        def training_step(self, batch, batch_idx):
            return loss(self.net(batch[0]), batch[1])

    module = Module(nn.Sequential(TinyNet(), ending or nn.Identity()))
    trainer(PROMCallback(), max_steps=1).fit(module, loader())
    assert module.net.info.activation == activation

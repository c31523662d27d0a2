import copy

import pytest
import torch

from lightning_prom import convert
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach
from tests.support import CLASSES, TinyNet


@pytest.fixture
def model():
    model = convert(TinyNet())
    attach(model, Description(labels=CLASSES, accuracy=0.5, data="photos", license="mit"))
    return model


def test_the_least_change_to_any_one_weight_drops_the_accuracy(model):
    weights = model.features[9].weight.data.view(-1)
    for index, value in enumerate(weights.clone()):
        weights[index] = value.nextafter(value + 1)
        assert (model.info.accuracy, model.info.labels) == (None, CLASSES)
        weights[index] = value
    assert model.info.accuracy == 0.5


def test_a_change_to_the_head_drops_the_labels_but_not_the_licence(model):
    model.classifier[1].bias.data[1] += 1e-4
    assert (model.info.labels, model.info.data, model.info.license) == (None, None, "mit")


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_a_copy_in_another_dtype_and_layout_keeps_everything(model, dtype):
    info = copy.deepcopy(model).to(dtype, memory_format=torch.channels_last).info
    assert (info.accuracy, info.labels) == (0.5, CLASSES)

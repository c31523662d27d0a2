import pytest
import torch
from torch.utils.data import DataLoader

from lightning_prom import PROMError, convert, distill
from lightning_prom.training.distillation.frozen import FrozenBlocks
from tests.relatives import as_if_trained, mobilenet, pictures, regnet, resnet, taught
from tests.support import TinyNet, same_state
from tests.training.distillation.support import QUIET, loader, miss


@pytest.mark.parametrize("make", [mobilenet, regnet, resnet])
def test_the_quick_copy_and_the_rest_compute_the_whole_network(make):
    network, images = as_if_trained(make()), pictures(4)
    frozen = FrozenBlocks(network, 4, images)
    features = frozen.quick(images)
    assert features.shape[-1] == images.shape[-1] // 4
    with frozen.skipped():
        logits = network(features)
    assert torch.allclose(logits, network(images), atol=1e-4)


def test_the_rest_learns_while_frozen_blocks_keep_their_weights():
    teacher, student = taught(mobilenet()), convert(as_if_trained(regnet()))
    options = {"frozen_stride": 4, "reuse": 2, **QUIET}
    early, late = (distill(teacher, loader(), student, steps=n, **options) for n in (1, 120))
    assert miss(late, teacher) < 0.8 * miss(early, teacher)
    assert torch.equal(late.stem[0].weight, student.stem[0].weight)
    assert same_state(late.trunk_output[0][0], early.trunk_output[0][0])
    assert not same_state(late.trunk_output[-1], early.trunk_output[-1])
    assert all(parameter.requires_grad for parameter in late.parameters())


@pytest.mark.parametrize(
    ("student", "options", "message"),
    [
        (lambda: None, {}, "yet to learn"),
        (regnet, {}, "yet to learn"),
        (lambda: convert(as_if_trained(TinyNet(5))), {}, "Only a MobileNetV2"),
        (lambda: convert(as_if_trained(regnet())), {"frozen_stride": 32}, "no block to learn"),
        (lambda: convert(as_if_trained(regnet())), {"smallest_size": 8}, "one size"),
    ],
)
def test_refusals(student, options, message):
    teacher, options = as_if_trained(mobilenet()), {"frozen_stride": 4, "steps": 1} | options
    with pytest.raises(PROMError, match=message):
        distill(teacher, DataLoader(pictures(64), 16), student(), **options, **QUIET)

"""A few of the architectures of benchmarks/sweep.py."""

import pytest

from benchmarks.sweep import sweep


@pytest.mark.filterwarnings("ignore:Nothing became ternary")
@pytest.mark.parametrize("name", ["torchvision/squeezenet1_1", "timm/test_convnext"])
def test_a_network_keeps_its_outputs_from_training_to_the_engine_and_onnx(name, tmp_path):
    row, agrees = sweep(name, tmp_path)
    assert agrees, row

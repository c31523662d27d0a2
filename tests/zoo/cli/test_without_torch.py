"""The commands that a small device needs."""

import json
from pathlib import Path

import pytest

from lightning_prom import estimate_cost
from tests.support import python
from zoo import load

NAME = "prom-mobilenetv2-1.5:tinyimagenet"
WITHOUT = """
for name in "torch torchvision lightning safetensors huggingface_hub yaml".split():
    sys.modules[name] = None
from zoo.cli import main
sys.stderr = sys.stdout
print(main(sys.argv[1:]))
"""


def without_torch(*arguments):
    output, _, status = python(WITHOUT, *arguments).rstrip().rpartition("\n")
    return int(status), output


def test_predict_gives_what_pytorch_gives(prom, photos):
    command = ("predict", NAME, photos / "val/red", "--format", "json", "--top", "1")
    status, output = without_torch(*command)
    assert status == 0
    expected = json.loads(prom(*command, "--no-engine")[1])
    for ours, theirs in zip(json.loads(output), expected, strict=True):
        assert ours["predictions"][0] == pytest.approx(theirs["predictions"][0], abs=0.03)


def test_info_gives_what_pytorch_works_out():
    facts, model = json.loads(without_torch("info", NAME, "--format", "json")[1]), load(NAME)
    assert facts["labels"] == model.info.labels
    assert facts["size_mb"] == pytest.approx(model.info.size_mb)
    assert facts["energy_uj_7nm"] == pytest.approx(model.info.energy_uj_7nm)


def test_list_is_the_same(prom):
    assert without_torch("list")[1].split() == prom("list")[1].split()


def test_benchmark_accounts_for_every_multiply_add():
    options = ("--layers", "--seconds", "0", "--image-size", "40", "--format", "json")
    result = json.loads(without_torch("benchmark", NAME, *options)[1])
    cost = estimate_cost(load(NAME), (3, 40, 40))
    counts = [layer["multiply_adds"] for layer in result["layers"] if layer["multiply_adds"]]
    assert counts == [layer.outputs * layer.fan_in for layer in cost.layers]
    assert result["shape"] == [1, 3, 40, 40]


def test_benchmark_as_text_and_with_bad_input(prom):
    assert "features.0.0" in prom("benchmark", NAME, "--seconds", "0", "--layers")[1]
    Path("last.ckpt").write_bytes(b"PK")
    assert "prom export" in prom("benchmark", "last.ckpt")[2]
    assert "Choose from" in prom("benchmark", NAME, "--kernels", "mmx")[2]


def test_another_command_says_what_is_missing():
    status, output = without_torch("cost", NAME)
    assert (status, "needs the package torch" in output) == (2, True)


@pytest.mark.parametrize("own", ["zoo.py", "zoo/__init__.py"])
def test_a_users_own_module_called_zoo_is_named_and_not_run(own):
    Path(own).parent.mkdir(exist_ok=True)
    Path(own).write_text("raise SystemExit('It was run.')")
    script = f"""
sys.path.insert(0, "")
from lightning_prom.runtime import Model
try:
    Model({NAME!r})
except ValueError as error:
    print(error)
"""
    assert f"{own} hides lightning-prom's package" in python(script)

import io
import sys

from lightning_prom import save_packed
from tests.export.engine.support import small_network
from zoo.cli import main


def test_output_in_an_encoding_without_the_characters_is_printed(monkeypatch, photos):
    facts = {"image_size": 9, "mean": [0] * 3, "std": [1] * 3, "activation": "softmax"}
    labels = [f"é猫{n}" for n in range(7)]
    path = save_packed(small_network(), "m", labels=labels, squash=False, **facts)
    for format in ("text", "csv"):
        monkeypatch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO(), "cp1252"))
        assert main(["predict", str(path), str(photos / "val/red"), "--format", format]) == 0
        output.seek(0)
        assert "é\\u732b" in output.read()

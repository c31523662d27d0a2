"""The tutorial's commands and Python, as written, with a small archive in place of the download."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
from PIL import Image

from tests.support import ROOT, write_photos

FLOWERS = ["daisy", "dandelion", "roses", "sunflowers", "tulips"]


def write_archive(name):
    """Laid out as the real one: JPEGs in class folders with no split, and a licence beside them."""
    folder = write_photos(Path("server/flower_photos"), 3, FLOWERS)
    (folder / "LICENSE.txt").write_text("Credits")
    for path in list(folder.glob("*/*.png")):
        with Image.open(path) as photo:
            photo.save(path.with_suffix(".jpg"))
        path.unlink()
    Path(shutil.make_archive("archive", "gztar", "server")).rename(name)


def test_the_tutorial_runs_from_top_to_bottom(prom, capsys):
    page = (ROOT / "docs/tutorial.md").read_text("utf-8")
    printed, scopes = {}, []
    for language, block in re.findall(r"```(\w*)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            scopes.append({})
            exec(block, scopes[-1])
            continue
        for line in block.splitlines():
            program, *arguments = shlex.split(line)
            if program == "curl":
                write_archive(arguments[-1].rpartition("/")[2])
            elif program == "prom":
                status, printed[arguments[0]], errors = prom(*arguments)
                assert status == 0, errors
                assert "warning" not in errors.lower()
            else:
                subprocess.run(line, shell=True, check=True)

    for name in re.findall(r"`([\w/]+\.(?:png|ckpt|safetensors|onnx|jpg))`", page):
        assert Path(name).is_file(), name
    assert all(flower in printed["validate"] and flower in printed["info"] for flower in FLOWERS)
    assert re.search(r"^PROM ", printed["cost"], re.MULTILINE)

    by_engine, by_onnx = capsys.readouterr().out.split()
    assert printed["predict"].startswith(f"photo.jpg: {by_engine} ")
    assert by_onnx in FLOWERS
    engine, onnx = scopes
    np.testing.assert_allclose(onnx["images"][0], engine["image"], atol=1e-5)
    np.testing.assert_allclose(onnx["scores"][0], engine["logits"], atol=0.1)

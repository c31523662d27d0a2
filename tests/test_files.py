import os
import subprocess
import sys
from pathlib import Path

from lightning_prom.files import write_atomically
from tests.support import ROOT

KILLED_WHILE_WRITING = """
import os
from lightning_prom.files import write_atomically
os.fsync = lambda _: os._exit(9)
write_atomically("out/model", b"new")
"""


def test_a_killed_write_leaves_the_earlier_version():
    write_atomically("out/model", b"old")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING], env=environment, check=False)
    assert [path.name for path in Path("out").glob("[!.]*")] == ["model"]
    assert Path("out/model").read_bytes() == b"old"


def test_a_write_in_progress_is_left_alone(monkeypatch):
    def write_another(_):
        monkeypatch.undo()
        write_atomically(folder / "second", b"2")

    folder = Path.cwd()
    monkeypatch.setattr(os, "fsync", write_another)
    write_atomically(folder / "first", b"1")
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == {
        "first": b"1",
        "second": b"2",
    }

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from lightning_prom import PROMError, files, save_packed
from lightning_prom.files import write_atomically
from tests.export.engine.support import small_network
from tests.support import ROOT

KILLED_WHILE_WRITING = """
import os
from lightning_prom.files import write_atomically
os.fsync = lambda _: os._exit(9)
write_atomically("out/model", b"new")
"""


def test_a_killed_write_leaves_the_earlier_version_and_the_next_clears_up():
    write_atomically("out/model", b"old")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING], env=environment, check=False)
    assert [path.name for path in Path("out").glob("[!.]*")] == ["model"]
    assert Path("out/model").read_bytes() == b"old"
    write_atomically("out/model", b"newer")
    assert [path.name for path in Path("out").iterdir()] == ["model"]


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


def contents(folder):
    return {str(path): path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def packed(name):
    facts = {"image_size": 9, "mean": [0] * 3, "std": [1] * 3, "squash": True}
    return save_packed(small_network(), f"{name}.safetensors", labels=[name] * 7, **facts)


def test_a_full_disk_leaves_the_earlier_c_folder_whole(prom, monkeypatch):
    def fill_up(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    first, second, room = packed("alpha"), packed("omega"), iter(range(19))
    assert prom("export", first, "c", "--format", "c")[0] == 0
    before = contents("c")
    monkeypatch.setattr(os, "fsync", fill_up)
    status, _, error = prom("export", second, "c", "--format", "c", "--force")
    assert (status, "No space" in error) == (2, True)
    assert contents("c") == before


def test_a_folder_keeps_other_files_and_is_restored_if_a_file_cannot_be_replaced():
    files.write_folder("c", {"a": b"old", "own": b"own", "in the way/b": b""})
    before = contents("c")
    with pytest.raises(PROMError, match="Nothing was changed"):
        files.write_folder("c", {"a": b"new", "added": b"new", "in the way": b"new"})
    assert contents("c") == before
    files.write_folder("c", {"a": b"new"})
    assert contents("c") == before | {"c/a": b"new"}


@pytest.mark.parametrize("output", [["out/m.safetensors"], ["out/c", "--format", "c"]])
def test_of_two_exports_to_one_new_path_one_is_refused(prom, monkeypatch, output):
    def export_meanwhile(_):
        monkeypatch.setattr(os, "fsync", lambda _: None)
        assert prom("export", second, *output)[0] == 0

    first, second = packed("kestrel"), packed("osprey")
    monkeypatch.setattr(os, "fsync", export_meanwhile)
    status, _, error = prom("export", first, *output)
    assert (status, "meanwhile" in error) == (2, True)
    written = b"".join(filter(None, contents("out").values()))
    assert (b"kestrel" in written, b"osprey" in written) == (False, True)

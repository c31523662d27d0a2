import csv
import hashlib
import shutil
import subprocess
import sys
import time
from pathlib import Path

import torch

import zoo
from tests.support import QUICK_FIT, SMALLEST
from zoo.manifest import manifest_in
from zoo.registry import read_sets

TWO_FAMILIES = ["prom-regnetx-400mf", SMALLEST]


def arguments(photos, names):
    only = [word for name in names for word in ("--only", name)]
    return ["build-zoo", "--data", str(photos), *only, *QUICK_FIT, "--model.lr", "0.001"]


def test_variants_are_published_past_a_failure_and_load_back(prom, photos, hub, trainings):
    command = [*arguments(photos, TWO_FAMILIES), "--publish", "someone"]
    hub.failures["regnetx-400mf/commit"] = 500
    status, _, errors = prom(*command)
    assert status == 2
    assert "prom-regnetx-400mf failed" in errors

    hub.failures.clear()
    finished = {
        path: path.stat().st_mtime_ns for path in Path("runs").rglob("*.*t*") if path.is_file()
    }
    Path("weights").mkdir()
    status, output, _ = prom(*command, "--into", "weights")
    assert status == 0
    assert all(path.stat().st_mtime_ns == written for path, written in finished.items())
    assert Path("runs/zoo/pareto.png").exists()
    images = torch.randn(4, 3, 32, 32)
    for name in TWO_FAMILIES:
        assert len(hub.repos[f"someone/{name}"]) == 2  # its creation and one commit
        assert f"{hub.url}/someone/{name}" in output
        [pinned], (revision, files) = read_sets(name, Path("weights")), hub.files(f"someone/{name}")
        assert (pinned.repo, pinned.revision) == (f"someone/{name}", revision)
        assert pinned.sha256 == hashlib.sha256(files["model.safetensors"]).hexdigest()
        expected = zoo.load(f"runs/zoo/{name}/best.ckpt")(images)
        assert (
            zoo.load(name, namespace="someone")(images) - expected
        ).norm() < 0.05 * expected.norm()

    other = shutil.copytree(photos, "moved")
    assert prom(*command, "--data", other, "--data.num_workers", 0)[0] == 0
    next(Path(other).rglob("*.png")).unlink()
    for change, message in (
        (("--data", other), "other photos (missing: "),
        (("--epochs", 2), "max_epochs was 1 and is now 2"),
        (("--license", "mit"), "license was not set and is now mit"),
    ):
        status, _, errors = prom(*command, *change)
        assert (status, message in errors) == (2, True)
    assert "another kind" in prom("build-zoo", "--teachers", "auto", "--data", photos)[2]
    assert len(trainings) == 2


def test_a_killed_build_resumes(prom, photos):
    command, last = (
        [*arguments(photos, [SMALLEST]), "--epochs", "4"],
        Path("runs/zoo", SMALLEST, "last.ckpt"),
    )
    build = subprocess.Popen([sys.executable, "-m", "zoo", *command], stdout=subprocess.PIPE)
    while not last.exists() and build.poll() is None:
        time.sleep(0.02)
    build.kill()
    build.communicate()  # returns once the training process, which shares the pipe, has gone too
    assert torch.load(last, weights_only=True)["epoch"] < 3
    assert prom(*command)[0] == 0
    assert torch.load(last, weights_only=True)["epoch"] == 3
    with (last.parent / "logs/version_1/metrics.csv").open() as log:
        assert all(row["epoch"] != "0" for row in csv.DictReader(log))  # it did not begin again
    assert zoo.load(last.parent).info.accuracy is not None
    if sys.platform == "linux" and not torch.cuda.is_available():
        assert manifest_in(last.parent).cpu_seconds > 0

import os
import shutil
import tempfile
import warnings

import pytest
from hypothesis import settings

from tests.mock_hub import TOKEN, MockHub

# Before anything imports huggingface_hub, which reads these once. No test can reach the real Hub.
HUB = MockHub()
HOME = tempfile.TemporaryDirectory()
os.environ.update(HF_ENDPOINT=HUB.url, HF_HOME=HOME.name, HF_HUB_DISABLE_XET="1")
os.environ.update(HF_HUB_CACHE=f"{HOME.name}/hub", HF_HUB_DISABLE_TELEMETRY="1")
os.environ.update(OMP_NUM_THREADS="1")
for name in ("HF_TOKEN", "HF_HUB_OFFLINE", "PROM_NAMESPACE", "PROM_DEBUG"):
    os.environ.pop(name, None)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test has a seed and a working folder of its own."""
    import torch

    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)
    yield
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):
        os.environ.pop(name, None)


@pytest.fixture
def hub(monkeypatch):
    HUB.reset()
    shutil.rmtree(os.environ["HF_HUB_CACHE"], ignore_errors=True)
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    return HUB


@pytest.fixture(scope="session")
def photos(tmp_path_factory):
    """Three classes that differ in colour: 24 training and 9 validation images."""
    from tests.support import write_photos

    root = tmp_path_factory.mktemp("data") / "photos"
    write_photos(root / "train", 8)
    write_photos(root / "val", 3, seed=1)
    return root


@pytest.fixture
def prom(capsys):
    """Runs the command in this process; gives its status, output and error output."""
    from zoo.cli import main

    def run(*arguments):
        capsys.readouterr()
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)  # printed, as a user would see them
            status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run

"""Build the sdist and the wheel, and use the wheel as a user would, away from the checkout.

The new environment borrows this one's dependencies, which take gigabytes, but not its package.
With --oldest, each of them must be at the lower bound that the package declares.
"""

import json
import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
import zipfile
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[1]
EXTRAS = ("demo", "heic", "onnx")

USE = """
import sys, warnings, torch, zoo, lightning_prom
from zoo.cli.build_zoo.recipe import SHIPPED, read_recipe
assert read_recipe(SHIPPED).variants
assert zoo.__file__.startswith(sys.prefix), zoo.__file__
warnings.simplefilter("error", lightning_prom.PROMWarning)  # as the engine's fallback would be
model, images = zoo.load("prom-mobilenetv2-1.5"), torch.rand(2, 3, 64, 64)
expected = model(images)
from lightning_prom.runtime import Model
assert Model("prom-mobilenetv2-1.5").labels == model.info.labels
assert (lightning_prom.Engine(model)(images) - expected).norm() < 0.2 * expected.norm()
"""


def check_lower_bounds():
    for needed in map(Requirement, metadata.requires("lightning-prom")):
        if not needed.marker or any(needed.marker.evaluate({"extra": e}) for e in EXTRAS):
            [lowest] = (bound.version for bound in needed.specifier if bound.operator == ">=")
            installed = metadata.version(needed.name)
            is_lowest = Version(installed) == Version(lowest)
            assert is_lowest, f"{needed} is declared, but the tests ran on {installed}"


def check_without_torch(run, folder, packages):
    """As on a small device: the environment has the wheel, and only what the docs name."""
    purelib, links = Path(sysconfig.get_path("purelib")), []
    for pattern in ("numpy", "numpy.libs", "PIL", "[Pp]illow.libs", "rich", "typing_extensions.py"):
        for source in purelib.glob(pattern):
            links.append(packages / source.name)
            links[-1].symlink_to(source)
    prom, name = folder / "env/bin/prom", "prom-mobilenetv2-1.5"
    run(prom, "predict", name, ROOT / "docs/cost.png")
    run(prom, "info", name)
    run(prom, "list")
    run(prom, "benchmark", name, "--seconds", "0")
    for link in links:
        link.unlink()


def check_for_devices(run, folder):
    build = sys.executable, "-m", "build", "--no-isolation", "--wheel", "--outdir", folder / "small"
    run(*build, ROOT / "device")
    [small], [whole] = folder.glob("small/*.whl"), folder.glob("*.whl")
    assert small.name.startswith("-".join(whole.name.split("-")[:2]) + "+device")
    assert "-cp310-abi3-" in small.name and "-cp310-abi3-" in whole.name
    names = {Path(name).name for name in zipfile.ZipFile(small).namelist()}
    assert {"model.py", "_native.abi3.so", "LICENSE"} <= names
    assert small.stat().st_size < 1e6


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def run(*command):
            environment = os.environ | {"HF_HUB_OFFLINE": "1", "PYTHONPATH": ""}
            subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE)

        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT)
        venv.create(folder / "env")
        [packages] = folder.glob("env/lib/*/site-packages")
        python, wheel = folder / "env/bin/python", next(folder.glob("*.whl"))
        install = (sys.executable, "-m", "pip", "--python", python, "install", "--no-index")
        run(*install, "--no-deps", wheel)
        check_without_torch(run, folder, packages)
        check_for_devices(run, folder)
        (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
        run(*install, "--dry-run", "--report", "report.json", f"{wheel}[{','.join(EXTRAS)}]")
        changes = json.loads((folder / "report.json").read_text("utf-8"))["install"]
        changed = {change["metadata"]["name"] for change in changes} - {"lightning-prom"}
        assert not changed, f"Installing the wheel would change {changed}"
        run(python, "-c", USE)
        run(folder / "env/bin/prom", "export", "prom-mobilenetv2-1.5", "c", "--format", "c")
        run("make", "-C", "c", "CFLAGS=-O0", "weights.o", "model.o", "engine/run.o")
        run(folder / "env/bin/prom", "demo", "--trainer.max_steps", "1", "--data.image_size", "16")
    print(f"{wheel.name} changes no other package, and works")


if __name__ == "__main__":
    if "--oldest" in sys.argv:
        check_lower_bounds()
    main()

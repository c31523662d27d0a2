"""Build the sdist and the wheel, and use the wheel as a user would, away from the checkout.

The new environment borrows this one's dependencies, which take gigabytes, but not its package.
"""

import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]

USE = """
import sys, warnings, torch, zoo, lightning_prom
assert zoo.__file__.startswith(sys.prefix), zoo.__file__
warnings.simplefilter("error", lightning_prom.PROMWarning)  # as the engine's fallback would be
model, images = zoo.load("prom-mobilenetv2-1.5"), torch.rand(2, 3, 64, 64)
expected = model(images)
assert (lightning_prom.Engine(model)(images) - expected).norm() < 0.2 * expected.norm()
"""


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
        run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", wheel)
        (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
        run(python, "-c", USE)
        run(folder / "env/bin/prom", "demo", "--trainer.max_steps", "1", "--data.image_size", "16")
    print(f"{wheel.name} installs and works")


if __name__ == "__main__":
    main()

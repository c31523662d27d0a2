"""A C folder builds rightly or not at all, under the options of a firmware's own build."""

import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from torch import nn

from lightning_prom import save_packed
from lightning_prom.export.c_folder import c_sources
from lightning_prom.runtime import Model, container
from tests.export.engine.support import ready
from tests.export.test_c_folder import keep_only_the_portable_kernels

CHECK = Path(__file__).parents[1] / "runtime/check_build.c"
FRAME = np.random.default_rng(0).integers(0, 256, (30, 40, 3), np.uint8)

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses the options of GNU's linker")


@pytest.fixture
def model():
    """It is also written to the working folder, as C."""
    network = nn.Sequential(
        *(nn.Conv2d(3, 8, 3), nn.ReLU6(), nn.Conv2d(8, 8, 3, groups=8), nn.SiLU()),
        *(nn.Conv2d(8, 6, 1), nn.Sigmoid(), nn.AdaptiveAvgPool2d(1), nn.Flatten()),
    )
    steps = {"image_size": 12, "resize": 12, "mean": [0.5] * 3, "std": [0.1] * 3}
    path = save_packed(ready(network), "model.safetensors", **steps)
    Path("engine").mkdir()
    for name, content in c_sources(container.read(path)).items():
        Path(name).write_bytes(content)
    keep_only_the_portable_kernels(".")
    return Model(path, kernels="portable")


def compiled(command):
    compiler, *options = command.split()
    if not shutil.which(compiler) or ("387" in command and platform.machine() != "x86_64"):
        pytest.skip(f"cannot run {command}")
    sources = "model.c", "weights.c", *Path("engine").glob("*.c")
    return subprocess.run([compiler, *options, "-c", *sources], capture_output=True, text=True)


@pytest.mark.parametrize(
    "command",
    [
        "gcc -O0",
        "clang -O0",
        "clang -O1 -funsafe-math-optimizations -fno-honor-nans",
        "clang -Oz -ffast-math -fno-finite-math-only -fno-honor-infinities",
        "gcc -O1 -funsafe-math-optimizations -U__ASSOCIATIVE_MATH__",  # as GCC before 12
        "gcc -O1 -mfpmath=387 -mno-sse2 -fshort-enums -funsigned-char -fsingle-precision-constant",
    ],
)
def test_the_outputs_are_right_within_8_kb_of_stack(model, command):
    result = compiled(command)
    assert result.returncode == 0, result.stderr
    objects = [*Path().glob("*.o")]
    subprocess.run(
        [command.split()[0], "-I.", CHECK, *objects, "-pthread", "-Wl,-z,now"], check=True
    )
    said = subprocess.run("./a.out", input=FRAME.tobytes(), capture_output=True, check=True).stdout
    stack, answer_to_nan, *outputs = map(float, said.split())
    assert outputs == pytest.approx(model(model.prepare(FRAME)[None])[0], abs=2e-4)
    assert answer_to_nan == -1
    assert stack <= 8192


@pytest.mark.parametrize(
    ("command", "advice"),
    [
        ("gcc -ffinite-math-only", "-fno-fast-math"),
        ("clang -Ofast", "-fno-fast-math"),
        ("gcc -fpack-struct", "-fpack-struct would"),
        ("gcc -U__GNUC__ -D__GNUC__=8", "GCC 9 or later"),
    ],
)
def test_other_options_stop_the_build(model, command, advice):
    result = compiled(f"{command} -fsyntax-only")
    assert result.returncode != 0 and advice in result.stderr

"""A C folder builds rightly or not at all, under the options of a firmware's own build."""

import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from lightning_prom import save_packed
from lightning_prom.export.c_folder import c_sources
from lightning_prom.runtime import Model, container
from tests.export.engine.support import ready
from tests.export.test_c_folder import keep_only_the_portable_kernels

CHECK = Path(__file__).parents[1] / "runtime/check_build.c"
FRAME = np.random.default_rng(0).integers(0, 256, (30, 40, 3), np.uint8)

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses the options of GNU's linker")


def write_folder(last, **options):
    """Into the working folder. Returns the packed file."""
    network = nn.Sequential(
        *(nn.Conv2d(3, 8, 3), nn.ReLU6(), nn.Conv2d(8, 8, 3, groups=8), nn.SiLU()),
        *(nn.Conv2d(8, 6, 1), last, nn.AdaptiveAvgPool2d(1), nn.Flatten()),
    )
    steps = {"image_size": 12, "resize": 12, "mean": [0.5] * 3, "std": [0.1] * 3}
    path = save_packed(ready(network), "model.safetensors", **steps, **options)
    for name, content in c_sources(container.read(path)).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content)
    keep_only_the_portable_kernels(".")
    return path


@pytest.fixture
def model():
    return Model(write_folder(nn.Sigmoid()), kernels="portable")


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


ON_A_FRAME = """
#include <stdio.h>
#include "model.h"
static uint8_t frame[30][40][3], picture[MODEL_INPUTS], arena[1 + MODEL_ARENA_BYTES];
static float input[MODEL_INPUTS], logits[2][MODEL_OUTPUTS];
int main(void) {
    Model *model = model_in(arena + 1, MODEL_ARENA_BYTES);
    if (!fread(frame, sizeof frame, 1, stdin) || model_in(arena, 999)) return 1;
    model_resize(**frame, 40, 30, 3, sizeof *frame, picture);
    model_run_pixels(model, picture, logits[0]);
    model_prepare(model, **frame, 40, 30, 3, sizeof *frame, input);
    model_run(model, input, logits[1]);
    for (int i = 0; i < 2 * MODEL_OUTPUTS; i++) printf("%g ", logits[i / 6][i % 6]);
}
"""


@pytest.mark.parametrize("last", [nn.Sigmoid(), nn.Softmax(1)], ids=["integers", "with floats"])
def test_with_fixed_scales_either_engine_takes_bytes_or_floats(last):
    path = write_folder(last, calibrate=torch.randn(20, 3, 12, 12).clamp(-2, 2))
    model, engine = Model(path), [*map(str, Path("engine").glob("*.c"))]
    wanted = model(model.prepare(FRAME)[None])[0]
    Path("main.c").write_text(ON_A_FRAME)
    subprocess.run(["gcc", "-c", *engine], check=True)
    subprocess.run(["ar", "rcs", "engine.a", *Path().glob("*.o")], check=True)
    for integer in (0, 1):
        options = f"-DMODEL_INTEGER={integer}", "-Wall", "-Wextra", "-Werror", "-fsanitize=address"
        subprocess.run(["gcc", *options, "main.c", "model.c", "weights.c", "engine.a"], check=True)
        said = subprocess.check_output("./a.out", input=FRAME.tobytes())
        assert [*map(float, said.split())] == pytest.approx([*wanted] * 2, abs=3e-3)
        links_floats = b"prom_portable" in subprocess.check_output(["nm", "a.out"])
        assert links_floats == (not integer or isinstance(last, nn.Softmax))


@pytest.mark.parametrize(
    ("command", "advice"),
    [
        ("gcc -ffinite-math-only", "-fno-fast-math"),
        ("clang -Ofast", "-fno-fast-math"),
        ("gcc -DMODEL_INTEGER=1", "--calibrate"),
        ("gcc -fpack-struct", "-fpack-struct would"),
        ("gcc -U__GNUC__ -D__GNUC__=8", "GCC 9 or later"),
    ],
)
def test_other_options_stop_the_build(model, command, advice):
    result = compiled(f"{command} -fsyntax-only")
    assert result.returncode != 0 and advice in result.stderr

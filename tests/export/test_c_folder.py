"""The C folder builds with a compiler alone, and computes what the runtime does."""

import os
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from lightning_prom import Scheme, save_packed
from lightning_prom.models.description import Description
from lightning_prom.models.info import attach
from lightning_prom.models.preprocessing import Preprocessing
from lightning_prom.runtime import Model
from tests.export.engine.support import ready, small_network

NAME = "prom-mobilenetv2-1.5:tinyimagenet"
EMULATOR = shlex.split(os.environ.get("PROM_EMULATOR", ""))  # for make test-neon, which sets CC too
LABELS = ['"\\', "*/ ??/", "café", "%s%n", "", "7", "a b"]

# Runs in the least arena, at an odd address, and with all weights unpacked.
IN_AN_ARENA = """
#include <math.h>
#include <stdio.h>
#include <string.h>
#include "model.h"
static float input[MODEL_INPUTS], logits[2][MODEL_OUTPUTS];
static uint8_t frame[50][70][4], arena[1 + MODEL_ARENA_BYTES + 1000];
int main(void) {
    for (size_t i = 0; i < sizeof frame; i++) ((uint8_t *)frame)[i] = i * i / 99;
    Model *small = model_in(arena + 1, MODEL_ARENA_BYTES), *fast = model_new();
    model_prepare(small, **frame, 60, 50, 4, sizeof *frame, input);
    model_run(small, input, logits[0]), model_run(fast, input, logits[1]);
    int faults = !!memcmp(logits[0], logits[1], sizeof *logits) + (logits[0][0] == logits[0][1]);
    for (size_t i = 1 + MODEL_ARENA_BYTES; i < sizeof arena; i++) faults += arena[i];
    faults += model_prepare(fast, **frame, 60, 50, 2, 999, input) + !!model_in(arena, 999);
    input[5] = NAN;
    printf("%zu %d %d", model_best_bytes(), faults, model_run(fast, input, logits[0]));
    model_free(fast);
}
"""


def output_of(*command):
    result = subprocess.run(command, capture_output=True, encoding="utf-8", check=False)
    assert result.returncode == 0, result.stderr
    return result.stdout


def make(*arguments):
    output_of("make", "-C", "c", "CFLAGS=-O1 -Wall -Wextra -Werror", *arguments)


def kilobytes(pattern, text):
    return float(re.search(pattern, text)[1].replace(",", ""))


def keep_only_the_portable_kernels(folder):
    """The others take most of the time to compile. One test builds them all."""
    stub = "static bool no(void) { return 0; }\nconst PromKernels %s = {.supported = no};"
    for path in Path(folder, "engine").glob("[an]*.c"):
        symbol = re.search(r"#define KERNELS (\w+)", path.read_text())[1]
        path.write_text(f'#include "internal.h"\n{stub % symbol}')


def assert_example_agrees(model, suffix):
    channels, height, width = model.preprocessing.input_size
    rng, paths = np.random.default_rng(0), [f"{n}.{suffix}" for n in range(8)]
    pictures = []
    for path in paths:
        coarse = Image.fromarray(rng.integers(0, 256, (4, 4, 3), np.uint8))
        picture = coarse.resize((width, height)).convert("RGB" if channels == 3 else "L")
        picture.save(path)
        pictures.append(np.atleast_3d(picture) / 255)
    mean, std = model.preprocessing.mean, model.preprocessing.std
    logits = model(((np.stack(pictures) - mean) / std).transpose(0, 3, 1, 2))
    shares = np.exp(logits) / np.exp(logits).sum(1, keepdims=True)
    lines = output_of(*EMULATOR, "c/example", *paths).splitlines()
    for line, wanted in zip(lines, shares, strict=True):
        _, index, share, label = line.split("\t")
        assert float(share) == pytest.approx(wanted[int(index)], rel=0.1)
        assert wanted[int(index)] > 0.9 * wanted.max()
        assert label == model.labels[int(index)]


def test_a_zoo_model_builds_agrees_and_takes_the_memory_that_it_states(prom):
    status, said, _ = prom("export", NAME, "c", "--format", "c")
    assert status == 0
    make()
    prom("export", NAME, "model.safetensors")
    assert_example_agrees(Model("model.safetensors"), "ppm")
    weights = kilobytes(r"([\d,.]+) for the weights", said)
    assert 0 < Path("c/example").stat().st_size / 1000 - weights < 500
    ram = kilobytes(r"takes about ([\d,.]+) KB", Path("c/README.txt").read_text())

    Path("c/example.c").write_text(IN_AN_ARENA)
    make()
    in_use, faults, best = map(int, output_of(*EMULATOR, "c/example").split())
    assert (faults, best) == (0, -1)
    assert in_use / 1000 == pytest.approx(ram, rel=0.1)


def test_grey_oblong_input_a_float_layer_and_odd_labels_survive(prom):
    network = nn.Sequential(nn.Conv2d(1, 3, 1), *small_network())
    ready(network, Scheme(exclude=["0"]))
    steps = Preprocessing((17, 22), (17, 22), [0.4], [0.2])
    attach(network, Description(preprocessing=steps, labels=LABELS, activation="softmax"))
    prom("export", save_packed(network, "model.safetensors"), "c", "--format", "c")
    keep_only_the_portable_kernels("c")
    make()
    assert_example_agrees(Model("model.safetensors"), "pgm")
    Path("cut.pgm").write_bytes(Path("0.pgm").read_bytes()[:-1])
    refusal = subprocess.run([*EMULATOR, "c/example", "cut.pgm"], capture_output=True, check=False)
    assert (refusal.returncode, refusal.stdout) == (2, b"")
    Path("c/example.c").write_text(
        '#include <stdio.h>\n#include "model.h"\n'
        "int main(void) { for (int i = 0; model_label(i); i++) puts(model_label(i)); }"
    )
    make()
    assert output_of(*EMULATOR, "c/example").splitlines() == LABELS


def test_with_fixed_scales_a_folder_needs_no_c_library_and_takes_frames(prom, photos):
    network = small_network()
    steps = Preprocessing((18, 22), (24, 30), interpolation="bicubic")
    attach(network, Description(preprocessing=steps, activation="none"))
    prom("export", save_packed(network, "own"), "model.safetensors", "--calibrate", photos)
    prom("export", "model.safetensors", "c", "--format", "c")
    keep_only_the_portable_kernels("c")
    make("CFLAGS=-O1 -ffreestanding -fno-stack-protector", "libmodel.a")
    needed = set(re.findall(r"U (\w+)", output_of("nm", "c/libmodel.a")))
    assert {name for name in needed if "_prom_" not in name} <= {"memcpy", "memset"}

    make("clean", "example")
    model, noise = Model("model.safetensors"), np.random.default_rng(0).integers(0, 256, (4, 9, 3))
    picture = Image.fromarray(noise.astype(np.uint8)).resize((150, 40))
    for path, frame in {"a.ppm": picture, "a.pgm": picture.convert("L")}.items():
        frame.save(path)
        _, index, output, _ = output_of(*EMULATOR, "c/example", path).split("\t")
        assert model.predict(np.array(frame))[0] == (index, pytest.approx(float(output), abs=2e-3))


ON_A_SPECTROGRAM = """
#include <stdio.h>
#include "model.h"
static float input[MODEL_INPUTS], logits[MODEL_OUTPUTS];
int main(void) {
    Model *model = model_new();
    for (int i = 0; i < MODEL_INPUTS; i++) input[i] = i;
    printf("%d", model_run(model, input, logits));
    for (int i = 0; i < MODEL_INPUTS; i++) input[i] = -i;
    model_run(model, input, logits);
    for (int i = 0; i < MODEL_OUTPUTS; i++) printf(" %.9g", logits[i]);
}
"""


def test_without_normalization_a_spectrogram_runs_and_raw_pixels_do_not(prom):
    network = ready(nn.Sequential(nn.Conv2d(1, 4, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten()))
    path = save_packed(network, "m.safetensors", image_size=(8, 10), mean=[0], std=[1], squash=True)
    prom("export", path, "c", "--format", "c")
    keep_only_the_portable_kernels("c")
    Path("c/example.c").write_text(ON_A_SPECTROGRAM)
    make("CFLAGS=-O0")
    on_pixels, *logits = map(float, output_of(*EMULATOR, "c/example").split())
    decibels = -torch.arange(80.0).view(1, 1, 8, 10)
    assert on_pixels == -1
    assert logits == pytest.approx(network(decibels)[0].tolist(), rel=0.01)
    assert logits == pytest.approx(Model(path)(decibels.numpy())[0], rel=0.01)


def test_a_folder_takes_arrays_in_their_own_units_and_refuses_others(prom):
    units = torch.tensor([1, 1, 1, 300, 300, 0.01]).view(6, 1, 1)
    inputs = (torch.randn(40, 6, 2, 20) * units).numpy()
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 3)
    network = ready(nn.Sequential(nn.Conv2d(6, 8, (1, 5)), nn.ReLU(), *head), Scheme(exclude=["0"]))
    path = save_packed(network, "model.safetensors", calibrate=inputs, activation="none")
    assert prom("export", path, "c", "--format", "c")[0] == 0
    assert "6 x 2 x 20 floats" in Path("c/README.txt").read_text()
    assert not Path("c/index.html").exists()
    keep_only_the_portable_kernels("c")
    make("CFLAGS=-O0 -Wall -Wextra -Werror")

    def example_on(array, end=None):
        np.save("inputs.npy", array)
        Path("inputs.npy").write_bytes(Path("inputs.npy").read_bytes()[:end])
        return subprocess.run(
            [*EMULATOR, "c/example", "inputs.npy"], capture_output=True, text=True
        )

    spiky = inputs[:1].copy()
    spiky[0, 0, 0, :4] = 100  # a tenth of that channel
    for array in (inputs, inputs[0].astype(np.float64), spiky):
        found = [float(line.split("\t")[2]) for line in example_on(array).stdout.splitlines()]
        wanted = Model(path)(array.reshape(-1, 6, 2, 20)).max(1)
        assert found == pytest.approx(wanted, rel=0.02, abs=0.01)

    spiky[0, 0, 0, 4] = 100
    for advice, refusal in [
        ("far beyond", example_on(spiky)),
        ("far beyond", example_on(inputs[:1, ::-1].copy())),
        ("NaN", example_on(np.where(inputs == inputs[0, 5, 1, 9], np.nan, inputs))),
        ("channels first", example_on(inputs.transpose(0, 2, 3, 1).copy())),
        ("float32", example_on(inputs.astype(np.int16))),
        ("float32", example_on(np.asfortranarray(inputs))),
        ("cut short", example_on(inputs[0], end=-1)),
        ("no .npy file", example_on(inputs, end=50)),
    ]:
        assert (refusal.returncode, refusal.stdout, advice in refusal.stderr) == (2, "", True)


def test_an_existing_folder_needs_force_and_keeps_other_files(prom):
    Path("c/engine").mkdir(parents=True)
    Path("c/mine.c").write_text("mine")
    Path("c/engine/outdated.c").touch()
    assert "--force" in prom("export", NAME, "c", "--format", "c")[2]
    assert prom("export", NAME, "c", "--format", "c", "--force")[0] == 0
    assert Path("c/mine.c").read_text() == "mine"
    assert "outdated" not in output_of("make", "-C", "c", "--dry-run")


def test_a_network_that_needs_pytorch_is_refused(prom):
    path = save_packed(small_network(nn.Softsign()), "model.safetensors")
    status, _, error = prom("export", path, "c", "--format", "c")
    assert (status, "wholly in C" in error, Path("c").exists()) == (2, True, False)


def folder_that_answers(prom, folder, answer, *options, license=None):
    """Its likeliest output is always `answer`."""
    network = ready(nn.Sequential(nn.Conv2d(3, 4, 1), nn.AdaptiveAvgPool2d(1), nn.Flatten()))
    network[0].bias[answer] = 100
    attach(network, Description(preprocessing=Preprocessing(4, 4), license=license, data="acme"))
    path = save_packed(network, f"{folder}.safetensors")
    assert prom("export", path, folder, "--format", "c", *options)[0] == 0


TWO_MODELS = """
#include <math.h>
#include <stdio.h>
#include "a/model.h"
#include "c/model.h"
int from_b(void);
int main(void) {
    static float input[MODEL_INPUTS], logits[CATS_OUTPUTS];
    Cats *cats = cats_new();
    printf("%d %d ", model_run(model_new(), input, logits), from_b());
    printf("%d ", cats_run(cats, input, logits));
    input[1] = 255;
    printf("%d ", cats_run(cats, input, logits));
    input[1] = NAN;
    printf("%d", cats_run(cats, input, logits));
}
"""
FROM_B = """
#include "b/model.h"
static float input[MODEL_INPUTS], logits[MODEL_OUTPUTS];
int from_b(void) { return model_run(model_new(), input, logits); }
"""
CC = os.environ.get("CC", "cc")


def test_folders_share_a_program_with_or_without_names_and_under_fast_maths(prom):
    for answer, (folder, options) in enumerate({"a": (), "b": (), "c": ("--name", "cats")}.items()):
        folder_that_answers(prom, folder, answer + 1, *options)
        keep_only_the_portable_kernels(folder)
    output_of("make", "-C", "a", "CFLAGS=-O0", "libmodel.a")
    output_of("make", "-C", "b", "CFLAGS=-O0", "libmodel.a")
    output_of("make", "-C", "c", "CFLAGS=-O0 -ffast-math", "libcats.a")
    Path("main.c").write_text(TWO_MODELS)
    Path("b.c").write_text(FROM_B)
    output_of(CC, "main.c", "b.c", "a/libmodel.a", "b/libmodel.a", "c/libcats.a", "-lm", "-oboth")
    assert output_of(*EMULATOR, "./both").split() == ["1", "2", "3", "-1", "-1"]

    Path("clash.c").write_text('#include "a/model.h"\n#include "b/model.h"\n')
    for source in ("clash.c", "c/model.c", "c/engine/run.c"):
        advice = "--name" if source == "clash.c" else "-fno-fast-math"
        result = subprocess.run([CC, "-Ofast", "-E", source], capture_output=True, text=True)
        assert result.returncode != 0 and advice in result.stderr


def test_the_licence_is_in_the_weights_source_and_stays_a_comment(prom):
    folder_that_answers(prom, "c", 0, license="model_card terms */\n#error")
    assert "model_card terms" in Path("c/weights.c").read_text().splitlines()[0]
    output_of(CC, "-Wall", "-Werror", "-fsyntax-only", "c/weights.c")
    assert not any(b"acme" in path.read_bytes() for path in Path("c").rglob("*.*"))


@pytest.mark.parametrize("arguments", [("--format", "c", "--name", "my-cats"), ("--name", "cats")])
def test_a_name_that_cannot_be_used_is_refused(prom, arguments):
    status, _, error = prom("export", NAME, "m.safetensors", *arguments)
    assert (status, "name" in error, Path("m.safetensors").exists()) == (2, True, False)

"""Runs examples/cortex_m under qemu, and compares its classes with the runtime's.

    python -m tests.devices.check_boards [PACKED_FILE INPUTS] [--cores m4 m0plus riscv]

INPUTS is a folder of photos or a .npy file. If the photos' folders are the model's classes, the
accuracies are compared too. Without either, it fits the head of a MobileNetV2-0.75 to generated
pictures.
"""

import argparse
import random
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from examples.cortex_m.frames import frames_of
from lightning_prom.export.c_folder import c_sources
from lightning_prom.files import write_folder
from lightning_prom.runtime import Model, container
from lightning_prom.runtime.folders import image_files

EXAMPLE = Path(__file__).parents[2] / "examples/cortex_m"
LEAST_AGREEMENT, MOST_POINTS, FEW_FRAMES = 0.98, 1, 3
LABELS = [*"abcde"]

RISCV_BUILD = (
    "riscv64-unknown-elf-gcc -march=rv32imac -mabi=ilp32 -Wall -Wextra -ffp-contract=off "
    "--specs=picolibc.specs --oslib=semihost --crt0=semihost -Ic -o firmware.elf "
    "-Wl,--defsym=__flash=0x80000000,--defsym=__flash_size=16M,--defsym=__stack_size=16K "
    "-Wl,--defsym=__ram=0x81000000,--defsym=__ram_size=16M"
)
RISCV_RUN = (
    "qemu-system-riscv32 -machine virt -bios none -nographic -semihosting -kernel firmware.elf"
)


def generated(folder):
    import torch  # which a packed file does without

    import zoo
    from lightning_prom import save_packed

    network, rng = zoo.load("prom-mobilenetv2-0.75", num_classes=5), np.random.default_rng(0)
    means, photos = [], folder / "photos"
    for label in LABELS:
        (photos / label).mkdir(parents=True)
        patterns = rng.integers(0, 192, (4, 4, 3)) + rng.integers(0, 64, (20, 4, 4, 3))
        pictures = [Image.fromarray(each.astype(np.uint8)).resize((64, 64)) for each in patterns]
        for number, picture in enumerate(pictures):
            picture.save(photos / label / f"{number}.png")
        inputs = torch.from_numpy(np.stack(pictures) / 64 - 2).permute(0, 3, 1, 2).float()
        means.append(network.features(inputs).mean((0, 2, 3)).detach())

    # The nearest mean wins. A random head would give near ties, which any rounding may tip.
    head, means = network.classifier[-1], torch.stack(means)
    head.weight.data = means - means.mean(0)
    head.bias.data = -(head.weight.data * (means + means.mean(0))).sum(1) / 2
    steps = {"image_size": 64, "resize": 64, "mean": [0.5] * 3, "std": [0.25] * 3}
    facts = {"labels": LABELS, "activation": "softmax", "calibrate": photos}
    return save_packed(network, folder / "model.safetensors", **facts, **steps), photos


def answers_on(core, folder, options, level="-O2"):
    """Qemu writes what the board prints to stderr."""
    if core == "riscv":
        board = f"-I{EXAMPLE}", EXAMPLE / "main.c", Path(__file__).with_name("riscv_board.c")
        sources = folder.glob("c/src/*.c")
        subprocess.run([*RISCV_BUILD.split(), level, *board, *sources], cwd=folder, check=True)
        command = RISCV_RUN.split()
    else:
        sizes = f"FLASH={options.flash}", f"RAM={options.ram}", f"STACK={options.stack}"
        settings = "FOLDER=c", f"CORE={core}", f"OPTIMIZE={level}", *sizes
        command = "make", "-s", "-f", EXAMPLE / "Makefile", "run", *settings
    run = subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    assert run.returncode == 0, run.stderr
    return np.array(run.stderr.splitlines())


def check(folder, packed, source, options):
    file, model = container.read(packed), Model(packed)
    write_folder(folder / "c", sources := c_sources(file))
    if source.suffix == ".npy":
        frames = inputs = np.load(source)[: options.count].astype(np.float32)
        folders = []
    else:
        paths = [*image_files(source)]
        paths = random.Random(0).sample(paths, min(len(paths), options.count))
        inputs = np.stack([model.prepare(path) for path in paths])
        takes_pixels = b"MODEL_TAKES_PIXELS 1" in sources["sizes.h"]
        frames = frames_of(model, paths) if takes_pixels else inputs
        folders = [Path(path).parent.name for path in paths]

    outputs, classes = model(inputs), file.metadata.get("classes") or model.labels or []
    labels = np.array(model.labels or range(outputs.shape[1]), str)
    wanted = labels[outputs.argmax(1)]
    assert len({*wanted}) > 1, "The runtime gives one class for all, so this would show nothing."
    is_labelled = folders and {*folders} <= {*classes}
    truth = labels[[*map(classes.index, folders)]] if is_labelled else None

    for core in options.cores:
        frames.tofile(folder / "frames.bin")
        found = answers_on(core, folder, options)
        same = (found == wanted).sum()
        print(f"{core}: {same} of {len(wanted)} classes are the runtime's.", flush=True)
        assert same >= LEAST_AGREEMENT * len(wanted)
        if truth is not None:
            ours, theirs = (found == truth).sum(), (wanted == truth).sum()
            print(f"Top-1 is {ours / len(truth):.1%}, and the runtime's {theirs / len(truth):.1%}.")
            assert 100 * abs(ours - theirs) <= MOST_POINTS * len(truth)
        frames[:FEW_FRAMES].tofile(folder / "frames.bin")
        for level in ("-O0", "-Og", "-O1", "-Os", "-O3") if options.every_level else ():
            assert [*answers_on(core, folder, options, level)] == [*found[:FEW_FRAMES]], level
            print(f"With {level}, it gives the same classes.", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("model", type=Path, nargs="?")
    add("inputs", type=Path, nargs="?")
    add("--cores", nargs="+", choices=("m0plus", "m4", "m7", "riscv"), default=["m4"])
    add("--count", type=int, default=100, help="the most inputs to run")
    add("--every-level", action="store_true", help="also build with -O0, -Os and so on")
    add("--flash", default="4M", help="of a Cortex-M, as the linker reads it")
    add("--ram", default="4M")
    add("--stack", default="8K")
    options = parser.parse_args()
    if options.model and not options.inputs:
        parser.error("A model needs its inputs.")
    with tempfile.TemporaryDirectory() as name:
        given = (options.model, options.inputs) if options.model else generated(Path(name))
        check(Path(name), *given, options)


if __name__ == "__main__":
    main()

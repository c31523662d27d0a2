"""Builds two C folders into one C++ program, with CMake and with Arduino's builder, and runs it.

    python -m tests.devices.check_builds

The Cortex-M builds run under qemu. Arduino's packages for such boards are not in Debian, so the
builder gets a platform of a few lines, with the options that those packages use.
"""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import nn

from lightning_prom import save_packed
from lightning_prom.export.c_folder import c_sources
from lightning_prom.files import write_folder
from lightning_prom.runtime import Model, container
from tests.export.engine.support import ready

EXAMPLE = Path(__file__).parents[2] / "examples/cortex_m"
CPU = "-mcpu=cortex-m4 -mfloat-abi=hard"
LINKING = (
    "-Wl,--defsym=flash_bytes=1M,--defsym=ram_bytes=256K,--defsym=stack_bytes=8K,--gc-sections "
    f"-nostartfiles -T{EXAMPLE}/board.ld"
)
QEMU = "qemu-system-arm -machine mps2-an386 -nographic -semihosting -kernel"
SHAPES = {"cats": (3, 12, 12), "gestures": (6, 1, 32)}
LEVELS = np.linspace(-2, 2, 9, dtype=np.float32)  # each fills one input

BOTH = """
#include <prom_cats.h>
#include <prom_gestures.h>

extern "C" void print(const char *text);

template <int inputs, class Network, class Run, class Label>
static void classify(Network *network, Run run, Label label) {
    static float input[inputs], logits[8];
    for (float level = -2; level <= 2; level += 0.5f) {
        for (float &value : input) value = level;
        print(label(run(network, input, logits)));
    }
}

static void run_both() {
    static uint8_t arena[CATS_ARENA_BYTES + GESTURES_ARENA_BYTES];
    classify<CATS_INPUTS>(cats_in(arena, CATS_ARENA_BYTES), cats_run, cats_label);
    classify<GESTURES_INPUTS>(gestures_in(arena, sizeof arena), gestures_run, gestures_label);
}
"""
CMAKE = """
cmake_minimum_required(VERSION 3.13)
project(firmware C CXX)
add_subdirectory(libraries/cats)
add_subdirectory(libraries/gestures)
add_executable(firmware main.cpp ${BOARD})
target_link_libraries(firmware PRIVATE prom_cats prom_gestures)
"""
HOST_BOARD = "#include <stdio.h>\nvoid print(const char *text) { fputs(text, stderr); }\n"
TOOLCHAIN = f"""
set(CMAKE_SYSTEM_NAME Generic)
set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)
set(CMAKE_C_COMPILER arm-none-eabi-gcc)
set(CMAKE_CXX_COMPILER arm-none-eabi-g++)
set(CMAKE_C_FLAGS_INIT "{CPU} -Ofast -Wall -Wextra -Werror")
set(CMAKE_CXX_FLAGS_INIT "{CPU} -fno-exceptions -Wall -Wextra -Wpedantic -Werror")
set(CMAKE_EXE_LINKER_FLAGS_INIT "{LINKING}")
"""
COMPILING = (
    f'{CPU} -c -Os -Wall -ffunction-sections -fdata-sections -MMD {{includes}} "{{source_file}}"'
)
PLATFORM = f"""
name=Qemu
version=1.0.0
recipe.c.o.pattern=arm-none-eabi-gcc -std=gnu11 {COMPILING} -o "{{object_file}}"
recipe.cpp.o.pattern=arm-none-eabi-g++ -std=gnu++11 -fno-exceptions {COMPILING} -o "{{object_file}}"
recipe.ar.pattern=arm-none-eabi-ar rcs "{{archive_file_path}}" "{{object_file}}"
recipe.c.combine.pattern=arm-none-eabi-gcc {CPU} {LINKING} {{object_files}} {EXAMPLE}/board.c \
"{{build.path}}/{{archive_file}}" -o "{{build.path}}/firmware"
"""
ARDUINO_H = """
extern "C" void print(const char *text);
inline unsigned long millis() { return 0; }
static struct {
    void begin(long) {}
    void print(const char *text) { ::print(text); }
    void print(long) { print("#"); }
    void println(const char *text) { print(text); }
} Serial __attribute__((unused));
"""
ARDUINO_MAIN = "void setup(), loop();\nint main() { setup(), loop(); }\n"


def run(command):
    """Its stderr, which is where the boards print."""
    result = subprocess.run(
        command.split(), stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stderr


def export(name, shape):
    """Writes a folder, and returns the runtime's label for each of the levels."""
    stem = nn.Conv2d(shape[0], 8, (1, 3))
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 4, bias=False)
    network = ready(nn.Sequential(stem, nn.ReLU(), nn.Conv2d(8, 8, 1, bias=False), *head))
    photo = {"image_size": shape[1], "mean": [0.5] * 3, "std": [0.25] * 3, "squash": True}
    facts = photo if name == "cats" else {"input_size": shape}
    labels = [f"{name}{number} " for number in range(4)]
    seen = torch.linspace(-2, 2, 41).view(-1, 1, 1, 1) + torch.randn(41, *shape) / 10
    path = save_packed(network, f"{name}.safetensors", labels=labels, calibrate=seen, **facts)
    write_folder(f"libraries/{name}", c_sources(container.read(path), name))
    inputs = LEVELS.reshape(-1, 1, 1, 1) * np.ones(shape, np.float32)
    return [labels[index] for index in Model(path)(inputs).argmax(1)]


def write(files):
    write_folder(".", {path: text.encode() for path, text in files.items()})


def check_cmake(wanted):
    main = BOTH + "int main() { run_both(); }\n"
    write({"CMakeLists.txt": CMAKE, "main.cpp": main, "host.c": HOST_BOARD, "m4.cmake": TOOLCHAIN})
    run("cmake -S . -B host -DCMAKE_BUILD_TYPE=Debug -DBOARD=host.c")
    run("cmake --build host")
    assert run("host/firmware") == wanted
    run(f"cmake -S . -B m4 -DCMAKE_TOOLCHAIN_FILE=m4.cmake -DBOARD={EXAMPLE}/board.c")
    run("cmake --build m4")
    assert run(f"{QEMU} m4/firmware") == wanted
    print("CMake builds both networks into one program, for this machine and for a Cortex-M4.")

    run("cmake -S libraries/gestures -B alone -DCMAKE_C_FLAGS=-DMODEL_INTEGER=1")
    run("cmake --build alone")
    np.save("inputs.npy", np.ones(SHAPES["gestures"], np.float32))
    run("alone/example inputs.npy")
    print("On its own, a folder builds its example.")


def sketch_output(sketch):
    (build := Path("arduino", Path(sketch).stem).absolute()).mkdir(parents=True)
    places = "-hardware /usr/share/arduino-builder -hardware hardware -tools . -libraries libraries"
    run(f"arduino-builder {places} -fqbn test:qemu:m4 -build-path {build} {sketch}")
    return run(f"{QEMU} {build}/firmware")


def check_arduino(wanted, on_zeros):
    platform = {
        "platform.txt": PLATFORM,
        "boards.txt": "m4.name=M4\nm4.build.board=M4\nm4.build.core=qemu\n",
        "cores/qemu/Arduino.h": ARDUINO_H,
        "cores/qemu/main.cpp": ARDUINO_MAIN,
    }
    write({f"hardware/test/qemu/{path}": text for path, text in platform.items()})
    sketch = (
        '#include <prom_cats.h>\n#include "both.h"\nvoid setup() {}\nvoid loop() { run_both(); }\n'
    )
    write({"Both/Both.ino": sketch, "Both/both.h": BOTH})
    assert sketch_output("Both/Both.ino") == wanted
    assert on_zeros in sketch_output("libraries/cats/examples/Run/Run.ino")
    print("Arduino's builder takes both as libraries, and a folder's own sketch runs.")


def main():
    Path("frames.bin").touch()  # which the board opens
    cats, gestures = (export(name, shape) for name, shape in SHAPES.items())
    assert len({*cats}) > 1 and len({*gestures}) > 1
    check_cmake("".join(cats + gestures))
    check_arduino("".join(cats + gestures), cats[len(LEVELS) // 2])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        main()

"""The modelled cycles, the flash and the RAM of a C folder on a Cortex-M4 and a Cortex-M0+.

    python benchmarks/cycles.py prom-mobilenetv2-1.0 --terms 2 --image-size 96 --classes 5
    python benchmarks/cycles.py PACKED_FILE --cores m4

A name gives that network with random weights and fixed scales. It runs once in the least RAM, in
an emulator, and each instruction gets a price in cycles. Memory has no wait states:

    a load                     2, or 1 straight after another on an M4
    a store                    2, or 1 with a constant offset on an M4
    N words at once            1 + N
    a taken branch             2 more on an M4, and 1 more on an M0+
    a float multiply-add       3
    a division                 7, or 14 of floats, as is a square root
    all else                   1

This serves to compare programs, and is not a board's time. The scaling of a frame is not timed,
but its code is in the flash. Needs the `benchmarks` extra, `cc` and, on Debian, the packages
gcc-arm-none-eabi and libnewlib-arm-none-eabi.
"""

import argparse
import ctypes
import re
import subprocess
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import capstone
import numpy as np
import unicorn
from elftools.elf.elffile import ELFFile

from lightning_prom.export.c_folder import c_sources
from lightning_prom.export.c_folder.literals import literal
from lightning_prom.files import write_folder
from lightning_prom.runtime import container
from lightning_prom.runtime.model import read_network

C_FILES = Path(__file__).with_name("cycles_c")
CORES = {"m4": "-mcpu=cortex-m4 -mfloat-abi=hard", "m0plus": "-mcpu=cortex-m0plus"}
BUILDING = (
    "-ffreestanding -ffp-contract=off -ffunction-sections -fdata-sections -nostartfiles "
    "-Wl,--gc-sections,--entry=main,-Ttext=0x1000,-Tdata=0x20000000"
)
SLOW = {r"vf[nm]|vn?ml": 3, r"[su]div": 7, r"vdiv|vsqrt": 14}


class Measured(NamedTuple):
    cycles: Counter[str]  # by function
    flash: int
    ram: int  # with the stack
    stack: int


def random_network(options: argparse.Namespace, path: Path) -> Path:
    import torch  # which a packed file does without

    from lightning_prom import Scheme, convert, save_packed
    from lightning_prom.models.architectures import build, find_head

    torch.manual_seed(0)
    scheme, side = Scheme(terms=options.terms, prelu=options.prelu), options.image_size
    network = convert(build(options.model, options.classes), scheme)
    images = torch.nn.functional.interpolate(torch.rand(20, 3, 8, 8), side) * 4 - 2
    torch.optim.swa_utils.update_bn([images], network)
    # Random weights amplify rounding, and a calibration that changes their classes is refused.
    find_head(network).bias.data[0] = 100
    steps = {"image_size": side, "mean": [0.5] * 3, "std": [0.25] * 3, "squash": True}
    return save_packed(network.eval(), path, calibrate=images, activation="softmax", **steps)


def build_firmware(file: container.PackedFile, folder: Path, flags: str) -> Path:
    write_folder(folder, c_sources(file))
    network = read_network(file, "the model")
    ranges = network.input_range or [(-1.0, 1.0)] * network.input_size[0]
    sources = f"-I{folder}", f"-DRANGES={literal(ranges)}", C_FILES / "firmware.c"
    firmware = folder / "firmware.elf"
    command = "arm-none-eabi-gcc", *f"{flags} {BUILDING}".split(), *sources
    subprocess.run([*command, *folder.glob("src/*.c"), "-o", firmware], check=True)
    return firmware


def build_emulator(folder: Path) -> ctypes.CDLL:
    home, library = Path(unicorn.__file__).parent, folder / "emulator.so"
    linked = next(home.glob("lib/libunicorn.so*")), f"-Wl,-rpath,{home / 'lib'}"
    command = "cc", "-O2", "-shared", "-fPIC", f"-I{home / 'include'}", C_FILES / "emulator.c"
    subprocess.run([*command, *linked, "-o", library], check=True)
    return ctypes.CDLL(str(library))


def price(name: str, operands: str, follows_load: bool, is_m4: bool) -> tuple[int, bool]:
    """An instruction's cycles, and whether it is the load of a single word or less."""
    if registers := re.search(r"{(.*)}", operands):
        return 1 + sum(1 + each.startswith("d") for each in registers[1].split(", ")), False
    if re.match(r"(ldr|str)d|v(ldr|str)\w* d", f"{name} {operands}"):
        return 3, False
    if re.match(r"v?ldr", name):
        return 2 - (is_m4 and follows_load), True
    if re.match(r"v?str", name):
        return 2 - (is_m4 and not re.search(r"\[\w+, [a-z]", operands)), False
    return next((cycles for start, cycles in SLOW.items() if re.match(start, name)), 1), False


def block_cycles(code: bytes, is_m4: bool) -> int:
    decoder = capstone.Cs(capstone.CS_ARCH_ARM, capstone.CS_MODE_THUMB | capstone.CS_MODE_MCLASS)
    total, is_load = 0, False
    for *_, name, operands in decoder.disasm_lite(code, 0):
        cycles, is_load = price(name, operands, is_load, is_m4)
        total += cycles
    return total


def measure(firmware: Path, emulator: ctypes.CDLL, is_m4: bool) -> Measured:
    with firmware.open("rb") as file:
        elf = ELFFile(file)
        segments = [*elf.iter_segments("PT_LOAD")]
        image = bytearray()
        for segment in (each for each in segments if each["p_filesz"]):
            image = image.ljust(segment["p_vaddr"], b"\0") + segment.data()
        symbols = elf.get_section_by_name(".symtab").iter_symbols()
        starts = {s.name: s["st_value"] & ~1 for s in symbols if s["st_info"]["type"] == "STT_FUNC"}
        code_end = max(starts.values()) + 65536

    blocks = np.zeros((code_end // 2, 3), np.uint64)
    arguments = ctypes.c_size_t(len(image)), starts["main"], starts["timed"], blocks.ctypes
    if (stack := emulator.emulate(bytes(image), *arguments)) < 0:
        raise SystemExit(f"{firmware} crashed, or the network refused its input.")

    cycles = Counter()
    for index in np.flatnonzero(blocks[:, 0]).tolist():
        address, (visits, jumps, size) = 2 * index, blocks[index].tolist()
        _, function = max((start, name) for name, start in starts.items() if start <= address)
        spent = visits * block_cycles(image[address : address + size], is_m4) + jumps * (1 + is_m4)
        cycles[re.sub(r"^model_[0-9a-f]{8}_", "", function)] += spent
    sizes = subprocess.check_output(["arm-none-eabi-size", firmware], text=True).splitlines()[1]
    text, data, bss = map(int, sizes.split()[:3])
    return Measured(cycles, text + data, data + bss + stack, stack)


def report(core: str, found: Measured, functions: int) -> None:
    print(
        f"{core}: {found.cycles.total() / 1e6:,.2f} million modelled cycles, {found.flash:,} bytes "
        f"of flash, and {found.ram:,} of RAM with the input and {found.stack:,} of stack"
    )
    for function, cycles in found.cycles.most_common(functions):
        print(f"{cycles / 1e6:10,.2f}  {function}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("model", help="a packed file, a variant's name, timm/NAME or torchvision/NAME")
    add("--terms", type=int, default=1, help="for a name")
    add("--image-size", type=int, default=96, help="for a name")
    add("--classes", type=int, default=5, help="for a name")
    add("--prelu", action=argparse.BooleanOptionalAction, help="for a name, as in Scheme")
    add("--cores", nargs="+", choices=CORES, default=[*CORES])
    add("--flags", default="-O2", help="for the compiler, as in --flags=-Os")
    add("--functions", type=int, default=8, help="how many to list")
    add("--keep", type=Path, help="a folder for the packed file, the sources and the firmware")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as temporary:
        folder, path = options.keep or Path(temporary), Path(options.model)
        folder.mkdir(parents=True, exist_ok=True)
        if not path.is_file():
            path = random_network(options, folder / "model.safetensors")
        file, emulator = container.read(path), build_emulator(Path(temporary))
        for core in options.cores:
            firmware = build_firmware(file, folder / core, f"{options.flags} {CORES[core]}")
            report(core, measure(firmware, emulator, core == "m4"), options.functions)


if __name__ == "__main__":
    main()

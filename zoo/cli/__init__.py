"""The `prom` command. This file imports nothing heavy, so that `prom --help` answers at once."""

import errno
import importlib
import os
import re
import sys
from collections.abc import Sequence
from itertools import pairwise

from lightning_prom.errors import PROMError
from zoo.cli.terminal import complain, nearest, print_any_character

COMMANDS = {
    "demo": "Fine-tune a ternary network on handwritten digits, with no download",
    "fit": "Train on a folder of images",
    "distill": "Teach a ternary network from a trained one and unlabelled photos",
    "validate": "Measure a model's accuracy on a folder of images",
    "predict": "Label image files or folders",
    "info": "Show what a model is: its labels, data, accuracy, licence and cost",
    "cost": "Show a model's size and estimated energy",
    "export": "Write a model as a packed file, as ONNX or as C sources",
    "benchmark": "Time a packed model on this machine",
    "list": "List the zoo's variants and their weights",
    "publish": "Put a model on the Hugging Face Hub",
    "build-zoo": "Train, pack and publish many variants",
}

_MODULES = {"build-zoo": "build_zoo", "list": "list_models"}  # zoo.cli.list would hide the builtin

_OUT_OF_MEMORY = ("out of memory", "can't allocate memory", "not enough memory")


class Stopped(BaseException):
    """A signal ended a run. As with KeyboardInterrupt, `except Exception` must not catch it."""

    def __init__(self, signal: int, message: str) -> None:
        super().__init__(message)
        self.status = 128 + signal


def main(argv: Sequence[str] | None = None) -> int:
    print_any_character()
    command, *arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help"):
        print("usage: prom COMMAND [OPTIONS]\n\nMake a CNN ternary.\n\ncommands:")
        print("\n".join(f"  {name:<11}{purpose}" for name, purpose in COMMANDS.items()))
        print("\n`prom COMMAND --help` lists a command's options.")
        return 0
    if command == "--version":
        from importlib.metadata import version

        print(version("lightning-prom"))
        return 0
    if command not in COMMANDS:
        meant = nearest(command, COMMANDS)
        hint = f"Did you mean '{meant}'?" if meant else "See `prom --help`."
        return _fail(f"There is no command '{command}'. {hint}")
    for before, word in pairwise([command, *arguments]):  # as a path, it means the working folder
        if not word or re.fullmatch(r"--[\w.-]+=", word):
            place = f"value after '{word or before}'"
            return _fail(f"The {place} is empty. Give one, or check the variable that holds it.")
    try:
        from zoo.cli.process import tuned_and_quiet

        with tuned_and_quiet():
            module = importlib.import_module(f"zoo.cli.{_MODULES.get(command, command)}")
            module.run(arguments)
        sys.stdout.flush()  # here, where a full disk can still be reported
        return 0
    except KeyboardInterrupt:
        return 130
    except Stopped as stop:
        complain("stopped", stop)
        return stop.status
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("PROM_DEBUG"):
            raise
        return _fail(_explained(error))


def _explained(error: Exception) -> str:
    if isinstance(error, PROMError):
        return str(error)
    if isinstance(error, ModuleNotFoundError):
        return (
            f"This needs the package {error.name}, which is not installed. Without PyTorch, only "
            "predict, info, list and benchmark work, on packed files that hold a program."
        )
    # On the CPU and on MPS, PyTorch raises a plain RuntimeError.
    if isinstance(error, MemoryError) or any(words in str(error) for words in _OUT_OF_MEMORY):
        return (
            "There is not enough memory. Lower --batch-size, or for training --image-size: half "
            "the side takes a quarter of the memory."
        )
    if isinstance(error, OSError):
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        return f"The disk is full ({error}). Free some space." if is_full else str(error)
    return f"{type(error).__name__}: {error} (PROM_DEBUG=1 shows where this came from)"


def _fail(message: str) -> int:
    complain("error", message)
    return 2

"""prom demo"""

from collections.abc import Sequence
from pathlib import Path

from lightning_prom import save_packed
from lightning_prom.errors import PROMError
from lightning_prom.files import megabytes
from lightning_prom.training.data.digits import write_digits
from zoo.cli import runs
from zoo.cli.accuracy import validate
from zoo.cli.common import Parser, free_path
from zoo.cli.comparing import price
from zoo.cli.cost import print_cost
from zoo.cli.fit import fit, read_settings
from zoo.cli.predictor import Predictor
from zoo.cli.terminal import say
from zoo.filenames import LAST, WEIGHTS_FILE
from zoo.loading import load


def run(arguments: Sequence[str]) -> None:
    parser = Parser("demo", "Other options go to prom fit.")
    parser.add_argument("--out", help="the run's folder; by default a new one under runs/")
    parser.add_argument("--resume", action="store_true", help="continue an interrupted demo")
    options, fit_options = parser.read_known(arguments)
    read_settings(fit_options)
    with runs.claimed(options.out, "demo", options.resume) as folder:
        _demonstrate(folder, [*fit_options, f"--resume={options.resume}"])


def _demonstrate(folder: Path, fit_options: Sequence[str]) -> None:
    packed, digits = free_path(str(folder / WEIGHTS_FILE), force=False), folder / "digits"
    write_digits(digits)
    if fit(["--recipe", "demo", "--data", str(digits), "--out", str(folder), *fit_options]):
        # The last epoch rather than the best, which the held-out digits would have chosen.
        save_packed(load(folder / LAST), packed)
        result = validate(Predictor(packed), digits)
        print(
            f"\nThe packed model gets {result.top1:.1%} of {result.images} held-out digits right.\n"
        )
        print_cost(price(str(packed)))
        print()
        say(f"Packed file: {packed} ({megabytes(packed.stat().st_size)})")
    elif runs.is_first_process():
        raise PROMError("The run left no checkpoint to pack. Leave out the option that stops it.")

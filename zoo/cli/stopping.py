"""Turn SIGTERM and Ctrl-C into a checkpoint, a line on how to resume and a status that is not 0."""

import contextlib
import shlex
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint

from lightning_prom.errors import PROMError
from zoo.cli import Stopped, runs
from zoo.filenames import LAST


@contextlib.contextmanager
def stoppable(command: str, folder: Path) -> Iterator["SaveAndStop"]:
    """Gives a callback, which goes last in the Trainer's list. A signal raises `Stopped`.

    A signal that comes after the last step is let pass, so the block can write its result.
    """
    callback = SaveAndStop(command, folder)
    earlier = callback.listen()
    try:
        yield callback
    except OSError as error:  # such as a full disk
        if not runs.holds_a_run(folder) or isinstance(error, BrokenPipeError):
            raise
        raise PROMError(f"{str(error).rstrip('.')}. {_how_to_go_on(command, folder)}") from error
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


class SaveAndStop(Checkpoint):
    """Stops after the next optimizer step, since a checkpoint from within one would be wrong.

    A validation is finished first: resumed halfway, Lightning would score only some images.
    """

    def __init__(self, command: str, folder: Path) -> None:
        self._command, self._folder = command, folder
        self._is_training = False
        self._received = 0
        self._step = 0

    def listen(self) -> dict[signal.Signals, Any]:
        """Returns the earlier handlers."""
        return {n: signal.signal(n, self._receive) for n in (signal.SIGINT, signal.SIGTERM)}

    def on_train_start(self, trainer: Trainer, *_: Any) -> None:
        self.listen()  # in place of Lightning's handler, which exits with 0 and saves nothing
        self._is_training, self._step = True, trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        has_stepped, self._step = trainer.global_step > self._step, trainer.global_step
        if has_stepped and not trainer.is_last_batch:
            self._stop_if_asked(trainer)

    def on_train_epoch_end(self, trainer: Trainer, *_: Any) -> None:
        self._stop_if_asked(trainer)

    def _receive(self, number: int, _: Any) -> None:
        is_second_ctrl_c = number == self._received == signal.SIGINT
        self._received = number
        if is_second_ctrl_c or not self._is_training:
            raise self._stopped()

    def _stop_if_asked(self, trainer: Trainer) -> None:
        if trainer.strategy.reduce_boolean_decision(bool(self._received), all=False):
            trainer.save_checkpoint(self._folder / LAST, weights_only=False)
            raise self._stopped()

    def _stopped(self) -> Stopped:
        number = signal.Signals(self._received or signal.SIGTERM)  # another process may have got it
        if not runs.holds_a_run(self._folder):
            return Stopped(number, f"{number.name} came before the first checkpoint. Start again.")
        advice = _how_to_go_on(self._command, self._folder)
        return Stopped(number, f"{number.name} ended the run early. {advice}")


def _how_to_go_on(command: str, folder: Path) -> str:
    return f"To go on: {shlex.join(['prom', command, '--resume', str(folder)])}"

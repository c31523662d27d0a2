import pytest

from lightning_prom.errors import PROMError
from zoo.cli import main
from zoo.cli.recording import Recorder


@pytest.fixture
def trainings(monkeypatch):
    """Trains in this process, which saves starting one. Lists the commands, of an hour each."""
    commands, finished = [], []
    finish = Recorder.finish

    def run_prom(arguments):
        commands.append(arguments)
        if main(arguments):
            raise PROMError("It failed.")

    monkeypatch.setattr("zoo.cli.build_zoo.run_prom", run_prom)
    monkeypatch.setattr("zoo.cli.recording.cpu_seconds", lambda: 3600 * len(finished))
    monkeypatch.setattr(Recorder, "finish", lambda self: (finished.append(self), finish(self)))
    return commands

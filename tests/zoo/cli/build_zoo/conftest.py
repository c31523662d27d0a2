import pytest

from lightning_prom.errors import PROMError
from zoo.cli import main


@pytest.fixture
def trainings(monkeypatch):
    """Trains in this process, which saves starting one. Lists the commands, of an hour each."""
    commands = []

    def run_prom(arguments):
        commands.append(arguments)
        yield 3600
        if main(arguments):
            raise PROMError("It failed.")

    monkeypatch.setattr("zoo.cli.build_zoo.training.run_prom", run_prom)
    return commands

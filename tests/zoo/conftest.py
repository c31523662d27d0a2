import pytest
from matplotlib.figure import Figure


@pytest.fixture
def blank_plot(monkeypatch):
    """Drawing is a large part of a publication's time, and is tested with the costs."""
    monkeypatch.setattr("zoo.publishing.cost_figure", lambda *_: Figure((1, 1)))

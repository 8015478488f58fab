import matplotlib
import pytest

from pymc_calibrate.model import native, simulator

matplotlib.use("Agg")


@pytest.fixture
def interpreted(monkeypatch):
    """Make Numba refuse every graph, so that a test of the graph itself compiles nothing."""

    def refuse(*_):
        raise NotImplementedError

    monkeypatch.setattr(native, "jit", refuse)
    monkeypatch.setattr(simulator, "jit", refuse)

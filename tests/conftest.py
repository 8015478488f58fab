import logging
from logging.handlers import BufferingHandler

import matplotlib
import pytest

from pymc_calibrate.model.backend import native
from pymc_calibrate.model.simulation import simulator

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def no_failed_rewrites():
    """PyTensor carries on after a rewrite fails, but shows the user its traceback."""
    logger, errors = logging.getLogger("pytensor"), BufferingHandler(capacity=10**6)
    errors.setLevel(logging.ERROR)
    logger.addHandler(errors)
    yield
    logger.removeHandler(errors)
    assert not [record.getMessage() for record in errors.buffer]


@pytest.fixture
def interpreted(monkeypatch):
    """Make Numba refuse every graph, so that a test of the graph itself compiles nothing."""

    def refuse(*_):
        raise NotImplementedError

    monkeypatch.setattr(native, "jit", refuse)
    monkeypatch.setattr(simulator, "jit", refuse)

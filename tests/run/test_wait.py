"""The time that is left, on a clock of the test's own."""

import io
import threading

import numpy as np
import pytest
from rich.console import Console
from support import QUIET, group, shrinkage

import pymc_calibrate as pc
from pymc_calibrate.run import progress, request, wait
from pymc_calibrate.run.wait import Forecast


@pytest.mark.parametrize("compiling", [0, 30])
@pytest.mark.parametrize(("seconds", "told"), [(300, 0), (3_000, 1)])
def test_a_steady_run_is_foreseen_and_a_long_one_is_told_once(compiling, seconds, told, caplog):
    forecast, rng = Forecast(0.0, ["Do less."]), np.random.default_rng(0)
    assert forecast.seconds_left(0.1, 1e-6) is None
    for step, elapsed in enumerate(np.cumsum(rng.exponential(0.1, 200))):
        left = forecast.seconds_left(compiling + elapsed, (step + 1) * 0.1 / seconds)
        assert left is not None or step < 20
        assert left is None or 0.5 < left / (seconds - elapsed) < 2
    assert caplog.text.count("minutes more. To shorten it:\n- Do less.") == told


def test_jobs_that_end_together_give_the_pace_of_all():
    forecast = Forecast(0.0, [])
    lefts = [forecast.seconds_left(50 + job / 10, job / 16) for job in range(1, 5)]
    assert lefts[-1] == pytest.approx(150, rel=0.01)


@pytest.mark.parametrize("statistic", ["pdr", "marginal_pdr"])
@pytest.mark.parametrize("draws", [1_000, 10_000])
def test_the_refits_are_foreseen_within_a_factor_of_two(statistic, draws, monkeypatch):
    expected, session = [], request.Session

    def recording(pipeline, *others):
        expected.append(sum(job.expected_refits for job in pipeline.jobs))
        return session(pipeline, *others)

    monkeypatch.setattr(request, "Session", recording)
    found = group(
        pc.calibrate(shrinkage(2), None, statistic, **QUIET | {"draws": draws}), statistic
    )
    assert 0.5 < found.attrs["n_refits"] / expected[0] < 2


def test_a_long_call_names_its_own_remedies(monkeypatch, caplog):
    monkeypatch.setattr(wait, "LONG_SECONDS", -1.0)
    pc.calibrate(shrinkage(2), None, "marginal_pdr", search="plugin", **QUIET | {"draws": 2_000})
    assert all(word in caplog.text for word in ("var_names", "draws=1000", "executor="))
    assert "plugin" not in caplog.text


@pytest.mark.parametrize("enabled", [True, False])
def test_a_long_compilation_shows_its_time(monkeypatch, enabled):
    screen, drawn = io.StringIO(), threading.Event()
    monkeypatch.setattr(screen, "flush", lambda: "0:00" in screen.getvalue() and drawn.set())
    monkeypatch.setattr(progress, "Console", lambda **_: Console(file=screen, force_terminal=True))
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)
    monkeypatch.setattr(progress, "_TICK", 0.01)
    monkeypatch.setenv("TERM", "xterm")
    with progress.compiling(enabled):
        drawn.wait(60 if enabled else 0.2)
    assert ("Compiling and fitting 0:00" in screen.getvalue()) == enabled

"""Ctrl-C, process pools, Dask and new processes."""

import _thread
import os
import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from support import QUICK, group, shrinkage

import pymc_calibrate as pc
from pymc_calibrate.core.calibration.contour import Contour
from pymc_calibrate.core.statistics import null
from pymc_calibrate.run import remote


@pytest.fixture
def ctrl_c():
    """Let Ctrl-C through, which a process that was started in the background ignores."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield _thread.interrupt_main
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_returns_the_finished_points_as_partial(monkeypatch, ctrl_c):
    add, options = Contour.add, {**QUICK, "grid": np.arange(1.0, 2000.0)}

    def add_then_interrupt(contour, *arguments, **keywords):
        anchor = add(contour, *arguments, **keywords)
        if len(contour.anchors) == 2:
            ctrl_c()
        return anchor

    whole = group(pc.calibrate(shrinkage(2), **(options | {"grid": [1, 2]})), "pdr")
    monkeypatch.setattr(Contour, "add", add_then_interrupt)
    with pytest.warns(pc.CalibrationWarning, match="interrupted"):
        result = pc.calibrate(shrinkage(2), **options)
    found = group(result, "pdr")
    assert found.attrs["partial"] == 1
    assert 2 <= found.sizes["threshold"] < 1999
    np.testing.assert_array_equal(found.calibrated_raw[:2], whole.calibrated_raw)
    with pytest.warns(pc.CalibrationWarning) as caught:
        pc.summary(result, ci_prob=0.4)
    assert "partial" in str(caught[0].message)


class Forgetful(ThreadPoolExecutor):
    """Counts its tasks, and now and then loses what it was sent, as a new worker has."""

    tasks = 0

    def submit(self, function, *arguments):
        self.tasks += 1
        if self.tasks % 5 == 0:
            remote._functions.clear()
        return super().submit(function, *arguments)


def test_one_contour_sends_its_batches_and_keeps_its_numbers(monkeypatch):
    monkeypatch.setattr(null, "_PROCESSES", null._THREADS._replace(worthwhile=1e-4))
    with Forgetful(2) as pool:
        here, there = (
            group(pc.calibrate(shrinkage(2), executor=executor, **QUICK), "pdr")
            for executor in (None, pool)
        )
    assert pool.tasks > 10
    assert here.equals(there)
    assert here.attrs["n_refits"] == there.attrs["n_refits"]


def test_an_error_in_a_worker_reaches_the_user(interpreted):
    def simulator(rng, point):
        if point["mu"] > 2:
            raise ZeroDivisionError("too far out")
        return {"y": rng.normal(point["mu"], 1, 1)}

    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), observed=[0.0])
    with ThreadPoolExecutor(1) as pool, pytest.raises(ZeroDivisionError, match="too far out"):
        pc.calibrate(model, grid=[9], simulator=simulator, executor=pool, **QUICK)


SCRIPT = """
import multiprocessing, os, threading, time
from concurrent.futures import ProcessPoolExecutor
import numpy as np, pymc as pm
import pymc_calibrate as pc
from pymc_calibrate.model.backend import native

def simulator(rng, point):
    if multiprocessing.parent_process() and point["theta"][0] > 50:
        raise ZeroDivisionError("too far out")
    return {"y": rng.normal(point["theta"])}

def kernels_received():
    return len(native._received)

def run(compiled, **options):
    options |= {"draws": 500, "random_seed": 1, "progressbar": False}
    contours = pc.calibrate(compiled, None, ["pdr", "marginal_pdr"], **options)
    coverage = pc.check_coverage(compiled, truth="prior", replications=40, **options)
    groups = contours["calibrated_pdr"], contours["calibrated_marginal_pdr"], coverage["coverage"]
    return [g["possibility" if "target" in g.dims else "calibrated"].values for g in groups]

def check(executor):
    for remote, expected in zip(run(compiled, executor=executor), local):
        np.testing.assert_array_equal(remote, expected)

def check_error(executor):
    try:
        pc.pvalue(model, None, {"theta": 99}, simulator=simulator, executor=executor)
    except ZeroDivisionError as error:
        print("reached:", error)

if __name__ == "__main__":
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, pm.Data("tau", 1.0), shape=2)
        pm.Normal("y", theta, 1, observed=np.linspace(0.5, 1, 2))
    compiled = pc.compile_model(model)
    local = run(compiled)
"""

POOL = """
with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
    check(pool)
    assert pool.submit(kernels_received).result() == 2
    check_error(pool)
"""

FORKED = """
with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
    threads = []
    os.register_at_fork(before=lambda: threads.append(threading.current_thread()))
    check_error(pool)
    assert set(threads) == {threading.main_thread()}
"""

DASK = """
from distributed import Client, LocalCluster
options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
with LocalCluster(**options) as cluster, Client(cluster) as client:
    pids = client.run(os.getpid)

    def kill_a_busy_worker():
        while not (busy := [address for address, keys in client.processing().items() if keys]):
            time.sleep(0.01)
        os.kill(pids[busy[0]], 9)
        print("killed")

    check(client)
    assert set(client.run(kernels_received).values()) == {2}
    threading.Thread(target=kill_a_busy_worker, daemon=True).start()
    check(client)
    check_error(client)
"""


@pytest.mark.slow
@pytest.mark.parametrize("remote", [POOL, FORKED, DASK], ids=["spawned", "forked", "dask"])
def test_remote_workers_give_the_local_numbers(remote, tmp_path):
    script = tmp_path / "analysis.py"
    script.write_text(SCRIPT + textwrap.indent(remote, "    "))
    done = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, timeout=600, env=os.environ
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert "reached: too far out" in done.stdout
    assert ("killed" in done.stdout) == (remote is DASK)


SEEDED = """
import numpy as np
import pymc as pm

import pymc_calibrate as pc

x, y = np.split(np.random.default_rng(0).normal(size=(80, 4)), [3], axis=1)
with pm.Model() as model:
    mean, scale = (x @ pm.StudentT(name, nu=5, shape=3) for name in ("beta", "gamma"))
    pm.Normal("y", mean, pm.math.exp(scale), observed=y[:, 0])
result = pc.calibrate(model, grid=[8.0], draws=500, random_seed=1, progressbar=False)
print(*(result["calibrated_pdr"][name].values.tolist() for name in ("map", "worst_case")))
"""


@pytest.mark.slow
def test_a_cold_and_a_warm_disk_cache_give_the_same_digits(tmp_path):
    environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    command = [sys.executable, "-c", SEEDED]
    cold = subprocess.check_output(command, env=environment, text=True, timeout=600)
    assert any(tmp_path.rglob("*.nbc"))
    assert subprocess.check_output(command, env=environment, text=True, timeout=600) == cold

"""The user's process and machine: threads, forks, caches, memory and files."""

import multiprocessing
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import joblib
import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert
from support import QUICK, group, regression, shrinkage, slow
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_calibrate as pc
from pymc_calibrate.core.native import compiling, kernels
from pymc_calibrate.model.backend.native import jit
from pymc_calibrate.run import options
from pymc_calibrate.run.saving import checkpoint
from pymc_calibrate.run.saving.checkpoint import Checkpoint


def test_calls_on_three_threads_leave_the_process_alone_and_equal_serial_ones():
    def call(seed):
        settings = QUICK | {"random_seed": seed, "progressbar": seed % 4 == 0}
        if seed % 5 == 0:  # This one builds and compiles a model of its own.
            with pm.Model() as model:
                pm.Normal("y", pm.Normal("mu"), pm.Data("sd", 1.0 + seed), observed=[0.0, 1.0])
            return pc.pvalue(model, None, {"mu": 1.0}, **settings).value
        if seed % 2:
            return pc.possibility(regression(), None, {"precision": 1.0}, **settings).value
        result = pc.calibrate(regression(), grid=[3.0], **settings)
        return group(result, "pdr")["calibrated"].item()

    serial = [call(seed) for seed in range(30)]
    with threadpool_limits(2):
        before = list(warnings.filters), warnings.showwarning, threadpool_info()
        with ThreadPoolExecutor(3) as threads:
            assert list(threads.map(call, range(30))) == serial
        assert (list(warnings.filters), warnings.showwarning, threadpool_info()) == before


def test_a_warning_points_at_the_users_line():
    with pytest.warns(pc.CalibrationWarning, match="is ignored") as caught:
        pc.calibrate(regression(), var_names="sigma", grid=[3.0], search="plugin", **QUICK)
    assert [item.filename for item in caught if "is ignored" in str(item.message)] == [__file__]


def report_symbol(queue):
    function = numba.njit(lambda: 1)
    function()
    queue.put(function.overloads[()].fndesc.llvm_func_name)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks safely.")
def test_forked_children_give_their_functions_different_symbols():
    context = multiprocessing.get_context("fork")
    queue, symbols = context.Queue(), set()
    for _ in range(2):
        child = context.Process(target=report_symbol, args=(queue,))
        child.start()
        symbols.add(queue.get(timeout=120))
        child.join()
    assert len(symbols) == 2


def test_a_function_that_numba_cannot_cache_still_compiles():
    names = {}
    exec("def double(x):\n    return 2 * x", names)  # It has no file, and so no cache folder.
    assert compiling.cached()(names["double"])(4) == 8


@pytest.mark.slow
def test_without_numbas_compiler_the_error_says_what_to_do():
    code = (
        "import pymc as pm, pymc_calibrate as pc\n"
        "with pm.Model():\n"
        "    pm.Normal('y', pm.Normal('mu'), observed=[1.0])\n"
        "    pc.calibrate()"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert "CalibrationError" in run.stderr.splitlines()[-1]
    assert "Unset that environment variable" in run.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("target", "name", "replacement"),
    [
        (kernels, "_ARGUMENTS", kernels._ARGUMENTS[:2]),
        (kernels, "_call_rows", lambda *arguments: arguments[4].fill(0.0)),
    ],
)
def test_another_calling_convention_gives_an_error_and_no_crash(
    target, name, replacement, monkeypatch
):
    model = shrinkage(1)
    kernels.check_convention.cache_clear()
    monkeypatch.setattr(target, name, replacement)
    with pytest.raises(pc.CalibrationError, match="install an earlier Numba"):
        pc.calibrate(model)


def test_a_null_address_is_never_called():
    compiled = Mock(**{"library.get_pointer_to_function.return_value": 0})
    with pytest.raises(kernels.ConventionError, match="has no address"):
        kernels._address(compiled)


def test_the_default_cores_follow_the_cpu_quota(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # joblib reads this beside the container's quota.
    assert options.Options().threads == joblib.cpu_count() == 1


@pytest.mark.parametrize(
    ("build", "exact"),
    [
        (lambda a: Assert()(a, a[0, 0] > 0) > 0, lambda a: a > 0),
        (lambda a: pt.linalg.cholesky(a, on_error="raise"), np.linalg.cholesky),
        (
            lambda a: pt.linalg.solve_triangular(a, a + 1, lower=True),
            lambda a: np.linalg.solve(np.tril(a), a + 1),
        ),
        (pt.linalg.inv, np.linalg.inv),
        (lambda a: pt.linalg.inv(pt.stack([a, 2 * a]))[1], lambda a: np.linalg.inv(2 * a)),
        slow(pt.linalg.det, np.linalg.det),
        slow(pt.linalg.pinv, np.linalg.pinv),
    ],
)
def test_an_invalid_step_gives_nan_and_does_not_raise(build, exact):
    """Numba leaks every live array when a function raises."""
    point = pt.tensor(dtype="float64", shape=(4,))
    function, _ = jit([point], build(point.reshape((2, 2))).astype("float64").ravel())
    matrix = np.array([[2.0, -1.0], [-1.0, 3.0]])
    np.testing.assert_allclose(function(matrix.ravel()), np.ravel(exact(matrix)))
    assert np.isnan(function(np.full(4, np.nan))).all()
    assert not np.nan_to_num(function(np.zeros(4)), posinf=0, neginf=0).any()


def test_a_checkpoint_is_held_by_one_run_and_each_line_reaches_the_disk(tmp_path, monkeypatch):
    path, synced = tmp_path / "study.jsonl", []
    monkeypatch.setattr(checkpoint.os, "fsync", lambda _: synced.append(path.read_text()))
    first, second = (Checkpoint(path, "a study", "part") for _ in range(2))
    with first.open({}, bool):
        first.add(0, {})
        with (
            pytest.raises(pc.CalibrationError, match="in use by another run"),
            second.open({}, bool),
        ):
            pass
    assert [text.count("\n") for text in synced] == [1, 2]
    with second.open({}, bool):
        assert second.records == {0: {}}

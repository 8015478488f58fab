"""The second process that compiles the refit loop after an installation."""

import os
import subprocess
import sys

import pytest

from pymc_calibrate.model.backend import meanwhile

SCRIPT = """
from pymc_calibrate.core.fitting import refit
from pymc_calibrate.model.backend.meanwhile import compiling_refit_loop

assert refit.is_loop_missing()
with compiling_refit_loop(cores=2):
    pass
assert not refit.is_loop_missing()
refit.compile_loop()
assert refit._refit.stats.cache_hits and not refit._refit.stats.cache_misses
"""


@pytest.mark.slow
def test_the_loop_comes_back_through_an_empty_cache(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.run([sys.executable, "-c", SCRIPT], env=environment).returncode == 0


def test_one_core_or_a_missing_python_starts_nothing(monkeypatch):
    monkeypatch.setattr(meanwhile, "is_loop_missing", lambda: True)
    with monkeypatch.context() as patch:
        patch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("It was started."))
        with meanwhile.compiling_refit_loop(cores=1):
            pass
    monkeypatch.setattr(sys, "executable", "")
    assert meanwhile._start() is None


def test_an_error_stops_the_second_process(monkeypatch):
    helper = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
    monkeypatch.setattr(meanwhile, "_start", lambda: helper)
    with pytest.raises(ValueError, match="refused"), meanwhile.compiling_refit_loop(cores=2):
        raise ValueError("refused")
    assert helper.returncode

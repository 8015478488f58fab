"""After an installation, a second process compiles the refit loop while this one compiles a model.

Numba compiles one function at a time in a process. The loop is the same for all models, and comes
back through the disk cache. If the second process fails, this one compiles the loop as usual.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pymc_calibrate.core.fitting.refit import is_loop_missing

_PATIENCE = 60.0  # Seconds. It usually takes under ten.

# The package's own `__init__` would import PyMC, which the loop does not need.
_SCRIPT = """
import sys, types
sys.modules["pymc_calibrate"] = package = types.ModuleType("pymc_calibrate")
package.__path__, sys.path[:] = sys.argv[1:2], sys.argv[2:]
from pymc_calibrate.core.fitting.refit import compile_loop
compile_loop()
"""


def _start() -> "subprocess.Popen[bytes] | None":
    if not is_loop_missing() or getattr(sys, "frozen", False):
        return None
    command = [sys.executable, "-c", _SCRIPT, str(Path(__file__).parents[2]), *map(str, sys.path)]
    nothing = subprocess.DEVNULL
    with suppress(OSError, TypeError):
        return subprocess.Popen(command, stdin=nothing, stdout=nothing, stderr=nothing)
    return None


@contextmanager
def compiling_refit_loop(cores: int) -> Iterator[None]:
    """With a spare core, have the loop on disk by the end of this block."""
    if cores < 2 or (helper := _start()) is None:
        yield
        return
    try:
        yield
        with suppress(subprocess.TimeoutExpired):
            helper.wait(_PATIENCE)
    finally:
        helper.kill()
        helper.wait()

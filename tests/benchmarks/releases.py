"""Times the paper's refits in another copy of the package, through its public functions."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter

ROOT = Path(__file__).parents[2]
FEW, MANY = 1_000, 31_000


@contextmanager
def timer(commit=None):
    """Yield a function from a statistic to a refit's seconds, at a commit or in this checkout."""
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            command = ["git", "archive", commit, "pymc_calibrate"]
            with tarfile.open(
                fileobj=io.BytesIO(subprocess.check_output(command, cwd=ROOT))
            ) as tar:
                tar.extractall(folder, filter="data")
        paths = os.pathsep.join([folder if commit else str(ROOT), str(ROOT / "examples")])
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        environment = os.environ | {"PYTHONPATH": paths}
        with subprocess.Popen([sys.executable, __file__], env=environment, **pipes) as child:

            def seconds(statistic):
                print(statistic, file=child.stdin, flush=True)
                return float(child.stdout.readline())

            yield seconds


def serve():
    import ginzberg

    import pymc_calibrate as pc

    model = pc.compile_model(ginzberg.build_model(*ginzberg.load()))
    options = {"grid": [18.3], "search": "plugin", "cores": 1, "progressbar": False}

    def seconds(statistic, draws):
        began = perf_counter()
        pc.calibrate(model, None, statistic, draws=draws, random_seed=1, **options)
        return perf_counter() - began

    for line in sys.stdin:  # The difference leaves out the fit and the checks.
        more = seconds(line.strip(), MANY) - seconds(line.strip(), FEW)
        print(more / (MANY - FEW), flush=True)


if __name__ == "__main__":
    serve()

"""Work on an executor: whole jobs where they are many, and otherwise their batches of refits."""

import pickle
import secrets
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from pymc_calibrate.core.jobs.base import Job, Outcome
from pymc_calibrate.core.workers import Cancelled, Workers
from pymc_calibrate.run.options import Options
from pymc_calibrate.run.process import one_blas_thread

POLL_SECONDS = 0.1
"""How often a waiting thread looks whether the run has been stopped."""

_IN_FLIGHT = 2  # Tasks for each worker, so that one travels while another runs.
_MOST_THREADS = 256
_KEPT = 64  # The functions that a worker remembers.
_functions: OrderedDict[str, Callable[..., Any]] = OrderedDict()


def tasks_at_once(options: Options) -> int:
    """Return how many tasks keep an executor busy. Unless it tells its size, `cores` is taken."""
    threads = getattr(options.executor, "nthreads", None)
    size = sum(threads().values()) if callable(threads) else 0
    return min(_IN_FLIGHT * (size or options.threads), _MOST_THREADS)


def run_job(payload: bytes) -> Outcome[Any]:
    """Run a job. As bytes, it passes through a scheduler without being opened and compiled."""
    job = pickle.loads(payload)
    with one_blas_thread:
        return job(Workers())


def own_copy(job: Job[Any]) -> Job[Any]:
    """Return a job that reports to the same outcome, and that no other changes while it is sent."""
    copy = pickle.loads(cloudpickle.dumps(job))
    copy.outcome = job.outcome
    return copy


def _run_batch(key: str, payload: bytes | None, arguments: bytes) -> Any:
    """Call a function that this worker has been sent. None asks for it."""
    if (function := _functions.get(key)) is None:
        if payload is None:
            return None
        function = _functions[key] = pickle.loads(payload)
        if len(_functions) > _KEPT:
            _functions.popitem(last=False)
    with one_blas_thread, np.errstate(all="ignore"):
        return function(*pickle.loads(arguments))


class RemoteWorkers(Workers):
    """Threads that each wait for one task on an executor."""

    def __init__(self, executor: Any, threads: int) -> None:
        super().__init__(threads)
        self._executor = executor

    def remote(self, function: Callable[..., Any]) -> Callable[..., Any]:
        key, payload = secrets.token_hex(16), cloudpickle.dumps(function)

        def call(*arguments: Any) -> Any:
            packed = pickle.dumps(arguments)
            return self._wait(key, None, packed) or self._wait(key, payload, packed)

        return call

    def _wait(self, *arguments: Any) -> Any:
        future, done = self._executor.submit(_run_batch, *arguments), threading.Event()
        future.add_done_callback(lambda _: done.set())
        while not done.wait(POLL_SECONDS):
            if self.stop.is_set():
                future.cancel()
                raise Cancelled
        return future.result()

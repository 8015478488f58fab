"""Runs jobs on local threads or on an executor, while the main thread watches for Ctrl-C."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from queue import Empty, SimpleQueue
from time import sleep
from typing import Any

import cloudpickle

from pymc_calibrate.core.jobs.contours import Job, Outcome
from pymc_calibrate.core.workers import Workers
from pymc_calibrate.run.options import Options
from pymc_calibrate.run.process import one_blas_thread, waiting
from pymc_calibrate.run.progress import ProgressBar

_POLL_SECONDS = 0.1


def _run_remotely(payload: bytes) -> Outcome:
    job = pickle.loads(payload)
    with one_blas_thread:
        return job(Workers())


class Session:
    """The jobs of one call. After Ctrl-C, `interrupted` is set and further jobs are skipped."""

    def __init__(self, options: Options, bar: ProgressBar, upcoming: float) -> None:
        self._options, self._bar = options, bar
        self._upcoming = upcoming
        self._jobs: list[Job] = []
        self.interrupted = False

    @property
    def n_refits(self) -> int:
        """The refits made so far."""
        return sum(job.outcome.n_refits for job in self._jobs)

    def run(self, jobs: Sequence[Job], on_finish: Callable[[Job], None] = lambda _: None) -> None:
        """Run jobs until all have finished, one has failed, or the user stops them."""
        if self.interrupted:
            return
        self._jobs += jobs
        self._upcoming = max(0.0, self._upcoming - sum(job.expected_refits for job in jobs))
        self._ended: SimpleQueue[Any] = SimpleQueue()
        workers = Workers(self._options.cores)
        threads = ThreadPoolExecutor(self._options.cores, "pymc-calibrate")
        pending: dict[Any, Job] = {}
        try:
            with waiting():
                for job in jobs:
                    pending[self._submit(job, threads, workers)] = job
                while pending:
                    for future in self._finished(pending):
                        pending[future].outcome = future.result()
                        on_finish(pending.pop(future))
                    self._report()
        except KeyboardInterrupt:
            self.interrupted = True
        finally:
            workers.close()
            for future in pending:
                future.cancel()
            threads.shutdown(cancel_futures=True)

    def _submit(self, job: Job, threads: ThreadPoolExecutor, workers: Workers) -> Any:
        executor = self._options.executor
        if executor is None:
            future = threads.submit(job, workers)
            future.add_done_callback(self._ended.put)
            return future
        # As bytes, a job passes through a scheduler without being opened and compiled there.
        return executor.submit(_run_remotely, cloudpickle.dumps(job))

    def _finished(self, pending: dict[Any, Job]) -> list[Any]:
        """Wait a little, and return futures that have finished."""
        if self._options.executor is not None:
            sleep(_POLL_SECONDS / 2)
            return [future for future in pending if future.done()]
        # Ctrl-C within `concurrent.futures.wait` can leave a future locked, and its thread stuck.
        try:
            return [self._ended.get(timeout=_POLL_SECONDS)]
        except Empty:
            return []

    def _report(self) -> None:
        done, total = 0.0, self._upcoming
        for job in self._jobs:
            expected = max(job.expected_refits, 1.0)
            share = job.outcome.n_refits / expected
            # A job that outlasts its estimate creeps on toward its end.
            share = share if share < 0.8 else 1.0 - 0.16 / share
            done, total = done + expected * (job.outcome.finished or share), total + expected
        self._bar.update(done / max(total, 1.0), self.n_refits)


@contextmanager
def session(description: str, options: Options, expected_refits: float = 0.0) -> Iterator[Session]:
    """Open a session with its progress bar. `expected_refits` covers jobs that come in stages."""
    with ProgressBar(description, options.progressbar) as bar:
        running = Session(options, bar, expected_refits)
        yield running
        if not running.interrupted:
            bar.update(1.0, running.n_refits)

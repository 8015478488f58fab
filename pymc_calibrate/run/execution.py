"""Runs jobs on local threads or on an executor, while the main thread watches for Ctrl-C."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from queue import Empty, SimpleQueue
from time import monotonic
from typing import Any

import cloudpickle

from pymc_calibrate.core.jobs.base import Job
from pymc_calibrate.core.workers import Workers
from pymc_calibrate.run.options import Options
from pymc_calibrate.run.process import waiting
from pymc_calibrate.run.progress import ProgressBar
from pymc_calibrate.run.remote import POLL_SECONDS, RemoteWorkers, own_copy, run_job, tasks_at_once
from pymc_calibrate.run.wait import Forecast


class Session:
    """The jobs of one call. After Ctrl-C, `interrupted` is set and further jobs are skipped."""

    def __init__(
        self, jobs: Sequence[Job[Any]], options: Options, bar: ProgressBar, remedies: Sequence[str]
    ) -> None:
        self._jobs, self._options, self._bar = jobs, options, bar
        self._forecast, self.interrupted = Forecast(monotonic(), remedies), False

    def run(self, jobs: Sequence[Job[Any]], on_finish: Callable[[Any], None]) -> None:
        """Run jobs until all have finished, one has failed, or the user stops them."""
        if self.interrupted:
            return
        self._ended: SimpleQueue[Any] = SimpleQueue()
        executor = self._options.executor
        count = self._options.threads if executor is None else tasks_at_once(self._options)
        workers = Workers(count) if executor is None else RemoteWorkers(executor, count)
        threads = ThreadPoolExecutor(count, "pymc-calibrate")
        whole = executor is not None and len(jobs) >= count
        if executor is not None:
            executor.submit(int)  # A pool forks now, while no thread of ours holds a lock.
        # Otherwise they steer from here, and send their longer batches of refits.
        here = jobs if executor is None or whole else [own_copy(job) for job in jobs]
        pending: dict[Any, Job[Any]] = {}
        try:
            with waiting():
                for job, local in zip(jobs, here, strict=True):
                    if whole:
                        future = executor.submit(run_job, cloudpickle.dumps(job))
                    else:
                        future = threads.submit(local, workers)
                    pending[future] = job
                    future.add_done_callback(self._ended.put)
                while pending:
                    for future in self._next_ended():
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

    def _next_ended(self) -> list[Any]:
        """Wait a little, and return a future if one has finished."""
        # Ctrl-C within `concurrent.futures.wait` can leave a future locked, and its thread stuck.
        try:
            return [self._ended.get(timeout=POLL_SECONDS)]
        except Empty:
            return []

    def _report(self) -> None:
        done, total = 0.0, 0.0
        for job in self._jobs:
            expected = max(job.expected_refits, 1.0)
            share = job.outcome.n_refits / expected
            # A job that outlasts its estimate creeps on toward its end.
            share = share if share < 0.8 else 1.0 - 0.16 / share
            done, total = done + expected * (job.outcome.finished or share), total + expected
        share = done / max(total, 1.0)
        refits = sum(job.outcome.n_refits for job in self._jobs)
        self._bar.update(share, refits, self._forecast.seconds_left(monotonic(), share))

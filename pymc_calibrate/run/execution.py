"""Runs jobs on local threads or on an executor, while the main thread watches for Ctrl-C."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from queue import Empty, SimpleQueue
from time import monotonic
from typing import Any

import cloudpickle

from pymc_calibrate.core.jobs.base import Job
from pymc_calibrate.core.jobs.pipeline import Pipeline
from pymc_calibrate.core.workers import Workers
from pymc_calibrate.run.diagnostics import warn_of_bound
from pymc_calibrate.run.options import Options
from pymc_calibrate.run.process import waiting
from pymc_calibrate.run.progress import ProgressBar
from pymc_calibrate.run.remote import POLL_SECONDS, RemoteWorkers, own_copy, run_job, tasks_at_once
from pymc_calibrate.run.wait import Forecast


class Session:
    """Runs one call's pipeline under a progress bar."""

    def __init__(self, pipeline: Pipeline, options: Options, remedies: Sequence[str]) -> None:
        self._pipeline, self._options = pipeline, options
        self._forecast = Forecast(monotonic(), remedies)

    def run(self, description: str, on_progress: Callable[[], None]) -> None:
        """Run the jobs until all have finished, one has failed, or the user stops them.

        It calls `on_progress` now and then, and when they have ended.
        """
        options = self._options
        on_bound = partial(warn_of_bound, asked=options.outside_prob, draws=options.draws)
        with ProgressBar(description, options.progressbar) as self._bar:
            if all(self._run(jobs, on_progress) for jobs in self._pipeline.stages(on_bound)):
                self._bar.update(1.0, self._pipeline.n_refits, 0.0)

    def _run(self, jobs: Sequence[Job[Any]], on_progress: Callable[[], None]) -> bool:
        """Return False after Ctrl-C."""
        ended: SimpleQueue[Any] = SimpleQueue()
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
                    future.add_done_callback(ended.put)
                while pending:
                    self._report()
                    on_progress()
                    try:  # Ctrl-C within `concurrent.futures.wait` can lock a future for good.
                        future = ended.get(timeout=POLL_SECONDS)
                    except Empty:
                        continue
                    pending[future].outcome = future.result()
                    del pending[future]
        except KeyboardInterrupt:
            return False
        finally:
            workers.close()
            for future in pending:
                future.cancel()
            threads.shutdown(cancel_futures=True)
            on_progress()
        return True

    def _report(self) -> None:
        done, total = 0.0, 0.0
        for job in self._pipeline.jobs:
            expected = max(job.expected_refits, 1.0)
            share = job.outcome.n_refits / expected
            # A job that outlasts its estimate creeps on toward its end.
            share = share if share < 0.8 else 1.0 - 0.16 / share
            done, total = done + expected * (job.outcome.finished or share), total + expected
        share = done / max(total, 1.0)
        left = self._forecast.seconds_left(monotonic(), share)
        self._bar.update(share, self._pipeline.n_refits, left)

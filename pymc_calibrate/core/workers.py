"""Local threads. The compiled loops release the GIL, so threads fill every core."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from operator import length_hint

import numpy as np

from pymc_calibrate.core.native.crew import Crew


class Cancelled(Exception):  # noqa: N818 - it reports no error
    """The run was stopped; what is finished is kept."""


class Workers:
    """Shares the cores among the jobs that are running, and their batches of refits.

    `chores` are short tasks in Python that may or may not get done. They hold the GIL, so they wait
    for a long batch, during which nothing else needs it.
    """

    def __init__(self, cores: int = 1, chores: Sequence[Callable[[], object]] = ()) -> None:
        self.cores, self._chores = cores, iter(chores)
        self.stop = threading.Event()
        self.lock = threading.Lock()
        self._crew = Crew(cores)
        self._jobs: set[int] = set()

    def close(self) -> None:
        """Stop all work at the next chunk, and wait for the helpers to end."""
        self.stop.set()
        self._crew.close()

    @property
    def share(self) -> int:
        """The number of cores that one job may use now."""
        return max(1, self.cores // max(1, len(self._jobs)))

    @contextmanager
    def job(self) -> Iterator[None]:
        """Count the calling thread as a running job, in which overflow is no news."""
        # A job that is waiting for its helpers may take on another's task, and is counted already.
        new = {threading.get_ident()} - self._jobs
        self._jobs |= new
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            self._jobs -= new

    def together(self, tasks: Sequence[Callable[[], None]]) -> None:
        """Run a job's independent tasks side by side, on any spare cores."""
        waiting, caller = iter(tasks), threading.get_ident()

        def drain() -> None:
            for task in waiting:
                task()

        def assist() -> None:
            with self.job():
                drain()

        helpers = self._crew.offer(assist, min(self.share, len(tasks)) - 1)
        drain()
        idle = {caller} & self._jobs
        self._jobs -= idle  # The last tasks may spread their batches over this core.
        try:
            self._crew.finish(helpers)
        finally:
            self._jobs |= idle

    def spread(self, work: Callable[[slice], None], chunks: Sequence[slice]) -> None:
        """Call `work` on each chunk, with any spare cores helping.

        While they have plenty of it before them, this thread does the chores.
        """
        waiting = iter(chunks)

        def drain() -> None:
            for rows in waiting:
                if self.stop.is_set():
                    raise Cancelled
                work(rows)

        errors = np.geterr()

        def assist() -> None:
            with np.errstate(**errors):
                drain()

        helpers = self._crew.offer(assist, min(self.share, len(chunks)) - 1)
        while helpers and length_hint(waiting) > 2 * self.cores and not self.stop.is_set():
            if (chore := next(self._chores, None)) is None:
                break
            chore()
        drain()
        self._crew.finish(helpers)

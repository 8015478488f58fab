"""Local threads. The compiled loops release the GIL, so threads fill every core."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np


class Cancelled(Exception):  # noqa: N818 - it reports no error
    """The run was stopped; what is finished is kept."""


class Workers:
    """Shares the cores among the jobs that are running, and among their tasks."""

    def __init__(self, cores: int = 1) -> None:
        self.cores = cores
        self.stop = threading.Event()
        self.lock = threading.Lock()
        self._pool = ThreadPoolExecutor(cores, "pymc-calibrate")
        self._busy: set[int] = set()

    def close(self) -> None:
        """Stop all work at the next task, and wait for the threads to end."""
        self.stop.set()
        self._pool.shutdown()

    @property
    def share(self) -> int:
        """The number of cores that the calling thread may use now."""
        return max(1, self.cores // max(1, len(self._busy)))

    def check(self) -> None:
        """Leave a long loop if the run has been stopped."""
        if self.stop.is_set():
            raise Cancelled

    def remote(self, function: Callable[..., Any]) -> Callable[..., Any] | None:
        """Return a function that makes the same call in another process, if there are any."""
        return None

    @contextmanager
    def job(self) -> Iterator[None]:
        """Count the calling thread as busy, in work to which overflow is no news."""
        self._busy.add(thread := threading.get_ident())
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            self._busy.discard(thread)

    def together(self, tasks: Sequence[Callable[[], None]]) -> None:
        """Run independent tasks on the calling thread, with any spare cores helping."""
        waiting = deque(tasks)  # Threads may share a deque, and not an iterator.

        def drain() -> None:
            while True:
                try:
                    task = waiting.popleft()
                except IndexError:
                    return
                self.check()
                task()

        def assist() -> None:
            with self.job():
                drain()

        helpers: list[Future[None]] = []
        for _ in range(min(self.share, len(tasks)) - 1):
            with suppress(RuntimeError):  # The pool has closed.
                helpers.append(self._pool.submit(assist))
        drain()
        own = {threading.get_ident()} & self._busy
        self._busy -= own  # The last tasks may spread their own over this core.
        try:
            for helper in helpers:
                if not helper.cancel():  # Waiting only for those that run cannot deadlock.
                    helper.result()
        finally:
            self._busy |= own

"""Helper threads that stay awake between short batches."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from pymc_calibrate.core.native.turns import leave, linger


class Crew:
    """Takes offers of work that the offering thread will otherwise do itself.

    A search's batches last about a millisecond, which a sleeping thread can need to wake. So one
    idle helper lingers for the next offer. The others sleep, lest they crowd the CPUs.
    """

    def __init__(self, size: int) -> None:
        self._threads = ThreadPoolExecutor(size, "pymc-calibrate")
        self._lock = threading.Lock()
        self._offers: deque[tuple[Callable[[], None], Future[None]]] = deque()
        self._news = np.zeros(1, np.int64)  # Counts the offers made and those finished.
        self._awake = 0  # Threads that will see the next offer without being woken.
        self._standing_by = threading.Lock()
        self._closed = False

    def close(self) -> None:
        """Wait for the threads to end. Later offers find no taker."""
        with self._lock:
            self._closed = True
            self._news[0] += 1
        self._threads.shutdown(cancel_futures=True)

    def offer(self, work: Callable[[], None], count: int) -> list[Future[None]]:
        """Invite this many helpers to call `work`."""
        with self._lock:
            if count < 1 or self._closed:
                return []
            offers: list[Future[None]] = [Future() for _ in range(count)]
            self._offers.extend((work, offer) for offer in offers)
            self._news[0] += 1
            for _ in range(count - self._awake):
                self._threads.submit(self._serve)
        return offers

    def finish(self, offers: list[Future[None]]) -> None:
        """Withdraw the offers that nobody took, and help with other work until the rest end."""
        for offer in [offer for offer in offers if not offer.cancel()]:
            if not offer.done():
                self._serve(offer)
            offer.result()

    def _serve(self, until: Future[None] | None = None) -> None:
        self._count(1)
        try:
            while True:
                seen = int(self._news[0])  # Read first, so that no later event is missed.
                if self._closed or (until is not None and until.done()):
                    return
                if not (self._take() or self._wait(seen, until is None)):
                    leave()
                    return
        finally:
            self._count(-1)

    def _count(self, change: int) -> None:
        with self._lock:
            self._awake += change

    def _take(self) -> bool:
        """Do the oldest offer, if there is one."""
        with self._lock:
            if not self._offers:
                return False
            work, offer = self._offers.popleft()
            if not offer.set_running_or_notify_cancel():
                return True
            self._awake -= 1
        failure = None
        try:
            work()
        except BaseException as error:  # noqa: BLE001 - the offering thread raises it
            failure = error
        with self._lock:  # Whoever learns of the end must find this thread counted.
            self._awake += 1
            if failure is None:
                offer.set_result(None)
            else:
                offer.set_exception(failure)
            self._news[0] += 1
        return True

    def _wait(self, seen: int, spare: bool) -> bool:
        if not spare:
            return linger(self._news, seen)
        if not self._standing_by.acquire(blocking=False):
            return False
        try:
            return linger(self._news, seen)
        finally:
            self._standing_by.release()

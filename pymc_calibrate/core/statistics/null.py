"""Draws from a statistic's null distribution."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import partial
from math import ceil
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_calibrate.core.arrays import Array, Seeds
from pymc_calibrate.core.fitting.fit import Frame
from pymc_calibrate.core.fitting.rescue import AT_EDGE, NO_MODE
from pymc_calibrate.core.levels import Shares
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.core.workers import Workers

Endings = NDArray[np.int8]


class _Chunks(NamedTuple):
    """The seconds of work in a chunk."""

    worthwhile: float  # Less is not worth handing over.
    last: float  # Short enough for workers to end together.
    longest: float  # Long enough to hide the cost of handing over.


_THREADS, _PROCESSES = _Chunks(4e-4, 0.004, 0.01), _Chunks(0.03, 0.2, 1.0)
_CHUNK_NUMBERS = 500_000
_REDRAWS = 40  # A draw that has met no mode in so many tries counts as a failure.


@dataclass
class _Pace:
    """The seconds that a refit takes, once they are known."""

    seconds: float | None = None


def _batch(
    statistic: Statistic, points: Array, given: Any, preconditioner: Frame
) -> tuple[Array, Endings, int, float]:
    """Refit data sets, or those of some seeds. Return T, the first endings, refits and seconds."""
    began, simulate = perf_counter(), statistic.simulate
    seeded, count = given.ndim == 1, len(given)
    datasets = simulate(points, given) if seeded else given
    out, endings, _ = statistic.refits(points, datasets, preconditioner)
    left = np.flatnonzero(endings == NO_MODE)
    for attempt in range(1, _REDRAWS + 1):
        if not (seeded and left.size):
            break
        at = points if points.ndim == 1 else points[left]
        datasets = simulate(at, given[left] * np.uint64(2 * attempt + 1))
        out[left], again, _ = statistic.refits(at, datasets, preconditioner)
        count, left = count + left.size, left[again == NO_MODE]
    return out, endings, count, perf_counter() - began


class NullSampler:
    """Simulates, refits and evaluates a statistic, counting the refits.

    It keeps its last preconditioner, so work that must owe nothing to other work needs a copy of
    its own. Copies share only their pace, which affects no number.
    """

    def __init__(
        self,
        statistic: Statistic,
        workers: Workers | None = None,
        on_refits: Callable[[int], None] = lambda _count: None,
    ) -> None:
        self.statistic = statistic
        self.workers = workers or Workers()
        self._on_refits = on_refits
        self._here: Callable[..., Any] = partial(_batch, statistic)
        self._elsewhere = self.workers.remote(self._here)
        self._pace = _Pace()
        self._preconditioner: Frame | None = None

    def __call__(self, points: Array, seeds: Seeds) -> Array:
        """Return T(Y, θ) for each seed, at one point or at a point for each. NaN is a failure."""
        return self.draw(points, seeds)[0]

    def roughly(self) -> "NullSampler":
        """Return a sampler whose refits are too rough to tell a tie."""
        return NullSampler(self.statistic.roughly(), self.workers, self._on_refits)

    def for_search(self) -> "NullSampler":
        """Return a sampler whose refits need only be good enough to steer by."""
        statistic = self.statistic.for_search()
        if statistic is self.statistic:
            return self
        return NullSampler(statistic, self.workers, self._on_refits)

    def near(self, point: Array) -> "NullSampler":
        """Return a copy that is ready for draws around a point."""
        near = copy(self)
        near._preconditioner = self.statistic.preconditioner(point)
        return near

    def draw(self, points: Array, seeds: Seeds) -> tuple[Array, Shares]:
        """Return the same, with the shares of data sets that had no mode inside the space.

        One without any mode would be refused if it were observed, so another takes its place.
        """
        centre = points if points.ndim == 1 else points.mean(axis=0)
        out, endings = self._spread(points, seeds, self._near(centre, seeds.size))
        counts = np.bincount(endings, minlength=NO_MODE + 1) / seeds.size
        return out, Shares(float(counts[AT_EDGE]), float(counts[NO_MODE]))

    def refit(self, point: Array, datasets: Array) -> tuple[Array, Endings]:
        """Return T(data set, point) for data sets that are already drawn, and how each ended."""
        return self._spread(point, datasets, self._near(point, len(datasets)))

    def _spread(self, points: Array, given: Any, preconditioner: Frame) -> tuple[Array, Endings]:
        """Work on the rows in chunks that shrink toward the end, so that workers end together."""
        start, stop, pace = 0, len(given), self._pace
        out, endings = np.empty((stop, *self.statistic.shape)), np.empty(stop, np.int8)

        def work(batch: Callable[..., Any], rows: slice) -> None:
            at = points if points.ndim == 1 else points[rows]
            out[rows], endings[rows], refits, seconds = batch(at, given[rows], preconditioner)
            self._on_refits(refits)
            # One stall, or one hard refit, must not cut the next batch into crumbs.
            seconds /= endings[rows].size
            pace.seconds = min(seconds, 1.25 * (pace.seconds or seconds))

        if pace.seconds is None and stop:
            work(self._here, slice(0, start := 2))
        seconds, share = pace.seconds or _THREADS.longest, self.workers.share
        batch, sizes = self._here, _THREADS
        if self._elsewhere and seconds * (stop - start) > _PROCESSES.worthwhile:
            batch, sizes = self._elsewhere, _PROCESSES
        memory = _CHUNK_NUMBERS / self.statistic.fit.problem.observed.size
        most, even = min(sizes.longest / seconds, memory), -(-(stop - start) // share)
        least = max(min(even, sizes.last / seconds), sizes.worthwhile / seconds)
        chunks = []
        while start < stop:
            wanted = max(least, (stop - start) / (2 * share - 1))
            chunks.append(slice(start, start := start + ceil(min(wanted, most))))
        self.workers.together([partial(work, batch, rows) for rows in chunks])
        return out, endings

    def _near(self, point: Array, count: int) -> Frame:
        """Return a preconditioner made within a few standard errors of the point."""
        last = self._preconditioner
        # A new one costs as much as some 30 refits, so a small batch makes do with a worse one.
        reach = point.size**0.5 * min(max(15.0 / max(count, 1) ** 0.5, 0.3), 2.0)
        # One made where the density is flat would think every point near, so the MAP's metric
        # counts too. A stale one stops refits early, which makes p-values too small.
        if last is not None:
            metrics = last.inverse, self.statistic.fit.frame.inverse / 2.0
            if max(np.linalg.norm((point - last.origin) @ metric) for metric in metrics) <= reach:
                return last
        self._preconditioner = self.statistic.preconditioner(point)
        return self._preconditioner

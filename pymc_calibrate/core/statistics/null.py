"""Draws from a statistic's null distribution, and the p-values made of them."""

from collections.abc import Callable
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
from pymc_calibrate.core.problem import are_curved
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.core.workers import Workers

_CHUNK_SECONDS = 0.01  # Long enough to hide Python.
_LAST_SECONDS = 0.004  # Short enough for threads to end together.
_HANDOFF_SECONDS = 4e-4  # Less work than this is not worth waking a thread for.
_CHUNK_NUMBERS = 500_000
_REDRAWS = 40  # A draw that has met no mode in so many tries counts as a failure.


class Shares(NamedTuple):
    """The shares of simulated data sets with their mode at a limit, and with no mode at all."""

    at_edge: float = 0.0
    no_mode: float = 0.0


class NullSampler:
    """Simulates, refits and evaluates a statistic, counting the refits.

    It keeps its last preconditioner, so work that runs beside other work needs a copy of its own.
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
        self._seconds: float | None = None
        self._preconditioner: Frame | None = None

    def __call__(self, points: Array, seeds: Seeds) -> Array:
        """Return T(Y, θ) for each seed, at one point or at a point for each. NaN is a failure."""
        return self.draw(points, seeds)[0]

    def draw(self, points: Array, seeds: Seeds) -> tuple[Array, Shares]:
        """Return the same, with the shares of data sets that had no mode inside the space.

        One without any mode would be refused if it were observed, so another takes its place.
        """
        statistic, problem = self.statistic, self.statistic.fit.problem
        single = points.ndim == 1
        preconditioner = self._near(points if single else points.mean(axis=0), seeds.size)
        out, first_endings = np.empty(seeds.size), np.empty(seeds.size, np.int8)

        def refit(rows: Any, seeds: Seeds) -> Any:
            at = points if single else points[rows]
            out[rows], endings, _ = statistic.refits(
                at, problem.simulate(at, seeds), preconditioner
            )
            self._on_refits(seeds.size)
            return endings

        def work(rows: slice) -> None:
            began = perf_counter()
            first_endings[rows] = endings = refit(rows, seeds[rows])
            left = rows.start + np.flatnonzero(endings == NO_MODE)
            for attempt in range(1, _REDRAWS + 1):
                if not left.size:
                    break
                left = left[refit(left, seeds[left] * np.uint64(2 * attempt + 1)) == NO_MODE]
            seconds = (perf_counter() - began) / endings.size
            # One stall, or one hard refit, must not cut the next batch into crumbs.
            self._seconds = min(seconds, 1.25 * (self._seconds or seconds))

        first = 0
        if self._seconds is None:
            work(slice(0, first := 2))
        self._spread(work, first, seeds.size)
        counts = np.bincount(first_endings, minlength=NO_MODE + 1) / seeds.size
        return out, Shares(float(counts[AT_EDGE]), float(counts[NO_MODE]))

    def refit(self, point: Array, datasets: Array) -> tuple[Array, NDArray[np.int8]]:
        """Return T(data set, point) for data sets that are already drawn, and how each ended."""
        preconditioner = self._near(point, len(datasets))
        out, endings = np.empty(len(datasets)), np.empty(len(datasets), np.int8)

        def work(rows: slice) -> None:
            found = self.statistic.refits(point, datasets[rows], preconditioner)
            out[rows], endings[rows] = found.values, found.endings
            self._on_refits(out[rows].size)

        self._spread(work, 0, out.size)
        return out, endings

    def _spread(self, work: Callable[[slice], None], start: int, stop: int) -> None:
        """Work on the rows in chunks that shrink toward the end, so that threads end together."""
        seconds, share = self._seconds or _CHUNK_SECONDS, self.workers.share
        memory = _CHUNK_NUMBERS / self.statistic.fit.problem.observed.size
        most, even = min(_CHUNK_SECONDS / seconds, memory), -(-(stop - start) // share)
        least = max(min(even, _LAST_SECONDS / seconds), _HANDOFF_SECONDS / seconds)
        chunks = []
        while start < stop:
            wanted = max(least, (stop - start) / (2 * share - 1))
            chunks.append(slice(start, start := start + ceil(min(wanted, most))))
        self.workers.together([partial(work, rows) for rows in chunks])

    def _near(self, point: Array, count: int) -> Frame:
        """Return a preconditioner made within a few standard errors of the point."""
        last = self._preconditioner
        curved = are_curved(self.statistic.foci)
        # A new one costs as much as some 30 refits, so a small batch makes do with a worse one.
        reach = 0.5 if curved else point.size**0.5 * min(max(15.0 / max(count, 1) ** 0.5, 0.3), 2.0)
        # One made where the density is flat would think every point near, so the MAP's metric
        # counts too. A stale one stops refits early, which makes p-values too small.
        if last is not None:
            metrics = last.inverse, self.statistic.fit.frame.inverse / 2.0
            if max(np.linalg.norm((point - last.origin) @ metric) for metric in metrics) <= reach:
                return last
        self._preconditioner = self.statistic.preconditioner(point)
        return self._preconditioner


@dataclass(frozen=True)
class Tally:
    """A Monte Carlo p-value. A failed refit counts as an exceedance, which keeps it valid."""

    exceedances: int
    failures: int
    draws: int

    @classmethod
    def of(cls, statistics: Array, cutoff: Array | float) -> "Tally":
        """Count the draws that reach the cutoff or failed."""
        failures = int(np.isnan(statistics).sum())
        return cls(int((statistics >= cutoff).sum()) + failures, failures, statistics.size)

    @property
    def value(self) -> float:
        """The estimate, with the observed data counted as one more draw."""
        return (self.exceedances + 1) / (self.draws + 1)

    @property
    def mcse(self) -> float:
        """The estimate's Monte Carlo standard error."""
        return float(np.sqrt(self.value * (1.0 - self.value) / self.draws))

    @property
    def failed(self) -> float:
        """The share of refits that did not converge."""
        return self.failures / self.draws

"""A rule's rate of success at some truths, from many scores and a few exact checks."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from pymc_calibrate.core.arrays import Array, Seeds
from pymc_calibrate.core.calibration.journal import Journal
from pymc_calibrate.core.jobs.base import Samplers
from pymc_calibrate.core.latent.sparsity import Indices
from pymc_calibrate.core.planning.score import SURE, Score
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.statistics.one_sided import to_score

_NEAR = 0.3  # The data sets that are checked score within this of the threshold, if enough do.
_FALSE_ALARM = 0.002
_TIED = 1e-4  # Scores that differ by less belong to one outcome.
_CLEAR = 0.02  # More than the approximation usually errs by.


class Rate(NamedTuple):
    """A share of successes. Its `mcse` includes the `check_error`, that of the exact checks."""

    value: float
    mcse: float
    check_error: float


@dataclass(frozen=True)
class Sample:
    """The sorted `scores` of the data sets that had an answer, out of `count`.

    Attributes
    ----------
    needed
        The score that each checked data set needed, or else the threshold if they all bear it out.
    unchecked
        The share of the checks that gave no answer.
    """

    scores: Array
    count: int
    needed: Array
    unchecked: float = 0.0

    @property
    def failed(self) -> float:
        """The share of data sets with no answer."""
        return 1.0 - self.scores.size / self.count

    def rate(self, shift: float = 0.0, failures_succeed: bool = False) -> Rate:
        """Return the rate for a threshold that is higher by `shift`."""
        below = np.searchsorted(self.scores, self.needed + shift, side="right")
        shares = (self.scores.size - below) / self.count + failures_succeed * self.failed
        value = float(shares.mean())
        error = float(shares.std(ddof=1) / np.sqrt(shares.size)) if shares.size > 1 else 0.0
        variance = max(value * (1.0 - value), 1.0 / self.count) / self.count
        return Rate(value, float(np.sqrt(variance + error**2)), error)

    def clear_shift(self, alpha: float) -> float:
        """Return the `least_shift`, moved on toward the next outcome's score.

        On a score itself, the least error in a probability would decide whether that succeeds.
        """
        shift = self.least_shift(alpha)
        above = self.scores[self.scores > (edge := self.needed.mean() + shift) + _TIED]
        return shift + (min((above[0] - edge) / 2.0, _CLEAR) if above.size else _CLEAR)

    def least_shift(self, alpha: float) -> float:
        """Return the least shift at which successes and failures make up at most `alpha`."""
        low, high = -2.0 * SURE, 2.0 * SURE
        for _ in range(40):
            middle = (low + high) / 2.0
            low, high = (middle, high) if self.rate(middle, True).value > alpha else (low, middle)
        return high


class Simulation:
    """Draws samples as the steps of a journal. `key` tells its steps from another model's."""

    def __init__(self, score: Score, sampler: Samplers, journal: Journal, key: str) -> None:
        self._score, self._sampler, self._journal, self._key = score, sampler, journal, key

    def sample(self, points: Array, seeds: Seeds, alpha: float | None = None) -> Sample:
        """Simulate at one point, or at a point for each seed.

        The checks are made around the threshold, or around the score that `alpha` of them exceed.
        """
        score, question = self._score, (self._key, points.mean(axis=0), seeds[:2], seeds.size)
        statistics = self._journal.recall(question, lambda: self._sampler(score)(points, seeds))
        scores = to_score(np.sqrt(statistics))
        ordered, checks = np.sort(scores[np.isfinite(scores)]), np.empty((0, 2))
        sample = Sample(ordered, seeds.size, np.array([score.threshold]))
        order = np.flatnonzero(np.isfinite(scores))
        while order.size and len(checks) < score.most_checks:
            shift = 0.0 if alpha is None else sample.least_shift(alpha)
            gaps = np.maximum(np.abs(scores[order] - np.median(sample.needed) - shift), _NEAR)
            count = max(score.first_checks, len(checks))
            rows, order = np.split(order[np.argsort(gaps, kind="stable")], [count])
            check = partial(self._check, np.atleast_2d(points), seeds, rows)
            checks = np.vstack([checks, self._journal.recall((*question, rows), check)])
            sample = Sample(ordered, seeds.size, *self._needed(checks))
            rate = sample.rate(0.0 if alpha is None else sample.least_shift(alpha))
            if rate.check_error <= rate.mcse / np.sqrt(2.0):
                break
        return sample

    def _check(self, points: Array, seeds: Seeds, rows: Indices) -> Array:
        found, problem = np.empty((rows.size, 2)), self._score.fit.problem

        def check(at: int, row: int) -> None:
            point, seed = points[row % len(points)], seeds[row : row + 1]
            rng = np.random.default_rng(new_seeds(np.random.default_rng(seed), 2))
            [dataset] = problem.simulate(point, seed)
            found[at] = self._score.needed(point, dataset, self._sampler, rng)

        self._sampler(self._score).workers.together([partial(check, *x) for x in enumerate(rows)])
        return found

    def _needed(self, checks: Array) -> tuple[Array, float]:
        """Keep the threshold unless the checks depart from it by more than their own errors."""
        threshold, unchecked = self._score.threshold, float(np.isnan(checks[:, 0]).mean())
        needed, errors = checks[np.isfinite(checks).all(axis=1)].T
        gaps = (needed - threshold) / np.maximum(errors, 1e-12)
        agree = not gaps.size or (
            gaps @ gaps < chi2.isf(_FALSE_ALARM, gaps.size)
            and gaps.sum() ** 2 / gaps.size < chi2.isf(_FALSE_ALARM, 1)
        )
        return np.array([threshold]) if agree else needed, unchecked

"""A rule's score: a number for each data set, which is high where the rule succeeds.

Scores are quick and approximate. On a few data sets near the threshold the rule is also applied
exactly, which shows the score that each of those would have needed.
"""

from abc import abstractmethod
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Frame
from pymc_calibrate.core.fitting.preconditioner import Uneven
from pymc_calibrate.core.fitting.refit import Refits
from pymc_calibrate.core.fitting.rescue import AT_MODE, MISSED
from pymc_calibrate.core.jobs.base import Samplers
from pymc_calibrate.core.native.kernels import as_rows
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.core.statistics.one_sided import to_statistic

SURE = 30.0
"""Scores stay within this, on the Normal scale."""


class Needed(NamedTuple):
    """The score at which one data set would just succeed, with the Monte Carlo error of that."""

    score: float
    error: float = 0.0


class Score(Statistic):
    """It reads the data alone. The truth serves as a start, and `fit` as a guide to scale."""

    needs_bound = False
    threshold = 0.0
    """The score above which the rule succeeds, in large samples."""
    unanswered = np.nan
    """The score of a data set on which the rule has no answer."""
    first_checks: int
    most_checks: int
    check_refits: float
    """The cost of `needed`, for the time that is left."""

    def fresh(self) -> Self:
        return copy(self)

    def observed(self, points: Array) -> Array:
        return np.full(len(as_rows(points)), to_statistic(self.threshold))

    def preconditioner(self, point: Array) -> Frame:
        return Uneven(point, self.fit.frame.basis)  # Truths may lie far apart.

    @abstractmethod
    def scores(self, points: Array, datasets: Array) -> Array:
        """Return each data set's score, or NaN."""

    @abstractmethod
    def needed(
        self, point: Array, dataset: Array, sampler: Samplers, rng: np.random.Generator
    ) -> Needed:
        """Apply the rule exactly to one data set. NaN means that this gave no answer."""

    def refits(self, points: Array, datasets: Array, preconditioner: Frame) -> Refits:
        datasets = as_rows(datasets)
        points = np.broadcast_to(points, (len(datasets), self.fit.point.size))
        first = back = np.arange(len(datasets))
        if self.fit.problem.discrete:  # Counts often repeat.
            _, first, back = np.unique(datasets, True, True, axis=0)
        scores = np.clip(self.scores(as_rows(points[first]), datasets[first]), -SURE, SURE)
        values = to_statistic(np.where(np.isnan(scores), self.unanswered, scores))[back.ravel()]
        return Refits(values, np.where(np.isnan(values), MISSED, AT_MODE).astype(np.int8), points)

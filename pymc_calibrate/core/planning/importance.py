"""Importance sampling of one data set's posterior, which is exact in the limit."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Frame
from pymc_calibrate.core.problem import Problem

_FREEDOM = 5.0  # The proposals' tails must outlast a log scale's, which is exponential.


class Proposal(NamedTuple):
    """A multivariate t distribution. The rows of `basis` are its scales."""

    centre: Array
    basis: Array

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return so many points."""
        scales = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        return self.centre + scales * rng.standard_normal((count, self.centre.size)) @ self.basis

    def log_density(self, points: Array) -> Array:
        """Return it up to a constant that all proposals share."""
        squares = np.sum(Frame(*self).to_local(points) ** 2, axis=1)
        power = (_FREEDOM + self.centre.size) / 2.0
        return -power * np.log1p(squares / _FREEDOM) - np.linalg.slogdet(self.basis)[1]


def weighted_draws(
    problem: Problem,
    dataset: Array,
    proposals: list[Proposal],
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return draws from an even mixture of proposals, with weights that sum to 1."""
    points = np.vstack([proposal.draw(count // len(proposals), rng) for proposal in proposals])
    mixture = logsumexp([proposal.log_density(points) for proposal in proposals], axis=0)
    heights = problem.density.sampled(points, dataset, problem.context, rng)
    return points, softmax(np.where(np.isfinite(heights), heights - mixture, -np.inf))

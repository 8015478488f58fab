"""The usual discrepancies. Each maps rows of residuals to a number that is large for a poor fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from pymc_calibrate.core.arrays import Array

_TINY = 1e-12


@dataclass(frozen=True)
class Residuals:
    """One outcome's, with a row for each data set.

    Attributes
    ----------
    scores
        The Normal quantile of each value's rank in its fitted distribution.
    means, zeros
        That distribution's mean, and its chance of a zero.
    weights
        What gives the scores one spread, whatever the rows' leverage.
    """

    values: Array
    scores: Array
    means: Array
    zeros: Array
    weights: Array

    @cached_property
    def ranks(self) -> Array:
        """The centred ranks of the means, which no link function changes."""
        return _centred(rankdata(self.means, axis=1))


def _centred(rows: Array) -> Array:
    return rows - rows.mean(axis=1, keepdims=True)


def _products(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)


def _correlation(first: Array, second: Array) -> Array:
    first, second = _centred(first), _centred(second)
    squares = _products(first, first) * _products(second, second)
    return _products(first, second) / np.sqrt(squares + _TINY)


def overdispersion(found: Residuals) -> Array:
    """Return the mean square. With large counts it is Pearson's statistic over the rows."""
    return np.mean(found.scores**2, axis=1)


def underdispersion(found: Residuals) -> Array:
    """Return its reciprocal."""
    return 1.0 / (overdispersion(found) + _TINY)


def extra_zeros(found: Residuals) -> Array:
    """Return the zeros beyond those expected, over the spread of their number."""
    variance = _products(found.zeros, 1.0 - found.zeros)
    return np.sum((found.values == 0) - found.zeros, axis=1) / np.sqrt(variance + 0.25)


def skewness(found: Residuals) -> Array:
    """Return its size."""
    gaps = _centred(found.scores)
    return np.abs(np.mean(gaps * gaps * gaps, axis=1)) / (np.mean(gaps**2, axis=1) + _TINY) ** 1.5


def outliers(found: Residuals) -> Array:
    """Return the largest studentised residual."""
    return np.abs(found.scores * found.weights).max(axis=1)


def curvature(found: Residuals) -> Array:
    """Return the size of the residuals' correlation with a parabola in the means' ranks."""
    ranks, squares = found.ranks, found.ranks**2
    slopes = _products(squares, ranks) / (_products(ranks, ranks) + _TINY)
    return np.abs(_correlation(found.scores, squares - slopes[:, None] * ranks))


def changing_spread(found: Residuals) -> Array:
    """Return that of the correlation of the residuals' sizes with those ranks."""
    return np.abs(_correlation(np.abs(found.scores) * found.weights, found.ranks))


def dependence(found: Residuals) -> Array:
    """Return the correlation of neighbouring rows. It keeps its sign, as fitting lowers it."""
    return _correlation(found.scores[:, 1:], found.scores[:, :-1])


def non_normality(effects: Array) -> Array:
    """Return 1 less the correlation of a Normal probability plot, as Shapiro and Francia do."""
    count = effects.shape[1]
    expected = ndtri((np.arange(count) + 0.625) / (count + 0.25))
    ordered = np.sort(effects, axis=1)
    ordered /= np.ptp(ordered, axis=1, keepdims=True) + 1e-300
    return 1.0 - _correlation(ordered, np.broadcast_to(expected, ordered.shape))


USUAL: dict[str, Callable[[Residuals], Array]] = {
    function.__name__: function
    for function in (
        *(overdispersion, underdispersion, extra_zeros, skewness),
        *(outliers, curvature, changing_spread, dependence),
    )
}
"""By the names of their rows."""

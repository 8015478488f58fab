"""Discrepancies D(Y, θ̂(Y)), which are refitted on each simulated data set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_calibrate.core.adequacy.discrepancies import Residuals, non_normality
from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit, Frame
from pymc_calibrate.core.fitting.refit import Refits
from pymc_calibrate.core.fitting.rescue import AT_EDGE
from pymc_calibrate.core.native.kernels import Kernel
from pymc_calibrate.core.problem import Problem, new_seeds
from pymc_calibrate.core.statistics.one_sided import to_score, to_statistic
from pymc_calibrate.core.statistics.panel import Panel

_PILOT = 200
_CHUNK = 500_000  # Numbers.
_EXTREME = 1e-15  # A rank nearer to 0 or 1 is rounding.
_TIED = 2e-3  # Of T. Equal data sets differ by less, through the optimiser's error.


@dataclass(frozen=True, eq=False)
class Fitted:
    """Rows of data sets, each with its parameters. The effects are at their mode given those."""

    problem: Problem
    points: Array
    datasets: Array

    @cached_property
    def effects(self) -> Array:
        """The latent values, if there are any."""
        density = self.problem.density
        noise = np.zeros((len(self.points), density.n_latent))
        return density.conditional(self.points, self.datasets, noise, self.problem.context)

    @cached_property
    def _residuals(self) -> dict["Outcome", Residuals]:
        return {}

    def residuals(self, outcome: "Outcome") -> Residuals:
        """Return one outcome's."""
        if outcome not in self._residuals:
            given = np.hstack([self.datasets, self.effects])
            rows = outcome.kernel(self.points, given, self.problem.context)
            ranks, means, zeros = np.split(rows, 3, axis=1)
            scores, values = (
                ndtri(ranks.clip(_EXTREME, 1.0 - _EXTREME)),
                self.datasets[:, outcome.rows],
            )
            self._residuals[outcome] = Residuals(values, scores, means, zeros, outcome.weights)
        return self._residuals[outcome]


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where an observed variable lies in a data set, and the `weights` of its residuals.

    Its kernel maps (point; data set and latent values; context) to each value's rank, then the
    means, and then the chances of a zero.
    """

    rows: slice
    kernel: Kernel
    weights: Array


Discrepancy = Callable[[Fitted], Array]


class OfResiduals(NamedTuple):
    """A discrepancy of one outcome's residuals."""

    outcome: Outcome
    function: Callable[[Residuals], Array]

    def of(self, fitted: Fitted) -> Array:
        """Return it for each data set."""
        return self.function(fitted.residuals(self.outcome))


class OfEffects(NamedTuple):
    """How far some fitted effects are from a Normal sample.

    `places` index the latent values, and a kernel may standardise those first.
    """

    places: Any
    kernel: Kernel | None

    def of(self, fitted: Fitted) -> Array:
        """Return it for each data set."""
        effects = fitted.effects
        if self.kernel is not None:
            effects = self.kernel(fitted.points, effects, fitted.problem.context)
        return non_normality(effects[:, self.places])


class Adequacy(Panel):
    """Each T keeps the order of its D, so that its p-value is that of D.

    Attributes
    ----------
    values, pilot
        The observed discrepancies, and those of some data sets that are drawn at the fit.
    unfitted
        Those of the same data sets at the point that they were drawn at.
    """

    tolerance, tied_tolerance = 1e-5, 1e-7  # The mode itself is read, and not just its height.

    def __init__(self, fit: Fit, discrepancies: Sequence[Discrepancy]) -> None:
        super().__init__(fit)
        self._discrepancies, self.shape = list(discrepancies), (len(discrepancies),)
        [self.values] = self.at(fit.point[None], fit.problem.observed[None])
        seeds, start = new_seeds(np.random.default_rng(0), _PILOT), self.preconditioner(fit.point)
        chunks = np.array_split(
            seeds, min(_PILOT, 1 + _PILOT * fit.problem.observed.size // _CHUNK)
        )
        pairs = [
            (
                self._refitted(fit.point, x, start).values,
                self.at(np.tile(fit.point, (len(x), 1)), x),
            )
            for x in (self.simulate(fit.point, chunk) for chunk in chunks)
        ]
        self.pilot, self.unfitted = map(np.vstack, zip(*pairs, strict=True))
        low, self._centres, high = np.nanquantile(
            np.vstack([self.pilot, self.values]), [0.16, 0.5, 0.84], axis=0
        )
        sizes = np.maximum(np.abs(self.values), np.abs(self._centres))
        spread = high - low > self.tolerance * sizes  # Less is the optimiser's error.
        self._scales = np.where(spread, (high - low) / 2.0, sizes + (sizes == 0.0))
        self.thresholds = self._to_statistic(self.values)

    def at(self, points: Array, datasets: Array) -> Array:
        """Return a row of discrepancies for each data set, at its own point."""
        fitted = Fitted(self.fit.problem, points, datasets)
        return np.column_stack([discrepancy(fitted) for discrepancy in self._discrepancies])

    def _refitted(self, points: Array, datasets: Array, preconditioner: Frame) -> Refits:
        _, endings, modes = super().refits(points, datasets, preconditioner)
        values = np.full((len(datasets), *self.shape), np.nan)
        if (found := endings <= AT_EDGE).any():
            values[found] = self.at(modes[found], datasets[found])
        return Refits(values, endings, modes)

    def _to_statistic(self, values: Array) -> Array:
        return to_statistic((values - self._centres) / self._scales)

    def to_discrepancy(self, roots: Array, column: int) -> Array:
        """Return the values behind some roots of one T."""
        return self._centres[column] + self._scales[column] * to_score(roots)

    def refits(self, points: Array, datasets: Array, preconditioner: Frame) -> Refits:
        found = self._refitted(points, datasets, preconditioner)
        return found._replace(values=self._to_statistic(found.values))

    def cutoff(self, threshold: Array | float) -> Array:
        return np.multiply(threshold, 1.0 - _TIED * self.fit.problem.discrete)

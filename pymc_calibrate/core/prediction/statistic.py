"""How far a random target lies out in its approximate posterior predictive distribution.

That distribution is summed up by three moments over a fixed set of draws: of the parameters from
the Normal approximation at the MAP, of the latent values given those, and of the target's own
noise. Any fixed rule would be valid. This one is nearly a pivot, so calibration adds little.
"""

from typing import NamedTuple

import numpy as np

from pymc_calibrate.core.arrays import Array, Seeds
from pymc_calibrate.core.fitting.fit import Fit, Frame, curvatures
from pymc_calibrate.core.fitting.refit import Refits
from pymc_calibrate.core.fitting.rescue import AT_EDGE
from pymc_calibrate.core.prediction.draws import fixed_draws
from pymc_calibrate.core.prediction.predictor import Predictor, Support
from pymc_calibrate.core.simulation.noise import draw_noise
from pymc_calibrate.core.statistics.one_sided import to_score, to_statistic
from pymc_calibrate.core.statistics.panel import Panel

_MOST_SKEW = 2.0  # An exponential's.
_FLAT = 1e-2  # In the units of the observed fit. No direction is taken to bend less.
_CHUNK = 300_000  # Numbers.
_OWN_STREAM = np.uint64(0xA0761D6478BD642F)


class Moments(NamedTuple):
    """A distribution with the shape of a cubed Normal, after Wilson and Hilferty."""

    mean: Array
    scale: Array
    skew: Array

    @classmethod
    def of(cls, draws: Array, least_variance: Array) -> "Moments":
        """Measure the draws that lie along the second axis."""
        mean = draws.mean(axis=1)
        gaps = draws - mean[:, None]
        squares = gaps * gaps
        scale = np.sqrt(squares.mean(axis=1) + least_variance + 1e-24 * mean**2 + 1e-200)
        skew = np.clip(
            np.einsum("nmj,nmj->nj", squares, gaps) / draws.shape[1] / scale**3,
            -_MOST_SKEW,
            _MOST_SKEW,
        )
        return cls(mean, scale, np.where(np.abs(skew) < 1e-6, 1e-6, skew))

    def score(self, values: Array) -> Array:
        """Return the Normal quantile of each value's rank."""
        mean, scale, skew = self
        return 6.0 / skew * (np.cbrt(1.0 + skew * (values - mean) / scale / 2.0) - 1.0) + skew / 6.0

    def value(self, scores: Array) -> Array:
        """Invert `score`."""
        mean, scale, skew = self
        return mean + 2.0 * scale / skew * ((1.0 + skew * (scores - skew / 6.0) / 6.0) ** 3 - 1.0)


class Prediction(Panel):
    """A simulated row is a data set followed by its targets. `side` is that of a bound, or 0."""

    tolerance, tied_tolerance = 1e-4, 1e-6  # The mode itself is read, and not just its height.

    def __init__(self, fit: Fit, predictor: Predictor, side: int) -> None:
        super().__init__(fit)
        problem, self.predictor, self.side = fit.problem, predictor, side
        self.shape, self.thresholds = (predictor.kernel.size,), np.ones(predictor.kernel.size)
        given = fit.point, fit.frame.basis, problem.observed, problem.context
        self.support = Support.of(predictor, *given)
        self._steps, noise = fixed_draws(predictor, fit.point, problem.observed, problem.context)
        self._latent, self._noise = np.split(noise, [predictor.latent], axis=2)

    @property
    def degrees_of_freedom(self) -> int:
        return 1

    def simulate(self, points: Array, seeds: Seeds) -> Array:
        problem, predictor = self.fit.problem, self.predictor
        draw = getattr(problem.simulator, "complete", problem.simulator)
        datasets, latent = np.split(
            draw(points, seeds, problem.context), [problem.observed.size], 1
        )
        noise = draw_noise(seeds ^ _OWN_STREAM, predictor.normals, predictor.uniforms)
        return np.hstack([datasets, predictor(points, datasets, latent, noise, problem.context)])

    def _draws(self, points: Array, datasets: Array) -> Array:
        """Return the targets' fixed draws, given each data set's steps from its mode."""
        problem, predictor, (count, each, _) = self.fit.problem, self.predictor, self._noise.shape
        latent = np.empty((0, 0))
        if predictor.latent:
            noise = self._latent.reshape(count, -1)
            given = np.repeat(datasets, count, axis=0), np.tile(noise, (len(datasets), 1))
            latent = problem.density.conditional(points, *given, problem.context)
        datasets = np.repeat(datasets, count * each * bool(predictor.observations), axis=0)
        points, noise = np.repeat(points, each, axis=0), self._noise.reshape(count * each, -1)
        values = predictor(points, datasets, latent, noise, problem.context)
        return values.reshape(-1, count * each, values.shape[1])

    def moments(self, modes: Array, datasets: Array) -> Moments:
        """Return the predictive distribution of each data set, on the working scale."""
        problem, basis, predictor = self.fit.problem, self.fit.frame.basis, self.predictor
        local = curvatures(problem.density, Frame(modes, basis), datasets, problem.context)
        valid = np.isfinite(local).all(axis=(1, 2))
        values, vectors = np.linalg.eigh(np.where(valid[:, None, None], local, 0.0))
        # The symmetric root changes smoothly with the data.
        roots = (vectors / np.sqrt(np.maximum(values, _FLAT))[:, None]) @ vectors.mT @ basis
        points = modes[:, None] + self._steps @ roots
        points[~valid] = np.nan
        width = self.shape[0] + predictor.observations + predictor.latent + self._noise.shape[2]
        chunks = min(len(modes), 1 + len(modes) * width * self._noise[..., :1].size // _CHUNK)
        found = []
        for rows in np.array_split(np.arange(len(modes)), chunks):
            draws = self._draws(points[rows].reshape(-1, problem.size), datasets[rows])
            draws = self.support.to_working(draws)
            found.append(Moments.of(draws, self.support.rounding(draws.mean(axis=1))))
        return Moments(*map(np.vstack, zip(*found, strict=True)))

    def refits(self, points: Array, datasets: Array, preconditioner: Frame) -> Refits:
        datasets, targets = np.split(datasets, [self.fit.problem.observed.size], axis=1)
        _, endings, modes = super().refits(points, datasets, preconditioner)
        found, values = endings <= AT_EDGE, np.full(targets.shape, np.nan)
        if found.any():
            moments = self.moments(modes[found], datasets[found])
            scores = moments.score(self.support.to_working(targets[found]))
            values[found] = to_statistic(self.side * scores) if self.side else scores**2
        return Refits(values, endings, modes)

    def intervals(self, roots: Array) -> Array:
        """Return rows of the targets' least, middle and largest values with at most these roots."""
        support = self.support
        moments = self.moments(self.fit.point[None], self.fit.problem.observed[None])
        # The slack takes in the values that tie with a root, up to the optimiser's error.
        reach = (
            to_score(roots) if self.side else roots
        ) + 1e-3 * ~support.inside * self.fit.problem.discrete
        scores = np.outer([-1.0, 0.0, 1.0], np.ones(roots.size))
        scores[[0, 2]] *= np.where(np.array([[self.side > 0], [self.side < 0]]), np.inf, reach)
        low, middle, high = support.to_own(moments.value(scores))
        low, high = (
            np.where(np.isnan(low), support.low, low),
            np.where(np.isnan(high), support.high, high),
        )
        whole = np.array(
            [
                np.minimum(np.ceil(low), np.floor(high)),
                middle.round(),
                np.maximum(np.floor(high), np.ceil(low)),
            ]
        )
        return np.where(support.whole, whole, [low, middle, high]) + 0.0

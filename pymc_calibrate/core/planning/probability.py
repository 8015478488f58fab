"""A posterior probability from two fits, by the modified signed root r*.

With r the signed root of the profile density ratio at a value, and q the profile's slope there
times the root of a ratio of Hessians, the chance of exceeding that value is Φ(r + log(q / r) / r)
to third order (DiCiccio and Martin 1991).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting import refit
from pymc_calibrate.core.fitting.fit import EXACT, Fit, Frame, align, curvatures, focus_table
from pymc_calibrate.core.fitting.rescue import AT_MODE
from pymc_calibrate.core.jobs.base import Samplers
from pymc_calibrate.core.native.kernels import Kernel, as_rows
from pymc_calibrate.core.planning.importance import Proposal, weighted_draws
from pymc_calibrate.core.planning.score import SURE, Needed, Score
from pymc_calibrate.core.problem import Focus
from pymc_calibrate.core.statistics.pdr import PDR

_LEAST_ROOT, _BESIDE = 0.01, 0.05  # Below the first, r* is rounding, and is read on either side.
_FAR = 6.0  # A root that no correction brings back to a threshold.
_DRAWS = 4_000
_LEAST_EFFECTIVE = 40.0
_VAGUE = 0.25  # A check with a larger error shows nothing.


class Criterion(NamedTuple):
    """A scalar's range, which must have more than the probability Φ(`threshold`)."""

    focus: Focus
    low: float
    high: float
    threshold: float


class _Exact(PDR):
    tolerance = EXACT


class _Modes(NamedTuple):
    """For each data set, a mode, its log density, and a basis that whitens its Hessian."""

    points: Array
    heights: Array
    bases: Array


def _hessians(kernel: Kernel, points: Array, bases: Array, data: Array, context: Array) -> Array:
    """Return minus the Hessian at each point, in its own basis."""
    local = curvatures(kernel, Frame(points, bases), data, context)
    return np.where(np.isfinite(local), local, 0.0)


def _between(above_low: Array, above_high: Array) -> Array:
    """Return Φ⁻¹(Φ(first) − Φ(second)), working in the tail that keeps its precision."""
    outside = np.logaddexp(log_ndtr(-above_low), log_ndtr(above_high))
    return -ndtri_exp(np.minimum(outside, 0.0))


class PosteriorScore(Score):
    """By how much the probability's Normal quantile exceeds its threshold, at the least."""

    first_checks, most_checks, check_refits = 24, 192, 0.0

    def __init__(self, fit: Fit, criteria: tuple[Criterion, ...], exact: Kernel) -> None:
        """`exact` is the density without the rounding that the fits may have."""
        super().__init__(fit, tuple(criterion.focus for criterion in criteria))
        self.criteria, self._exact = criteria, replace(fit.problem, density=exact)

    @property
    def held(self) -> tuple[Focus, ...]:
        return self.foci

    def _modes(self, points: Array, datasets: Array) -> _Modes:
        problem, basis = self.fit.problem, self.fit.frame.basis
        found = _Exact(self.fit).refits(points, datasets, self.preconditioner(points[0]))
        modes = np.where(np.isfinite(found.modes), found.modes, points)
        values, vectors = np.linalg.eigh(
            _hessians(problem.density, modes, basis, datasets, problem.context)
        )
        regular = (found.endings == AT_MODE) & (values[:, 0] > 0)
        values[~regular] = 1.0
        heights = np.where(regular, problem.log_density(modes, datasets)[:, 0], np.nan)
        return _Modes(modes, heights, (vectors / np.sqrt(values[:, None])).mT @ basis)

    def _held_at(self, focus: Focus, values: Array, modes: _Modes, datasets: Array) -> refit.Refits:
        problem, starts = self.fit.problem, modes.points
        here = focus(starts, problem.context)
        bases = align(modes.bases, np.nan_to_num(here[:, None, 1:]))
        if focus.kernel is None:
            moves = (values - here[:, 0]) / bases[:, 0, focus.index]
            starts = starts + moves[:, None] * bases[:, 0]
        box = np.outer([-np.inf, np.inf], np.ones(problem.size))
        arrays = starts, datasets, problem.context, bases, None, focus_table((focus,))
        steps, density = refit.Steps(on_slice=True, free=False, retry=False), problem.density
        held = as_rows(values[:, None]), box, EXACT
        return refit.refit(steps, (density.handle, 0), density.scratch, *arrays, *held)

    def _roots(self, focus: Focus, values: Array, modes: _Modes, datasets: Array) -> Array:
        """Return rows of r and r*, for a value each."""
        problem, context = self.fit.problem, self.fit.problem.context
        heights, endings, points = self._held_at(focus, values, modes, datasets)
        points = np.where(np.isfinite(points), points, modes.points)
        falls = modes.heights - heights
        roots = np.sqrt(2.0 * np.where(falls > -1e-6, np.fmax(falls, 0.0), np.nan))
        roots *= np.sign(focus(modes.points, context)[:, 0] - values)

        # In this basis the mode's Hessian is the identity, and the first row is the slice's normal.
        normals = np.nan_to_num(focus(points, context)[:, None, 1:])
        bases = align(modes.bases, normals)
        slopes = np.sum(bases[:, 0] * problem.log_density(points, datasets)[:, 1:], axis=1)
        bends = _hessians(problem.density, points, bases, datasets, context)
        if focus.kernel is not None:  # On a curved slice it is the Lagrangian's Hessian.
            multipliers = slopes / np.sum(bases[:, 0] * normals[:, 0], axis=1)
            own = _hessians(focus.kernel, points, bases, np.array([focus.index]), context)
            bends -= multipliers[:, None, None] * own
        positive, logs = np.linalg.slogdet(np.nan_to_num(bends[:, 1:, 1:]))
        shifts = (np.log(positive * slopes / roots) + logs / 2.0) / roots
        regular = (endings == AT_MODE) & np.isfinite(shifts)
        shifts = np.where(regular, shifts, np.where(np.abs(roots) > _FAR, 0.0, np.nan))
        return np.array([roots, roots + shifts])

    def _above(self, focus: Focus, value: float, modes: _Modes, datasets: Array) -> Array:
        """Return the Normal quantile of the chance that a scalar exceeds a value."""
        if np.isinf(value):
            return np.where(np.isnan(modes.heights), np.nan, -value)
        roots, found = self._roots(focus, np.full(len(datasets), value), modes, datasets)
        if (rows := np.abs(roots) < _LEAST_ROOT).any():
            near = _Modes(*(part[rows] for part in modes))
            slopes = near.bases @ focus(near.points, self.fit.problem.context)[:, 1:, None]
            steps = _BESIDE * np.linalg.norm(slopes, axis=(1, 2))
            sides = [
                self._roots(focus, value + x, near, datasets[rows])[1] for x in (steps, -steps)
            ]
            found[rows] = np.mean(sides, axis=0).round(4)  # A tie must stay one.
        return found

    def scores(self, points: Array, datasets: Array) -> Array:
        modes, margins = self._modes(points, datasets), []
        for focus, low, high, threshold in self.criteria:
            ends = (self._above(focus, value, modes, datasets) for value in (low, high))
            margins.append(_between(*ends) - threshold)
        return np.min(margins, axis=0)

    def _proposals(self, point: Array, datasets: Array) -> list[Proposal]:
        """Centre one on the mode, and one where each range ends, whose tail decides."""
        modes = self._modes(point[None], datasets)
        centres = [modes.points[0]]
        for focus, *ends, _ in self.criteria:
            found = (
                self._held_at(focus, np.array([end]), modes, datasets)
                for end in ends
                if np.isfinite(end)
            )
            centres += [
                one.modes[0] for one in found if one.values[0] > modes.heights[0] - _FAR**2 / 2.0
            ]
        return [Proposal(centre, modes.bases[0]) for centre in centres]

    def needed(
        self, point: Array, dataset: Array, sampler: Samplers, rng: np.random.Generator
    ) -> Needed:
        problem, found = self.fit.problem, []
        proposals = self._proposals(point, dataset[None])
        draws, weights = weighted_draws(self._exact, dataset, proposals, _DRAWS, rng)
        if not weights @ weights < 1.0 / _LEAST_EFFECTIVE:
            return Needed(np.nan)
        for focus, low, high, threshold in self.criteria:
            values = focus(draws, problem.context)[:, 0]
            outside = ~((low < values) & (values < high))
            share = min(float(weights @ outside), 1.0)
            quantile = np.clip(-ndtri_exp(np.log(share)), -SURE, SURE)
            slope = np.sqrt(2.0 * np.pi) * np.exp(quantile**2 / 2.0)
            found.append(
                (quantile - threshold, slope * np.linalg.norm(weights * (outside - share)))
            )
        margin, error = min(found)
        [own] = self.scores(point[None], dataset[None])
        if abs(margin) < _FAR and error < _VAGUE:
            return Needed(own - margin, error)
        # Too few draws fell on one side. That is no news where the approximation says as much.
        return Needed(0.0, np.inf) if own * margin > 0 and abs(own) > 1.0 else Needed(np.nan)

"""The largest profile likelihood ratio among some scalars.

It has no standard error that could vanish, and no prior's bias to pay for.
"""

from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting import refit
from pymc_calibrate.core.fitting.estimators import MLE
from pymc_calibrate.core.fitting.fit import Frame, focus_table
from pymc_calibrate.core.fitting.refit import Refits, Steps
from pymc_calibrate.core.fitting.rescue import AT_EDGE, MISSED
from pymc_calibrate.core.geometry.profile_faces import ProfileFaces
from pymc_calibrate.core.geometry.roots import PRIOR_SHARE, TABLE_ERROR, Roots
from pymc_calibrate.core.statistics.simultaneous import SimultaneousStatistic

_ON_SLICES = Steps(on_slice=True, free=False, aligned=False)
_ROUNDS = np.append([1, 6], np.arange(64, 50_000, 256))  # The ranks at which a new one begins.
_NEARLY = 0.005  # The most by which a simulated ratio is rounded up, as a share of it.


class MaxLR(SimultaneousStatistic):
    """Its intervals are the scalars' profile likelihood intervals, all at one height."""

    name, title, abbreviation = "max_lr", "Largest likelihood ratio", "Max LR"
    geometry_type, estimator = ProfileFaces, MLE
    tolerance = tied_tolerance = 5e-4

    @cached_property
    def roots(self) -> Roots:
        """The observed profiles."""
        return Roots(self.fit, self.foci)

    def fresh(self) -> Self:
        fresh = super().fresh()
        fresh.roots = self.roots  # They owe nothing to other work.
        return fresh

    def standardised(self, values: Array) -> Array:
        return self.roots(values)

    def steepness(self, values: Array) -> Array:
        return self.roots.slopes(values)

    def cutoff(self, threshold: Array | float) -> Array:
        slack = TABLE_ERROR * self.fit.problem.discrete
        return np.maximum(np.sqrt(threshold) - slack, 0.0) ** 2

    def _refit(self, points: Array, datasets: Array, preconditioner: Frame) -> Refits:
        """Find the slice through each point that fits worst.

        The scalar that looks furthest off goes first. A climb on another's slice stops once it is
        above the worst so far, which most are after one step. So none is overlooked.
        """
        found, problem = super()._refit(points, datasets, preconditioner), self.fit.problem
        every = np.arange(found.values.size)
        points, datasets = points[every % len(points)], datasets[every % len(datasets)]
        targets, bases = self.values(points), preconditioner.basis
        floors = problem.log_density(points, datasets)[:, 0]  # The point is on every slice.
        tops, slack = floors + found.values / 2.0, _NEARLY * found.values / 2.0
        worst, likeliest = tops.copy(), problem.log_likelihood(found.modes, datasets)[:, 0]
        gaps = self.standardised(self.values(found.modes)) - self.standardised(targets)
        order = np.argsort(-np.abs(gaps), axis=1, kind="stable")
        for ranks in np.split(order, _ROUNDS[len(self.foci) > _ROUNDS], axis=1):
            worst = np.where(worst < floors + slack, floors, worst)
            if not (rows := np.flatnonzero(worst > floors)).size:
                break
            scalars = ranks[rows].T
            given = points[rows], datasets[rows], bases if bases.ndim == 2 else bases[rows]
            heights, _, ends = self._on_slices(*given, scalars, targets[rows, scalars], worst[rows])
            rows = np.tile(rows, len(scalars))
            lower = ~(heights >= worst[rows])
            rows, heights, ends = rows[lower], heights[lower], ends[lower]
            falls = likeliest[rows] - problem.log_likelihood(ends, datasets[rows])[:, 0]
            most = np.sqrt(np.maximum(2.0 * falls, 0.0)) + PRIOR_SHARE
            np.minimum.at(worst, rows, np.maximum(heights, tops[rows] - most**2 / 2.0))
        values = 2.0 * (tops - worst)
        found.endings[np.isnan(values) & (found.endings <= AT_EDGE)] = MISSED
        return found._replace(values=values)

    def _on_slices(
        self,
        points: Array,
        datasets: Array,
        bases: Array,
        scalars: NDArray[np.intp],
        values: Array,
        enough: Array,
    ) -> Refits:
        """Climb each data set's column of slices, to the highest log density or to `enough`."""
        problem = self.fit.problem
        return refit.refit(
            _ON_SLICES,
            (problem.density.handle, 0),
            problem.density.scratch,
            points,
            datasets,
            problem.context,
            bases,
            None,
            focus_table(self.foci)[scalars.reshape(-1, 1)],
            values.reshape(-1, 1).copy(),
            self.fit.walls.starts,
            self._tolerance(),
            enough=enough,
        )

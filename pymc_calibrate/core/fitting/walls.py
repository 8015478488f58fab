"""Walls, which keep a search from running on where the likelihood has stopped changing.

Data drawn beyond a wall look like those drawn at it, so a point there has the p-value of one at
the wall. A wall therefore rules nothing out. It spares the search numbers that it cannot handle.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.stats import chi2

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.problem import Problem

SIGNS = np.array([[-1.0], [1.0]])

GROWTH = 1.5
"""The ratio of one probe's distance to the last one's."""

SETTLED = 0.02
"""A change in twice the log likelihood that no test could detect."""

_PROBES = 45  # They reach 10⁸ standard errors.
_GIVE = 0.25  # The share of its depth by which a wall yields to a typical limit.


def typical_limit(size: int) -> float:
    """Return the likelihood ratio that bounds a search in large samples."""
    return float(chi2.isf(0.005, size))


def highest_limit(size: int) -> float:
    """Return a likelihood ratio far beyond any calibrated limit, where probing may stop."""
    return 3.0 * typical_limit(size) + 10.0


@dataclass(frozen=True, eq=False)
class Walls:
    """A box around the MAP, open on most sides. Each array has a row for below and one for above.

    Attributes
    ----------
    depths
        Each wall's distance from the MAP, or infinity.
    starts
        The box that refits start in. Beyond it the likelihood gives an optimiser no slope to
        follow, and the prior may be steeper than at the mode by many orders.
    edges
        The walls at which the posterior levels off too, as a box. A mode behind one is as good as
        on the edge of the space.
    """

    origin: Array
    depths: Array
    starts: Array
    edges: Array

    @cached_property
    def has_edges(self) -> bool:
        """Whether the posterior levels off along any coordinate."""
        return bool(np.isfinite(self.edges).any())

    def _reach(self, points: Array) -> Array:
        return SIGNS * (points[..., None, :] - self.origin)

    def height(self, points: Array) -> tuple[Array, Array]:
        """Return what the walls add to a statistic at each row of points, and its gradient."""
        excess = np.maximum(self._reach(points) / self.depths - 1.0, 0.0)
        steepness = self._steepness
        slopes = 2.0 * steepness * (SIGNS * excess / self.depths).sum(axis=-2)
        return steepness * (excess**2).sum(axis=(-2, -1)), slopes

    @cached_property
    def _steepness(self) -> float:
        return typical_limit(self.origin.size) / _GIVE**2

    def around(self, point: Array) -> "Walls":
        """Move the walls back, so that a point has as much room as the MAP."""
        return replace(self, depths=self.depths + np.maximum(self._reach(point), 0.0))


def straight_walls(problem: Problem, origin: Array, errors: Array) -> Walls:
    """Follow each coordinate both ways, until the likelihood has fallen far or has settled."""
    size = origin.size
    peak = problem.log_likelihood(origin, problem.observed)[0, 0]
    moves = (SIGNS[:, None] * np.diag(errors)).reshape(-1, size)
    (falls, slopes), depths = np.zeros((2, _PROBES, 2 * size)), np.full(2 * size, np.inf)
    active = np.arange(2 * size)
    for probe in range(_PROBES):
        rows = problem.log_likelihood(origin + GROWTH**probe * moves[active], problem.observed)
        falls[probe, active] = 2.0 * (peak - rows[:, 0])
        slopes[probe, active] = np.sum(rows[:, 1:] * moves[active], axis=1)
        going = falls[probe, active] < highest_limit(size)
        if probe > 1:
            # In the units of a tight prior any likelihood changes little, but it keeps its bend.
            earlier, later = np.abs(np.diff(slopes[probe - 2 : probe + 1, active], axis=0))
            settled = np.abs(falls[probe, active] - falls[probe - 1, active]) < SETTLED
            settled &= later / GROWTH <= earlier / 2.0 + 1e-12
            depths[active[settled]] = GROWTH ** (probe - 1)
            going &= ~settled
        if not (active := active[going]).size:
            break
    starts, edges = np.full((2, 2 * size), np.inf)
    for wall in np.flatnonzero(np.isfinite(depths)):
        starts[wall], level = _start(problem, origin, moves[wall], depths[wall])
        edges[wall] = depths[wall] if level else np.inf
    depths, starts, edges = np.reshape([depths, starts, edges], (3, 2, size)) * errors
    return Walls(origin, depths, origin + SIGNS * starts, origin + SIGNS * edges)


def _start(problem: Problem, origin: Array, move: Array, depth: float) -> tuple[float, bool]:
    """Return how many moves toward a wall a refit may start, and whether the posterior is level."""
    ends = origin + np.outer([depth, GROWTH * depth], move)
    plateau = problem.log_likelihood(ends[0], problem.observed)[0, 0]
    level = bool(np.ptp(problem.log_density(ends)[:, 0]) < SETTLED)

    def off_plateau(moves: float) -> float:
        there = problem.log_likelihood(origin + moves * move, problem.observed)[0, 0]
        return float(np.fmin(abs(there - plateau), 10.0)) - 0.5

    # The knee, where the likelihood leaves the plateau, is behind the MAP if that lies on it.
    outer, knee = depth, 0.0
    for back in GROWTH ** np.arange(12):
        if off_plateau(inner := depth - back) > 0:
            knee = float(brentq(off_plateau, inner, outer, xtol=0.05))
            break
        outer = inner
    return (knee if level else max(knee, 2.0)), level

"""The statistic whose calibrated region bounds a search.

It is the density ratio, except where the likelihood levels off along a coordinate, as it does when
a group scale goes to zero. The prior alone closes the density ratio's region there, and no
calibration can vouch for that edge: the contour would never fall to `outside_prob`. So the prior's
fall toward such a plateau is taken out of the statistic, which leaves the region open on that side.
Any shift that depends on θ alone leaves each point's p-value as it was.

A wall stands where the likelihood has settled. It only spares the search numbers that it cannot
handle: nothing beyond it counts as ruled out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_calibrate.core.fit import Fit, Frame
from pymc_calibrate.core.native import Array
from pymc_calibrate.core.problem import Focus
from pymc_calibrate.core.profile import Profile
from pymc_calibrate.core.statistics import PDR

_DEPTHS = np.arange(3.0, 11.0)  # On the unconstrained scale, where these are factors of e.
_SETTLED = 0.01
_STEEPNESS = 4.0


@dataclass(frozen=True)
class Plateau:
    """The likelihood has settled once this coordinate is `depth` from the MAP, on one side."""

    index: int
    sign: int
    depth: float


def find_plateaus(fit: Fit) -> list[Plateau]:
    """Follow each coordinate both ways. Only models with latent variables are examined."""
    problem, found = fit.problem, []
    for index in range(problem.size if problem.prior else 0):
        # In large units any likelihood would look flat over so short a way.
        depths = _DEPTHS * max(1.0, float(np.linalg.norm(fit.frame.basis[:, index])) / 3.0)
        for sign in (-1, 1):
            points = np.tile(fit.point, (_DEPTHS.size, 1))
            points[:, index] += sign * depths
            heights = problem.log_likelihood(points, problem.observed)[:, 0]
            changes = np.abs(np.diff(heights))[-4:]
            if (changes[1:] < 0.6 * changes[:-1] + 1e-9).all() and changes[-1] < _SETTLED:
                depth = depths[np.argmax(np.abs(heights - heights[-1]) < _SETTLED)]
                found.append(Plateau(index, sign, float(depth)))
    return found


class Bounding(PDR):
    """The density ratio, less the prior's fall toward each plateau."""

    @cached_property
    def plateaus(self) -> list[Plateau]:
        """Where the likelihood levels off."""
        return find_plateaus(self.fit)

    def _depth(self, plateau: Plateau, points: Array) -> Array:
        return plateau.sign * (points[..., plateau.index] - self.fit.point[plateau.index])

    def _relief(self, points: Array) -> tuple[Array, Array]:
        """Return twice the prior's fall on the way to the plateaus, and its gradient."""
        problem, deep = self.fit.problem, np.zeros(points.shape, dtype=bool)
        assert problem.prior is not None
        for plateau in self.plateaus:
            deep[:, plateau.index] |= self._depth(plateau, points) > 0
        here = problem.prior(points, problem.observed, problem.context)
        back = np.where(deep, self.fit.point, points)
        there = problem.prior(back, problem.observed, problem.context)
        there[:, 1:][deep] = 0.0
        fall = np.where(there[:, :1] > here[:, :1], 2.0 * (there - here), 0.0)
        return fall[:, 0], fall[:, 1:]

    def unwalled(self, points: Array) -> tuple[Array, Array]:
        """Return the observed statistic and its gradient."""
        values, gradients = self.fit.pdr(points)
        if not self.plateaus:
            return values, gradients
        relief, slopes = self._relief(np.atleast_2d(points))
        return np.where(values < np.inf, np.maximum(values - relief, 0), np.inf), gradients - slopes

    def with_gradient(self, points: Array, inside: Array | None = None) -> tuple[Array, Array]:
        """Add the walls, moved back if need be so that `inside` lies within them."""
        values, gradients = self.unwalled(points)
        for plateau in self.plateaus:
            start = max(plateau.depth, 0.0 if inside is None else self._depth(plateau, inside))
            excess = np.maximum(self._depth(plateau, np.atleast_2d(points)) - start, 0.0)
            values += _STEEPNESS * excess**2
            gradients[:, plateau.index] += 2.0 * _STEEPNESS * plateau.sign * excess
        return values, gradients

    def replicated(self, points: Array, datasets: Array, preconditioner: Frame) -> Array:
        ratios = super().replicated(points, datasets, preconditioner)
        if not self.plateaus:
            return ratios
        return np.maximum(ratios - self._relief(np.atleast_2d(points))[0], 0.0)

    def shores(self, further: float = 0.0) -> Array:
        """Return the best point on each plateau, this much beyond where it has settled."""
        found = []
        for plateau in self.plateaus:
            point = self.fit.point.copy()
            point[plateau.index] += plateau.sign * (plateau.depth + further)
            solved = Profile(self.fit, (Focus(plateau.index),))(point[[plateau.index]])
            found.append(point if solved is None else solved[1])
        return np.reshape(found, (-1, self.fit.point.size))

    def is_open(self, limit: float) -> bool:
        """Tell whether the region within this limit reaches a plateau."""
        return bool(self.plateaus) and bool((self.unwalled(self.shores())[0] <= limit).any())

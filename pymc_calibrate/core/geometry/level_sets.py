"""The level sets of a joint statistic, which the paper searches."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import local_height
from pymc_calibrate.core.fitting.walls import typical_limit
from pymc_calibrate.core.geometry.base import Domain, Hypothesis, Regions
from pymc_calibrate.core.geometry.paths import INSIDE
from pymc_calibrate.core.geometry.projection import lowest_in, projection
from pymc_calibrate.core.geometry.space import AXES, SearchSpace
from pymc_calibrate.core.problem import Focus
from pymc_calibrate.core.search.manifolds import LevelSet, Manifold, Restricted

if TYPE_CHECKING:
    from pymc_calibrate.core.statistics.base import JointStatistic


class LevelSets(Regions):
    """Closed surfaces around the fit."""

    statistic: "JointStatistic"

    def _starts(self, threshold: float, space: SearchSpace) -> Array:
        starts = self.fit.point + np.sqrt(threshold) * space.guesses
        return np.vstack([starts, *(mode.frame.origin for mode in self.fit.others)])

    def boundary(self, threshold: float, space: SearchSpace) -> Domain:
        frame, starts = space.frame, self._starts(threshold, space)
        own = local_height(self.statistic.with_gradient, frame)
        manifold: Manifold = LevelSet(own, threshold, frame.origin.size)
        if space.bound is not None:
            height = local_height(space.likelihood.walled(None), frame)
            placed = [manifold.place(x) for x in frame.to_local(np.vstack([*space.tips, starts]))]
            if inside := [x for x in placed if x is not None and height(x)[0] <= space.limit]:
                manifold = Restricted(manifold, height, space.limit, inside[0])
            elif not (space.bound.is_open or self._likely_beyond(threshold, space)):
                return Domain(threshold)  # Otherwise the level set is searched whole.
        return Domain(threshold, self.fit.point, np.vstack([*space.tips[:3], starts]), manifold)

    def _likely_beyond(self, threshold: float, space: SearchSpace) -> bool:
        """Tell whether a point of the bound is known to lie outside the threshold's region."""
        if not space.tips:  # The bound's own edge was not found.
            return True
        points = np.vstack([*space.tips, *(mode.frame.origin for mode in self.fit.others)])
        likely = space.likelihood.ratio(points)[0] <= space.limit
        return bool((likely & (self.statistic.observed(points) > threshold)).any())

    def limits(self, space: SearchSpace, reach: float) -> tuple[float, float]:
        if space.bound is not None and space.tips and not space.bound.is_open:
            return INSIDE * float(np.sqrt(self.place_of(space.tips[0]))), np.inf
        ends = space.likelihood.open_ends(typical_limit(self.statistic.degrees_of_freedom))
        roots = np.sqrt(self.statistic.observed(ends))
        # Well past the first wall, a point behind it fits as well as any.
        return np.inf, 2.0 * max(float(roots.min(initial=np.inf)), reach)

    def nearest(self, hypothesis: Hypothesis) -> float:
        profile = self.statistic.profile(hypothesis.foci)
        return lowest_in(profile, profile.height, profile.estimate, *hypothesis[1:])[1]

    def extents(self, focus: Focus, roots: Array) -> list[Array] | None:
        profile = self.statistic.profile((focus,))
        return projection(profile, roots) if profile.errors[0] > 0 else None


class LikelihoodSets(LevelSets):
    """Those of the likelihood itself, which walls close."""

    def __init__(self, statistic: Any) -> None:
        super().__init__(statistic)
        self.likelihood = statistic.likelihood

    def _starts(self, threshold: float, space: SearchSpace) -> Array:
        starts = super()._starts(threshold, space)
        return np.vstack([space.likelihood.open_ends(threshold)[:AXES], starts])

    def limits(self, space: SearchSpace, reach: float) -> tuple[float, float]:
        return np.inf, np.inf

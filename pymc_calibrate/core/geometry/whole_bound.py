"""All of the search's bound, for statistics that hold nothing fixed."""

from dataclasses import replace

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import local_height
from pymc_calibrate.core.geometry.base import Domain, Domains
from pymc_calibrate.core.geometry.space import AXES, SearchSpace
from pymc_calibrate.core.search.manifolds import Plane, Restricted
from pymc_calibrate.core.search.settings import SPRSA


def _no_constraints(point: Array) -> tuple[Array, Array]:
    return np.empty(0), np.empty((0, point.size))


class WholeBound(Domains):
    """One domain, whose places are the thresholds at which it is searched."""

    def settings(self, method: SPRSA) -> SPRSA:
        return replace(method, tangent=True)  # No step leaves the set, so the threshold stays.

    def threshold(self, place: float) -> float:
        return place

    def domain(self, place: float, space: SearchSpace) -> Domain:
        fit, likelihood, frame = self.fit, space.likelihood, space.frame
        if space.plugin:
            return Domain(place, fit.point)
        inside, radius = frame.to_local(fit.point), float(np.sqrt(space.limit))
        height = local_height(likelihood.walled(likelihood.walls), frame)
        manifold = Restricted(Plane(_no_constraints, inside, radius), height, space.limit, inside)
        starts = [
            *(fit.point, *space.tips[:3], *likelihood.open_ends(space.limit)[:AXES]),
            *(mode.frame.origin for mode in fit.others),
            *(fit.point + radius * space.guesses),
        ]
        return Domain(place, fit.point, np.array(starts), manifold)

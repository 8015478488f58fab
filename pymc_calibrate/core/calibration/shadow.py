"""The values that one scalar takes within a joint statistic's regions."""

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.survey import places_to_look, survey, traced
from pymc_calibrate.core.fitting.profile import Profile, ProfileCurve

_NODES = 61


def shadow(profile: Profile, roots: Array) -> list[Array]:
    """Return the ends of the scalar's pieces, ascending, for each root of the statistic."""
    below, above = (_side(ProfileCurve(profile, sign), roots) for sign in (-1, 1))
    return [np.concatenate([low[::-1], high]) for low, high in zip(below, above, strict=True)]


def _side(curve: ProfileCurve, roots: Array) -> list[Array]:
    """Return the values at which one side leaves each region and enters it again, outward."""
    profile = curve.profile
    limit = 1.01 * float(np.max(roots[np.isfinite(roots)], initial=1.0)) ** 2

    def height(distance: float) -> float:
        solved = profile(curve.value(distance))
        return np.nan if solved is None else solved[0]

    step = curve.sign * profile.errors[0]
    places = places_to_look(profile.region, profile.foci[0], profile.estimate[0], step, limit)
    first = np.minimum(curve.distance(roots), curve.range_end)
    stretches = [[(0.0, end)] for end in first]
    for dip in survey(height, places, limit).dips:
        nodes = np.union1d(np.geomspace(dip.start, dip.stop, _NODES), dip.marks)
        nodes, heights = traced(height, nodes)
        known = ~np.isnan(heights)
        for own, root in zip(stretches, roots, strict=True):
            if (found := _within(nodes[known], heights[known], root, dip.is_open)) is None:
                continue
            if found[0] <= own[-1][1]:
                own[-1] = own[-1][0], max(own[-1][1], found[1])
            else:
                own.append(found)
    return [curve.value(np.ravel(own)[1:]) for own in stretches]


def _within(nodes: Array, heights: Array, root: float, is_open: bool) -> tuple[float, float] | None:
    """Return the first and the last distance at which a dip is no higher than the root."""
    if not (inside := np.flatnonzero(heights <= root)).size:
        return None

    def crossing(inner: int, outer: int) -> float:
        if not 0 <= outer < nodes.size:
            return np.inf if is_open and outer > 0 else float(nodes[inner])
        return float(np.interp(root, heights[[inner, outer]], nodes[[inner, outer]]))

    return crossing(inside[0], inside[0] - 1), crossing(inside[-1], inside[-1] + 1)

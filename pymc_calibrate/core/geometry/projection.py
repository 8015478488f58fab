"""A statistic's profile in some scalars: its least value in a box, and its regions' extents."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.optimize import minimize

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.profile import Profile, ProfileCurve
from pymc_calibrate.core.fitting.walls import highest_limit
from pymc_calibrate.core.geometry.survey import places_to_look, survey, survey_side, traced
from pymc_calibrate.core.problem import evaluate_foci

_NODES = 61


def outposts(profile: Profile, low: Array, high: Array, limit: float) -> list[Array]:
    """Return values in the box at which the likelihood rises again, beyond a ridge.

    Each scalar in turn goes to its dips, with the others at their nearest to the estimate.
    """
    fit, near, found = profile.fit, np.clip(profile.estimate, low, high), []
    for at, sign in product(np.flatnonzero(low < high), (-1, 1)):
        origin, step = profile.estimate[at], sign * profile.errors[at]
        for dip in survey_side(profile.likelihood, profile.foci[at], origin, step, limit).dips:
            marks = origin + step * np.array(dip.marks)
            ends = marks[0], step * np.inf if dip.is_open else marks[-1]
            if min(ends) <= high[at] and max(ends) >= low[at]:
                found += [np.where(np.arange(near.size) == at, mark, near) for mark in marks]
    for mode in fit.others if near.size > 1 else ():
        found.append(evaluate_foci(profile.foci, mode.frame.origin, fit.problem.context)[0])
    inside = np.unique(np.clip(np.reshape(found, (-1, near.size)), low, high), axis=0)
    return [values for values in inside if (values != near).any()]


def lowest_in(
    profile: Profile, height: Callable[[Array], float], peak: Array, low: Array, high: Array
) -> tuple[Array, float]:
    """Return the values in the box with the smallest observed statistic, and that statistic."""

    def descend(start: Array) -> tuple[Array, float]:
        if not ((low < high).any() and start.size > 1 and np.isfinite(height(start))):
            return start, height(start)
        errors = profile.errors

        def moved(steps: Array) -> Array:
            return np.clip(start + errors * steps, low, high)

        best = minimize(
            lambda steps: min(height(moved(steps)), 1e12),
            np.zeros(start.size),
            method="L-BFGS-B",
            jac="3-point",
            bounds=list(zip((low - start) / errors, (high - start) / errors, strict=True)),
            options={"finite_diff_rel_step": 1e-4},
        )
        return moved(best.x), height(moved(best.x))

    if ((values := np.clip(peak, low, high)) == peak).all():
        return values, 0.0
    starts = [values, *outposts(profile, low, high, highest_limit(profile.fit.problem.size))]
    return min(map(descend, starts), key=lambda pair: pair[1])


def projection(profile: Profile, roots: Array) -> list[Array]:
    """Return the ends of the scalar's pieces, ascending, for each root of the statistic."""
    below, above = (_side(ProfileCurve(profile, sign), roots) for sign in (-1, 1))
    return [np.concatenate([low[::-1], high]) for low, high in zip(below, above, strict=True)]


def _side(curve: ProfileCurve, roots: Array) -> list[Array]:
    """Return the values at which one side leaves each region and enters it again, outward."""
    profile = curve.profile
    limit = 1.01 * float(np.max(roots[np.isfinite(roots)], initial=1.0)) ** 2
    step = curve.sign * profile.errors[0]
    places = places_to_look(profile.likelihood, profile.foci[0], profile.estimate[0], step, limit)
    first = np.minimum(curve.distance(roots), curve.range_end)
    stretches = [[(0.0, end)] for end in first]
    for dip in survey(curve.height, places, limit).dips:
        nodes = np.union1d(np.geomspace(dip.start, dip.stop, _NODES), dip.marks)
        nodes, heights = traced(curve.height, nodes)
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

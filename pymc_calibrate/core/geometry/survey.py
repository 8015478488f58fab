"""The dips of a profile beyond its first ridge, each of which may hold a piece of a scalar's set.

Distances are those along one side of the scalar, in standard errors.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.likelihood import Likelihood
from pymc_calibrate.core.fitting.limits import standard_error
from pymc_calibrate.core.fitting.walls import SETTLED
from pymc_calibrate.core.problem import Focus

Height = Callable[[float], float]
"""Maps a distance to the least of a statistic on that slice, or to NaN if that is in doubt."""

_FIRST, _GROWTH, _FARTHEST = 0.1, 1.4, 1e6
_QUANTILES = 1.0 - np.append(np.linspace(0.1, 0.9, 9), [0.05, 0.02, 0.01, 0.005, 0.0])
_PROMINENCE = 0.1
_BISECTIONS, _LEAST_BISECTIONS = 40, 10
_RISE, _MOST_NODES = 0.2, 400  # The first is between two nodes, in the root.


class Dip(NamedTuple):
    """A stretch within a limit, from `start` to `stop`.

    Those lie just outside it, unless the start is a ridge or the dip `is_open`, so that it goes on
    for ever. `marks` are its first, its lowest and its last distance.
    """

    start: float
    stop: float
    marks: tuple[float, float, float]
    is_open: bool


class Survey(NamedTuple):
    """Where a profile turns down again, and its dips beyond."""

    ridges: tuple[float, ...] = ()
    dips: tuple[Dip, ...] = ()


def likelihood_heights(likelihood: Likelihood, focus: Focus, origin: float, step: float) -> Height:
    """Return the least B as a function of the steps by which a scalar has left a value."""
    solved = {0.0: likelihood.fit.point}

    def height(distance: float) -> float:
        start = solved[min(solved, key=lambda known: abs(known - distance))]
        least = likelihood.lowest((focus,), np.array([origin + distance * step]), start)
        if least.sure and least.height < np.inf:
            solved[distance] = least.point
        # Even a climb that failed shows how low B can be.
        lower = least.height < likelihood.ratio(start)[0][0]
        return least.height if least.sure or lower else np.nan

    return height


def places_to_look(
    likelihood: Likelihood, focus: Focus, origin: float, step: float, limit: float
) -> Array:
    """Return the distances at which a dip would show. There are none if nothing hints at one."""
    fit, context, places = likelihood.fit, likelihood.fit.problem.context, np.empty(0)
    if likelihood.scatter.may_branch((focus,)):
        strewn = (likelihood.scatter.values(focus) - origin) / step
        strewn = strewn[(strewn > 0) & (strewn < _FARTHEST)]
        modes = [focus(mode.frame.origin, context)[0, 0] for mode in fit.others]
        places = np.append(
            (np.array(modes) - origin) / step,
            np.quantile(strewn, _QUANTILES) if strewn.size else [],
        )
    # A set that is open on the other side may come back through infinity, as a ratio's does.
    unit = standard_error(fit, focus, likelihood.frame) / abs(step)
    far = 3.0 * np.sqrt(limit) * unit
    if likelihood.lowest((focus,), np.array([origin - far * step]), fit.point).height <= limit:
        returning = likelihood_heights(likelihood, focus, origin, step)(10.0 * far) <= 2.0 * limit
        places = np.append(places, [10.0 * far] * returning)
    places = np.unique(places[(places > 0) & (places < _FARTHEST)])
    if not places.size:
        return places
    ladder = _FIRST * _GROWTH ** np.arange(np.log(places[-1] / _FIRST) / np.log(_GROWTH))
    middles = (places[:-1] + places[1:]) / 2.0 if fit.others else places[:0]
    return np.unique(np.concatenate([places, ladder, middles]))


def survey(height: Height, places: Array, limit: float) -> Survey:
    """Find the ridges among these distances, and the stretches within the limit beyond them."""
    heights = np.array([height(float(place)) for place in places])
    places, heights = places[~np.isnan(heights)], np.minimum(heights[~np.isnan(heights)], 1e12)
    # A side may begin short of the likelihood's own peak, and so at first descend.
    origin = np.fmax(height(0.0), 0.0) if places.size else 0.0
    tops = (find_peaks(np.append(origin, heights), prominence=_PROMINENCE)[0] - 1).tolist()

    def edge(inside: float, outside: float) -> tuple[float, float]:
        for count in range(1, _BISECTIONS):
            found = height(middle := float(np.sqrt(inside * outside)))
            inside, outside = (inside, middle) if found > limit else (middle, outside)
            if count >= _LEAST_BISECTIONS and not abs(found - limit) > 1.0:
                break
        return inside, outside

    dips = []
    for low, high in pairwise([*tops, places.size - 1]):
        if not (within := low + np.flatnonzero(heights[low : high + 1] <= limit)).size:
            continue
        first, start = edge(*places[[within[0], max(within[0] - 1, low)]])
        last, stop = places[[within[-1], min(within[-1] + 1, high)]]
        if within[-1] == places.size - 1:
            last, stop = _outward(height, last, limit)
        lowest = float(places[within[np.argmin(heights[within])]])
        if stop == np.inf:
            dips.append(Dip(start, last, (first, min(lowest, last), last), True))
        else:
            last, stop = edge(last, stop)
            dips.append(Dip(start, stop, (first, lowest, last), False))
    return Survey(tuple(places[tops].tolist()), tuple(dips))


def survey_side(
    likelihood: Likelihood, focus: Focus, origin: float, step: float, limit: float
) -> Survey:
    """Survey the likelihood on one side of a scalar."""
    side = likelihood, focus, origin, step
    return survey(likelihood_heights(*side), places_to_look(*side, limit), limit)


def traced(height: Height, nodes: Array) -> tuple[Array, Array]:
    """Return nodes between which a profile's root can be interpolated, and the roots there."""
    roots = np.sqrt([height(float(node)) for node in nodes])
    for _ in range(_BISECTIONS):
        [steep] = np.nonzero(np.abs(np.diff(np.where(roots < np.inf, roots, np.nan))) > _RISE)
        middles = (nodes[steep] + nodes[steep + 1]) / 2.0
        if not steep.size or nodes.size + steep.size > _MOST_NODES:
            break
        roots = np.append(roots, np.sqrt([height(float(node)) for node in middles]))
        nodes, order = np.unique(np.append(nodes, middles), return_index=True)
        roots = roots[order]
    return nodes, roots


def _outward(height: Height, last: float, limit: float) -> tuple[float, float]:
    """Return the last distance within the limit and the next, which is infinite if it settles."""
    heights = [np.nan, np.nan, height(last)]
    while not np.ptp(heights[-3:]) < SETTLED and last < _FARTHEST:
        heights.append(height(2.0 * last))
        if heights[-1] > limit:
            return last, 2.0 * last
        if np.isnan(heights[-1]):
            break
        last *= 2.0
    return (last / 4.0 if np.ptp(heights[-3:]) < SETTLED else last), np.inf

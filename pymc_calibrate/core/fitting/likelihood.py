"""The observed likelihood and its regions {B ≤ limit}, which may be open in any direction.

B(θ) = 2[ℓ(θ̂) − ℓ(θ)], with ℓ the log likelihood and θ̂ the MAP. It has no prior term, so it is
constant along whatever the data do not identify. It is negative where θ is likelier than the MAP.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit, Frame, climb, curvature, local_height
from pymc_calibrate.core.fitting.rescue import AT_EDGE
from pymc_calibrate.core.fitting.scatter import Scatter
from pymc_calibrate.core.fitting.walls import SETTLED, SIGNS, Walls, highest_limit, typical_limit
from pymc_calibrate.core.problem import Focus, are_curved, evaluate_foci
from pymc_calibrate.core.search.manifolds import LevelSet

_TOLERANCE = 1e-3
_OWN_SHARE = 0.8  # Where the data give this much of the information, the MAP's scale is theirs.
_RIDGE = 30.0  # An axis that stays inside so many times as far as its curvature implies is flat.
_GROWTH = 1.25
_PROBES = 16


class Least(NamedTuple):
    """The least B found on a slice, and where. Unless that is `sure`, it rules nothing out."""

    height: float
    point: Array
    sure: bool


def follow(
    height: Callable[[float], float], first: float, limit: float, last: float = np.inf
) -> tuple[float, float]:
    """Probe a profile outward. Return the last distance within the limit, and the first beyond.

    The second is infinite if the profile settles or reaches `last`, and the first then says where.
    """
    distances, heights = [0.0], [np.nan, np.nan]
    for probe in range(_PROBES):
        distance = min(first * _GROWTH**probe, last)
        heights.append(height(distance))
        if not heights[-1] <= limit:
            return distances[-1], distance
        if distance < last and np.ptp(heights[-3:]) < SETTLED:
            return distances[-2], np.inf
        distances.append(distance)
        if distance == last:
            break
    return distances[-1], np.inf


class Likelihood:
    """Evaluates B, and finds the scales and the walls of its regions when first asked."""

    def __init__(self, fit: Fit) -> None:
        self.fit, problem = fit, fit.problem
        top = fit.point if fit.beyond is None else fit.beyond
        self._peak = problem.log_likelihood(top, problem.observed)[0, 0]

    def ratio(self, points: Array) -> tuple[Array, Array]:
        """Return B at each row of points, and its gradient."""
        rows = self.fit.problem.log_likelihood(points, self.fit.problem.observed)
        return np.fmin(2.0 * (self._peak - rows[:, 0]), np.inf), -2.0 * rows[:, 1:]

    def walled(
        self, walls: Walls | None, floor: float = 0.0
    ) -> Callable[[Array], tuple[Array, Array]]:
        """Return B's excess over a floor, rising further beyond the walls, with its gradient."""
        if walls is not None and np.isinf(walls.depths).all():
            walls = None

        def height(points: Array) -> tuple[Array, Array]:
            values, gradients = self.ratio(points)
            added, slopes = (0.0, 0.0) if walls is None else walls.height(np.atleast_2d(points))
            return np.maximum(values + added - floor, 0.0), gradients + slopes

        return height

    @cached_property
    def scatter(self) -> Scatter:
        """Points all over the regions."""
        return Scatter(self.fit, self.frame)

    def highest(self) -> Least:
        """Climb on from the fit with no prior at all."""
        problem = self.fit.problem
        data = problem.density, problem.observed, problem.without_prior
        _, [ending], [point] = climb(*data, self.fit.frame)
        return Least(float(self.ratio(point)[0][0]), point, bool(ending <= AT_EDGE))

    def lowest(self, foci: tuple[Focus, ...], values: Array, start: Array) -> Least:
        """Return the least B that is found on any part of a slice."""
        return self.parts(foci, values, start)[0]

    def parts(self, foci: tuple[Focus, ...], values: Array, start: Array) -> list[Least]:
        """Return the least B on each part of a slice that is found, lowest first.

        It is infinite if none is reached, and that is sure only beyond the scalars' own range.
        """
        first = self.descend(foci, values, Frame(start, self.frame.basis))
        if first.sure and not self.scatter.may_branch(foci):
            return [first]
        starts = self.scatter.starts(foci, values, first.point if first.sure else None)
        if not starts and first.height == np.inf:
            return [first._replace(sure=are_curved(foci))]
        found = [first, *(self.descend(foci, values, frame) for frame in starts)]
        # A climb that failed at the height of one that did not casts no doubt on it.
        return sorted(found, key=lambda least: least.height - SETTLED * least.sure)

    def descend(self, foci: tuple[Focus, ...], values: Array, frame: Frame) -> Least:
        """Return the least B near one start. It is infinite if the slice is not reached."""
        fit, problem = self.fit, self.fit.problem
        data = problem.density, problem.observed, problem.without_prior
        for _ in range(2):  # A climb's last step can leave a curved slice. The next starts on it.
            _, [ending], [point] = climb(*data, frame, foci, values, fit.walls.starts, _TOLERANCE)
            # Wherever the climb ended, that point shows how low B can be.
            at, jacobian = evaluate_foci(foci, point, problem.context)
            errors = np.linalg.norm(jacobian @ frame.basis.T, axis=1)
            if (np.abs(at - values) <= 1e-3 * errors).all():
                return Least(float(self.ratio(point)[0][0]), point, bool(ending <= AT_EDGE))
            if ending > AT_EDGE:
                break
            frame = Frame(point, frame.basis)
        return Least(np.inf, point, False)

    def likeliest(self, foci: tuple[Focus, ...], start: Array, low: Array, high: Array) -> Array:
        """Return the scalars' values with the least B in a box, going from a point within it."""
        context, basis = self.fit.problem.context, self.frame.basis
        first, jacobian = evaluate_foci(foci, start, context)
        errors = np.linalg.norm(jacobian @ basis.T, axis=1)

        def height(steps: Array) -> tuple[float, Array]:
            least, point, _ = self.lowest(foci, first + errors * steps, start)
            if least == np.inf:
                return 1e12, np.zeros(steps.size)
            slopes = basis @ evaluate_foci(foci, point, context)[1].T
            multipliers = np.linalg.lstsq(slopes, basis @ self.ratio(point)[1][0])[0]
            return least, errors * multipliers

        bounds = np.transpose([(low - first) / errors, (high - first) / errors])
        best = minimize(height, np.zeros(first.size), jac=True, bounds=bounds, tol=_TOLERANCE)
        return np.clip(first + errors * best.x, low, high)

    @cached_property
    def frame(self) -> Frame:
        """The MAP's frame, stretched where the prior has made it narrower than the regions."""
        fit, problem = self.fit, self.fit.problem
        size, frame, limit = problem.size, fit.frame, typical_limit(problem.size)
        information = curvature(problem.density, frame, problem.observed, problem.without_prior)
        shares, axes = np.linalg.eigh(np.nan_to_num(information))
        height = local_height(self.walled(fit.walls), frame)
        boundary, stretches = LevelSet(height, limit, size), np.ones(size)
        for index in np.flatnonzero(shares < _OWN_SHARE):
            far = _RIDGE * np.sqrt(limit / max(abs(shares[index]), 1e-10))
            rays = SIGNS * axes[:, index]
            if all(height(far * ray)[0] > limit for ray in rays):
                ends = [end for ray in rays if (end := boundary.place(ray)) is not None]
                chord = sum(float(np.linalg.norm(end)) for end in ends)
                stretches[index] = max(1.0, chord / (2.0 * np.sqrt(limit)))
        return Frame(frame.origin, (axes * stretches) @ axes.T @ frame.basis)

    def profile(self, focus: Focus, step: float) -> Callable[[float], tuple[float, Array]]:
        """Follow the least B from the MAP, by the steps by which a scalar has left its estimate."""
        estimate = focus(self.fit.point, self.fit.problem.context)[0, 0]
        solved = {0.0: self.fit.point}

        def at(steps: float) -> tuple[float, Array]:
            start = solved[min(solved, key=lambda known: abs(known - steps))]
            values = np.array([estimate + steps * step])
            height, point, _ = self.descend((focus,), values, Frame(start, self.frame.basis))
            if np.isfinite(height):
                solved[steps] = point
            return height, point

        return at

    @cached_property
    def _openings(self) -> tuple[Walls, Array]:
        """Follow each coordinate's profile, as any way to infinity is one of theirs."""
        walls, size = self.fit.walls, self.fit.problem.size
        depths, ends, highest = walls.depths.copy(), [], highest_limit(size)
        errors = np.linalg.norm(self.frame.basis, axis=0)
        for side, index in np.ndindex(depths.shape):
            if index in self.fit.redundant:
                continue
            profile = self.profile(Focus(index), SIGNS[side, 0])
            if np.isinf(depths[side, index]):
                first = 1.1 * np.sqrt(highest) * errors[index]
                depth, beyond = follow(lambda at, up=profile: up(at)[0], first, highest)  # type: ignore[misc]
                depths[side, index] = depth if beyond == np.inf else np.inf
            if np.isfinite(depths[side, index]):
                ends.append(profile(float(depths[side, index]))[1])
        return replace(walls, depths=depths), np.reshape(ends, (-1, size))

    @property
    def walls(self) -> Walls:
        """A wall wherever a coordinate's profile settles, along a ridge or a plateau."""
        return self._openings[0]

    def open_ends(self, limit: float) -> Array:
        """Return the likeliest point at each wall that the region within this limit reaches."""
        ends = self._openings[1]
        return ends[self.ratio(ends)[0] <= limit]

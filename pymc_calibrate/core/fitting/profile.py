"""The smallest joint statistic on a slice, followed outward from the MAP."""

from functools import cached_property

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit, Frame, climb, curvature, whiten
from pymc_calibrate.core.fitting.likelihood import Likelihood
from pymc_calibrate.core.fitting.limits import standard_error
from pymc_calibrate.core.native.kernels import Kernel
from pymc_calibrate.core.problem import Focus, are_curved, evaluate_foci

_FARTHEST = 1e4
"""Standard errors. A region that reaches further counts as open.

At an edge, a function of the parameters may hardly move, so the square of this applies there.
"""

_SAME = 1e-6  # Two minima that differ by less are one.
_BEYOND = 1.002
_JUMP = 1e-3  # A rise within so short a step is a jump, where one part of the slices ends.
_BENT = 0.05  # In the root. A cubic through two slices errs by a tenth of what a parabola does.


class Profile:
    """Minimises the observed density ratio with some scalars held fixed."""

    def __init__(self, fit: Fit, foci: tuple[Focus, ...], frame: Frame | None = None) -> None:
        self.fit, self.foci, self._frame = fit, foci, frame or fit.frame
        self.estimate = evaluate_foci(foci, fit.point, fit.problem.context)[0]
        self.errors = np.array([standard_error(fit, focus, self._frame) for focus in foci])
        self._peak = fit.log_density
        self._box: Array | None = fit.walls.starts
        self._solved = [(self.estimate, fit.point, self._frame.basis)]
        self._minima: dict[bytes, tuple[float, Array] | None] = {}

    @property
    def _density(self) -> tuple[Kernel, Array, Array]:
        problem = self.fit.problem
        return problem.density, problem.observed, problem.context

    def _gradient(self, point: Array) -> Array:
        return self._frame.basis @ self.fit.pdr(point)[1][0]

    @cached_property
    def likelihood(self) -> Likelihood:
        """The observed likelihood."""
        return Likelihood(self.fit)

    def __call__(self, values: Array) -> tuple[float, Array] | None:
        """Return the minimum and where it lies, or None if none is found on the slice."""
        values = np.atleast_1d(np.asarray(values, dtype=float))
        if (key := values.tobytes()) not in self._minima:
            self._minima[key] = self._lowest(values)
        return self._minima[key]

    def height(self, values: Array) -> float:
        """Return the minimum alone, which is infinite if none is found."""
        solved = self(values)
        return np.inf if solved is None else solved[0]

    def _lowest(self, values: Array) -> tuple[float, Array] | None:
        found, starts = self._follow(values), []
        if self.fit.others or are_curved(self.foci):
            scatter = self.likelihood.scatter
            if found is None or scatter.may_branch(self.foci):
                starts = scatter.starts(self.foci, values, None if found is None else found[1])
        elif found is None:  # The way there may lead through infinity.
            starts = [self._frame]
        for start in starts:
            other = self._solve(start, values)
            if other is not None and (found is None or other[0] < found[0] - _SAME):
                found = other
                self._keep(values, other[1], start.basis)
        return found

    @property
    def solved(self) -> tuple[Array, Array]:
        """The values of the slices that are solved so far, and where their minima lie."""
        values, points, _ = zip(*self._solved, strict=True)
        return np.array(values), np.array(points)

    def last_toward(self, values: Array) -> tuple[Array, Array]:
        """Return the solved slice that is nearest to these values, and where its minimum lies."""
        return self._nearest(values)[:2]

    def _nearest(self, values: Array) -> tuple[Array, Array, Array]:
        # Of two at one place, the later is the lower.
        return min(reversed(self._solved), key=lambda row: self._distance(row[0], values))

    def _solve(self, start: Frame, values: Array) -> tuple[float, Array] | None:
        [value], _, [found] = climb(*self._density, start, self.foci, values, self._box)
        return None if np.isnan(value) else (max(0.0, 2.0 * (self._peak - value)), found)

    def _keep(self, values: Array, point: Array, basis: Array) -> None:
        if point.size <= 40:  # Beyond that a new Hessian costs more than it saves.
            density, *data = self._density
            start = Frame(point if self._box is None else np.clip(point, *self._box), basis)
            basis = whiten(basis, curvature(density, start, *data), 1e-3)
        self._solved.append((values, point, basis))

    def _follow(self, values: Array) -> tuple[float, Array] | None:
        """Step from the nearest solved slice, shortening the step when it fails."""
        known, point, basis = self._nearest(values)
        reach = max(1.0, self._distance(known, self.estimate) / 2.0)
        for _ in range(80):
            share = min(1.0, reach / max(self._distance(known, values), 1e-300))
            targets = values if share == 1.0 else known + share * (values - known)
            if (found := self._solve(Frame(point, basis), targets)) is None:
                reach = share * self._distance(known, values) / 4.0
                if reach < 1e-6:
                    break
                continue
            self._keep(targets, found[1], basis)
            if share == 1.0:
                return found
            (known, point, basis), reach = self._solved[-1], 2.0 * reach
        return None

    def slope(self, point: Array) -> float:
        """Return the minimum's derivative in a single scalar: its Lagrange multiplier."""
        [along] = evaluate_foci(self.foci, point, self.fit.problem.context)[1] @ self._frame.basis.T
        return float(self._gradient(point) @ along / (along @ along))

    def _distance(self, first: Array, second: Array) -> float:
        return float((abs(first - second) / self.errors).max())


class ProfileCurve:
    """One side of one scalar's profile: the statistic's root against distance from the estimate.

    Distances are in standard errors. The curve is tabulated as far as it is asked for.
    """

    def __init__(self, profile: Profile, sign: int) -> None:
        self.profile, self.sign = profile, sign
        self._rows = [(0.0, 0.0, 1.0)]  # Distance, root, and the root's slope.
        self._step = 0.75
        self.ended = False

    @property
    def last(self) -> float:
        """The largest distance tabulated so far."""
        return self._rows[-1][0]

    @property
    def knots(self) -> Array:
        """The distances tabulated so far."""
        return np.array([row[0] for row in self._rows])

    @property
    def range_end(self) -> float:
        """A distance just beyond the scalar's range, if the curve has ended there, or infinity."""
        profile, beyond = self.profile, _BEYOND * self.last
        if not (self.ended and are_curved(profile.foci)):
            return np.inf
        values = np.atleast_1d(self.value(beyond))
        return np.inf if profile.likelihood.scatter.starts(profile.foci, values, None) else beyond

    def value(self, distance: Array | float) -> Array:
        """Return the scalar at these distances."""
        return self.profile.estimate[0] + self.sign * self.profile.errors[0] * np.asarray(distance)

    def height(self, distance: float) -> float:
        """Return the statistic itself at any distance, or NaN where no fit is found."""
        solved = self.profile(self.value(distance))
        return np.nan if solved is None else solved[0]

    def distance(self, roots: Array | float) -> Array:
        """Return where the curve first reaches each root, or infinity."""
        wanted = np.atleast_1d(roots)
        while not self.ended and max(row[1] for row in self._rows) <= wanted.max():
            self._extend()
        if len(self._rows) == 1:
            return np.where(wanted > 0, np.inf, 0.0)
        spline = self._spline()
        dense = np.unique(np.linspace(spline.x[:-1], spline.x[1:], 33))
        # The last knot's height is exact, as it will be once the curve goes further.
        heights = np.maximum.accumulate(np.append(spline(dense[:-1]), self._rows[-1][1]))
        return np.interp(wanted, heights, dense, right=np.inf)

    def root(self, distances: Array) -> Array:
        """Return the interpolated curve, and infinity beyond its end."""
        while not self.ended and self.last <= np.max(distances, initial=0.0):
            self._extend()
        if len(self._rows) == 1:
            return np.where(distances > 0, np.inf, 0.0)
        return np.where(distances > self.last, np.inf, np.abs(self._spline()(distances)))

    def _spline(self) -> CubicHermiteSpline:
        return CubicHermiteSpline(*np.transpose(self._rows))

    def _extend(self) -> None:
        last, root, last_slope = self._rows[-1]
        distance = last + self._step
        solved = self.profile(self.value(distance))
        new_root = slope = np.nan
        if solved is not None:
            new_root = max(np.sqrt(solved[0]), 1e-12)
            rise = self.sign * self.profile.errors[0] * self.profile.slope(solved[1])
            slope = rise / new_root / 2.0
        steep = new_root > root + max(1.5, root / 2)
        bent = last > 0 and abs(new_root - root - self._step * (last_slope + slope) / 2.0) > _BENT
        if not np.isfinite(slope) or ((steep or bent) and self._step > _JUMP):
            self._step /= 3.0
        else:
            if not last and new_root < distance / 3.0:  # The mode is on a plateau, or beside one.
                self._rows[0] = 0.0, 0.0, new_root / distance
            self._rows.append((distance, new_root, slope))
            wanted = max(0.75, new_root / 4.0) / max(abs(slope), 1e-12)
            self._step = min(wanted, 2.0 * self._step)
        farthest = _FARTHEST ** (1 if self.profile.fit.beyond is None else 2)
        self.ended = self._step < 1e-4 or self.last > farthest or len(self._rows) > 200

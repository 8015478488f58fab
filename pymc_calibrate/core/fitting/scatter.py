"""Points strewn around the modes, from which the parts of a slice are approached.

A profile that is followed from the estimate cannot cross a pole, a cut or a turning point of the
scalar, nor a valley between modes. These points lie on both sides of any that the data allow.
"""

from functools import cached_property

import numpy as np

from pymc_calibrate.core.arrays import Array, Mask
from pymc_calibrate.core.fitting.fit import Fit, Frame, Mode
from pymc_calibrate.core.problem import Focus, are_curved, evaluate_foci

_POINTS, _PER_MODE = 1_000, 100
_SPREAD = 1.5  # So many points then reach nearly five standard errors.
_OVERTAKEN = 2.0  # In standard errors. A mild bend reorders only points that are nearer than this.
_NEAREST, _MOST_STARTS, _MOST_MODES = 64, 3, 2
_STEPS = 80
_LINE = np.linspace(-4.0, 4.0, 801)  # In standard errors. It shows poles too narrow for the points.
_SAME_SHEET, _NEARER = 0.5, 0.05  # In standard errors, across the slice.


def _shortest_steps(slopes: Array, gaps: Array) -> Array:
    """Return each point's shortest step that closes its gaps, to first order."""
    if gaps.shape[1] > 1:
        return (np.linalg.pinv(slopes) @ gaps[..., None])[..., 0]
    squares = np.sum(slopes**2, axis=2)
    return slopes[:, 0] * gaps / np.where(squares > 0, squares, np.inf)


class Scatter:
    """Normal draws around each mode. They are the same in every call."""

    def __init__(self, fit: Fit, frame: Frame) -> None:
        self._fit, self._frame, self._context = fit, frame, fit.problem.context
        self._values: dict[object, Array] = {}
        self._folds: dict[Focus, bool] = {}
        self._lines: dict[Focus, tuple[Array, Array]] = {}

    @cached_property
    def points(self) -> Array:
        """The draws, starting with those around the MAP."""
        rng, size = np.random.default_rng(0), self._fit.point.size
        frames = [(self._frame, _POINTS), *((mode.frame, _PER_MODE) for mode in self._fit.others)]
        return np.vstack(
            [frame.to_point(_SPREAD * rng.standard_normal((n, size))) for frame, n in frames]
        )

    def values(self, focus: Focus) -> Array:
        """Return a scalar at each point."""
        key = focus.together or focus
        if key not in self._values:
            self._values[key] = (
                focus.together(self.points, [0.0], self._context)
                if focus.together
                else focus(self.points, self._context)[:, :1].copy()
            )
        return self._values[key][:, focus.index if focus.together else 0]

    def _line(self, focus: Focus) -> tuple[Array, Array]:
        """Return points on the line through the MAP along a scalar's slope, and its values."""
        if focus not in self._lines:
            slope = self._frame.basis @ focus(self._fit.point, self._context)[0, 1:]
            points = self._frame.to_point(np.outer(_LINE, slope / np.linalg.norm(slope)))
            self._lines[focus] = points, focus(points, self._context)[:, 0].copy()
        return self._lines[focus]

    def _crossings(self, focus: Focus, value: float, known: Array | None) -> list[Array]:
        """Return where that line meets a value, or a pole, nearer than a known point lies."""
        points, values = self._line(focus)
        rows = np.flatnonzero((values[:-1] - value) * (values[1:] - value) < 0)
        rows += np.abs(values[rows + 1] - value) < np.abs(values[rows] - value)
        reach = np.inf if known is None else np.linalg.norm(self._frame.to_local(known)) - _NEARER
        rows = rows[np.argsort(np.abs(_LINE[rows]), kind="stable")][:_MOST_STARTS]
        return list(points[rows[np.abs(_LINE[rows]) < reach]])

    def folds(self, focus: Focus) -> bool:
        """Tell whether a scalar orders the points otherwise than its slope at the MAP does."""
        if focus.kernel is None:
            return False
        if focus not in self._folds:
            slope = self._frame.basis @ focus(self._fit.point, self._context)[0, 1:]
            along = self.points[:_POINTS] @ (self._frame.inverse @ slope / np.linalg.norm(slope))
            order = np.argsort(along)
            along, values = along[order], self.values(focus)[order]
            behind = np.searchsorted(along, along - _OVERTAKEN)
            highest = np.append(-np.inf, np.fmax.accumulate(values))[behind]
            self._folds[focus] = bool((values < highest).any())
            if not (self._folds[focus] or focus.together):  # A band has too many for a line each.
                values = self._line(focus)[1]
                self._folds[focus] = bool((np.diff(values) < -1e-9 * np.abs(values[1:])).any())
        return self._folds[focus]

    def may_branch(self, foci: tuple[Focus, ...]) -> bool:
        """Tell whether a slice of these scalars may have a likely part that a climb misses."""
        return bool(self._fit.others) or any(map(self.folds, foci))

    def starts(self, foci: tuple[Focus, ...], values: Array, known: Array | None) -> list[Frame]:
        """Return where to climb from, to find the parts of a slice other than a `known` point's.

        If there is no such point and no start, the scalars do not take these values.
        """
        modes = self._modes_near(foci, values)
        if not are_curved(foci):
            return modes
        if known is None or any(map(self.folds, foci)):
            found = self._sheets(foci, values, known)
            if len(foci) == 1:
                found += self._crossings(foci[0], values[0], known)
            modes += [Frame(at, self._frame.basis) for at in found]
        points = np.reshape([frame.origin for frame in modes], (-1, self._fit.point.size))
        moved = zip(modes, *self._onto(foci, values, points), strict=True) if modes else ()
        return [Frame(point, frame.basis) for frame, point, arrived in moved if arrived]

    def _modes_near(self, foci: tuple[Focus, ...], values: Array) -> list[Frame]:
        fit = self._fit

        def cost(mode: Mode) -> float:
            at, jacobian = evaluate_foci(foci, mode.frame.origin, self._context)
            errors = np.linalg.norm(jacobian @ mode.frame.basis.T, axis=1)
            return float(np.fmin(np.sum(((at - values) / errors) ** 2), 1e300)) / 2.0

        modes = [Mode(fit.frame, fit.log_density), *fit.others] if fit.others else []
        modes.sort(key=lambda mode: cost(mode) - mode.log_density)
        return [mode.frame for mode in modes[:_MOST_MODES]]

    def _sheets(self, foci: tuple[Focus, ...], values: Array, known: Array | None) -> list[Array]:
        """Choose one of the points that are nearest in value for each sheet that they lie beside.

        A sheet is told by its tangent plane. The one through a known point is left out.
        """
        frame = self._frame
        gaps = (np.column_stack([self.values(focus) for focus in foci]) - values) / self._units(
            foci
        )
        order = np.argsort(np.linalg.norm(gaps, axis=1), kind="stable")[:_NEAREST]
        points = np.vstack([self.points[order], *([] if known is None else [known])])
        rows = np.stack([focus(points, self._context) for focus in foci], axis=1)
        slopes = rows[..., 1:] @ frame.basis.T
        lengths = np.linalg.norm(slopes, axis=2)
        normals, ways = slopes / lengths[..., None], (values - rows[..., 0]) / lengths
        local = frame.to_local(points) + np.einsum("pf,pfi->pi", ways.clip(-1.0, 1.0), normals)
        depths = np.linalg.norm(np.einsum("pi,pfi->pf", local, normals), axis=1)

        def alike(other: int) -> Mask:
            close = (np.abs((local - local[other]) @ normals[other].T) < _SAME_SHEET).all(axis=1)
            # Beside a turning point two sheets face each other, and the likelier one counts.
            facing = (np.sum(normals * normals[other], axis=2) < 0).any(axis=1)
            return close & ~(facing & (known is None or depths < depths[other] - _NEARER))

        left = np.isfinite(local).all(axis=1) & (known is None or ~alike(-1))
        chosen: list[int] = []
        while left.any() and len(chosen) < _MOST_STARTS:
            chosen.append(at := int(np.argmax(left)))
            left &= ~alike(at)
        return list(points[chosen])

    def _units(self, foci: tuple[Focus, ...]) -> Array:
        jacobian = evaluate_foci(foci, self._fit.point, self._context)[1]
        return np.linalg.norm(jacobian @ self._frame.basis.T, axis=1)

    def _onto(self, foci: tuple[Focus, ...], values: Array, points: Array) -> tuple[Array, Mask]:
        """Move points to the slice by Newton's method in a trust region. Say which got there."""
        basis, units = self._frame.basis, self._units(foci)
        tolerance = np.linalg.norm(1e-7 + 1e-11 * np.abs(values) / units)

        def look(at: Array) -> tuple[Array, Array]:
            rows = np.stack([focus(at, self._context) for focus in foci], axis=1)
            gaps, slopes = (rows[..., 0] - values) / units, rows[..., 1:] @ basis.T / units[:, None]
            valid = np.isfinite(gaps).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
            gaps[~valid], slopes[~valid] = 1e150, 0.0
            return np.linalg.norm(gaps, axis=1), _shortest_steps(slopes, gaps)

        (misses, steps), radii = look(points), np.ones(len(points))
        for _ in range(_STEPS):
            wanted = np.linalg.norm(steps, axis=1)
            lengths = np.minimum(wanted, radii)
            if not (rows := np.flatnonzero((misses > tolerance) & (lengths > 1e-14))).size:
                break
            trials = points[rows] - steps[rows] * (lengths[rows] / wanted[rows])[:, None] @ basis
            new_misses, new_steps = look(trials)
            nearer = new_misses < misses[rows]
            radii[rows] = lengths[rows] * np.where(nearer, 2.0, 0.25)
            rows = rows[nearer]
            points[rows], misses[rows] = trials[nearer], new_misses[nearer]
            steps[rows] = new_steps[nearer]
        # Rounding can stop a point that has next to no way left.
        close = (np.linalg.norm(steps, axis=1) < 1e-9) & (misses < 1e3 * tolerance)
        return points, (misses <= tolerance) | close

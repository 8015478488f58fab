"""The search for the observed data's MAP, from several starts and on any scale."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit, Frame, Mode, climb, curvature, whiten
from pymc_calibrate.core.fitting.limits import drops, limit_fit, scales, steep_frame
from pymc_calibrate.core.fitting.peaks import scan
from pymc_calibrate.core.fitting.rescue import AT_EDGE, AT_MODE, NO_MODE
from pymc_calibrate.core.problem import Problem

Defect = Literal["invalid", "runaway", "unidentified", "rough"]

_ROUNDS = 12
_SCANS = 4
_MOST_FAILURES = 4
_LOPSIDED = 8.0  # A fall over one standard error at which the Hessian is no guide to scale.
_EQUAL = 1e-6  # In log density.
_RIVAL_GAP = 12.0  # Lower modes than this, in log density, hold no region that anyone reports.


class NoModeError(Exception):
    """The posterior has no regular mode. `coordinates` are the parameters to blame."""

    def __init__(self, defect: Defect, coordinates: list[int]) -> None:
        super().__init__(defect, coordinates)
        self.defect = defect
        self.coordinates = coordinates


@dataclass(frozen=True)
class _Climb:
    frame: Frame
    log_density: float
    regular: bool
    unbounded: bool = False


def scattered(initial_point: Array, rng: np.random.Generator) -> Array:
    """Return the starts that need no posterior draws: the model's own, and two jittered ones."""
    return np.vstack([initial_point, initial_point + rng.uniform(-1, 1, (2, initial_point.size))])


def find_mode(problem: Problem, starts: Array, rng: np.random.Generator) -> tuple[Fit, list[Mode]]:
    """Return the highest mode, which may be a limit, and its rivals."""
    usable = [start for start in starts if np.isfinite(problem.log_density(start)).all()]
    if not usable:
        row = problem.log_density(starts[0])[0]
        raise NoModeError("invalid", np.flatnonzero(~np.isfinite(row[1:])).tolist())
    climbs: list[_Climb] = []

    def climb_from(points: Iterable[Array]) -> None:
        for point in points:
            # Climbs that find no mode are slow, and a few of them settle the matter.
            failed = [found for found in climbs if not found.regular]
            hopeless = len(failed) >= _MOST_FAILURES or any(
                end.unbounded or _has_collapsed(problem, end.frame.origin) for end in failed
            )
            if not hopeless and np.isfinite(problem.log_density(point)).all():
                climbs.append(_climb(problem, point, climbs))

    climb_from(usable)
    best = max(climbs, key=lambda found: (found.regular, found.log_density))
    if best.regular:
        # Modes often lie next door, or differ in sign.
        offsets = np.array([[1.0], [2.0], [4.0]]) * rng.standard_normal((3, problem.size))
        climb_from([*best.frame.to_point(offsets), -best.frame.origin])
    mesh = _add_peaks(problem, climbs)

    climbs.sort(key=lambda found: -found.log_density)
    modes: list[_Climb] = []
    for found in climbs:
        if found.regular and _known(found.frame.origin, modes) is None:
            modes.append(found)
    if not modes or climbs[0].log_density > modes[0].log_density + 0.01:
        if (fit := limit_fit(problem, usable, climbs[0].log_density)) is None:
            raise _diagnose(problem, climbs[0], usable[0])
    else:
        # Of equal modes, as an angle has, rounding could favour one that is far from the start.
        equal = [mode for mode in modes if mode.log_density > modes[0].log_density - _EQUAL]
        top = min(equal, key=lambda mode: np.abs(mode.frame.origin - usable[0]).max())
        modes = [mode for mode in modes if mode is not top]
        lopsided = drops(problem, top.frame.origin, top.frame.basis).max() > _LOPSIDED
        frame = (lopsided and steep_frame(problem, top.frame.origin)) or top.frame
        fit = Fit(problem, top.log_density, frame, _wald_frame(problem, top.frame))
    others = tuple(
        Mode(mode.frame, mode.log_density)
        for mode in modes
        if mode.log_density > fit.log_density - _RIVAL_GAP
    )
    if others:
        restarts = np.vstack([fit.point, *(mode.frame.origin for mode in modes), mesh])
        fit = replace(fit, others=others, restarts=restarts)
    return fit, list(others)


def _add_peaks(problem: Problem, climbs: list[_Climb]) -> Array:
    """Climb from the peaks on the lines through the best point, until that stays the best.

    Return the mesh of those lines. Only modes are kept: far away, many a density has a spike.
    """
    mesh, scanned = np.empty((0, problem.size)), -np.inf
    for _ in range(_SCANS):
        best = max(climbs, key=lambda found: found.log_density)
        if best.unbounded or not best.log_density > scanned + 0.01:
            break
        (peaks, mesh), scanned, failures = scan(problem, best.frame), best.log_density, 0
        for peak in peaks:
            if failures >= _MOST_FAILURES:
                break
            found = _climb(problem, peak, climbs)
            climbs += [found] * found.regular
            failures += not found.regular
    return mesh


def _wald_frame(problem: Problem, frame: Frame) -> Frame:
    if problem.expected_density is None:
        return frame
    information = curvature(problem.expected_density, frame, frame.origin, problem.context)
    if not (np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0):
        raise NoModeError("unidentified", list(range(problem.size)))
    return Frame(frame.origin, whiten(frame.basis, information))


def _known(point: Array, climbs: list[_Climb]) -> _Climb | None:
    for found in climbs:
        if found.regular and np.linalg.norm(found.frame.to_local(point)) < 0.01:
            return found
    return None


def _climb(problem: Problem, start: Array, earlier: list[_Climb]) -> _Climb:
    """Alternate between maximising and rescaling until both settle."""
    data = problem.observed, problem.context
    basis = next((found.frame.basis for found in earlier if found.regular), None)
    point, failures = start, 0
    for _ in range(_ROUNDS):
        if basis is None:
            basis = np.diag(scales(problem, point))
            basis = whiten(basis, curvature(problem.density, Frame(point, basis), *data), 1e-6)
        _, [ending], [point] = climb(problem.density, *data, Frame(point, basis))
        if (known := _known(point, earlier)) is not None:
            return known
        if ending != AT_MODE:
            # An edge gets one more look, in case the basis made the density seem level.
            basis, failures = None, failures + (_MOST_FAILURES if ending == AT_EDGE else 1)
            if failures > _MOST_FAILURES or ending == NO_MODE or _has_collapsed(problem, point):
                break
            continue
        local = curvature(problem.density, Frame(point, basis), *data)
        basis = whiten(basis, local)
        if np.abs(local - np.eye(point.size)).max() < 1e-3:
            frame = Frame(point, basis)
            return _Climb(frame, problem.log_density(point)[0, 0], _is_regular(problem, frame))
    last = Frame(point, np.diag(scales(problem, point)) if basis is None else basis)
    height = np.nan_to_num(problem.log_density(point)[0, 0], nan=-np.inf)
    return _Climb(last, height, False, ending == NO_MODE)


def _has_collapsed(problem: Problem, point: Array) -> bool:
    """Tell whether the density has narrowed to a spike, as when a group scale goes to zero."""
    return bool((scales(problem, point) < 1e-9 * np.abs(point) + 1e-16).any())


def _is_regular(problem: Problem, frame: Frame) -> bool:
    """Check the density itself, since rounding can make a flat direction look curved."""
    near = drops(problem, frame.origin, 0.01 * frame.basis).sum(axis=0) / 0.01**2
    far = drops(problem, frame.origin, frame.basis)
    spread = np.linalg.svd(frame.basis / np.linalg.norm(frame.basis, axis=0), compute_uv=False)
    return bool((abs(near - 1.0) < 0.5).all() and (far > 1e-4).all() and spread[-1] > 1e-7)


def _diagnose(problem: Problem, found: _Climb, start: Array) -> NoModeError:
    """Say why a climb found no mode, and along which coordinates."""
    point = found.frame.origin
    finite = np.isfinite(problem.log_density(point)).all()
    if found.unbounded or not finite or _has_collapsed(problem, point):
        return NoModeError("runaway", _largest(point - start))
    lengths = scales(problem, point)
    diagonal = Frame(point, np.diag(lengths))
    local = curvature(problem.density, diagonal, problem.observed, problem.context)
    slopes = problem.log_density(point)[0, 1:] * lengths
    falls = drops(problem, point, diagonal.basis)
    if not np.isfinite(local).all():
        edges = np.flatnonzero(~np.isfinite(drops(problem, point, 2 * diagonal.basis)).all(axis=0))
        return NoModeError("rough", edges.tolist())
    values, vectors = np.linalg.eigh(local)
    one_sided = (falls.min(axis=0) < 1e-3) & (falls.max(axis=0) > 0.1)
    if one_sided.any():
        return NoModeError("runaway", np.flatnonzero(one_sided).tolist())
    flat = vectors[:, values < 1e-6]
    if flat.size and values[-1] < 100.0 * point.size:
        direction = flat @ flat.T @ ((point - start) / lengths) * lengths
        ahead, behind = drops(problem, point, direction[None])[:, 0]
        runs = ahead < 1e-3 and behind > 0.1
        return NoModeError("runaway" if runs else "unidentified", _largest((flat**2).sum(axis=1)))
    kinks = (np.abs(slopes) > 1e-3) | (np.diag(local) > 100.0)
    return NoModeError("rough", np.flatnonzero(kinks).tolist())


def _largest(weights: Array) -> list[int]:
    sizes = np.nan_to_num(np.abs(weights))
    return [int(index) for index in np.argsort(-sizes) if sizes[index] >= 0.02 * sizes.max()]

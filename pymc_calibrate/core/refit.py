"""The compiled optimiser, and the statistic of each simulated data set.

Steps are taken along the rows of `basis`, in which the expected Hessian is near the identity.
When `held` scalars are kept at `targets`, the first `held` rows restore them after each step and
the other rows span the slice.

Loops are written out because array expressions take Numba seconds to compile.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_calibrate.core.native import Array, call, entry, inner, keep_small, leaf

PDR, WALD, MARGINAL_WALD, MARGINAL_PDR, MODE = range(5)

_QUICK_STEPS = 60
_RESCUE_STEPS = 200
_DIFFERENCE = 1e-6
_SUSPECT_CURVATURE = 2e-3  # A last step this flat may be on its way to infinity.
_NO_CURVATURE = 1e-8
_SMALL_GAIN = 1e-2
_RESCUE_TOLERANCE = 1e-11


class Objective(NamedTuple):
    """A log density to maximise, and the scalars that may be held fixed."""

    density: int
    dataset: Array
    context: Array
    basis: Array
    foci: NDArray[np.int64]  # Rows of (kernel handle or 0, index).
    targets: Array
    raw: Array  # Scratch space for the density's output.
    slopes: Array  # The scalars' slopes along each row of the basis, at the last point seen.


@leaf
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for index in range(left.size):
        total += left[index] * right[index]
    return total


@leaf
def _add(target: Array, start: Array, scale: float, step: Array) -> None:
    for index in range(target.size):
        target[index] = start[index] + scale * step[index]


@leaf
def _copy(target: Array, source: Array) -> None:
    for index in range(target.size):
        target[index] = source[index]


@leaf
def _move(target: Array, start: Array, scale: float, step: Array, basis: Array) -> None:
    _copy(target, start)
    for row in range(step.size):
        length = scale * step[row]
        for index in range(target.size):
            target[index] += length * basis[row, index]


@leaf
def _solve(matrix: Array, shift: float, vector: Array, work: Array) -> bool:
    """Solve (matrix + shift I) x = vector in place. False unless every pivot is positive.

    For a symmetric matrix that is the test of positive definiteness. `work` may be the matrix.
    """
    size = vector.size
    for row in range(size):
        _copy(work[row], matrix[row])
        work[row, row] += shift
    for pivot in range(size):
        if not work[pivot, pivot] > 0.0:
            return False
        for row in range(pivot + 1, size):
            factor = work[row, pivot] / work[pivot, pivot]
            vector[row] -= factor * vector[pivot]
            rest = work[row, pivot:]
            _add(rest, rest, -factor, work[pivot, pivot:])
    for row in range(size - 1, -1, -1):
        for column in range(row + 1, size):
            vector[row] -= work[row, column] * vector[column]
        vector[row] /= work[row, row]
    return True


@inner
def _solve_across(slopes: Array, transposed: bool, vector: Array) -> bool:
    """Solve with the scalars' slopes along the held rows. A ratio's change sign across its pole."""
    keep_small()
    square = np.empty((vector.size, vector.size))
    for row in range(vector.size):
        sign = -1.0 if slopes[row, row] < 0.0 else 1.0
        vector[row] *= sign
        for column in range(vector.size):
            square[row, column] = sign * (
                slopes[column, row] if transposed else slopes[row, column]
            )
    return _solve(square, 0.0, vector, square)


@inner
def _foci(objective: Objective, point: Array, values: Array) -> None:
    """Fill in the scalars' values and slopes."""
    keep_small()
    basis, raw, slopes = objective.basis, objective.raw, objective.slopes
    for which in range(values.size):
        handle, index = objective.foci[which, 0], objective.foci[which, 1]
        if handle == 0:
            values[which] = point[index]
            for row in range(point.size):
                slopes[which, row] = basis[row, index]
        else:
            selector = np.empty(1)
            selector[0] = index
            valid = call(handle, point, selector, objective.context, raw)
            values[which] = raw[0] if valid else np.nan
            for row in range(point.size):
                slopes[which, row] = _dot(basis[row], raw[1:])


@inner
def _restore(objective: Objective, held: int, point: Array) -> bool:
    """Move `point` back onto the slice by Newton's method."""
    keep_small()
    error = np.empty(held)
    for _ in range(30):
        _foci(objective, point, error)
        _add(error, error, -1.0, objective.targets)
        if not _solve_across(objective.slopes, held < 0, error):  # Not a literal: see `free`.
            return False
        length = np.sqrt(_dot(error, error))
        _move(point, point, -1.0 / max(1.0, length / 4.0), error, objective.basis)
        if length < 1e-7:
            return True
    return False


@leaf
def _loss(objective: Objective, held: int, point: Array, gradient: Array) -> float:
    """Return minus the log density, or infinity, and fill in its gradient along the basis."""
    keep_small()
    basis, raw = objective.basis, objective.raw
    curved = False
    for which in range(held):
        curved = curved or objective.foci[which, 0] != 0
    if curved and not _restore(objective, held, point):
        return np.inf
    if not call(objective.density, point, objective.dataset, objective.context, raw):
        return np.inf
    check = raw[0]
    for row in range(point.size):
        total = 0.0
        for index in range(point.size):
            total -= basis[row, index] * raw[index + 1]
        gradient[row] = total
        check += total
    if not np.isfinite(check):
        return np.inf
    if curved:
        multipliers = raw[1 : held + 1]
        _copy(multipliers, gradient)
        if not _solve_across(objective.slopes, curved, multipliers):
            return np.inf
        _move(gradient, gradient, -1.0, multipliers, objective.slopes)
    for row in range(held):
        gradient[row] = 0.0
    return -raw[0]


@leaf
def _quasi_newton(
    objective: Objective,
    held: int,
    point: Array,
    loss: float,
    gradient: Array,
    tolerance: float,
    memory: Array,
    weights: Array,
) -> float:
    """Minimise by BFGS from a known loss. Return the least, or NaN if a careful look is needed."""
    keep_small()
    size = point.size
    new_gradient, direction, trial = memory[-1], memory[-2], memory[-3]
    stored, curvature, reach = 0, 1.0, 6.0 + 2.0 * np.sqrt(size)
    for _ in range(_QUICK_STEPS):
        # The two-loop recursion over every past step is BFGS without a matrix to update.
        _copy(direction, gradient)
        for past in range(stored - 1, -1, -1):
            weights[1, past] = weights[0, past] * _dot(memory[2 * past], direction)
            _add(direction, direction, -weights[1, past], memory[2 * past + 1])
        for past in range(stored):
            weight = weights[1, past] - weights[0, past] * _dot(memory[2 * past + 1], direction)
            _add(direction, direction, weight, memory[2 * past])
        decrement = _dot(gradient, direction)
        if decrement < tolerance:
            if curvature < _SUSPECT_CURVATURE:
                return np.nan
            _move(point, point, -1.0, direction, objective.basis)
            return loss - decrement / 2.0
        length = np.sqrt(_dot(direction, direction))
        scale, new_loss = min(1.0, reach / length), np.inf
        rounding = 1e-13 * abs(loss)
        for attempt in range(21):
            if attempt == 20:
                return np.nan
            _move(trial, point, -scale, direction, objective.basis)
            new_loss = _loss(objective, held, trial, new_gradient)
            if new_loss <= loss - 1e-4 * scale * decrement + rounding:
                break
            # With counts in the millions, rounding hides a small gain that the slope still shows.
            hidden = decrement < _SMALL_GAIN and new_loss < loss + _SMALL_GAIN
            if hidden and abs(_dot(new_gradient, direction)) < 0.9 * decrement:
                break
            fitted = scale * decrement / (2.0 * (new_loss - loss + scale * decrement))
            scale *= min(0.5, max(0.15, fitted))
        reach = max(reach, 3.0 * scale * length)
        step, change = memory[2 * stored], memory[2 * stored + 1]
        for index in range(size):
            step[index] = -scale * direction[index]
            change[index] = new_gradient[index] - gradient[index]
        product = _dot(step, change)
        curvature = product / _dot(step, step)
        if curvature > 1e-12:
            weights[0, stored] = 1.0 / product
            stored += 1
        loss = new_loss
        _copy(point, trial)
        _copy(gradient, new_gradient)
    return np.nan


@inner
def _hessian(objective: Objective, held: int, point: Array, gradient: Array, out: Array) -> bool:
    """Difference the gradient along the basis. Held rows get a unit diagonal."""
    keep_small()
    size = point.size
    trial = np.empty(size)
    for row in range(size):
        _add(trial, point, _DIFFERENCE if row >= held else 0.0, objective.basis[row])
        if _loss(objective, held, trial, out[row]) == np.inf:
            return False
        for column in range(size):
            out[row, column] = (out[row, column] - gradient[column]) / _DIFFERENCE
    for row in range(size):
        for column in range(row + 1):
            mean = (out[row, column] + out[column, row]) / 2.0
            out[row, column] = out[column, row] = mean if column >= held else 1.0 * (row == column)
    return True


@inner
def _trust_region(objective: Objective, held: int, point: Array) -> float:
    """Minimise by Newton steps within a trust region. Return the loss, or NaN without a mode."""
    keep_small()
    size = point.size
    vectors, hessian, work = np.empty((5, size)), np.empty((size, size)), np.empty((size, size))
    gradient, new_gradient, step = vectors[0], vectors[1], vectors[2]
    trial, spare = vectors[3], vectors[4]
    loss = _loss(objective, held, point, gradient)
    radius, moved = 2.0, True
    for _ in range(min(_RESCUE_STEPS, 10 + 5_000 // size) if loss < np.inf else 0):
        if moved and not _hessian(objective, held, point, gradient, hessian):
            return np.nan
        # Moré and Sorensen's iteration for the shift that puts the step on the region's edge.
        shift, low, high, length = 0.0, 0.0, np.inf, np.inf
        for _ in range(60):
            _copy(step, gradient)
            if not _solve(hessian, shift, step, work):
                low = shift
                shift = max(4.0 * shift, 1e-3) if high == np.inf else (low + high) / 2.0
                length = np.inf
                continue
            length = np.sqrt(_dot(step, step))
            if length <= 1.2 * radius and (length >= 0.8 * radius or shift <= 1.05 * low):
                break
            low, high = (shift, high) if length > radius else (low, shift)
            _copy(spare, step)
            _solve(hessian, shift, spare, work)
            shift += length**2 / _dot(step, spare) * (length - radius) / radius
            if not low < shift < high:
                shift = (low + high) / 2.0
        if not length < np.inf:
            return np.nan
        rounding = 1e-13 * abs(loss)
        predicted = (_dot(gradient, step) + shift * length**2) / 2.0
        if predicted < _RESCUE_TOLERANCE:
            _copy(spare, gradient)
            curved = _solve(hessian, -_NO_CURVATURE, spare, work)
            return loss if curved and _dot(gradient, spare) < 1e-6 else np.nan
        _move(trial, point, -1.0, step, objective.basis)
        new_loss = _loss(objective, held, trial, new_gradient)
        ratio = (loss - new_loss + rounding) / predicted
        moved = ratio > 0.05
        if ratio < 0.25:
            radius = length / 4.0
        elif ratio > 0.75:
            radius = max(radius, 2.5 * length)
        if moved:
            loss = new_loss
            _copy(point, trial)
            _copy(gradient, new_gradient)
    return np.nan


@leaf
def _wald(
    objective: Objective, free: int, mode: Array, point: Array, unbasis: Array, vectors: Array
) -> float:
    """Return d'Hd, which needs the curvature along d alone."""
    keep_small()
    offset, local, trial, gradient = vectors[0], vectors[1], vectors[2], vectors[3]
    _add(offset, mode, -1.0, point)
    for row in range(point.size):
        local[row] = _dot(unbasis[row], offset)
    length = np.sqrt(_dot(local, local))
    if length < 1e-9:
        return 0.0
    scale, total = 1e-4 / length, 0.0
    for sign in (1.0, -1.0):
        _add(trial, mode, sign * scale, offset)
        if _loss(objective, free, trial, gradient) == np.inf:
            return np.nan
        total += sign * _dot(gradient, local)
    return total / (2.0 * scale) if total > 0.0 else np.nan


@inner
def _divide(objective: Objective, free: int, mode: Array, vector: Array, tolerance: float) -> bool:
    """Solve Hx = vector in place, by conjugate gradients on differences of the gradient."""
    keep_small()
    size = mode.size
    vectors = np.empty((5, size))
    gradient, residual, direction = vectors[0], vectors[1], vectors[2]
    product, trial = vectors[3], vectors[4]
    if _loss(objective, free, mode, gradient) == np.inf:
        return False
    _copy(residual, vector)
    _copy(direction, vector)
    _add(vector, vector, -1.0, vector)
    squared, form = _dot(residual, residual), 0.0
    for _ in range(2 * size + 10):
        scale = _DIFFERENCE / np.sqrt(_dot(direction, direction))
        _move(trial, mode, scale, direction, objective.basis)
        if _loss(objective, free, trial, product) == np.inf:
            return False
        _add(product, product, -1.0, gradient)
        curvature = _dot(direction, product) / scale
        if not curvature > 0.0:
            return False
        step = squared / curvature
        form += step * squared
        _add(vector, vector, step, direction)
        _add(residual, residual, -step / scale, product)
        previous, squared = squared, _dot(residual, residual)
        if squared * max(1.0, step) < tolerance * form:
            return True
        _add(direction, residual, squared / previous, direction)
    return False


@inner
def _marginal_wald(
    objective: Objective, free: int, hessian: int, mode: Array, unbasis: Array, tolerance: float
) -> float:
    """Return the Wald statistic of the scalars, with their covariance by the delta method."""
    keep_small()
    size, count, slopes = mode.size, objective.targets.size, objective.slopes
    error, covariance, solved = np.empty(count), np.empty((count, count)), np.empty(size)
    _foci(objective, mode, error)
    _add(error, error, -1.0, objective.targets)
    flat, matrix = np.empty(size * size if hessian else 0), np.empty((size if hessian else 0, size))
    if hessian:
        if not call(hessian, mode, objective.dataset, objective.context, flat):
            return np.nan
        # The slopes are taken to the Hessian's coordinates, which is cheaper than the reverse.
        for row in range(count):
            for index in range(size):
                solved[index], slopes[row, index] = slopes[row, index], 0.0
            _move(slopes[row], slopes[row], 1.0, solved, unbasis)
    for row in range(count):
        _copy(solved, slopes[row])
        if hessian:
            for index in range(size):
                for column in range(size):
                    matrix[index, column] = -flat[index * size + column]
            valid = _solve(matrix, 0.0, solved, matrix)
        else:
            valid = _divide(objective, free, mode, solved, tolerance)
        if not valid:
            return np.nan
        for other in range(count):
            covariance[row, other] = _dot(solved, slopes[other])
    weighted = solved[:count]
    _copy(weighted, error)
    return _dot(weighted, error) if _solve(covariance, 0.0, weighted, covariance) else np.nan


@entry
def _refit(
    kind: int,
    handles: tuple[int, ...],
    points: Array,
    datasets: Array,
    context: Array,
    bases: Array,
    unbases: Array | None,
    foci: NDArray[np.int64],
    targets: Array,
    tolerance: float,
    out: Array,
    raw: Array,
    padded: Array,
    vectors: Array,
    weights: Array,
) -> None:
    keep_small()
    density, hessian, expected = handles
    count = len(foci)
    free = count - count  # Not a literal 0, for which Numba would compile everything again.
    mode, gradient, slopes, memory = (
        vectors[0],
        vectors[1],
        vectors[2 : 2 + count],
        vectors[2 + count :],
    )
    for row in range(out.size):
        point, dataset = points[row % len(points)], datasets[row % len(datasets)]
        which = row % len(bases)
        basis = bases[which]
        if padded.size:
            _copy(padded[: dataset.size], dataset)
            padded[dataset.size] = np.nan
            dataset = padded
        objective = Objective(density, dataset, context, basis, foci, targets, raw, slopes)
        _copy(mode, point)
        loss = 0.0
        if kind == MODE:
            loss = 0.0 if _restore(objective, count, mode) else np.nan
        elif kind != PDR:
            _foci(objective, point, targets)
        start = loss
        for stage in range(0 if kind >= MARGINAL_PDR else 1, 1 if kind == MODE else 2):
            start, held = loss, free if stage else count
            first = _loss(objective, held, mode, gradient)
            if np.isnan(start) or first == np.inf:
                loss = np.nan
                break
            start = first if kind == PDR else start
            loss = _quasi_newton(objective, held, mode, first, gradient, tolerance, memory, weights)
            if np.isnan(loss):
                loss = _trust_region(objective, held, mode)
        if expected:
            objective = Objective(expected, mode, context, basis, foci, targets, raw, slopes)
        if kind == MODE:
            _copy(point, mode)
            out[row] = -loss
        elif np.isnan(loss):
            out[row] = np.nan
        elif unbases is None:
            out[row] = max(0.0, 2.0 * (start - loss))
        elif kind == WALD:
            out[row] = _wald(objective, free, mode, point, unbases[which], memory)
        else:
            residual = min(10.0 * tolerance, 1e-3)
            out[row] = _marginal_wald(objective, free, hessian, mode, unbases[which], residual)


def refit(
    kind: int,
    handles: tuple[int, ...],
    scratch: int,
    points: Array,
    datasets: Array,
    context: Array,
    basis: Array,
    unbasis: Array | None,
    foci: NDArray[np.int64],
    targets: Array,
    tolerance: float,
    out: Array,
) -> None:
    """Write T(data set, point) for each row into `out`, and NaN where the refit failed.

    `handles` are those of the density, the Hessian and the expected density, or 0 for none.
    `scratch` is the density's. It is cleared for each row, so that no row affects another.
    `basis` and `unbasis` are one matrix each, or a stack with one for each row.
    `unbasis` is None but for the Wald statistics, which are then not compiled at all.

    The kind MODE instead moves the point to the mode on the slice at `targets`, and writes the log
    density there. It shares this entry because a second one would take as long again to compile.
    """
    size = points.shape[1]
    work = (
        np.empty(size + 1),
        np.empty(datasets.shape[1] + scratch if scratch else 0),
        np.empty((len(foci) + 2 * _QUICK_STEPS + 5, size)),
        np.empty((2, _QUICK_STEPS)),
    )
    bases, unbases = (
        None if matrix is None else np.ascontiguousarray(matrix).reshape(-1, size, size)
        for matrix in (basis, unbasis)
    )
    problem = points, datasets, context, bases, unbases, foci, targets
    _refit(kind, handles, *problem, tolerance, out, *work)

"""What a refit minimises: minus the log density, over all parameters or on a slice.

Steps are taken along the rows of `basis`, in which the expected Hessian is near the identity.
When `held` scalars are kept at `targets`, the first `held` rows move them and the other rows span
the slice.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.native.compiling import inner, keep_small, leaf, routine
from pymc_calibrate.core.native.kernels import call, interface
from pymc_calibrate.core.native.vectors import add, copy, dot, move, solve

DIFFERENCE = 1e-6
"""The step over which gradients are differenced, in units of the basis."""

NO_CURVATURE = 1e-8
"""A direction that bends less than this, in the same units, is flat."""


class Objective(NamedTuple):
    """A log density to maximise, and the scalars that may be held fixed."""

    density: int
    losses: tuple[int, int]  # The addresses that serve `loss_at` without and with held scalars.
    dataset: Array
    context: Array
    basis: Array
    foci: NDArray[np.int64]  # Rows of (kernel handle or 0, index).
    targets: Array
    raw: Array  # Scratch space for the density's output.
    slopes: Array  # The scalars' slopes along each row of the basis, at the last point seen.


_VECTOR, _MATRIX, _TABLE = np.empty(1), np.empty((1, 1)), np.empty((1, 2), np.int64)
_ANY = Objective(0, (0, 0), _VECTOR, _VECTOR, _MATRIX, _TABLE, _VECTOR, _VECTOR, _MATRIX)
compile_loss, run_loss = interface(_ANY, 0, _VECTOR, _VECTOR)
compile_rescue, run_rescue = interface(_ANY, 0, _VECTOR, _VECTOR, 0.0, _VECTOR)
compile_statistic, run_statistic = interface(_ANY, _VECTOR, _VECTOR, _MATRIX, 0.0, _MATRIX)


@leaf
def loss_at(objective: Objective, held: int, point: Array, gradient: Array) -> float:
    """Return minus the log density, or infinity, and fill in its gradient along the basis."""
    address = objective.losses[1] if held else objective.losses[0]
    return run_loss(address, (objective, held, point, gradient))


@leaf
def least_step(mode: Array, inverse: Array) -> float:
    """Return the step at which rounding the mode costs a difference no more than curvature does."""
    keep_small()
    size = 0.0
    for row in range(mode.size):
        for index in range(mode.size):
            size += abs(inverse[row, index] * mode[index])
    return np.sqrt(2.0**-52 * size)


@routine
def straight_loss(objective: Objective, held: int, point: Array, gradient: Array) -> float:
    """Serve `loss_at` where no step along the other rows leaves the slice."""
    basis, raw = objective.basis, objective.raw
    if not call(objective.density, point, objective.dataset, objective.context, raw):
        return np.inf
    check, slope = raw[0], raw[1:]
    for row in range(point.size):
        total = -dot(basis[row], slope)
        gradient[row] = total if row >= held else 0.0
        check += total
    return -raw[0] if np.isfinite(check) else np.inf


@inner
def fill_foci(objective: Objective, point: Array, values: Array) -> None:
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
                slopes[which, row] = dot(basis[row], raw[1:])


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
    return solve(square, 0.0, vector, square)


@inner
def _restore(objective: Objective, held: int, point: Array) -> bool:
    """Move `point` back onto the slice by Newton's method."""
    keep_small()
    error = np.empty(held)
    for _ in range(30):
        fill_foci(objective, point, error)
        add(error, error, -1.0, objective.targets)
        # Not a literal False, for which Numba would compile the function again.
        if not _solve_across(objective.slopes, held < 0, error):
            return False
        length = np.sqrt(dot(error, error))
        move(point, point, -1.0 / max(1.0, length / 4.0), error, objective.basis)
        if length < 1e-7:
            return True
    return False


@routine
def curved_loss(objective: Objective, held: int, point: Array, gradient: Array) -> float:
    """Serve `loss_at` on a curved slice, after moving `point` back onto it."""
    keep_small()
    if not _restore(objective, held, point):
        return np.inf
    loss, multipliers = loss_at(objective, 0, point, gradient), objective.raw[1 : held + 1]
    copy(multipliers, gradient)
    if loss == np.inf or not _solve_across(objective.slopes, held > 0, multipliers):
        return np.inf
    move(gradient, gradient, -1.0, multipliers, objective.slopes)
    for row in range(held):
        gradient[row] = 0.0
    return loss

"""What a refit minimises: minus the log density, over all parameters or on a slice.

Steps are taken along the rows of `basis`, in which the expected Hessian is near the identity.
`held` scalars may be kept at `targets`. Where they are coordinates, the first `held` rows move them
and the other rows span the slice. Any other slice is followed as a manifold: a step along its
tangent is brought back along the normals, wherever those have turned to.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.native.compiling import keep_small, leaf, routine
from pymc_calibrate.core.native.kernels import call, interface
from pymc_calibrate.core.native.vectors import add, copy, dot, move

DIFFERENCE = 1e-6
"""The step over which gradients are differenced, in units of the basis."""

NO_CURVATURE = 1e-8
"""A direction that bends less than this, in the same units, is flat."""

SPARE_ROWS = 4
"""The rows of scratch space that follow the scalars' slopes."""

_RESTORING_STEPS = 40
_FIRST_REACH = 4.0  # Of a step back to a slice, in units of the basis.
_ON_SLICE = 1e-7  # In the same units.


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
def is_straight(objective: Objective) -> bool:
    """Tell whether the rows after the held ones span its slices."""
    return objective.losses[0] == objective.losses[1]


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


@leaf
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
            selector = values[which : which + 1]
            selector[0] = index
            valid = call(handle, point, selector, objective.context, raw)
            values[which] = raw[0] if valid else np.nan
            for row in range(point.size):
                slopes[which, row] = dot(basis[row], raw[1:])


@leaf
def to_normals(slopes: Array, errors: Array) -> None:
    """Make the scalars' slopes orthonormal, and their errors the distances along those normals."""
    keep_small()
    for row in range(errors.size):
        for earlier in range(row):
            share = dot(slopes[row], slopes[earlier])
            add(slopes[row], slopes[row], -share, slopes[earlier])
            errors[row] -= share * errors[earlier]
        length = np.sqrt(dot(slopes[row], slopes[row]))
        errors[row] /= length
        for column in range(slopes.shape[1]):
            slopes[row, column] /= length


@leaf
def _restore(objective: Objective, held: int, point: Array) -> bool:
    """Move `point` back onto the slice by damped Gauss-Newton steps, and leave its normals."""
    keep_small()
    slopes = objective.slopes
    errors, weights, nearest, step = slopes[-1, :held], slopes[-2], slopes[-3], slopes[-4]
    least, length, reach = np.inf, 0.0, _FIRST_REACH / 2.0
    for _ in range(_RESTORING_STEPS):
        fill_foci(objective, point, errors)
        miss = 0.0
        for row in range(held):
            if least == np.inf:
                weights[row] = 1.0 / dot(slopes[row], slopes[row])
            errors[row] -= objective.targets[row]
            miss += weights[row] * errors[row] ** 2
        to_normals(slopes, errors)
        distance = np.sqrt(dot(errors, errors))
        if distance < _ON_SLICE or (miss <= least and distance < np.inf):
            least, length, reach = miss, distance, 2.0 * reach
            copy(nearest, point)
            step[:] = 0.0
            move(step, step, 1.0, errors, slopes)
        else:
            reach = min(reach, length) / 4.0
            if reach < _ON_SLICE:
                return False
        move(point, nearest, -1.0 / max(1.0, length / reach), step, objective.basis)
        if length < _ON_SLICE:
            return True
    return False


@routine
def curved_loss(objective: Objective, held: int, point: Array, gradient: Array) -> float:
    """Serve `loss_at` on any slice, after moving `point` back onto it. The gradient is tangent."""
    keep_small()
    if not _restore(objective, held, point):
        return np.inf
    loss = loss_at(objective, 0, point, gradient)
    for row in range(held):
        add(gradient, gradient, -dot(gradient, objective.slopes[row]), objective.slopes[row])
    return loss

"""The careful optimiser, which also says how a climb ends.

It takes Newton steps within a trust region. Each Hessian whitens the basis anew, so that it can
follow a density that narrows by many orders.
"""

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.objective import (
    NO_CURVATURE,
    Objective,
    fill_foci,
    is_straight,
    loss_at,
    to_normals,
)
from pymc_calibrate.core.native.compiling import cached, inner, keep_small
from pymc_calibrate.core.native.vectors import add, copy, dot, move, solve

AT_MODE, AT_EDGE, NO_MODE, MISSED = range(4)
"""How a refit ends.

At a mode inside the parameter space. At a finite limit, on the edge of the space or at infinity.
With a density that is sure to rise without bound. Or in doubt, which may hide any of these.
"""

_STEPS = 200
_DIFFERENCE = 1e-4
_SOLVED = 1e-11  # The gain that a step must promise.
_SLIGHT = 1e-4  # A gain, or a squared slope, below which a climb may be levelling off.
_NARROW, _COLLAPSED = 1e-5, 1e-8  # The density's least width, in units of the refit's basis.
_ENDLESS = 100.0  # A straight rise this long, up to where the numbers overflow, has no top.
_LOOKS = 12


@inner
def _hessian(objective: Objective, held: int, point: Array, gradient: Array, out: Array) -> bool:
    """Difference the gradient along the basis. Held rows get a unit diagonal."""
    keep_small()
    size = point.size
    trial = np.empty(size)
    for row in range(size):
        add(trial, point, _DIFFERENCE if row >= held else 0.0, objective.basis[row])
        if loss_at(objective, held, trial, out[row]) == np.inf:
            return False
        for column in range(size):
            out[row, column] = (out[row, column] - gradient[column]) / _DIFFERENCE
    for row in range(size):
        for column in range(row + 1):
            mean = (out[row, column] + out[column, row]) / 2.0
            out[row, column] = out[column, row] = mean if column >= held else 1.0 * (row == column)
    return True


@inner
def _turn_with_slice(given: Objective, held: int, point: Array, basis: Array, turn: Array) -> None:
    """Reflect a basis so that its held rows are the slice's normals here, and the others tangent.

    `turn` is that basis in units of the `given` one, in which the normals are measured.
    """
    keep_small()
    mirror, shift = np.empty(point.size), np.empty(point.size)
    fill_foci(given, point, mirror[:held])
    to_normals(given.slopes, mirror[:held])
    for row in range(held):
        normal = given.slopes[row]
        add(mirror, turn[row], 1.0 if dot(turn[row], normal) > 0.0 else -1.0, normal)
        shift[:] = 0.0
        move(shift, shift, 1.0, mirror, given.basis)
        for later in range(row, point.size):
            share = -2.0 * dot(turn[later], mirror) / dot(mirror, mirror)
            add(turn[later], turn[later], share, mirror)
            add(basis[later], basis[later], share, shift)


@inner
def _rewhiten(
    held: int, hessian: Array, gradient: Array, basis: Array, turn: Array, work: Array
) -> float:
    """Change all four, in place, to the basis that whitens H + damping I. Return the damping.

    `turn` is the basis in units of the first one, to which I refers, so that flat directions keep
    their length.
    """
    keep_small()
    size, damping, positive = gradient.size, 0.5, False
    spare = np.empty(size)
    while damping < 1e300:
        for row in range(size):
            for column in range(size):
                work[row, column] = hessian[row, column] + damping * dot(turn[row], turn[column])
        copy(spare, gradient)
        was_positive, positive = positive, solve(work, 0.0, spare, work)
        if positive and was_positive:  # The first damping that suffices may only just do so.
            break
        damping *= 2.0 if positive else 4.0
    for row in range(held, size):
        for earlier in range(held, row):
            share = work[earlier, row] / np.sqrt(work[earlier, earlier])
            add(basis[row], basis[row], -share, basis[earlier])
            add(turn[row], turn[row], -share, turn[earlier])
            gradient[row] -= share * gradient[earlier]
        scale = 1.0 / np.sqrt(work[row, row])
        gradient[row] *= scale
        for column in range(size):
            basis[row, column] *= scale
            turn[row, column] *= scale
    for row in range(held, size):
        for column in range(held, size):
            hessian[row, column] = (row == column) - damping * dot(turn[row], turn[column])
    return damping


@inner
def _newton_step(hessian: Array, gradient: Array, radius: float, step: Array, work: Array) -> float:
    """Fill in the step within the radius, by Moré and Sorensen's iteration. Return its promise."""
    keep_small()
    spare = np.empty(step.size)
    shift, low, high, promise = 0.0, 0.0, np.inf, np.nan
    for _ in range(60):
        copy(step, gradient)
        if not solve(hessian, shift, step, work):
            low, promise = shift, np.nan
            shift = max(4.0 * shift, 1e-3) if high == np.inf else (low + high) / 2.0
            continue
        length = np.sqrt(dot(step, step))
        promise = (dot(gradient, step) + shift * length**2) / 2.0
        if length <= 1.2 * radius and (length >= 0.8 * radius or shift <= 1.05 * low + 1e-12):
            break
        low, high = (shift, high) if length > radius else (low, shift)
        copy(spare, step)
        solve(hessian, shift, spare, work)
        shift += length**2 / dot(step, spare) * (length - radius) / radius
        if not low < shift < high:
            shift = (low + high) / 2.0
    return promise


@inner
def _look_back(objective: Objective, held: int, point: Array, loss: float, start: Array) -> bool:
    """Move to higher ground on the way back to the start, if a long step has passed over some."""
    keep_small()
    trial, gradient = np.empty(point.size), np.empty(point.size)
    for index in range(point.size):  # A held coordinate has not left its start.
        # Such ground lies between the plateau and the fall, so bisection meets it.
        level, fallen, share = 0.0, 1.0, 1.0 / _LOOKS
        for _ in range(_LOOKS):
            copy(trial, point)
            trial[index] += share * (start[index] - point[index])
            change = loss_at(objective, held, trial, gradient) - loss
            if change < -_SLIGHT:
                copy(point, trial)
                return True
            level, fallen = (share, fallen) if change < _SLIGHT else (level, share)
            if not level:
                break
            share = (level + fallen) / 2.0
    return False


@cached(no_cpython_wrapper=True, _nrt=True)  # A routine that allocates.
def trust_region(
    given: Objective, held: int, point: Array, start: Array, tolerance: float, least: Array
) -> float:
    """Minimise from `point`, for a refit that began at `start`.

    Returns how the climb ends. At a mode or an edge, `least[0]` gets the loss.
    """
    keep_small()
    size = point.size
    vectors, matrices = np.empty((4, size)), np.empty((4, size, size))
    gradient, new_gradient, step, trial = vectors[0], vectors[1], vectors[2], vectors[3]
    hessian, work, basis, turn = matrices[0], matrices[1], matrices[2], matrices[3]
    for row in range(size):
        copy(basis[row], given.basis[row])
        for column in range(size):
            turn[row, column] = row == column
    objective = Objective(
        given.density, given.losses, given.dataset, given.context, basis,
        given.foci, given.targets, given.raw, given.slopes,
    )  # fmt: skip
    loss = loss_at(objective, held, point, gradient)
    slight = max(_SLIGHT, tolerance)
    radius, damping, moved, levelled, blocked = 2.0, 1.0, True, False, False
    last_promise, last_length, straight_rise = 0.0, 0.0, 0.0
    narrow_loss, narrow_width = np.inf, 0.0
    for _ in range(min(_STEPS, 10 + 5_000 // size) if loss < np.inf else 0):
        if moved:
            if held and not is_straight(given):
                _turn_with_slice(given, held, point, basis, turn)
                loss = loss_at(objective, held, point, gradient)
            if loss == np.inf or not _hessian(objective, held, point, gradient, hessian):
                blocked = True
                break
            damping, width = _rewhiten(held, hessian, gradient, basis, turn, work), 1.0
            for row in range(size):
                width = min(width, np.sqrt(dot(turn[row], turn[row])))
            if width > _NARROW:
                narrow_width = 0.0
            elif not narrow_width:
                narrow_loss, narrow_width = loss, width
            elif width < min(_COLLAPSED, narrow_width / 30.0) and loss < narrow_loss - 1.0:
                return NO_MODE  # A spike that keeps rising as it narrows.

        promise = _newton_step(hessian, gradient, radius, step, work)
        if np.isnan(promise):
            break
        length, slope = np.sqrt(dot(step, step)), dot(gradient, gradient)
        # Near a mode the steps shrink with the gains. On the way to a limit only the gains do.
        if moved and damping < 100.0 and slope < slight and promise < min(last_promise, slight):
            levelled = levelled or max(last_length / 2.0, 1e-3) < length < 0.8 * radius
        if promise < _SOLVED or (levelled and promise < tolerance / 4.0):
            if damping > 100.0:  # The Hessian was measured in a basis that did not suit it.
                moved = True
                continue
            copy(trial, gradient)
            curved = solve(hessian, -NO_CURVATURE, trial, work)
            if curved and not levelled and dot(gradient, trial) < 1e-6:
                least[0] = loss
                return AT_MODE
            # Far out, rounding spoils the Hessian and stalls the steps. A saddle does neither.
            no_saddle = radius < 1e-3 or solve(hessian, 1e-3, trial, work)
            if not (levelled or (slope < _SLIGHT**2 and no_saddle)):
                break
            if not _look_back(objective, held, point, loss, start):
                least[0] = loss - 2.0 * promise  # What is left of an exponential approach.
                return AT_EDGE
            loss = loss_at(objective, held, point, gradient)
            radius, moved, levelled = 2.0, True, False
            continue

        move(trial, point, -1.0, step, basis)
        new_loss = loss_at(objective, held, trial, new_gradient)
        gain = loss - new_loss
        ratio = (gain + 1e-13 * abs(loss)) / promise
        moved = ratio > 0.05
        if ratio < 0.25:
            radius, blocked = length / 4.0, gain == -np.inf
        elif ratio > 0.75:
            radius = max(radius, 2.5 * length)
        if moved:
            straight = gain > 0.95 * dot(gradient, step)
            straight_rise = straight_rise + gain if straight or gain < slight else 0.0
            levelled = levelled and gain < 10.0 * slight
            loss, last_promise, last_length = new_loss, promise, length
            copy(point, trial)
            copy(gradient, new_gradient)
    return NO_MODE if blocked and straight_rise > _ENDLESS else MISSED

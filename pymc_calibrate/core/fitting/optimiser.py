"""The quick optimiser. What it leaves goes to `rescue.py`."""

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.barriers import (
    add_normal,
    hold_back,
    longest_share,
    step_to,
    straighten,
)
from pymc_calibrate.core.fitting.objective import Objective, is_straight, loss_at
from pymc_calibrate.core.native.compiling import keep_small, leaf
from pymc_calibrate.core.native.vectors import add, copy, dot

QUICK_STEPS = 60
_SUSPECT_CURVATURE = 2e-3  # A last step this flat may be on its way to infinity.
_SMALL_GAIN = 1e-2
_STEEP = 0.1  # A squared slope. Other parameters can move a knee far from where it was found.
_USUAL = 5.0  # Curvatures within this factor of the basis's are worth passing on to another climb.
_ROUNDED = 1e-9  # A smaller gain shows nothing of the shape.


def work_space(size: int, barriers: Array) -> tuple[Array, Array]:
    """Return the `memory` and the `weights` for two climbs in a row."""
    steps, count = 2 * QUICK_STEPS, len(barriers)
    return np.empty((2 * steps + 2 * count + 4, size)), np.empty((3, max(steps, count)))


@leaf
def evaluate(
    objective: Objective, held: int, barriers: Array, point: Array, out: Array
) -> tuple[float, bool]:
    """Return the loss, and whether it is too steep here for a barrier's room to describe it.

    On a straight slice the gradient is whole, as a free climb will want it.
    """
    keep_small()
    loss = loss_at(objective, 0 if is_straight(objective) else held, point, out)
    steep = len(barriers) > 0 and dot(out[held:], out[held:]) > _STEEP
    straighten(barriers, objective, point, out)
    return loss, steep


@leaf
def _divide(memory: Array, weights: Array, stored: int, fixed: int, vector: Array) -> None:
    """Multiply by BFGS's inverse Hessian on all but the first rows, by the two-loop recursion."""
    keep_small()
    for past in range(stored - 1, -1, -1):
        weights[1, past] = weights[0, past] * dot(memory[2 * past], vector)
        add(vector, vector, -weights[1, past], memory[2 * past + 1])
    for row in range(fixed):
        vector[row] = 0.0
    for past in range(stored):
        weight = weights[1, past] - weights[0, past] * dot(memory[2 * past + 1], vector)
        add(vector, vector, weight, memory[2 * past])


@leaf
def quasi_newton(
    objective: Objective,
    held: int,
    barriers: Array,
    mode: Array,
    loss: float,
    gradient: Array,
    stored: int,
    tolerance: float,
    enough: float,
    memory: Array,
    weights: Array,
) -> tuple[float, float, int]:
    """Minimise by BFGS from `mode`, with its loss and some stored steps, or until low `enough`.

    Returns the least, or NaN if a careful look is needed. Then come the loss at the last point
    evaluated, which is `memory[-1]`, and the steps stored. Another climb can go on from those,
    unless that loss is NaN.
    """
    keep_small()
    size, count, basis = mode.size, len(barriers), objective.basis
    point, new_gradient, direction, trial = memory[-1], memory[-2], memory[-3], memory[-4]
    normals, responses = memory[-4 - 2 * count : -4 - count], memory[-4 - count : -4]
    fixed, curvature, reach = held * is_straight(objective), 1.0, 6.0 + 2.0 * np.sqrt(size)
    steep, usual = False, True
    copy(point, mode)
    for which in range(count):
        for row in range(size):
            normals[which, row] = 0.0
        add_normal(barriers[which], basis, 1.0, normals[which])
    for _ in range(QUICK_STEPS):
        if loss <= enough:
            return loss, loss, stored
        copy(direction, gradient)
        _divide(memory, weights, stored, fixed, direction)
        for which in range(count):
            copy(responses[which], normals[which])
            _divide(memory, weights, stored, fixed, responses[which])
        decrement = hold_back(barriers, point, normals, responses, weights[2], direction)
        decrement += dot(gradient, direction)
        if decrement < tolerance and not steep:
            if curvature < _SUSPECT_CURVATURE:
                break
            step_to(barriers, mode, point, -1.0, direction, basis)
            return loss - decrement / 2.0, loss if usual else np.nan, stored
        length = np.sqrt(dot(direction, direction))
        scale = min(longest_share(barriers, normals, direction), reach / length)
        new_loss, rounding = np.inf, 1e-13 * abs(loss)
        for attempt in range(21):
            if attempt == 20:
                return np.nan, loss, stored
            step_to(barriers, trial, point, -scale, direction, basis)
            new_loss, steep = evaluate(objective, held, barriers, trial, new_gradient)
            if new_loss <= loss - 1e-4 * scale * decrement + rounding:
                break
            # With counts in the millions, rounding hides a small gain that the slope still shows.
            hidden = decrement < _SMALL_GAIN and new_loss < loss + _SMALL_GAIN
            if hidden and abs(dot(new_gradient, direction)) < 0.9 * decrement:
                break
            fitted = scale * decrement / (2.0 * (new_loss - loss + scale * decrement))
            scale *= min(0.5, max(0.15, fitted))
        reach = max(reach, 3.0 * scale * length)
        step, change = memory[2 * stored], memory[2 * stored + 1]
        for index in range(size):
            step[index] = -scale * direction[index]
            change[index] = new_gradient[index] - gradient[index]
        product = dot(step, change)
        curvature = product / dot(step, step)
        usual = usual and 1.0 / _USUAL < curvature < _USUAL
        if curvature > 1e-12:
            weights[0, stored] = 1.0 / product
            stored += 1
        # A step that ends on level ground gains half its promise, unless it has passed over the
        # mode and onto a plateau.
        promise, gain = scale * decrement, loss - new_loss
        if promise > max(4.0 * gain, 10.0 * _SMALL_GAIN):
            curvature = 0.0
        # On the way to a limit, each step leaves half of the slope. At a mode it leaves next to
        # none, and gains what a parabola would, however flat that is.
        left = dot(new_gradient, direction) / decrement
        parabolic = gain > _ROUNDED and abs(gain / promise - (1.0 + left) / 2.0) < 0.05
        if parabolic and abs(left) < 0.25:
            curvature = max(curvature, _SUSPECT_CURVATURE)
        loss = new_loss
        copy(point, trial)
        copy(mode, trial)
        copy(gradient, new_gradient)
    return np.nan, loss, stored

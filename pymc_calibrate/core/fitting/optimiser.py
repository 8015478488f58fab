"""The quick optimiser. What it leaves goes to `rescue.py`."""

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.objective import Objective, loss_at
from pymc_calibrate.core.native.compiling import keep_small, leaf
from pymc_calibrate.core.native.vectors import add, copy, dot, move

QUICK_STEPS = 60
_SUSPECT_CURVATURE = 2e-3  # A last step this flat may be on its way to infinity.
_SMALL_GAIN = 1e-2
_ROUNDED = 1e-9  # A smaller gain shows nothing of the shape.


@leaf
def quasi_newton(
    objective: Objective,
    held: int,
    point: Array,
    loss: float,
    gradient: Array,
    tolerance: float,
    enough: float,
    memory: Array,
    weights: Array,
) -> float:
    """Minimise by BFGS from a known loss, or until it is low `enough`.

    Returns the least, or NaN if a careful look is needed.
    """
    keep_small()
    size = point.size
    new_gradient, direction, trial = memory[-1], memory[-2], memory[-3]
    stored, curvature, reach = 0, 1.0, 6.0 + 2.0 * np.sqrt(size)
    for _ in range(QUICK_STEPS):
        if loss <= enough:
            return loss
        # The two-loop recursion over every past step is BFGS without a matrix to update.
        copy(direction, gradient)
        for past in range(stored - 1, -1, -1):
            weights[1, past] = weights[0, past] * dot(memory[2 * past], direction)
            add(direction, direction, -weights[1, past], memory[2 * past + 1])
        for past in range(stored):
            weight = weights[1, past] - weights[0, past] * dot(memory[2 * past + 1], direction)
            add(direction, direction, weight, memory[2 * past])
        decrement = dot(gradient, direction)
        if decrement < tolerance:
            if curvature < _SUSPECT_CURVATURE:
                return np.nan
            move(point, point, -1.0, direction, objective.basis)
            return loss - decrement / 2.0
        length = np.sqrt(dot(direction, direction))
        scale, new_loss = min(1.0, reach / length), np.inf
        rounding = 1e-13 * abs(loss)
        for attempt in range(21):
            if attempt == 20:
                return np.nan
            move(trial, point, -scale, direction, objective.basis)
            new_loss = loss_at(objective, held, trial, new_gradient)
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
        copy(gradient, new_gradient)
    return np.nan

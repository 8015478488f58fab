"""The compiled optimisers: a quick one, and a careful one for what that leaves."""

import numpy as np

from pymc_calibrate.core.compiling import cached, inner, keep_small, leaf
from pymc_calibrate.core.native import Array
from pymc_calibrate.core.objective import DIFFERENCE, NO_CURVATURE, Objective, loss_at
from pymc_calibrate.core.vectors import add, copy, dot, move, solve

QUICK_STEPS = 60
_RESCUE_STEPS = 200
_SUSPECT_CURVATURE = 2e-3  # A last step this flat may be on its way to infinity.
_SMALL_GAIN = 1e-2
_RESCUE_TOLERANCE = 1e-11


@leaf
def quasi_newton(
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
    for _ in range(QUICK_STEPS):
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
        loss = new_loss
        copy(point, trial)
        copy(gradient, new_gradient)
    return np.nan


@inner
def _hessian(objective: Objective, held: int, point: Array, gradient: Array, out: Array) -> bool:
    """Difference the gradient along the basis. Held rows get a unit diagonal."""
    keep_small()
    size = point.size
    trial = np.empty(size)
    for row in range(size):
        add(trial, point, DIFFERENCE if row >= held else 0.0, objective.basis[row])
        if loss_at(objective, held, trial, out[row]) == np.inf:
            return False
        for column in range(size):
            out[row, column] = (out[row, column] - gradient[column]) / DIFFERENCE
    for row in range(size):
        for column in range(row + 1):
            mean = (out[row, column] + out[column, row]) / 2.0
            out[row, column] = out[column, row] = mean if column >= held else 1.0 * (row == column)
    return True


@cached(no_cpython_wrapper=True, _nrt=True)  # A routine that allocates.
def trust_region(objective: Objective, held: int, point: Array, gradient: Array) -> float:
    """Minimise by Newton steps within a trust region. Return the loss, or NaN without a mode."""
    keep_small()
    size = point.size
    vectors, hessian, work = np.empty((4, size)), np.empty((size, size)), np.empty((size, size))
    new_gradient, step, trial, spare = vectors[0], vectors[1], vectors[2], vectors[3]
    loss = loss_at(objective, held, point, gradient)
    radius, moved = 2.0, True
    for _ in range(min(_RESCUE_STEPS, 10 + 5_000 // size) if loss < np.inf else 0):
        if moved and not _hessian(objective, held, point, gradient, hessian):
            return np.nan
        # Moré and Sorensen's iteration for the shift that puts the step on the region's edge.
        shift, low, high, length = 0.0, 0.0, np.inf, np.inf
        for _ in range(60):
            copy(step, gradient)
            if not solve(hessian, shift, step, work):
                low = shift
                shift = max(4.0 * shift, 1e-3) if high == np.inf else (low + high) / 2.0
                length = np.inf
                continue
            length = np.sqrt(dot(step, step))
            if length <= 1.2 * radius and (length >= 0.8 * radius or shift <= 1.05 * low):
                break
            low, high = (shift, high) if length > radius else (low, shift)
            copy(spare, step)
            solve(hessian, shift, spare, work)
            shift += length**2 / dot(step, spare) * (length - radius) / radius
            if not low < shift < high:
                shift = (low + high) / 2.0
        if not length < np.inf:
            return np.nan
        rounding = 1e-13 * abs(loss)
        predicted = (dot(gradient, step) + shift * length**2) / 2.0
        if predicted < _RESCUE_TOLERANCE:
            copy(spare, gradient)
            curved = solve(hessian, -NO_CURVATURE, spare, work)
            return loss if curved and dot(gradient, spare) < 1e-6 else np.nan
        move(trial, point, -1.0, step, objective.basis)
        new_loss = loss_at(objective, held, trial, new_gradient)
        ratio = (loss - new_loss + rounding) / predicted
        moved = ratio > 0.05
        if ratio < 0.25:
            radius = length / 4.0
        elif ratio > 0.75:
            radius = max(radius, 2.5 * length)
        if moved:
            loss = new_loss
            copy(point, trial)
            copy(gradient, new_gradient)
    return np.nan

"""Steps toward an edge of the space, as an interior-point method takes them.

Toward a group scale of zero the likelihood levels off as exp(-k x), so that a Newton step in the
log scale x only halves what is left. In that exponential itself, the *room* before the edge, the
likelihood is nearly a parabola. So beyond the knee of such a plateau, steps are taken in the room.
A prior that falls in a straight line there is a log barrier, which each step treats exactly.
"""

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.objective import Objective
from pymc_calibrate.core.fitting.walls import SIGNS, Walls
from pymc_calibrate.core.native.compiling import keep_small, leaf
from pymc_calibrate.core.native.vectors import add, copy, dot, move
from pymc_calibrate.core.problem import Problem, new_seeds

_INDEX, _SIGN, _KNEE, _RATE, _WEIGHT = range(5)

NO_BARRIERS = np.empty((0, 5))
"""A barrier's row has its coordinate, its side, its knee, the rate k and the barrier's weight."""

BARRIER_TOLERANCE = 5e-5
"""The loosest tolerance beside a barrier, where one basis suits the data sets less well."""

_SEEDS = new_seeds(np.random.default_rng(0), 12)
_DEPTHS = np.array([0.5, 0.75, 1.0])  # Shares of the way from a knee to its wall.
_SAME_RATE = 0.2
_LEAST_WEIGHT = 1e-14
_LEAST_SHARE = 1e-3  # Of the room, after a step. Rounding grows as the room shrinks.
_SWEEPS = 200
_STRIDE = 3.0  # Over k, the most that one step adds to a room.


def find_barriers(problem: Problem, walls: Walls) -> Array:
    """Return a row for each edge that data sets drawn at its knee all approach at one rate.

    An edge that the outcomes make, as separation does, has none.
    """
    rows = []
    for side, index in np.argwhere(np.isfinite(walls.edges)):
        [sign], knee = SIGNS[side], walls.starts[side, index]
        if (depth := sign * (walls.edges[side, index] - knee)) <= 0:
            continue
        points = np.tile(walls.origin, (1 + _DEPTHS.size, 1))
        points[:, index] = knee + sign * depth * np.append(0.0, _DEPTHS)
        datasets = problem.simulate(points[0], _SEEDS)
        slopes = np.array([problem.log_likelihood(at, datasets)[:, 1 + index] for at in points[1:]])
        with np.errstate(all="ignore"):
            near, rate = -np.diff(np.log(np.abs(slopes).max(axis=1))) / np.diff(_DEPTHS) / depth
        if rate * depth > 1.0 and abs(near - rate) < _SAME_RATE * rate:
            prior = problem.log_density(points[-1], datasets[0])[0, 1 + index] - slopes[-1, 0]
            rows.append([index, sign, knee, rate, max(-sign * prior / rate, _LEAST_WEIGHT)])
    return np.reshape(rows, (-1, NO_BARRIERS.shape[1]))


@leaf
def _room(barrier: Array, point: Array) -> float:
    keep_small()
    beyond = barrier[_SIGN] * (point[int(barrier[_INDEX])] - barrier[_KNEE])
    return np.exp(-barrier[_RATE] * max(beyond, 0.0)) / barrier[_RATE] - min(beyond, 0.0)


@leaf
def add_normal(barrier: Array, basis: Array, scale: float, out: Array) -> None:
    """Add a multiple of the room's slope along each row of the basis."""
    keep_small()
    for row in range(out.size):
        out[row] -= scale * barrier[_SIGN] * basis[row, int(barrier[_INDEX])]


@leaf
def straighten(barriers: Array, objective: Objective, point: Array, gradient: Array) -> None:
    """Make the gradient that was just found one in the rooms, and take the barriers out of it."""
    keep_small()
    for which in range(len(barriers)):
        barrier = barriers[which]
        room = max(_room(barrier, point), 1e-100)
        stretch = max(1.0 / (barrier[_RATE] * room) - 1.0, 0.0)
        slope = barrier[_SIGN] * objective.raw[1 + int(barrier[_INDEX])]
        add_normal(barrier, objective.basis, slope * stretch + barrier[_WEIGHT] / room, gradient)


@leaf
def hold_back(
    barriers: Array, point: Array, normals: Array, responses: Array, forces: Array, direction: Array
) -> float:
    """Add the barriers to a Newton step, taken against `direction`. Return their decrement.

    `responses` are the `normals` times the inverse Hessian. Each force in turn is set so that its
    product with the room that is left equals the barrier's weight. The decrement is the dual one,
    which is too high if they have not settled.
    """
    keep_small()
    for sweep in range(_SWEEPS):
        moved = 0.0
        for which in range(len(barriers)):
            weight, room = barriers[which, _WEIGHT], _room(barriers[which], point)
            give, force = dot(normals[which], responses[which]), forces[which] if sweep else 0.0
            if give > 1e-24:  # Otherwise its coordinate is held.
                left = room - dot(normals[which], direction) - force * give
                root = np.sqrt(left * left + 4.0 * give * weight) + abs(left)
                forces[which] = 2.0 * weight / root if left > 0.0 else root / (2.0 * give)
                add(direction, direction, force - forces[which], responses[which])
                moved += abs(force - forces[which]) * give / room
        if moved < _LEAST_SHARE / 10.0:
            break
    decrement = 0.0
    for which in range(len(barriers)):
        weight, force = barriers[which, _WEIGHT], forces[which]
        ratio = force * _room(barriers[which], point) / weight
        if dot(normals[which], responses[which]) > 1e-24:
            decrement += 2.0 * weight * (ratio - 1.0 - np.log(ratio))
            decrement -= force * dot(normals[which], direction)
    return decrement


@leaf
def longest_share(barriers: Array, normals: Array, direction: Array) -> float:
    """Return how much of a step against `direction` may be taken.

    The likelihood hardly curves near a knee, so a whole step away from the edge can end at a scale
    that is hundreds of times too large, where one inner solve costs more than a refit.
    """
    keep_small()
    share = 1.0
    for which in range(len(barriers)):
        growth = -barriers[which, _RATE] * dot(normals[which], direction)
        share = min(share, _STRIDE / max(growth, _STRIDE))
    return share


@leaf
def step_to(
    barriers: Array, target: Array, point: Array, scale: float, direction: Array, basis: Array
) -> None:
    """Set `target` to where a step from `point` ends."""
    keep_small()
    copy(target, point)
    for which in range(len(barriers)):
        barrier = barriers[which]
        depth = 1.0 / barrier[_RATE] - _room(barrier, point)
        if depth > 0.0:
            target[int(barrier[_INDEX])] = barrier[_KNEE] + barrier[_SIGN] * depth
    move(target, target, scale, direction, basis)
    for which in range(len(barriers)):
        barrier, change = barriers[which], 0.0
        index, rate = int(barrier[_INDEX]), barrier[_RATE]
        for row in range(direction.size):
            change += direction[row] * basis[row, index]
        depth = barrier[_SIGN] * (target[index] - barrier[_KNEE])
        if abs(change) < 1e-14:
            target[index] = point[index]
        elif depth > 0.0:
            share = max(1.0 - rate * depth, _LEAST_SHARE * min(rate * _room(barrier, point), 1.0))
            target[index] = barrier[_KNEE] - barrier[_SIGN] * np.log(share) / rate

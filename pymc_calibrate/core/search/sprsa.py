"""Simultaneous-perturbation Riemannian stochastic approximation: the paper's Algorithms 1 and 2.

The comments give the paper's line and equation numbers. With `SPRSA.published()` these functions
are the paper's. `race.py` calls them in rounds, from several starts.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_calibrate.core.arrays import Array, Seeds
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.search.manifolds import Manifold
from pymc_calibrate.core.search.sensitivity import Split
from pymc_calibrate.core.search.settings import SPRSA

Payoff = Callable[[Array, Seeds], Array]
"""Maps rows of points, with a seed each, to the indicators whose mean is π. NaN is a failure."""

_MEMORY = 0.6  # The old gradients' weight in their mean square: a round has only some ten steps.
_FLAT = 1e-4  # A smaller rise in π over the radius is optimiser error, and is not scaled up.


@dataclass(frozen=True)
class State:
    """Where one start has got to after `steps`.

    `average` is the mean of the last `averaged` iterates, and `gradient_size` a running root mean
    square of the gradient's length.
    """

    point: Array
    average: Array
    steps: int = 0
    averaged: int = 0
    gradient_size: float = 0.0


def sprsa(
    payoff: Payoff,
    manifold: Manifold,
    state: State,
    settings: SPRSA,
    steps: int,
    count: int,
    rng: np.random.Generator,
    split: Split | None = None,
) -> State:
    """Algorithm 1: take more `steps`, of `count` pairs each, toward equation 17's maximum."""
    point, average = state.point, state.average
    averaged, size = state.averaged, state.gradient_size
    last = state.steps + steps
    for k in range(state.steps + 1, last + 1):
        # Line 3: the rates a_k and c_k.
        rate = settings.learning_rate * k**-settings.learning_decay
        width = settings.perturbation * k**-settings.perturbation_decay

        # Line 4.
        gradient = riemannian_gradient(
            payoff, manifold, point, width, count, settings.tangent, rng, split
        )

        if settings.adaptive:  # Not in the paper: a_k counts radii, whatever the slope of π.
            length, radius = float(np.linalg.norm(gradient)), manifold.radius(point)
            size = np.sqrt(_MEMORY * size**2 + (1.0 - _MEMORY) * length**2) if size else length
            rate *= radius / max(size, _FLAT / radius)

        # Line 5: the update of equation 20, by the retraction of equation A2.
        point = manifold.retract(point, rate * gradient)

        # Line 6: the average of equation A6, by the inverse retraction of equation A7.
        averaged = averaged + 1 if k > settings.burn_in else 0
        if averaged > 1:
            average = manifold.retract(average, manifold.inverse_retract(average, point) / averaged)
        else:
            average = point
    return State(point, average, last, averaged, size)


def riemannian_gradient(
    payoff: Payoff,
    manifold: Manifold,
    point: Array,
    width: float,
    count: int,
    tangent: bool,
    rng: np.random.Generator,
    split: Split | None = None,
) -> Array:
    """Algorithm 2, averaged over a batch: the gradient of π from `count` pairs of refits."""
    # The Rademacher vectors Δ, each of whose entries is its own reciprocal.
    directions, weights = 2.0 * rng.integers(2, size=(count, point.size)) - 1.0, np.ones(count)
    if split is not None and count > 1:
        directions, weights = split.directions(directions)
    if tangent:
        directions = manifold.project(point, directions)

    # Line 1: the noise u, which both ends of a pair share.
    seeds = new_seeds(rng, count)

    # Line 2: equation A4. A pair with a failed refit gives no direction, so failures never attract.
    ends = point + width * np.concatenate([directions, -directions])
    ahead, behind = payoff(ends, np.concatenate([seeds, seeds])).reshape(2, count)
    differences = np.where(np.isnan(ahead - behind), 0.0, ahead - behind) * weights
    gradient = differences @ directions / (2.0 * width * count)

    # Line 3: the projection of equation A1, unless the directions have had it.
    return gradient if tangent else manifold.project(point, gradient)

"""Draws of one number from one uniform, which change little when the parameters do.

Counts come from the inverse distribution function. Invalid parameters give NaN.
"""

import math

import numpy as np

from pymc_calibrate.core.compiling import cached, inner
from pymc_calibrate.core.noise import next_normals, next_uniform

_LARGEST_SPREAD = 1e6  # Walking to a quantile takes about this many steps at most.

variate = cached()


@variate
def gamma(uniform: float, shape: float) -> float:
    """Draw a standard Gamma number by Marsaglia and Tsang's method, seeded by the uniform.

    Over 95% of first proposals are accepted, so the draw is almost always smooth in the shape.
    """
    if not 0.0 < shape < np.inf:
        return np.nan
    # Drawing at shape + 1 and scaling down serves every shape, with no switch at 1.
    offset = shape + 1.0 - 1.0 / 3.0
    state = np.uint64(uniform * 2.0**53)
    while True:
        state, normal, _ = next_normals(state)
        state, accept = next_uniform(state)
        cube = (1.0 + normal / math.sqrt(9.0 * offset)) ** 3
        if cube > 0 and math.log(accept) < normal**2 / 2 + offset * (1 - cube + math.log(cube)):
            return max(offset * cube * uniform ** (1.0 / shape), 1e-300)


@inner
def _count(uniform: float, a: float, b: float, mode: float, log_mass: float, low: float) -> float:
    """Invert a distribution whose masses obey p(k) = (a + b / k) p(k - 1), given k ≥ low.

    `log_mass` is that at `mode`, which is at least `low`. Sums run outward from there, so that
    nothing underflows.
    """
    below, mass, count = 0.0, 1.0, mode
    while count > low and mass > 1e-17:
        mass /= a + b / count
        below += mass
        count -= 1.0
    total = math.exp(-log_mass)
    if low > 0:
        total, mass, count = below, 1.0, mode
        while mass > 1e-17:
            total += mass
            count += 1.0
            mass *= a + b / count
    remaining, mass, count = uniform * total - below, 1.0, mode
    while remaining <= 0 and count > low and mass > 1e-17:
        mass /= a + b / count
        remaining += mass
        count -= 1.0
    while count >= mode and remaining > mass and mass * (a + b / (count + 1.0)) > 1e-17:
        remaining -= mass
        count += 1.0
        mass *= a + b / count
    return count


@variate
def poisson(uniform: float, mean: float, low: float) -> float:
    """Return a Poisson quantile, given a count of at least `low`."""
    if not 0.0 <= mean < _LARGEST_SPREAD**2:
        return np.nan
    if mean == 0.0:
        return low
    mode = max(math.floor(mean), low)
    log_mass = mode * math.log(mean) - mean - math.lgamma(mode + 1.0)
    return _count(uniform, 0.0, mean, mode, log_mass, low)


@variate
def binomial(uniform: float, trials: float, chance: float, low: float) -> float:
    """Return a binomial quantile, given a count of at least `low`."""
    if not (0.0 <= chance <= 1.0 and low <= trials < _LARGEST_SPREAD**2):
        return np.nan
    if chance in (0.0, 1.0):
        return max(chance * trials, low)
    odds = chance / (1.0 - chance)
    mode = max(min(math.floor((trials + 1.0) * chance), trials), low)
    log_mass = (
        math.lgamma(trials + 1.0) - math.lgamma(mode + 1.0) - math.lgamma(trials - mode + 1.0)
        + mode * math.log(chance) + (trials - mode) * math.log1p(-chance)
    )  # fmt: skip
    return min(_count(uniform, -odds, (trials + 1.0) * odds, mode, log_mass, low), trials)


@variate
def negative_binomial(uniform: float, successes: float, chance: float, low: float) -> float:
    """Return a negative binomial quantile, given a count of at least `low`."""
    miss = 1.0 - chance
    if not (successes > 0 and miss >= 0 and chance * _LARGEST_SPREAD > math.sqrt(successes * miss)):
        return np.nan
    if miss == 0.0:
        return low
    mode = max(math.floor((successes - 1.0) * miss / chance), low)
    log_mass = (
        math.lgamma(mode + successes) - math.lgamma(successes) - math.lgamma(mode + 1.0)
        + successes * math.log(chance) + mode * math.log(miss)
    )  # fmt: skip
    return _count(uniform, miss, (successes - 1.0) * miss, mode, log_mass, low)

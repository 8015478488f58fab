"""Draws of one number from one uniform, which change little when the parameters do.

Counts come from the inverse distribution function. Invalid parameters give NaN, as do those at
which rounding would spoil the draw.
"""

import math

import numpy as np

from pymc_calibrate.core.native.compiling import cached, inner
from pymc_calibrate.core.simulation.noise import next_normals, next_uniform

_LARGEST_SPREAD = 1e6  # Walking to a quantile takes about this many steps at most.
_LARGEST_LGAMMA = 1e6  # Beyond this argument, differences of `lgamma` keep under nine digits.
_SURELY_ACCEPTED = 1e9  # From this shape on, the test of a Gamma proposal is mostly rounding.

variate = cached()


@inner
def _next_gamma(uniform: float, shape: float) -> float:
    """Draw at `shape` + 1 by Marsaglia and Tsang's method, seeded by the uniform.

    Over 95% of first proposals are accepted, so the draw is almost always smooth in the shape.
    Scaling it down serves every shape, with no switch at 1.
    """
    offset = shape + 1.0 - 1.0 / 3.0
    state = np.uint64(uniform * 2.0**53)
    while True:
        state, normal, _ = next_normals(state)
        state, accept = next_uniform(state)
        cube = (1.0 + normal / math.sqrt(9.0 * offset)) ** 3
        if shape > _SURELY_ACCEPTED or (
            cube > 0 and math.log(accept) < normal**2 / 2 + offset * (1 - cube + math.log(cube))
        ):
            return offset * cube


@variate
def gamma(uniform: float, shape: float) -> float:
    """Draw a standard Gamma number. One that would underflow is kept positive."""
    if not 0.0 < shape < np.inf:
        return np.nan
    return max(_next_gamma(uniform, shape) * uniform ** (1.0 / shape), 1e-300)


@variate
def log_gamma(uniform: float, shape: float) -> float:
    """Draw the logarithm of a standard Gamma number."""
    if not 0.0 < shape < np.inf:
        return np.nan
    return math.log(_next_gamma(uniform, shape)) + math.log(uniform) / shape


@inner
def _count(uniform: float, a: float, b: float, mode: float, log_mass: float, low: float) -> float:
    """Invert a distribution whose masses obey p(k) = (a + b / k) p(k - 1), given k ≥ low.

    `log_mass` is that at `mode`, which is at least `low`, or NaN to have the masses summed. Sums
    run outward from the mode, so that nothing underflows.
    """
    below, mass, count = 0.0, 1.0, mode
    while count > low and mass > 1e-17:
        mass /= a + b / count
        below += mass
        count -= 1.0
    total = math.exp(-log_mass)
    if low > 0 or math.isnan(log_mass):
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


@inner
def _log_factorial(count: float) -> float:
    return math.lgamma(count + 1.0) if count < _LARGEST_LGAMMA else np.nan


@inner
def _normal_quantile(uniform: float) -> float:
    """Invert the Normal distribution function, by Newton's method on the log of its tail."""
    target = math.log(2.0 * min(uniform, 1.0 - uniform))
    root = math.sqrt(-target)
    for _ in range(6):
        tail = math.erfc(root)
        root += (math.log(tail) - target) * tail * math.exp(root**2) * math.sqrt(math.pi) / 2.0
    return math.copysign(math.sqrt(2.0) * root, uniform - 0.5)


@variate
def poisson(uniform: float, mean: float, low: float) -> float:
    """Return a Poisson quantile, given a count of at least `low`."""
    if not 0.0 <= mean < _LARGEST_SPREAD**2:
        return np.nan
    if mean == 0.0:
        return low
    spread = math.sqrt(mean)
    if mean >= _LARGEST_LGAMMA and low < mean - 40.0 * spread:
        # Here the Cornish-Fisher expansion errs by less than the rounding of a walk would.
        z = _normal_quantile(uniform)
        return np.floor(mean + spread * z + (2.0 + z**2) / 6.0 - z * (2.0 + z**2) / (72.0 * spread))
    mode = max(np.floor(mean), low)
    log_mass = mode * math.log(mean) - mean - _log_factorial(mode)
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
        _log_factorial(trials) - _log_factorial(mode) - _log_factorial(trials - mode)
        + mode * math.log(chance) + (trials - mode) * math.log1p(-chance)
    )  # fmt: skip
    return min(_count(uniform, -odds, (trials + 1.0) * odds, mode, log_mass, low), trials)


@variate
def negative_binomial(uniform: float, successes: float, chance: float, low: float) -> float:
    """Return a negative binomial quantile, given a count of at least `low`."""
    miss = 1.0 - chance
    if not (successes > 0 and miss >= 0 and chance * _LARGEST_SPREAD > math.sqrt(successes * miss)):
        return np.nan
    # The mean is successes * miss / chance, and `miss` is known only to the last digit of 1.
    blurred = successes * 2.0**-53 > 1e-3 * max(math.sqrt(successes * miss) / chance, 1.0)
    if blurred or (low > 0 and chance * _LARGEST_SPREAD < 1.0):  # Or its tail is too long to sum.
        return np.nan
    if miss == 0.0:
        return low
    mode = max(math.floor((successes - 1.0) * miss / chance), low)
    log_mass = (
        math.lgamma(mode + successes) - math.lgamma(successes) - _log_factorial(mode)
        + successes * math.log(chance) + mode * math.log(miss)
    )  # fmt: skip
    if successes > _LARGEST_LGAMMA:
        log_mass = np.nan
    return _count(uniform, miss, (successes - 1.0) * miss, mode, log_mass, low)

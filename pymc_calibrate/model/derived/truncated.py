"""The means of truncated distributions.

The part of a mean that lies above a bound is the whole mean, times the chance of passing the bound
under the size-biased distribution. For these families that has a known form.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.moments import mean

from pymc_calibrate.model.backend.graphs import family_of

_SIZE_BIASED: dict[str, Callable[..., tuple[Any, Any]]] = {
    "LogNormalRV": lambda x, mu, sigma: (pm.LogNormal.dist(mu + sigma**2, sigma), x),
    "ExponentialRV": lambda x, scale: (pm.Gamma.dist(2.0, 1.0), x / scale),
    "GammaRV": lambda x, shape, scale: (pm.Gamma.dist(shape + 1.0, 1.0), x / scale),
    "WeibullBetaRV": lambda x, k, scale: (pm.Gamma.dist(1.0 + 1.0 / k, 1.0), (x / scale) ** k),
    "PoissonRV": lambda x, mu: (pm.Poisson.dist(mu), x - 1),
    "NegBinomialRV": lambda x, n, p: (pm.NegativeBinomial.dist(n=n + 1.0, p=p), x - 1),
}
"""For a value and the parameters: a distribution, and where its tail is the size-biased one's."""


def truncated_mean(base: Any, parameters: list[Any], lower: Any, upper: Any) -> Any:
    """Return the mean between two bounds, which belong to it, of the family with this operation."""
    if (size_biased := _SIZE_BIASED.get(family_of(base))) is None:
        raise NotImplementedError
    whole = base.rv_op(*parameters) if family_of(base) == "WeibullBetaRV" else base(*parameters)
    counts = whole.dtype.startswith("int")
    if counts and np.all(_fixed(lower) == 1) and np.all(_fixed(upper) == np.inf):  # As a hurdle's.
        return mean(whole) / -pt.expm1(pm.logp(whole, 0))

    def between(tail: Callable[[Any], tuple[Any, Any]], least: float) -> Any:
        """Return a chance. It is 1 of passing any bound up to `least`, and has no slope there."""
        chances = []
        for bound in (lower - int(counts), upper):
            passed, inner = bound <= least, (bound > least) & ~pt.isinf(bound)
            chance = -pt.expm1(pm.logcdf(*tail(pt.switch(inner, bound, 2.0))))
            chances.append(pt.switch(inner, chance, passed.astype("float64")))
        return chances[0] - chances[1]

    part = between(lambda x: size_biased(x, *parameters), 0.0)
    return mean(whole) * part / between(lambda x: (whole, x), -1.0 if counts else 0.0)


def _fixed(bound: Any) -> Any:
    return getattr(bound, "data", np.nan)


def truncated_normal(mu: Any, sigma: Any, lower: Any, upper: Any) -> Any:
    """Return the mean of a Normal distribution between two bounds."""
    low, high = (
        (pt.switch(pt.isinf(end), mu + sign * 30.0 * sigma, end) - mu) / sigma
        for sign, end in ((-1.0, lower), (1.0, upper))
    )
    turn = pt.switch(low > 0, 1.0, -1.0)  # So that the mass is a difference of two small tails.
    mass = turn * (pt.erfc(turn * low / np.sqrt(2.0)) - pt.erfc(turn * high / np.sqrt(2.0)))
    heights = pt.exp(-(low**2) / 2.0) - pt.exp(-(high**2) / 2.0)
    return mu + sigma * np.sqrt(2.0 / np.pi) * heights / mass

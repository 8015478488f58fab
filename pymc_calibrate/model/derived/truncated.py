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

Tails = tuple[Any, Any]


def _normal(z: Any) -> Tails:
    return pt.erfc(-z / np.sqrt(2.0)) / 2.0, pt.erfc(z / np.sqrt(2.0)) / 2.0


def _gamma(shape: Any, x: Any) -> Tails:
    return pt.gammainc(shape, x), pt.gammaincc(shape, x)


def _beta(a: Any, b: Any, x: Any) -> Tails:
    return pt.betainc(a, b, x), pt.betainc(b, a, 1.0 - x)


_TAILS: dict[str, Callable[..., Tails]] = {
    "LogNormalRV": lambda x, k, mu, sigma: _normal((pt.log(x) - mu) / sigma - k * sigma),
    "ExponentialRV": lambda x, k, scale: _gamma(1.0 + k, x / scale),
    "GammaRV": lambda x, k, shape, scale: _gamma(shape + k, x / scale),
    "WeibullBetaRV": lambda x, k, power, scale: _gamma(1.0 + k / power, (x / scale) ** power),
    "PoissonRV": lambda x, k, mu: _gamma(x + 1.0 - k, mu)[::-1],
    "NegBinomialRV": lambda x, k, n, p: _beta(n + k, x + 1.0 - k, p),
}
"""The chances of at most x and of more: a family's own if k is 0, and size-biased if it is 1."""


def truncated_mean(base: Any, parameters: list[Any], lower: Any, upper: Any) -> Any:
    """Return the mean between two bounds, which belong to it, of the family with this operation."""
    if (tails := _TAILS.get(family_of(base))) is None:
        raise NotImplementedError
    whole = base.rv_op(*parameters) if family_of(base) == "WeibullBetaRV" else base(*parameters)
    counts = int(whole.dtype.startswith("int"))
    if counts and np.all(_fixed(lower) == 1) and np.all(_fixed(upper) == np.inf):  # As a hurdle's.
        return mean(whole) / -pt.expm1(pm.logp(whole, 0))

    def at(bound: Any, biased: int) -> Tails:
        """Where a bound cuts nothing off, a stand-in keeps the slopes finite."""
        bound = bound.astype("float64")
        beneath = bound <= counts * (biased - 1)
        inner, beneath = ~(beneath | pt.isinf(bound)), beneath.astype("float64")
        below, above = tails(pt.switch(inner, bound, 2.0), biased, *parameters)
        return pt.switch(inner, below, 1.0 - beneath), pt.switch(inner, above, beneath)

    def mass(biased: int) -> Any:
        return _between(at(lower - counts, biased), at(upper, biased))

    return mean(whole) * mass(1) / mass(0)


def _between(low: Tails, high: Tails) -> Any:
    """Return the chance between two bounds as a difference of small tails, which does not round."""
    return pt.switch(low[0] > 0.5, low[1] - high[1], high[0] - low[0])


def _fixed(bound: Any) -> Any:
    return getattr(bound, "data", np.nan)


def truncated_normal(mu: Any, sigma: Any, lower: Any, upper: Any) -> Any:
    """Return the mean of a Normal distribution between two bounds."""
    low, high = (
        pt.switch(pt.isinf(end), far, (pt.switch(pt.isinf(end), 0.0, end) - mu) / sigma)
        for far, end in ((-1e3, lower), (1e3, upper))
    )
    heights = (pt.exp(-(low**2) / 2.0) - pt.exp(-(high**2) / 2.0)) / np.sqrt(2.0 * np.pi)
    return mu + sigma * heights / _between(_normal(low), _normal(high))

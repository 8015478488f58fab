"""How to draw each family from fixed noise, so that nearby parameters give nearby data.

The search visits extreme parameters. There, each draw is right to rounding, or it is NaN.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.scalar import ScalarOp, float64
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_calibrate.core.native.compiling import cache_keys
from pymc_calibrate.core.simulation import noise as noise_module
from pymc_calibrate.core.simulation import variates
from pymc_calibrate.model.graph.flat import Shape

_key = cache_keys(__name__, variates.__name__, noise_module.__name__)

_FAR_TAIL = 30.0  # In standard deviations. The Normal tail's mass underflows at 38.
_NARROW = 1e-7  # In standard deviations. Over less, the Normal density is flat to six digits.


class Variate(ScalarOp):
    """Applies one function of `core.variates`."""

    __props__ = ("function",)

    def __init__(self, function: str) -> None:
        self.name = self.function = function
        self.output_types_preference = None  # PyTensor 2's rewrites read this of every operation.

    def output_types(self, _types: Any) -> list[Any]:
        return [float64]

    def impl(self, *inputs: float) -> float:
        return getattr(variates, self.function)(*map(float, inputs))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Variate) and other.function == self.function

    def __hash__(self) -> int:
        return hash(self.function)

    def __str__(self) -> str:
        return self.function


@register_funcify_and_cache_key(Variate)
def _compile_variate(op: Variate, **_options: Any) -> tuple[Any, str]:
    draw = getattr(variates, op.function)

    def two(uniform: float, first: float) -> float:
        return draw(uniform, first)

    def three(uniform: float, first: float, second: float) -> float:
        return draw(uniform, first, second)

    def four(uniform: float, first: float, second: float, third: float) -> float:
        return draw(uniform, first, second, third)

    wrapper = (two, three, four)[len(inspect.signature(draw.py_func).parameters) - 2]
    return numba_njit(wrapper, fastmath=False), _key(op.function)


class Noise:
    """Hands out noise. Each request becomes a placeholder, filled in once all are counted."""

    def __init__(self) -> None:
        self.normals: dict[TensorVariable, Shape] = {}
        self.uniforms: dict[TensorVariable, Shape] = {}


class Draw:
    """Noise in the shape of one random variable."""

    def __init__(self, noise: Noise, shape: Shape) -> None:
        self._noise, self.shape = noise, shape

    def sized(self, shape: Shape) -> "Draw":
        """Return the same source of noise in another shape."""
        return Draw(self._noise, shape)

    def _take(self, pool: dict[TensorVariable, Shape]) -> TensorVariable:
        placeholder = pt.tensor(dtype="float64", shape=self.shape)
        pool[placeholder] = self.shape
        return placeholder

    def normal(self) -> TensorVariable:
        """Return standard Normal noise."""
        return self._take(self._noise.normals)

    def uniform(self) -> TensorVariable:
        """Return uniform noise."""
        return self._take(self._noise.uniforms)

    def variate(self, function: str, *parameters: Any) -> TensorVariable:
        """Return draws from a function of `core.variates`."""
        floats = (pt.as_tensor(parameter).astype("float64") for parameter in parameters)
        return Elemwise(Variate(function))(self.uniform(), *floats)  # type: ignore[return-value]

    def gamma(self, shape: Any) -> TensorVariable:
        """Return standard Gamma draws."""
        return self.variate("gamma", shape)

    def log_gamma(self, shape: Any) -> TensorVariable:
        """Return the logarithms of standard Gamma draws, which a small shape cannot underflow."""
        return self.variate("log_gamma", shape)

    def exponential(self) -> TensorVariable:
        """Return standard exponential draws."""
        return -pt.log(self.uniform())


def _given(valid: Any, value: Any) -> TensorVariable:
    return pt.switch(valid, value, np.nan)


def spread(scale: Any) -> TensorVariable:
    """Return a scale, or NaN for a negative one."""
    return _given(scale >= 0, scale)


def _positive(value: Any) -> TensorVariable:
    return _given(value > 0, value)


def _is_simplex(chances: Any) -> TensorVariable:
    return pt.all(chances > -1e-12, axis=-1) & (abs(chances.sum(axis=-1) - 1.0) < 1e-4)


def _beta(draw: Draw, alpha: Any, beta: Any) -> TensorVariable:
    share = pt.sigmoid(draw.log_gamma(alpha) - draw.log_gamma(beta))
    return _given(share >= 0, pt.clip(share, 1e-300, 1.0 - 2.0**-53))


def _dirichlet(draw: Draw, alpha: Any) -> TensorVariable:
    logs = draw.log_gamma(alpha)
    gammas = pt.exp(logs - logs.max(axis=-1, keepdims=True))
    return gammas / gammas.sum(axis=-1, keepdims=True) + 1e-300


def _student_t(draw: Draw, freedom: Any, mean: Any, scale: Any) -> TensorVariable:
    normal, half = draw.normal(), pt.clip(freedom, -1.0, 1e300) / 2.0
    return mean + spread(scale) * normal * pt.exp((pt.log(half) - draw.log_gamma(half)) / 2.0)


def _uniform(draw: Draw, low: Any, high: Any) -> TensorVariable:
    # pm.Truncated draws between two values of a distribution function, which round together far
    # out in its tail.
    resolved = high - low > 1e-12 * pt.maximum(abs(low), abs(high))
    return low + _given(resolved, high - low) * draw.uniform()


def _bernoulli(draw: Draw, chance: Any) -> TensorVariable:
    return _given((chance >= 0) & (chance <= 1), draw.uniform() < chance)


def _geometric(draw: Draw, chance: Any) -> TensorVariable:
    return pt.floor(-draw.exponential() / pt.log1p(-_positive(chance))) + 1


def _categorical(draw: Draw, chances: Any) -> TensorVariable:
    passed = pt.cumsum(chances, axis=-1)[..., :-1] < draw.uniform()[..., None]
    return _given(_is_simplex(chances), pt.sum(passed, axis=-1))


def _multinomial(draw: Draw, trials: Any, chances: Any) -> TensorVariable:
    cell, counts = draw.sized(draw.shape[:-1]), []
    tails = pt.cumsum(chances[..., ::-1], axis=-1)[..., ::-1]
    shares = pt.clip(chances / pt.maximum(tails, 1e-300), 0.0, 1.0)
    left = pt.broadcast_to(_given(_is_simplex(chances), trials), cell.shape).astype("float64")
    for index in range(draw.shape[-1] - 1):
        counts.append(cell.variate("binomial", left, shares[..., index], 0.0))
        left = left - counts[-1]
    return pt.stack([*counts, left], axis=-1)


def _multivariate_normal(draw: Draw, mean: Any, covariance: Any) -> TensorVariable:
    while covariance.ndim > 2 and covariance.type.broadcastable[0]:
        covariance = covariance[0]
    factor = pt.linalg.cholesky(covariance)
    if factor.ndim == 2:
        return mean + pt.dot(draw.normal(), factor.T)
    return mean + pt.sum(factor * draw.normal()[..., None, :], axis=-1)


def _wishart(draw: Draw, freedom: Any, scale: Any) -> TensorVariable:
    size = draw.shape[-1]
    squares = 2.0 * draw.sized(draw.shape[:-1]).gamma((freedom[..., None] - np.arange(size)) / 2.0)
    bartlett = draw.normal() * np.tri(size, k=-1) + pt.sqrt(squares)[..., None] * np.eye(size)
    factor = pt.linalg.cholesky(scale) @ bartlett
    return factor @ factor.mT


def _truncated_normal(draw: Draw, mean: Any, scale: Any, lower: Any, upper: Any) -> TensorVariable:
    low, high, uniform = (lower - mean) / scale, (upper - mean) / scale, draw.uniform()
    sign = pt.switch(low > 0, -1.0, 1.0)  # Work in whichever tail keeps its precision.
    first, last = (pt.erfc(-sign * end / np.sqrt(2.0)) for end in (low, high))
    drawn = mean - scale * sign * np.sqrt(2.0) * pt.erfcinv(first + uniform * (last - first))

    # Far out, the chance of passing the nearer bound by t is exp(-rate t - t² / 2).
    near, width = pt.maximum(low, -high), (upper - lower) / scale
    rate, share = near + 1.0 / near, pt.switch(low > 0, uniform, 1.0 - uniform)
    fall = -pt.log1p(share * pt.expm1(-width * (rate + width / 2.0)))
    past = scale * 2.0 * fall / (rate * (1.0 + pt.sqrt(1.0 + 2.0 * fall / rate**2)))
    drawn = pt.switch(width < _NARROW, lower + uniform * (upper - lower), drawn)
    drawn = pt.switch(near > _FAR_TAIL, pt.switch(low > 0, lower + past, upper - past), drawn)
    return _given((scale > 0) & (low <= high) & (width > 0), pt.clip(drawn, lower, upper))


def _skew_normal(draw: Draw, mean: Any, scale: Any, alpha: Any) -> TensorVariable:
    angle = pt.arctan(alpha)
    return mean + scale * (pt.sin(angle) * abs(draw.normal()) + pt.cos(angle) * draw.normal())


def _cauchy(draw: Draw) -> TensorVariable:
    return pt.tan(np.pi * (draw.uniform() - 0.5))


def _logistic(draw: Draw) -> TensorVariable:
    uniform = draw.uniform()
    return pt.log(uniform / (1.0 - uniform))


COUNTS = {"PoissonRV": "poisson", "BinomialRV": "binomial", "NegBinomialRV": "negative_binomial"}
"""The families that can be drawn truncated from below, with their functions in `core.variates`."""

RECIPES: dict[str, Callable[..., TensorVariable]] = {
    "NormalRV": lambda draw, mean, scale: mean + spread(scale) * draw.normal(),
    "HalfNormalRV": lambda draw, start, scale: start + spread(scale) * abs(draw.normal()),
    "LogNormalRV": lambda draw, mean, scale: pt.exp(mean + spread(scale) * draw.normal()),
    "StudentTRV": _student_t,
    "SkewNormalRV": lambda draw, mean, scale, alpha: _skew_normal(draw, mean, spread(scale), alpha),
    "TruncatedNormalRV": _truncated_normal,
    "CauchyRV": lambda draw, centre, scale: centre + spread(scale) * _cauchy(draw),
    "LogisticRV": lambda draw, mean, scale: mean + spread(scale) * _logistic(draw),
    "GumbelRV": lambda draw, mode, scale: mode - spread(scale) * pt.log(draw.exponential()),
    "LaplaceRV": lambda draw, mean, scale: (
        mean + spread(scale) * (draw.exponential() - draw.exponential())
    ),
    "UniformRV": _uniform,
    "ExponentialRV": lambda draw, scale: spread(scale) * draw.exponential(),
    "WeibullRV": lambda draw, shape: draw.exponential() ** (1.0 / _positive(shape)),
    "ParetoRV": lambda draw, shape, scale: (
        spread(scale) * pt.exp(draw.exponential() / _positive(shape))
    ),
    "GammaRV": lambda draw, shape, scale: spread(scale) * draw.gamma(shape),
    "InvGammaRV": lambda draw, shape, scale: pt.exp(pt.log(scale) - draw.log_gamma(shape)),
    "BetaRV": _beta,
    "BetaClippedRV": _beta,
    "DirichletRV": _dirichlet,
    "MvNormalRV": _multivariate_normal,
    "WishartRV": _wishart,
    "BernoulliRV": _bernoulli,
    "GeometricRV": _geometric,
    "DiscreteUniformRV": lambda draw, low, high: (
        low + pt.floor(_positive(high - low + 1.0) * draw.uniform())
    ),
    "BetaBinomialRV": lambda draw, trials, alpha, beta: draw.variate(
        "binomial", trials, _beta(draw, alpha, beta), 0.0
    ),
    "CategoricalRV": _categorical,
    "MultinomialRV": _multinomial,
    **{
        family: lambda draw, *parameters, function=function: draw.variate(
            function, *parameters, 0.0
        )
        for family, function in COUNTS.items()
    },
}
"""Recipes by the class name of PyTensor's or PyMC's operation, whose parameters they take."""

"""How to draw each family from fixed noise, so that nearby parameters give nearby data."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor import scan
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.scalar import ScalarOp, float64
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_calibrate.core import noise as noise_module
from pymc_calibrate.core import variates
from pymc_calibrate.core.compiling import cache_keys
from pymc_calibrate.model.flat import Shape

_key = cache_keys(__name__, variates.__name__, noise_module.__name__)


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

    def exponential(self) -> TensorVariable:
        """Return standard exponential draws."""
        return -pt.log(self.uniform())


def _beta(draw: Draw, alpha: Any, beta: Any) -> TensorVariable:
    first = draw.gamma(alpha)
    return pt.clip(first / (first + draw.gamma(beta)), 1e-300, 1.0 - 2.0**-53)


def _dirichlet(draw: Draw, alpha: Any) -> TensorVariable:
    gammas = draw.gamma(alpha)
    return gammas / gammas.sum(axis=-1, keepdims=True)


def _categorical(draw: Draw, chances: Any) -> TensorVariable:
    return pt.sum(pt.cumsum(chances, axis=-1)[..., :-1] < draw.uniform()[..., None], axis=-1)


def _multinomial(draw: Draw, trials: Any, chances: Any) -> TensorVariable:
    cell, counts = draw.sized(draw.shape[:-1]), []
    tails = pt.cumsum(chances[..., ::-1], axis=-1)[..., ::-1]
    shares = pt.clip(chances / pt.maximum(tails, 1e-300), 0.0, 1.0)
    left = pt.broadcast_to(trials, cell.shape).astype("float64")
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
    low, high = (lower - mean) / scale, (upper - mean) / scale
    sign = pt.switch(low > 0, -1.0, 1.0)  # Work in whichever tail keeps its precision.
    first, last = (pt.erfc(-sign * end / np.sqrt(2.0)) for end in (low, high))
    standard = -sign * np.sqrt(2.0) * pt.erfcinv(first + draw.uniform() * (last - first))
    return pt.clip(mean + scale * standard, lower, upper)


def _skew_normal(draw: Draw, mean: Any, scale: Any, alpha: Any) -> TensorVariable:
    return mean + scale * (alpha * abs(draw.normal()) + draw.normal()) / pt.sqrt(1.0 + alpha**2)


def _cauchy(draw: Draw) -> TensorVariable:
    return pt.tan(np.pi * (draw.uniform() - 0.5))


def _logistic(draw: Draw) -> TensorVariable:
    uniform = draw.uniform()
    return pt.log(uniform / (1.0 - uniform))


def autoregression(draw: Draw, rhos: Any, scale: Any, start: Any, op: Any) -> TensorVariable:
    """Continue a series from its first values."""
    *batch, length = draw.shape
    order = op.ar_order
    shocks = scale * draw.sized((length - order, *batch)).normal()
    if op.constant_term:
        shocks, rhos = shocks + rhos[..., 0], rhos[..., 1:]
    start = pt.specify_shape(pt.broadcast_to(start, (*batch, order)), (*batch, order))

    def advance(shock: Any, recent: Any, weights: Any) -> Any:
        new = shock + pt.sum(recent * weights, axis=-1)
        return pt.specify_shape(
            pt.concatenate([recent[..., 1:], new[..., None]], -1), start.type.shape
        )

    states = scan(advance, [shocks], [start], [rhos[..., ::-1]], return_updates=False)
    return pt.concatenate([start, pt.moveaxis(states[..., -1], 0, -1)], axis=-1)


COUNTS = {"PoissonRV": "poisson", "BinomialRV": "binomial", "NegBinomialRV": "negative_binomial"}
"""The families that can be drawn truncated from below, with their functions in `core.variates`."""

RECIPES: dict[str, Callable[..., TensorVariable]] = {
    "NormalRV": lambda draw, mean, scale: mean + scale * draw.normal(),
    "HalfNormalRV": lambda draw, start, scale: start + scale * abs(draw.normal()),
    "LogNormalRV": lambda draw, mean, scale: pt.exp(mean + scale * draw.normal()),
    "StudentTRV": lambda draw, freedom, mean, scale: (
        mean + scale * draw.normal() * pt.sqrt(freedom / (2.0 * draw.gamma(freedom / 2.0)))
    ),
    "SkewNormalRV": _skew_normal,
    "TruncatedNormalRV": _truncated_normal,
    "CauchyRV": lambda draw, centre, scale: centre + scale * _cauchy(draw),
    "LogisticRV": lambda draw, mean, scale: mean + scale * _logistic(draw),
    "GumbelRV": lambda draw, mode, scale: mode - scale * pt.log(draw.exponential()),
    "LaplaceRV": lambda draw, mean, scale: mean + scale * (draw.exponential() - draw.exponential()),
    "UniformRV": lambda draw, low, high: low + (high - low) * draw.uniform(),
    "ExponentialRV": lambda draw, scale: scale * draw.exponential(),
    "WeibullRV": lambda draw, shape: draw.exponential() ** (1.0 / shape),
    "ParetoRV": lambda draw, shape, scale: scale * pt.exp(draw.exponential() / shape),
    "GammaRV": lambda draw, shape, scale: scale * draw.gamma(shape),
    "InvGammaRV": lambda draw, shape, scale: scale / draw.gamma(shape),
    "BetaRV": _beta,
    "BetaClippedRV": _beta,
    "DirichletRV": _dirichlet,
    "MvNormalRV": _multivariate_normal,
    "WishartRV": _wishart,
    "BernoulliRV": lambda draw, chance: draw.uniform() < chance,
    "GeometricRV": lambda draw, chance: pt.floor(-draw.exponential() / pt.log1p(-chance)) + 1,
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

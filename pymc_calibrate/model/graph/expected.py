"""The expected log density, whose Hessian at its own point is the expected information.

Each formula is the log density at the current parameters, averaged over data drawn at reference
parameters, less terms that do not depend on the current ones.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.tensor import TensorVariable

from pymc_calibrate.errors import CalibrationError
from pymc_calibrate.model.backend.graphs import family_of, value_ancestors
from pymc_calibrate.model.backend.native import GraphKernel
from pymc_calibrate.model.graph.density import gradient
from pymc_calibrate.model.graph.flat import FlatModel, join
from pymc_calibrate.model.graph.source import Source


def _normal(now: Any, then: Any) -> Any:
    return -pt.log(now[1]) - (then[1] ** 2 + (then[0] - now[0]) ** 2) / (2.0 * now[1] ** 2)


def _scatter(factor: Any, reference_factor: Any) -> Any:
    """Return -(log det S + trace(R / S)) / 2, given the Cholesky factors of S and R."""
    spread = pt.linalg.solve_triangular(factor, reference_factor, lower=True)
    return -pt.log(pt.diagonal(factor, axis1=-2, axis2=-1)).sum(-1) - (spread**2).sum((-2, -1)) / 2


def _multivariate_normal(now: Any, then: Any) -> Any:
    factor = pt.linalg.cholesky(now[1])
    offset = pt.linalg.solve_triangular(factor, then[0] - now[0], lower=True, b_ndim=1)
    return _scatter(factor, pt.linalg.cholesky(then[1])) - (offset**2).sum(-1) / 2.0


def _bernoulli(chance: Any, mean: Any) -> Any:
    return mean * pt.log(chance) + (1.0 - mean) * pt.log1p(-chance)


def _gamma(now: Any, then: Any) -> Any:
    shape, scale = now
    mean_log = pt.digamma(then[0]) + pt.log(then[1])
    return shape * (mean_log - pt.log(scale)) - then[0] * then[1] / scale - pt.gammaln(shape)


def _beta(now: Any, then: Any) -> Any:
    total = pt.digamma(then[0] + then[1])
    sides = (a * (pt.digamma(b) - total) - pt.gammaln(a) for a, b in zip(now, then, strict=True))
    return pt.gammaln(now[0] + now[1]) + pt.add(*sides)


def _negative_binomial(now: Any, then: Any) -> Any:
    (size, chance), (then_size, then_chance) = now, then
    # log Γ(y + n) − log Γ(n) is an integral over t in which y enters through exp(−ty) alone. Its
    # mean is therefore one over the generating function, here by the trapezoid rule in log t.
    times = np.exp(np.arange(-24.0, 12.0, 0.5))
    odds = ((1.0 - then_chance) / then_chance)[..., None]
    tails = -pt.expm1(-then_size[..., None] * pt.log1p(-odds * np.expm1(-times))) / -np.expm1(
        -times
    )
    rising = 0.5 * pt.sum(tails * (np.exp(-times) - pt.exp(-size[..., None] * times)), axis=-1)
    return rising + size * pt.log(chance) + then_size * odds[..., 0] * pt.log1p(-chance)


_FORMULAS: dict[str, Callable[[Any, Any], Any]] = {
    "NormalRV": _normal,
    "LogNormalRV": _normal,
    "MvNormalRV": _multivariate_normal,
    "WishartRV": lambda now, then: then[0] * _scatter(now[1], then[1]),
    "BernoulliRV": lambda now, then: _bernoulli(now[0], then[0]),
    "BinomialRV": lambda now, then: then[0] * _bernoulli(now[1], then[1]),
    "PoissonRV": lambda now, then: then[0] * pt.log(now[0]) - now[0],
    "NegBinomialRV": _negative_binomial,
    "CategoricalRV": lambda now, then: (then[0] * pt.log(now[0])).sum(-1),
    "MultinomialRV": lambda now, then: then[0] * (then[1] * pt.log(now[1])).sum(-1),
    "ExponentialRV": lambda now, then: -pt.log(now[0]) - then[0] / now[0],
    "GammaRV": _gamma,
    "BetaRV": _beta,
    "BetaClippedRV": _beta,
}


def check_expected(source: Source) -> None:
    """Refuse a model whose expected information has no formula here."""
    observed = source.observed
    for rv in observed:
        feeding = [other for other in observed if other in set(value_ancestors(rv.owner.inputs))]
        if family_of(rv.owner.op) not in _FORMULAS or feeding:
            cause = (
                f"it depends on the outcome '{feeding[0].name}'"
                if feeding
                else "its distribution is none of Normal, LogNormal, MvNormal, Wishart, Bernoulli, "
                "Binomial, Poisson, NegativeBinomial, Categorical, Multinomial, Exponential, Gamma "
                "and Beta"
            )
            raise CalibrationError(
                f"The expected information of '{rv.name}' is not available: {cause}. "
                "Use information='observed'."
            )


def expected_kernel(flat: FlatModel, terms: dict[Variable, TensorVariable]) -> GraphKernel:
    """Compile (point, reference point, context) to the expected log density and its gradient."""
    source, reference = flat.source, flat.point.type("reference")
    priors = [term for key, term in terms.items() if key not in source.observations]
    [total] = flat.lower([pt.add(0.0, *priors)])
    for rv, shape in flat.outcomes.shapes.items():
        op, family = rv.owner.op, family_of(rv.owner.op)
        parameters = [item.astype("float64") for item in rv.owner.inputs[2:]]
        if family == "WishartRV" and not hasattr(op, "fgraph"):  # PyMC 6 keeps the scale's factor.
            parameters[1] = pt.linalg.cholesky(parameters[1])
        now = flat.lower(flat.at_values(parameters, source.free))
        term = _FORMULAS[family](now, clone_replace(now, {flat.point: reference}))
        total += pt.sum(term * np.ones(shape[: len(shape) - op.ndim_supp]))
    total = rewrite_pregrad(total)
    return GraphKernel(
        [flat.point, reference, flat.context],
        join([total, gradient(total, flat)]),
        flat.parameters.size + 1,
        "expected information",
    )

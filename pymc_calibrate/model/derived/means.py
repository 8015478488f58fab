"""The mean of an observed variable given its parameters, and the centre of a random effect."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import support_point
from pymc.distributions.moments import mean
from pymc.exceptions import UndefinedMomentException
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_calibrate.errors import CalibrationError
from pymc_calibrate.model.backend.graphs import (
    family_of,
    inner_graph,
    name_of,
    rebuilt,
    value_ancestors,
)

_TRIALS = ("BinomialRV", "BetaBinomialRV")
_SYMMETRIC = (
    *("NormalRV", "StudentTRV", "CauchyRV", "LaplaceRV", "LogisticRV", "UniformRV", "VonMisesRV"),
    *("MvNormalRV", "MvStudentTRV", "MatrixNormalRV", "ZeroSumNormalRV", "CARRV", "ICARRV"),
)


def _rice(ratio: Any, scale: Any) -> Any:
    half = ratio**2 / 2.0
    bessels = (1.0 + half) * pt.ive(0, half / 2.0) + half * pt.ive(1, half / 2.0)
    return scale * np.sqrt(np.pi / 2.0) * bessels


def _skew_t(a: Any, b: Any, mu: Any, sigma: Any) -> Any:
    logs = pt.gammaln(a - 0.5) + pt.gammaln(b - 0.5) - pt.gammaln(a) - pt.gammaln(b)
    return mu + sigma * (a - b) * pt.sqrt(a + b) * pt.exp(logs) / 2.0


_WRONG_IN_PYMC_5: dict[str, Callable[..., Any]] = {
    "ExGaussianRV": lambda mu, _sigma, nu: mu + nu,
    "WaldRV": lambda mu, _lam, alpha: mu + alpha,
    "RiceRV": _rice,
    "SkewStudentTRV": _skew_t,
}


def mean_of(rv: Any, *, per_trial: bool = False, masked: bool = False) -> TensorVariable:
    """Return a variable's mean, before any censoring, in the shape of its parameters.

    With `per_trial` a count of successes is a share. A `masked` variable is the part of an outcome
    that is not missing, and its mean is then that of the whole.
    """

    def whole(item: Any) -> Any:
        picked = masked and item.owner and name_of(item.owner.op).startswith("AdvancedSubtensor")
        return item.owner.inputs[0] if picked else item

    def of(item: Any) -> Any:
        op, inputs, family = item.owner.op, item.owner.inputs, family_of(item.owner.op)
        if family == "CensoredRV":
            return of(inputs[0])
        if family in ("MixtureRV", "MarginalMixtureRV", "_HurdleRV") and not op.ndim_supp:
            means = [of(component) for component in inputs[2:]]
            if len(means) == 1:
                return (inputs[1] * means[0]).sum(-1)
            return pt.add(*(inputs[1][..., at] * part for at, part in enumerate(means)))
        if family == "TruncatedRV":
            return _above_zero(item)
        if not family or not hasattr(op, "dist_params"):
            raise NotImplementedError
        parameters = [whole(parameter) for parameter in op.dist_params(item.owner)]
        if family in _WRONG_IN_PYMC_5:
            return _WRONG_IN_PYMC_5[family](*parameters)
        if family == "StudentTRV" and _at_most_one(parameters[0]):
            raise UndefinedMomentException
        if per_trial and family in _TRIALS:
            parameters[0] = pt.constant(1)
        mean(item)  # It raises for a family without a formula, which may not be easy to rebuild.
        build = op if isinstance(op, RandomVariable) else op.rv_op
        # With its parameters' own lengths, PyMC would fix the mean's to the model's rows.
        holes = [
            pt.tensor(dtype=part.dtype, shape=[1 if one else None for one in part.broadcastable])
            for part in parameters
        ]
        formula = mean(build(*holes))
        read = set(value_ancestors([formula]))  # A scale that it does not read lends it no rows.
        filled = {
            hole: part if hole in read else pt.ones((1,) * part.ndim, part.dtype)
            for hole, part in zip(holes, parameters, strict=True)
        }
        return rebuilt(formula, filled)

    try:
        whole_mean = of(rv).astype("float64")
        # PyMC pads the parameters to the outcome's dimensions, as where each row has replicates.
        while whole_mean.ndim > 1 and whole_mean.broadcastable[0]:
            whole_mean = whole_mean[0]
        return whole_mean
    except UndefinedMomentException:
        cause = "has no mean"
    except NotImplementedError:
        cause = "has no formula for its mean here"
    family = type(rv.owner.op).__name__.removesuffix("RV").strip("_")
    raise CalibrationError(
        f"The distribution of '{rv.name}' ({family}) {cause}. Write what you want, such as its "
        "location or the probability of one category, as an expression for quantities=."
    )


def _at_most_one(graph: Any) -> bool:
    value = pt.get_underlying_scalar_constant_value(graph, raise_not_constant=False)
    return not isinstance(value, Variable) and bool(value <= 1)


def _above_zero(rv: Any) -> Any:
    """Return the mean of a hurdle model's counts."""
    base = rv.owner.op.base_rv_op
    *parameters, lower, upper = rv.owner.inputs
    bounds = [getattr(bound, "data", np.nan) for bound in (lower, upper)]
    counts = family_of(base) in ("PoissonRV", "NegBinomialRV")
    if not (counts and np.all(bounds[0] == 1) and np.all(bounds[1] == np.inf)):
        raise NotImplementedError
    whole = base(*parameters[-len(base.ndims_params) :])
    return mean(whole) / -pt.expm1(pm.logp(whole, 0))


def centre_of(rv: Any) -> TensorVariable:
    """Return a random effect's centre: its point of symmetry, or else its mean.

    A log-normal one's is that of its non-centred form.
    """
    op, family = rv.owner.op, family_of(rv.owner.op)
    if _is_symmetric(op):
        return support_point(rv)  # For other families that is only where a sampler may start.
    if family == "LogNormalRV":
        return pt.full_like(rv, pt.exp(op.dist_params(rv.owner)[0]))
    if family == "TruncatedNormalRV":
        return pt.full_like(rv, _truncated_normal(*op.dist_params(rv.owner)))
    if family != "CensoredRV":
        with suppress(CalibrationError):
            return pt.full_like(rv, mean_of(rv))
    raise CalibrationError(
        f"The random effect '{rv.name}' has no formula for its centre here, so there is no typical "
        "group. Write the mean with the effect at the value that you want, as an expression for "
        "quantities=."
    )


def _is_symmetric(op: Any) -> bool:
    """Tell whether a family is, or is a user's function of draws that are."""
    if isinstance(op, CustomSymbolicDistRV):
        inner = [node.op for node in toposort(inner_graph(op)[1])]
        return all(_is_symmetric(item) for item in inner if hasattr(item, "ndim_supp"))
    return family_of(op) in _SYMMETRIC


def _truncated_normal(mu: Any, sigma: Any, lower: Any, upper: Any) -> Any:
    low, high = (
        (pt.switch(pt.isinf(end), mu + sign * 30.0 * sigma, end) - mu) / sigma
        for sign, end in ((-1.0, lower), (1.0, upper))
    )
    turn = pt.switch(low > 0, 1.0, -1.0)  # So that the mass is a difference of two small tails.
    mass = turn * (pt.erfc(turn * low / np.sqrt(2.0)) - pt.erfc(turn * high / np.sqrt(2.0)))
    heights = pt.exp(-(low**2) / 2.0) - pt.exp(-(high**2) / 2.0)
    return mu + sigma * np.sqrt(2.0 / np.pi) * heights / mass

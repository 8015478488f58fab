"""The mean of an observed variable given its parameters, and the centre of a random effect."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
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
from pymc_calibrate.model.derived.truncated import truncated_mean, truncated_normal

_TRIALS = ("BinomialRV", "BetaBinomialRV", "MultinomialRV")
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


_FORMULAS: dict[str, Callable[..., Any]] = {
    "TruncatedNormalRV": truncated_normal,
    "MvNormalRV": lambda mu, _cov: _unpadded(mu),
    "MvStudentTRV": lambda _nu, mu, _scale: _unpadded(mu),
    # PyMC 5 has these wrong.
    "ExGaussianRV": lambda mu, _sigma, nu: mu + nu,
    "WaldRV": lambda mu, _lam, alpha: mu + alpha,
    "RiceRV": _rice,
    "SkewStudentTRV": _skew_t,
}


def mean_of(
    rv: Any, category: int | None = None, *, per_trial: bool = False, masked: bool = False
) -> TensorVariable:
    """Return a variable's mean, before any censoring, in the shape of its parameters.

    With `per_trial` a count of successes is a share. A `masked` variable is the part of an outcome
    that is not missing, and its mean is then that of the whole. With a `category` it is that one's
    probability.
    """

    def whole(item: Any) -> Any:
        picked = masked and item.owner and name_of(item.owner.op).startswith("AdvancedSubtensor")
        return item.owner.inputs[0] if picked else item

    def of(item: Any) -> Any:
        op, inputs, family = item.owner.op, item.owner.inputs, family_of(item.owner.op)
        if category is not None or family == "CategoricalRV":
            return _category(item, category, whole)
        if family == "CensoredRV":
            return of(inputs[0])
        if family in ("MixtureRV", "MarginalMixtureRV", "_HurdleRV") and not op.ndim_supp:
            means = [of(component) for component in inputs[2:]]
            if len(means) == 1:
                return (inputs[1] * means[0]).sum(-1)
            return pt.add(*(inputs[1][..., at] * part for at, part in enumerate(means)))
        if family == "TruncatedRV":
            *parameters, lower, upper = map(whole, inputs)
            own = parameters[-len(op.base_rv_op.ndims_params) :]
            return truncated_mean(op.base_rv_op, own, lower, upper)
        if not family or not hasattr(op, "dist_params"):
            raise NotImplementedError
        parameters = [whole(parameter) for parameter in op.dist_params(item.owner)]
        if family in ("StudentTRV", "MvStudentTRV") and _at_most_one(parameters[0]):
            raise UndefinedMomentException
        if family in _FORMULAS:
            return _FORMULAS[family](*parameters)
        if per_trial and family in _TRIALS:
            parameters[0] = pt.constant(1)
        mean(item)  # It raises for a family without a formula, which may not be easy to rebuild.
        # With its parameters' own lengths, PyMC would fix the mean's to the model's rows.
        holes = [
            pt.tensor(dtype=part.dtype, shape=[1 if one else None for one in part.broadcastable])
            for part in parameters
        ]
        if isinstance(op, RandomVariable):
            formula = mean(op.make_node(item.owner.inputs[0], None, *holes).outputs[1])
        else:
            formula = mean(op.rv_op(*holes))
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
        f"The distribution of '{rv.name}' ({family}) {cause}. Write what you want in the model's "
        f"variables, as in {_example(rv)}."
    )


def _at_most_one(graph: Any) -> bool:
    value = pt.get_underlying_scalar_constant_value(graph, raise_not_constant=False)
    return not isinstance(value, Variable) and bool(value <= 1)


def _unpadded(graph: Any) -> Any:
    """Undo PyMC's broadcasting of a vector's mean to its covariance."""
    return graph.owner.inputs[1] if graph.owner and name_of(graph.owner.op) == "Second" else graph


def _category(rv: Any, category: Any, whole: Callable[[Any], Any]) -> Any:
    """Return the probability of one category, by its code."""
    family = family_of(rv.owner.op)
    if family not in ("CategoricalRV", "MultinomialRV"):
        raise CalibrationError(
            f"The distribution of '{rv.name}' has no categories, so leave out category."
        )
    chances = whole(rv.owner.op.dist_params(rv.owner)[-1])
    if category is None:
        raise CalibrationError(
            f"'{rv.name}' is a category, so it has no mean. Ask for the probability of one, as "
            "with category=0 in PyMC, or with its label in Bambi."
        )
    count = int(chances.shape[-1].eval(mode="FAST_COMPILE"))
    if (
        isinstance(category, bool)
        or not isinstance(category, int | np.integer)
        or not 0 <= category < count
    ):
        raise CalibrationError(
            f"category must be a code of '{rv.name}', from 0 to {count - 1}, not {category!r}."
        )
    return chances[..., int(category)]


def _example(rv: Any) -> str:
    """Write a quantity for an outcome without a mean: a parameter of its that has a name."""
    named = (item for item in value_ancestors(rv.owner.inputs) if item.name and item.owner)
    name = next((str(item.name) for item in named if item.type.ndim), None)
    if name is None:
        return "quantities={'location': a + b * 2.5} for the location a + b * x at 2.5"
    return f"quantities={{'at_first_row': model[{name!r}][0]}}"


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
        return pt.full_like(rv, truncated_normal(*op.dist_params(rv.owner)))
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

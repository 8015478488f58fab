"""The log posterior density and its gradient, with the data as inputs."""

import warnings
from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import grad
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.backend.covariances import with_direct_gradients
from pymc_calibrate.model.backend.graphs import NO_DERIVATIVE
from pymc_calibrate.model.backend.native import GraphKernel
from pymc_calibrate.model.backend.recursions import with_recursions
from pymc_calibrate.model.graph.flat import FlatModel, join
from pymc_calibrate.model.graph.shrinkage import hyperparameters


def exact_logps(flat: FlatModel) -> dict[Variable, TensorVariable]:
    """Return each variable's and each Potential's log densities, as graphs of the values."""
    source = flat.source
    rvs = [*source.free, *source.redrawn, *source.observed]
    flagged = {rv: flat.as_flagged(rv) for rv in rvs}
    values = {flagged[rv]: flat.value_vars[rv] for rv in rvs}
    values |= {rv: rv.type() for rv in source.starts}
    # Where one operation gives the observed and the missing rows, it needs values for both.
    for (seen, mask), hidden in zip(source.missing.values(), source.imputed, strict=True):
        if seen.owner is hidden.owner and hidden not in values:
            values[hidden] = hidden.type.filter_variable(pt.full(int(mask.sum()), values[seen][0]))

    def derive(jacobian: bool) -> list[TensorVariable]:
        return transformed_conditional_logp(
            list(flagged.values()),
            rvs_to_values=values,
            rvs_to_transforms={flagged[rv]: source.transforms.get(rv) for rv in rvs},
            jacobian=jacobian,
        )

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            logps = derive(flat.jacobian)
            if source.latent and not flat.jacobian:  # An integral always needs its Jacobian.
                pairs = zip(rvs, logps, derive(True), strict=True)
                logps = [full if rv in source.latent else bare for rv, bare, full in pairs]
    except (NotImplementedError, RuntimeError) as error:
        raise CalibrationError(
            f"PyMC cannot derive the log density of this model ({listing(rv.name for rv in rvs)}), "
            f"so there is no likelihood to refit. Give each CustomDist a logp. PyMC said: {error}"
        ) from error
    potentials = flat.at_values(source.potentials, rvs)
    found = dict(zip(rvs + source.potentials, logps + potentials, strict=True))
    for rv, start in source.starts.items():
        whole = source.started[rv].joined(flat.value_vars[start], flat.value_vars[rv])
        found[rv] = pt.sum(found[rv]) - pt.sum(found[start])  # That part is now a prior.
        known = {values[rv]: rv.type.filter_variable(whole)}
        found = dict(zip(found, graph_replace([*found.values()], known), strict=True))
    return found


def weighted_prior(flat: FlatModel, terms: dict[Variable, TensorVariable]) -> TensorVariable:
    """Return the parameters' log prior, times its weight in the context."""
    source, weight = flat.source, flat.context[0]
    firm = hyperparameters(source)
    keys = [*source.free, *source.potentials]
    prior = weight * pt.add(0.0, *(terms[key] for key in keys if key not in firm))
    if firm:
        prior += (weight > 0) * pt.add(0.0, *(terms[key] for key in keys if key in firm))
    return prior


def _weighted_sum(flat: FlatModel, terms: dict[Variable, TensorVariable]) -> TensorVariable:
    likelihood = pt.add(0.0, *(terms[rv] for rv in flat.source.observed))
    return (likelihood + weighted_prior(flat, terms)).astype("float64")


def gradient(scalar: TensorVariable, flat: FlatModel) -> TensorVariable:
    """Differentiate with respect to the point."""
    return grad(scalar, flat.point, disconnected_inputs="ignore")  # type: ignore[return-value]


def density_kernel(flat: FlatModel, terms: dict[Variable, TensorVariable]) -> GraphKernel:
    """Compile (point, data set, context) to the log density followed by its gradient."""
    # One join of the variables' gradients compiles and runs sooner than a sum of padded ones.
    parts = {rv: flat.parameters.part(flat.point, rv) for rv in flat.source.free}
    stand_ins = {rv: part.type() for rv, part in parts.items()}
    [total] = flat.lower([_weighted_sum(flat, terms)], stand_ins)
    total = rewrite_pregrad(with_direct_gradients(with_recursions(total)))
    try:
        slopes: Any = grad(total, list(stand_ins.values()), disconnected_inputs="ignore")
    except NO_DERIVATIVE as error:
        raise CalibrationError(
            f"The log density of {listing(_not_differentiable(flat, terms))} has no gradient, "
            "which refitting needs. Give its Op a gradient, or write it with PyTensor operations. "
            f"PyTensor said: {error}"
        ) from error
    replacements = {stand_ins[rv]: part for rv, part in parts.items()}
    [output] = graph_replace([join([total, *slopes])], replacements, strict=False)
    inputs = [flat.point, flat.dataset, flat.context]
    return GraphKernel(inputs, output, flat.parameters.size + 1, "log density")


def _not_differentiable(flat: FlatModel, terms: dict[Variable, TensorVariable]) -> Sequence[object]:
    names = []
    for key, term in terms.items():
        try:
            gradient(flat.lower([term])[0], flat)
        except NO_DERIVATIVE:
            names.append(key.name)
    return names

"""The joint density of a model with latent variables, and the choice of how to integrate it."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorType, TensorVariable

from pymc_calibrate.core.latent.hierarchies import Hierarchy
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.backend.graphs import (
    NO_DERIVATIVE,
    name_of,
    rebuilt,
    rewritten,
    value_ancestors,
)
from pymc_calibrate.model.graph.coordinates import RunningSums
from pymc_calibrate.model.graph.density import weighted_prior
from pymc_calibrate.model.graph.fields import FieldSums
from pymc_calibrate.model.graph.flat import FlatModel
from pymc_calibrate.model.latent.laplace import laplace_hierarchy
from pymc_calibrate.model.latent.predictors import find_predictors
from pymc_calibrate.model.latent.split import Split
from pymc_calibrate.model.latent.variational import find_products, variational_hierarchy

_ROUNDING = 8 * 2.0**-52  # Relative to a term's size: a few roundings in it and in its sum.


def _rounding(flat: FlatModel, terms: dict[Variable, TensorVariable]) -> Any:
    """Bound the rounding in the latent values' density, which is taken off it.

    As a Beta or Gamma distribution concentrates, its log density is a small difference of huge log
    gamma functions. Their rounding could otherwise lift the integral into a false mode.
    """
    sizes = [
        pt.mean(abs(item)) * float(np.prod(flat.effects.shapes[rv]))
        for rv in flat.source.latent
        for item in value_ancestors([terms[rv]])
        if item.owner and item.owner.op == pt.gammaln and item.dtype == "float64"
    ]
    return _ROUNDING * pt.add(np.float64(0.0), *sizes)


def _without_zero_sum(node: Apply, inputs: list[Any]) -> Any:
    """Drop PyMC's check that values sum to zero. The effects do, but a quadrature's nodes don't."""
    return inputs[0] if isinstance(node.op, CheckAndRaise) and "zerosum" in node.op.msg else None


def hierarchy_of(flat: FlatModel, terms: dict[Variable, TensorVariable]) -> Hierarchy:
    """Compile what the variational approximation needs, where that applies, or else Laplace's."""
    source = flat.source
    drawn = {key: term for key, term in terms.items() if key in {*source.latent, *source.observed}}
    for rv in source.latent:
        if isinstance(transform := source.transforms.get(rv), RunningSums):
            [drawn[rv]] = rewritten([drawn[rv]], _without_zero_sum)
        elif isinstance(transform, FieldSums):
            scales = rv.owner.op.dist_params(rv.owner)[1:]
            drawn[rv] = transform.log_density(flat.value_vars[rv], *scales)
    total = pt.add(*drawn.values(), weighted_prior(flat, terms), -_rounding(flat, terms))
    shapes = flat.parameters.shapes | flat.effects.shapes
    values = {rv: TensorType(rv.dtype, shape)() for rv, shape in shapes.items()}
    [total] = flat.lower([total.astype("float64")], values)
    # PyMC joins imputed values in uninitialised memory, which a predictor must not read.
    empty = [node for node in toposort([total]) if name_of(node.op) == "AllocEmpty"]
    total = rebuilt(total, {node.out: pt.zeros(node.inputs, node.out.dtype) for node in empty})
    point, latent = [values[rv] for rv in source.free], [values[rv] for rv in source.latent]
    try:
        if products := find_products(total, latent, flat.dataset):
            predictors = find_predictors(total, point, latent, flat.dataset, list(products))
            if found := variational_hierarchy(Split(flat, total, values, predictors), products):
                return found
        split = Split(flat, total, values, find_predictors(total, point, latent, flat.dataset))
        if split.has_predictors and not split.is_sparse():
            split = Split(flat, total, values, [])
        return laplace_hierarchy(split)
    except NO_DERIVATIVE as error:
        raise CalibrationError(
            f"The log density of {listing(key.name for key in drawn)} has no second derivative, "
            "which integrating out latent variables needs. Use other distributions, or leave out "
            f"latent=. PyTensor said: {error}"
        ) from error

"""The joint density of a model with latent variables, and its derivatives in the predictors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import grad
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorType, TensorVariable

from pymc_calibrate.core.latent.integrated import Hierarchy
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.backend.graphs import value_ancestors
from pymc_calibrate.model.backend.native import GraphKernel, interpret
from pymc_calibrate.model.backend.products import SLOW_REWRITES
from pymc_calibrate.model.graph.density import NO_DERIVATIVE
from pymc_calibrate.model.graph.flat import FlatModel, Packing, join
from pymc_calibrate.model.latent.links import Links
from pymc_calibrate.model.latent.predictors import GraphPredictors, are_affine, find_predictors

_ROUNDING = 8 * 2.0**-52  # Relative to a term's size: a few roundings in it and in its sum.
_DIFFERENCE = 1e-5  # Near the cube root of the precision, as suits a central difference.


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


def _substituted(total: Variable, stand_ins: dict[Variable, Any]) -> Any:
    """Replace arrays of a graph, some of which are made of others."""
    done = dict(stand_ins)
    for node in toposort([total], blockers=list(stand_ins)):
        inputs = [done.get(item, item) for item in node.inputs]
        for old, new in zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True):
            done.setdefault(old, new)
    return done[total]


def _gradient(arrays: Sequence[Any], weights: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """Differentiate a weighted sum of arrays."""
    total = pt.add(0.0, *(pt.sum(a * w) for a, w in zip(arrays, weights, strict=True)))
    return grad(total, list(inputs), disconnected_inputs="ignore")  # type: ignore[return-value]


def _simplified(graphs: Sequence[Any]) -> list[Any]:
    return rewrite_graph(clone_replace(list(graphs)), ("canonicalize",), exclude=SLOW_REWRITES)  # type: ignore[return-value]


def _third(
    slopes: list[Any], first: list[Any], second: list[Any], along: list[Any], inputs: list[Any]
) -> list[Any]:
    """Differentiate firstᵀ W second. An operation with two derivatives alone is differenced."""
    products = _simplified(_gradient(slopes, first, along))
    try:
        return _gradient(products, second, inputs)
    except NO_DERIVATIVE:
        mixed = _gradient(slopes, second, inputs)
        ahead, behind = (
            graph_replace(
                mixed, {x: x + step * d for x, d in zip(along, first, strict=True)}, strict=False
            )
            for step in (_DIFFERENCE, -_DIFFERENCE)
        )
        return [(a - b) / (2.0 * _DIFFERENCE) for a, b in zip(ahead, behind, strict=True)]  # type: ignore[operator]


def _kernel(
    flat: FlatModel, inputs: Packing, outputs: list[Any], size: int, name: str
) -> GraphKernel:
    stacked = pt.tensor(name="stacked", dtype="float64", shape=(inputs.size,))
    parts = {key: inputs.part(stacked, key) for key in inputs.shapes}
    [output] = graph_replace([join(outputs)], parts, strict=False)
    return GraphKernel([stacked, flat.dataset, flat.context], output, size, name)


def hierarchy_of(flat: FlatModel, terms: dict[Variable, TensorVariable]) -> Hierarchy:
    """Compile what the Laplace approximation needs."""
    source = flat.source
    drawn = {key: term for key, term in terms.items() if key in {*source.latent, *source.observed}}
    prior = pt.add(0.0, *(term for key, term in terms.items() if key not in drawn))
    total = pt.add(*drawn.values(), flat.context[0] * prior, -_rounding(flat, terms))
    shapes = flat.parameters.shapes | flat.effects.shapes
    values = {rv: TensorType(rv.dtype, shape)() for rv, shape in shapes.items()}
    [total] = flat.lower([total.astype("float64")], values)
    point, latent = [values[rv] for rv in source.free], [values[rv] for rv in source.latent]

    arrays, predictors = [*latent, *find_predictors(total, point, latent, flat.dataset)], None
    parts = {values[rv]: flat.parameters.part(flat.point, rv) for rv in source.free}
    parts |= {values[rv]: flat.effects.part(flat.latent, rv) for rv in source.latent}
    graphs, inputs = graph_replace(arrays, parts, strict=False), [flat.point, flat.latent]
    rng = np.random.default_rng(0)  # Initial values are often special, such as all zero.
    at = [x + rng.normal(0, 1e-3, x.size) for x in (flat.initial_point, flat.initial_latent)]
    with np.errstate(all="ignore"):
        found = interpret(
            [*inputs, flat.context], graph_replace([*point, *arrays], parts, strict=False)
        )(*at, flat.context_of(flat.values))
    sizes = [np.shape(array) for array in found[len(point) :]]
    edges = tuple(np.cumsum([0, *(np.prod(shape, dtype=int) for shape in sizes)]).tolist())
    if len(arrays) > len(latent):
        predictors = GraphPredictors([*inputs, flat.context], graphs, edges[-1])

    eta, d, s, a = (
        [TensorType(array.dtype, shape)() for array, shape in zip(arrays, sizes, strict=True)]
        for _ in range(4)
    )
    stand_ins = {old: old.type.filter_variable(new) for old, new in zip(arrays, eta, strict=True)}
    total, w, unknown = rewrite_pregrad(_substituted(total, stand_ins)), pt.dscalar(), point + eta
    try:
        slopes = _simplified(_gradient([total], [1.0], eta))
        products = _simplified(_gradient(slopes, d, eta))
        direct = _gradient([total, *slopes], [w, *a], unknown)
    except NO_DERIVATIVE as error:
        raise CalibrationError(
            f"The log density of {listing(key.name for key in drawn)} has no second derivative, "
            "which integrating out latent variables needs. Use other distributions, or leave out "
            f"latent=. PyTensor said: {error}"
        ) from error
    bends = _third(slopes, d, d, eta, eta)
    adjoint = [x + y for x, y in zip(direct, _third(slopes, d, s, eta, unknown), strict=True)]

    def packing(*vectors: list[Any]) -> Packing:
        return Packing({item: item.type.shape for vector in vectors for item in vector})

    size, length = flat.parameters.size, edges[-1]
    probe = pt.tensor(dtype="float64", shape=(length,))
    [bent] = graph_replace(
        [join(products)], {item: packing(d).part(probe, item) for item in d}, strict=False
    )
    data, start = (
        [flat.dataset, flat.context],
        dict(zip(unknown, map(np.asarray, found), strict=True)),
    )
    return Hierarchy(
        _kernel(flat, packing(point, eta, d), [*slopes, *products, *bends], 3 * length, "Hessian"),
        _kernel(
            flat,
            packing(point, eta, d, s, a, [w]),
            [total, *adjoint],
            1 + size + length,
            "log density",
        ),
        predictors,
        Links([flat.latent, *data], join(graphs), {flat.point: at[0]}),
        Links([probe, *data], bent, start),
        edges,
        are_affine(slopes, eta),
        flat.initial_point,
        flat.initial_latent,
        flat.outcomes.size,
    )

"""The joint density of a model with latent variables, and its derivatives in the predictors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import grad
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorType, TensorVariable

from pymc_calibrate.core.latent.integrated import Hierarchy
from pymc_calibrate.core.latent.sparsity import TooDenseError, find_pattern
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.backend.graphs import name_of, rebuilt, value_ancestors
from pymc_calibrate.model.backend.native import GraphKernel, interpret
from pymc_calibrate.model.backend.products import simplified
from pymc_calibrate.model.graph.density import NO_DERIVATIVE, weighted_prior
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


def _gradient(arrays: Sequence[Any], weights: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """Differentiate a weighted sum of arrays."""
    total = pt.add(0.0, *(pt.sum(a * w) for a, w in zip(arrays, weights, strict=True)))
    return grad(total, list(inputs), disconnected_inputs="ignore")  # type: ignore[return-value]


def _third(
    slopes: list[Any],
    products: list[Any],
    first: list[Any],
    second: list[Any],
    along: list[Any],
    inputs: list[Any],
) -> list[Any]:
    """Differentiate firstᵀ W second. An operation with two derivatives alone is differenced."""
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


def _packing(*vectors: list[Any]) -> Packing:
    return Packing({item: item.type.shape for vector in vectors for item in vector})


class _Split:
    """The joint density f as a function of some arrays η, in the notation of `Hierarchy`."""

    def __init__(
        self, flat: FlatModel, total: Any, values: dict[Any, Any], predictors: list[Any]
    ) -> None:
        source, self.flat, self.has_predictors = flat.source, flat, bool(predictors)
        self.point = [values[rv] for rv in source.free]
        arrays = [*(values[rv] for rv in source.latent), *predictors]
        parts = {values[rv]: flat.parameters.part(flat.point, rv) for rv in source.free}
        parts |= {values[rv]: flat.effects.part(flat.latent, rv) for rv in source.latent}
        graphs: Any = graph_replace([*self.point, *arrays], parts, strict=False)
        self.inputs, self.arrays = [flat.point, flat.latent, flat.context], graphs[-len(arrays) :]

        rng = np.random.default_rng(0)  # Initial values are often special, such as all zero.
        near = [x + rng.normal(0, 1e-3, x.size) for x in (flat.initial_point, flat.initial_latent)]
        with np.errstate(all="ignore"):
            found = interpret(self.inputs, graphs)(*near, flat.context_of(flat.values))
        found = [np.asarray(array) for array in found]
        self.eta = [TensorType(x.dtype.name, x.shape)() for x in found[-len(arrays) :]]
        self.d, self.length = [item.type() for item in self.eta], _packing(self.eta).size

        pairs = zip(arrays, self.eta, strict=True)
        stand_ins = {old: old.type.filter_variable(new) for old, new in pairs}
        self.total = rewrite_pregrad(rebuilt(total, stand_ins))
        self.slopes = simplified(_gradient([self.total], [1.0], self.eta))
        self.products = simplified(_gradient(self.slopes, self.d, self.eta))

        data, at = [flat.dataset, flat.context], zip(self.point + self.eta, found, strict=True)
        probe, product = self._stacked([self.d], self.products)
        self.design_links = Links([flat.latent, *data], join(self.arrays), {flat.point: near[0]})
        self.weight_links = Links([probe, *data], product, dict(at))

    def _stacked(self, vectors: list[list[Any]], outputs: list[Any]) -> tuple[Any, Any]:
        """Return one flat input for several lists of arrays, and the flat output."""
        packing = _packing(*vectors)
        stacked = pt.tensor(name="stacked", dtype="float64", shape=(packing.size,))
        parts = {key: packing.part(stacked, key) for key in packing.shapes}
        return stacked, graph_replace(join(outputs), parts, strict=False)

    def _kernel(self, vectors: list[Any], outputs: list[Any], size: int, name: str) -> GraphKernel:
        stacked, output = self._stacked(vectors, outputs)
        return GraphKernel([stacked, self.flat.dataset, self.flat.context], output, size, name)

    def is_sparse(self) -> bool:
        """Tell whether no row of W is longer than one of H. Correlated outcomes can make it so."""
        flat, shape = self.flat, (self.length, self.length)
        data = flat.dataset_of(flat.values), flat.context_of(flat.values)
        try:
            find_pattern(lambda vector: self.weight_links(vector, *data), shape, flat.effects.size)
        except TooDenseError:
            return False
        return True

    def compile(self) -> Hierarchy:
        """Compile the kernels."""
        flat, point, eta, d, slopes = self.flat, self.point, self.eta, self.d, self.slopes
        s, a, w = [item.type() for item in eta], [item.type() for item in eta], pt.dscalar()
        direct = _gradient([self.total, *slopes], [w, *a], point + eta)
        through_w = _third(slopes, self.products, d, s, eta, point + eta)
        adjoint = [self.total, *(x + y for x, y in zip(direct, through_w, strict=True))]
        newton = [*slopes, *self.products, *_third(slopes, self.products, d, d, eta, eta)]
        size, length = flat.parameters.size, self.length
        return Hierarchy(
            self._kernel([point, eta, d], newton, 3 * length, "Hessian"),
            self._kernel([point, eta, d, s, a, [w]], adjoint, 1 + size + length, "log density"),
            GraphPredictors(self.inputs, self.arrays, length) if self.has_predictors else None,
            self.design_links,
            self.weight_links,
            (0, *(where.stop for where in _packing(eta).slices.values())),
            are_affine(slopes, eta),
            flat.initial_point,
            flat.initial_latent,
            flat.flags.size,
        )


def hierarchy_of(flat: FlatModel, terms: dict[Variable, TensorVariable]) -> Hierarchy:
    """Compile what the Laplace approximation needs."""
    source = flat.source
    drawn = {key: term for key, term in terms.items() if key in {*source.latent, *source.observed}}
    total = pt.add(*drawn.values(), weighted_prior(flat, terms), -_rounding(flat, terms))
    shapes = flat.parameters.shapes | flat.effects.shapes
    values = {rv: TensorType(rv.dtype, shape)() for rv, shape in shapes.items()}
    [total] = flat.lower([total.astype("float64")], values)
    # PyMC joins imputed values in uninitialised memory, which a predictor must not read.
    empty = [node for node in toposort([total]) if name_of(node.op) == "AllocEmpty"]
    total = rebuilt(total, {node.out: pt.zeros(node.inputs, node.out.dtype) for node in empty})
    point, latent = [values[rv] for rv in source.free], [values[rv] for rv in source.latent]
    try:
        split = _Split(flat, total, values, find_predictors(total, point, latent, flat.dataset))
        if split.has_predictors and not split.is_sparse():
            split = _Split(flat, total, values, [])
        return split.compile()
    except NO_DERIVATIVE as error:
        raise CalibrationError(
            f"The log density of {listing(key.name for key in drawn)} has no second derivative, "
            "which integrating out latent variables needs. Use other distributions, or leave out "
            f"latent=. PyTensor said: {error}"
        ) from error

"""Finds products of effects, and compiles what their variational approximation needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import toposort

from pymc_calibrate.core.latent.hierarchies import VariationalHierarchy
from pymc_calibrate.core.latent.sparsity import MOST_LINKED, find_pattern
from pymc_calibrate.core.native.kernels import Kernel
from pymc_calibrate.model.backend.graphs import is_real, name_of, rewritten, value_inputs
from pymc_calibrate.model.backend.native import GraphKernel, Picklable, interpret
from pymc_calibrate.model.backend.products import simplified
from pymc_calibrate.model.graph.flat import join
from pymc_calibrate.model.latent.links import Links
from pymc_calibrate.model.latent.predictors import short_product
from pymc_calibrate.model.latent.split import Split, weighted_gradient

_FEW = 4  # Laplace's error grows with the square of the values that one multiplies.


def find_products(total: Variable, latent: Sequence[Variable], data: Variable) -> list[Variable]:
    """Return the products and ratios of different latent variables that the outcomes rest on."""
    nodes = list(toposort([total]))
    reads: dict[Variable, frozenset[Variable]] = {item: frozenset([item]) for item in latent}
    observed, products = {data}, []
    for node in nodes:
        inputs = value_inputs(node)
        if factors := {reads[item] for item in inputs if item in reads}:
            reads |= dict.fromkeys(node.outputs, frozenset().union(*factors))
        if observed.intersection(inputs):
            observed.update(node.outputs)
        elif len(factors) > 1 and name_of(node.op) in ("Mul", "TrueDiv", "Dot"):
            products += filter(is_real, node.outputs)
    # The last node adds the latent values' own densities to the outcomes'.
    met = {item for item in total.owner.inputs if item in observed}
    for node in reversed(nodes[:-1]):
        if met.intersection(node.outputs):
            met.update(value_inputs(node))
    return [item for item in products if item in met]


class Tangents(Picklable):
    """The predictors and their slopes along a direction, as graphs."""

    def __init__(self, inputs: list[Any], arrays: list[Any], length: int) -> None:
        super().__init__(inputs, arrays, length)
        self._inputs, self._length = inputs, length
        self._arrays = rewritten(arrays, short_product)
        latent = inputs[1]
        self.direction, weights = latent.type(), [array.type() for array in self._arrays]
        backward = weighted_gradient(self._arrays, weights, [latent])
        slopes = weighted_gradient(backward, [self.direction], weights)
        shapes = dict(zip(weights, self._arrays, strict=True))
        self.slopes = simplified(graph_replace(slopes, shapes, strict=False))
        self._kernels: dict[int, tuple[Kernel, Kernel]] = {}

    def kernels(self, rows: int) -> tuple[Kernel, Kernel]:
        """Compile the map for so many rows of directions, and its adjoint."""
        if rows not in self._kernels:
            point, latent, context = self._inputs
            size, count, length = point.type.shape[0], latent.type.shape[0], rows * self._length
            stacked = pt.tensor(dtype="float64", shape=(rows * count,))
            directions = stacked[count:].reshape((rows - 1, count))
            slopes: Any = vectorize_graph(self.slopes, {self.direction: directions})
            output = join(item for pair in zip(self._arrays, slopes, strict=True) for item in pair)
            weights = output.type()
            backward = join(weighted_gradient([output], [weights], [point, latent]))

            def compiled(graph: Any, more: int, entries: int, name: str) -> Kernel:
                first = pt.tensor(dtype="float64", shape=(size + count + more,))
                parts = {point: first[:size], latent: first[size : size + count]}
                parts |= {weights: first[size + count :]} if more else {}
                [graph] = graph_replace([graph], parts, strict=False)
                return GraphKernel([first, stacked, context], graph, entries, name)

            self._kernels[rows] = (
                compiled(output, 0, length, "predictors"),
                compiled(backward, length, size + count, "predictors' gradient"),
            )
        return self._kernels[rows]


def _is_unbounded(split: Split) -> bool:
    """Tell whether the predictors may take either sign, as a Normal distribution's nodes will."""
    flat, count = split.flat, len(split.point)
    density = interpret([*split.point, *split.eta, flat.dataset, flat.context], split.total)
    point, arrays = split.found[:count], split.found[count:]
    with np.errstate(all="ignore"):
        return all(
            np.isfinite(density(*point, *(np.full_like(x, side) for x in arrays), *split.data))
            for side in (-2.0, 2.0)
        )


def _has_two_zeros(split: Split, products: Sequence[Any]) -> bool:
    """Tell whether both of some product's factors start at zero, where it has no slope at all."""
    flat = split.flat
    factors = [item for product in products for item in product.owner.inputs[:2]]
    found = split.evaluate(factors, flat.initial_point, flat.initial_latent)
    return not np.reshape([values.any() for values in found], (-1, 2)).any(axis=1).all()


def variational_hierarchy(
    split: Split, products: Sequence[Variable]
) -> VariationalHierarchy | None:
    """Compile the kernels, if the density is a sum over predictors that link many values."""
    flat, size = split.flat, split.flat.parameters.size
    if not (split.is_sparse(1) and _is_unbounded(split)) or _has_two_zeros(split, products):
        return None
    tangents = Tangents(split.inputs, split.arrays, split.length)
    near = dict(zip([flat.point, flat.latent], split.near, strict=True))
    links = Links([tangents.direction, flat.dataset, flat.context], join(tangents.slopes), near)
    shape = split.length, flat.effects.size
    design = find_pattern(lambda vector: links(vector, *split.data), shape, MOST_LINKED)
    if np.diff((design.T @ design).tocsr().indptr).max() <= 1 + _FEW:
        return None
    inputs = split.point + split.eta
    outputs = [split.total, *weighted_gradient([split.total], [1.0], inputs)]
    slopes = split.kernel([inputs], outputs, 1 + size + split.length, "log density")
    return VariationalHierarchy(*split.structure(links), slopes, tangents)

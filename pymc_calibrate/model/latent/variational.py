"""Finds products of effects, and compiles what their variational approximation needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise

from pymc_calibrate.core.latent.hierarchies import VariationalHierarchy
from pymc_calibrate.core.latent.sparsity import MOST_LINKED, find_pattern
from pymc_calibrate.core.native.kernels import Kernel
from pymc_calibrate.model.backend.graphs import is_real, name_of, reads, value_inputs
from pymc_calibrate.model.backend.native import GraphKernel, interpret
from pymc_calibrate.model.backend.products import simplified
from pymc_calibrate.model.graph.flat import join
from pymc_calibrate.model.latent.links import Links
from pymc_calibrate.model.latent.predictors import GraphPredictors
from pymc_calibrate.model.latent.split import Split, weighted_gradient

_FEW = 4  # Laplace's error grows with the square of the values that one multiplies.
_FAR = 30.0  # Beyond a usual offset, and short of where a link function rounds to its limit.
_MULTIPLYING = ("Mul", "TrueDiv", "Dot")

Products = dict[Variable, list[Variable]]
"""Each product, with its factors that read latent values."""


def find_products(total: Variable, latent: Sequence[Variable], data: Variable) -> Products:
    """Return the products and ratios of different latent variables that the outcomes rest on."""
    nodes = list(toposort([total]))
    effects: dict[Variable, frozenset[Variable]] = {item: frozenset([item]) for item in latent}
    observed, products = {data}, {}
    for node in nodes:
        factors = [item for item in value_inputs(node) if item in effects]
        if kinds := {effects[item] for item in factors}:
            effects |= dict.fromkeys(node.outputs, frozenset().union(*kinds))
        if observed.intersection(value_inputs(node)):
            observed.update(node.outputs)
        elif len(kinds) > 1 and name_of(node.op) in _MULTIPLYING and is_real(node.out):
            products[node.out] = factors
    # The last node adds the latent values' own densities to the outcomes'.
    met = {item for item in total.owner.inputs if item in observed}
    for node in reversed(nodes[:-1]):
        if met.intersection(node.outputs):
            met.update(value_inputs(node))
    return {item: factors for item, factors in products.items() if item in met}


class Tangents(GraphPredictors):
    """The predictors and their slopes along a direction, as graphs."""

    def __init__(self, inputs: list[Any], arrays: list[Any], length: int) -> None:
        super().__init__(inputs, arrays, length)
        latent = inputs[1]
        self.direction, weights = latent.type(), [array.type() for array in self._arrays]
        backward = weighted_gradient(self._arrays, weights, [latent])
        slopes = weighted_gradient(backward, [self.direction], weights)
        shapes = dict(zip(weights, self._arrays, strict=True))
        self.slopes = simplified(graph_replace(slopes, shapes, strict=False))

    def _compile(self, rows: int) -> tuple[Kernel, Kernel]:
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

        return (
            compiled(output, 0, length, "predictors"),
            compiled(backward, length, size + count, "predictors' gradient"),
        )


def _is_unbounded(split: Split) -> bool:
    """Tell whether PyMC lets the predictors take any value, as a Normal distribution's nodes do.

    The outcomes have no say, so that all data sets of one design get the same statistic.
    """
    flat, count = split.flat, len(split.point)
    checks = [node for node in toposort([split.total]) if isinstance(node.op, CheckAndRaise)]
    conditions = [x for node in checks for x in node.inputs[1:] if not reads(x, flat.dataset)]
    inputs = [*split.point, *split.eta, flat.dataset, flat.context]
    holds = interpret(inputs, pt.all([np.array(True), *conditions]))
    point, arrays = split.found[:count], split.found[count:]
    with np.errstate(all="ignore"):
        return all(
            holds(*point, *(np.full_like(x, side) for x in arrays), *split.data)
            for side in (-_FAR, _FAR)
        )


def _has_two_zeros(split: Split, factors: list[Variable]) -> bool:
    """Tell whether two of a product's factors start at zero, where it has no slope at all."""
    found = split.evaluate(factors, split.flat.initial_point, split.flat.initial_latent)
    return sum(not values.any() for values in found) > 1


def variational_hierarchy(split: Split, products: Products) -> VariationalHierarchy | None:
    """Compile the kernels, if the density is a sum over predictors that link many values."""
    flat, size = split.flat, split.flat.parameters.size
    if any(_has_two_zeros(split, factors) for factors in products.values()):
        return None
    if not (split.is_separable() and _is_unbounded(split)):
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

"""The joint density of a model with latent variables, cut at its predictors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import grad
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorType

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.latent.sparsity import TooDenseError, find_pattern
from pymc_calibrate.model.backend.graphs import rebuilt
from pymc_calibrate.model.backend.native import GraphKernel, interpret
from pymc_calibrate.model.backend.products import simplified
from pymc_calibrate.model.graph.flat import FlatModel, Packing, join
from pymc_calibrate.model.latent.links import Links


def weighted_gradient(
    arrays: Sequence[Any], weights: Sequence[Any], inputs: Sequence[Any]
) -> list[Any]:
    """Differentiate a weighted sum of arrays."""
    total = pt.add(0.0, *(pt.sum(a * w) for a, w in zip(arrays, weights, strict=True)))
    return grad(total, list(inputs), disconnected_inputs="ignore")  # type: ignore[return-value]


def _packing(*vectors: list[Any]) -> Packing:
    return Packing({item: item.type.shape for vector in vectors for item in vector})


class Split:
    """The joint density f as a function of some arrays η, in the notation of `Hierarchy`.

    `arrays` are their graphs, `eta` stands for them in `total`, and `found` has the values of the
    parameters and of η at a point and latent values that are `near` the initial ones.
    """

    def __init__(
        self, flat: FlatModel, total: Any, values: dict[Any, Any], predictors: list[Any]
    ) -> None:
        source, self.flat, self.has_predictors = flat.source, flat, bool(predictors)
        self.point = [values[rv] for rv in source.free]
        arrays = [*(values[rv] for rv in source.latent), *predictors]
        self._parts = {values[rv]: flat.parameters.part(flat.point, rv) for rv in source.free}
        self._parts |= {values[rv]: flat.effects.part(flat.latent, rv) for rv in source.latent}
        self.inputs = [flat.point, flat.latent, flat.context]
        self.data = flat.dataset_of(flat.values), flat.context_of(flat.values)
        self.arrays: Any = graph_replace(arrays, self._parts, strict=False)

        rng = np.random.default_rng(0)  # Initial values are often special, such as all zero.
        initial = flat.initial_point, flat.initial_latent
        self.near = [x + rng.normal(0, 1e-3, x.size) for x in initial]
        self.found = found = self.evaluate([*self.point, *arrays], *self.near)
        self.eta = [TensorType(x.dtype.name, x.shape)() for x in found[-len(arrays) :]]
        self.d, self.length = [item.type() for item in self.eta], _packing(self.eta).size

        pairs = zip(arrays, self.eta, strict=True)
        stand_ins = {old: old.type.filter_variable(new) for old, new in pairs}
        self.total = rewrite_pregrad(rebuilt(total, stand_ins))
        self.slopes = simplified(weighted_gradient([self.total], [1.0], self.eta))
        self.products = simplified(weighted_gradient(self.slopes, self.d, self.eta))

        data, at = [flat.dataset, flat.context], zip(self.point + self.eta, found, strict=True)
        probe, product = self._stacked([self.d], self.products)
        self.weight_links = Links([probe, *data], product, dict(at))

    def evaluate(self, graphs: list[Any], point: Array, latent: Array) -> list[Array]:
        """Return the values of graphs that are free of the outcomes."""
        function = interpret(self.inputs, graph_replace(graphs, self._parts, strict=False))
        with np.errstate(all="ignore"):
            return [np.asarray(array) for array in function(point, latent, self.data[1])]

    def _stacked(self, vectors: list[list[Any]], outputs: list[Any]) -> tuple[Any, Any]:
        """Return one flat input for several lists of arrays, and the flat output."""
        packing = _packing(*vectors)
        stacked = pt.tensor(name="stacked", dtype="float64", shape=(packing.size,))
        parts = {key: packing.part(stacked, key) for key in packing.shapes}
        return stacked, graph_replace(join(outputs), parts, strict=False)

    def kernel(self, vectors: list[Any], outputs: list[Any], size: int, name: str) -> GraphKernel:
        """Compile a function of several lists of arrays, the data set and the context."""
        stacked, output = self._stacked(vectors, outputs)
        return GraphKernel([stacked, self.flat.dataset, self.flat.context], output, size, name)

    def _pattern(self, most: int) -> Any:
        """Return that of W, or None if a row has more than so many entries."""
        shape = self.length, self.length
        try:
            return find_pattern(lambda vector: self.weight_links(vector, *self.data), shape, most)
        except TooDenseError:
            return None

    def is_sparse(self) -> bool:
        """Tell whether no row of W is longer than one of H. Correlated outcomes can make it so."""
        return self._pattern(self.flat.effects.size) is not None

    def is_separable(self) -> bool:
        """Tell whether W is diagonal, so that the density is a sum over single predictors."""
        return (pattern := self._pattern(1)) is not None and np.array_equal(*pattern.nonzero())

    def structure(self, design_links: Links) -> tuple[Links, Links, Any, Array, Array, int]:
        """Return the fields that every `Hierarchy` has."""
        flat, edges = self.flat, (0, *(where.stop for where in _packing(self.eta).slices.values()))
        initial = flat.initial_point, flat.initial_latent
        return design_links, self.weight_links, edges, *initial, flat.flags.size

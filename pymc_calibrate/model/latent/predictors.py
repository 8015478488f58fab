"""Finds a density's linear predictors: the arrays through which it sees the latent values.

Any choice gives the same integral. A good one leaves the density a diagonal Hessian in them, and
all that is costly or crossed on the linear side, which a Newton step does not run again.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import grad
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_calibrate.core.native.kernels import Kernel
from pymc_calibrate.model.backend.graphs import (
    is_real,
    name_of,
    rewritten,
    value_ancestors,
    value_inputs,
)
from pymc_calibrate.model.backend.native import GraphKernel, Picklable
from pymc_calibrate.model.graph.flat import join

_PICKS = ("Subtensor", "DimShuffle", "Reshape", "SpecifyShape", "Elemwise", "Alloc")
_SHORT = 4  # The most correlated effects in a usual model.


def _is_affine(node: Apply, moving: Sequence[Variable]) -> bool:
    """Tell whether an operation's slopes in these inputs are free of them, and not all zero."""
    if len(node.outputs) > 1 or isinstance(node.op, HasInnerGraph) or not is_real(node.out):
        return False
    if any("Sparse" in type(item.type).__name__ for item in node.inputs):
        return False
    fresh = {item: item.type() for item in node.inputs if item.owner or item in moving}
    copy = node.clone_with_new_inputs([fresh.get(item, item) for item in node.inputs], False).out
    weights, inputs = copy.type(), [fresh[item] for item in moving]
    try:
        slopes: Any = grad(None, inputs, known_grads={copy: weights})
    except Exception:  # noqa: BLE001 - differentiating the whole density will say what is wrong
        return False
    needs = [set(value_ancestors([slope])) for slope in slopes]
    return all(weights in found and found.isdisjoint(inputs) for found in needs)


def are_affine(graphs: Sequence[Variable], inputs: Sequence[Variable]) -> bool:
    """Tell whether every step from the inputs to the graphs is affine, with no kink or jump."""
    moving, needed = set(inputs), set(value_ancestors(graphs))
    for node in toposort(graphs):
        sources = [item for item in dict.fromkeys(value_inputs(node)) if item in moving]
        if sources and needed.intersection(node.outputs):
            if not _is_affine(node, sources):
                return False
            moving.add(node.out)
    return True


def find_predictors(
    total: Variable,
    point: Sequence[Variable],
    latent: Sequence[Variable],
    data: Variable,
    products: Sequence[Variable] = (),
) -> list[Any]:
    """Return the last arrays that are affine in the latent values and free of the data.

    They may also be affine in some `products` of those values.
    """
    nodes, origins = list(toposort([total])), {*latent, *products}
    moving, affine, observed = set(origins), set(origins), {data}
    sources: dict[Apply, list[Variable]] = {}
    bent = set()
    for node in nodes:
        # An index that moves with the parameters would move the predictors' pattern.
        indexed = "Subtensor" in type(node.op).__name__ and any(
            not is_real(item) and not set(point).isdisjoint(value_ancestors([item]))
            for item in node.inputs
        )
        if indexed or observed.intersection(value_inputs(node)):
            observed.update(node.outputs)
        sources[node] = [item for item in dict.fromkeys(value_inputs(node)) if item in moving]
        if sources[node]:
            moving.update(node.outputs)
            if not _is_affine(node, sources[node]):
                bent.add(node)
            elif affine.issuperset(sources[node]) and observed.isdisjoint(node.outputs):
                affine.add(node.out)

    # What reaches the total through sums alone, or through comparisons, adds no curvature.
    curved: set[Variable] = set()
    reaching, found = {total}, []
    for node in reversed(nodes):
        if reaching.intersection(node.outputs) and node.outputs[0] not in affine:
            real = [item for item in sources[node] if is_real(item)]
            reaching.update(real)
            if node in bent or curved.intersection(node.outputs):
                curved.update(real)
                found += [item for item in real if item in affine]

    def origin(variable: Any, picked: bool) -> Any:
        """Step back over operations that rescale each entry, or that also pick and repeat them."""
        while variable not in origins and len(inputs := sources[node := variable.owner]) == 1:
            name = type(node.op).__name__
            picks = picked and any(pick in name for pick in _PICKS) and "Inc" not in name
            same = inputs[0].type.broadcastable == variable.type.broadcastable
            if not (picks or (same and isinstance(node.op, Elemwise))):
                break
            [variable] = inputs
        return variable

    found = list(dict.fromkeys(origin(item, False) for item in found))
    # Rows that each see a single value add nothing off the diagonal, unless two such meet.
    if sum(origin(item, True) is not item for item in found) == 1:
        found = list(dict.fromkeys(origin(item, True) for item in found))
    return [item for item in found if item not in latent]


def _short_product(node: Apply, inputs: list[Any]) -> Any:
    """Write out a product with a small factor. Its batched gradient would compile for long."""
    if name_of(node.op) != "Dot" or any(item.ndim < 2 for item in inputs):
        return None
    left, right = inputs
    lengths = [length for length in (left.type.shape[-1], right.type.shape[-2]) if length]
    if not lengths or lengths[0] > _SHORT:
        return None
    return pt.sum(left[..., None] * right[..., None, :, :], axis=-2)


class GraphPredictors(Picklable, ABC):
    """The predictors as graphs of the point, the latent values and the context."""

    def __init__(self, inputs: list[Any], arrays: list[Any], length: int) -> None:
        super().__init__(inputs, arrays, length)
        self._inputs, self._arrays, self._length = inputs, rewritten(arrays, _short_product), length
        self._kernels: dict[int, tuple[Kernel, Kernel]] = {}

    def kernels(self, rows: int) -> tuple[Kernel, Kernel]:
        """Return the map for so many rows, and its adjoint. Each design may need another count."""
        if rows not in self._kernels:
            self._kernels[rows] = self._compile(rows)
        return self._kernels[rows]

    @abstractmethod
    def _compile(self, rows: int) -> tuple[Kernel, Kernel]: ...


class LinearPredictors(GraphPredictors):
    """The predictors at each of several rows of latent values."""

    def _compile(self, rows: int) -> tuple[Kernel, Kernel]:
        point, latent, context = self._inputs
        size, count, length = point.type.shape[0], latent.type.shape[0], rows * self._length
        stacked = pt.tensor(dtype="float64", shape=(rows * count,))
        arrays: Any = vectorize_graph(self._arrays, {latent: stacked.reshape((rows, count))})
        output = join(arrays)
        both = pt.tensor(dtype="float64", shape=(size + length,))
        slope: Any = grad(pt.sum(output * both[size:]), point, disconnected_inputs="ignore")
        [slope] = graph_replace([slope], {point: both[:size]}, strict=False)
        return (
            GraphKernel([point, stacked, context], output, length, "predictors"),
            GraphKernel([both, stacked, context], slope, size, "predictors' gradient"),
        )

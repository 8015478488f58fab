"""Which outputs of a linear graph an input can reach, whatever the parameters and the outcomes.

A slope may be zero at the values tried and not at others, as beyond a knot or by underflow. So
each coefficient that varies is replaced by arbitrary numbers, and each choice takes both branches.
Only the zeros that the design fixes are left.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.model.backend.graphs import is_real, name_of, value_inputs
from pymc_calibrate.model.backend.native import Picklable, interpret

_KEEP_ZEROS = ("Mul", "Neg", "TrueDiv", "Dot", "DimShuffle", "Reshape", "Join", "Alloc")
_HUGE = 1e100  # Times this, no slope is lost beside an offset.
_CATEGORIES = 30  # The outcomes that are tried, where one serves as an index.


def _generic(output: Any, vector: Variable, varying: set[Variable]) -> Any:
    rng, live, varying = np.random.default_rng(0), {vector}, set(varying)
    done: dict[Variable, Any] = {}

    def arbitrary(like: Any) -> Any:
        if None not in like.type.shape:
            return pt.as_tensor(rng.uniform(0.2, 0.8, like.type.shape))
        numbers = pt.sin(rng.uniform(1.0, 3.0) * pt.arange(1, like.size + 1)) / 4.0 + 0.5
        return pt.specify_shape(numbers.reshape(like.shape, ndim=like.ndim), like.type.shape)

    def stand_in(item: Any, node: Apply) -> Any:
        entrywise = isinstance(node.op, Elemwise)
        if item in live or not (entrywise or is_real(item)) or isinstance(node.op, HasInnerGraph):
            return done[item] if item in live and item is not vector else item
        if item in varying:
            item = done[item] if item in done else arbitrary(item)
        return pt.switch(abs(item) < np.inf, item, 1.0) if entrywise and is_real(item) else item

    for node in toposort([output]):
        read, name, first = set(value_inputs(node)), name_of(node.op), node.outputs[0]
        if read & varying:
            varying.update(node.outputs)
        if read & live:
            live.update(node.outputs)
        elif first not in varying or not is_real(first):
            continue
        elif name == "Cholesky":
            done[first] = (pt.tril if getattr(node.op, "core_op", node.op).lower else pt.triu)(
                arbitrary(first)
            )
            continue
        elif name not in _KEEP_ZEROS and "Subtensor" not in name:
            continue
        inputs = [stand_in(item, node) for item in node.inputs]
        if name == "Switch" and node.inputs[0] in varying:
            done[first] = inputs[1] * arbitrary(first) + inputs[2] * arbitrary(first)
        else:
            outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
            done |= zip(node.outputs, outputs, strict=True)
    return done.get(output, output)


class Links(Picklable):
    """Tells which entries of a graph change with a vector, in which the graph is affine.

    `inputs` are that vector, the data set and the context. `point` has valid values for the rest.
    """

    def __init__(self, inputs: list[Any], output: Variable, point: Mapping[Any, Array]) -> None:
        super().__init__(inputs, output, point)
        self._inputs, self._output, self._point = inputs, output, point

    @cached_property
    def _function(self) -> tuple[Callable[..., Array], bool]:
        vector, dataset, _ = self._inputs
        fixed = {item: pt.constant(value.astype(item.dtype)) for item, value in self._point.items()}
        output = _generic(self._output, vector, {dataset, *fixed})
        [output] = graph_replace([output], fixed, strict=False)
        return interpret(self._inputs, output), dataset in set(ancestors([output]))

    def __call__(self, vector: Array, dataset: Array, context: Array) -> NDArray[np.bool_]:
        """Return where the output depends on the vector's non-zero entries."""
        function, reads_outcomes = self._function

        def touched(outcomes: Array) -> Any:
            with np.errstate(all="ignore"):
                moved, still = (function(by * vector, outcomes, context) for by in (_HUGE, 0.0))
            return moved != still

        found = touched(dataset)
        for category in np.unique(dataset[dataset % 1 == 0])[: _CATEGORIES * reads_outcomes]:
            with suppress(IndexError, ValueError, AssertionError):  # Another variable's, perhaps.
                found |= touched(np.where(dataset % 1 == 0, category, dataset))
        return found

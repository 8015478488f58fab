"""A `scan` over one number, such as a GARCH variance or a carry-over, as a plain loop.

Numba's `scan` makes an array for each number in each step. The gradient here is a second such loop,
run backward over slopes that are found for all steps at once.
"""

from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import grad
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort
from pytensor.link.numba.dispatch.basic import (
    numba_funcify_and_cache_key,
    numba_njit,
    register_funcify_and_cache_key,
)
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import Elemwise

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.native.compiling import cache_keys
from pymc_calibrate.model.backend.graphs import NO_DERIVATIVE, inner_graph, is_real, rewritten

_key = cache_keys(__name__)


def _translated(output: Any, known: dict[Any, Any], constant: Any, operation: Any) -> Any:
    """Rebuild a graph with other kinds of constants and operations."""
    for node in toposort([output]):
        inputs = [constant(x.data) if isinstance(x, Constant) else known[x] for x in node.inputs]
        known[node.out] = operation(node.op)(*inputs)
    return known[output]


class Recursion(Op):
    """Maps a first state and a table to all the states. Each step reads one column."""

    __props__ = ("step",)

    def __init__(self, step: ps.Composite) -> None:
        self.step = step

    def make_node(self, first: Any, table: Any) -> Apply:
        length = table.type.shape[1]
        out = pt.tensor(dtype="float64", shape=(None if length is None else length + 1,))
        return Apply(self, [first.astype("float64"), table.astype("float64")], [out])

    def perform(self, _node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        states = [inputs[0][()]]
        for column in inputs[1].T:
            states.append(self.step.impl(states[-1], *column))
        outputs[0][0] = np.array(states, float)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(arguments[-1][1][1] + 1,)]

    def pullback(self, inputs: Any, outputs: Any, weights: Any) -> list[Any]:
        """Carry each state's weight back through the steps before it."""
        given, [result] = inner_graph(self.step)
        rows = [outputs[0][:-1], *(inputs[1][row] for row in range(len(given) - 1))]
        fresh = [row.type() for row in rows]
        later = _translated(result, dict(zip(given, fresh, strict=True)), pt.constant, Elemwise)
        slopes: Any = grad(later.sum(), fresh, disconnected_inputs="ignore")
        slopes = graph_replace(slopes, dict(zip(fresh, rows, strict=True)), strict=False)
        backward = pt.stack([slopes[0], weights[0][:-1]])[:, ::-1]
        totals: Any = _LINEAR(weights[0][-1], backward)[::-1]  # type: ignore[index]
        return [totals[0], pt.stack(slopes[1:]) * totals[1:]]

    if not hasattr(Op, "pullback"):
        L_op = pullback  # Its name in PyTensor 2.


_state, _slope, _shift = ps.float64(), ps.float64(), ps.float64()
_LINEAR = Recursion(ps.Composite([_state, _slope, _shift], [_slope * _state + _shift]))


def _with_entry(function: Any, row: int) -> Any:
    """Return a function that passes on one more entry of the column."""
    return numba_njit(lambda column, *given: function(column, *(*given, column[row])))


@register_funcify_and_cache_key(Recursion)
def _compile(op: Recursion, **_options: Any) -> tuple[Any, str | None]:
    scalars = [ps.float64() for _ in range(op.step.nin)]
    step, key = numba_funcify_and_cache_key(op.step, node=op.step.make_node(*scalars))
    advance = numba_njit(lambda _column, *given: step(*given))
    for row in reversed(range(op.step.nin - 1)):
        advance = _with_entry(advance, row)

    def states(first: Array, table: Array) -> Array:
        out = np.empty(table.shape[1] + 1)
        out[0] = state = first.item()
        for index in range(table.shape[1]):
            out[index + 1] = state = advance(table[:, index], state)
        return out

    return numba_njit(states), key and _key(key)


def _as_recursion(node: Apply, inputs: list[Any]) -> Any:
    if not isinstance(op := node.op, Scan) or op.info.as_while or op.truncate_gradient != -1:
        return None
    given, results = inner_graph(op)
    at, steps = op.info.n_seqs, list(toposort(results))
    if not (
        len(results) == len(op.info.sit_sot_in_slices) == 1 < len(given)
        and all(getattr(item, "ndim", None) == 0 for item in given + results)
        and steps
        and results[0].dtype == "float64"
        and all(isinstance(step.op, Elemwise) and len(step.outputs) == 1 for step in steps)
    ):
        return None
    given, scalars = [given[at], *given[:at], *given[at + 1 :]], [ps.float64() for _ in given]
    known = {old: ps.cast(new, old.dtype) for old, new in zip(given, scalars, strict=True)}
    result = _translated(results[0], known, ps.constant, lambda step: step.scalar_op)
    count, start = inputs[0], inputs[1 + at]
    rows = [item[:count] for item in inputs[1 : 1 + at]]
    rows += [pt.full((count,), item) for item in inputs[2 + at :]]
    table = pt.stack([row.astype("float64") for row in rows])
    try:
        hash(loop := Recursion(ps.Composite(scalars, [result])))  # PyTensor 2 writes C code for it.
        grad(results[0], [item for item in given if is_real(item)], disconnected_inputs="ignore")
    except NO_DERIVATIVE:
        return None
    return loop(start[0], table)


def with_recursions(graph: Any) -> Any:
    """Replace each `scan` that has a single number as its state, and single numbers as inputs."""
    return rewritten([graph], _as_recursion)[0]

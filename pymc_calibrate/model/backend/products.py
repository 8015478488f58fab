"""Matrix-vector products as plain loops.

PyTensor sends every product to BLAS's matrix-matrix routine. For one vector the call, its locks
and its repacking of the matrix cost several times the arithmetic.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.math import Dot

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.native.compiling import cache_keys

_key = cache_keys(__name__)

SLOW_REWRITES = ("local_greedy_distributor",)
"""Left out: this tries every way to multiply out a product of sums, which can take minutes."""


class MatVec(Op):
    """A float64 matrix, or its transpose, times a vector."""

    __props__ = ("transposed",)

    def __init__(self, transposed: bool) -> None:
        self.transposed = transposed

    def make_node(self, matrix: Any, vector: Any) -> Apply:
        out = pt.tensor(dtype="float64", shape=(matrix.type.shape[self.transposed],))
        return Apply(self, [matrix.astype("float64"), vector.astype("float64")], [out])

    def perform(self, _node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        matrix, vector = inputs
        outputs[0][0] = vector @ matrix if self.transposed else matrix @ vector

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(arguments[-1][0][self.transposed],)]


def _by_rows(matrix: Array, vector: Array) -> Array:
    if matrix.shape[1] != vector.size:
        raise ValueError("The matrix and the vector do not match.")
    out = np.empty(matrix.shape[0])
    for row in range(out.size):
        total = 0.0
        for column in range(vector.size):
            total += matrix[row, column] * vector[column]
        out[row] = total
    return out


def _by_columns(matrix: Array, vector: Array) -> Array:
    if matrix.shape[0] != vector.size:
        raise ValueError("The matrix and the vector do not match.")
    out = np.empty(matrix.shape[1])
    for column in range(out.size):
        out[column] = 0.0
    for row in range(vector.size):
        weight = vector[row]
        for column in range(out.size):
            out[column] += matrix[row, column] * weight
    return out


@register_funcify_and_cache_key(MatVec)
def _compile(op: MatVec, **_options: Any) -> tuple[Any, str]:
    loop = _by_columns if op.transposed else _by_rows
    return numba_njit(loop), _key(loop.__name__)


def _product(matrix: Any, vector: Any, transposed: bool) -> Any:
    """Choose the loop whose inner part runs along contiguous memory, and along the long side."""
    while matrix.owner and getattr(matrix.owner.op, "new_order", None) == (1, 0):
        matrix, transposed = matrix.owner.inputs[0], not transposed
    if isinstance(data := getattr(matrix, "data", None), np.ndarray):
        if len(data) > data.shape[1]:
            data, transposed = data.T, not transposed
        matrix = pt.constant(np.ascontiguousarray(data, dtype=float))
    return MatVec(transposed)(matrix, vector)


@node_rewriter([Dot])
def _loop_product(_graph: Any, node: Apply) -> list[Any] | None:
    left, right = node.inputs
    if node.outputs[0].dtype != "float64" or left.ndim != 2 or right.ndim != 2:
        return None
    if right.type.broadcastable[1]:
        return [_product(left, right.squeeze(1), False)[:, None]]
    if left.type.broadcastable[0]:
        return [_product(right, left.squeeze(0), True)[None, :]]
    return None


def simplified(graphs: Sequence[Any]) -> list[Any]:
    """Return copies in PyTensor's canonical form."""
    # Until shapes are tracked, 0 / x becomes zeros in the shape of 0 / x, again and again.
    left_out = (*SLOW_REWRITES, "local_zero_div")
    return rewrite_graph(clone_replace(list(graphs)), ("canonicalize",), exclude=left_out)  # type: ignore[return-value]


def with_loop_products(output: Any) -> Any:
    """Return a copy of a graph in which matrix-vector products are loops."""
    return rewrite_graph(simplified([output])[0], include=(), custom_rewrite=in2out(_loop_product))

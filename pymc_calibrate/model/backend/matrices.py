"""Factors, solves and products of small matrices as plain loops.

At these sizes a call to LAPACK costs more than its arithmetic, and OpenBLAS takes a lock in each,
for which threads queue. As in PyTensor, a matrix that has no factor or inverse gives NaN.
"""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.native.compiling import cache_keys

_key = cache_keys(__name__)
_LARGEST_ORDER = 24
_LARGEST_PRODUCT = 4_096  # In multiplications.


def _cholesky(matrix: Array) -> Array:
    order = len(matrix)
    out = np.empty((order, order))
    valid = True
    for row in range(order):
        for column in range(row + 1):
            rest = matrix[row, column]
            for earlier in range(column):
                rest -= out[row, earlier] * out[column, earlier]
            if column < row:
                out[row, column], out[column, row] = rest / out[column, column], 0.0
            else:
                out[row, row], valid = np.sqrt(rest), valid and rest > 0
    if not valid:
        out.fill(np.nan)
    return out


def _solve(triangle: Array, right: Array, lower: bool) -> Array:
    order, width = right.shape
    out = np.empty((order, width))
    valid = True
    for done in range(order):
        row = done if lower else order - 1 - done
        target = out[row]
        for column in range(width):
            target[column] = right[row, column]
        for step in range(done):
            earlier = step if lower else order - 1 - step
            weight, source = triangle[row, earlier], out[earlier]
            for column in range(width):
                target[column] -= weight * source[column]
        pivot = triangle[row, row]
        valid = valid and pivot != 0
        for column in range(width):
            target[column] /= pivot
    if not valid:
        out.fill(np.nan)
    return out


def _multiply(left: Array, right: Array) -> Array:
    out = np.empty((left.shape[0], right.shape[1]))
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            total = 0.0
            for middle in range(len(right)):
                total += left[row, middle] * right[middle, column]
            out[row, column] = total
    return out


class Loop(Op):
    """Calls a function of arrays that returns a new matrix of this shape."""

    __props__ = ("function", "shape")

    def __init__(self, function: Callable[..., Array], shape: tuple[int, ...]) -> None:
        self.function, self.shape = function, shape

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=self.shape)])

    def perform(self, _node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.function(*inputs)


@register_funcify_and_cache_key(Loop)
def _compile(op: Loop, **_options: Any) -> tuple[Any, str]:
    return numba_njit(op.function, error_model="numpy"), _key(op.function.__name__)


@node_rewriter(None)
def loop_small_matrices(_graph: Any, node: Apply) -> list[Any] | None:
    """Replace an operation on small float64 matrices whose shapes are known."""
    name = type(node.op).__name__  # Their modules differ between PyTensor's versions.
    if name not in ("Cholesky", "SolveTriangular", "Dot"):
        return None
    if any(v.dtype != "float64" or None in v.type.shape for v in (*node.inputs, *node.outputs)):
        return None
    first, last, shape = node.inputs[0], node.inputs[-1], node.outputs[0].type.shape
    inner = last.type.shape[0]
    if first.type.shape != (*shape[:1], inner):  # The loops check no index.
        return None
    if name == "Dot":
        small = last.ndim == 2 and prod(shape) * inner <= _LARGEST_PRODUCT
        return [Loop(_multiply, shape)(first, last)] if small else None
    if inner != shape[0] or inner > _LARGEST_ORDER:
        return None
    if name == "Cholesky":
        factor = Loop(_cholesky, shape)
        return [factor(first) if node.op.lower else factor(first.T).T]
    if node.op.unit_diagonal:
        return None
    right = last if last.ndim == 2 else last[:, None]
    lower = ps.constant(bool(node.op.lower))
    solution = Loop(_solve, right.type.shape)(first, right, lower)
    return [solution if last.ndim == 2 else solution.squeeze(1)]

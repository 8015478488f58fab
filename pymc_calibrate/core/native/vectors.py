"""Arithmetic on contiguous float64 vectors, for compiled code. The first sets the length.

Array expressions take Numba seconds to compile, and it unrolls a plain loop into code that suits
long vectors alone. So the three basic loops are emitted as they should run: four numbers at a
time, then the rest.
"""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.native.compiling import keep_small, leaf

_VECTOR = types.float64[::1]
_ONE, _FOUR = ir.DoubleType(), ir.VectorType(ir.DoubleType(), 4)
_LANES = [ir.IntType(32)(lane) for lane in range(4)]

_emitted: Callable[[Any], Any] = intrinsic


def _elements(context: Any, builder: Any, vectors: list[Any]) -> Iterator[tuple[Any, list[Any]]]:
    """Yield inside each of the two loops, with its element type and a pointer into each vector."""
    arrays = [context.make_array(_VECTOR)(context, builder, vector) for vector in vectors]
    size = arrays[0].nitems
    whole = builder.and_(size, size.type(-4))
    for kind, start, stop, step in ((_FOUR, size.type(0), whole, 4), (_ONE, whole, size, 1)):
        with cgutils.for_range_slice(builder, start, stop, size.type(step)) as (index, _):
            pointers = (builder.gep(array.data, [index]) for array in arrays)
            yield kind, [builder.bitcast(pointer, kind.as_pointer()) for pointer in pointers]


def _multiply_add(builder: Any, start: Any, factor: Any, pointer: Any) -> Any:
    product = builder.fmul(factor, builder.load(pointer, align=8), flags=["contract"])
    return builder.fadd(builder.load(start, align=8), product, flags=["contract"])


@_emitted
def dot(_typing: Any, left: Any, right: Any) -> Any:
    """Return the inner product."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        sums = {kind: cgutils.alloca_once_value(builder, kind(None)) for kind in (_ONE, _FOUR)}
        for kind, (first, second) in _elements(context, builder, values):
            total = _multiply_add(builder, sums[kind], builder.load(first, align=8), second)
            builder.store(total, sums[kind])
        lanes = [builder.extract_element(builder.load(sums[_FOUR]), lane) for lane in _LANES]
        halves = builder.fadd(*lanes[::2]), builder.fadd(*lanes[1::2])
        return builder.fadd(builder.fadd(*halves), builder.load(sums[_ONE]))

    return types.float64(_VECTOR, _VECTOR), emit


@_emitted
def add(_typing: Any, target: Any, start: Any, scale: Any, step: Any) -> Any:
    """Set `target` to `start + scale * step`. Either may be the target itself."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        factors = {_ONE: values[2], _FOUR: _FOUR(None)}
        for lane in _LANES:
            factors[_FOUR] = builder.insert_element(factors[_FOUR], values[2], lane)
        for kind, (out, first, second) in _elements(context, builder, [*values[:2], values[3]]):
            builder.store(_multiply_add(builder, first, factors[kind], second), out, align=8)
        return context.get_dummy_value()

    return types.none(_VECTOR, _VECTOR, types.float64, _VECTOR), emit


@_emitted
def copy(_typing: Any, target: Any, source: Any) -> Any:
    """Fill `target` from the start of `source`."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        for _, (out, given) in _elements(context, builder, values):
            builder.store(builder.load(given, align=8), out, align=8)
        return context.get_dummy_value()

    return types.none(_VECTOR, _VECTOR), emit


@leaf
def fill(target: Array, value: float) -> None:
    """Set every entry to one value."""
    for index in range(target.size):
        target[index] = value


@leaf
def move(target: Array, start: Array, scale: float, step: Array, basis: Array) -> None:
    """Set `target` to `start + scale * step @ basis`."""
    keep_small()
    copy(target, start)
    for row in range(step.size):
        add(target, target, scale * step[row], basis[row])


@leaf
def solve(matrix: Array, shift: float, vector: Array, work: Array) -> bool:
    """Solve (matrix + shift I) x = vector in place. False unless every pivot is positive.

    For a symmetric matrix that is the test of positive definiteness. `work` may be the matrix.
    """
    keep_small()
    size = vector.size
    for row in range(size):
        copy(work[row], matrix[row])
        work[row, row] += shift
    for pivot in range(size):
        if not work[pivot, pivot] > 0.0:
            return False
        for row in range(pivot + 1, size):
            factor = work[row, pivot] / work[pivot, pivot]
            vector[row] -= factor * vector[pivot]
            rest = work[row, pivot:]
            add(rest, rest, -factor, work[pivot, pivot:])
    for row in range(size - 1, -1, -1):
        for column in range(row + 1, size):
            vector[row] -= work[row, column] * vector[column]
        vector[row] /= work[row, row]
    return True

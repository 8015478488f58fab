"""Functions that compiled loops call by address.

Every model function has one shape: three float64 vectors in, one out. The refit loop is therefore
compiled once for all models, cached on disk, and runs without the GIL.
"""

import ctypes
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import unpack_tuple
from numba.core.errors import NumbaError
from numba.extending import intrinsic
from numpy.typing import ArrayLike

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.native.compiling import entry, inner

_VECTOR = types.float64[::1]
_ARGUMENTS = (_VECTOR, _VECTOR, _VECTOR)
_RESULT = types.UniTuple(types.float64[:], 1)
_POINTER = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, _POINTER, _POINTER, _POINTER, _POINTER)


class ConventionError(RuntimeError):
    """Numba does not lay out or call its functions as this module assumes."""


def interface(*example: Any) -> tuple[Callable[[Any], int], Callable[[int, Any], float]]:
    """Define the routines that take arguments of these types.

    Returns a function that compiles one and gives its address, and one with which compiled code
    calls an address on a tuple of arguments.
    """
    kinds = tuple(map(numba.typeof, example))

    def address_of(function: Any) -> int:
        function.compile(types.float64(*kinds))
        return _address(function.overloads[kinds])

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        convention = context.call_conv
        pointer = convention.get_function_type(types.float64, kinds).as_pointer()
        function, given = builder.inttoptr(values[0], pointer), unpack_tuple(builder, values[1])
        status, result = convention.call_function(builder, function, types.float64, kinds, given)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return result

    @intrinsic
    def run(_typing: Any, address: Any, arguments: Any) -> Any:
        return types.float64(types.int64, types.Tuple(kinds)), emit

    return address_of, run  # type: ignore[return-value]


def _address(result: Any) -> int:
    if not (address := result.library.get_pointer_to_function(result.fndesc.llvm_func_name)):
        raise ConventionError(f"{result.fndesc.qualname} has no address")
    return int(address)


@intrinsic
def _call_jitted(_typing: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    # Calling by address keeps Numba from linking and optimising the model's code a second time,
    # and turns an exception inside it into a status.
    returned = types.Tuple((types.boolean, _RESULT.dtype))

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        convention = context.call_conv
        pointer = convention.get_function_type(_RESULT, _ARGUMENTS).as_pointer()
        function = builder.inttoptr(values[0], pointer)
        arrays = [context.make_array(_VECTOR)(context, builder, value) for value in values[1:]]
        for lent in arrays:  # They outlive the call, so it need not count references to them.
            lent.meminfo = ir.Constant(lent.meminfo.type, None)
        arguments = [lent._getvalue() for lent in arrays]
        status, result = convention.call_function(builder, function, _RESULT, _ARGUMENTS, arguments)
        array = builder.extract_value(result, 0)
        array = builder.select(status.is_error, ir.Constant(array.type, None), array)
        return context.make_tuple(builder, returned, [builder.not_(status.is_error), array])

    return returned(types.int64, *_ARGUMENTS), emit


@intrinsic
def _call_python(_typing: Any, address: Any, first: Any, second: Any, third: Any, out: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        data = [context.make_array(_VECTOR)(context, builder, value).data for value in values[1:]]
        pointer = ir.FunctionType(ir.IntType(64), [item.type for item in data]).as_pointer()
        return builder.call(builder.inttoptr(values[0], pointer), data)

    return types.int64(types.int64, *_ARGUMENTS, _VECTOR), emit


@inner
def call(handle: int, first: Array, second: Array, third: Array, out: Array) -> bool:
    """Run the function behind a `Kernel.handle`. False means that it raised."""
    if handle < 0:
        return _call_python(-handle, first, second, third, out) == 1  # type: ignore[call-arg]
    succeeded, result = _call_jitted(handle, first, second, third)  # type: ignore[call-arg]
    if not succeeded or result.size != out.size:
        return False
    for index in range(out.size):
        out[index] = result[index]
    return True


@entry
def _call_rows(handle: int, first: Array, second: Array, third: Array, out: Array) -> None:
    for row in range(len(out)):
        if not call(handle, first[row % len(first)], second[row % len(second)], third, out[row]):
            for index in range(out.shape[1]):
                out[row, index] = np.nan


def as_rows(values: ArrayLike) -> Array:
    """Return the writable, contiguous float64 matrix that compiled code expects."""
    rows = np.ascontiguousarray(values, dtype=np.float64)
    if not rows.flags.writeable:
        rows = rows.copy()
    return rows[None] if rows.ndim == 1 else rows


class _Interrupts(threading.local):
    pending = False


_interrupts = _Interrupts()


def raise_interrupt() -> None:
    """Re-raise a Ctrl-C that landed in a Python kernel, which compiled code cannot pass on."""
    if _interrupts.pending:
        _interrupts.pending = False
        raise KeyboardInterrupt


class Kernel:
    """A function of three vectors that compiled code can call.

    Attributes
    ----------
    handle
        The address: positive for Numba code, negated for a callback into Python.
    size
        The length of the output.
    scratch
        How many spare numbers it can use after a data set. The first is the error that a refit can
        bear. The rest keep a warm start between calls, and begin with NaN while there is none.
    n_latent
        How many latent values it integrates out.
    """

    scratch = n_latent = 0

    def __init__(self, handle: int, size: int, owner: object) -> None:
        self.handle = handle
        self.size = size
        self._owner = owner  # The address is valid only while its owner lives.

    @property
    def compiled(self) -> bool:
        """Whether calls stay outside Python."""
        return self.handle > 0

    def for_context(self, dataset: Array, context: Array) -> "Kernel":
        """Return the kernel to use with another context of the same shape."""
        return self

    def with_scratch(self, datasets: Array, tolerance: float) -> Array:
        """Lend each data set the spare numbers, for evaluations that can bear this error."""
        if not self.scratch:
            return datasets
        spare = np.full((*datasets.shape[:-1], self.scratch), np.nan)
        spare[..., 0] = tolerance
        return np.concatenate([datasets, spare], axis=-1)

    def sampled(
        self, points: Array, dataset: Array, context: Array, rng: np.random.Generator
    ) -> Array:
        """Return the logs of unbiased estimates of a density. Most kernels are exact."""
        return self(points, dataset, context)[:, 0]

    def conditional(self, points: Array, datasets: Array, noise: Array, context: Array) -> Array:
        """Return draws of the latent values that it integrates out. Most kernels have none."""
        return noise

    def __call__(self, first: ArrayLike, second: ArrayLike, third: Array) -> Array:
        """Evaluate row by row, repeating a single row as needed. Rows that raise are NaN."""
        first, second = as_rows(first), as_rows(second)
        count = max(len(first), len(second)) if len(first) and len(second) else 0
        out = np.empty((count, self.size))
        _call_rows(self.handle, first, second, third, out)
        raise_interrupt()
        return out


def jitted_kernel(function: Any, size: int) -> Kernel:
    """Compile a Numba function that returns a tuple of one float64 vector."""
    # This compiles, folding the arguments into a tuple if the function takes *args. Numba passes
    # a tuple as its members, so both kinds of function are called alike.
    _, _, arguments, _ = function.get_call_template(_ARGUMENTS, {})
    result = function.overloads[tuple(arguments)]
    [returned] = result.signature.return_type
    if returned.ndim != 1 or returned.dtype != types.float64:
        raise TypeError(f"A kernel must return one float64 vector, not {returned}.")
    return Kernel(_address(result), size, function)


@cache
def check_convention() -> None:
    """Call a known function by address, once, before anything relies on doing so."""

    def second_unless_negative(first: Array, second: Array, _third: Array) -> tuple[Array]:
        if first[0] < 0:
            raise ValueError
        return (second,)

    try:
        function = numba.njit(
            second_unless_negative, no_cpython_wrapper=True, no_cfunc_wrapper=True
        )
        kernel = jitted_kernel(function, 2)
        # A call with other arguments than the function has could crash, so they are counted first.
        [result] = function.overloads.values()
        actual = list(result.library.get_function(result.fndesc.llvm_func_name).arguments)
        assumed = function.targetctx.call_conv.get_function_type(_RESULT, _ARGUMENTS).args
        if len(actual) != len(assumed):
            raise ConventionError(f"a function takes {len(actual)} arguments, not {len(assumed)}")
        rows = kernel([[1.0], [-1.0]], [2.0, 3.0], np.zeros(1))
    except (AttributeError, TypeError, ValueError, LookupError, NameError, NumbaError) as error:
        raise ConventionError(str(error)) from error
    if not np.array_equal(rows, [[2.0, 3.0], [np.nan, np.nan]], equal_nan=True):
        raise ConventionError(f"a known function returned {rows.tolist()}")


def python_kernel(
    function: Callable[[Array, Array, Array], ArrayLike], lengths: tuple[int, int, int], size: int
) -> Kernel:
    """Wrap a Python function, given the lengths of its inputs and of its output."""
    lock = threading.Lock()

    def view(pointer: Any, length: int) -> Array:
        return np.ctypeslib.as_array(pointer, (length,)) if length else np.empty(0)

    def callback(*pointers: Any) -> int:
        if _interrupts.pending:
            return 0
        try:
            with lock, np.errstate(all="ignore"):
                view(pointers[3], size)[:] = function(*map(view, pointers, lengths))
        except KeyboardInterrupt:
            _interrupts.pending = True
        except Exception:  # noqa: BLE001 - an invalid trial step is a rejected step
            return 0
        return int(not _interrupts.pending)

    wrapped = _CALLBACK(callback)
    return Kernel(-int(ctypes.cast(wrapped, ctypes.c_void_p).value or 0), size, wrapped)

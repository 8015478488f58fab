"""Turns PyTensor graphs into kernels: Numba code where possible, Python calls otherwise."""

import itertools
import logging
import os
import secrets
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any
from weakref import WeakValueDictionary

import cloudpickle
import numpy as np
import pytensor
import pytensor.tensor as pt
from numba.core.bytecode import FunctionIdentity
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor import TensorVariable

from pymc_calibrate.core.native.kernels import Kernel, jitted_kernel, python_kernel
from pymc_calibrate.model.backend.exponential import inline_exponentials, share_logistic_functions
from pymc_calibrate.model.backend.linker import SealedLinker
from pymc_calibrate.model.backend.products import SLOW_REWRITES, with_loop_products
from pymc_calibrate.model.backend.raising import guard_matrices, without_assertions

_log = logging.getLogger("pymc.calibrate")
_INVALID_IS_IMPOSSIBLE = "local_check_parameter_to_ninf_switch"
_BEFORE_FUSION = 40  # A place in PyTensor's order of rewrites, after all that simplify.
_compiling = threading.RLock()
_originals: WeakValueDictionary[str, Any] = WeakValueDictionary()
_received: OrderedDict[str, Any] = OrderedDict()

# Numba numbers its symbols from 1 in every process, so two functions that different processes
# cached can share a symbol, and one then runs for the other (Numba issue 10486). PyTensor 3
# guards against that itself. Each number is drawn afresh, since forked children share a counter.
if isinstance(FunctionIdentity._unique_ids, itertools.count):
    FunctionIdentity._unique_ids = iter(lambda: secrets.randbits(62), None)


def _renew_lock() -> None:
    """Give a forked child its own lock: the thread that held the parent's is not in the child."""
    global _compiling
    _compiling = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@node_rewriter([pt.add, pt.mul])
def _pairwise(_graph: Any, node: Any) -> list[Any] | None:
    """Split a sum or product of many arrays, which would be taken one number at a time."""
    if len(node.inputs) <= 2:
        return None
    operation = pt.add if node.op == pt.add else pt.mul
    return [reduce(operation, (item.astype(node.outputs[0].dtype) for item in node.inputs))]


_SIGN = {"Exp": -745.0, "Sigmoid": -709.0, "Softplus": -745.0}  # Below these they round to 0.


@node_rewriter([pt.gt, pt.ge, pt.lt, pt.le])
def _known_range(_graph: Any, node: Any) -> list[Any] | None:
    """Check a link function's range on its argument, which spares a second pass of `exp`."""
    larger, smaller = node.inputs if node.op in (pt.gt, pt.ge) else node.inputs[::-1]
    strict = node.op in (pt.gt, pt.lt)
    for link, bound, limit in ((larger, smaller, 0), (smaller, larger, 1)):
        name = type(getattr(link.owner and link.owner.op, "scalar_op", None)).__name__
        if name not in _SIGN or link.dtype != "float64" or not all(bound.type.broadcastable):
            continue
        if np.all(getattr(bound, "data", np.nan) == limit):
            [argument] = link.owner.inputs
            if limit == 0:
                return [argument > _SIGN[name] if strict else argument >= -np.inf]
            if name == "Sigmoid" and not strict:
                return [argument <= np.inf]
    return None


def interpret(inputs: Sequence[Any], outputs: Any) -> Callable[..., Any]:
    """Return a function that NumPy evaluates: slow to call, but with nothing to compile."""
    mode = Mode(linker="py", optimizer="fast_compile").including(_INVALID_IS_IMPOSSIBLE)
    mode = mode.register((in2out(_pairwise), _BEFORE_FUSION))
    # Without a C compiler, operations with inner graphs are interpreted too.
    with _compiling, pytensor.config.change_flags(cxx=""):
        function = pytensor.function(list(inputs), outputs, mode=mode, on_unused_input="ignore")
    lock = threading.Lock()  # The function keeps its working values between its steps.

    def call(*arguments: Any) -> Any:
        with lock:
            return function(*arguments)

    return call


def jit(inputs: Sequence[Any], output: TensorVariable) -> tuple[Any, bool]:
    """Return a function in Numba mode, and whether parts of it call back into Python."""
    mode = Mode(SealedLinker(), get_mode("NUMBA").provided_optimizer)
    mode = mode.including(_INVALID_IS_IMPOSSIBLE).excluding(*SLOW_REWRITES)
    mode = mode.register(
        (in2out(inline_exponentials, share_logistic_functions), _BEFORE_FUSION),
        (in2out(guard_matrices, ignore_newtrees=True), _BEFORE_FUSION),
    )
    with _compiling, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        output = without_assertions(output, inputs[0])
        output = rewrite_graph(with_loop_products(output), (), in2out(_known_range))
        function = pytensor.function(list(inputs), output, mode=mode, on_unused_input="ignore")
    function.trust_input = True
    slow = [str(item.message) for item in caught if "object mode" in str(item.message)]
    _log.debug("In Python: %s", slow)
    return function, bool(slow)


class Picklable:
    """Compiled code that travels to other processes as its graph, and compiles once in each."""

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments
        self._key = secrets.token_hex(16)
        _originals[self._key] = self

    @cached_property
    def _payload(self) -> bytes:
        return cloudpickle.dumps(self._arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _receive, (type(self), self._key, self._payload)


def _receive(kind: type[Picklable], key: str, payload: bytes) -> Picklable:
    with _compiling:
        if key in _originals:
            return _originals[key]
        if key not in _received:
            _received[key] = kind(*cloudpickle.loads(payload))
            _received[key]._key = key
        _received.move_to_end(key)
        if len(_received) > 64:
            _received.popitem(last=False)
        return _received[key]


class GraphKernel(Picklable, Kernel):
    """A graph from three float64 vectors of fixed length to one of length `size`."""

    def __init__(
        self, inputs: Sequence[TensorVariable], output: TensorVariable, size: int, purpose: str
    ) -> None:
        Picklable.__init__(self, inputs, output, size, purpose)
        kernel = _compile(inputs, output, size)
        if not kernel.compiled:
            _log.info("Numba cannot compile all of the %s, so it runs slower, in Python.", purpose)
        Kernel.__init__(self, kernel.handle, size, kernel)


def _compile(inputs: Sequence[TensorVariable], output: TensorVariable, size: int) -> Kernel:
    first, second, third = (int(variable.type.shape[0]) for variable in inputs)  # type: ignore[arg-type]
    try:
        function, calls_python = jit(inputs, output)
        with _compiling, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # `vm.jit_fn` is not public, and this is the one place that touches it.
            kernel = jitted_kernel(function.vm.jit_fn, size)
        if not calls_python:
            return kernel
    except Exception:  # noqa: BLE001 - whatever Numba cannot do, NumPy is left to try
        _log.debug("Numba could not compile the graph.", exc_info=True)
        function = interpret(inputs, output)
    return python_kernel(function, (first, second, third), size)

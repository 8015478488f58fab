"""How this package's own loops are compiled: the decorators, and their disk cache."""

import inspect
import logging
import re
import sys
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def _digest_of_compiled_sources(folder: Path) -> str:
    sources = [path.read_bytes() for path in sorted(folder.rglob("*.py"))]
    compiled = [source for source in sources if re.search(rb"@(inner|leaf|intrinsic)\b", source)]
    return sha256(b"".join(compiled)).hexdigest()[:8]


_EDITION = _digest_of_compiled_sources(Path(__file__).parents[1])


def cache_keys(*modules: str) -> Callable[[str], str]:
    """Return a function that names code from these modules in PyTensor's disk cache.

    Call this on import: after an upgrade in a live session, the files differ from what runs.
    """
    source = "".join(inspect.getsource(sys.modules[name]) for name in modules)
    return lambda name: sha256(f"{source}{name}".encode()).hexdigest()


def cached(**options: Any) -> Callable[[Any], Any]:
    """Return a decorator that compiles a function and keeps it on disk.

    Numba checks only the function's own file, so after an upgrade it could load an old copy of
    whatever that calls. The name, under which the code is stored, therefore digests those too.
    """

    def decorate(function: Any) -> Any:
        function.__qualname__ = f"{function.__name__}_{_EDITION}"
        try:
            return numba.njit(cache=True, **_OPTIONS, **options)(function)
        except RuntimeError:  # Numba found no folder that it can write to.
            _note_no_cache()
            return numba.njit(**_OPTIONS, **options)(function)

    return decorate


def is_missing(function: Any) -> bool:
    """Tell whether a `cached` function is yet to be compiled, and can then be kept on disk."""
    if function.signatures or (folder := function.stats.cache_path) is None:
        return False
    return not any(Path(folder).glob(f"*{function.__qualname__}*"))


@cache
def _note_no_cache() -> None:
    logging.getLogger("pymc.calibrate").warning(
        "Numba has no writable cache folder, so pymc_calibrate compiles anew in each session. "
        "Set the environment variable NUMBA_CACHE_DIR to one."
    )


entry = cached(nogil=True, _nrt=False)
"""Decorates compiled functions that Python calls. They allocate nothing.

Their arguments then have no reference count, here or in any function that they are passed to.
Counting takes an atomic operation for each view and each call, which costs as much as a small
model's arithmetic.
"""

inner = numba.njit(no_cpython_wrapper=True, _nrt=True, **_OPTIONS)
"""Decorates compiled functions that only other compiled functions call."""

leaf = numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)
"""Like `inner`, for functions that allocate nothing and so need not count references."""

routine = cached(no_cpython_wrapper=True, _nrt=False)
"""Like `leaf`, for functions that return a float and that compiled code calls by address.

Numba optimises a function again within each caller, and within theirs. A routine is optimised
once, and not at all unless its address is asked for.
"""


@intrinsic
def keep_small(_typing: Any) -> Any:
    """Ask LLVM not to unroll, vectorise or inline the calling function, to compile it sooner."""

    def emit(context: Any, builder: Any, _signature: Any, _values: Any) -> Any:
        builder.function.attributes.add("optsize")
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(), emit

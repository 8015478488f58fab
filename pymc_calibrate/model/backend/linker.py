"""A Numba linker whose functions round alike, whether just compiled or loaded from disk.

Numba copies each callee into its caller and optimises it again, which may reorder its sums. Both
copies keep one symbol, and the first that a process loads serves every call. Which one that is
depends on the disk cache, and a search turns a last digit into another result for the same seed.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.linker import NumbaLinker


class _SealedLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal


class _SealingCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, _library: Any, *arguments: Any) -> None:
        library = _SealedLibrary(target.codegen(), "sealed")
        library.enable_object_caching()
        super().__init__(typing, target, library, *arguments)


class SealedLinker(NumbaLinker):
    """Compiles a graph to a function that calls only its own copies of its parts."""

    def jit_compile(self, fn_and_cache: tuple[Any, str | None]) -> Any:
        function, key = fn_and_cache[0].py_func, fn_and_cache[1]
        function.__qualname__ = "sealed_graph"  # The disk cache must not offer an unsealed one.
        return numba_njit(
            function, final_function=True, cache=key is not None, pipeline_class=_SealingCompiler
        )

"""What a call needs of the user's process, and how it leaves that as it found it."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import numba
from threadpoolctl import ThreadpoolController

from pymc_calibrate.core.native.kernels import ConventionError, check_convention
from pymc_calibrate.errors import CalibrationError


class _Shared:
    """A change to the whole process, made when the first thread enters and undone by the last."""

    def __init__(self, change: Callable[[], AbstractContextManager[Any]]) -> None:
        self._change = change
        self.renew()

    def renew(self) -> None:
        self._lock, self._users, self._stack = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._change())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


one_blas_thread = _Shared(lambda: _libraries().limit(limits=1))
"""A context in which BLAS neither competes with the refits nor varies its rounding."""

# PyMC, PyTensor and Numba change the warning filters as they work. Two threads that do so can
# undo their changes in the wrong order, and leave one in force.
_own_filters = _Shared(warnings.catch_warnings)
_turn = threading.RLock()


def _after_fork() -> None:
    global _turn
    _turn = threading.RLock()
    one_blas_thread.renew()
    _own_filters.renew()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def entry_point() -> Iterator[None]:
    """Wrap a public function. Calls from several threads take turns, except while `waiting`.

    Graphs are built and warnings are given in a call's own turn, so that another call's
    temporary filters cannot hide them.
    """
    with _own_filters:
        _turn.acquire()
        try:
            _check_numba()
            yield
        finally:
            with suppress(RuntimeError):  # Ctrl-C came while `waiting` took the turn back.
                _turn.release()


@contextmanager
def waiting() -> Iterator[None]:
    """Let other calls take their turn while this one waits for its workers."""
    _turn.release()
    try:
        yield
    finally:
        _turn.acquire()


def _check_numba() -> None:
    if numba.config.DISABLE_JIT:
        raise CalibrationError(
            "Numba's compiler is switched off by NUMBA_DISABLE_JIT, and the refits exist only as "
            "compiled code. Unset that environment variable, and restart Python."
        )
    try:
        check_convention()
    except ConventionError as error:
        raise CalibrationError(
            f"Numba {numba.__version__} does not call compiled functions as pymc_calibrate "
            f"expects: {error}. Upgrade pymc-calibrate, or install an earlier Numba."
        ) from error

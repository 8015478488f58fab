"""Lets threads take turns at Python without falling asleep.

A thread that finds the GIL taken sleeps, and on a virtual CPU its waking can take longer than a
whole batch of refits. So compiled code that has finished first spins, briefly, until no other
thread claims to be in Python. The claim is only advice: a stale one costs a bounded wait, and no
result depends on it.
"""

import os
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from pymc_calibrate.core.native.compiling import entry, leaf

Flag = NDArray[np.int64]

TURN: Flag = np.zeros(1, np.int64)
"""1 while a thread is in Python. There is one for the process, as there is one GIL."""

KEEP: Flag = np.zeros(0, np.int64)
"""Stands for `TURN` in a call that is too short to be worth handing over."""

_TURN_SPINS = 100_000  # About half a millisecond.
_NEWS_SPINS = 1_200_000
_SPINS_PER_YIELD = 4_096

# Where threads outnumber the CPUs, the one that is waited for may need this very CPU.
if hasattr(os, "sched_yield"):
    _yield_cpu = types.ExternalFunction("sched_yield", types.int32())
else:
    _yield_cpu = leaf(lambda: 0)


@intrinsic
def _read(_typing: Any, flag: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        data = context.make_array(flag)(context, builder, values[0]).data
        return builder.load_atomic(data, "monotonic", 8)

    return types.int64(flag), emit


@intrinsic
def _swap(_typing: Any, flag: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        data = context.make_array(flag)(context, builder, values[0]).data
        return builder.atomic_rmw("xchg", data, values[1], "monotonic")

    return types.int64(flag, types.int64), emit


@leaf
def _spin(flag: Flag, value: int, spins: int) -> int:
    """Wait while the flag has this value, and return the spins that are left."""
    # Each root waits for the last, which takes some 5 ns on any CPU and leaves its sibling thread
    # nearly the whole core.
    delay = 1.0
    while spins > 0 and delay > 0 and _read(flag) == value:
        spins, delay = spins - 1, np.sqrt(delay + 1.0)
        if spins % _SPINS_PER_YIELD == 0:
            _yield_cpu()
    return spins


@leaf
def give_turn(turn: Flag) -> None:
    """Announce that this thread has left Python."""
    if turn.size:
        _swap(turn, 0)


@leaf
def take_turn(turn: Flag) -> None:
    """Wait until no other thread is in Python, or for as long as that is worth."""
    spins = _TURN_SPINS * turn.size
    while spins > 0:
        taken = _swap(turn, 1)
        spins = _spin(turn, taken, spins - 1) if taken else 0


@entry
def _linger(turn: Flag, news: Flag, seen: int, spins: int) -> None:
    give_turn(turn)
    if _spin(news, seen, spins):
        take_turn(turn)


def leave() -> None:
    """Announce that this thread is about to sleep or end, so that none waits for it."""
    TURN[0] = 0


def linger(news: Flag, seen: int) -> bool:
    """Stay awake for a few milliseconds, or until `news` differs from `seen`. Tell if it does."""
    _linger(TURN, news, seen, _NEWS_SPINS)
    return bool(news[0] != seen)

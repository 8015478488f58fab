"""An exponential and logistic functions that the compiler can vectorise.

Numba calls the C library for each `exp`, which keeps the whole loop around it from using vector
instructions. Most likelihoods have one `exp` for each observation.
"""

import math
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.elemwise import Elemwise

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.native.compiling import cache_keys

_key = cache_keys(__name__)
_SERIES = tuple(1.0 / math.factorial(power) for power in range(12, -1, -1))
_ARTANH = 1.0 / np.arange(33.0, 0.0, -2.0)  # A loop over so long a tuple would not be vectorised.
_LONG = 100  # A shorter array does not repay a loop of its own.


def _exp(x: float) -> float:
    """Return e^r 2^k, where x = r + k log 2 and |r| ≤ log(2) / 2, to about one rounding error."""
    x = -750.0 if x < -750.0 else x
    x = 710.0 if x > 710.0 else x
    rounder = 1.5 * 2.0**52  # A number added to this is rounded to an integer in the last bits.
    shifted = np.float64(x * 1.4426950408889634 + rounder)
    whole = shifted - rounder
    # The first part of log 2 ends in zero bits, so that its product is exact.
    rest = (x - whole * 6.93147180369123816490e-01) - whole * 1.90821492927058770002e-10
    total = _SERIES[0] / 13.0
    for coefficient in _SERIES:
        total = total * rest + coefficient
    # Two factors reach the subnormal numbers and infinity, which one exponent cannot.
    power = shifted.view(np.int64) - np.float64(rounder).view(np.int64)
    half = power >> 1
    first, second = np.int64((half + 1023) << 52), np.int64((power - half + 1023) << 52)
    return total * first.view(np.float64) * second.view(np.float64)  # type: ignore[return-value]


# PyTensor's default would let the compiler reorder the sums, and so undo the rounding.
_inline_exp = numba_njit(_exp, fastmath={"contract"}, forceinline=True)


class InlineExp(ps.Exp):
    """The exponential of a float64, which Numba computes without a call."""

    def __init__(self) -> None:
        self.__dict__.update(vars(ps.exp))  # PyTensor 2 keeps the rule for output types there.


@register_funcify_and_cache_key(InlineExp)
def _compile(_op: InlineExp, **_options: Any) -> tuple[Any, str]:
    return _inline_exp, _key("exp")


@node_rewriter([pt.exp])
def inline_exponentials(_graph: Any, node: Any) -> list[Any] | None:
    """Replace the exponential of an array. This must follow the rewrites that simplify `exp`."""
    [argument] = node.inputs
    if argument.dtype != "float64" or all(argument.type.broadcastable):
        return None
    # Axes of length one keep it apart from the loops around it, which are too busy to vectorise.
    spare = [axis for axis, single in enumerate(argument.type.broadcastable) if single]
    return [pt.expand_dims(Elemwise(InlineExp())(argument.squeeze(spare)), spare)]


class LesserOdds(Op):
    """The odds z = e^-|x| of the rarer outcome, and log(1 + z), for an array of logits."""

    __props__ = ()

    def make_node(self, logits: Any) -> Apply:
        return Apply(self, [logits], [logits.type(), logits.type()])

    def perform(self, _node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.exp(-np.abs(inputs[0]))
        outputs[1][0] = np.log1p(outputs[0][0])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return 2 * list(arguments[-1])


def _lesser_odds(logits: Array) -> tuple[Array, Array]:
    """Take the log as 2 artanh(z / (2 + z)), whose series falls ninefold with each term."""
    flat = logits.ravel()
    odds, logs = np.empty(flat.size), np.empty(flat.size)
    for index in range(flat.size):
        odds[index] = lesser = _inline_exp(-abs(flat[index]))
        half, total = 1.0 / (2.0 + lesser), 0.0
        for term in range(_ARTANH.size):
            total = total * (half * lesser) ** 2 + _ARTANH[term]
        logs[index] = 2.0 * half * total * lesser
    return odds.reshape(logits.shape), logs.reshape(logits.shape)


@register_funcify_and_cache_key(LesserOdds)
def _compile_odds(_op: LesserOdds, **_options: Any) -> tuple[Any, str]:
    return numba_njit(_lesser_odds, fastmath={"contract"}, error_model="numpy"), _key("odds")


@node_rewriter([pt.sigmoid, pt.softplus])
def share_logistic_functions(_graph: Any, node: Any) -> list[Any] | None:
    """Get the logistic function and the softplus of x and of -x from one loop."""
    [signed] = [logits] = node.inputs
    if logits.dtype != "float64" or math.prod(n or _LONG for n in logits.type.shape) < _LONG:
        return None
    if logits.owner and logits.owner.op == pt.neg:
        [logits] = logits.owner.inputs
    odds, logs = LesserOdds()(logits)
    if node.op == pt.softplus:
        return [pt.switch(signed > 0.0, signed, 0.0) + logs]
    return [pt.switch(signed > 0.0, 1.0, odds) / (1.0 + odds)]

"""Compiles the scalars of `max_wald` as one vector, each on a scale without bounds.

A probability's standard error vanishes near 0 and 1, which gives its Wald statistic a very long
tail, and one such scalar would widen every interval. Its log odds do not have that fault.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit

from pymc_calibrate.core.problem import Focus
from pymc_calibrate.model.backend.graphs import name_of, rebuilt
from pymc_calibrate.model.backend.native import GraphKernel
from pymc_calibrate.model.graph.flat import join
from pymc_calibrate.model.graph.quantities import CURVED, Quantity, Reported, element_kernel

Support = tuple[float, float]
Part = tuple[Reported, Support, tuple[int, ...]]
"""A variable, with those of its elements that have one support."""


class _Link(NamedTuple):
    """A scale without bounds. `undoes` names the operation that it is the inverse of."""

    forward: Callable[[Any], Any]
    to_own: Callable[[Any], Any]
    undoes: str = ""


_LINKS = {
    (-np.inf, np.inf): _Link(lambda graph: graph, np.asarray),
    (0.0, np.inf): _Link(pt.log, np.exp, "Exp"),
    (0.0, 1.0): _Link(lambda graph: pt.log(graph) - pt.log1p(-graph), expit, "Sigmoid"),
    (-1.0, 1.0): _Link(pt.arctanh, np.tanh, "Tanh"),
}
_VIEWS = ("ViewOp", "Identity", "DimShuffle", "Reshape", "SpecifyShape", "Alloc")


def together(
    outlines: Sequence[tuple[Reported, Quantity]],
    compiled: dict[tuple[Part, ...], tuple[GraphKernel, GraphKernel]],
) -> list[Quantity]:
    """Give the curved scalars one pair of kernels, which `compiled` keeps for later calls."""
    members: dict[tuple[Reported, Support], list[Quantity]] = {}
    for reported, quantity in outlines:
        if quantity.focus is CURVED:
            members.setdefault((reported, quantity.support), []).append(quantity)
    parts = tuple(
        (reported, support, tuple(reported.positions[item.scalar] for item in own))
        for (reported, support), own in members.items()
    )
    if parts and parts not in compiled:
        compiled[parts] = _kernels(parts)
    linked = {
        item: replace(item, focus=Focus(at, *compiled[parts]), to_own=_LINKS[item.support].to_own)
        for at, item in enumerate(item for own in members.values() for item in own)
    }
    return [linked.get(quantity, quantity) for _, quantity in outlines]


def _argument(graph: Any, operation: str) -> Any:
    """Return a graph without this last operation, or None if it ends otherwise.

    Taking the log odds of a probability would fail where that rounds to 1.
    """
    node = graph.owner
    name = name_of(node.op) if node else None
    if name == operation:
        return node.inputs[0]
    if name == "Switch" and node.inputs[0].owner and name_of(node.inputs[0].owner.op) == "EQ":
        guarded = node.inputs[0].owner.inputs[0] is node.inputs[2]  # As Bambi keeps off 0 and 1.
        return _argument(node.inputs[2], operation) if guarded else None
    if name in (*_VIEWS, "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"):
        inner = _argument(node.inputs[0], operation)
        return None if inner is None else rebuilt(graph, {node.inputs[0]: inner})
    return None


def _kernels(parts: Sequence[Part]) -> tuple[GraphKernel, GraphKernel]:
    pieces = []
    for reported, support, positions in parts:
        link, chosen = _LINKS[support], join([reported.graph])[np.array(positions)]
        argument = _argument(chosen, link.undoes)
        pieces.append(link.forward(chosen) if argument is None else argument)
    flat, names = parts[0][0].flat, [reported.name for reported, *_ in parts]
    vector, unused = join(pieces), pt.tensor(dtype="float64", shape=(1,))
    count = sum(len(positions) for *_, positions in parts)
    return (
        element_kernel(flat, vector, names),
        GraphKernel([flat.point, unused, flat.context], vector, count, "scalars of max_wald"),
    )

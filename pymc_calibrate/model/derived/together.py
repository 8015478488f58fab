"""Compiles the scalars of `max_wald` as one vector, each on a scale without bounds.

A probability's standard error vanishes near 0 and 1, which gives its Wald statistic a very long
tail, and one such scalar would widen every interval. Its log odds do not have that fault.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from scipy.special import expit

from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.problem import Focus
from pymc_calibrate.model.backend.native import GraphKernel
from pymc_calibrate.model.graph.flat import join
from pymc_calibrate.model.graph.quantities import CURVED, Quantity, Reported, element_kernel

Support = tuple[float, float]
Part = tuple[Reported, Support, tuple[int, ...]]
"""A variable, with those of its elements that have one support."""

# PyTensor cancels these against a sigmoid or an exponential, so nothing is lost to rounding.
_LINKS: dict[Support, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    (-np.inf, np.inf): (lambda graph: graph, np.asarray),
    (0.0, np.inf): (pt.log, np.exp),
    (0.0, 1.0): (lambda graph: pt.log(graph) - pt.log1p(-graph), expit),
    (-1.0, 1.0): (pt.arctanh, np.tanh),
}


def together(
    outlines: Sequence[tuple[Reported, Quantity]],
    fit: Fit,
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
        compiled[parts] = _kernels(parts, fit)
    linked = {
        item: replace(item, focus=Focus(at, *compiled[parts]), to_own=_LINKS[item.support][1])
        for at, item in enumerate(item for own in members.values() for item in own)
    }
    return [linked.get(quantity, quantity) for _, quantity in outlines]


def _kernels(parts: Sequence[Part], fit: Fit) -> tuple[GraphKernel, GraphKernel]:
    pieces = []
    for reported, support, positions in parts:
        link, chosen = _LINKS[support][0], np.array(positions)
        # An element that sits on a bound would spoil the others' gradients.
        if np.isin(reported.values(fit.point[None], fit.problem.context), support).any():
            pieces.append(link(join([reported.graph])[chosen]))
        else:
            pieces.append(join([link(reported.graph.astype("float64"))])[chosen])
    flat, names = parts[0][0].flat, [reported.name for reported, *_ in parts]
    vector, unused = rewrite_pregrad(join(pieces)), pt.tensor(dtype="float64", shape=(1,))
    count = sum(len(positions) for *_, positions in parts)
    return (
        element_kernel(flat, vector, names),
        GraphKernel([flat.point, unused, flat.context], vector, count, "scalars of max_wald"),
    )

"""Compiles a simultaneous statistic's scalars as one vector, each on a scale without bounds.

A probability's standard error vanishes near 0 and 1, which gives its Wald statistic a very long
tail, and one such scalar would widen every interval. The linear predictor behind it does not have
that fault, and does not round to a bound either.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.problem import Focus
from pymc_calibrate.model.backend.graphs import name_of, rebuilt, value_ancestors
from pymc_calibrate.model.backend.native import GraphKernel
from pymc_calibrate.model.graph.flat import FlatModel, join
from pymc_calibrate.model.graph.quantities import (
    CURVED,
    Quantity,
    Reported,
    batched,
    element_kernel,
)

Support = tuple[float, float]

_LINKS: dict[Support, tuple[Callable[[Any], Any], Callable[[Array], Array]]] = {
    (-np.inf, np.inf): (lambda graph: graph, np.asarray),
    (0.0, np.inf): (pt.log, np.exp),
    (0.0, 1.0): (lambda graph: pt.log(graph) - pt.log1p(-graph), expit),
    (-1.0, 1.0): (pt.arctanh, np.tanh),
}
_CURVES = ("Sigmoid", "Exp", "Expm1", "Softplus", "Erf", "Erfc", "Tanh")  # Monotone on all reals.
_AFFINE = ("Add", "Sub", "Mul", "TrueDiv", "Neg", "Identity", "Cast", "Second")
_VIEWS = ("ViewOp", "DimShuffle", "Reshape", "SpecifyShape", "Alloc")
_HUGE = 1e300


class _Part(NamedTuple):
    """A variable, with those of its elements that have one support."""

    reported: Reported
    support: Support
    positions: tuple[int, ...]


class _Compiled(NamedTuple):
    """Both kernels, and for each part that had a link of its own, the inverse of that."""

    element: GraphKernel
    vector: GraphKernel
    inverses: list[Callable[[Array, Array], Array] | None]


def together(
    outlines: Sequence[tuple[Reported, Quantity]], context: Array, kept: dict[Any, Any]
) -> list[Quantity]:
    """Give the curved scalars one pair of kernels, which are `kept` for later calls."""
    members: dict[tuple[Reported, Support], list[Quantity]] = {}
    for reported, quantity in outlines:
        if quantity.focus is CURVED:
            members.setdefault((reported, quantity.support), []).append(quantity)
    parts = tuple(
        _Part(reported, support, tuple(reported.positions[item.scalar] for item in own))
        for (reported, support), own in members.items()
    )
    if parts and parts not in kept:
        kept[parts] = _compile(parts)
    linked: dict[Quantity, Quantity] = {}
    for number, own in enumerate(members.values()):
        element, vector, inverses = kept[parts]
        for column, item in enumerate(own):
            to_own = _LINKS[item.support][1]
            if inverses[number]:
                to_own = partial(_undone, inverses[number], context, column)
            first, last = to_own(np.array([-_HUGE, _HUGE])).tolist()
            low, high = (end * np.inf if abs(end) > _HUGE**0.5 else end for end in (first, last))
            linked[item] = replace(
                item,
                focus=Focus(len(linked), element, vector),
                to_own=to_own,
                support=(min(low, high), max(low, high)),
                increasing=first < last,
            )
    return [linked.get(quantity, quantity) for _, quantity in outlines]


def _undone(inverse: Callable[..., Array], context: Array, column: int, working: Array) -> Array:
    return inverse(np.ravel(working), context)[:, column].reshape(np.shape(working))


def _compile(parts: Sequence[_Part]) -> _Compiled:
    flat, hole = parts[0].reported.flat, pt.dscalar()
    pieces, inverses = [], []
    for reported, support, positions in parts:
        chosen = join([reported.graph])[np.array(positions)]
        predictor, inverse, bends = _unlinked(flat, chosen, hole)
        pieces.append(predictor if bends else _LINKS[support][0](chosen))
        inverse = rebuilt(inverse, {flat.point: pt.constant(flat.initial_point)})  # For its shapes.
        inverses.append(batched([hole], flat.context, inverse) if bends else None)
    vector, unused = join(pieces), pt.tensor(dtype="float64", shape=(1,))
    count = sum(len(part.positions) for part in parts)
    return _Compiled(
        element_kernel(flat, vector, [part.reported.name for part in parts]),
        GraphKernel([flat.point, unused, flat.context], vector, count, "simultaneous scalars"),
        inverses,
    )


def _unlinked(flat: FlatModel, graph: Any, hole: Any) -> tuple[Any, Any, bool]:
    """Strip the monotone steps that a graph ends in, such as an inverse link and a count of trials.

    Return what is left, those steps as a function of `hole`, and whether any is more than affine.
    """
    inputs, name = (graph.owner.inputs, name_of(graph.owner.op)) if graph.owner else ([], "")
    test = inputs[0].owner if name == "Switch" else None
    if test and name_of(test.op) == "EQ" and test.inputs[0] is inputs[2]:
        return _unlinked(flat, inputs[2], hole)  # Bambi keeps probabilities off 0 and 1 like this.
    moving = [at for at, item in enumerate(inputs) if flat.point in value_ancestors([item])]
    moving = [at for at in moving if (name, at) != ("Second", 0)]
    view = name in _VIEWS or name in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
    single = moving == [0] if view or name == "TrueDiv" else len(moving) == 1
    if not (single and (view or name in _CURVES + _AFFINE) and inputs[moving[0]].dtype[0] == "f"):
        return graph, pt.full_like(graph, hole), False
    inner = inputs[moving[0]]
    predictor, inverse, bends = _unlinked(flat, inner, hole)
    if view:
        predictor = rebuilt(graph, {inner: predictor})
    else:
        predictor = pt.broadcast_arrays(predictor, *(i for i in inputs if i is not inner))[0]
    return predictor, rebuilt(graph, {inner: inverse}), bends or name in _CURVES

"""Rounds the kinks of a likelihood, so that quantile regressions and broken sticks can be refitted.

Only the fits see the rounded density. Data are drawn from the exact model, and any fixed rule for
fitting them gives a valid statistic.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_calibrate.model.backend.graphs import family_of, name_of, rewritten, value_ancestors
from pymc_calibrate.model.graph.flat import FlatModel

Logps = dict[Variable, Any]

_PEAK = 0.5  # Over the root of the rows, so that the bend holds more of them but biases less.
_HINGE = 0.05  # Of the gap between a predictor's values. More would bias a fit to precise data.


def _laplace(value: Any, centre: Any, scale: Any) -> tuple[Any, Any]:
    return -pt.log(2.0 * scale), (value - centre) / scale


def _asymmetric(value: Any, rate: Any, kappa: Any, centre: Any) -> tuple[Any, Any]:
    both, gap = kappa + 1.0 / kappa, rate * (value - centre) / 2.0
    return pt.log(rate / both) - (kappa - 1.0 / kappa) * gap, both * gap


# Each log density is its first part less the absolute value of its second.
_PARTS: dict[str, Callable[..., tuple[Any, Any]]] = {
    "LaplaceRV": _laplace,
    "AsymmetricLaplaceRV": _asymmetric,
}

# Each operation, as a function of max(first - second, 0) and of those two.
_RAMPS: dict[str, Callable[..., Any]] = {
    "Maximum": lambda ramp, _, second: second + ramp,
    "Minimum": lambda ramp, first, _: first - ramp,
    "Abs": lambda ramp, first: 2.0 * ramp - first,
}


def with_round_peaks(flat: FlatModel, logps: Logps) -> Logps:
    """Put a hyperbola in place of the absolute value in each Laplace outcome's density.

    With random effects they stay as they are, since that integral reads the curvature at each row.
    """
    source, logps = flat.source, dict(logps)
    for rv in [] if source.latent else source.observed:
        if parts := _PARTS.get(family_of(op := rv.owner.op)):
            known = source.free + source.summed + source.observed
            given = flat.at_values(op.dist_params(rv.owner), known)
            smooth, inside = parts(flat.value_vars[rv], *given)
            logps[rv] = smooth - pt.sqrt(inside**2 + _PEAK**2 / np.float64(flat.values[rv].size))
    return logps


def _summands(graph: Any) -> list[Any]:
    if graph.owner and name_of(graph.owner.op) in ("Add", "Sub", "Neg"):
        return [part for item in graph.owner.inputs for part in _summands(item)]
    return [graph]


def _predictor(flat: FlatModel, inputs: list[Any]) -> Any:
    """Return the fixed array that these compare with an unknown knot, if that is all they do."""
    unknown, free = set(flat.value_vars.values()), {flat.value_vars[rv] for rv in flat.source.free}
    parts = [part for item in inputs for part in _summands(item)]
    reads = {part: unknown.intersection(value_ancestors([part])) for part in parts}
    arrays = [part for part in parts if not all(part.type.broadcastable)]
    moving = set().union(*reads.values())
    return (
        arrays[0] if len(arrays) == 1 and not reads[arrays[0]] and set() < moving <= free else None
    )


def _widths(x: Any) -> Any:
    """Return each value's gap to the nearest other one, shared among the rows that have it."""
    values = x.ravel().astype("float64")
    order = pt.sort(values)
    first, last = (pt.searchsorted(order, values, side) for side in ("left", "right"))
    padded = pt.concatenate([[-np.inf], order, [np.inf]])
    gaps = pt.minimum(values - padded[first], padded[last + 1] - values) / (last - first)
    return pt.switch(gaps < np.inf, gaps, 1e-9).reshape(x.shape, ndim=x.ndim)


def _ramp(gap: Any, width: Any) -> Any:
    """Return max(gap, 0), exactly beyond the width and with two derivatives within it."""
    inside = pt.clip(gap / width, -1.0, 1.0)
    return pt.switch(gap > width, gap, width * (inside + 1.0) ** 3 * (3.0 - inside) / 16.0)


def with_round_hinges(flat: FlatModel, logps: Logps) -> Logps:
    """Round each hinge in a predictor, such as max(x - knot, 0)."""

    def rounded(node: Apply, inputs: list[Any]) -> Any:
        ramped = _RAMPS.get(name_of(node.op).removeprefix("Scalar")) if len(inputs) < 3 else None
        if not ramped or (x := _predictor(flat, node.inputs)) is None:
            return None
        width = pt.specify_shape(_widths(x), x.type.shape)
        return ramped(_ramp(inputs[0] - sum(inputs[1:]), _HINGE * width), *inputs)

    drawn = flat.source.observed + flat.source.redrawn
    return logps | dict(zip(drawn, rewritten([logps[rv] for rv in drawn], rounded), strict=True))

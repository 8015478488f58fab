"""Recipes for the time-series families, each of which continues from its first values."""

from collections.abc import Callable
from typing import Any

import pytensor.tensor as pt
from pytensor import scan
from pytensor.tensor import TensorVariable

from pymc_calibrate.model.graph.flat import Shape
from pymc_calibrate.model.simulation.recipes import Draw, spread


def _shaped(value: Any, shape: Shape) -> TensorVariable:
    full = pt.broadcast_to(value, shape).astype("float64")
    return pt.specify_shape(full, shape) if shape else full


def _shocks(draw: Draw, known: int) -> TensorVariable:
    """Return Normal noise for each step after the known ones, with time on the first axis."""
    *batch, length = draw.shape
    return draw.sized((length - known, *batch)).normal()


def _joined(start: Any, later: Any) -> TensorVariable:
    return pt.concatenate([start, pt.moveaxis(later, 0, -1)], axis=-1)


def _autoregression(op: Any, draw: Draw, rhos: Any, scale: Any, start: Any, _: Any) -> Any:
    shape = (*draw.shape[:-1], op.ar_order)
    shocks, start = spread(scale) * _shocks(draw, op.ar_order), _shaped(start, shape)
    if op.constant_term:
        shocks, rhos = shocks + rhos[..., 0], rhos[..., 1:]

    def advance(shock: Any, recent: Any, weights: Any) -> Any:
        new = shock + pt.sum(recent * weights, axis=-1)
        return pt.specify_shape(pt.concatenate([recent[..., 1:], new[..., None]], -1), shape)

    states = scan(advance, [shocks], [start], [rhos[..., ::-1]], return_updates=False)
    return _joined(start, states[..., -1])


def _euler_maruyama(op: Any, draw: Draw, start: Any, _: Any, *parameters: Any) -> Any:
    batch = draw.shape[:-1]

    def advance(shock: Any, last: Any, *given: Any) -> Any:
        drift, noise = op.sde_fn(last, *given)
        scale = spread(pt.as_tensor(noise))  # The user's function may return a plain number.
        return _shaped(last + op.dt * drift + op.dt**0.5 * scale * shock, batch)

    start = _shaped(start, batch)
    later = scan(advance, [_shocks(draw, 1)], [start], list(parameters), return_updates=False)
    return _joined(start[..., None], later)


def _garch(_op: Any, draw: Draw, *inputs: Any) -> Any:
    *weights, volatility, start, _ = inputs
    batch, (omega, alpha, beta), shocks = draw.shape[:-1], weights, _shocks(draw, 1)

    def advance(shock: Any, variance: Any, omega: Any, alpha: Any, beta: Any) -> Any:
        return omega + (alpha * shock**2 + beta) * variance

    first = _shaped(omega + alpha * start**2 + beta * volatility**2, batch)
    later = scan(advance, [shocks], [first], weights, return_updates=False)
    variances = pt.concatenate([first[None], later[:-1]])
    return _joined(_shaped(start, batch)[..., None], pt.sqrt(variances) * shocks)


SERIES: dict[str, Callable[..., TensorVariable]] = {
    "AutoRegressiveRV": _autoregression,
    "EulerMaruyamaRV": _euler_maruyama,
    "GARCH11RV": _garch,
}
"""Recipes by the class name of PyMC's operation. A random walk needs none: it is a sum."""

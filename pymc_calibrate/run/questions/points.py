"""Reads `{name: value}`, on the variables' own scales, as an unconstrained point."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.graph.hierarchy import explain_latent
from pymc_calibrate.model.graph.observations import axis_orders
from pymc_calibrate.model.program import Program

_SOME_ALONE = (
    " To test some alone, whatever the others are, call hypothesis_test with the same dict."
)


def _check_names(
    program: Program, known: Sequence[str], given: Collection[Any], argument: str
) -> None:
    free = program.free_names
    imputed = {*program.source.missing, *(rv.name for rv in program.source.imputed)}
    for name in given:
        if name not in imputed:
            explain_latent(program.source, str(name))
    # pm.find_MAP also returns Deterministics and transformed values. They follow from these.
    allowed = {*known, *program.source.left_out, *imputed}
    unknown = [name for name in given if name not in allowed and not str(name).endswith("__")]
    if unknown or not set(free) <= set(given):
        fault = f"has {listing(unknown)}" if unknown else f"lacks {listing(set(free) - set(given))}"
        raise CalibrationError(
            f"{argument} {fault}. Give one value for each free variable: {listing(free, 20)}."
            + _SOME_ALONE * (argument == "point")
        )


def _own(program: Program, name: str, given: Any, argument: str) -> Array:
    value, orders = axis_orders(program.source, name, given)
    for axis, order in orders.items():
        value = value.take(order, axis)
    if value.shape not in ((), shape := program.reported(name).shape):
        raise CalibrationError(
            f"{argument} has the shape {value.shape} for '{name}', which needs {shape}."
        )
    return np.broadcast_to(value, shape)


def read_points(
    program: Program, known: Sequence[str], points: Sequence[Any], argument: str, context: Array
) -> Array:
    """Return a row for each point. Names that are `known`, but no parameters, are passed over."""
    flat, free = program.flat, program.free_names
    for point in (point for point in points if not isinstance(point, Mapping)):
        raise CalibrationError(
            f"{argument} must be a dict with a value for each of {listing(free)}, not {point!r}."
        )
    centres = {  # A simulation may leave the start of a latent series at its prior's centre.
        rv.name: flat.initial_point[flat.parameters.slices[rv]].reshape(flat.parameters.shapes[rv])
        for rv in program.source.starts.values()
        if argument == "truth"
    }
    points = [centres | dict(point) for point in points]
    for names in dict.fromkeys(map(tuple, points)):
        _check_names(program, known, names, argument)
    own = {
        name: np.array([_own(program, name, at[name], argument) for at in points]) for name in free
    }
    found = program.unconstrain(own, context)
    invalid = flat.owners(np.flatnonzero(~np.isfinite(found).all(axis=0))) or [
        name
        for name, values in own.items()
        if not np.allclose(
            program.reported(name).values(found, context), values.reshape(len(found), -1)
        )
    ]
    if invalid:
        raise CalibrationError(
            f"{argument} has a value for {listing(invalid)} that is not strictly inside its "
            "support. Give values on the variable's own scale, off its bounds."
        )
    return found

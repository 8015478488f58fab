"""Reads everyday hypotheses, in which a name stands for all its elements and a bound is a value."""

from collections.abc import Callable, Mapping, Sequence
from itertools import starmap
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.fitting.profile import Profile
from pymc_calibrate.core.problem import evaluate_foci
from pymc_calibrate.core.statistics import MarginalFAB
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import Scalar
from pymc_calibrate.model.graph.observations import axis_orders
from pymc_calibrate.model.graph.quantities import Quantity
from pymc_calibrate.run.analysis import Analysis
from pymc_calibrate.run.everyday.likeliest import Likeliest
from pymc_calibrate.run.questions.hypotheses import ranges_of, side_of, working_range
from pymc_calibrate.run.questions.scopes import check_smooth, foci_of
from pymc_calibrate.run.request import Request
from pymc_calibrate.run.testing import Trial

Ends = tuple[float, float]


def by_scalar(analysis: Analysis, given: Mapping[Any, Any], argument: str) -> dict[Scalar, Any]:
    """Give each element of a named variable its value: the same for all, or its own of an array."""
    catalogue = analysis.catalogue
    found: dict[Scalar, Any] = {}
    for key, value in given.items():
        name = str(getattr(key, "name", key))
        whole = catalogue.reported(name) if name in catalogue.names else None
        scalars, values = whole.scalars if whole else catalogue.labelled([name]), None
        if whole and whole.shape and not isinstance(value, tuple | Real | str):
            values = _in_order(analysis, name, value)
            if values.shape not in (whole.shape, ()):
                raise CalibrationError(
                    f"{argument} has the shape {values.shape} for '{name}', which needs "
                    f"{whole.shape}. Give one number for all elements, or one for each."
                )
        for at, scalar in enumerate(scalars):
            if scalar in found:
                raise CalibrationError(f"{argument} names '{scalar.label}' twice. Keep one.")
            found[scalar] = value if values is None else values.flat[at % values.size]
    return found


def _in_order(analysis: Analysis, name: str, value: Any) -> Array:
    """Return an array's entries, in the model's order if they are labelled."""
    if not isinstance(value, pd.Series | pd.DataFrame | xr.DataArray):
        return np.asarray(value, dtype=object)
    values, orders = axis_orders(analysis.program.source, name, value)
    for axis, order in orders.items():
        values = values.take(order, axis)
    return values


def nulls_of(analysis: Analysis, null: Any) -> float | dict[Scalar, float] | None:
    """Check the argument `null`, as far as that needs no fit."""

    def number(value: Any) -> float:
        value = value.item() if getattr(value, "ndim", None) == 0 else value
        if isinstance(value, bool) or not isinstance(value, Real) or not isfinite(value):
            raise CalibrationError(
                f"null must be a finite number or {{label: number}}, and has {value!r}. For a "
                "range, call hypothesis_test."
            )
        return float(value)

    if isinstance(null, Mapping):
        return {key: number(at) for key, at in by_scalar(analysis, null, "null").items()}
    return None if null is None else number(null)


def nulls_by_label(
    null: float | dict[Scalar, float] | None, quantities: Sequence[Quantity]
) -> dict[str, float]:
    """Return the rows' nulls. A single number serves the rows that can take it."""
    rows = {quantity.scalar: quantity for quantity in quantities}
    if null is None:
        return {}
    if not isinstance(null, dict):
        able = [key for key, row in rows.items() if row.support[0] <= null <= row.support[1]]
        null = dict.fromkeys(able or rows, null)
    shown = {scalar.variable for scalar in null if scalar in rows}
    if absent := [scalar.label for scalar in null if scalar.variable not in shown]:
        raise CalibrationError(
            f"null has {listing(absent)}, which is no row of this table. Its rows are "
            f"{listing(row.label for row in quantities)}. Add it to var_names."
        )
    for scalar in rows.keys() & null.keys():
        _check_support(rows[scalar], (null[scalar], null[scalar]))
    return {scalar.label: value for scalar, value in null.items() if scalar in rows}


def _check_support(quantity: Quantity, ends: Ends) -> None:
    (low, high), (first, last) = quantity.support, ends
    if last < low or first > high:
        raise CalibrationError(
            f"'{quantity.label}' lies between {low:g} and {high:g}, so it cannot be "
            f"{last if last < low else first:g}. Give a value in that range, on its own scale."
        )


def is_bound(quantity: Quantity, ends: Ends) -> bool:
    """Tell whether a range holds nothing but one of the scalar's own bounds."""
    return ends[1] == quantity.support[0] or ends[0] == quantity.support[1]


def working_ends(quantity: Quantity, ends: Ends, likeliest: Likeliest) -> Array:
    """Convert a range to the working scale, where a bound is infinitely far away."""
    _check_support(quantity, ends)
    if is_bound(quantity, ends):
        return likeliest.at_bound(quantity, quantity.support[ends[0] == quantity.support[1]])
    return working_range(quantity, ends)


def essential(ranges: dict[Quantity, Ends], fit: Fit) -> dict[Quantity, Ends]:
    """Leave out the equalities that follow from others, as the last of a sum to zero does."""
    moving = [quantity for quantity in ranges if quantity.focus is not None]
    check_smooth(moving, fit)
    context = fit.problem.context
    kept: list[int] = []
    equalities = all(ranges[item][0] == ranges[item][1] for item in moving)
    slopes = evaluate_foci(foci_of(moving), fit.point, context)[1] @ fit.frame.basis.T
    errors = np.linalg.norm(slopes, axis=1)
    for at in range(len(moving)):
        rank = np.linalg.matrix_rank((slopes / errors[:, None])[[*kept, at]], tol=1e-7)
        if rank > len(kept) or not equalities:
            kept.append(at)
    held = [moving[at] for at in kept]
    values = {item: (item.estimate, 0.0) for item in ranges if item.focus is None}
    if len(held) < len(moving):
        targets = [item.to_working(np.array(ranges[item][:1])).item() for item in held]
        finite = np.isfinite(targets).all()
        solved = Profile(fit, foci_of(held))(np.array(targets)) if finite else None
        if solved is None:
            return {item: ranges[item] for item in moving}
        there = evaluate_foci(foci_of(moving), solved[1], context)[0]
        for item, value, error in zip(moving, there, errors, strict=True):
            if item not in held:
                own = item.to_own(value + np.array([0.0, 1e-3 * error]))
                values[item] = own[0], abs(own[1] - own[0])
    for item, (value, slack) in values.items():
        if not ranges[item][0] - slack <= value <= ranges[item][1] + slack:
            cause = "is always" if item.focus is None else "follows from the others, and is then"
            raise CalibrationError(
                f"The hypothesis cannot hold: '{item.label}' {cause} {value:z.4g}. Leave it out."
            )
    if not held:
        raise CalibrationError(
            f"{listing(item.label for item in ranges)} does not change with the parameters, so "
            "there is nothing to test. Choose a scalar that does."
        )
    return {item: ranges[item] for item in held}


def posed(
    request: Request, hypothesis: Mapping[str, Any], one_sided: Any, find: Callable[[], Fit]
) -> tuple[Trial, int, bool]:
    """Return a hypothesis's test, its side, and whether it has a scalar on its own bound.

    The fit is found only once the hypothesis has been read.
    """
    analysis = request.analysis
    each = by_scalar(analysis, hypothesis, "The hypothesis")
    ends = ranges_of({scalar.label: at for scalar, at in each.items()}, one_sided, MarginalFAB)
    fit = find()
    chosen, likeliest = analysis.catalogue.quantities(list(each), fit), Likeliest(fit)
    own = essential(dict(zip(chosen, ends, strict=True)), fit)
    ranges = {item: working_ends(item, at, likeliest) for item, at in own.items()}
    # A bound has one side as it is.
    signed = one_sided and not is_bound(chosen[0], ends[0])
    side = side_of(hypothesis, ranges[chosen[0]]) if signed else 0
    on_bound = any(starmap(is_bound, own.items()))
    return Trial.of(request, MarginalFAB, fit, ranges, side), side, on_bound

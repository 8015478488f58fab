"""Finds the censoring bounds that were written from the outcome, and replaces them by flags.

A row that ended in an event does not show when it would have been censored, so its bound in the
model is a placeholder. A simulated row needs a real one: a common limit, or a draw from a law that
is estimated.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.errors import CalibrationError, warn
from pymc_calibrate.model.backend.graphs import family_of, value_ancestors
from pymc_calibrate.model.graph.source import Censoring, Source, Values, evaluate

REWRITE = (
    "pm.Censored(name, dist, lower=None, upper=np.where(event, np.inf, time), observed=time) "
    "over all rows, and pass censoring='independent'"
)
"""How to write survival times with drop-out."""

_NAMES = {-1: "lower", 1: "upper"}


def _bound(rv: Variable, sign: int) -> Variable:
    return rv.owner.inputs[1 if sign < 0 else 2]


def _fixed_bounds(source: Source, values: Values) -> dict[tuple[Any, int], Array]:
    """Return the bounds that no variable moves, for each row of each censored outcome."""
    found, random = {}, {*source.free, *source.redrawn, *source.imputed, *source.observed}
    for rv in source.observed:
        for sign in _NAMES if family_of(rv.owner.op) == "CensoredRV" else ():
            if random.isdisjoint(ancestors([_bound(rv, sign)])):
                [bound] = evaluate([_bound(rv, sign)], values)
                try:
                    found[rv, sign] = np.broadcast_to(bound, values[rv].shape)
                except ValueError:  # The simulator explains shapes that do not fit.
                    continue
    return found


def _is_placeholder(bound: Array, outcome: Array, hit: NDArray[np.bool_]) -> bool:
    """Tell whether the uncensored rows' bounds are unlike the others, as no design makes them."""
    if hit.all() or not hit.any():
        return False
    rest, events = bound[~hit], outcome[~hit]
    if (rest == rest[0]).all():
        return not (bound[hit] == rest[0]).any()
    with np.errstate(all="ignore"):
        follows = [rest - events, rest / events]
        return np.unique(events).size > 3 and any(np.allclose(x, x[0], atol=0) for x in follows)


def written_from_outcome(source: Source, values: Values) -> list[str]:
    """Name the outcomes whose bounds tell which rows are censored. Equal values tell nothing."""
    found = []
    for (rv, _), bound in _fixed_bounds(source, values).items():
        if np.ptp(values[rv]) and _is_placeholder(bound, values[rv], bound == values[rv]):
            found.append(str(rv.name))
    return found


def find_censoring(source: Source, values: Values, independent: bool) -> tuple[Censoring, ...]:
    """Return the bounds that are no part of the design. `independent` is the user's word."""
    own_values = source.values | _own_outcomes(source)
    found, own = [], _fixed_bounds(source, own_values)
    for (rv, sign), bound in _fixed_bounds(source, values).items():
        outcome, hit = values[rv], bound == values[rv]
        if np.array_equal(own.get((rv, sign)), bound):  # type: ignore[arg-type]
            _check_new_outcomes(rv, sign, bound, outcome, own_values[rv])
        if hit.all():
            _check_split(source, rv)
        varies = hit.any() and bound.min() < bound.max()
        if not ((independent and varies) or _is_placeholder(bound, outcome, hit)):
            _warn_of_stand_in(rv, sign, bound, hit)
            continue
        _check_supported(source, rv, sign, int((sign * outcome > sign * bound).sum()))
        limit, counts = float(bound[hit][0]), np.dtype(rv.owner.inputs[0].dtype).kind != "f"
        # A count that is censored at a limit is that or more, so an exact one there has passed it.
        passes = np.greater_equal if counts else np.greater
        common = (bound[hit] == limit).all() and not passes(
            sign * outcome[~hit], sign * limit
        ).any()
        if not common and (counts or not independent):
            remedy = (
                "Their law can be estimated for continuous outcomes alone. Give"
                if counts
                else "If rows are censored for reasons that have nothing to do with their outcome, "
                "pass censoring='independent'. Or give"
            )
            raise CalibrationError(
                f"The {_NAMES[sign]} censoring bound of '{rv.name}' was computed from the outcome: "
                f"only the censored rows have a real one. {remedy} every row the bound at which it "
                "would have been censored, such as its time to the end of follow-up."
            )
        found.append(Censoring(rv, sign, None if independent and not counts else limit))
    return tuple(found)


def _warn_of_stand_in(rv: Variable, sign: int, bound: Array, hit: NDArray[np.bool_]) -> None:
    """Point out that the end of a study may stand in for the bounds that are not known."""
    others = np.setdiff1d(bound[hit], bound[~hit]).size
    if np.unique(bound[~hit]).size == 1 and others > 2:
        warn(
            f"All uncensored rows of '{rv.name}' have the same {_NAMES[sign]} censoring bound, and "
            f"{others} other bounds belong to censored rows alone. They are taken as fixed by the "
            "design. If those rows dropped out, pass censoring='independent'."
        )


def _own_outcomes(source: Source) -> Values:
    censored = [rv for rv in source.observed if family_of(rv.owner.op) == "CensoredRV"]
    arrays = evaluate([source.observations[rv] for rv in censored], source.values)
    return dict(zip(censored, arrays, strict=True))


def _check_new_outcomes(rv: Variable, sign: int, bound: Array, new: Array, old: Array) -> None:
    """Refuse new outcomes beside bounds that were written from the model's own."""
    moved = new != old
    stale = (bound == old) | np.isin(new, bound)
    if _is_placeholder(bound, old, bound == old) and (moved & stale).any():
        raise CalibrationError(
            f"data has new values for '{rv.name}', but its {_NAMES[sign]} censoring bound still "
            "marks the rows that are censored in the model's own. Keep the bound in a pm.Data and "
            "pass both, or build the model on these data."
        )


def _check_split(source: Source, rv: Any) -> None:
    """Refuse censored rows in one variable, with the uncensored ones in another."""
    parameters = set(value_ancestors([rv])).intersection(source.free)
    for other in source.observed:
        same = type(other.owner.op) is type(rv.owner.inputs[0].owner.op)
        if same and parameters.intersection(value_ancestors([other])):
            raise CalibrationError(
                f"Every row of '{rv.name}' is censored and none of '{other.name}' can be, so the "
                "rows seem to be split by their outcome, which no simulation can repeat. Write "
                f"one {REWRITE}."
            )


def _check_supported(source: Source, rv: Any, sign: int, beyond: int) -> None:
    if beyond:
        raise CalibrationError(
            f"{beyond} values of '{rv.name}' lie beyond their {_NAMES[sign]} censoring bound, "
            "where the model gives them no density. A censored row's value must equal its bound."
        )
    for other in source.observed + source.redrawn + source.potentials:
        if other is not rv and rv in set(value_ancestors([other])):
            raise CalibrationError(
                f"'{other.name}' depends on '{rv.name}', whose {_NAMES[sign]} censoring bound is "
                "known for the censored rows alone. Give every row the bound at which it would "
                "have been censored."
            )


def flags_of(side: Censoring, values: Values) -> NDArray[np.bool_]:
    """Return which rows are censored on this side."""
    return evaluate([_bound(side.rv, side.sign)], values)[0] == values[side.rv]


def sets_bound(side: Censoring, data: Variable) -> bool:
    """Tell whether a replaced bound reads this `pm.Data`."""
    return data in set(value_ancestors([_bound(side.rv, side.sign)]))


def design_inputs(source: Source, variable: Variable) -> list[Variable]:
    """Return a variable's inputs, but for the bounds that are replaced."""
    replaced = [_bound(side.rv, side.sign) for side in source.censoring if side.rv is variable]
    return (
        [item for item in variable.owner.inputs if item not in replaced] if variable.owner else []
    )


def with_bounds(source: Source, rv: Any, bounds: dict[Censoring, Any]) -> Any:
    """Return an observed variable with its replaced bounds taken from these, or else removed."""
    if not (sides := {side.sign: side for side in source.censoring if side.rv is rv}):
        return rv
    lower, upper = (
        bounds.get(sides[sign]) if sign in sides else _unless_open(_bound(rv, sign))
        for sign in _NAMES
    )
    return pm.Censored.dist(rv.owner.inputs[0], lower=lower, upper=upper)


def _unless_open(bound: Any) -> Any:
    """Return None for a bound that censors nothing, which spares the density a tail."""
    return None if isinstance(bound, pt.TensorConstant) and np.isinf(bound.data).all() else bound

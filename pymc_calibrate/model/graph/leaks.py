"""Finds predictors, bounds and lags that were computed from the outcome.

Simulation redraws the outcome and keeps all else fixed. A copy of the outcome among the fixed
inputs would stay behind, and the simulated data would come from a process that nobody meant.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy.special import ndtr

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.errors import CalibrationError
from pymc_calibrate.model.backend.graphs import family_of, value_ancestors
from pymc_calibrate.model.backend.native import interpret
from pymc_calibrate.model.graph.censoring import REWRITE, design_inputs
from pymc_calibrate.model.graph.flat import FlatModel
from pymc_calibrate.model.graph.source import Source, Values, evaluate

_LAGS = 12
_UNLIKELY = 0.003  # With the skew of few events, true counts fall below it once in a hundred.
_UNKNOWN = "The design that produced the data is then unknown"


def check_leaks(source: Source, values: Values) -> None:
    """Refuse a model whose fixed inputs contain its outcome."""
    rvs = source.free + source.observed
    for user in source.observed + source.potentials:
        inputs = list(value_ancestors(design_inputs(source, user), rvs))
        for rv, data in source.observations.items():
            for holder in set(value_ancestors([data])) & set(inputs) & set(source.data.values()):
                if _feeds_both(source, values, holder, data, inputs):
                    raise CalibrationError(
                        f"The pm.Data '{holder.name}' holds the observations of '{rv.name}' and is "
                        f"also an input of '{user.name}'. {_UNKNOWN}. {_remedy(rv, user)}"
                    )
            outcome = values[rv].ravel()
            holders = set(value_ancestors([data])) & set(source.values)
            for fixed in (item for item in inputs if item not in holders):
                for column in _columns(fixed, source, values, outcome.size):
                    if relation := _relation(column, outcome):
                        name = f"'{fixed.name}'" if fixed.name else "A constant"
                        raise CalibrationError(
                            f"{name} among the inputs of '{user.name}' equals {relation} "
                            f"'{rv.name}'. {_UNKNOWN}. {_remedy(rv, user)}"
                        )


def copied_outcome(source: Source, values: Values, graph: Variable) -> str | None:
    """Name an outcome whose observed values a graph reads as fixed numbers."""
    inputs = list(value_ancestors([graph], [*source.free, *source.redrawn, *source.observed]))
    for rv, data in source.observations.items():
        holders, outcome = set(value_ancestors([data])) & set(source.values), values[rv].ravel()
        columns = (x for item in inputs for x in _columns(item, source, values, outcome.size))
        if data in holders.intersection(inputs) or any(_relation(x, outcome) for x in columns):
            return str(rv.name)
    return None


def survival_as_counts(flat: FlatModel, values: Values, mode: Array) -> Iterator[str]:
    """Name the Poisson outcomes of 0 and 1 whose exposures seem to end at their events.

    True events fall on the longer exposures, and some share a row. This multiplies the chances of
    exposures as short as theirs, and of all events lying apart.
    """
    source = flat.source
    for rv in source.observed:
        if family_of(rv.owner.op) != "PoissonRV" or values[rv].max() != 1:
            continue
        if not set(source.summed).isdisjoint(value_ancestors([rv])):
            continue
        rvs = [*source.free, *source.latent, *source.observed]
        [graph] = flat.lower(flat.at_values([rv.owner.inputs[-1]], rvs))
        mean = interpret([flat.point, flat.latent, flat.dataset, flat.context], graph)
        others = flat.initial_latent, flat.dataset_of(values), flat.context_of(values)
        # With every coefficient at zero, the exposure is all that the mean has left.
        counts, fitted, exposure = np.broadcast_arrays(
            values[rv], mean(mode, *others), mean(0.0 * mode, *others)
        )
        rows = (fitted > 0) & (exposure > 0)
        if not rows.any() or np.ptp(logs := np.log(exposure[rows])) < 1e-6:
            continue
        shares, events = fitted[rows] / fitted[rows].sum(), counts[rows].sum()
        logs -= shares @ logs
        score = counts[rows] @ logs / np.sqrt(events * shares @ logs**2)
        apart = np.exp(-events * (events - 1) / 2.0 * shares @ shares)
        if score < 0 and ndtr(score) * apart < _UNLIKELY:
            yield str(rv.name)


def _feeds_both(
    source: Source, values: Values, holder: Variable, data: Variable, inputs: list[Variable]
) -> bool:
    """Tell whether the entries that are observed also reach the inputs, as other columns may."""
    array = values[holder]
    codes = np.arange(array.size).reshape(array.shape).astype(array.dtype)
    [picked] = evaluate([data], values | {holder: codes})
    if not np.isin(picked, codes).all():  # More than indexing: any entry may count.
        return True
    changed = values | {holder: np.where(np.isin(codes, picked), array + 1, array)}
    random = {*source.free, *source.observed}
    fixed = [item for item in inputs if random.isdisjoint(ancestors([item]))]
    fixed = [item for item in fixed if holder in set(value_ancestors([item]))]
    # What the model sees of the holder are the fixed graphs that a non-fixed one reads.
    readers = [item.owner for item in inputs if item.owner and item not in fixed]
    inner = {part for item in fixed if item.owner for part in item.owner.inputs}
    seen = [i for i in fixed if i not in inner or any(i in node.inputs for node in readers)]
    pairs = zip(evaluate(seen, values), evaluate(seen, changed), strict=True)
    return not all(np.array_equal(before, after) for before, after in pairs)


def _remedy(rv: Variable, user: Variable) -> str:
    if rv is user and family_of(rv.owner.op) == "CensoredRV":
        return f"Use the design's own bounds. For drop-out, write {REWRITE}."
    if rv is user or user.owner is None or not hasattr(user.owner.op, "ndim_supp"):
        return (
            "Use pm.AR for lags and the design's own values for bounds and exposures, "
            "or pass simulator=."
        )
    return f"Use the variable '{rv.name}' itself in '{user.name}', so that both are drawn together."


def _columns(fixed: Any, source: Source, values: Values, length: int) -> Iterator[Array]:
    array = values[fixed] if fixed in source.values else getattr(fixed, "data", None)
    if not isinstance(array, np.ndarray):
        return
    if array.dtype.kind in "fiub" and length > 4:
        if array.size == length:
            yield array.ravel().astype(float)
        elif array.ndim == 2 and length in array.shape:
            yield from (array.T if len(array) == length else array).astype(float)


def _information(values: Array) -> float:
    """Return minus the log chance that a reshuffle of these values would match them."""
    counts = np.unique(values, return_counts=True)[1]
    return float(-counts @ np.log(counts / values.size))


def _relation(column: Array, outcome: Array) -> str | None:
    for lag in range(min(_LAGS, outcome.size - 4)):
        end = outcome.size - lag
        for left, right in ((column[lag:], outcome[:end]), (column[:end], outcome[lag:])):
            if left[0] != right[0] or not np.array_equal(left, right):
                continue
            # A regular sequence, or a predictor that separates a few classes, can match by chance.
            if np.ptp(np.diff(left)) == 0 or (not lag and np.unique(left).size < 4):
                continue
            if _information(left) > (20.0 if (left == np.round(left)).all() else 6.0):
                return "a shifted copy of the outcome" if lag else "the outcome"
    return None

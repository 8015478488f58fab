"""Reads a hypothesis: its ranges, and its side."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.graph.quantities import Quantity


def range_of(label: str, value: Any, what: str = "hypothesis") -> tuple[float, float]:
    """Return the ends of a value, or of (low, high) with None for an open end."""

    def number(end: Any, default: float) -> float:
        end = end.item() if getattr(end, "ndim", None) == 0 else end
        return default if end is None else float(end) if isinstance(end, Real) else np.nan

    if isinstance(value, tuple | list) and len(value) == 2:
        low, high = number(value[0], -np.inf), number(value[1], np.inf)
    else:
        low = high = number(value, np.nan)
    if not (low <= high and low < np.inf and high > -np.inf):
        raise CalibrationError(
            f"The {what} for '{label}' must be a finite number or (low, high) in that order, "
            f"with None for an open end, not {value!r}."
        )
    return low, high


def check_hypothesis(hypothesis: Any) -> None:
    """Refuse what is no mapping of names."""
    if not isinstance(hypothesis, Mapping) or not hypothesis:
        raise CalibrationError(
            f"hypothesis must be {{label: value}} or {{label: (low, high)}}, not {hypothesis!r}."
        )


def ranges_of(hypothesis: Any, one_sided: Any, kind: type[Statistic]) -> list[tuple[float, float]]:
    """Return each scalar's ends, and refuse a one-sided test of what has no sign."""
    check_hypothesis(hypothesis)
    if not isinstance(one_sided, bool | np.bool_):
        raise CalibrationError(
            f"one_sided must be True or False, not {one_sided!r}. The hypothesis gives the side."
        )
    if one_sided and len(hypothesis) > 1:
        raise CalibrationError(
            f"one_sided=True tests one scalar, and the block {listing(hypothesis)} has no sign. "
            "Test them one at a time, or leave one_sided out."
        )
    if one_sided and kind.scope != "marginal":
        raise CalibrationError(
            f"one_sided=True needs a marginal statistic, since '{kind.name}' has no sign. Use "
            "statistic='marginal_pdr'."
        )
    return [range_of(label, value) for label, value in hypothesis.items()]


def side_of(hypothesis: Mapping[str, Any], ends: Array) -> int:
    """Return the side of a half-line on which its alternative lies, on the working scale."""
    if np.isfinite(ends).sum() != 1:
        raise CalibrationError(
            f"one_sided=True needs a half-line, such as (None, 0) for 'at most zero', with one end "
            f"inside the scalar's range. {dict(hypothesis)!r} is none."
        )
    return 1 if np.isfinite(ends[1]) else -1


def working_values(quantity: Quantity, values: Array) -> Array:
    """Convert a user's values to the working scale, refusing any outside the support."""
    low, high = quantity.support
    if (outside := values[(values <= low) | (values >= high)]).size:
        raise CalibrationError(
            f"'{quantity.label}' lies strictly between {low:g} and {high:g}, so it cannot be "
            f"{outside[0]:g}. Give values on its own scale, off its bounds."
            + " hypothesis_test can test the bound itself."
            * (outside[0] in (low, high))
        )
    return quantity.to_working(values)


def working_range(quantity: Quantity, ends: tuple[float, float]) -> Array:
    """Convert a range to the working scale. An end beyond the support is open."""
    low, high = ends
    if low >= quantity.support[1] or high <= quantity.support[0]:
        working_values(quantity, np.array(ends))
    low = low if low > quantity.support[0] else -np.inf
    high = high if high < quantity.support[1] else np.inf
    return np.sort(quantity.to_working(np.array([low, high])))

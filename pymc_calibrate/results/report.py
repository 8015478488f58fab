"""The short table of `intervals`: its rows, read from a group, and how they are shown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_calibrate.results.intervals import branches
from pymc_calibrate.results.printing import Table, decimals_for, number_text, p_text

_ALIKE = 4.0  # Ends whose errors differ by less get the same decimals.


@dataclass
class Row:
    """One scalar's interval, with the Monte Carlo `errors` of its ends, and the test of a null."""

    ends: tuple[float, float]
    errors: tuple[float, float] = (np.nan, np.nan)
    estimate: float = np.nan
    posterior: tuple[float, float] | None = None
    null: float = np.nan
    p_value: float = np.nan
    at_floor: bool = False
    whole: bool = False

    def set_p_value(self, value: float, level: float, at_floor: bool = False) -> None:
        """Take the interval as the test at its own level, which settles any rounding."""
        inside = self.ends[0] <= self.null <= self.ends[1]
        least = level * (1.0 + 1e-6)
        self.p_value = max(value, least) if inside else min(value, level)
        self.at_floor = at_floor and not inside

    def cells(self) -> dict[str, tuple[float, str]]:
        """Return each column's number and its text."""
        low, high = map(self._decimals, (0, 1))
        numbers = {"estimate": (self.estimate, max(low, high))}
        numbers |= {"lower": (self.ends[0], low), "upper": (self.ends[1], high)}
        if self.posterior is not None:
            numbers["posterior_lower"] = self.posterior[0], low
            numbers["posterior_upper"] = self.posterior[1], high
        return {name: (float(x), number_text(x, places)) for name, (x, places) in numbers.items()}

    def _decimals(self, side: int) -> int:
        """Go as far as the end's error allows, and on until it differs from the null."""
        if self.whole:
            return 0
        own, other, end = self.errors[side], self.errors[1 - side], self.ends[side]
        shared = max(own, other) if 0 < own < _ALIKE * other < _ALIKE**2 * own else own
        width = self.ends[1] - self.ends[0]
        reach, *scales = np.abs([end - self.estimate, width, end, self.estimate]) / 100.0
        other = np.fmax(other, reach) if reach < np.inf else other  # For an end with no error.
        decimals = decimals_for(next(x for x in (shared, other, *scales, 0.01) if 0 < x < np.inf))
        gap = abs(end - self.null)
        return max(decimals, decimals_for(gap / 2.0)) if 0 < gap < np.inf else decimals


def read_rows(group: xr.Dataset, level: float, nulls: Mapping[str, float]) -> dict[str, Row]:
    """Return each scalar's interval, and its contour's highest value at or beyond its null."""
    rows = {}
    for parameter, lower, upper in branches(group):
        label = parameter.scalar.label
        row = Row((lower.end(level), upper.end(level)), (lower.mcse(level), upper.mcse(level)))
        if label in nulls:
            row.null = nulls[label]
            side = (lower, -1) if row.null < parameter.estimate else (upper, 1)
            value, past_the_points = side[0].highest_from(row.null, side[1])
            row.set_p_value(value, level, past_the_points or value <= group.attrs["added_prob"])
        rows[label] = row
    return rows


def table_of(rows: Mapping[str, Row], tested: bool, caption: Sequence[str]) -> Table:
    """Return the rows as a data frame. Its numbers are whole, and only their display is rounded."""
    shown: dict[str, dict[str, tuple[float, str]]] = {}
    for label, row in rows.items():
        test = {"p_value": (float(row.p_value), p_text(row.p_value, row.at_floor))}
        for column, cell in (row.cells() | (test if tested else {})).items():
            shown.setdefault(column, {})[label] = cell
    table = Table({name: [x for x, _ in cells.values()] for name, cells in shown.items()}, [*rows])
    errors = {label: [float(error) for error in row.errors] for label, row in rows.items()}
    table.attrs = {"caption": list(caption), "mcse": errors, "shown": shown}
    return table

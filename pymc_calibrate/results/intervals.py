"""Reads interval ends off stored contours. Nothing is extrapolated."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from pymc_calibrate.results.groups import METHODS, Parameter, described, parameters_of, rows_of

Array = NDArray[np.float64]


def _probit(levels: Any) -> Array:
    return ndtri(np.clip(levels, 1e-4, 1.0 - 1e-4))


@dataclass(frozen=True)
class Branch:
    """One side of one scalar: its values outward from the MAP, with the contours there.

    Places along it are fractional row numbers. A `stepped` contour jumps between its points, so its
    crossings round outward.
    """

    values: Array
    columns: Mapping[str, Array]
    estimate: float
    bound: float
    stepped: bool

    def crossing(self, levels: Array, level: float, stepped: bool = False) -> float:
        """Return where a contour falls to a level: inf past the points, NaN if they are few."""
        above = np.flatnonzero(levels > level)
        if not levels.size or (above.size and above[-1] == levels.size - 1):
            return np.inf
        if not above.size:
            return np.nan
        last = above[-1]
        first, second = _probit(levels[last : last + 2])
        inner, outer = np.abs(self.values[last : last + 2] - self.estimate)
        steep = first - second > 1.5 or levels[last + 1] <= 1e-4
        cliff = last > 0 and levels[last] == 1.0  # The end of a ridge, which no grid resolves.
        if steep and not cliff and inner < 0.85 * outer < np.inf:
            return np.nan
        if stepped or steep or not first > second or level < 1e-4:
            return last + 1.0
        return float(last + (first - _probit(level)) / (first - second))

    def levels_off(self, method: str) -> bool:
        """Tell whether a contour that has not closed never will, since the data leave it open."""
        if self.estimate == self.bound:
            return True
        if not self.columns.get("levels_off", np.empty(0))[-1:].any() or method not in self.columns:
            return False
        return method == "calibrated" or bool(self.columns[method][-1] > 0.01)

    def place(self, method: str, level: float) -> float:
        """Return where one method's interval ends."""
        if method not in self.columns:
            return np.nan
        return self.crossing(self.columns[method], level, self.stepped and method == "calibrated")

    def value(self, place: float) -> float:
        """Return the scalar at a place, or its bound beyond the last point."""
        if not np.isfinite(place):
            return self.bound if place > 0 else np.nan
        low, high = self.values[int(place)], self.values[int(np.ceil(place))]
        return float(low + (place % 1) * (high - low) if np.isfinite(high) else high)

    def end(self, level: float) -> float:
        """Return the calibrated interval's end.

        Between sparse points, and on the last step to the scalar's bound, it is the outer one.
        """
        place = self.place("calibrated", level)
        if np.isnan(place):
            place = 1.0 + np.flatnonzero(self.columns["calibrated"] > level).max(initial=-1)
        return self.bound if self.value(np.ceil(place)) == self.bound else self.value(place)

    def highest_from(self, value: float, sign: int) -> tuple[float, bool]:
        """Return the calibrated contour's highest level at or beyond a value on this side.

        The flag tells whether the value lies past all the points, where the contour has fallen.
        """
        levels = np.maximum.accumulate(self.columns["calibrated"][::-1])[::-1]
        if not (passed := int(np.sum(sign * self.values < sign * value))):
            return 1.0, False
        if passed == levels.size:
            return float(levels[-1]), not self.levels_off("calibrated") and levels[-1] < 1.0
        (inner, outer), probits = self.values[passed - 1 :][:2], _probit(levels[passed - 1 :][:2])
        if self.stepped or outer == self.bound or not 0.0 < probits[0] - probits[1] <= 1.5:
            return float(levels[passed - 1]), False
        return float(ndtr(np.interp((value - inner) / (outer - inner), [0, 1], probits))), False

    def calibrated(self, place: float) -> float:
        """Return the calibrated contour at a place."""
        levels = self.columns["calibrated"]
        if not np.isfinite(place):
            return np.nan
        if self.stepped:
            return float(levels[int(place)])
        return float(ndtr(np.interp(place, np.arange(levels.size), _probit(levels))))

    def mcse(self, level: float) -> float:
        """Return the end's Monte Carlo error, from how far two such errors would move it.

        A failed refit may or may not have counted, so half of what those move it is the least.
        """
        levels, errors = self.columns["calibrated"], self.columns["mcse"]
        inner, middle, outer = (
            self.value(place) if np.isfinite(place) else np.nan
            for place in (self.crossing(levels + sign * errors, level) for sign in (-2, 0, 2))
        )
        shifts = np.abs([inner - middle, outer - middle]) / 2.0
        error = float(shifts[np.isfinite(shifts)].mean()) if np.isfinite(shifts).any() else np.nan
        failed = np.nan_to_num(self.columns.get("failed", 0.0))
        if not (np.any(failed) and np.isfinite(middle)):
            return error
        inside = self._fall(levels - failed, level)
        return float(np.fmax(error, abs(middle - self.value(inside)) / 2.0))

    def _fall(self, levels: Array, level: float) -> float:
        """Return `crossing`, or where that is unknown the last point above the level."""
        place = self.crossing(levels, level)
        return place if np.isfinite(place) else float(np.flatnonzero(levels > level).max(initial=0))

    def gaps(self, level: float) -> list[tuple[float, float]]:
        """Return the stretches that lie between two pieces of the calibrated set."""
        levels, found = self.columns["calibrated"], []
        for inner, outer in pairwise(np.flatnonzero(levels > level).tolist()):
            if outer > inner + 1:
                ends = []
                for above, step in ((inner, 1), (outer, -1)):
                    first, second = _probit(levels[[above, above + step]])
                    smooth = not self.stepped and 0.0 < first - second <= 1.5 and level >= 1e-4
                    share = (first - _probit(level)) / (first - second) if smooth else 1.0
                    ends.append(self.value(above + step * share))
                found.append((min(ends), max(ends)))
        return found


def pieces(group: xr.Dataset, level: float) -> dict[str, list[tuple[float, float]]]:
    """Return the pieces of each calibrated set that has several, by the scalar's label."""
    found = {}
    for index, (parameter, *sides) in enumerate(branches(group)):
        places = [side.place("calibrated", level) for side in sides]
        gaps = [gap for side in sides for gap in side.gaps(level)]
        if "gap" in group.dims and np.isfinite(places[0]):  # The outer region's gaps are narrower.
            at = int(np.ceil(places[0])), index
            gaps = list(
                zip(group["gap_lower"].values[at], group["gap_upper"].values[at], strict=True)
            )
        if gaps := sorted(gap for gap in gaps if gap[0] < gap[1]):
            low, high = (side.value(place) for side, place in zip(sides, places, strict=True))
            ends = [low, *(float(end) for gap in gaps for end in gap), high]
            found[parameter.scalar.label] = list(zip(ends[::2], ends[1::2], strict=True))
    return found


def branches(
    group: xr.Dataset, of_posterior: bool = False
) -> Iterator[tuple[Parameter, Branch, Branch]]:
    """Yield each scalar with its lower and its upper branch.

    With `of_posterior` they part at the posterior contour's peak, where that lies elsewhere.
    """
    names = [name for name in (*METHODS, "mcse", "failed", "levels_off") if name in group]
    stepped = bool(group.attrs.get("stepped", 0))
    if "threshold" in group.dims:
        columns = {name: group[name].values for name in names}
        for index, parameter in enumerate(parameters_of(group)):
            lower, upper = (
                Branch(group[end].values[:, index], columns, parameter.estimate, bound, stepped)
                for end, bound in zip(("lower", "upper"), parameter.support, strict=True)
            )
            yield parameter, lower, upper
        return
    for parameter, row in rows_of(group).items():
        values, centre = row["value"], parameter.estimate
        if of_posterior and "posterior" in row and described(group, "fitted") != "posterior":
            centre = values[np.argmax(row["posterior"])]
        sides = np.flatnonzero(values <= centre)[::-1], np.flatnonzero(values >= centre)
        lower, upper = (
            Branch(values[side], {name: row[name][side] for name in names}, centre, bound, stepped)
            for side, bound in zip(sides, parameter.support, strict=True)
        )
        yield parameter, lower, upper

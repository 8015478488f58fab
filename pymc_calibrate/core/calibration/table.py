"""A contour's reported points: where they lie, and the three methods' values there."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.contour import LAST_LEVEL, Contour
from pymc_calibrate.core.fitting.fit import local_height
from pymc_calibrate.core.geometry.paths import Path
from pymc_calibrate.core.geometry.space import Plan
from pymc_calibrate.core.levels import Shares
from pymc_calibrate.core.search.manifolds import LevelSet
from pymc_calibrate.core.statistics.base import Statistic, ThresholdStatistic, survival


@dataclass(frozen=True)
class Table:
    """One row for each position, outward from the MAP. `columns` are named as in the groups."""

    positions: Array
    places: Array
    thresholds: Array
    columns: dict[str, Array]


def reach(statistic: Statistic, posterior: Array | None) -> float:
    """Return the root beyond which the chi-square and posterior contours are below 0.01."""
    last = statistic.large_sample_threshold(0.009)
    if posterior is not None and np.isfinite(posterior).any():
        last = max(last, np.quantile(posterior[np.isfinite(posterior)], 0.991))
    return float(np.sqrt(last))


def _positions(contour: Contour, statistic: Statistic, path: Path) -> Array:
    """Spread points so that each contour is well resolved wherever it falls."""
    anchors = np.array(contour.positions)
    if contour.coarse or not anchors.size:
        return np.union1d([0.0], anchors)
    fine = np.linspace(0.0, anchors[-1], 2_000)
    levels = [1.0, *(contour.anchors[at].level for at in anchors)]
    probits = [
        np.interp(fine, [0.0, *anchors], ndtri(np.clip(levels, 0.002, 0.998))),
        ndtri(np.clip(statistic.large_sample(path.roots(fine) ** 2), 0.002, 0.998)),
    ]
    length = 6.0 * fine / fine[-1]
    length[1:] += np.cumsum(np.abs(np.diff(probits)).sum(axis=0))
    spread = np.interp(np.linspace(0.0, length[-1], path.reported_points), length, fine)
    gaps = np.abs(spread[:, None] - anchors).min(axis=1)
    return np.union1d(spread[(gaps > 0.2 * np.gradient(spread)) | (spread == 0)], anchors)


def _shares(contour: Contour, positions: Array) -> dict[str, Array]:
    """Interpolate the shares of data sets with their mode at a limit, and with none."""
    searched = contour.searched
    rows = np.reshape([contour.anchors[at].shares for at in searched], (-1, 2))
    return {
        name: np.interp(positions, searched, column, right=0.0) if searched else 0.0 * positions
        for name, column in zip(Shares._fields, rows.T, strict=True)
    }


def _envelope(levels: Array, pieces: NDArray[np.intp]) -> Array:
    """Fill each piece's dips, which are noise or teeth. The piece numbered 0 starts at the peak."""
    out = np.empty_like(levels)
    for piece in np.unique(pieces):
        own = levels[pieces == piece]
        outward = np.maximum.accumulate(own) if piece else np.inf
        out[pieces == piece] = np.minimum(np.maximum.accumulate(own[::-1])[::-1], outward)
    return out


def tabulate(
    contour: Contour,
    statistic: Statistic,
    path: Path,
    plan: Plan,
    posterior: Array | None,
    explicit: bool,
    ridges: Sequence[float] = (),
) -> Table:
    """Evaluate a contour at its anchors and, unless the user chose those, between them.

    `posterior` has the statistic at each draw, or the draws' distances if it is not `centred`.
    Beyond each of the `ridges`, the contour may rise again.
    """
    positions = np.array(contour.positions) if explicit else _positions(contour, statistic, path)
    centred = statistic.centred
    if posterior is not None and not (centred or explicit):
        own = path.positions(np.quantile(posterior, ndtr(np.linspace(-2.6, 2.6, 21))))
        positions = np.union1d(positions, own[(own > 0) & (own < positions[-1])])
    thresholds = np.array([contour.anchors[at].threshold for at in positions if explicit])
    if not explicit:
        thresholds = path.roots(positions) ** 2
    rows = []
    for position, threshold in zip(positions, thresholds, strict=True):
        if contour.coarse and contour.anchors:  # Between anchors the inner one's value holds.
            position = max((at for at in contour.anchors if at <= position), default=position)
        tally = contour.tally(statistic, position, threshold)
        if tally is None:
            rows.append((1.0 if threshold == 0 else plan.added, 0.0, 0.0))
        else:
            rows.append((min(1.0, tally.value + plan.added), tally.mcse, tally.failed))
    raw, mcse, failed = np.reshape(rows, (-1, 3)).T
    asymptotic, distances = np.empty(raw.size), path.distances(positions)
    places = np.array([path.place(position) for position in positions])
    for row, place in enumerate(places):
        asymptotic[row] = statistic.asymptotic(place, thresholds[row])
        if statistic.is_level(place):
            raw[row], mcse[row] = 1.0, 0.0
    columns = {
        "calibrated": _envelope(raw, np.searchsorted(ridges, distances)),
        "calibrated_raw": raw,
        "mcse": mcse,
        "asymptotic": asymptotic,
        "failed": failed,
        **_shares(contour, positions),
        "searched": np.isin(positions, contour.positions),
        "levels_off": (positions == positions[-1]) & contour.stays_open(plan.added, LAST_LEVEL),
    }
    if posterior is not None:
        levels = (
            survival(posterior, thresholds) if centred else statistic.tails(posterior, distances)
        )
        columns["posterior"] = levels
    return Table(positions, places, thresholds, columns)


def worst_cases(contour: Contour, statistic: ThresholdStatistic, plan: Plan, table: Table) -> Array:
    """Return where each supremum lies, carrying the nearest anchor's over to the other points."""
    fit, searched = statistic.fit, contour.searched
    height = local_height(statistic.with_gradient, fit.frame)
    points = np.full((table.positions.size, fit.point.size), np.nan)
    for row, position in enumerate(table.positions):
        if position in contour.anchors:
            found = contour.anchors[position].worst
            points[row] = np.nan if found is None else found
        elif position == 0 or plan.plugin:
            points[row] = fit.point
        elif searched and position < searched[-1]:
            nearest = contour.nearest(position).worst
            assert nearest is not None
            level_set = LevelSet(height, table.thresholds[row], fit.point.size)
            placed = level_set.place(fit.frame.to_local(nearest))
            points[row] = np.nan if placed is None else fit.frame.to_point(placed)
    return points

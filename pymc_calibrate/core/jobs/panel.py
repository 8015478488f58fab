"""The worst cases of a panel's statistics over the whole bound, with their refits shared.

A search follows one statistic. Where it ends is then a candidate for all of them, beside points
that are spread over the bound, and each statistic is reported at its best candidate.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_calibrate.core.arrays import Array, Seeds
from pymc_calibrate.core.calibration.calibrator import Calibrator
from pymc_calibrate.core.calibration.precision import TAIL_SHARE, Precision
from pymc_calibrate.core.geometry.space import Plan
from pymc_calibrate.core.geometry.whole_bound import WholeBound
from pymc_calibrate.core.jobs.base import Samplers, Search
from pymc_calibrate.core.levels import Anchor, Tally
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.statistics.panel import Column, Panel

_SCREENING = 0.03  # Of the draws, at each candidate.
_LEAST_SCREENING, _LEAST_REPORTED = 100, 1_000
_SCATTERED = 12
_MOST_SEARCHES = 4
_TOP = 0.15  # Candidates are compared by the mean of so many of their highest roots.
_HIGHEST = 1e9
_SAME = 0.02  # Of that mean. A candidate that gains less is no worse a case.


class _ColumnSearch(Calibrator):
    """The outcomes alone do not give these statistics, so they are not enumerated."""

    _few_outcomes = coarse = False  # type: ignore[assignment]

    @cached_property
    def candidates(self) -> list[Array]:
        """The starts of a search, and other points on the bound's edge."""
        domain, frame = self.domains.domain(1.0, self.space), self.space.frame
        if domain.manifold is None:
            return [self.fit.point]
        rays = np.random.default_rng(0).standard_normal((_SCATTERED, self.fit.point.size))
        rays *= 2.0 * np.sqrt(self.space.limit) / np.linalg.norm(rays, axis=1, keepdims=True)
        starts = np.vstack([domain.starts, self.space.scale.to_point(rays)])
        kept: list[Array] = []
        for placed in map(domain.manifold.place, frame.to_local(starts)):
            if placed is not None and all(np.linalg.norm(placed - old) > 0.3 for old in kept):
                kept.append(placed)
        return list(frame.to_point(np.array(kept)))


class Tail(NamedTuple):
    """Each statistic's quantile at a `level` is wanted, or without one its observed p-value."""

    level: float | None = None


def root_at(roots: Array, level: float) -> float:
    """Return the least root that sorted draws exceed with at most this chance, one draw added."""
    rank = roots.size - int(level * (roots.size + 1))
    return float(roots[rank]) if rank < roots.size else np.inf


def _roots(table: Array) -> Array:
    """Return each column's sorted roots, as rows. A failed refit's is infinite."""
    return np.sort(np.sqrt(np.where(np.isnan(table), np.inf, table)).T)


def _heights(table: Array) -> Array:
    """Return each column's upper tail mean. Failures and outliers count as its highest values."""
    roots = _roots(table)
    top = roots[:, -max(2, int(_TOP * len(table))) :]
    means = np.minimum(top, 3.0 * np.median(top, axis=1, keepdims=True)).mean(axis=1)
    return means.clip(1.0 / _HIGHEST, _HIGHEST)


def _cover(heights: Array, searched: dict[int, int]) -> list[int]:
    """Choose few candidates, and return the one for each column."""
    shares, chosen = heights / heights.max(axis=0), list(dict.fromkeys(searched.values())) or [0]
    while shares[chosen].max(axis=0).min() < 1.0 - _SAME:
        chosen.append(int(np.maximum(shares, shares[chosen].max(axis=0)).sum(axis=1).argmax()))
    # The first that is nearly the best serves, so that a pivot takes one candidate.
    best = shares[chosen] >= shares[chosen].max(axis=0) - _SAME / 4.0
    found = [chosen[at] for at in best.argmax(axis=0)]
    # A search has seen more draws than the screening.
    return [
        searched[column]
        if column in searched and shares[searched[column], column] > 1.0 - _SAME
        else at
        for column, at in enumerate(found)
    ]


class PanelJob(Search[list[Anchor], Tail]):
    """Gives each statistic an anchor at its worst case, with fresh draws."""

    def __init__(self, panel: Panel, plan: Plan, rng: np.random.Generator, tail: Tail) -> None:
        expected = [Precision(plan.draws, plan.draws // 2)] * min(panel.thresholds.size, 2)
        super().__init__(panel, plan, rng, tail, [], expected)
        self.panel = panel

    def _threshold(self, column: int, roots: Array) -> float:
        """Return what a column's draws are compared with."""
        if self.question.level is None:
            return float(self.panel.thresholds[column])
        finite = roots[np.isfinite(roots)]
        level = max(self.question.level - self.plan.added, 2.0 / (finite.size + 1))
        return max(root_at(finite, level) ** 2, 1e-6) if finite.size > 1 else 1.0

    def run(self, sampler: Samplers) -> None:
        panel, plan, journal = self.panel, self.plan, self.outcome.journal
        count, light = panel.thresholds.size, min(plan.draws, _LEAST_REPORTED)

        def table(point: Array, seeds: Seeds) -> Array:
            draw = sampler(panel.fresh())
            return journal.recall((point, seeds[:2], seeds.size), lambda: draw(point, seeds))

        def search_of(column: int) -> _ColumnSearch:
            own = Column(panel, column)
            return _ColumnSearch(sampler(own), plan, self.rng, journal, WholeBound(own))

        seeds = new_seeds(self.rng, max(int(_SCREENING * plan.draws), _LEAST_SCREENING))
        points = search_of(0).candidates if count > 1 else [panel.fit.point]
        tables = [table(point, seeds) for point in points]
        heights, anchors = np.array([*map(_heights, tables)]), {}
        searched: dict[int, int] = {}  # Which point is each searched column's worst case.
        while len(searched) < min(count, _MOST_SEARCHES) * (not plan.plugin):
            # The next is the statistic that the searches so far have served worst.
            served = heights[[*searched.values()] or [0]].max(axis=0) / heights.max(axis=0)
            served[list(searched)] = np.inf
            if searched and served.min() > 1.0 - _SAME:
                break
            best = int(heights[:, column := int(served.argmin())].argmax())
            search, precision = search_of(column), Precision(light, max(plan.draws // 3, light))
            search.searched.append(Anchor(0.0, worst=points[best]))
            threshold = self._threshold(column, _roots(tables[best])[column])
            anchor = search.at(threshold, precision=precision)
            if (further := self._threshold(column, np.asarray(anchor.roots))) > 1.5 * threshold:
                anchor = search.at(further, anchor, precision)
            anchors[column], searched[column] = anchor, len(points)
            points.append(np.asarray(anchor.worst))
            tables.append(table(points[-1], seeds))
            heights = np.vstack([heights, _heights(tables[-1])])

        # Where many refits fail, the height says nothing. Another point may still be worse.
        views = heights, np.where(heights < _HIGHEST, heights, 1.0 / _HIGHEST)
        chosen = [_cover(view, searched) if count > 1 else [len(points) - 1] for view in views]
        places = dict.fromkeys(chosen[0] + chosen[1])
        share = np.clip(2.0 / len(places), TAIL_SHARE, 1.0)
        seeds = new_seeds(self.rng, max(int(share * plan.draws), light))
        fresh = {at: table(points[at], seeds) for at in places}
        error = max((anchor.search_error for anchor in anchors.values()), default=0.0)
        for column, own in enumerate(zip(*chosen, strict=True)):
            found = (self._anchor(column, points[at], fresh[at], error) for at in own)
            converged = column not in anchors or anchors[column].converged
            self.outcome.result.append(replace(max(found, key=self._badness), converged=converged))

    def _anchor(self, column: int, point: Array, table: Array, error: float) -> Anchor:
        [roots] = _roots(draws := table[:, [column]])
        threshold = self._threshold(column, roots)
        tally = replace(Tally.of(draws, self.panel.cutoff(threshold)), search_error=error)
        return Anchor(threshold, tally, point, roots)

    def _badness(self, anchor: Anchor) -> float:
        if self.question.level is None:
            return anchor.level
        return root_at(np.asarray(anchor.roots), self.question.level - self.plan.added)

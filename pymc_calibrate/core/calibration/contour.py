"""A calibrated contour along one path: a few searched anchors, and interpolation between them."""

from bisect import bisect_left
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.calibrator import Calibrator
from pymc_calibrate.core.calibration.precision import Precision
from pymc_calibrate.core.geometry.paths import Path
from pymc_calibrate.core.levels import Anchor, Tally, UnreachableError
from pymc_calibrate.core.statistics.base import Statistic

LAST_LEVEL = 0.01
"""The level that every default contour is followed down to."""

HIGHEST_ROOT = 6.0
"""Beyond this root, one place is as unlikely as another."""


@dataclass
class Contour:
    """The anchors found so far, by position. A stopped run leaves a shorter contour.

    A `coarse` contour jumps between its anchors. One that `levels_off` follows a likelihood that
    settles within the search's bound, so that the data may leave this side open.
    """

    anchors: dict[float, Anchor] = field(default_factory=dict)
    coarse: bool = False
    levels_off: bool = False

    @property
    def positions(self) -> list[float]:
        """The anchors' positions, ascending."""
        return sorted(self.anchors)

    @property
    def searched(self) -> list[float]:
        """The positions of the anchors that have draws."""
        return [at for at in self.positions if self.anchors[at].roots is not None]

    def nearest(self, position: float) -> Anchor:
        """Return the nearest anchor that has draws."""
        return self.anchors[min(self.searched, key=lambda at: abs(at - position))]

    def stays_open(self, added: float, level: float) -> bool:
        """Tell whether it has levelled off above a level, with this much added to each value."""
        if not (self.levels_off and self.anchors):
            return False
        last = self.anchors[self.positions[-1]]
        return last.level - last.failed + added > level

    def add(
        self,
        calibrator: Calibrator,
        path: Path,
        position: float,
        precision: Precision | None = None,
    ) -> Anchor:
        """Search at a position, starting from the nearest anchor's solution."""
        self.coarse = calibrator.coarse
        nearest = sorted(self.searched, key=lambda other: abs(other - position))
        near = self.anchors[nearest[0]] if nearest else None
        beyond = [at for at in nearest if (at > position) != (nearest[0] > position)]
        if near is not None and beyond:
            near = replace(near, others=(self.anchors[beyond[0]].worst, *near.others))  # type: ignore[arg-type]
        try:
            anchor = calibrator.at(path.place(position), near, precision)
        except UnreachableError as error:
            threshold = min(path.observed(position), HIGHEST_ROOT**2)
            anchor = calibrator.accepted(threshold, calibrator.fit.point)
            anchor = replace(Anchor(np.inf) if error.impossible else anchor, unreached=True)
        self.anchors[position] = anchor
        return anchor

    def interpolated(
        self,
        statistic: Statistic,
        position: float,
        threshold: float,
        between: tuple[float, float] | None = None,
    ) -> Tally:
        """Estimate the level from two anchors' null distributions, by default the nearest.

        Quantiles are interpolated, not probabilities: a null distribution that slides along the
        path, as under a strong prior, is then followed exactly. It slides with the observed
        root, which near a scalar's bound grows much faster than the position.
        """
        if between is None:
            searched = self.searched
            above = min(bisect_left(searched, position), len(searched) - 1)
            between = searched[max(above - 1, 0)], searched[above]
        (low, high), pair = between, [self.anchors[at] for at in between]
        weight = (position - low) / (high - low) if high > low else 0.0
        start, stop = np.sqrt([anchor.threshold for anchor in pair])
        if stop != start and 0.0 < weight < 1.0:
            weight = float(np.clip((np.sqrt(threshold) - start) / (stop - start), 0.0, 1.0))
        # The anchors share their seeds, so their errors add up as their values do.
        samples = [anchor.roots for anchor in pair if anchor.roots is not None]
        errors = np.transpose([[len(s) ** -0.5 for s in samples], [a.search_error for a in pair]])
        error, search_error = np.average(errors, 0, np.clip([1.0 - weight, weight], 0.0, 1.0))
        first, second = (_resampled(sample, round(error**-2)) for sample in samples)
        roots = second if weight else first
        if weight not in (0.0, 1.0):
            with np.errstate(invalid="ignore"):
                roots = np.where(
                    np.isinf(first + second), np.inf, first + weight * (second - first)
                )
        exceedances = (roots >= np.sqrt(max(float(statistic.cutoff(threshold)), 0.0))).sum()
        return Tally(int(exceedances), int(np.isinf(roots).sum()), roots.size, float(search_error))

    def tally(self, statistic: Statistic, position: float, threshold: float) -> Tally | None:
        """Return the estimate at any position up to the last anchor, or None where it is exact."""
        if position in self.anchors:
            return self.anchors[position].tally
        if position == 0 or not self.searched:
            return None
        if position > self.searched[-1]:  # Only an anchor shows that the bound has been left.
            inner = max(at for at in self.anchors if at < position)
            return self.anchors[inner].tally if position < self.positions[-1] else None
        return self.interpolated(statistic, position, threshold)

    def envelope(self, statistic: Statistic, path: Path) -> tuple[Array, Array]:
        """Return a fine grid of positions, and the highest level at or beyond each."""
        searched = self.searched
        # The first anchor's distribution also serves a little below it.
        positions = np.union1d(np.linspace(0.7 * searched[0], searched[-1], 100), searched)
        pairs = zip(positions, path.roots(positions) ** 2, strict=True)
        levels = np.array([self.interpolated(statistic, *pair).value for pair in pairs])
        return positions, np.maximum.accumulate(levels[::-1])[::-1]


def _resampled(roots: Array, size: int) -> Array:
    """Return so many quantiles of sorted roots, rounded up."""
    return roots if roots.size == size else roots[(np.arange(1, size + 1) * roots.size - 1) // size]

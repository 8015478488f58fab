"""A calibrated contour along one path: a few searched anchors, and interpolation between them."""

from bisect import bisect_left
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.calibrator import Calibrator
from pymc_calibrate.core.geometry.paths import Path
from pymc_calibrate.core.levels import Anchor, Tally, UnreachableError
from pymc_calibrate.core.statistics.base import Statistic

LAST_LEVEL = 0.01
"""The level that every default contour is followed down to."""

LADDER = (0.75, 0.25, 0.05)
"""The levels that the anchors aim for, on the way down to the contour's last level."""

_MOST_ANCHORS = 16
_MOST_REFINEMENTS = 12
_BISECTIONS = 7  # They leave under 1% of the step in doubt.
_HIGHEST_ROOT = 6.0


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

    def stays_open(self, added: float, level: float) -> bool:
        """Tell whether it has levelled off above a level, with this much added to each value."""
        if not (self.levels_off and self.anchors):
            return False
        last = self.anchors[self.positions[-1]]
        return last.level - last.failed + added > level

    def add(self, calibrator: Calibrator, path: Path, position: float) -> Anchor:
        """Search at a position, starting from the nearest anchor's solution."""
        self.coarse = calibrator.coarse
        nearest = sorted(self.searched, key=lambda other: abs(other - position))
        near = self.anchors[nearest[0]] if nearest else None
        beyond = [at for at in nearest if (at > position) != (nearest[0] > position)]
        if near is not None and beyond:
            near = replace(near, others=(self.anchors[beyond[0]].worst, *near.others))  # type: ignore[arg-type]
        try:
            self.anchors[position] = anchor = calibrator.at(path.place(position), near)
        except UnreachableError as error:
            threshold = min(float(path.roots(np.array([position]))[0] ** 2), _HIGHEST_ROOT**2)
            anchor = calibrator.accepted(threshold, calibrator.fit.point)
            anchor = Anchor(np.inf) if error.impossible else anchor
            self.anchors[position] = replace(anchor, unreached=True)
            return self.anchors[position]
        plan, free = calibrator.plan, calibrator.fit.problem.size - len(calibrator.statistic.held)
        raced = free and plan.method.adaptive and not plan.plugin and not self.coarse
        if raced and anchor.roots is not None:
            self._pass_on(calibrator, path, position)
        return anchor

    def _pass_on(self, calibrator: Calibrator, path: Path, position: float) -> None:
        """Offer a new solution to the anchors on each side, which may sit on a lower peak."""
        searched = self.searched
        at = searched.index(position)
        for side in (searched[at::-1], searched[at:]):
            for source, target in pairwise(side):
                rival, own = self.anchors[source], self.anchors[target]
                assert rival.roots is not None
                promised = _tally(rival.roots, calibrator.statistic, own.threshold).value
                if own.unreached or promised < own.level + 2.0 * own.mcse:
                    break
                found = calibrator.at(path.place(target), replace(rival, challenges=own))
                if found.worst is own.worst:
                    break
                self.anchors[target] = found

    def null(
        self, position: float, threshold: float, between: tuple[float, float] | None = None
    ) -> Array:
        """Interpolate the sorted roots of T between two anchors, by default the nearest.

        Quantiles are interpolated, not probabilities: a null distribution that slides along the
        path, as under a strong prior, is then followed exactly. It slides with the observed
        root, which near a scalar's bound grows much faster than the position.
        """
        if between is None:
            searched = self.searched
            above = min(bisect_left(searched, position), len(searched) - 1)
            between = searched[max(above - 1, 0)], searched[above]
        low, high = between
        first, second = self.anchors[low].roots, self.anchors[high].roots
        assert first is not None
        assert second is not None
        weight = (position - low) / (high - low) if high > low else 0.0
        start, stop = np.sqrt([self.anchors[low].threshold, self.anchors[high].threshold])
        if stop != start and 0.0 < weight < 1.0:
            weight = float(np.clip((np.sqrt(threshold) - start) / (stop - start), 0.0, 1.0))
        if weight in (0.0, 1.0):
            return second if weight else first
        failed = np.isinf(first) | np.isinf(second)
        with np.errstate(invalid="ignore"):
            return np.where(failed, np.inf, first + weight * (second - first))

    def tally(self, statistic: Statistic, position: float, threshold: float) -> Tally | None:
        """Return the estimate at any position up to the last anchor, or None where it is exact."""
        if position in self.anchors:
            return self.anchors[position].tally
        if position == 0 or not self.searched:
            return None
        if position > self.searched[-1]:  # Only an anchor shows that the bound has been left.
            inner = max(at for at in self.anchors if at < position)
            return self.anchors[inner].tally if position < self.positions[-1] else None
        return _tally(self.null(position, threshold), statistic, threshold)


def _tally(roots: Array, statistic: Statistic, threshold: float) -> Tally:
    root = np.sqrt(max(float(statistic.cutoff(threshold)), 0.0))
    return Tally(int((roots >= root).sum()), int(np.isinf(roots).sum()), roots.size)


def _quantile(roots: Array, level: float) -> float:
    """Return the root at which the successful refits give a p-value of `level`."""
    finite = roots[np.isfinite(roots)]
    rank = min(finite.size - int(level * (finite.size + 1)), finite.size - 1)
    return 1.0001 * float(finite[rank]) if finite.size else 1.0


def least_level(calibrator: Calibrator, floor: float) -> float:
    """Raise a floor to a level that the draws can show."""
    return max(floor, 2.0 / (calibrator.plan.draws + 1))


def walk(
    contour: Contour,
    calibrator: Calibrator,
    path: Path,
    floor: float,
    reach: float = 0.0,
    ladder: tuple[float, ...] = LADDER,
) -> bool:
    """Add anchors outward until the level falls to `floor`, or is shown not to.

    The walk also passes the root `reach`, so that it spans the contours drawn beside it. It returns
    whether the likelihood levels off on the way.
    """
    floor = least_level(calibrator, floor)
    edge, end = path.limits(calibrator.space, reach)
    previous: tuple[float, Array] | None = None
    root, roots = 0.0, calibrator.pilot(min(calibrator.plan.draws, 1_000))
    level, failed, position, stalls = 1.0, 0.0, 0.0, 0
    for _ in range(_MOST_ANCHORS):
        closed = level <= floor or level - failed <= floor / 2.0
        if closed and root >= reach:
            break
        target = next((rung for rung in ladder if 1.5 * floor < rung < 0.8 * level), 0.6 * floor)
        wanted = _quantile(roots, target)
        slope = 0.0
        if previous is not None:
            # Where the null distribution moves outward with the threshold, aim ahead of it.
            middle = max(target, 0.05)
            slope = (_quantile(roots, middle) - _quantile(previous[1], middle)) / (
                root - previous[0]
            )
            wanted = root + (wanted - root) / (1.0 - np.clip(slope, 0.0, 0.999))
            wanted = min(wanted, root * (8.0 if level > 0.9 else 1.5 if slope > 0.5 else 3.0) + 0.5)
        wanted = max(wanted, 1.04 * root, root + 0.3 * calibrator.coarse, 1e-3)
        if closed or (target < floor and wanted < reach):
            wanted = 1.001 * reach
        last, position = position, min(path.position(wanted), edge, end)
        if position <= last * (1.0 + 1e-6):
            break
        anchor = contour.add(calibrator, path, position)
        if anchor.roots is None or anchor.tally is None:
            if level > floor and anchor.threshold > 0:
                _approach(contour, calibrator, path, last, position)
            break
        if position == edge:
            beyond = max(path.position(reach), 1.004 * edge)
            for at in {1.004 * edge, beyond}:
                contour.anchors[at] = Anchor(float(path.roots(np.array([at]))[0] ** 2))
            break
        # The pilot, at the MAP, says nothing of how the searched distribution moves.
        previous = (root, roots) if root else None
        stalled = floor < anchor.level and anchor.level > 0.98 * level and previous is not None
        stalls = stalls + 1 if stalled and (level < 0.9 or slope > 0.99) else 0
        if (
            edge == np.inf
            and root >= reach
            and stalls >= (3 if calibrator.coarse or level < 0.05 else 2)
        ):
            break
        root, roots = max(np.sqrt(anchor.threshold), 1.001 * root), anchor.roots
        level, failed = anchor.level, anchor.tally.failed
    return end < np.inf


def _approach(
    contour: Contour, calibrator: Calibrator, path: Path, inner: float, outer: float
) -> None:
    """Bisect toward the edge of the search's bound, which a step has passed unforeseen."""
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2.0
        empty = contour.add(calibrator, path, middle).roots is None
        inner, outer = (inner, middle) if empty else (middle, outer)


def refine(contour: Contour, calibrator: Calibrator, path: Path) -> None:
    """Add anchors wherever interpolation could be wrong by more than the Monte Carlo error."""
    if not contour.searched:
        return
    if calibrator.coarse:
        # Between anchors the outcomes' jumps are unknown, so every reported point is searched.
        cheap = calibrator.plan.plugin or calibrator.fit.problem.size == 1
        fine = np.linspace(0, contour.searched[-1], 1_000)
        # Beside an edge most of the way is level, and toward a wall the root soars.
        roots = np.minimum(np.maximum.accumulate(path.roots(fine)), _HIGHEST_ROOT)
        length = fine / fine[-1] + 3.0 * roots / max(roots[-1], 1.0)
        for share in np.linspace(0, 1, 61 if cheap else 25)[1:-1]:
            contour.add(calibrator, path, float(np.interp(share * length[-1], length, fine)))
        for _ in range(2 if cheap else 0):
            for position in _steps(contour):
                contour.add(calibrator, path, position)
        return
    for _ in range(_MOST_REFINEMENTS):
        doubt, position = max(_doubts(contour, calibrator, path))
        if doubt <= 1.0:
            return
        contour.add(calibrator, path, position)


def _steps(contour: Contour) -> list[float]:
    """Return the middle of each gap that may hold an interval's end, at a level from 75 to 99%."""
    searched = np.array(contour.searched)
    levels = np.array([contour.anchors[at].level for at in searched])
    envelope = np.maximum.accumulate(levels[::-1])[::-1]
    falls = (
        (envelope[:-1] > envelope[1:]) & (envelope[1:] < LADDER[1]) & (envelope[:-1] > LAST_LEVEL)
    )
    return ((searched[:-1] + searched[1:])[falls] / 2.0).tolist()


def _doubts(contour: Contour, calibrator: Calibrator, path: Path) -> list[tuple[float, float]]:
    """Return each gap's likely interpolation error, in units of what is allowed, and its middle."""
    searched = contour.searched

    def level(position: float, between: tuple[float, float]) -> float:
        threshold = float(path.roots(np.array([position]))[0] ** 2)
        return _tally(
            contour.null(position, threshold, between), calibrator.statistic, threshold
        ).value

    def apart(first: float, second: float) -> float:
        mean = np.clip((first + second) / 2.0, 0.01, 0.99)
        return abs(first - second) / np.sqrt(mean * (1.0 - mean) / min(calibrator.plan.draws, 4e4))

    # How far an anchor lies from the line between its neighbours gives the curvature there.
    bends = {
        middle: apart(level(middle, (low, high)), contour.anchors[middle].level)
        / ((middle - low) * (high - middle))
        for low, middle, high in zip(searched, searched[1:], searched[2:], strict=False)
    }
    doubts = [(0.0, 0.0)]
    for low, high in pairwise(searched):
        middle = (low + high) / 2.0
        disagreement = apart(level(middle, (low, low)), level(middle, (high, high))) / 4.0
        # Twice what a parabola would miss by: the worst case can change sides, leaving a kink.
        misses = [bends[end] * (high - low) ** 2 / 2.0 for end in (low, high) if end in bends]
        # Anchors on either side of a kink may agree with each other, but both of them bend.
        doubt = max(min(disagreement, max(misses, default=np.inf)), min(misses, default=0.0))
        if high - low > 0.02 * high and middle not in contour.anchors:
            doubts.append((doubt, middle))
    if len(searched) > 1:  # Below the first anchor its own distribution is used.
        first, second = searched[:2]
        for position in (0.5 * first, 0.8 * first):
            gap = apart(level(position, (first, first)), level(position, (first, second)))
            if position not in contour.anchors:
                doubts.append((gap / 2.0, position))
    return doubts


def crossing(contour: Contour, statistic: Statistic, level: float) -> tuple[float, float]:
    """Return a joint contour's last threshold above a level, and the level that holds beyond it.

    That is `level` itself, unless the contour never falls so far.
    """
    searched = contour.searched
    # The first anchor's distribution also serves a little below it.
    positions = np.union1d(np.linspace(0.7 * searched[0], searched[-1], 200), searched)
    tallies = [contour.tally(statistic, position, position**2) for position in positions]
    levels = np.array([tally.value if tally else 0.0 for tally in tallies])
    envelope = np.maximum.accumulate(levels[::-1])[::-1]
    level = max(level, float(envelope[-1]))
    return float(positions[int(np.argmax(envelope <= level))] ** 2), level

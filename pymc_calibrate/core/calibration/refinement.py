"""The anchors that a walked contour still needs: in its middle, and where it bends or jumps."""

from itertools import pairwise

import numpy as np

from pymc_calibrate.core.calibration.calibrator import Calibrator
from pymc_calibrate.core.calibration.contour import HIGHEST_ROOT, LAST_LEVEL, Contour
from pymc_calibrate.core.calibration.precision import READ_LEVEL, Budget
from pymc_calibrate.core.calibration.walk import quantile
from pymc_calibrate.core.geometry.paths import Path

MIDDLE = 0.35
"""The level at which a contour's middle is anchored."""

FIRST_READ = 0.25
"""The highest level at which intervals are read."""

_MOST_REFINEMENTS = 12
_BISECTIONS = 3  # Of the gap that holds the 95% end of a contour with jumps.
_UNREAD = 3  # Where no interval ends, a contour with jumps has one anchor in so many.


def anchor_middle(contour: Contour, calibrator: Calibrator, path: Path, budget: Budget) -> None:
    """Add an anchor nearer the peak, unless the walk has left one there."""
    if not contour.searched or (first := contour.anchors[contour.searched[0]]).level > FIRST_READ:
        return
    position = min(path.position(quantile(first.roots, MIDDLE)), 0.8 * contour.searched[0])
    if position > 0:
        contour.add(calibrator, path, position, budget.at(MIDDLE))


def refine(contour: Contour, calibrator: Calibrator, path: Path, budget: Budget) -> None:
    """Add anchors wherever interpolation could be wrong by more than the Monte Carlo error."""
    if not contour.searched:
        return
    if calibrator.coarse:
        _search_every_point(contour, calibrator, path, budget)
        return
    for _ in range(_MOST_REFINEMENTS):
        doubt, position, level = max(_doubts(contour, calibrator, path, budget))
        if doubt <= 1.0:
            return
        contour.add(calibrator, path, position, budget.at(level))


def _search_every_point(
    contour: Contour, calibrator: Calibrator, path: Path, budget: Budget
) -> None:
    """Anchor all that will be reported, since the outcomes' jumps between anchors are unknown."""
    cheap = calibrator.plan.plugin or calibrator.fit.problem.size == 1
    fine = np.linspace(0, contour.searched[-1], 1_000)
    # Beside an edge most of the way is level, and toward a wall the root soars.
    roots = np.minimum(np.maximum.accumulate(path.roots(fine)), HIGHEST_ROOT)
    length = fine / fine[-1] + 3.0 * roots / max(roots[-1], 1.0)
    certain = max((at for at in contour.searched if contour.anchors[at].level == 1), default=0.0)
    thinned = calibrator.geometry.read_at_ends and not cheap
    for count, share in enumerate(np.linspace(0, 1, 61 if cheap else 25)[1:-1], 1):
        position = float(np.interp(share * length[-1], length, fine))
        if position < certain and path.observed(position) < 1.0:  # No contour has fallen yet.
            continue
        level = contour.interpolated(calibrator.statistic, position, path.observed(position)).value
        if thinned and count % _UNREAD and not LAST_LEVEL / 4 < level < 2 * FIRST_READ:
            continue  # The inner anchor's value holds there, which is only cautious.
        contour.add(calibrator, path, position, None if cheap else budget.at(level))
    read = READ_LEVEL - calibrator.plan.added
    for _ in range(2 if cheap else _BISECTIONS * thinned):
        for position in _steps(contour, *((FIRST_READ, LAST_LEVEL) if cheap else (read, read))):
            contour.add(calibrator, path, position)


def _steps(contour: Contour, highest: float, lowest: float) -> list[float]:
    """Return the middle of each gap that may hold an interval's end, at a level between these."""
    searched = np.array(contour.searched)
    levels = np.array([contour.anchors[at].level for at in searched])
    envelope = np.maximum.accumulate(levels[::-1])[::-1]
    inner, outer = envelope[:-1], envelope[1:]
    falls = (inner > outer) & (outer < highest) & (inner > lowest)
    return ((searched[:-1] + searched[1:])[falls] / 2.0).tolist()


def _doubts(
    contour: Contour, calibrator: Calibrator, path: Path, budget: Budget
) -> list[tuple[float, float, float]]:
    """Return each gap's likely error over what is allowed, its middle, and the level there."""
    searched = contour.searched
    errors = [contour.anchors[at].search_error for at in searched]

    def level(position: float, *between: float) -> float:
        threshold, pair = path.observed(position), (between[0], between[-1])
        return contour.interpolated(calibrator.statistic, position, threshold, pair).value

    def apart(first: float, second: float, position: float) -> float:
        mean = float(np.clip((first + second) / 2.0, 0.01, 0.99))
        variance = (
            1.0 / min(budget.at(mean).draws, 4e4) + np.interp(position, searched, errors) ** 2
        )
        return abs(first - second) / np.sqrt(mean * (1.0 - mean) * variance)

    # How far an anchor lies from the line between its neighbours gives the curvature there.
    bends = {
        middle: apart(level(middle, low, high), contour.anchors[middle].level, middle)
        / ((middle - low) * (high - middle))
        for low, middle, high in zip(searched, searched[1:], searched[2:], strict=False)
    }
    doubts = [(0.0, 0.0, 0.0)]
    for low, high in pairwise(searched):
        middle = (low + high) / 2.0
        disagreement = apart(level(middle, low), level(middle, high), middle) / 2.0
        # Twice what a parabola would miss by: the worst case can change sides, leaving a kink.
        misses = [bends[end] * (high - low) ** 2 / 2.0 for end in (low, high) if end in bends]
        if high - low > 0.02 * high and middle not in contour.anchors:
            doubt = min(disagreement, max(misses, default=np.inf))
            doubts.append((doubt, middle, level(middle, low, high)))
    if len(searched) > 1:  # Below the first anchor its own distribution is used.
        first, second = searched[:2]
        for position in {0.5 * first, 0.8 * first} - set(contour.anchors):
            own = level(position, first)
            doubts.append(
                (apart(own, level(position, first, second), position) / 2.0, position, own)
            )
    return doubts

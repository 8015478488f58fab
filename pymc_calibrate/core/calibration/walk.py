"""A contour's first anchors: where the 95% end is read, and outward until the level has fallen."""

from itertools import pairwise, takewhile

import numpy as np
from scipy.special import ndtri

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.calibrator import Calibrator
from pymc_calibrate.core.calibration.contour import Contour
from pymc_calibrate.core.calibration.precision import READ_LEVEL, Budget, Precision
from pymc_calibrate.core.geometry.paths import Path
from pymc_calibrate.core.levels import Anchor

_MOST_ANCHORS = 16
_BISECTIONS = 7  # They leave under 1% of the step in doubt.
_HEAVIER = 1.2  # The worst case has a longer tail than a Normal one fitted at the MAP.
_PAST = 0.5  # The last anchor aims at this share of the floor, so that noise seldom costs another.


def least_level(calibrator: Calibrator, floor: float) -> float:
    """Raise a floor to a level that the draws can show."""
    return max(floor, 2.0 / (calibrator.plan.draws + 1))


def quantile(roots: Array | None, level: float) -> float:
    """Return the root at which the successful refits give a p-value of `level`."""
    finite = np.empty(0) if roots is None else roots[np.isfinite(roots)]
    rank = min(finite.size - int(level * (finite.size + 1)), finite.size - 1)
    return 1.0001 * float(finite[rank]) if finite.size else 1.0


def _first_aim(pilot: Array, target: float) -> float:
    """Return the pilot's root at a level. Beyond what it can show, its tail is carried on."""
    if target >= READ_LEVEL / 2.0:
        return quantile(pilot, target)
    middle, tail = quantile(pilot, 0.5), quantile(pilot, READ_LEVEL)
    return middle + (tail - middle) * _HEAVIER * float(ndtri(target) / ndtri(READ_LEVEL))


def _drift(inner: Anchor, outer: Anchor) -> float:
    """Return how far the null distribution moves for each step of the observed root."""
    start, stop = np.sqrt([inner.threshold, outer.threshold])
    moved = quantile(outer.roots, READ_LEVEL) - quantile(inner.roots, READ_LEVEL)
    return float(moved / max(stop - start, 1e-3 * start))


def _aim(passed: list[Anchor], target: float, coarse: bool) -> float:
    """Return the next root, at which the level should have fallen to the target."""
    last = passed[-1]
    root, wanted = float(np.sqrt(last.threshold)), quantile(last.roots, target)
    if len(passed) > 1:  # Where the null distribution moves outward too, aim ahead of it.
        drift = _drift(*passed[-2:])
        wanted = root + (wanted - root) / (1.0 - np.clip(drift, 0.0, 0.999))
        wanted = min(
            wanted, root * (8.0 if last.level > 0.9 else 1.5 if drift > 0.5 else 3.0) + 0.5
        )
    return max(wanted, 1.04 * root, root + 0.3 * coarse)


def _has_stalled(passed: list[Anchor], coarse: bool) -> bool:
    """Tell whether the last steps have all left the level where it was."""

    def stalled(pair: tuple[Anchor, Anchor]) -> bool:
        outer, inner = pair
        return outer.level > 0.98 * inner.level and (
            inner.level < 0.9 or _drift(inner, outer) > 0.99
        )

    stalls = len(list(takewhile(stalled, pairwise(passed[::-1]))))
    return stalls >= (3 if coarse or passed[-1].level < READ_LEVEL else 2)


def walk(
    contour: Contour,
    calibrator: Calibrator,
    path: Path,
    budget: Budget,
    levels: tuple[float, float],
    reach: float,
) -> bool:
    """Add anchors beyond the last, at the first of two levels and until the second, the floor.

    It ends sooner where the level is shown not to fall so far. It also passes the root `reach`, so
    that it spans the contours drawn beside it. It returns whether the likelihood levels off.
    """
    read, floor = levels[0], least_level(calibrator, levels[1])
    edge, end = path.limits(calibrator.space, reach)
    for _ in range(_MOST_ANCHORS):
        passed, last = [contour.anchors[at] for at in contour.searched], 0.0
        level, closed = 1.0, False
        if passed:
            last, level = contour.searched[-1], passed[-1].level
            closed = level <= floor or level - passed[-1].failed <= floor / 2.0
            stalled = edge == np.inf and _has_stalled(passed, calibrator.coarse)
            if (closed or stalled) and passed[-1].threshold >= reach**2:
                break
        target = read if 1.5 * floor < read < 0.6 * level else _PAST * floor
        if passed:
            wanted = _aim(passed, target, calibrator.coarse)
        else:
            wanted = _first_aim(calibrator.pilot, target)
        if closed or (target < floor and wanted < reach):
            wanted = 1.001 * reach
        position = min(path.position(max(wanted, 1e-3)), edge, end)
        if position <= last * (1.0 + 1e-6):
            break
        anchor = contour.add(calibrator, path, position, budget.at(target))
        if anchor.roots is None:
            if level > floor and anchor.threshold > 0:
                _approach(contour, calibrator, path, budget.at(target), last, position)
            break
    if edge in contour.searched:
        for at in {1.004 * edge, max(path.position(reach), 1.004 * edge)}:
            contour.anchors[at] = Anchor(path.observed(at))
    return end < np.inf


def _approach(
    contour: Contour,
    calibrator: Calibrator,
    path: Path,
    precision: Precision,
    inner: float,
    outer: float,
) -> None:
    """Bisect toward the edge of the search's bound, which a step has passed unforeseen."""
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2.0
        empty = contour.add(calibrator, path, middle, precision).roots is None
        inner, outer = (inner, middle) if empty else (middle, outer)

"""A statistic's contour along one path, with the pieces that a walk from its peak would miss."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from pymc_calibrate.core.calibration.calibrator import Calibrator
from pymc_calibrate.core.calibration.contour import LAST_LEVEL, Contour
from pymc_calibrate.core.calibration.precision import READ_LEVEL, TAIL_SHARE, Budget, TailBudget
from pymc_calibrate.core.calibration.refinement import FIRST_READ, MIDDLE, anchor_middle, refine
from pymc_calibrate.core.calibration.walk import least_level, walk
from pymc_calibrate.core.geometry.base import Geometry
from pymc_calibrate.core.geometry.paths import Path, PiecePath
from pymc_calibrate.core.geometry.space import Plan
from pymc_calibrate.core.geometry.survey import Dip, Survey
from pymc_calibrate.core.jobs.base import Samplers, Search
from pymc_calibrate.core.levels import UnreachableError
from pymc_calibrate.core.search.race import ROUGH
from pymc_calibrate.core.statistics.base import Statistic

_STRIDE, _MOST_STRIDES = 1.15, 12
_UNSURE = 2.0  # An end's error from one draw, over its distance. A Normal mean's is 0.9.


@dataclass
class Traced:
    """A contour from its peak outward, and any further `pieces` in its survey's dips."""

    contour: Contour = field(default_factory=Contour)
    survey: Survey = field(default_factory=Survey)
    pieces: dict[Dip, Contour] = field(default_factory=dict)

    @property
    def contours(self) -> list[Contour]:
        """All of its parts."""
        return [self.contour, *self.pieces.values()]


class Route(NamedTuple):
    """The `sign` and `span` of a path, and its `positions`, or else the root to `reach` on it.

    Without positions, its contour is followed down to the level `last`.
    """

    sign: int
    span: float | None
    positions: list[float] | None
    reach: float
    last: float = LAST_LEVEL


class ContourJob(Search[list[Traced], list[Route]]):
    """Calibrates along some paths, such as a scalar's two sides, which share what they can."""

    def __init__(
        self, statistic: Statistic, plan: Plan, rng: np.random.Generator, routes: list[Route]
    ) -> None:
        budget = _budget(statistic.geometry, plan.draws)
        usual = [budget.at(level) for level in (READ_LEVEL, LAST_LEVEL / 4, MIDDLE)]
        usual *= 1 if statistic.geometry.read_at_ends else 2  # Precise values need more between.
        each = [[budget.full] * len(at.positions) if at.positions else usual for at in routes]
        empty = [Traced() for _ in routes]
        super().__init__(statistic, plan, rng, routes, empty, list(chain(*each)))

    def run(self, sampler: Samplers) -> None:
        calibrator = self.calibrator(sampler)
        for route, found in zip(self.question, self.outcome.result, strict=True):
            path = calibrator.geometry.path(route.sign, route.span)
            found.survey = path.survey(calibrator.space)
            path.adopt(found.survey)
            if route.positions is None:
                _trace(found, calibrator, path, route.reach, route.last)
            for position in sorted(route.positions or ()):
                if found.contour.add(calibrator, path, position).unreached:
                    raise UnreachableError(np.array([position]))
            calibrator.renew()


def _budget(geometry: Geometry, draws: int, coarse: bool = False) -> Budget:
    if not geometry.read_at_ends:
        return Budget(draws)
    return TailBudget(draws, 1.0 if coarse else TAIL_SHARE)  # One tooth can move an end far.


def _trace(found: Traced, calibrator: Calibrator, path: Path, reach: float, last: float) -> None:
    """Find the tail first, again with all the draws if its end is unsure, and then the rest."""
    draws, added = calibrator.plan.draws, calibrator.plan.added
    budget = _budget(calibrator.geometry, draws, calibrator.coarse)
    budget = Budget(draws) if last < LAST_LEVEL else budget  # An end so far out takes them all.
    floor = least_level(calibrator, max(last - added, min(added, last) / 2))
    contour, levels = found.contour, (max(READ_LEVEL - added, floor), floor)
    ends = walk(contour, calibrator, path, budget, levels, reach)
    if end := _unsure_end(contour, calibrator, path, budget, levels[0]):
        inner = {
            at: one for at, one in contour.anchors.items() if at < end and one.level > FIRST_READ
        }
        contour, budget = Contour(), TailBudget(draws, 1.0, TAIL_SHARE)
        contour.add(calibrator, path, end, budget.full)
        contour.anchors |= inner
        walk(contour, calibrator, path, budget, levels, reach)
        found.contour = contour
    contour.levels_off = ends and not found.survey.ridges
    if not contour.stays_open(added, LAST_LEVEL):
        _add_outposts(contour, calibrator, path, floor)
    anchor_middle(contour, calibrator, path, budget)
    refine(contour, calibrator, path, budget)
    _add_pieces(found.pieces, calibrator, path.pieces(found.survey.dips), budget, floor)


def _unsure_end(
    contour: Contour, calibrator: Calibrator, path: Path, budget: Budget, level: float
) -> float | None:
    """Return where a level is crossed, if that is so unsure as to deserve more draws.

    It is where the contour falls slowly, or where another search could move it.
    """
    if (draws := budget.at(level).draws) == budget.draws or not contour.searched:
        return None
    positions, levels = contour.envelope(calibrator.statistic, path)
    if levels[-1] > level:
        return None
    inner, end, outer = (
        float(positions[np.argmax(levels <= max(share * level, levels[-1]))])
        for share in (2.0, 1.0, 0.5)
    )
    threshold = path.observed(end)
    error = contour.interpolated(calibrator.statistic, end, threshold).mcse
    moved = error / (1.5 * level) * (outer - inner) / end
    rough = np.mean([anchor.discord for anchor in calibrator.searched]) > ROUGH
    return end if rough or moved > _UNSURE / np.sqrt(draws) else None


def _add_pieces(
    pieces: dict[Dip, Contour],
    calibrator: Calibrator,
    paths: Iterable[PiecePath],
    budget: Budget,
    floor: float,
) -> None:
    """Calibrate each dip of one side, and keep those whose level rises above the floor."""
    for path in paths:
        contour, precision = Contour(levels_off=path.dip.is_open), budget.at(READ_LEVEL)
        first, lowest, last = path.positions(np.array(path.dip.marks)).tolist()
        for position in dict.fromkeys((lowest, first, last)):
            contour.add(calibrator, path, position, precision)
        if max(anchor.level for anchor in contour.anchors.values()) > floor:
            pieces[path.dip] = contour
            for position in sorted({0.0, 1.0, *path.flanks()} - set(contour.anchors)):
                contour.add(calibrator, path, position, precision)
            refine(contour, calibrator, path, budget)


def _add_outposts(contour: Contour, calibrator: Calibrator, path: Path, floor: float) -> None:
    """Carry a contour on to any likely parameters that lie beyond its end."""
    for far in sorted(path.outposts(calibrator.space)):
        if not max(contour.searched, default=0.0) < far < np.inf:
            continue
        if (anchor := calibrator.at(path.place(far))).level <= floor:
            continue
        contour.anchors = {at: contour.anchors[at] for at in contour.searched} | {far: anchor}
        for _ in range(_MOST_STRIDES):
            if contour.add(calibrator, path, far := _STRIDE * far).level <= floor:
                break

"""A statistic's contour along one path, with the pieces that a walk from its peak would miss."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_calibrate.core.calibration.calibrator import Calibrator
from pymc_calibrate.core.calibration.contour import LAST_LEVEL, Contour, least_level, refine, walk
from pymc_calibrate.core.geometry.paths import Path, PiecePath
from pymc_calibrate.core.geometry.survey import Dip, Survey
from pymc_calibrate.core.jobs.base import Samplers, Search
from pymc_calibrate.core.levels import UnreachableError

_STRIDE, _MOST_STRIDES = 1.15, 12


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
    """The `sign` and `span` of a path, and its `positions`, or else the root to `reach` on it."""

    sign: int
    span: float | None
    positions: list[float] | None
    reach: float


class ContourJob(Search[Traced, Route]):
    """Calibrates along a path."""

    def run(self, sampler: Samplers) -> None:
        calibrator, found, route = self.calibrator(sampler), self.outcome.result, self.question
        path, contour = calibrator.geometry.path(route.sign, route.span), found.contour
        found.survey = path.survey(calibrator.space)
        path.adopt(found.survey)
        if route.positions is not None:
            for position in sorted(route.positions):
                if contour.add(calibrator, path, position).unreached:
                    raise UnreachableError(np.array([position]))
            return
        added = self.plan.added
        floor = least_level(calibrator, max(LAST_LEVEL - added, min(added, LAST_LEVEL) / 2))
        ends = walk(contour, calibrator, path, floor, route.reach)
        contour.levels_off = ends and not found.survey.ridges
        if not contour.stays_open(added, LAST_LEVEL):
            _add_outposts(contour, calibrator, path, floor)
        refine(contour, calibrator, path)
        _add_pieces(found.pieces, calibrator, path.pieces(found.survey.dips), floor)


def _add_pieces(
    pieces: dict[Dip, Contour], calibrator: Calibrator, paths: Iterable[PiecePath], floor: float
) -> None:
    """Calibrate each dip of one side, and keep those whose level rises above the floor."""
    for path in paths:
        contour = Contour(levels_off=path.dip.is_open)
        first, lowest, last = path.positions(np.array(path.dip.marks)).tolist()
        for position in dict.fromkeys((lowest, first, last)):
            contour.add(calibrator, path, position)
        if max(anchor.level for anchor in contour.anchors.values()) > floor:
            pieces[path.dip] = contour
            for position in sorted({0.0, 1.0, *path.flanks()} - set(contour.anchors)):
                contour.add(calibrator, path, position)
            refine(contour, calibrator, path)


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

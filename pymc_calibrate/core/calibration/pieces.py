"""The parts of a contour that lie beyond a ridge, which a walk from the peak would never meet."""

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.calibrator import Anchor, Calibrator
from pymc_calibrate.core.calibration.contour import Contour, refine
from pymc_calibrate.core.calibration.paths import ScalarPath, ThresholdPath
from pymc_calibrate.core.calibration.survey import Dip

_NODES = 41
_FLANKS = 1.2, 2.0  # Roots at which a dip's sides are searched. Its floor says little about them.
_STRIDE, _MOST_STRIDES = 1.15, 12


class PiecePath:
    """One dip of a scalar's profile. Positions run from 0 to 1, faster where it is steep."""

    def __init__(self, side: ScalarPath, dip: Dip) -> None:
        self.side, self.dip = side, dip
        distances = np.union1d(np.geomspace(dip.start, dip.stop, _NODES), dip.marks)
        self._distances, self._roots = side.trace(distances)
        self._nodes = np.linspace(0.0, 1.0, self._roots.size)

    def distances(self, positions: Array) -> Array:
        """Return how far from the peak these positions lie, in standard errors."""
        return np.interp(positions, self._nodes, self._distances)

    def positions(self, distances: Array) -> Array:
        """Invert `distances`."""
        return np.interp(distances, self._distances, self._nodes)

    def values(self, positions: Array) -> Array:
        """Return the scalar at these positions."""
        return self.side.values(self.distances(positions))

    def roots(self, positions: Array) -> Array:
        return np.interp(positions, self._nodes, self._roots)

    def flanks(self) -> list[float]:
        """Return the positions at which the root passes each of `_FLANKS`, first and last."""
        found = [np.flatnonzero(self._roots < root) for root in _FLANKS]
        return [float(self._nodes[rows[end]]) for rows in found if rows.size for end in (0, -1)]

    def calibrate(self, calibrator: Calibrator, position: float, near: Anchor | None) -> Anchor:
        return calibrator.at_values(self.values(np.array([position])), near)


def add_pieces(
    pieces: dict[Dip, Contour], calibrator: Calibrator, side: ScalarPath, floor: float
) -> None:
    """Calibrate each dip of one side, and keep those whose level rises above the floor."""
    for dip in side.survey(calibrator).dips:
        contour, path = Contour(levels_off=dip.is_open), PiecePath(side, dip)
        first, lowest, last = path.positions(np.array(dip.marks)).tolist()
        for position in dict.fromkeys((lowest, first, last)):
            contour.add(calibrator, path, position)
        if max(anchor.level for anchor in contour.anchors.values()) > floor:
            pieces[dip] = contour
            for position in sorted({0.0, 1.0, *path.flanks()} - set(contour.anchors)):
                contour.add(calibrator, path, position)
            refine(contour, calibrator, path)


def add_outposts(
    contour: Contour, calibrator: Calibrator, path: ThresholdPath, floor: float
) -> None:
    """Carry a contour over thresholds on to any likely parameters that lie beyond its end."""
    for root in path.outposts(calibrator):
        if root <= max(contour.searched, default=0.0):
            continue
        if (anchor := calibrator.at_threshold(root**2)).level <= floor:
            continue
        contour.anchors = {at: contour.anchors[at] for at in contour.searched} | {root: anchor}
        for _ in range(_MOST_STRIDES):
            if contour.add(calibrator, path, root := _STRIDE * root).level <= floor:
                break

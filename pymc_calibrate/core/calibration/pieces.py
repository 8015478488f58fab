"""The parts of a contour that lie beyond a ridge, which a walk from the peak would never meet."""

import numpy as np
from scipy.interpolate import PchipInterpolator

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.calibrator import Anchor, Calibrator
from pymc_calibrate.core.calibration.contour import Contour, refine
from pymc_calibrate.core.calibration.paths import ScalarPath, ThresholdPath
from pymc_calibrate.core.calibration.survey import Dip

_NODES = 41
_STRIDE, _MOST_STRIDES = 1.15, 12


class PiecePath:
    """One dip of a scalar's profile. Positions run from 0 to 1, evenly in the log distance."""

    def __init__(self, side: ScalarPath, dip: Dip) -> None:
        self.side, self.dip = side, dip
        nodes = np.union1d(np.linspace(0.0, 1.0, _NODES), self.positions(np.array(dip.marks)))
        roots = np.sqrt([side.statistic.at(values) for values in self.values(nodes)[:, None]])
        known = np.isfinite(roots)
        # Where no fit is found the root is filled in, for the search there to settle.
        roots = np.interp(nodes, nodes[known], roots[known]) if known.any() else 0.0 * nodes + 1.0
        self._roots = PchipInterpolator(nodes, roots)

    def distances(self, positions: Array) -> Array:
        """Return how far from the peak these positions lie, in standard errors."""
        return self.dip.start * (self.dip.stop / self.dip.start) ** positions

    def positions(self, distances: Array) -> Array:
        """Invert `distances`."""
        return np.log(distances / self.dip.start) / np.log(self.dip.stop / self.dip.start)

    def values(self, positions: Array) -> Array:
        """Return the scalar at these positions."""
        return self.side.values(self.distances(positions))

    def roots(self, positions: Array) -> Array:
        return self._roots(positions)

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
            for position in sorted({0.0, 1.0} - set(contour.anchors)):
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

"""The limit of the likelihood region that bounds the searches."""

import numpy as np

from pymc_calibrate.core.calibration.calibrator import Calibrator
from pymc_calibrate.core.calibration.contour import Contour
from pymc_calibrate.core.calibration.precision import Budget
from pymc_calibrate.core.calibration.walk import quantile, walk
from pymc_calibrate.core.geometry.space import Bound, farthest_points, least_limit

_NEAR = 0.15  # Interpolation is safe with an anchor within this share of the crossing's root.
_MOST_CHECKS = 3


def find_bound(calibrator: Calibrator, budget: Budget) -> Bound:
    """Calibrate the likelihood ratio outward, until its level has fallen to `outside_prob`."""
    wanted, path = calibrator.plan.outside_prob, calibrator.geometry.path()
    contour, least = Contour(), float(np.sqrt(least_limit(wanted)))
    walk(contour, calibrator, path, budget, (wanted, wanted), least)
    contour = _short_of_failures(contour, calibrator, budget, least)

    def crossing() -> tuple[float, float]:
        """Return the least root that will do, and the level beyond it, if that is higher."""
        roots, levels = contour.envelope(calibrator.statistic, path)
        level = max(wanted, float(levels[-1]))
        # What the light search may have missed is made up for by a larger limit.
        error = contour.nearest(roots[np.argmax(levels <= level)]).search_error
        safe = max(level - error * np.sqrt(level), level / 2.0, levels[-1])
        return max(float(roots[np.argmax(levels <= safe)]), least), level

    root, level = crossing()
    for _ in range(_MOST_CHECKS):
        if level > wanted or min(abs(at / root - 1) for at in contour.searched) < _NEAR:
            break
        contour.add(calibrator, path, root, budget.at(wanted))
        root, level = crossing()
    likelihood, failed = calibrator.space.likelihood, contour.nearest(contour.searched[-1]).failed
    return Bound(likelihood, root**2, level, farthest_points(likelihood, root**2), wanted, failed)


def _short_of_failures(
    contour: Contour, calibrator: Calibrator, budget: Budget, least: float
) -> Contour:
    """Return a walk that ends nearer, if this one aimed so far that only failures keep it high.

    The refits that succeed must have fallen to `outside_prob` at both ends.
    """
    wanted, far = calibrator.plan.outside_prob, contour.searched[-1]
    last = contour.anchors[far]
    root = max(quantile(last.roots, wanted / 2.0), least)
    if not (last.level > wanted >= last.level - last.failed and root < far):
        return contour
    nearer = Contour({at: one for at, one in contour.anchors.items() if at < root})
    found = nearer.add(calibrator, calibrator.geometry.path(), root, budget.at(wanted))
    lower = found.tally is not None and found.level < last.level
    return nearer if lower and found.level - found.failed <= wanted else contour

"""The set that bounds a search: a calibrated region of the likelihood.

`docs/method.md` shows why it keeps the calibration valid.
"""

from dataclasses import dataclass

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit, Frame
from pymc_calibrate.core.fitting.refit import Refits
from pymc_calibrate.core.fitting.region import Region
from pymc_calibrate.core.statistics.pdr import PDR


class Bounding(PDR):
    """The statistic B of `region.py`, no less than zero.

    Its observed value also rises beyond the walls, so that its level sets close. Where one runs
    along a wall, the data drawn there stand for those drawn anywhere behind it.
    """

    tolerance = 1e-4  # The likelihood is not level at the MAP, so B feels any error in that.
    region: Region

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self.region = Region(fit)

    def with_gradient(self, points: Array) -> tuple[Array, Array]:
        return self.region.walled(self.region.walls)(points)

    def refits(self, points: Array, datasets: Array, preconditioner: Frame) -> Refits:
        found = super().refits(points, datasets, preconditioner)
        at_mode, at_point = (
            self.fit.problem.log_likelihood(where, datasets)[:, 0]
            for where in (found.modes, points)
        )
        ratios = np.maximum(2.0 * (at_mode - at_point), 0.0)
        return found._replace(values=np.where(np.isnan(found.values), np.nan, ratios))


@dataclass(frozen=True, eq=False)
class Bound:
    """The region {B ≤ limit}, which misses the truth with `outside_prob`.

    Attributes
    ----------
    far
        Its tips. The model is least like it is at the MAP there, so searches start there too.
    wanted
        The `outside_prob` that was asked for, which may not have been reached.
    failed
        The share of the refits at the limit that failed, which `outside_prob` includes.
    """

    region: Region
    limit: float
    outside_prob: float
    far: list[Array]
    wanted: float
    failed: float

    @property
    def is_open(self) -> bool:
        """Whether it reaches to infinity, as toward a group scale of zero."""
        return bool(self.region.open_ends(self.limit).size)

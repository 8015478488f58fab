"""The likelihood ratio on one side of the estimate alone, whose regions are one-sided bounds."""

from functools import cached_property

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.statistics.base import survival
from pymc_calibrate.core.statistics.marginal_fab import MarginalFAB


class OneTail(MarginalFAB):
    """T is zero at values on the estimate's other side, so no test rejects those.

    Elsewhere it orders data sets as `OneSided` does, so its contour is that test's p-value.
    """

    @classmethod
    def description(cls) -> dict[str, str]:
        return super().description() | {"side": "lower" if cls.signs[0] < 0 else "upper"}

    @classmethod
    def on_scale(cls, increasing: bool) -> type["OneTail"]:
        return LowerBound if (cls.signs[0] < 0) == increasing else UpperBound

    @cached_property
    def _prior(self) -> tuple[float, float]:
        return 0.0, 0.0  # With one tail there is nothing for a prior to shift.

    def tilted(self, roots: Array, values: Array, estimates: Array) -> Array:
        return np.where((self.signs[0] * (values - estimates) > 0) | np.isnan(roots), roots, 0.0)

    def large_sample(self, thresholds: Array | float) -> Array:
        return np.where(np.greater(thresholds, 0.0), super().large_sample(thresholds) / 2.0, 1.0)

    def large_sample_threshold(self, level: float) -> float:
        return super().large_sample_threshold(2.0 * level)

    def tails(self, sample: Array, distances: Array) -> Array:
        return survival(sample, distances)


class LowerBound(OneTail):
    """Rejects values that lie too far below the estimate."""

    name, title, signs = "lower_bound", "Likelihood ratio for a lower bound", (-1,)


class UpperBound(OneTail):
    """Rejects values that lie too far above it."""

    name, title, signs = "upper_bound", "Likelihood ratio for an upper bound", (1,)

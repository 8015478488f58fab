"""What the likelihood alone says of a scalar: whether it sees it, and where it is highest."""

from functools import cached_property

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.fitting.likelihood import Least, Likelihood
from pymc_calibrate.core.fitting.limits import standard_error
from pymc_calibrate.core.fitting.walls import SETTLED, highest_limit
from pymc_calibrate.core.problem import Focus
from pymc_calibrate.errors import CalibrationError
from pymc_calibrate.model.graph.quantities import Quantity

_PROBES = 0.5, 2.0, 8.0, 32.0  # In standard errors.
_NO_LOWER = 1e-6  # In twice the log likelihood.
_NEARER = np.exp(-np.arange(1.0, 60.0))  # Shares of the way from a bound to the estimate.


class Likeliest:
    """Looks around a fit whose prior is tempered, with no prior at all."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._likelihood = fit, Likelihood(fit)
        self._known: dict[tuple[Focus, float], list[Least]] = {}

    def _at(self, focus: Focus, point: Array) -> Array:
        return focus(point, self._fit.problem.context)[0, :1]

    @cached_property
    def _top(self) -> Least:
        return self._likelihood.highest()

    def _beside(self, focus: Focus, errors: float) -> list[Least]:
        """Return the least B so many standard errors below the fit, and as far above."""
        if (focus, errors) not in self._known:
            fit, step = self._fit, errors * standard_error(self._fit, focus, self._fit.frame)
            places = (self._at(focus, fit.point) + sign * step for sign in (-1, 1))
            found = [self._likelihood.lowest((focus,), at, fit.point) for at in places]
            self._known[focus, errors] = found
        return self._known[focus, errors]

    def identifies(self, quantity: Quantity) -> bool:
        """Tell whether the likelihood changes with a scalar, as it does at a plateau's foot."""
        return quantity.focus is not None and any(
            abs(least.height) > SETTLED and (least.sure or errors == _PROBES[0])
            for errors in _PROBES
            for least in self._beside(quantity.focus, errors)
        )

    def _stays_level(self, focus: Focus, above: bool) -> bool:
        onward = [self._beside(focus, errors)[above] for errors in _PROBES]
        # Only a coordinate is sure to have no end to its range where the climbs fail.
        reached = focus.kernel is None or all(least.sure for least in onward[:2])
        return reached and not any(least.sure and least.height > SETTLED for least in onward)

    def estimate(self, quantity: Quantity) -> float:
        """Return the maximum-likelihood estimate, which may be a bound, or NaN on a ridge."""
        focus, fit = quantity.focus, self._fit
        if focus is None or fit.heading(focus):
            return quantity.estimate
        if not self.identifies(quantity):
            return np.nan
        here, there = self._at(focus, fit.point), self._at(focus, self._top.point)
        below, above = (least.height < _NO_LOWER for least in self._beside(focus, _PROBES[0]))
        # A tempered prior holds the fit on the slope of a plateau, which leads to the bound.
        if below != above and self._stays_level(focus, above):
            return quantity.support[above == quantity.increasing]
        near = abs(there - here) < standard_error(fit, focus, fit.frame) / 2.0
        return quantity.to_own(there if near and self._top.height <= 0 else here).item()

    def at_bound(self, quantity: Quantity, bound: float) -> Array:
        """Return the range, on the working scale, whose test is that of the scalar's own bound.

        That is one value, so near the bound that the data have the same law. Where the likelihood
        falls out of reach before it settles, it is all of the way from there to the bound.
        """
        assert quantity.focus is not None
        focus, point, heights = quantity.focus, self._fit.point, [np.nan, np.nan]
        gap = quantity.to_own(self._at(focus, point)) - bound
        onward = np.inf if (bound == quantity.support[1]) == quantity.increasing else -np.inf
        for share in _NEARER:
            if not np.isfinite(value := quantity.to_working(bound + share * gap)):
                break
            height, point, sure = self._likelihood.lowest((focus,), value, point)
            if not sure or height == np.inf:
                break
            heights.append(height)
            if np.ptp(heights[-3:]) < SETTLED / 4.0:
                return np.repeat(value, 2)
            if height > 2.0 * highest_limit(point.size):
                return np.sort([value.item(), onward])
        low, high = sorted([bound, bound + gap.item() / 20.0])
        raise CalibrationError(
            f"The likelihood cannot be followed all the way to {bound:g} in '{quantity.label}'. "
            f"Test a small range instead, such as ({low:.3g}, {high:.3g})."
        )

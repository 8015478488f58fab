"""Frequentist, assisted by Bayes: a likelihood ratio whose two tails the prior makes unequal.

`docs/fab.md` gives the statistic, and the literature behind it.
"""

from functools import cached_property
from typing import Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtri_exp

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.estimators import MLE
from pymc_calibrate.core.fitting.fit import Frame
from pymc_calibrate.core.fitting.profile import ProfileCurve
from pymc_calibrate.core.fitting.refit import Refits
from pymc_calibrate.core.fitting.walls import SETTLED
from pymc_calibrate.core.statistics.marginal_pdr import MarginalPDR

_MOST_TILT = 0.35  # In the Normal case it keeps the 95% width within 0.88 to 1.06 of the classical.
_LEAST_ROOT = 0.01  # Below this, a distance over its root shows the optimiser's error alone.


class MarginalFAB(MarginalPDR):
    """The signed likelihood root r, tilted by the prior's slope d, on the chi-square scale.

    A block of several scalars gets the likelihood ratio as it is.
    """

    name, title, abbreviation = "marginal_fab", "Likelihood ratio assisted by the prior", "FAB"
    estimator = MLE

    def with_equal_tails(self) -> Self:
        even = self.fresh()
        even._prior = 0.0, 0.0
        return even

    @cached_property
    def _prior(self) -> tuple[float, float]:
        """The mean and the precision of the scalar's prior. They owe nothing to the outcomes."""
        problem, [focus] = self.fit.problem, self.foci
        assert problem.prior_outline is not None
        centres, widths, _ = problem.prior_outline
        mean, *slopes = focus(centres, problem.context)[0]
        moving = np.flatnonzero(slopes)
        variance = np.sum((np.array(slopes)[moving] * widths[moving]) ** 2)
        return (mean, 1.0 / variance) if np.isfinite(mean) and variance > 0 else (0.0, 0.0)

    def _shifted(self, roots: Array, values: Array, estimates: Array) -> tuple[Array, Array]:
        """Return r + d and d, given the unsigned roots at some values of the scalar."""
        mean, precision = self._prior
        gaps = estimates - values
        secants = np.abs(gaps) / np.maximum(roots, _LEAST_ROOT)
        errors = np.where(roots > _LEAST_ROOT, secants, self.profile.errors[0])
        tilts = np.clip(errors * precision * (mean - values), -_MOST_TILT, _MOST_TILT)
        return np.where(gaps < 0, -roots, roots) + tilts, tilts

    def tilted(self, roots: Array, values: Array, estimates: Array) -> Array:
        """Return the root of T, which has the two Normal tails that r + d has beyond itself."""
        shifted, tilts = self._shifted(roots, values, estimates)
        tails = np.logaddexp(*(log_ndtr(sign * tilts - np.abs(shifted)) for sign in (1, -1)))
        return np.abs(ndtri_exp(tails - np.log(2.0)))

    def refits(self, points: Array, datasets: Array, preconditioner: Frame) -> Refits:
        found = super().refits(points, datasets, preconditioner)
        if len(self.foci) > 1:
            return found
        values, estimates = (self.values(rows)[:, 0] for rows in (points, found.modes))
        return found._replace(values=self.tilted(np.sqrt(found.values), values, estimates) ** 2)

    def at(self, values: Array) -> float:
        return self._from_ratio(super().at(values), values)

    def _from_ratio(self, ratio: float, values: Array) -> float:
        """Return the observed T, given the likelihood ratio at these values."""
        if len(self.foci) > 1:
            return ratio
        return (self.tilted(np.sqrt([ratio]), values, self.profile.estimate) ** 2).item()

    def _likelihood_ratio(self, values: Array) -> float:
        """Return the observed ratio with no prior at all, or infinity off the scalars' range."""
        solved, likelihood = self.profile(values), self.profile.likelihood
        if solved is not None:  # The profile has chosen among the slice's parts already.
            least = likelihood.descend(self.foci, values, Frame(solved[1], likelihood.frame.basis))
        if solved is None or not least.sure or abs(solved[0] - least.height) > SETTLED:
            start = self.fit.point if solved is None else solved[1]
            least = likelihood.lowest(self.foci, values, start)
        return max(least.height, 0.0)

    @cached_property
    def _on_ridge(self) -> bool:
        """Whether the likelihood is level around the estimate, so that T there is the prior's."""
        estimate, step = self.profile.estimate, self.profile.errors / 2.0
        return all(self._likelihood_ratio(estimate + sign * step) < SETTLED for sign in (-1, 1))

    def is_level(self, values: Array) -> bool:
        return self._on_ridge and self._likelihood_ratio(values) < SETTLED

    def asymptotic(self, values: Array, threshold: float) -> float:
        if self.is_level(values):
            return 1.0
        without_prior = self._from_ratio(self._likelihood_ratio(values), values)
        # Far along a plateau, the tempered prior is all that still falls.
        return super().asymptotic(values, min(threshold, without_prior))

    @cached_property
    def sides(self) -> dict[int, ProfileCurve]:
        """The likelihood's root on each side of the estimate."""
        return {sign: ProfileCurve(self.profile, sign) for sign in (-1, 1)}

    @cached_property
    def peak(self) -> Array:
        estimate = self.profile.estimate
        if len(self.foci) > 1 or not self._prior[1] or self._prior[0] == estimate[0]:
            return estimate
        curve = self.sides[1 if self._prior[0] > estimate[0] else -1]

        def shifted(distance: float) -> float:
            at = np.array([distance])
            return self._shifted(curve.root(at), curve.value(at), estimate)[0].item()

        # The peak lies between the estimate and the prior's mean, within the largest tilt.
        far = min(curve.distance(2.0 * _MOST_TILT)[0], curve.last)
        far = min(far, abs(self._prior[0] - estimate[0]) / self.profile.errors[0])
        if not shifted(0.0) * shifted(far) < 0:
            return estimate
        return curve.value(np.array([brentq(shifted, 0.0, far)]))

    def curve(self, sign: int) -> ProfileCurve:
        return _TiltedCurve(self, sign)


class _TiltedCurve(ProfileCurve):
    """One side of the observed statistic's root, with distances measured from its peak."""

    def __init__(self, statistic: MarginalFAB, sign: int) -> None:
        super().__init__(statistic.profile, sign)
        self._statistic, self._outward = statistic, statistic.sides[sign]
        [self._offset] = sign * (statistic.peak - self.profile.estimate) / self.profile.errors

    @property
    def last(self) -> float:
        return self._outward.last - self._offset

    @property
    def range_end(self) -> float:
        return self._outward.range_end - self._offset

    def value(self, distance: Array | float) -> Array:
        return super().value(np.asarray(distance) + self._offset)

    def root(self, distances: Array) -> Array:
        beyond, inward = distances + self._offset, self._statistic.sides[-self.sign]
        roots = self._outward.root(np.maximum(beyond, 0.0))
        if (behind := beyond < 0).any():
            roots[behind] = inward.root(-beyond[behind])
        tilted = self._statistic.tilted(roots, self.value(distances), self.profile.estimate)
        return np.where(distances > 0, tilted, 0.0)

    def distance(self, roots: Array | float) -> Array:
        wanted = np.atleast_1d(roots)
        # The tilt moves a root by less than twice itself.
        [far] = self._outward.distance(wanted.max() + 2.0 * _MOST_TILT)
        steps = np.linspace(0.0, 1.0, 500)
        # A first step onto a plateau may be thousands of times the later ones.
        grid = np.union1d(steps, steps**4) * (min(far, self._outward.last) - self._offset)
        return np.interp(wanted, np.maximum.accumulate(self.root(grid)), grid, right=np.inf)

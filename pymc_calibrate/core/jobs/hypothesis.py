"""The possibility of a hypothesis that confines some scalars to a box."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.calibrator import Anchor, Calibrator, Plan, UnreachableError
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.jobs.contours import Job
from pymc_calibrate.core.problem import Focus, new_seeds
from pymc_calibrate.core.statistics.base import JointStatistic, MarginalStatistic, Statistic
from pymc_calibrate.core.statistics.max_wald import MaxWald
from pymc_calibrate.core.statistics.null import NullSampler, Tally
from pymc_calibrate.core.statistics.one_sided import OneSided


def statistic_for(kind: type[Statistic], fit: Fit, foci: tuple[Focus, ...], side: int) -> Statistic:
    """Return the statistic that tests these scalars: its tail on one `side`, unless that is 0."""
    statistic = kind(fit, foci if kind.focused else ())
    if side and isinstance(statistic, MarginalStatistic):
        return OneSided(statistic, side)
    return statistic


def nearest(
    statistic: Statistic, foci: tuple[Focus, ...], low: Array, high: Array
) -> tuple[Array, float]:
    """Return the values in the box with the smallest observed statistic, and that statistic."""
    if isinstance(statistic, OneSided):
        return (end := statistic.nearest(low, high)), statistic.at(end)
    if isinstance(statistic, MaxWald):  # The least threshold whose intervals meet the box.
        values = np.clip(statistic.estimate, low, high)
        return values, float(statistic.at(values))
    if isinstance(statistic, MarginalStatistic):
        profile, height, peak = statistic.profile, statistic.at, statistic.peak
    else:
        assert isinstance(statistic, JointStatistic)
        profile = statistic.profile(foci)
        peak = profile.estimate

        def height(values: Array) -> float:
            solved = profile(values)
            return np.inf if solved is None else solved[0]

    values, loose = np.clip(peak, low, high), low < high
    if (values == peak).all():
        return values, 0.0
    if loose.any() and values.size > 1 and np.isfinite(height(values)):
        start, errors = values, profile.errors

        def moved(steps: Array) -> Array:
            return np.clip(start + errors * steps, low, high)

        bounds = list(zip((low - start) / errors, (high - start) / errors, strict=True))
        best = minimize(
            lambda steps: min(height(moved(steps)), 1e12),
            np.zeros(values.size),
            method="L-BFGS-B",
            jac="3-point",
            bounds=bounds,
            options={"finite_diff_rel_step": 1e-4},
        )
        values = moved(best.x)
    return values, height(values)


class HypothesisJob(Job):
    """Finds the supremum of a calibrated contour over a box. Its result is a list of anchors.

    The first anchor is at the box's nearest point. The contour nearly always peaks there, and the
    others are probes into the box that check it. `build` returns the statistic, with empty caches.
    """

    def __init__(
        self,
        build: Callable[[], Statistic],
        foci: tuple[Focus, ...],
        box: tuple[Array, Array],
        plan: Plan,
        rng: np.random.Generator,
    ) -> None:
        super().__init__()
        self.build, self.foci, self.box = build, foci, box
        self.plan, self.rng = plan, rng
        ranges = np.isfinite(box).any(axis=0) & (box[0] < box[1])
        self.expected_refits = plan.refits(1 + int(ranges.sum()))

    def run(self, sampler: Callable[[Statistic], NullSampler]) -> None:
        statistic = self.build()
        calibrator = Calibrator(sampler(statistic), self.plan, self.rng)
        values, threshold = nearest(statistic, self.foci, *self.box)
        if isinstance(statistic, OneSided) and not statistic.speaks_against(values):
            # A half-line that holds the estimate, and ends out of reach, holds the whole bound.
            reached = statistic.profile(values) is not None
            anchors = self._climb(calibrator, statistic, values) if reached else []
            self.outcome.result = anchors if anchors and anchors[0].tally else [Anchor(0.0)]
            return
        if isinstance(statistic, MarginalStatistic):
            self.outcome.result = self._climb(calibrator, statistic, values)
            return
        if not np.isfinite(threshold):
            raise UnreachableError(values)
        anchors = [calibrator.at_threshold(threshold)]
        whole_point = (
            len(self.foci) == statistic.fit.point.size and (self.box[0] == self.box[1]).all()
        )
        if calibrator.coarse and threshold > 0 and not whole_point:
            for root in np.sqrt(threshold) + np.array([0.05, 0.1, 0.2, 0.3, 0.45, 0.6]):
                anchors.append(calibrator.at_threshold(root**2, anchors[-1]))
        self.outcome.result = anchors

    def _climb(
        self, calibrator: Calibrator, statistic: MarginalStatistic, values: Array
    ) -> list[Anchor]:
        starts, (low, high) = [values], self.box
        if self.plan.bound and values.size > 1 and (low < high).any():
            # The posterior and the likelihood may favour different corners of the box.
            solved = statistic.profile(values)
            other = (
                calibrator.region.likeliest(self.foci, solved[1], low, high) if solved else values
            )
            if (np.abs(other - values) > 0.4 * statistic.profile.errors).any():
                starts.append(other)
        anchors = [calibrator.at_values(start) for start in starts]
        values, best = max(zip(starts, anchors, strict=True), key=lambda pair: pair[1].level)
        if best.tally is None:
            return anchors
        steps = [0.05, 0.1, 0.2, 0.3, 0.45, 0.6] if calibrator.coarse else [0.4]
        moves = np.diag(statistic.profile.errors)
        tried = starts
        for _ in range(6):
            centre = values
            for move in (sign * step * row for row in moves for sign in (1, -1) for step in steps):
                probe = np.clip(centre + move, *self.box)
                if any(np.abs((probe - old) / moves.diagonal()).max() < 0.02 for old in tried):
                    continue
                tried.append(probe)
                if statistic.profile(probe) is not None:
                    anchors.append(calibrator.at_values(probe, best))
                    if anchors[-1].level > best.level:
                        values, best = probe, anchors[-1]
            if values is centre:
                break
        return anchors


class PointJob(Job):
    """Evaluates the p-value function at one point. Its result is a list of one anchor."""

    def __init__(
        self, statistic: Statistic, point: Array, draws: int, rng: np.random.Generator
    ) -> None:
        super().__init__()
        self.statistic, self.point, self.draws, self.rng = statistic, point, draws, rng
        self.expected_refits = draws

    def run(self, sampler: Callable[[Statistic], NullSampler]) -> None:
        self.outcome.result = [pointwise(sampler(self.statistic), self.point, self.draws, self.rng)]


def pointwise(sampler: NullSampler, point: Array, draws: int, rng: np.random.Generator) -> Anchor:
    """Return the p-value at one point, with no search."""
    statistic = sampler.statistic
    if isinstance(statistic, MarginalStatistic):
        threshold = statistic.at(values := statistic.values(point)[0])
        if statistic.is_level(values):
            return Anchor(threshold, Tally(draws, 0, draws), point)
    else:
        threshold = float(statistic.observed(point)[0])
    if statistic.vanishes:
        return Anchor(0.0)
    statistics, shares = sampler.draw(point, new_seeds(rng, draws))
    tally = Tally.of(statistics, statistic.cutoff(threshold))
    return Anchor(threshold, tally, point, shares=shares)

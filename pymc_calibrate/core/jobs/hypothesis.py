"""The possibility of a hypothesis that confines some scalars to a box."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.optimize import minimize

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.calibrator import Anchor, Calibrator, Plan, UnreachableError
from pymc_calibrate.core.calibration.paths import ThresholdPath
from pymc_calibrate.core.calibration.survey import likelihood_heights, places_to_look, survey
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.fitting.profile import Profile
from pymc_calibrate.core.fitting.walls import highest_limit
from pymc_calibrate.core.jobs.contours import Job
from pymc_calibrate.core.problem import Focus, evaluate_foci, new_seeds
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


def outposts(profile: Profile, low: Array, high: Array, limit: float) -> list[Array]:
    """Return values in the box at which the likelihood rises again, beyond a ridge.

    Each scalar in turn goes to its dips, with the others at their nearest to the estimate.
    """
    fit, near, found = profile.fit, np.clip(profile.estimate, low, high), []
    for at, sign in product(np.flatnonzero(low < high), (-1, 1)):
        origin, step = profile.estimate[at], sign * profile.errors[at]
        side = profile.region, profile.foci[at], origin, step
        for dip in survey(likelihood_heights(*side), places_to_look(*side, limit), limit).dips:
            marks = origin + step * np.array(dip.marks)
            ends = marks[0], step * np.inf if dip.is_open else marks[-1]
            if min(ends) <= high[at] and max(ends) >= low[at]:
                found += [np.where(np.arange(near.size) == at, mark, near) for mark in marks]
    for mode in fit.others if near.size > 1 else ():
        found.append(evaluate_foci(profile.foci, mode.frame.origin, fit.problem.context)[0])
    inside = np.unique(np.clip(np.reshape(found, (-1, near.size)), low, high), axis=0)
    return [values for values in inside if (values != near).any()]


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

    def descend(start: Array) -> tuple[Array, float]:
        if not ((low < high).any() and start.size > 1 and np.isfinite(height(start))):
            return start, height(start)
        errors = profile.errors

        def moved(steps: Array) -> Array:
            return np.clip(start + errors * steps, low, high)

        best = minimize(
            lambda steps: min(height(moved(steps)), 1e12),
            np.zeros(start.size),
            method="L-BFGS-B",
            jac="3-point",
            bounds=list(zip((low - start) / errors, (high - start) / errors, strict=True)),
            options={"finite_diff_rel_step": 1e-4},
        )
        return moved(best.x), height(moved(best.x))

    if ((values := np.clip(peak, low, high)) == peak).all():
        return values, 0.0
    starts = [values, *outposts(profile, low, high, highest_limit(profile.fit.problem.size))]
    return min(map(descend, starts), key=lambda pair: pair[1])


class HypothesisJob(Job):
    """Finds the supremum of a calibrated contour over a box. Its result is a list of anchors.

    The first anchor is at the box's nearest point. The contour nearly always peaks there, and the
    others are probes into the box that check it, near by and beyond any ridge.
    `build` returns the statistic, with empty caches.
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
            # A half-line that holds the estimate is not rejected if it ends out of reach, or if it
            # holds a second piece of the set.
            reached = statistic.profile(values) is not None and not self._outposts(statistic)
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
        if threshold > 0 and not whole_point:
            roots = [root for root in ThresholdPath().outposts(calibrator) if root**2 > threshold]
            anchors += [calibrator.at_threshold(root**2) for root in roots]
        self.outcome.result = anchors

    def _outposts(self, statistic: MarginalStatistic) -> list[Array]:
        bound = self.plan.bound
        limit = bound.limit if bound else highest_limit(statistic.fit.problem.size)
        return outposts(statistic.profile, *self.box, limit)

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
        if statistic.at(values) > 0:
            # The box's near end has the highest level of the first piece, whatever has the least T.
            near = [statistic.nearest(low, high)] * (values.size == 1)
            starts += [at for at in near + self._outposts(statistic) if (at != values).any()]
        anchors = _at_each(calibrator, starts)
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


def _at_each(calibrator: Calibrator, starts: list[Array]) -> list[Anchor]:
    """Calibrate at each of some values. Those that the scalars never take count for nothing."""
    anchors = []
    for values in starts:
        try:
            anchors.append(calibrator.at_values(values))
        except UnreachableError as error:
            if not error.impossible or len(starts) == 1:
                raise
            anchors.append(Anchor(np.inf))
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

"""One replication of a coverage study: simulate, analyse as a user would, and score the truth."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.calibrator import Calibrator, Plan, UnreachableError
from pymc_calibrate.core.calibration.table import asymptotic_level, posterior_level
from pymc_calibrate.core.checks.hmc import sample_posterior
from pymc_calibrate.core.fitting.faint import find_faint_mode
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.fitting.mode import NoModeError, find_mode, scattered
from pymc_calibrate.core.jobs.contours import Job, find_bound, stream
from pymc_calibrate.core.jobs.hypothesis import pointwise
from pymc_calibrate.core.problem import Focus, Problem, evaluate_foci, new_seeds
from pymc_calibrate.core.statistics.base import MarginalStatistic, Statistic
from pymc_calibrate.core.statistics.bounding import Bounding
from pymc_calibrate.core.statistics.null import NullSampler, Shares


@dataclass(frozen=True)
class Target:
    """A statistic whose coverage is checked."""

    kind: type[Statistic]
    foci: tuple[Focus, ...]
    bounded: bool


@dataclass(frozen=True)
class Study:
    """What all replications share."""

    problem: Problem
    initial_point: Array
    targets: tuple[Target, ...]
    plan: Plan
    outside_prob: float
    posterior: bool
    seed: int

    @property
    def methods(self) -> list[str]:
        """The methods that are compared."""
        return ["calibrated", "asymptotic", "pointwise", *["posterior"] * self.posterior]


def replicate(
    problem: Problem,
    initial_point: Array,
    truth: Array,
    rng: np.random.Generator,
    faint: bool = False,
) -> Fit:
    """Simulate a data set at the truth and fit it from the starts that a user would have."""
    [observed] = problem.simulate(truth, new_seeds(rng, 1))
    find = find_faint_mode if faint else find_mode
    return find(problem.with_observed(observed), scattered(initial_point, rng), rng)[0]


class ReplicationJob(Job):
    """Evaluates each method's contour at the truth. Its result is a record of plain lists."""

    def __init__(self, study: Study, index: int, truth: Array, context: Array) -> None:
        super().__init__()
        self.study, self.index, self.truth, self.context = study, index, truth, context
        searches = len(study.targets) + 2 * any(target.bounded for target in study.targets)
        self.expected_refits = searches * (study.plan.refits(1) + study.plan.draws)

    def _stream(self, *names: object) -> np.random.Generator:
        return stream(self.study.seed, "replication", self.index, *names)

    def fit(self, faint: bool = False) -> Fit:
        """Simulate this replication's data set, and fit it."""
        problem = self.study.problem.with_context(self.context)
        return replicate(problem, self.study.initial_point, self.truth, self._stream("data"), faint)

    def run(self, sampler: Callable[[Statistic], NullSampler]) -> None:
        study = self.study
        values, errors = np.full((2, len(study.targets), len(study.methods)), np.nan)
        failed, converged = np.full(len(values), np.nan), np.zeros(len(values), dtype=bool)
        shares, failure = np.full((2, len(values)), np.nan), ""
        try:
            needed = {target.kind.faint for target in study.targets}
            fits, draws, bounds = {faint: self.fit(faint) for faint in needed}, None, {}
            if study.posterior:
                with suppress(NoModeError):  # The sampler needs a MAP, and a faint fit does not.
                    draws = sample_posterior(
                        fits.get(False) or self.fit(), self._stream("posterior")
                    )
            for faint in {target.kind.faint for target in study.targets if target.bounded}:
                free = Calibrator(sampler(Bounding(fits[faint])), study.plan, self._stream("bound"))
                bounds[faint] = find_bound(free, study.outside_prob)
            for row, target in enumerate(study.targets):
                faint = target.kind.faint
                statistic, rng = target.kind(fits[faint], target.foci), self._stream("target", row)
                plan = replace(study.plan, bound=bounds[faint] if target.bounded else None)
                # The search learns of the truth only what a user's question would tell it: the
                # threshold, or the scalar's value.
                calibrator = Calibrator(sampler(statistic), plan, rng)
                if isinstance(statistic, MarginalStatistic):
                    found = calibrator.at_values(statistic.values(self.truth)[0])
                else:
                    found = calibrator.at_threshold(float(statistic.observed(self.truth)[0]))
                exact = pointwise(sampler(statistic), self.truth, plan.draws, rng)
                [at, _] = evaluate_foci(target.foci, self.truth, self.context)
                asymptotic = asymptotic_level(statistic, found.threshold, (at, at))
                values[row, :3] = min(1.0, found.level + plan.added), asymptotic, exact.level
                errors[row, :3] = found.mcse, 0.0, exact.mcse
                failed[row], converged[row] = found.failed, found.converged
                shares[:, row] = found.shares
                if draws is not None:
                    values[row, 3] = posterior_level(statistic, draws, found.threshold, (at, at))
        except NoModeError as error:
            failure = f"no mode: {error.defect}"
        except UnreachableError:
            failure, values[:] = "no mode given the true value", np.nan
        self.outcome.result = {
            "possibility": values.tolist(),
            "mcse": errors.tolist(),
            "failed_refits": failed.tolist(),
            **dict(zip(Shares._fields, shares.tolist(), strict=True)),
            "converged": converged.tolist(),
            "failure": failure,
        }

"""Poses tests of hypotheses, and runs them, within ever wider bounds while they come out small."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration import steps
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.geometry.base import Hypothesis
from pymc_calibrate.core.jobs.base import stream
from pymc_calibrate.core.jobs.hypothesis import HypothesisJob
from pymc_calibrate.core.levels import Anchor, UnreachableError
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.core.statistics.one_sided import OneSided
from pymc_calibrate.errors import CalibrationError
from pymc_calibrate.model.graph.quantities import Quantity
from pymc_calibrate.results.estimate import Estimate
from pymc_calibrate.run.diagnostics import refuse_vanishing, warn_of_anchors
from pymc_calibrate.run.questions.scopes import scope_of
from pymc_calibrate.run.request import Request
from pymc_calibrate.run.wait import remedies

_NO_SEARCH = "This is the parametric bootstrap, without a guarantee."
_SURELY = 5.0  # A chi-square value so many times below a step's share seldom ends at that step.


@dataclass(eq=False)
class Trial:
    """One test, and what it has found so far. Its value is known to be at `most` that."""

    name: str
    statistic: Statistic
    box: Hypothesis
    most: float = 1.0
    anchors: list[Anchor] = field(default_factory=list)
    added: float = 0.0
    value: float = 1.0

    @classmethod
    def of(
        cls,
        request: Request,
        kind: type[Statistic],
        fit: Fit,
        ranges: dict[Quantity, Array],
        side: int = 0,
    ) -> "Trial":
        """Pose a test of some ranges on the working scale. Its alternative may have one `side`."""
        foci = scope_of(kind, request.analysis.catalogue, fit).tested(list(ranges))
        statistic: Any = kind(fit, foci)
        refuse_vanishing(statistic, request.analysis.running_off(fit))
        name = ", ".join(item.label for item, ends in ranges.items() if np.isfinite(ends).any())
        box = Hypothesis(foci, *np.transpose(list(ranges.values())))
        return cls(name, OneSided(statistic, side) if side else statistic, box)

    @property
    def best(self) -> Anchor:
        """The highest anchor."""
        return max(self.anchors, key=lambda anchor: anchor.level)

    @property
    def at_floor(self) -> bool:
        """Whether no draw was as extreme as the data, or the steps' own limit gave the value."""
        tally = self.best.tally
        unseen = self.best.level == 0 if tally is None else tally.exceedances == 0
        return unseen or self.value == self.most < 1.0

    def first_step(self, shares: Sequence[float]) -> int:
        """Skip the steps that the chi-square value says it will pass. A later one is as valid."""
        if len(shares) == 1 or not self.statistic.held:
            return 0
        statistic = self.statistic.fresh()
        place = statistic.nearest(self.box)
        if not np.isfinite(threshold := statistic.geometry.threshold(place)):
            return 0
        return int(np.sum(_SURELY * statistic.asymptotic(place, threshold) < np.array(shares[:-1])))

    def estimate(self, request: Request, n_refits: int) -> Estimate:
        """Report the highest anchor. The first is where the uncalibrated contours peak."""
        statistic, box, best, draws = self.statistic, self.box, self.best, request.analysis.draws
        threshold = self.anchors[0].threshold
        return Estimate(
            value=self.value,
            mcse=best.mcse,
            asymptotic=statistic.asymptotic(statistic.nearest(box), threshold),
            posterior=statistic.posterior_level(box, threshold, draws.points) if draws else None,
            failed=best.failed,
            n_refits=n_refits,
            approximate=request.analysis.program.is_approximate,
            at_floor=self.at_floor,
            notes=tuple(request.notes()),
            **best.shares._asdict(),
        )

    def warn(self, request: Request) -> None:
        """Warn of whatever casts doubt on the value."""
        warn_of_anchors({self.name: [self.best]}, self.added, self.statistic.fit)
        request.report_shares({self.name: [self.best]})


def run_trials(request: Request, trials: Sequence[Trial], shares: Sequence[float]) -> int:
    """Find each one's value, with these values of `outside_prob` in turn. Return the refits."""
    options, n_refits = request.options, 0
    due = {trial: range(trial.first_step(shares) + 1) for trial in trials}
    for step, share in enumerate(shares):
        plan, jobs = replace(options.plan, outside_prob=share), {}
        for index, trial in enumerate(trials):
            if trial in due and due[trial][-1] == step:
                rng = stream(options.seed, "hypothesis", *[(step, index)] * bool(step + index))
                jobs[trial] = HypothesisJob(trial.statistic, plan, rng, trial.box)
        if not jobs:
            continue
        pipeline = request.pipeline(list(jobs.values()))
        n_refits += request.run("Testing", pipeline, remedies(options)).n_refits
        for trial, job in jobs.items():
            if not job.outcome.finished:
                raise KeyboardInterrupt
            trial.anchors, trial.added = job.outcome.result, job.plan.added
            served, level = [shares[at] for at in due.pop(trial)], trial.best.level
            served = served if job.plan.bound else served[-1:]
            trial.value = steps.p_value(level, trial.added, served, trial.most)
            # A bound that could not reach its share has no smaller one to offer.
            if trial.added == share and level <= share and step + 1 < len(shares):
                trial.most, due[trial] = min(trial.most, 2.0 * share), range(step + 1, step + 2)
    for trial in trials:
        trial.warn(request)
    return n_refits


def tested(request: Request, trial: Trial, shares: Sequence[float], given: Any) -> Estimate:
    """Run the test of a hypothesis that the user has `given`."""
    try:
        found = trial.estimate(request, run_trials(request, [trial], shares))
    except UnreachableError:
        bounded = request.options.search == "bounded" and trial.statistic.can_run_away
        raise CalibrationError(
            f"The posterior has no mode where {dict(given)!r} holds: those "
            "values are impossible, or far from the data. Check them"
            + ("." if bounded else ", or use a marginal statistic with search='bounded'.")
        ) from None
    plugin = request.options.plan.plugin
    return replace(found, notes=(*found.notes, *[_NO_SEARCH] * plugin))

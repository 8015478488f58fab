"""The work behind a plan: a rule's power at a truth, and its worst error over a null set."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.calibrator import Calibrator
from pymc_calibrate.core.calibration.precision import Budget, expected_refits
from pymc_calibrate.core.geometry.space import Plan
from pymc_calibrate.core.jobs.base import Job, Samplers
from pymc_calibrate.core.levels import Anchor
from pymc_calibrate.core.planning.nulls import Nulls, NullSets
from pymc_calibrate.core.planning.rates import Sample, Simulation
from pymc_calibrate.core.planning.score import SURE, Score
from pymc_calibrate.core.problem import new_seeds

_ROUNDS = 4


class Design(NamedTuple):
    """A rule's score, a digest of its model, and the data sets to draw from which seed."""

    score: Score
    key: str
    replications: int
    seed: int

    @property
    def expected_refits(self) -> float:
        """The cost of one sample."""
        return self.replications + self.score.first_checks * self.score.check_refits


class PowerJob(Job[Sample | None]):
    """Simulates at a truth, or at one for each replication. All jobs share their random numbers."""

    def __init__(self, design: Design, truths: Array) -> None:
        super().__init__(None, design.expected_refits)
        self.design, self.truths = design, truths

    def run(self, sampler: Samplers) -> None:
        score, key, count, seed = self.design
        simulation = Simulation(score, sampler, self.outcome.journal, key)
        seeds = new_seeds(np.random.default_rng(seed), count)
        self.outcome.result = simulation.sample(self.truths, seeds)


class WorstCase(NamedTuple):
    """Where a threshold that is higher by `shift` errs most, and fresh draws there."""

    shift: float
    anchor: Anchor
    sample: Sample
    settled: bool = True


class WorstCaseJob(Job[list[WorstCase]]):
    """Finds the worst case of a rule, and then that of the least threshold that holds `alpha`."""

    def __init__(self, design: Design, plan: Plan, nulls: Nulls, alpha: float) -> None:
        searches = expected_refits(plan, [Budget(plan.draws).full] * len(nulls.parts))
        super().__init__([], 4 * design.expected_refits + 2 * searches)
        self.design, self.plan, self.nulls, self.alpha = design, plan, nulls, alpha

    def run(self, sampler: Samplers) -> None:
        (score, key, count, seed), journal = self.design, self.outcome.journal
        rng, seeking = np.random.default_rng(seed), score.fresh()
        seeking.unanswered = SURE  # A failure is a false success, so the search must seek it.
        sets = NullSets(seeking, self.nulls)
        plan = replace(self.plan, method=sets.settings(self.plan.method))
        calibrator = Calibrator(sampler(seeking), plan, rng, journal, sets)
        simulation = Simulation(score, sampler, journal, key)

        def drawn(anchor: Anchor, alpha: float | None) -> Sample:
            assert anchor.worst is not None
            return simulation.sample(anchor.worst, new_seeds(rng, count), alpha)

        def worst(needed: float) -> Anchor:
            places = (np.array([part, needed]) for part in range(len(self.nulls.parts)))
            return max(map(calibrator.at, places), key=lambda anchor: anchor.level)

        anchor = worst(score.threshold)
        sample = drawn(anchor, None)
        if (corrected := float(sample.needed.mean())) != score.threshold:
            sample = drawn(anchor := worst(corrected), None)
        first = WorstCase(0.0, anchor, sample)

        # The threshold that one point needs is a lower limit. Raising it may move the worst case.
        sample = drawn(anchor, self.alpha)
        shift, settled = sample.clear_shift(self.alpha), False
        for _ in range(_ROUNDS):
            if settled or shift >= SURE:
                break
            found = worst(float(sample.needed.mean()) + shift)
            sample = drawn(found, self.alpha)
            rate = sample.rate(shift, True)
            settled = rate.value < self.alpha + 2.0 * np.sqrt(2.0) * rate.mcse  # Both are noisy.
            if (least := sample.clear_shift(self.alpha)) >= shift:
                anchor, shift = found, least
        last = WorstCase(shift, anchor, drawn(anchor, self.alpha), settled or shift >= SURE)
        self.outcome.result = [first, last]

"""Units of work that run alike on a local thread and on a remote worker.

A job owns its random numbers and its caches, so its result does not depend on where it runs or on
what runs beside it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Generic, TypeVar

import numpy as np

from pymc_calibrate.core.calibration.calibrator import Calibrator
from pymc_calibrate.core.calibration.journal import Journal
from pymc_calibrate.core.calibration.precision import Budget, Precision, expected_refits
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.geometry.space import Plan
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.core.statistics.null import NullSampler
from pymc_calibrate.core.workers import Workers

T = TypeVar("T")
Question = TypeVar("Question")
Samplers = Callable[[Statistic], NullSampler]


def stream(seed: int, *names: object) -> np.random.Generator:
    """Return the random numbers that belong to one named purpose within a call."""
    key = int.from_bytes(sha256(repr(names).encode()).digest()[:16], "little")
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(key,)))


@dataclass
class Outcome(Generic[T]):
    """What a job has produced so far."""

    result: T
    journal: Journal = field(default_factory=Journal)
    finished: bool = False

    @property
    def n_refits(self) -> int:
        """The refits behind it."""
        return self.journal.n_refits


class Job(ABC, Generic[T]):
    """Work that records its progress in `outcome`, so that a stopped run keeps it."""

    plan: Plan
    bounded_by: Fit | None = None
    """The fit whose bound must be in its plan before it runs."""

    def __init__(self, empty: T, expected_refits: float) -> None:
        self.outcome, self.expected_refits = Outcome(empty), expected_refits

    @abstractmethod
    def run(self, sampler: Samplers) -> None:
        """Do the work, drawing through samplers that count their refits."""

    def __call__(self, workers: Workers) -> Outcome[T]:
        def count(refits: int) -> None:
            with workers.lock:
                self.outcome.journal.n_refits += refits

        with workers.job():
            self.run(lambda statistic: NullSampler(statistic, workers, count))
        self.outcome.finished = True
        return self.outcome


class Search(Job[T], Generic[T, Question]):
    """A job that puts a question to one statistic, and expects to find values this precise."""

    def __init__(
        self,
        statistic: Statistic,
        plan: Plan,
        rng: np.random.Generator,
        question: Question,
        empty: T,
        expected: list[Precision] | None = None,
    ) -> None:
        super().__init__(empty, expected_refits(plan, expected or [Budget(plan.draws).full]))
        self.statistic, self.plan, self.rng, self.question = statistic.fresh(), plan, rng, question
        if plan.search == "bounded" and statistic.can_run_away:
            self.bounded_by = statistic.fit

    def calibrator(self, sampler: Samplers) -> Calibrator:
        """Return one whose caches last no longer than the work."""
        return Calibrator(
            sampler(self.statistic.fresh()), self.plan, self.rng, self.outcome.journal
        )

"""Units of work that run alike on a local thread and on a remote worker.

A job owns its random numbers and its caches, so its result does not depend on where it runs or on
what runs beside it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sized
from dataclasses import dataclass, field
from hashlib import sha256

import numpy as np
from scipy.stats import chi2

from pymc_calibrate.core.calibration.calibrator import Calibrator, Plan, UnreachableError
from pymc_calibrate.core.calibration.contour import (
    LADDER,
    LAST_LEVEL,
    Contour,
    crossing,
    least_level,
    refine,
    walk,
)
from pymc_calibrate.core.calibration.paths import Path, ScalarPath, ThresholdPath
from pymc_calibrate.core.calibration.pieces import add_outposts, add_pieces
from pymc_calibrate.core.calibration.starts import farthest_points
from pymc_calibrate.core.calibration.survey import Dip, Survey
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.problem import Focus
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.core.statistics.bounding import Bound, Bounding
from pymc_calibrate.core.statistics.null import NullSampler
from pymc_calibrate.core.workers import Workers


def stream(seed: int, *names: object) -> np.random.Generator:
    """Return the random numbers that belong to one named purpose within a call."""
    key = int.from_bytes(sha256(repr(names).encode()).digest()[:16], "little")
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(key,)))


@dataclass
class Outcome:
    """What a job has produced so far. A scalar's contour may have `pieces` in its survey's dips."""

    n_refits: int = 0
    finished: bool = False
    contour: Contour = field(default_factory=Contour)
    result: object = None
    survey: Survey = field(default_factory=Survey)
    pieces: dict[Dip, Contour] = field(default_factory=dict)


class Job(ABC):
    """Work that records its progress in `outcome`, so that a stopped run keeps it."""

    expected_refits: float

    def __init__(self) -> None:
        self.outcome = Outcome()

    @abstractmethod
    def run(self, sampler: Callable[[Statistic], NullSampler]) -> None:
        """Do the work, drawing through samplers that count their refits."""

    def __call__(self, workers: Workers) -> Outcome:
        def count(refits: int) -> None:
            with workers.lock:
                self.outcome.n_refits += refits

        with workers.job():
            self.run(lambda statistic: NullSampler(statistic, workers, count))
        self.outcome.finished = True
        return self.outcome


@dataclass(frozen=True)
class Line:
    """Names a path: a statistic's thresholds, or one side of a marginal one's scalar."""

    kind: type[Statistic]
    fit: Fit
    foci: tuple[Focus, ...] = ()
    sign: int = 0
    span: float | None = None

    def build(self) -> tuple[Statistic, Path]:
        """Return a statistic and a path with empty caches."""
        statistic = self.kind(self.fit, self.foci)
        if not statistic.marginal:
            return statistic, ThresholdPath()
        return statistic, ScalarPath(statistic, self.sign, self.span)


class ContourJob(Job):
    """Calibrates along a line: at the given positions, or else adaptively past the root `reach`."""

    def __init__(
        self,
        line: Line,
        plan: Plan,
        rng: np.random.Generator,
        positions: list[float] | None,
        reach: float,
    ) -> None:
        super().__init__()
        self.line, self.plan, self.rng = line, plan, rng
        self.positions, self.reach = positions, reach
        self.expected_refits = self.cost(plan, positions)

    @staticmethod
    def cost(plan: Plan, positions: Sized | None) -> int:
        """Guess the number of refits."""
        return plan.refits(len(LADDER) + 2 if positions is None else len(positions))

    def run(self, sampler: Callable[[Statistic], NullSampler]) -> None:
        statistic, path = self.line.build()
        calibrator, contour = (
            Calibrator(sampler(statistic), self.plan, self.rng),
            self.outcome.contour,
        )
        if isinstance(path, ScalarPath):
            self.outcome.survey = path.survey(calibrator)
        if self.positions is not None:
            for position in sorted(self.positions):
                if contour.add(calibrator, path, position).unreached:
                    raise UnreachableError(np.array([position]))
            return
        added = self.plan.added
        floor = max(LAST_LEVEL - added, min(added, LAST_LEVEL) / 2)
        floor = least_level(calibrator, floor)
        ends = walk(contour, calibrator, path, floor, self.reach)
        contour.levels_off = ends and not self.outcome.survey.ridges
        if isinstance(path, ThresholdPath) and not contour.stays_open(added, LAST_LEVEL):
            add_outposts(contour, calibrator, path, floor)
        refine(contour, calibrator, path)
        if isinstance(path, ScalarPath):
            add_pieces(self.outcome.pieces, calibrator, path, floor)


def find_bound(calibrator: Calibrator, outside_prob: float) -> Bound:
    """Find the likelihood region that misses the truth with at most this probability."""
    contour, path = Contour(), ThresholdPath()
    # A strong prior can leave B so small that the region would hardly hold the MAP.
    least = float(chi2.isf(outside_prob, 1))
    walk(contour, calibrator, path, outside_prob, np.sqrt(least), ladder=())
    # Interpolation is safe once an anchor on each side of the crossing lies near it.
    for _ in range(3):
        limit, level = crossing(contour, calibrator.statistic, outside_prob)
        position = float(np.sqrt(max(limit, least)))
        if level > outside_prob or min(abs(at / position - 1) for at in contour.searched) < 0.08:
            break
        contour.add(calibrator, path, position)
    limit, level = crossing(contour, calibrator.statistic, outside_prob)
    limit, region = max(limit, least), calibrator.region
    failed = contour.anchors[contour.searched[-1]].failed
    return Bound(region, limit, level, farthest_points(region, limit), outside_prob, failed)


class BoundJob(Job):
    """Finds the region that bounds a call's searches."""

    def __init__(self, fit: Fit, plan: Plan, rng: np.random.Generator, outside_prob: float) -> None:
        super().__init__()
        self.fit, self.plan, self.rng, self.outside_prob = fit, plan, rng, outside_prob
        self.expected_refits = plan.refits(2)

    def run(self, sampler: Callable[[Statistic], NullSampler]) -> None:
        calibrator = Calibrator(sampler(Bounding(self.fit)), self.plan, self.rng)
        self.outcome.result = find_bound(calibrator, self.outside_prob)

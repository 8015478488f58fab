"""The parameters within a user's ranges at which a rule's success would be false."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Frame
from pymc_calibrate.core.geometry.base import Domain, Domains, Hypothesis
from pymc_calibrate.core.geometry.space import SearchSpace
from pymc_calibrate.core.planning.score import Score
from pymc_calibrate.core.problem import evaluate_foci
from pymc_calibrate.core.search.ranges import Ranges
from pymc_calibrate.core.search.settings import SPRSA
from pymc_calibrate.core.statistics.one_sided import to_statistic

RADIUS = 3.0
"""Half of each range in the search's coordinates, as if it were so many standard errors."""


class Part(NamedTuple):
    """Ranges of some scalars, and points that are spread over them."""

    ranges: Ranges
    starts: Array

    @classmethod
    def of(cls, box: Hypothesis, frame: Frame, context: Array, spread: Array) -> "Part | None":
        """Move points into a box. None means that none of them gets there."""
        ranges = Ranges(_Scalars(box, frame, context), box.low, box.high, RADIUS, frame.origin.size)
        placed = [at for local in frame.to_local(spread) if (at := ranges.place(local)) is not None]
        return cls(ranges, frame.to_point(np.array(placed))) if placed else None


@dataclass(frozen=True)
class _Scalars:
    box: Hypothesis
    frame: Frame
    context: Array

    def __call__(self, local: Array) -> tuple[Array, Array]:
        values, jacobian = evaluate_foci(self.box.foci, self.frame.to_point(local), self.context)
        return values, jacobian @ self.frame.basis.T


class Nulls(NamedTuple):
    """The parts of a null set, and the frame in which its ranges are a cube."""

    frame: Frame
    parts: tuple[Part, ...]


class NullSets(Domains):
    """A place is a part's number, and the score that a false success must exceed."""

    def __init__(self, score: Score, nulls: Nulls) -> None:
        super().__init__(score)
        self.nulls, self.scale = nulls, nulls.frame

    def settings(self, method: SPRSA) -> SPRSA:
        return replace(method, whiten=True, tangent=True)

    def threshold(self, place: Array) -> float:
        return float(to_statistic(place[1]))

    def domain(self, place: Array, space: SearchSpace) -> Domain:
        ranges, starts = self.nulls.parts[int(place[0])]
        frame = self.nulls.frame
        middle = ranges.place(frame.to_local(starts.mean(axis=0)))
        centre = starts[0] if middle is None else frame.to_point(middle)
        if not ranges.dimension:
            return Domain(self.threshold(place), centre, starts)
        tangent = ranges.project(frame.to_local(centre), np.eye(centre.size))
        return Domain(self.threshold(place), centre, np.vstack([centre, starts]), ranges, tangent)

"""What a statistic's geometry supplies: the sets to search, and which a hypothesis meets."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Frame
from pymc_calibrate.core.fitting.likelihood import Likelihood
from pymc_calibrate.core.geometry.paths import Path, Place
from pymc_calibrate.core.geometry.space import SearchSpace
from pymc_calibrate.core.levels import Anchor, UnreachableError
from pymc_calibrate.core.problem import Focus
from pymc_calibrate.core.search.manifolds import Manifold
from pymc_calibrate.core.search.settings import SPRSA

if TYPE_CHECKING:
    from pymc_calibrate.core.calibration.calibrator import Calibrator
    from pymc_calibrate.core.statistics.base import Statistic

PROBES = 0.05, 0.1, 0.2, 0.3, 0.45, 0.6
"""The standard errors into a hypothesis at which a contour with jumps may be higher."""


class Hypothesis(NamedTuple):
    """Some scalars lie in a box, whose ends may be equal or infinite."""

    foci: tuple[Focus, ...]
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Domain:
    """The parameters at which the observed statistic has one value, as far as they are searched.

    Attributes
    ----------
    centre
        Where to report if nothing is searched. Without one, none of them lies within the bound.
    starts
        Where a search starts. Without a manifold, these and the centre are all the points.
    manifold
        In the coordinates of the search's frame.
    tangent
        Rows that span the directions in which the manifold runs. By default it runs in all.
    least_ratio
        Gives the least density ratio near a point, by which a search is seen to have run away.
    accepted
        Whether they fit the data as well as any, so that no test rejects them.
    """

    threshold: float
    centre: Array | None = None
    starts: Sequence[Array] | Array = ()
    manifold: Manifold | None = None
    tangent: Array | None = None
    least_ratio: Callable[[Array], float] | None = None
    accepted: bool = False


class Domains(ABC):
    """Sets of parameters to search, each named by a place."""

    likelihood: Likelihood | None = None
    """The likelihood whose regions the domains surround, if they do. It gives them their scale."""
    scale: Frame | None = None
    """The frame in which they are round, if it is neither the fit's nor a likelihood's."""

    def __init__(self, statistic: "Statistic") -> None:
        self.statistic, self.fit = statistic, statistic.fit

    def settings(self, method: SPRSA) -> SPRSA:
        """Return the settings that its searches use."""
        return method

    @abstractmethod
    def threshold(self, place: Place) -> float:
        """Return the observed statistic at a place."""

    @abstractmethod
    def domain(self, place: Place, space: SearchSpace) -> Domain:
        """Return what there is to search at a place. It may be empty only by evidence."""


class Geometry(Domains):
    """Domains that divide the parameters, so that each point has a contour's value."""

    read_at_ends = False
    """Whether a contour serves for one scalar's intervals, so that its middle matters little."""

    @abstractmethod
    def place_of(self, point: Array) -> Place:
        """Return the place of the domain that holds a point."""

    @abstractmethod
    def path(self, sign: int = 0, span: float | None = None) -> Path:
        """Return the places along which a contour is drawn, on one side if it has two."""

    @abstractmethod
    def probe(self, hypothesis: Hypothesis, calibrator: "Calibrator") -> list[Anchor]:
        """Calibrate wherever the contour may be highest within a hypothesis.

        The first anchor is at its nearest place, where the uncalibrated contours peak.
        """


class Regions(Geometry, Path):
    """The boundaries of nested regions, whose places are thresholds. It is its own path."""

    @abstractmethod
    def boundary(self, threshold: float, space: SearchSpace) -> Domain:
        """Return the domain at a threshold whose region holds the fit."""

    @abstractmethod
    def nearest(self, hypothesis: Hypothesis) -> float:
        """Return the least threshold whose region meets a hypothesis."""

    @abstractmethod
    def extents(self, focus: Focus, roots: Array) -> list[Array] | None:
        """Return the ends of a scalar's pieces, ascending, at each root. None means no limit."""

    def place_of(self, point: Array) -> float:
        return float(self.statistic.observed(point)[0])

    def threshold(self, place: float) -> float:
        return place

    def path(self, sign: int = 0, span: float | None = None) -> Path:
        return self

    def domain(self, place: float, space: SearchSpace) -> Domain:
        if place <= 0 or self.statistic.vanishes:
            return Domain(0.0, self.fit.point)
        # The MAP of an edge fit falls just short of its limit, and so lies outside tiny regions.
        if space.plugin or place <= self.place_of(self.fit.point):
            return Domain(place, self.fit.point)
        return self.boundary(place, space)

    def outposts(self, space: SearchSpace) -> list[float]:
        return [float(np.sqrt(self.place_of(mode.frame.origin))) for mode in self.fit.others]

    def probe(self, hypothesis: Hypothesis, calibrator: "Calibrator") -> list[Anchor]:
        foci, low, high = hypothesis
        if not np.isfinite(threshold := self.nearest(hypothesis)):
            raise UnreachableError(low)
        anchors = [calibrator.at(threshold)]
        if threshold <= 0 or (len(foci) == self.fit.point.size and (low == high).all()):
            return anchors
        for step in PROBES if calibrator.coarse else ():
            anchors.append(calibrator.at((np.sqrt(threshold) + step) ** 2, anchors[-1]))
        beyond = (root**2 for root in sorted(self.outposts(calibrator.space)))
        return anchors + [calibrator.at(place) for place in beyond if threshold < place < np.inf]

"""What every statistic has: its observed values, and its values on other data sets."""

from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property
from typing import ClassVar, Literal, Self

import numpy as np
from scipy.stats import chi2

from pymc_calibrate.core.arrays import Array, Seeds
from pymc_calibrate.core.fitting import refit
from pymc_calibrate.core.fitting.barriers import BARRIER_TOLERANCE, NO_BARRIERS
from pymc_calibrate.core.fitting.estimators import MAP, Estimator
from pymc_calibrate.core.fitting.fit import EXACT, Fit, Frame, focus_table
from pymc_calibrate.core.fitting.peaks import best_elsewhere, is_higher
from pymc_calibrate.core.fitting.preconditioner import Uneven, aligned, own_bases, shared_basis
from pymc_calibrate.core.fitting.profile import Profile, ProfileCurve
from pymc_calibrate.core.fitting.refit import Refits
from pymc_calibrate.core.fitting.rescue import AT_EDGE, AT_MODE, MISSED
from pymc_calibrate.core.geometry.base import Geometry, Hypothesis
from pymc_calibrate.core.geometry.level_sets import LevelSets
from pymc_calibrate.core.geometry.paths import Place
from pymc_calibrate.core.geometry.slices import Slices
from pymc_calibrate.core.native.kernels import as_rows
from pymc_calibrate.core.problem import Focus, are_curved, evaluate_foci


def survival(sample: Array, thresholds: Array | float) -> Array:
    """Return the share of a sample at or above each threshold."""
    return 1.0 - np.searchsorted(np.sort(sample), thresholds) / sample.size


def equal_tails(sample: Array, values: Array | float) -> Array:
    """Return twice the share of a sample that lies beyond each value, on its nearer side."""
    return 1.0 - np.abs(1.0 - 2.0 * survival(sample, values))


class Statistic(ABC):
    """A statistic T(y, θ), whose sublevel sets at the observed y are the nested regions.

    A subclass declares what it needs in the attributes below. Its value on simulated data comes
    from the compiled `steps`, or from `refits`, which may compute it from the modes in NumPy.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    abbreviation: ClassVar[str]
    scope: ClassVar[Literal["joint", "simultaneous", "marginal"]] = "joint"
    """Whether it covers all parameters, the scalars `foci` at once, or one scalar at a time."""
    geometry_type: ClassVar[type[Geometry]]
    """The sets over which its worst case is sought."""
    estimator: ClassVar[Estimator] = MAP
    """What is fitted to each data set."""
    steps: ClassVar[refit.Steps] = refit.Steps()
    needs_bound: ClassVar[bool] = True
    """Whether its supremum can lie at parameters that the data rule out."""
    uses_information: ClassVar[bool] = False
    """Whether it reads a Hessian, so that the option `information` applies."""
    alternative: ClassVar[str | None] = None
    """The statistic to suggest where this one vanishes or is very wide."""
    tolerance: ClassVar[float] = 2e-3
    """The Newton decrement at which a refit of continuous data takes its last step.

    It leaves the root of T a bias under 0.001, far below what a p-value's Monte Carlo error shows.
    """
    tied_tolerance: ClassVar[float] = EXACT
    """The same for data that can tie, where the error must stay within what `cutoff` allows."""
    shape: tuple[int, ...] = ()
    """That of its value on one data set."""
    rough = False
    """Whether `tolerance` serves even then, since whoever asks settles the near ties."""

    def __init__(self, fit: Fit, foci: tuple[Focus, ...] = ()) -> None:
        self.fit, self.foci = fit, foci

    @classmethod
    def description(cls) -> dict[str, str]:
        """Return what tables and plots need to know of it, which its groups store."""
        return {"scope": cls.scope, "fitted": cls.estimator.fitted, "title": cls.title}

    @classmethod
    def on_scale(cls, increasing: bool) -> type["Statistic"]:
        """Return the statistic that does its job on a working scale, which may run backward."""
        return cls

    def fresh(self) -> Self:
        """Return a copy with empty caches, whose numbers owe nothing to earlier work."""
        return type(self)(self.fit, self.foci)

    @property
    def geometry(self) -> Geometry:
        """Its `geometry_type`, for its own fit."""
        return self.geometry_type(self)

    @property
    def can_run_away(self) -> bool:
        """Whether its search has the room and the reason to leave the likely parameters."""
        return self.needs_bound and self.fit.problem.size > max(len(self.held), 1)

    @property
    def degrees_of_freedom(self) -> int:
        """Those of the chi-square distribution that T approaches."""
        return len(self.foci) or self.fit.problem.size

    @property
    def held(self) -> tuple[Focus, ...]:
        """The scalars that its search holds fixed."""
        return ()

    def large_sample(self, thresholds: Array | float) -> Array:
        """Return the chance that T reaches each threshold, in large samples."""
        return chi2.sf(thresholds, self.degrees_of_freedom)

    def large_sample_threshold(self, level: float) -> float:
        """Invert `large_sample`."""
        return float(chi2.isf(level, self.degrees_of_freedom))

    def is_level(self, place: Place) -> bool:
        """Tell whether a place fits the data as well as any, so that no test rejects it."""
        return False

    def accepts(self, hypothesis: Hypothesis) -> bool:
        """Tell whether a hypothesis holds where T is zero, so that its possibility is 1."""
        peak = evaluate_foci(hypothesis.foci, self.fit.point, self.fit.problem.context)[0]
        return np.array_equal(np.clip(peak, hypothesis.low, hypothesis.high), peak)

    def asymptotic(self, place: Place, threshold: float) -> float:
        """Return the chi-square contour at a place, whose observed T is the threshold."""
        return float(self.large_sample(threshold))

    def nearest(self, hypothesis: Hypothesis) -> Place:
        """Return where in a hypothesis that contour is highest, if the threshold does not say."""
        return None

    def posterior_level(self, hypothesis: Hypothesis, threshold: float, draws: Array) -> float:
        """Return the posterior's highest contour in a hypothesis whose least T is given."""
        return float(survival(self.observed(draws), threshold))

    def roughly(self) -> Self:
        """Return a copy that is `rough`."""
        rough = copy(self)
        rough.rough = True
        return rough

    def for_search(self) -> Self:
        """Return what a search should refit. Its draws only steer, and none is reported."""
        return self

    @abstractmethod
    def observed(self, points: Array) -> Array:
        """Return T(y, θ) for the observed y at each row of points."""

    @property
    def vanishes(self) -> bool:
        """Whether the observed T tends to zero, as the information does on the way to a limit."""
        moving = not self.foci or any(map(self.fit.heading, self.foci))
        return self.uses_information and self.fit.beyond is not None and moving

    @property
    def centred(self) -> bool:
        """Whether its regions are the posterior's too. If not, that has equal tails."""
        return True

    def tails(self, sample: Array, distances: Array) -> Array:
        """Return the posterior's contour where it is not `centred`, from its draws' distances."""
        return equal_tails(sample, distances)

    def cutoff(self, threshold: Array | float) -> Array:
        """Return the least T that counts as reaching a threshold, allowing for optimiser error."""
        if self.fit.problem.discrete:
            return np.asarray(threshold) * (1.0 - 5e-5) - 1e-8
        return np.asarray(threshold)

    def simulate(self, points: Array, seeds: Seeds) -> Array:
        """Return a row for each seed, as `refits` takes them."""
        return self.fit.problem.simulate(points, seeds)

    def preconditioner(self, point: Array) -> Frame:
        """Return the basis for refits of data sets drawn near a point."""
        return shared_basis(self.fit, self.held, point)

    def replicated(self, points: Array, datasets: Array, preconditioner: Frame) -> Array:
        """Refit each data set and return T(data set, point), or NaN where it has none."""
        return self.refits(points, datasets, preconditioner).values

    def refits(self, points: Array, datasets: Array, preconditioner: Frame) -> Refits:
        """Return `replicated`, with how and where each refit ended."""
        points, datasets = as_rows(points), as_rows(datasets)
        if not isinstance(preconditioner, Uneven):
            return self._refit(points, datasets, preconditioner)
        out = self._refit(points, datasets, own_bases(self.fit, self.held, points, datasets))
        # Rounding can spoil a data set's own Hessian, so the observed one gets a turn too.
        if (rows := np.flatnonzero(out.endings == MISSED)).size:
            points, datasets = points[rows % len(points)], datasets[rows % len(datasets)]
            bases = aligned(self.fit, self.held, points, self.fit.frame.basis)
            out.values[rows], out.endings[rows], out.modes[rows] = self._refit(
                points, datasets, bases
            )
        return out

    def _refit(self, points: Array, datasets: Array, preconditioner: Frame) -> Refits:
        """Climb from each point. Among several peaks, seek the highest as the observed fit did."""
        own, fit = self._climb(points, datasets, preconditioner), self.fit
        if fit.restarts is None:
            return own
        restarts = best_elsewhere(fit, own.modes, datasets)
        other = self._climb(points, datasets, preconditioner, restarts)
        rows = is_higher(fit, other.modes, own.modes, datasets)
        rows &= (other.endings <= AT_EDGE) & (own.endings <= AT_EDGE)
        for kept, found in zip(own, other, strict=True):
            kept[rows] = found[rows]  # type: ignore[index]
        return own

    @property
    def _barriers(self) -> Array:
        """A curved slice cannot use them, nor can a routine, which reads how deep a mode lies."""
        return NO_BARRIERS if self.steps.routine or are_curved(self.held) else self.fit.barriers

    def _tolerance(self, barriers: Array = NO_BARRIERS) -> float:
        tied = self.fit.problem.discrete and not self.rough
        tolerance = self.tied_tolerance if tied else self.tolerance
        if np.isfinite(self.fit.walls.edges).sum() > len(barriers):
            return min(tolerance, refit.EDGE_TOLERANCE)
        return min(tolerance, BARRIER_TOLERANCE) if len(barriers) else tolerance

    def _climb(
        self, points: Array, datasets: Array, preconditioner: Frame, restarts: Array | None = None
    ) -> Refits:
        problem, walls = self.fit.problem, self.fit.walls
        expected = problem.expected_density
        out = refit.refit(
            self.steps,
            (problem.density.handle, expected.handle if expected else 0),
            problem.density.scratch,
            points,
            datasets,
            problem.context,
            preconditioner.basis,
            preconditioner.inverse.mT if self.steps.routine else None,
            focus_table(self.held),
            np.empty(len(self.held)),
            walls.starts,
            self._tolerance(self._barriers),
            restarts,
            barriers=self._barriers,
        )
        if walls.has_edges:  # The quick climb cannot tell a plateau from a mode.
            behind = (np.clip(out.modes, *walls.edges) != out.modes).any(axis=1)
            out.endings[behind & (out.endings == AT_MODE)] = AT_EDGE
        return out


class ThresholdStatistic(Statistic):
    """A statistic with one contour, over its thresholds."""

    @abstractmethod
    def with_gradient(self, points: Array) -> tuple[Array, Array]:
        """Return `observed` and its gradient."""


class JointStatistic(ThresholdStatistic):
    """A statistic of all parameters at once."""

    geometry_type: ClassVar[type[Geometry]] = LevelSets

    def __init__(self, fit: Fit, foci: tuple[Focus, ...] = ()) -> None:
        super().__init__(fit)  # It is the same whichever scalars are asked about.

    @abstractmethod
    def profile(self, foci: tuple[Focus, ...]) -> Profile:
        """Return the statistic's minimum as a function of some scalars."""

    def observed(self, points: Array) -> Array:
        return self.with_gradient(points)[0]


class MarginalStatistic(Statistic):
    """A statistic of some scalars, whatever the other parameters are."""

    scope = "marginal"
    geometry_type: ClassVar[type[Geometry]] = Slices
    signs: ClassVar[tuple[int, ...]] = (-1, 1)
    """The sides of the peak on which it rejects values."""

    @property
    def held(self) -> tuple[Focus, ...]:
        return self.foci

    @property
    def centred(self) -> bool:
        return len(self.foci) > 1 or not self.fit.is_mle

    @cached_property
    def profile(self) -> Profile:
        """The MAP given the scalars, and the density ratio there."""
        return Profile(self.fit, self.foci)

    @property
    def peak(self) -> Array:
        """The scalars' values at which the observed statistic is zero."""
        return self.profile.estimate

    def accepts(self, hypothesis: Hypothesis) -> bool:
        return np.array_equal(self.nearest(hypothesis), self.peak)

    def posterior_level(self, hypothesis: Hypothesis, threshold: float, draws: Array) -> float:
        if self.centred:
            return super().posterior_level(hypothesis, threshold, draws)
        sample = self.values(draws)[:, 0]
        return equal_tails(sample, np.clip(np.median(sample), *hypothesis[1:])).item()

    def nearest(self, hypothesis: Hypothesis) -> Array:
        return np.clip(self.peak, hypothesis.low, hypothesis.high)

    def with_equal_tails(self) -> Self:
        """Return the statistic whose root is zero at the estimate, and favours neither side."""
        return self

    def curve(self, sign: int) -> ProfileCurve:
        """Return one side of a single scalar's profile, outward from the peak."""
        return ProfileCurve(self.profile, sign)

    @abstractmethod
    def at(self, values: Array) -> float:
        """Return the observed statistic for these values of the scalars."""

    @property
    def root_slope(self) -> float | None:
        """The rise in the root of T for each of a scalar's standard errors, if that is constant.

        None means that the observed T is the profile's density ratio.
        """
        return None

    def values(self, points: Array) -> Array:
        """Return the scalars at each row of points."""
        context = self.fit.problem.context
        return np.column_stack([focus(points, context)[:, 0] for focus in self.foci])

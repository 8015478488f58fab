"""Test statistics: their observed values, and their values on other data sets."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting import refit
from pymc_calibrate.core.fitting.fit import EXACT, Fit, Frame, focus_table
from pymc_calibrate.core.fitting.preconditioner import Uneven, aligned, own_bases, shared_basis
from pymc_calibrate.core.fitting.profile import Profile
from pymc_calibrate.core.fitting.refit import Refits
from pymc_calibrate.core.fitting.rescue import AT_EDGE, AT_MODE, MISSED
from pymc_calibrate.core.native.kernels import as_rows, raise_interrupt
from pymc_calibrate.core.problem import Focus, evaluate_foci


class Statistic(ABC):
    """A statistic T(y, θ), whose sublevel sets at the observed y are the nested regions."""

    name: ClassVar[str]
    kind: ClassVar[int]
    marginal: ClassVar[bool] = False
    tolerance: ClassVar[float] = 2e-3
    """The Newton decrement at which a refit of continuous data takes its last step.

    It leaves the root of T a bias under 0.001, far below what a p-value's Monte Carlo error shows.
    """
    tied_tolerance: ClassVar[float] = EXACT
    """The same for data that can tie, where the error must stay within what `cutoff` allows."""

    def __init__(self, fit: Fit, foci: tuple[Focus, ...] = ()) -> None:
        self.fit, self.foci = fit, foci

    @property
    def degrees_of_freedom(self) -> int:
        """Those of the chi-square distribution that T approaches."""
        return len(self.foci) or self.fit.problem.size

    @abstractmethod
    def observed(self, points: Array) -> Array:
        """Return T(y, θ) for the observed y at each row of points."""

    @property
    def vanishes(self) -> bool:
        """Whether the observed T tends to zero everywhere, as the MAP runs to its limit."""
        return False

    def cutoff(self, threshold: Array | float) -> Array:
        """Return the least T that counts as reaching a threshold, allowing for optimiser error."""
        if self.fit.problem.discrete:
            return np.asarray(threshold) * (1.0 - 5e-5) - 1e-8
        return np.asarray(threshold)

    def preconditioner(self, point: Array) -> Frame:
        """Return the basis for refits of data sets drawn near a point."""
        return shared_basis(self.fit, self.foci, point)

    def replicated(self, points: Array, datasets: Array, preconditioner: Frame) -> Array:
        """Refit each data set and return T(data set, point), or NaN where it has none."""
        return self.refits(points, datasets, preconditioner).values

    def refits(self, points: Array, datasets: Array, preconditioner: Frame) -> Refits:
        """Return `replicated`, with how and where each refit ended."""
        points, datasets = as_rows(points), as_rows(datasets)
        if not isinstance(preconditioner, Uneven):
            return self._refit(points, datasets, preconditioner)
        out = self._refit(points, datasets, own_bases(self.fit, self.foci, points, datasets))
        # Rounding can spoil a data set's own Hessian, so the observed one gets a turn too.
        if (rows := np.flatnonzero(out.endings == MISSED)).size:
            points, datasets = points[rows % len(points)], datasets[rows % len(datasets)]
            bases = aligned(self.fit, self.foci, points, self.fit.frame.basis)
            out.values[rows], out.endings[rows], out.modes[rows] = self._refit(
                points, datasets, bases
            )
        return out

    def _refit(self, points: Array, datasets: Array, preconditioner: Frame) -> Refits:
        problem, walls = self.fit.problem, self.fit.walls
        expected = problem.expected_density
        tolerance = self.tied_tolerance if problem.discrete else self.tolerance
        out = refit.refit(
            self.kind,
            (problem.density.handle, expected.handle if expected else 0),
            problem.density.scratch,
            points,
            datasets,
            problem.context,
            preconditioner.basis,
            preconditioner.inverse.mT if "wald" in self.name else None,
            focus_table(self.foci),
            np.empty(len(self.foci)),
            walls.starts,
            min(tolerance, refit.EDGE_TOLERANCE) if walls.has_edges else tolerance,
        )
        raise_interrupt()
        if walls.has_edges:  # The quick climb cannot tell a plateau from a mode.
            behind = (np.clip(out.modes, *walls.edges) != out.modes).any(axis=1)
            out.endings[behind & (out.endings == AT_MODE)] = AT_EDGE
        return out


class JointStatistic(Statistic):
    """A statistic of all parameters at once."""

    @abstractmethod
    def with_gradient(self, points: Array) -> tuple[Array, Array]:
        """Return `observed` and its gradient."""

    @abstractmethod
    def profile(self, foci: tuple[Focus, ...]) -> Profile:
        """Return the statistic's minimum as a function of some scalars."""

    def observed(self, points: Array) -> Array:
        return self.with_gradient(points)[0]


class PDR(JointStatistic):
    """Twice the fall in log posterior density from the MAP."""

    name, kind, tolerance = "pdr", refit.PDR, 5e-3
    tied_tolerance = 1e-8

    def with_gradient(self, points: Array) -> tuple[Array, Array]:
        return self.fit.pdr(points)

    def profile(self, foci: tuple[Focus, ...]) -> Profile:
        return Profile(self.fit, foci)


class Wald(JointStatistic):
    """The squared distance from the MAP, in the metric of the information there."""

    name, kind = "wald", refit.WALD

    @property
    def vanishes(self) -> bool:
        return self.fit.beyond is not None

    def with_gradient(self, points: Array) -> tuple[Array, Array]:
        frame = self.fit.wald_frame
        local = frame.to_local(np.atleast_2d(points))
        return (local**2).sum(axis=1), 2.0 * local @ frame.inverse.T

    def profile(self, foci: tuple[Focus, ...]) -> Profile:
        return Profile(self.fit, foci, wald=True)


class MarginalStatistic(Statistic):
    """A statistic of some scalars, whatever the other parameters are."""

    marginal = True

    @cached_property
    def profile(self) -> Profile:
        """The MAP given the scalars, and the density ratio there."""
        return Profile(self.fit, self.foci)

    @abstractmethod
    def at(self, values: Array) -> float:
        """Return the observed statistic for these values of the scalars."""

    def values(self, points: Array) -> Array:
        """Return the scalars at each row of points."""
        context = self.fit.problem.context
        return np.column_stack([focus(points, context)[:, 0] for focus in self.foci])


class MarginalWald(MarginalStatistic):
    """The scalars' squared distance from their estimate, in standard errors."""

    name, kind = "marginal_wald", refit.MARGINAL_WALD

    @property
    def vanishes(self) -> bool:
        return any(map(self.fit.heading, self.foci))

    @cached_property
    def covariance(self) -> Array:
        """The scalars' covariance by the delta method."""
        jacobian = evaluate_foci(self.foci, self.fit.point, self.fit.problem.context)[1]
        slopes = jacobian @ self.fit.wald_frame.basis.T
        return slopes @ slopes.T

    def _form(self, values: Array) -> Array:
        errors = np.sqrt(np.diag(self.covariance))
        offsets = (values - self.profile.estimate) / errors
        weighted = np.linalg.solve(self.covariance / np.outer(errors, errors), offsets.T)
        return np.sum(offsets * weighted.T, axis=-1)

    def at(self, values: Array) -> float:
        return float(self._form(values))

    def observed(self, points: Array) -> Array:
        return self._form(self.values(points))


class MarginalPDR(MarginalStatistic):
    """The density ratio with the other parameters maximised out."""

    name, kind, tolerance = "marginal_pdr", refit.MARGINAL_PDR, 5e-4
    tied_tolerance = 1e-8

    def at(self, values: Array) -> float:
        solved = self.profile(values)
        return np.inf if solved is None else solved[0]

    @cached_property
    def _at_map(self) -> Frame:
        return self.preconditioner(self.fit.point)

    def observed(self, points: Array) -> Array:
        found = self.replicated(points, self.fit.problem.observed, self._at_map)
        for row in np.flatnonzero(np.isnan(found)):
            found[row] = self.at(self.values(np.atleast_2d(points)[row])[0])
        return found


STATISTICS: dict[str, type[Statistic]] = {
    statistic.name: statistic for statistic in (PDR, Wald, MarginalWald, MarginalPDR)
}

"""One statistic's part in `calibrate`: its jobs, and the group made of their outcomes."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.contour import LAST_LEVEL
from pymc_calibrate.core.calibration.table import Table, reach, tabulate, worst_cases
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.geometry.space import Plan
from pymc_calibrate.core.jobs.base import stream
from pymc_calibrate.core.jobs.contours import ContourJob, Route, Traced
from pymc_calibrate.core.levels import Anchor, Shares
from pymc_calibrate.core.statistics.base import MarginalStatistic, Statistic, survival
from pymc_calibrate.errors import listing, warn
from pymc_calibrate.labels import Scalar
from pymc_calibrate.model.graph.quantities import Quantity
from pymc_calibrate.results.groups import Parameter, joint_group, marginal_group
from pymc_calibrate.run.diagnostics import refuse_vanishing, warn_of_anchors
from pymc_calibrate.run.extents import extents
from pymc_calibrate.run.questions.hypotheses import working_values
from pymc_calibrate.run.questions.scopes import check_smooth, foci_of, scope_of, varying
from pymc_calibrate.run.request import Request
from pymc_calibrate.run.widths import warn_of_widths

Grid = Array | Mapping[str, Array] | None
"""The user's own points: thresholds, or values by label."""


@dataclass
class _Side:
    """A path, with the user's own points on it by position, if they gave any."""

    route: Route
    posterior: Array | None
    given: dict[float, float] | None

    @classmethod
    def of(
        cls,
        statistic: Statistic,
        posterior: Array | None,
        given: dict[float, float] | None,
        sign: int = 0,
        span: float | None = None,
    ) -> "_Side":
        """Plan a path that goes as far as the contours drawn beside it."""
        end = reach(statistic, posterior if span is None else None)
        if span is not None:
            [root] = statistic.fresh().geometry.path(sign, span).roots(np.array([span]))
            end = max(end, root if root < np.inf else 0.0)
        return cls(Route(sign, span, list(given) if given else None, end), posterior, given)

    def misses_a_piece(self, found: Traced) -> bool:
        """Tell whether the user's points stop short of a dip in the likelihood."""
        return any(dip.start > max(self.given or [np.inf]) for dip in found.survey.dips)

    def tabulate(self, found: Traced, statistic: Statistic, plan: Plan) -> Iterator[Table]:
        """Yield the contour's table, and then each piece's."""
        if not found.contour.anchors:
            return
        path = statistic.geometry.path(self.route.sign, self.route.span)
        path.adopt(found.survey)
        shared, explicit = (plan, self.posterior), self.given is not None
        ridges = found.survey.ridges if explicit else ()
        yield tabulate(found.contour, statistic, path, *shared, explicit, ridges)
        for piece in path.pieces(found.pieces):
            yield tabulate(found.pieces[piece.dip], statistic, piece, *shared, False, [0.0])


class Contours(ABC):
    """The contours of one statistic."""

    def __init__(
        self, kind: type[Statistic], request: Request, fit: Fit, scalars: list[Scalar], grid: Grid
    ) -> None:
        self.kind, self.fit = kind, fit
        self._request, self.analysis, self._options = request, request.analysis, request.options
        self.jobs: dict[str, ContourJob] = {}
        self._sides: dict[str, list[_Side]] = {}
        self.quantities = scope_of(kind, self.analysis.catalogue, fit).covered(scalars)
        self._add_jobs(grid)

    @abstractmethod
    def _add_jobs(self, grid: Grid) -> None:
        """Check the quantities, and make their jobs."""

    def _add(self, name: str, statistic: Statistic, sides: list[_Side], *key: object) -> None:
        rng = stream(self._options.seed, self.kind.name, *key)
        routes = [side.route._replace(last=self._request.last_level) for side in sides]
        self.jobs[name] = ContourJob(statistic, self._options.plan, rng, routes)
        self._sides[name] = sides

    def _found(self, name: str) -> Iterator[tuple[_Side, Traced]]:
        return zip(self._sides[name], self.jobs[name].outcome.result, strict=True)

    @property
    def plan(self) -> Plan:
        """The plan that its jobs share, with the bound once that is found."""
        return next(iter(self.jobs.values())).plan

    def attrs(self) -> dict[str, Any]:
        """Return what its group records of the statistic and the jobs."""
        outcomes = [job.outcome for job in self.jobs.values()]
        traced = [found for outcome in outcomes for found in outcome.result]
        return {
            "statistic": self.kind.name,
            **self.kind.description(),
            **({"prior_weight": self.fit.problem.prior_weight} if self.fit.is_mle else {}),
            "added_prob": self.plan.added,
            "stepped": int(any(found.contour.coarse for found in traced)),
            "partial": int(not all(outcome.finished for outcome in outcomes)),
            "n_refits": sum(outcome.n_refits for outcome in outcomes),
        }

    @abstractmethod
    def group(self) -> xr.Dataset | None:
        """Return the finished points, or None if there are none."""

    def warn(self, group: xr.Dataset) -> None:
        """Warn of whatever casts doubt on the values, or makes them useless."""
        anchors: dict[str, list[Anchor]] = {}
        judged: dict[str, ContourJob] = {}
        short = []
        for name, job in self.jobs.items():
            for side, found in self._found(name):
                for contour in found.contours:
                    anchors.setdefault(name, []).extend(contour.anchors.values())
                short += [name] * side.misses_a_piece(found)
                if side.given is None and not group.attrs["partial"]:
                    labels = [name] if "point" in group.dims else group["parameter"].values
                    judged |= dict.fromkeys(map(str, labels), job)
        warn_of_anchors(anchors, group.attrs["added_prob"], self.fit)
        self._request.report_shares(anchors)
        if short:
            warn(
                f"The likelihood of {listing(short)} rises again beyond the grid, so the set may "
                "have a piece that these points do not show. Leave out grid to find it."
            )
        warn_of_widths(group, judged, self.analysis.program)

    def _parameter(self, quantity: Quantity) -> Parameter:
        definition = self.analysis.catalogue.definitions.get(quantity.scalar.variable, "")
        return Parameter(quantity.scalar, quantity.estimate, quantity.support, definition)


class RegionContours(Contours):
    """A contour over thresholds, with the extents of its regions along some scalars."""

    def _add_jobs(self, grid: Grid) -> None:
        analysis, catalogue, fit = self.analysis, self.analysis.catalogue, self.fit
        asked = covered = self.quantities
        if not covered:
            free = catalogue.select(analysis.program.free_names)
            self.quantities = catalogue.quantities(free, fit)
            asked = [item for item in self.quantities if item.scalar.variable in catalogue.added]
        check_smooth(varying(asked), fit)
        statistic = self.kind(fit, foci_of(covered))
        refuse_vanishing(statistic, analysis.running_off(fit))
        given = {float(np.sqrt(at)): at for at in grid} if isinstance(grid, np.ndarray) else None
        posterior = None if analysis.draws is None else statistic.observed(analysis.draws.points)
        self._add(self.kind.name, statistic, [_Side.of(statistic, posterior, given)])

    def group(self) -> xr.Dataset | None:
        [(side, traced)], analysis = self._found(self.kind.name), self.analysis
        statistic: Any = self.jobs[self.kind.name].statistic.fresh()
        if (table := next(side.tabulate(traced, statistic, self.plan), None)) is None:
            return None
        thresholds = table.thresholds
        if side.given is not None:
            thresholds = np.array([side.given[position] for position in table.positions])
        worst = worst_cases(traced.contour, statistic, self.plan, table)
        found = np.isfinite(worst).all(axis=1)
        own = np.full((len(worst), len(self.quantities)), np.nan)
        if found.any():
            scalars = [quantity.scalar for quantity in self.quantities]
            own[found] = analysis.catalogue.values(scalars, worst[found], analysis.context)
        found_extents = extents(statistic.geometry, self.quantities, table.positions)
        return joint_group(
            [self._parameter(quantity) for quantity in self.quantities],
            thresholds,
            table.columns,
            {**found_extents, "worst_case": own},
        )


class MarginalContours(Contours):
    """A marginal statistic's contours, with a job for each scalar."""

    def _add_jobs(self, grid: Grid) -> None:
        values = grid if isinstance(grid, Mapping) else {}
        self.quantities = varying(self.quantities, strict=bool(values))
        check_smooth(self.quantities, self.fit)
        for at, quantity in enumerate(self.quantities):
            statistic: Any = self.kind.on_scale(quantity.increasing)(self.fit, foci_of([quantity]))
            refuse_vanishing(statistic, [quantity.label])
            if (statistic.peak != statistic.profile.estimate).any():
                quantity = replace(quantity, estimate=quantity.to_own(statistic.peak).item())
            self.quantities[at] = quantity
            self._add_scalar(statistic, quantity, values.get(quantity.label))

    def _add_scalar(
        self, statistic: MarginalStatistic, quantity: Quantity, grid: Array | None
    ) -> None:
        [focus], draws, centred = statistic.foci, self.analysis.draws, statistic.centred
        givens = {} if grid is None else self._positions(statistic, quantity, grid)
        sample = None
        if draws is not None and centred:
            sample = statistic.observed(draws.points)
        elif draws is not None:
            offsets = statistic.values(draws.points)[:, 0] - statistic.peak
            sample = offsets / statistic.profile.errors
        sides = []
        for sign in statistic.signs:
            posterior, span = sample, None
            if not centred:
                posterior = None if sample is None else sign * sample
                span = 0.0 if posterior is None else max(0.0, np.quantile(posterior, 0.996))
            if givens[sign] if givens else sign != self.fit.heading(focus):
                sides.append(_Side.of(statistic, posterior, givens.get(sign), sign, span))
        # Functions of one coordinate share that coordinate's random numbers.
        key = quantity.label if focus.kernel else int(focus.index)
        self._add(quantity.label, statistic, sides, key)

    def attrs(self) -> dict[str, Any]:
        stopped = sorted(name for name, job in self.jobs.items() if not job.outcome.finished)
        return super().attrs() | ({"unfinished": json.dumps(stopped)} if stopped else {})

    @staticmethod
    def _positions(
        statistic: MarginalStatistic, quantity: Quantity, values: Array
    ) -> dict[int, dict[float, float]]:
        profile, sides = statistic.profile, {-1: {}, 1: {}}  # type: ignore[var-annotated]
        offsets = (working_values(quantity, values) - statistic.peak[0]) / profile.errors[0]
        for offset, value in zip(offsets, values, strict=True):
            sides[-1 if offset < 0 else 1][abs(float(offset))] = value
        return sides

    def group(self) -> xr.Dataset | None:
        rows: dict[Parameter, dict[str, Array]] = {}
        for quantity in self.quantities:
            parts, statistic = [], self.jobs[quantity.label].statistic
            for side, found in self._found(quantity.label):
                for piece, table in enumerate(side.tabulate(found, statistic.fresh(), self.plan)):
                    if side.given is None:
                        values = np.clip(quantity.to_own(table.places.ravel()), *quantity.support)
                        if np.isfinite(quantity.estimate) and not piece:
                            values[0] = quantity.estimate
                    else:
                        values = np.array([side.given[position] for position in table.positions])
                    parts.append(part := {"value": values, **table.columns})
                    # A contour that is still high at the scalar's own bound has nowhere to fall.
                    at_bound = np.isin(values, quantity.support) & np.isfinite(values)
                    part["levels_off"][at_bound & (part["calibrated"] > LAST_LEVEL)] = True
            if (end := self.kind.description().get("side")) and self._is_traced(quantity):
                parts.append(self._free_side(quantity, 1 if end == "lower" else -1))
            if parts:
                joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
                order = np.unique(joined["value"], return_index=True)[1]
                rows[self._parameter(quantity)] = {name: row[order] for name, row in joined.items()}
        return marginal_group(rows) if rows else None

    def _is_traced(self, quantity: Quantity) -> bool:
        return all(found.contour.anchors for _, found in self._found(quantity.label))

    def _free_side(self, quantity: Quantity, sign: int) -> dict[str, Array]:
        """Return the points on which a one-sided bound rejects nothing, but the posterior may."""
        analysis, values, columns = self.analysis, np.array([quantity.estimate]), {}
        if analysis.draws is not None:
            sample = analysis.catalogue.values(
                [quantity.scalar], analysis.draws.points, analysis.context
            )
            own = np.nanquantile(sample, ndtr(np.linspace(-3.0, 3.0, 25)))
            values = np.append(values, own[sign * own > sign * quantity.estimate])
            columns["posterior"] = survival(-sign * sample[:, 0], -sign * values)
        ones, zeros = np.ones(values.size), np.zeros(values.size)
        columns |= dict.fromkeys(["calibrated", "calibrated_raw", "asymptotic"], ones)
        columns |= dict.fromkeys(["mcse", "failed", *Shares._fields], zeros)
        return columns | {"value": values, "searched": zeros > 0, "levels_off": ones > 0}


def contours_of(kind: type[Statistic]) -> type[Contours]:
    """Return the layout that a statistic's contours have."""
    return MarginalContours if kind.scope == "marginal" else RegionContours

"""One statistic's part in `calibrate`: its jobs, and the group made of their outcomes."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.calibrator import Anchor, Plan
from pymc_calibrate.core.calibration.paths import ScalarPath
from pymc_calibrate.core.calibration.pieces import PiecePath
from pymc_calibrate.core.calibration.table import Table, reach, tabulate, worst_cases
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.jobs.contours import ContourJob, Line, stream
from pymc_calibrate.core.problem import Focus
from pymc_calibrate.core.statistics.base import MarginalStatistic, Statistic
from pymc_calibrate.errors import CalibrationError, listing, warn
from pymc_calibrate.labels import Scalar
from pymc_calibrate.model.graph.quantities import Quantity
from pymc_calibrate.results.groups import Parameter, joint_group, marginal_group
from pymc_calibrate.run.analysis import Analysis
from pymc_calibrate.run.diagnostics import log_shares, refuse_vanishing, warn_of_anchors
from pymc_calibrate.run.extents import extents
from pymc_calibrate.run.widths import warn_of_widths


def focus_key(quantity: Quantity) -> object:
    """Name a scalar's random numbers. Functions of one coordinate share that coordinate's."""
    assert quantity.focus is not None
    return quantity.label if quantity.focus.kernel else int(quantity.focus.index)


def varying(quantities: Sequence[Quantity], strict: bool = False) -> list[Quantity]:
    """Leave out constant scalars, such as a correlation matrix's diagonal."""
    constant = [quantity.label for quantity in quantities if quantity.focus is None]
    if constant and (strict or len(constant) == len(quantities)):
        raise CalibrationError(
            f"{listing(constant)} does not change with the parameters, so it has no interval. "
            "Choose a scalar that does."
        )
    return [quantity for quantity in quantities if quantity.focus is not None]


def foci_of(quantities: Sequence[Quantity]) -> tuple[Focus, ...]:
    """Return the scalars that vary, on their working scales."""
    return tuple(quantity.focus for quantity in quantities if quantity.focus is not None)


def check_smooth(quantities: Sequence[Quantity], fit: Fit) -> None:
    """Refuse scalars that have no standard error at the MAP."""
    for quantity in quantities:
        assert quantity.focus is not None
        row = quantity.focus(fit.point, fit.problem.context)[0]
        if not np.isfinite(row).all() or not row[1:].any() or _on_a_pole(quantity.focus, row, fit):
            raise CalibrationError(
                f"'{quantity.label}' has no finite, non-zero gradient at the MAP, so no interval "
                "can be built around it. Choose a smooth function of the parameters, such as the "
                "reciprocal of a ratio whose denominator is estimated as zero."
            )


def _on_a_pole(focus: Focus, row: Array, fit: Fit) -> bool:
    """Tell whether a scalar's slope at the MAP is infinite but for rounding."""
    slope = fit.frame.basis @ row[1:]
    beside = fit.frame.to_point(1e-4 * slope / np.linalg.norm(slope))
    return bool(np.abs(focus(beside, fit.problem.context)[0, 1:]).max() < np.abs(row[1:]).max() / 4)


def working_values(quantity: Quantity, values: Array) -> Array:
    """Convert a user's values to the working scale, refusing any outside the support."""
    low, high = quantity.support
    if (outside := values[(values <= low) | (values >= high)]).size:
        raise CalibrationError(
            f"'{quantity.label}' lies strictly between {low:g} and {high:g}, so it cannot be "
            f"{outside[0]:g}. Give values on its own scale, off its bounds."
        )
    return quantity.to_working(values)


@dataclass
class _Side:
    """A line, with the user's own points on it by position, if they gave any."""

    name: str
    line: Line
    key: tuple[object, ...]
    posterior: Array | None
    given: dict[float, float] | None
    job: ContourJob | None = None

    @property
    def anchors(self) -> list[Anchor]:
        """The searched points of all its pieces."""
        contours = [self.job.outcome.contour, *self.job.outcome.pieces.values()] if self.job else []
        return [anchor for contour in contours for anchor in contour.anchors.values()]

    @property
    def misses_a_piece(self) -> bool:
        """Whether the user's points stop short of a dip in the likelihood."""
        dips = self.job.outcome.survey.dips if self.job and self.given else ()
        return any(dip.start > max(self.given or ()) for dip in dips)

    def tabulate(self) -> Iterator[tuple[Table, Any, Any]]:
        """Yield the contour's table with its statistic and its path, and then each piece's."""
        if self.job is None or not self.job.outcome.contour.anchors:
            return
        (statistic, path), outcome = self.line.build(), self.job.outcome
        if isinstance(path, ScalarPath):
            path.adopt(outcome.survey)
        shared, explicit = (self.job.plan, self.posterior), self.given is not None
        ridges = outcome.survey.ridges if explicit else ()
        yield tabulate(outcome.contour, statistic, path, *shared, explicit, ridges), statistic, path
        for dip, contour in outcome.pieces.items():
            assert isinstance(path, ScalarPath)
            piece = PiecePath(path, dip)
            yield tabulate(contour, statistic, piece, *shared, False), statistic, piece


class Contours(ABC):
    """The contours of one statistic."""

    def __init__(self, kind: type[Statistic], analysis: Analysis, fit: Fit) -> None:
        self.kind, self.analysis, self.fit = kind, analysis, fit
        self.sides: list[_Side] = []

    def jobs(self, plan: Plan, seed: int) -> list[ContourJob]:
        """Return the work to do under this plan."""
        for side in self.sides:
            positions = None if side.given is None else list(side.given)
            statistic, path = side.line.build()
            if side.line.span is None:
                end = reach(statistic, side.posterior)
            else:
                [root] = path.roots(np.array([side.line.span]))
                end = max(reach(statistic, None), root if root < np.inf else 0.0)
            rng = stream(seed, self.kind.name, *side.key)
            side.job = ContourJob(side.line, plan, rng, positions, end)
        return [side.job for side in self.sides if side.job]

    def expected_refits(self, plan: Plan) -> int:
        """Guess the jobs' cost before their bound is known."""
        return sum(ContourJob.cost(plan, side.given) for side in self.sides)

    @property
    def unfinished(self) -> list[str]:
        """The names of the contours that an interrupted run did not finish."""
        stopped = (side for side in self.sides if not (side.job and side.job.outcome.finished))
        return sorted({side.name for side in stopped})

    @abstractmethod
    def group(self) -> xr.Dataset | None:
        """Return the finished points, or None if there are none."""

    def warn(self, group: xr.Dataset) -> None:
        """Warn of whatever casts doubt on the values, or makes them useless."""
        anchors: dict[str, list[Anchor]] = {}
        judged: dict[str, list[ContourJob]] = {}
        for side in self.sides:
            if side.job is not None:
                anchors.setdefault(side.name, []).extend(side.anchors)
                if side.given is None and not group.attrs["partial"]:
                    for label in [side.name] if self.kind.marginal else group["parameter"].values:
                        judged.setdefault(str(label), []).append(side.job)
        warn_of_anchors(anchors, group.attrs["added_prob"], self.fit)
        log_shares(anchors)
        if short := [side.name for side in self.sides if side.misses_a_piece]:
            warn(
                f"The likelihood of {listing(short)} rises again beyond the grid, so the set may "
                "have a piece that these points do not show. Leave out grid to find it."
            )
        warn_of_widths(group, judged, self.analysis.program)

    def _parameter(self, quantity: Quantity) -> Parameter:
        definition = self.analysis.catalogue.definitions.get(quantity.scalar.variable, "")
        return Parameter(quantity.scalar, quantity.estimate, quantity.support, definition)


class JointContours(Contours):
    """A contour over thresholds, with the extents of its regions along some scalars."""

    def __init__(
        self,
        kind: type[Statistic],
        analysis: Analysis,
        fit: Fit,
        scalars: Sequence[Scalar],
        grid: Array | None,
    ) -> None:
        super().__init__(kind, analysis, fit)
        catalogue = analysis.catalogue
        if not kind.focused:
            scalars = catalogue.select(analysis.program.free_names)
        self.quantities = catalogue.quantities(scalars, fit, joined=kind.focused)
        asked = [q for q in self.quantities if kind.focused or q.scalar.variable in catalogue.added]
        check_smooth(varying(asked), fit)
        foci = foci_of(asked) if kind.focused else ()
        statistic = kind(fit, foci)
        refuse_vanishing(statistic, analysis.running_off(fit))
        given = None if grid is None else {float(np.sqrt(value)): value for value in grid}
        posterior = None if analysis.draws is None else statistic.observed(analysis.draws.points)
        self.sides = [_Side(kind.name, Line(kind, fit, foci), (), posterior, given)]

    def group(self) -> xr.Dataset | None:
        [side] = self.sides
        if (tabulated := next(side.tabulate(), None)) is None or side.job is None:
            return None
        table, statistic, _ = tabulated
        thresholds = table.thresholds
        if side.given is not None:
            thresholds = np.array([side.given[position] for position in table.positions])
        worst = worst_cases(side.job.outcome.contour, statistic, side.job.plan, table)
        found = np.isfinite(worst).all(axis=1)
        own = np.full((len(worst), len(self.quantities)), np.nan)
        if found.any():
            scalars = [quantity.scalar for quantity in self.quantities]
            own[found] = self.analysis.catalogue.values(
                scalars, worst[found], self.analysis.context
            )
        found_extents = extents(statistic, self.quantities, table.positions)
        return joint_group(
            [self._parameter(quantity) for quantity in self.quantities],
            thresholds,
            table.columns,
            {**found_extents, "worst_case": own},
        )


def _sample(statistic: MarginalStatistic, draws: Array) -> Array:
    """Return what `tabulate` needs of the posterior draws, for the upper side."""
    if statistic.centred:
        return statistic.observed(draws)
    return (statistic.values(draws)[:, 0] - statistic.peak) / statistic.profile.errors


class MarginalContours(Contours):
    """A marginal statistic's contours, one for each side of each scalar."""

    def __init__(
        self,
        kind: type[Statistic],
        analysis: Analysis,
        fit: Fit,
        quantities: Sequence[Quantity],
        grid: Mapping[str, Array] | None,
    ) -> None:
        super().__init__(kind, analysis, fit)
        self.quantities = []
        for quantity in quantities:
            assert quantity.focus is not None
            statistic = kind(self.fit, (quantity.focus,))
            assert isinstance(statistic, MarginalStatistic)
            refuse_vanishing(statistic, [quantity.label])
            if (statistic.peak != statistic.profile.estimate).any():
                quantity = replace(quantity, estimate=quantity.to_own(statistic.peak).item())
            self.quantities.append(quantity)
            self._add_sides(statistic, quantity, grid[quantity.label] if grid else None)

    def _add_sides(
        self, statistic: MarginalStatistic, quantity: Quantity, grid: Array | None
    ) -> None:
        [focus], draws = statistic.foci, self.analysis.draws
        givens = {} if grid is None else self._positions(statistic, quantity, grid)
        sample = None if draws is None else _sample(statistic, draws.points)
        for sign in (-1, 1):
            posterior, span = sample, None
            if not statistic.centred:
                posterior = None if sample is None else sign * sample
                span = 0.0 if posterior is None else max(0.0, np.quantile(posterior, 0.996))
            line, key = Line(self.kind, self.fit, (focus,), sign, span), (focus_key(quantity), sign)
            if givens[sign] if givens else sign != self.fit.heading(focus):
                self.sides.append(_Side(quantity.label, line, key, posterior, givens.get(sign)))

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
            parts = []
            for side in self.sides:
                for table, _, path in side.tabulate() if side.name == quantity.label else ():
                    if side.given is None:
                        values = quantity.to_own(path.values(table.positions))
                        values = np.clip(values, *quantity.support)
                        if np.isfinite(quantity.estimate) and isinstance(path, ScalarPath):
                            values[0] = quantity.estimate
                    else:
                        values = np.array([side.given[position] for position in table.positions])
                    parts.append({"value": values, **table.columns})
            if parts:
                joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
                order = np.unique(joined["value"], return_index=True)[1]
                rows[self._parameter(quantity)] = {name: row[order] for name, row in joined.items()}
        return marginal_group(rows) if rows else None

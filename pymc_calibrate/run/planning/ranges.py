"""The null set of `calibrate_rule`: the user's ranges, the prior's, and the rule's complement."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit, Frame
from pymc_calibrate.core.geometry.base import Hypothesis
from pymc_calibrate.core.planning.nulls import RADIUS, Nulls, Part
from pymc_calibrate.core.planning.probability import Criterion
from pymc_calibrate.core.problem import Focus
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import Scalar
from pymc_calibrate.model.graph.quantities import Quantity
from pymc_calibrate.model.simulation.simulator import prior_sampler, undrawable
from pymc_calibrate.run.analysis import Analysis
from pymc_calibrate.run.everyday.nulls import by_scalar
from pymc_calibrate.run.questions.hypotheses import range_of

Ends = tuple[float, float]

_PRIOR_DRAWS, _TAIL = 8_000, 0.005
_SPREAD, _STARTS = 400, 24
_OFF_BOUND = 1e-4  # Of a range. An end on the variable's own bound is moved inside by so much.


class Within:
    """A range for each parameter and for any other scalars, on their own scales.

    Attributes
    ----------
    from_prior
        The scalars that have an end from their prior.
    points
        Spread over the parameters' ranges, half of them at corners.
    """

    def __init__(self, analysis: Analysis, within: Any) -> None:
        if not isinstance(within, Mapping):
            raise CalibrationError(
                f"within must be {{label: (low, high)}} or {{label: value}}, not {within!r}."
            )
        self._analysis, program = analysis, analysis.program
        self._free = [s for name in program.free_names for s in program.reported(name).scalars]
        given = by_scalar(analysis, within, "within")
        self.ranges = dict.fromkeys(self._free, (-np.inf, np.inf))
        self.ranges |= {key: range_of(key.label, at, "range") for key, at in given.items()}
        self.from_prior = [key for key in self._free if np.isinf(self.ranges[key]).any()]
        if self.from_prior:
            self._close()
        self.points = self._spread()

    def _close(self) -> None:
        """Give the open ends of parameters the ends of their prior's central 99%."""
        analysis, names = self._analysis, {scalar.variable for scalar in self.from_prior}
        flat = analysis.program.flat
        for rv in (rv for rv in flat.source.free if rv.name in names):
            if causes := undrawable(flat.source, [rv]):
                raise CalibrationError(
                    f"within gives '{rv.name}' no range with two ends, and its prior cannot supply "
                    f"one: {listing(causes)} is improper or cannot be drawn. Add it to within."
                )
        draw, rng = prior_sampler(flat, analysis.values, names), np.random.default_rng(0)
        draws = [draw(rng) for _ in range(_PRIOR_DRAWS)]
        for scalar in self.from_prior:
            column = [one[scalar.variable][scalar.position] for one in draws]
            own, usual = self.ranges[scalar], np.quantile(column, [_TAIL, 1.0 - _TAIL])
            low, high = np.where(np.isinf(own), usual, own).tolist()
            if not -np.inf < low <= high < np.inf:
                raise CalibrationError(
                    f"The range for '{scalar.label}' lies beyond the central 99% of its prior, "
                    "which would have supplied its open end. Give both ends."
                )
            self.ranges[scalar] = low, high

    def _spread(self) -> Array:
        program, rng = self._analysis.program, np.random.default_rng(0)
        low, high = np.transpose([self.ranges[scalar] for scalar in self._free])
        shares = rng.random((_SPREAD, low.size))
        shares[::2] = shares[::2].round()
        values = low + np.clip(shares, _OFF_BOUND, 1.0 - _OFF_BOUND) * (high - low)
        own = {}
        for name in program.free_names:
            columns = [scalar.variable == name for scalar in self._free]
            own[name] = values[:, columns].reshape(-1, *program.reported(name).shape)
        points = program.unconstrain(own, self._analysis.context)
        if not (valid := np.isfinite(points).all(axis=1)).any():
            names = program.flat.owners(np.flatnonzero(~np.isfinite(points).any(axis=0)))
            raise CalibrationError(
                f"within puts {listing(names or program.free_names)} outside its support, or on "
                "its bound. Give values on the variable's own scale, strictly inside."
            )
        return points[valid]

    def _working(self, quantity: Quantity, scalar: Scalar) -> Ends:
        (low, high), (least, most) = self.ranges[scalar], quantity.support
        ends = np.array([low, high])
        if (
            ((ends < least) | (ends > most))[np.isfinite(ends)].any()
            or low == most
            or high == least
        ):
            raise CalibrationError(
                f"'{scalar.label}' lies strictly between {least:g} and {most:g}, and its range, "
                f"{low:g} to {high:g}, does not. Give values on its own scale."
            )
        if np.isfinite(margin := _OFF_BOUND * (high - low)):
            ends += margin * np.array([low == least, -1.0 * (high == most)])
        first, last = np.sort(quantity.to_working(ends))
        return first, last

    def nulls(self, criterion: Criterion, fit: Fit, label: str) -> tuple[Nulls, bool]:
        """Return the parts to search, and whether they reach the edge of the rule's region."""
        analysis, points = self._analysis, self.points
        box: dict[Focus, Ends] = {}

        def narrowed(box: dict[Focus, Ends], focus: Focus, ends: Ends) -> dict[Focus, Ends]:
            low, high = box.get(focus, ends)
            low, high = max(low, ends[0]), min(high, ends[1])
            return box | {
                focus: (low, max(low, high) if np.isclose(low, high, 1e-9, 1e-12) else high)
            }

        for quantity in analysis.catalogue.quantities(list(self.ranges), fit):
            if quantity.focus is not None:
                box = narrowed(box, quantity.focus, self._working(quantity, quantity.scalar))
        widths, errors = np.ptp(points, axis=0), np.linalg.norm(fit.frame.basis, axis=0)
        scales = np.where(widths > 1e-9 * errors, widths / (2.0 * RADIUS), errors)
        frame = Frame(points.min(axis=0) + widths / 2.0, np.diag(scales))

        def part(ends: Ends) -> Part | None:
            own = narrowed(box, criterion.focus, ends)
            ranges = Hypothesis(tuple(own), *np.transpose(list(own.values())))
            possible = (ranges.low <= ranges.high).all()
            return Part.of(ranges, frame, analysis.context, points[:_STARTS]) if possible else None

        _, low, high, _ = criterion
        sides = [
            ends
            for end, ends in ((low, (-np.inf, low)), (high, (high, np.inf)))
            if np.isfinite(end)
        ]
        edges = [found for end in (low, high) if np.isfinite(end) and (found := part((end, end)))]
        parts = edges + [found for ends in sides if (found := part(ends))]
        if not parts:
            raise CalibrationError(
                f"No parameters were found within the ranges at which '{label}' lies outside the "
                f"rule's region, so no success is false there. The ranges are {self}. Widen them."
            )
        return Nulls(frame, tuple(parts)), bool(edges)

    def __str__(self) -> str:
        return "; ".join(
            f"{scalar.label} {low:.4g}"
            + f" to {high:.4g}" * (low < high)
            + " (from its prior)" * (scalar in self.from_prior)
            for scalar, (low, high) in self.ranges.items()
        )

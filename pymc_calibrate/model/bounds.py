"""Finds a prior's hard bounds that the data reject. The guarantee needs the truth within them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.stats import chi2

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit, Frame, climb
from pymc_calibrate.core.fitting.likelihood import Likelihood
from pymc_calibrate.core.fitting.limits import scales
from pymc_calibrate.core.fitting.walls import SETTLED, SIGNS
from pymc_calibrate.core.problem import Focus
from pymc_calibrate.errors import CalibrationError
from pymc_calibrate.model.graph.source import Values
from pymc_calibrate.model.program import Program

_ELEMENTWISE = ("LogTransform", "LogOddsTransform", "Interval", "IntervalTransform")
_FAR = 25.0  # On the unconstrained scale, this is as good as on the bound.
_SHIFTS = np.arange(4.0, -25.0, -1.0)  # Toward the bound from the fit, on that scale.
_LEVEL = 0.01  # A truth that lies on its bound then seldom gets a warning.
_SUSPECT = 1.5  # An extrapolated likelihood ratio that is worth measuring.


class RejectedBound(NamedTuple):
    """A scalar's bound, a likelier value beyond it, and the p-value of the likelihood ratio."""

    label: str
    bound: float
    beyond: float
    p_value: float


def rejected_bounds(program: Program, values: Values, fit: Fit) -> Iterator[RejectedBound]:
    """Yield a rejected bound for each variable that has one.

    A natural bound, beyond which there is no likelihood or the same one again, is never rejected.
    """
    likelihood = Likelihood(fit)
    for rv, where in program.flat.parameters.slices.items():
        if type(program.source.transforms.get(rv)).__name__ not in _ELEMENTWISE:
            continue
        for side, element in np.argwhere(np.isfinite(fit.walls.depths[:, where])):
            edge = _Edge(program, likelihood, rv, int(element), float(SIGNS[side, 0]))
            if edge.is_pressed() and (found := edge.crossed(values)):
                yield found
                break


class _Edge:
    """One end of one element's support."""

    def __init__(
        self, program: Program, likelihood: Likelihood, rv: Any, element: int, sign: float
    ) -> None:
        self._program, self._likelihood, self._rv, self._sign = program, likelihood, rv, sign
        self._where, self._element = program.flat.parameters.slices[rv], element
        self._index = self._where.start + element

    def _own(self, point: Array) -> Array:
        """Return a point with the variable on its own scale."""
        own, reported = point.copy(), self._program.reported(self._rv.name)
        own[self._where] = reported.values(point[None], self._likelihood.fit.problem.context)[0]
        return own

    def is_pressed(self) -> bool:
        """Tell whether the likelihood is still rising steeply as it meets the bound."""
        fit, index, sign = self._likelihood.fit, self._index, self._sign
        own: list[float] = []
        heights: list[float] = []
        for shift in _SHIFTS:
            at = np.array([fit.point[index] + sign * shift])
            least = self._likelihood.lowest((Focus(index),), at, fit.point)
            if not heights:
                self._point = least.point
            if not least.sure or (not heights and least.height > SETTLED):
                return False
            own.append(self._own(least.point)[index])
            heights.append(least.height)
            if abs(heights[-1] - heights[0]) > 1.0:
                break
        if len(heights) < 3 or heights[-1] < heights[0] + 1.0:
            return False
        self._point[index] = sign * max(_FAR, sign * self._point[index] + _FAR)
        self._bound = self._own(self._point)[index]
        unit = self._bound - own[-1]
        gaps = (self._bound - np.array(own)[[0, -2, -1]]) / unit
        if not gaps[0] < min(0.5, gaps[1]):  # This end is at infinity.
            return False
        bend, slope, _ = np.polyfit(gaps, np.array(heights)[[0, -2, -1]], 2)
        self._step = unit / max(slope, 1.0) / 4.0
        return bool(slope > 0 and slope**2 > 4.0 * _SUSPECT * bend)

    def crossed(self, values: Values) -> RejectedBound | None:
        """Fit the likelihood without the bound, if it has a value there, and test the gain."""
        program, rv, index = self._program, self._rv, self._index
        source = replace(program.source, transforms=program.source.transforms | {rv: None})
        start = self._own(self._point)
        start[index] += self._step
        with suppress(CalibrationError, ValueError, AssertionError):
            free = Program(program.owner, source, values)
            free.terms[rv] = pt.constant(0.0)
            free.flat.initial_point = start
            data = free.flat.dataset_of(values), free.flat.context_of(values)
            if not np.isfinite(free.evaluate_terms(*data)).all():
                return None
            problem = free.problem(values)
            problem = replace(problem, context=problem.without_prior)
            frame = Frame(start, np.diag(scales(problem, start)))
            [top] = climb(problem.density, problem.observed, problem.context, frame).modes
            bounded = self._likelihood.fit.problem
            within = bounded.log_likelihood(self._point, problem.observed)[0, 0]
            ratio = 2.0 * (problem.log_density(top)[0, 0] - within)
            if (top[index] - self._bound) * self._step > 0 and chi2.sf(ratio, 1) < _LEVEL:
                label = program.reported(rv.name).scalars[self._element].label
                return RejectedBound(label, self._bound, top[index], chi2.sf(ratio, 1))
        return None

"""Fills in the table of `intervals`: its contours, its estimates, its tests and its caption."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.levels import UnreachableError
from pymc_calibrate.core.statistics import BOUNDS, MarginalFAB, MaxLR
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.graph.quantities import Quantity
from pymc_calibrate.results.report import Row
from pymc_calibrate.results.summary import checked_ci_prob
from pymc_calibrate.run.everyday.likeliest import Likeliest
from pymc_calibrate.run.everyday.nulls import is_bound, working_ends
from pymc_calibrate.run.everyday.request import EverydayRequest
from pymc_calibrate.run.testing import Trial, run_trials

_POSTERIOR = " The posterior's columns have no such guarantee."
_OPEN = np.array([-np.inf, np.inf])


@dataclass(frozen=True)
class Wanted:
    """The kind of interval that a call asks for."""

    ci_prob: float
    side: str | None
    simultaneous: bool

    @classmethod
    def checked(cls, ci_prob: Any, side: Any, simultaneous: Any) -> "Wanted":
        """Refuse what has no meaning."""
        if not isinstance(side, str | None) or side not in (None, "lower", "upper"):
            raise CalibrationError(f"side must be 'lower', 'upper' or None, not {side!r}.")
        if not isinstance(simultaneous, bool | np.bool_):
            raise CalibrationError(f"simultaneous must be True or False, not {simultaneous!r}.")
        if side and simultaneous:
            raise CalibrationError(
                f"side={side!r} cannot go with simultaneous=True, whose intervals have two ends. "
                "Leave out one of them. The ends of simultaneous intervals hold as bounds too."
            )
        ci_prob = 0.95 if ci_prob is None else checked_ci_prob(ci_prob)
        if side and ci_prob < 0.6:
            raise CalibrationError(
                f"A one-sided bound needs a ci_prob of 0.6 or more, such as 0.95, not {ci_prob:g}."
            )
        return cls(ci_prob, side, bool(simultaneous))

    @property
    def level(self) -> float:
        """The chance of a miss."""
        return round(1.0 - self.ci_prob, 12)

    @property
    def sign(self) -> int:
        """The side of the null on which a one-sided test's alternative lies, or 0."""
        return {None: 0, "lower": 1, "upper": -1}[self.side]

    @cached_property
    def kind(self) -> type[Statistic]:
        """The statistic of its contours."""
        return MaxLR if self.simultaneous else BOUNDS.get(f"{self.side}_bound", MarginalFAB)

    def posterior(
        self, draws: Any, support: tuple[float, float], whole: bool = False
    ) -> tuple[float, float]:
        """Return the credible interval with equal tails, or with one."""
        tail = self.level if self.side else self.level / 2.0
        method: Any = "inverted_cdf" if whole else "linear"
        low, high = np.nanquantile(draws, [tail, 1.0 - tail], method=method)
        return support[0] if self.sign < 0 else low, support[1] if self.sign > 0 else high

    def caption(
        self, null: Any, guaranteed: bool, with_draws: bool, random: bool = False
    ) -> list[str]:
        """Say what the table guarantees, and what it tests. `random` targets are drawn too."""
        percent = f"{100 * self.ci_prob:.10g}%"
        what = f"{self.side} bound" if self.side else "interval"
        claim = f"all the {what}s hold" if self.simultaneous else f"each {what} holds"
        studies = "repetitions of the study and its target" if random else "repeated studies"
        lines = [
            f"Calibrated: {claim} in at least {percent} of {studies}, whatever the true "
            f"parameters, if the likelihood is right.{_POSTERIOR * with_draws}"
            if guaranteed
            else f"Parametric bootstrap {what}s at {percent}, without a guarantee."
        ]
        if null is not None:
            value = f"{null:g}" if isinstance(null, Real) else "its null"
            relation = {0: "", 1: "at most ", -1: "at least "}[self.sign]
            adjusted = ", adjusted for all rows" * self.simultaneous
            lines.append(f"p_value tests that the true value is {relation}{value}{adjusted}.")
        return lines


def row_notes(left_out: Sequence[str], split: Sequence[str]) -> list[str]:
    """Name the parameters that have no row, and the rows whose sets have several pieces."""
    return [
        *[f"Left out, since the data do not identify them: {listing(left_out)}."] * bool(left_out),
        *[f"A set has several pieces, and its row is for all that they span: {listing(split)}."]
        * bool(split),
    ]


def sharpen(
    request: EverydayRequest,
    wanted: Wanted,
    fit: Fit,
    likeliest: Likeliest,
    rows: Mapping[Quantity, Row],
) -> None:
    """Test the nulls for which a contour gives only a limit: far out, or on a bound's open side."""
    last, kind = request.last_level, MaxLR if wanted.simultaneous else MarginalFAB
    shares = [share for share in request.shares if 2.0 * share < last]
    if request.options.search != "bounded" or fit.point.size == 1:
        shares = request.shares[:1]  # No bound adds to the value.
    small: dict[Trial, Row] = {}
    large: dict[Trial, Row] = {}
    for quantity, row in rows.items():
        ends = (-np.inf if wanted.sign > 0 else row.null, np.inf if wanted.sign < 0 else row.null)
        beyond = wanted.sign * (row.null - row.estimate) > 0 and row.null not in quantity.support
        if not (beyond or (row.p_value <= last and shares)):
            continue
        with suppress(CalibrationError):  # The contour's value then stands.
            ranges = dict.fromkeys(rows if wanted.simultaneous else (), _OPEN)
            ranges[quantity] = working_ends(quantity, ends, likeliest)
            side = 0 if is_bound(quantity, ends) else wanted.sign * (2 * quantity.increasing - 1)
            trial = Trial.of(request, kind, fit, ranges, side)
            trial.most = 1.0 if beyond else last
            (large if beyond else small)[trial] = row
    for trials, steps in ((small, shares), (large, request.shares[:1])):
        try:
            run_trials(request, done := list(trials), steps)
        except UnreachableError:  # One null with no fit must not cost the others their tests.
            done = []
            for trial in trials:
                with suppress(UnreachableError):
                    run_trials(request, [trial], steps)
                    done.append(trial)
        for trial in done:
            trials[trial].set_p_value(trial.value, wanted.level, trial.at_floor)

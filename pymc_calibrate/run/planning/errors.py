"""Runs the search of `calibrate_rule`, and reports it."""

from collections.abc import Mapping
from dataclasses import replace
from math import ceil, floor, log10
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_calibrate.core.planning.jobs import WorstCase, WorstCaseJob
from pymc_calibrate.errors import CalibrationError, warn
from pymc_calibrate.results.plans import RuleCalibration
from pymc_calibrate.run.analysis import Analysis
from pymc_calibrate.run.planning.ranges import Within
from pymc_calibrate.run.planning.request import PlanRequest
from pymc_calibrate.run.planning.rules import PosteriorRule
from pymc_calibrate.run.saving.checkpoint import Checkpoint

_LEAST_ERRORS = 20  # The false successes that a sample must expect, to place a threshold.
_SUREST = 6.0  # On the Normal scale. No sampler could tell a higher probability from 1.


def _rounded_up(quantile: float) -> float:
    """Return a threshold with three digits of its distance from 0 or 1."""
    decimals = 2 - floor(log10(ndtr(-abs(quantile))))
    return ceil(ndtr(quantile) * 10**decimals) / 10**decimals


def _reported(analysis: Analysis, case: WorstCase) -> tuple[float, float, dict[str, Any]]:
    """Return an error, its Monte Carlo error with that of the search, and where it lies."""
    value, mcse, _ = case.sample.rate(case.shift, failures_succeed=True)
    mcse = float(np.hypot(mcse, case.anchor.search_error * np.sqrt(value * (1.0 - value))))
    point, worst = {}, np.atleast_2d(np.asarray(case.anchor.worst))
    for name in analysis.program.free_names:
        reported = analysis.program.reported(name)
        values = reported.values(worst, analysis.context).reshape(reported.shape)
        point[name] = values if values.ndim else float(values)
    return value, mcse, point


def calibrated(arguments: Mapping[str, Any], alpha: float, saved: Checkpoint) -> RuleCalibration:
    """Find the worst case of a call's rule, and the threshold that holds it to `alpha`."""
    rule, within = arguments["rule"], arguments["within"]
    if not isinstance(rule, PosteriorRule):
        raise CalibrationError(
            f"calibrate_rule takes one PosteriorRule, not a {type(rule).__name__}. A "
            "SignificanceRule is calibrated as it is. Of a list of rules, calibrate the one whose "
            "success you must not claim falsely: the others can only lower its error."
        )
    request = PlanRequest(arguments, within if isinstance(within, Mapping) else ())
    analysis, least = request.analysis, ceil(_LEAST_ERRORS / min(alpha, 1.0 - alpha))
    if request.replications < least:
        raise CalibrationError(
            f"alpha={alpha:g} needs at least {least:,} replications, and the call has "
            f"{request.replications:,}. Pass replications={least} or more."
        )
    request.check_labels()
    ranges = Within(analysis, within)
    fit = request.fit(ranges.points)
    nulls, meets_edge = ranges.nulls(request.criterion(rule, fit), fit, *request.labels)
    job = WorstCaseJob(request.design(fit), request.options.plan, nulls, alpha)
    own = {
        "within": [*ranges.ranges.items(), *(part.starts for part in nulls.parts)],
        "alpha": alpha,
    }
    with saved.open(request.settings(**own) if saved.is_kept else {}):
        request.complete("Searching", [job], saved)

    first, last = job.outcome.result
    safe, quantile = None, ndtri(rule.prob) + last.shift
    if quantile < _SUREST:
        safe = replace(rule, prob=_rounded_up(max(quantile, -_SUREST)))
        last = last._replace(shift=ndtri(safe.prob) - ndtri(rule.prob))
    notes = [f"Searched: {ranges}.", *request.notes(), *request.review([first.sample, last.sample])]
    if not meets_edge:
        warn(
            f"The ranges were not found to reach the edge of the rule's region for "
            f"'{request.labels[0]}', where a false success is usually likeliest. The errors hold "
            f"for these ranges alone: {ranges}."
        )
    if (failed := max(first.sample.failed, last.sample.failed)) > alpha / 10.0:
        warn(
            f"At the worst case, {failed:.1%} of the data sets had no answer, and count as false "
            "successes. Narrow the ranges in within to values that give sensible data."
        )
    found = _reported(analysis, last) if safe else (np.nan, np.nan, {})
    holds = last.settled and not found[0] > alpha + 4.0 * found[1]
    if not (first.anchor.converged and last.anchor.converged and holds):
        warn(
            "The search for the worst case has not converged, so the errors may be too small. "
            "Narrow the ranges in within, or raise the iterations in method=SPRSA(...)."
        )
    return RuleCalibration(
        *_reported(analysis, first),
        first.sample.failed,
        alpha,
        safe,
        *found,
        {scalar.label: ends for scalar, ends in ranges.ranges.items()},
        tuple(notes),
    )

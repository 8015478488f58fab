"""Finds the intervals that are open or very wide, and measures why."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np
import xarray as xr

from pymc_calibrate.core.calibration.contour import Contour
from pymc_calibrate.core.checks.pull import pulled_coordinates
from pymc_calibrate.core.fitting.likelihood import Likelihood
from pymc_calibrate.core.jobs.contours import ContourJob
from pymc_calibrate.core.levels import Anchor
from pymc_calibrate.core.problem import evaluate_foci
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.errors import listing, warn
from pymc_calibrate.model.program import Program
from pymc_calibrate.results.groups import parameters_of
from pymc_calibrate.results.summary import interval_table, unexpected, warn_of_pieces
from pymc_calibrate.run.diagnostics import (
    COSTLY,
    LEVEL,
    bound_remedy,
    failure_remedy,
    hierarchy_advice,
)

_WIDE = 2.0  # Times the chi-square width.
_PROBES = 2.0 ** np.arange(-2, 13)  # In standard errors.
_CHANGE = 0.1  # In twice the log likelihood.
_FEW_DATA = (
    "There are too few data for the chi-square approximation, also under a much wider prior."
)
_OPEN = {
    "simultaneous": (
        "The data allow one of the scalars to run off, and all share its multiplier. Leave that "
        "one out: statistic='marginal_pdr' shows which it is. With statistic='max_lr' the "
        "others stay closed."
    ),
    "joint": (
        "The data leave some parameter open, and with it every joint region. Use "
        "statistic='marginal_pdr' for one scalar at a time."
    ),
}


def warn_of_widths(group: xr.Dataset, jobs: Mapping[str, ContourJob], program: Program) -> None:
    """Warn of each useless interval. `jobs` holds the one behind each scalar to judge.

    Intervals are judged at the group's own level, or else at 95%.
    """
    ci_prob = group.attrs.get("ci_prob", 1.0 - LEVEL)
    by_cause: dict[str, dict[str, str]] = {}
    split = warn_of_pieces(group.sel(parameter=list(jobs)), ci_prob) if jobs else []
    for label, fault in _faults(group, ci_prob):
        if label in jobs and label not in split:
            scope = group.attrs["scope"]
            known = scope != "marginal" and by_cause  # One region has one cause.
            job, level = jobs[label], 1.0 - ci_prob
            cause = next(iter(by_cause)) if known else _cause(job, fault, scope, program, level)
            by_cause.setdefault(cause, {})[label] = fault
    everyday = "ci_prob" in group.attrs  # Its table names no statistic, and has no chi-square ends.
    for cause, faults in by_cause.items():
        if (
            everyday
            and cause.startswith(_FEW_DATA)
            and all("times" in at for at in faults.values())
        ):
            continue
        (label, fault), *others = faults.items()
        alike = f" Much the same holds for {listing(name for name, _ in others)}." * bool(others)
        statistic = "" if everyday else f" ({group.attrs['statistic']})"
        warn(f"The {100 * ci_prob:g}% interval of '{label}' is {fault}{statistic}.{alike} {cause}")


def _faults(group: xr.Dataset, ci_prob: float) -> Iterator[tuple[str, str]]:
    table, opened = interval_table(group, ci_prob)
    opened = unexpected(group, opened)
    for parameter in parameters_of(group):
        label, (low, high) = parameter.scalar.label, parameter.support
        row, sides = table.loc[label], opened.loc[label]
        if low < high and (row["lower"], row["upper"]) == (low, high) and "side" not in group.attrs:
            yield label, "its whole range"
        elif sides["lower"] or sides["upper"]:
            yield label, f"open {'below' if sides['lower'] else 'above'}"
        else:
            # An end at the scalar's own bound is an answer, however far off it lies.
            lower = row["asymptotic_lower" if row["lower"] == low else "lower"]
            upper = row["asymptotic_upper" if row["upper"] == high else "upper"]
            ratio = (upper - lower) / (row["asymptotic_upper"] - row["asymptotic_lower"])
            if ratio > _WIDE:
                yield label, f"{ratio:.1f} times as wide as the chi-square one"


def _at_the_end(contour: Contour, added: float, level: float) -> list[Anchor]:
    """Return the searched anchors on either side of the interval's end."""
    anchors = [contour.anchors[at] for at in contour.searched]
    inside = [at for at, anchor in enumerate(anchors) if anchor.level + added > level]
    last = max(inside, default=0)
    return anchors[last : last + 2]


def _informed_cause(statistic: Statistic) -> str | None:
    """Explain a contour that is open both ways, unless the likelihood is level all along."""
    fit, likelihood = statistic.fit, Likelihood(statistic.fit)
    [estimate], [slopes] = evaluate_foci(statistic.foci, fit.point, fit.problem.context)
    steps = np.linalg.norm(fit.frame.basis @ slopes) * np.append(-_PROBES, _PROBES)
    found = [likelihood.lowest(statistic.foci, np.array([estimate + s]), fit.point) for s in steps]
    heights = np.array([least.height if least.sure else np.nan for least in found]).reshape(2, -1)
    changed = np.abs(np.where(np.isfinite(heights), heights, 0.0)) > _CHANGE
    if not changed.any():
        return None
    if fit.is_mle or changed[:, _PROBES <= 16.0].any():
        return (
            "The likelihood changes with it, but levels off on both sides before any value is "
            "ruled out, as for a ratio whose denominator may be zero. Only more data close it."
            + (
                f" statistic='{statistic.alternative}' may do better."
                if statistic.alternative
                else ""
            )
        )
    return (
        "The likelihood is level around the MAP, where the prior holds the fit, but not further "
        "off. Use a wider prior, or statistic='marginal_fab'."
    )


def _cause(job: ContourJob, fault: str, scope: str, program: Program, level: float) -> str:
    """Return the first cause that the measurements show, with its remedy."""
    plan, statistic, sides = job.plan, job.statistic.fresh(), job.outcome.result
    anchors = [anchor for side in sides for anchor in _at_the_end(side.contour, plan.added, level)]
    failed = max((anchor.failed for anchor in anchors), default=0.0)
    if plan.bound is not None and plan.added >= COSTLY:
        return (
            f"The search's bound adds {plan.added:.2g} to every value. "
            f"{bound_remedy(plan.bound, plan.draws)}"
        )
    if advice := hierarchy_advice(program.source, statistic.fit):
        return f"Its random effects are being calibrated as fixed parameters. {advice}"
    if failed >= COSTLY:
        return (
            f"{failed:.0%} of the refits at its end failed, and each counts against it. "
            f"{failure_remedy(statistic.fit)}"
        )
    is_open = fault.startswith("open") or fault == "its whole range"
    if is_open and scope == "simultaneous" and statistic.fit.is_mle:
        return (
            "Its likelihood levels off before it reaches the height that all the scalars share, so "
            "the data set no limit there. The other intervals stand."
        )
    # The side toward a limit has no contour, and is open.
    flat = [any(part.stays_open(plan.added, level) for part in side.contours) for side in sides]
    if any(flat) and scope in _OPEN:
        return _OPEN[scope]
    if all(flat) and (len(flat) == 2 or fault == "its whole range"):
        if (cause := _informed_cause(statistic)) is not None:
            return cause
        return (
            "The data do not identify it, so only the prior closes the posterior's interval. Ask "
            "for what they do identify, such as a difference of two levels in quantities=."
        )
    if fault.startswith("open") and scope == "marginal" and (any(flat) or len(flat) == 1):
        return (
            "The likelihood levels off on that side, so the data set no limit there, whatever the "
            "prior. Report the other end alone, as a one-sided limit."
        )
    if plan.bound is None and not plan.plugin and any(anchor.ran_away for anchor in anchors):
        return "The search went to parameters that the data rule out. Use search='bounded'."
    worst = max(anchors, key=lambda anchor: anchor.threshold * (anchor.level > level), default=None)
    pulled = None
    if worst and worst.worst is not None:
        with suppress(KeyboardInterrupt):  # The finished run is worth more than its diagnosis.
            pulled = pulled_coordinates(statistic, worst.worst)
    if pulled is None:
        return "Whether a prior or too few data cause that could not be measured. Try wider priors."
    if pulled:
        alone = "" if scope == "marginal" else ", for one scalar at a time"
        other = "" if statistic.fit.is_mle else f", and so does statistic='marginal_fab'{alone}"
        return (
            f"The prior of {listing(program.flat.owners(pulled))} pulls the fit away from values "
            "that the data allow, and the calibration pays for the worst such bias. A wider prior "
            f"shortens the interval{other}."
        )
    remedy = "Report it: the chi-square interval is too short."
    if statistic.alternative:
        remedy = f"statistic='{statistic.alternative}' suffers less from that."
    return f"{_FEW_DATA} {remedy}"

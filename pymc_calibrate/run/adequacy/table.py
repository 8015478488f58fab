"""Calibrates the checks of fit, and gives their table and their stored group."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.jobs.base import stream
from pymc_calibrate.core.jobs.panel import PanelJob, Tail
from pymc_calibrate.model.derived.residuals import row_scores
from pymc_calibrate.model.graph.fingerprint import digest
from pymc_calibrate.model.graph.source import Series
from pymc_calibrate.results.printing import Table, p_text
from pymc_calibrate.run.adequacy.checks import Check, check_freedom, choose
from pymc_calibrate.run.analysis import Analysis
from pymc_calibrate.run.diagnostics import LEVEL, warn_of_anchors
from pymc_calibrate.run.everyday.request import EverydayRequest
from pymc_calibrate.run.progress import compiling
from pymc_calibrate.run.saving.checkpoint import Checkpoint

_QUANTILES = 500
_MOST_NAMED = 8


def holm(values: Array) -> Array:
    """Adjust p-values for their number, whatever their dependence."""
    order = np.argsort(values, kind="stable")
    adjusted = np.maximum.accumulate(values[order] * np.arange(values.size, 0, -1))
    return adjusted[np.argsort(order)]


def sandwich(analysis: Analysis, fit: Fit) -> dict[str, float]:
    """Return each parameter's sandwich standard error over the model's, if rows are independent."""
    flat, source, problem = analysis.program.flat, analysis.program.source, fit.problem
    if source.redrawn or fit.redundant or any(Series.of(rv) for rv in source.observed):
        return {}
    scores = row_scores(flat, fit.point, fit.frame.basis, problem.observed, problem.context)
    if (left := len(scores) - problem.size) < 1:
        return {}
    scalars = analysis.catalogue.select(analysis.program.free_names)
    ends = (fit.point + step * fit.frame.basis for step in (1e-3, -1e-3))
    slopes = np.subtract(*(analysis.catalogue.values(scalars, at, problem.context) for at in ends))
    ratios = np.linalg.norm(scores @ slopes, axis=0) / np.linalg.norm(slopes, axis=0)
    ratios *= np.sqrt(len(scores) / left)
    return {s.label: float(x) for s, x in zip(scalars, ratios, strict=True) if np.isfinite(x)}


def _caption(
    checks: Sequence[Check],
    adjusted: Array,
    left_out: Mapping[str, str],
    ratios: Mapping[str, float],
) -> list[str]:
    failed = [check for check, value in zip(checks, adjusted, strict=True) if value <= LEVEL]
    lines = [
        f"The data reject the model at {LEVEL:.0%}, so its calibrated intervals have no guarantee."
        if failed
        else f"No check rejects the model at {LEVEL:.0%}. That does not show it to be right."
    ]
    for label, groups in (
        ("The usual remedy for {} is {}.", ((c.name, c.remedy) for c in failed)),
        ("Left out: {}, since {}.", left_out.items()),
    ):
        names = defaultdict(list)
        for name, text in groups:
            names[text].append(name)
        lines += [label.format(", ".join(own), text) for text, own in names.items() if text]
    farthest = sorted(ratios, key=lambda label: -abs(np.log(ratios[label] + 1e-9)))[:_MOST_NAMED]
    if texts := [f"{label} {ratio:.2f}" for label, ratio in ratios.items() if label in farthest]:
        lines.append(
            f"Sandwich standard errors over the model's: {', '.join(texts)}. Well above 1, an "
            "interval is probably too short."
        )
    return lines


def checked(
    request: EverydayRequest, functions: Mapping[str, Any], saved: Checkpoint
) -> tuple[Table, xr.Dataset, Fit]:
    """Run the checks. Return their table, their group, and the fit that they rest on."""
    analysis, options = request.analysis, request.options
    check_freedom(analysis.program)
    fit = analysis.widened_fit(request.kinds)
    with compiling(analysis.progressbar):
        checks, statistic, left_out = choose(analysis, fit, functions)
    job = PanelJob(statistic, options.plan, stream(options.seed, "checks"), Tail())
    names = [check.name for check in checks]
    own = {"checks": digest(names, statistic.values, statistic.pilot)}
    n_refits = request.complete("Checking the fit", [job], saved, own).n_refits

    anchors, added = job.outcome.result, job.plan.added
    levels = np.array([anchor.level for anchor in anchors])
    roots = [np.asarray(anchor.roots) for anchor in anchors]
    shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    simulated = np.array(
        [
            statistic.to_discrepancy(np.quantile(found, shares, method="inverted_cdf"), at)
            if (found := one[np.isfinite(one)]).size
            else np.nan * shares
            for at, one in enumerate(roots)
        ]
    )
    columns = {
        "observed": statistic.values,
        "expected": np.median(simulated, axis=1),
        "p_value": np.minimum(levels + added, 1.0),
        "adjusted": np.minimum(holm(levels) + added, 1.0),
    }
    warn_of_anchors({name: [a] for name, a in zip(names, anchors, strict=True)}, added, fit)
    ratios = sandwich(analysis, fit)

    table = Table(columns, names)
    floors = [bool(anchor.tally and not anchor.tally.exceedances) for anchor in anchors]
    shown = {
        column: {
            name: (float(x), p_text(x, floor) if column in ("p_value", "adjusted") else f"{x:#.3g}")
            for name, x, floor in zip(names, values, floors, strict=True)
        }
        for column, values in columns.items()
    }
    caption = _caption(checks, columns["adjusted"], left_out, ratios)
    caption += [
        "These are a parametric bootstrap's values, without a guarantee."
    ] * options.plan.plugin
    table.attrs = {"caption": caption + request.notes(), "shown": shown, "sandwich": ratios}
    table.attrs |= {"left_out": left_out, "random_seed": options.seed}

    columns |= {key: np.array([getattr(a, key) for a in anchors]) for key in ("mcse", "failed")}
    variables: dict[str, Any] = {name: ("check", values) for name, values in columns.items()}
    variables |= {"simulated": (("check", "quantile"), simulated)}
    coords = {"check": names, "quantile": shares}
    if ratios:
        variables["sandwich"], coords["parameter"] = ("parameter", [*ratios.values()]), [*ratios]
    attrs = {key: value for key, value in request.attrs().items() if key != "ci_prob"}
    attrs |= {"added_prob": added, "n_refits": n_refits, "fingerprint": request.fingerprint}
    return table, xr.Dataset(variables, coords, attrs), fit

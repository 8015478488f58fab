"""The group `coverage`: its layout, its table and its plot."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from arviz_plots import PlotCollection

from pymc_calibrate.core.statistics import STATISTICS
from pymc_calibrate.errors import CalibrationError, listing, warn
from pymc_calibrate.labels import Scalar, VarNames, select_scalars
from pymc_calibrate.results.container import get_group, require_result
from pymc_calibrate.results.groups import check_version
from pymc_calibrate.results.plots.canvas import GREY, NAMES, Canvas, fixed, labelled
from pymc_calibrate.results.summary import checked_ci_prob, warn_if_partial

_VISUALS = (*NAMES, "band", "diagonal", "level", "title", "xlabel", "ylabel", "legend")


def coverage_group(
    targets: Sequence[tuple[str, Scalar | None]],
    methods: Sequence[str],
    records: Mapping[int, Mapping[str, Any]],
    truths: xr.DataArray,
) -> xr.Dataset:
    """Build the group from each finished replication's record."""
    order = sorted(records)

    def stacked(name: str, *dims: str, dtype: type = float) -> tuple[tuple[str, ...], Any]:
        absent = [np.nan] * len(targets)  # A checkpoint of an earlier release has no shares.
        rows = [records[at].get(name, absent) for at in order]
        return ("replication", *dims), np.array(rows, dtype=dtype)

    return xr.Dataset(
        {
            "possibility": stacked("possibility", "target", "method"),
            "mcse": stacked("mcse", "target", "method"),
            "failed_refits": stacked("failed_refits", "target"),
            "at_edge": stacked("at_edge", "target"),
            "no_mode": stacked("no_mode", "target"),
            "converged": stacked("converged", "target", dtype=bool),
            "failure": stacked("failure", dtype=str),
            "truth": truths.isel(replication=order),
            "element": ("target", np.array([s.stored if s else "" for _, s in targets], dtype=str)),
        },
        {
            "replication": order,
            "target": [f"{name}:{scalar.label}" if scalar else name for name, scalar in targets],
            "method": list(methods),
        },
    )


def _find(idata: Any) -> xr.Dataset:
    if (group := get_group(require_result(idata), "coverage")) is None:
        raise CalibrationError(
            "The result has no group coverage. Call "
            "pymc_calibrate.check_coverage(model, idata, truth=...) first."
        )
    check_version(group, "coverage")
    warn_if_partial(group)
    return group


def _readable(group: xr.Dataset, ci_prob: Any) -> float:
    """Check a level, which may not lie below the one for which replications stopped early."""
    level, least = checked_ci_prob(ci_prob), float(group.attrs.get("ci_prob", 0.0))
    if level < least:
        raise CalibrationError(
            f"This study stopped each replication once it was sure to cover at {least:g}, so it "
            f"cannot give ci_prob={level:g}. Run check_coverage with ci_prob={level:g}, or without."
        )
    return level


def warn_of_failures(group: xr.Dataset) -> None:
    """Count the replications that gave no value."""
    if reasons := [str(reason) for reason in group["failure"].values if reason]:
        warn(
            f"{len(reasons)} of {group.sizes['replication']} replications failed "
            f"({listing(reasons, 3)}), as calibrate would on those data. Coverage is over the "
            "others, and each table and plot gives the count."
        )


def coverage_summary(idata: Any, ci_prob: float | None = None) -> pd.DataFrame:
    """Tabulate how often each method's region covered the truth.

    Parameters
    ----------
    idata
        A result of `check_coverage`.
    ci_prob
        The regions' nominal level. By default the study's own ``ci_prob``, or else
        ``az.rcParams["stats.ci_prob"]``.

    Returns
    -------
    pandas.DataFrame
        A row for each target and method, with the ``coverage``, its ``mcse``, the number of
        ``replications`` behind it, and the number that ``failed`` to give a value.

    Examples
    --------
    >>> study = pm_calibrate.check_coverage(model, truth="prior", replications=20, draws=500)
    >>> list(pm_calibrate.coverage_summary(study, ci_prob=0.95))
    ['coverage', 'mcse', 'replications', 'failed']
    """
    group = _find(idata)
    ci_prob = _readable(group, group.attrs.get("ci_prob") if ci_prob is None else ci_prob)
    warn_of_failures(group)
    possibility = group["possibility"]
    counts = possibility.count("replication")
    covered = (possibility > round(1.0 - ci_prob, 12)).sum("replication")
    coverage = covered / counts.where(counts > 0)
    columns = {
        "coverage": coverage,
        "mcse": np.sqrt(coverage * (1.0 - coverage) / counts),
        "replications": counts,
        "failed": group.sizes["replication"] - counts,
    }
    table = xr.Dataset(columns).to_dataframe(["target", "method"])
    table.columns.name = f"{100 * ci_prob:g}%"
    return table


def plot_coverage(
    idata: Any,
    statistic: str | Sequence[str] | None = None,
    *,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Mapping[str, Any] | None = None,
    ci_prob: float | None = None,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    labeller: Any = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """Plot how often each method gives the truth a low possibility.

    Each curve is an empirical distribution function. A valid method stays on or below the diagonal,
    within its shaded 95% Monte Carlo band. A curve above the band covers less than it claims.
    For a study with its own ``ci_prob``, the curves end at one minus that.

    Parameters
    ----------
    idata
        A result of `check_coverage`.
    statistic
        The statistics to show. By default all.
    var_names, filter_vars, coords
        The scalars of the marginal statistics to show, as in ArviZ.
    ci_prob
        A level to mark. By default none is.
    plot_collection, backend, labeller
        As in `plot_contour`. The panels lie along ``target``.
    visuals
        Options for the backend, or False to leave one out, by name: ``calibrated``, ``posterior``,
        ``asymptotic``, ``pointwise``, ``band``, ``diagonal``, ``level``, ``title``, ``xlabel``,
        ``ylabel`` and ``legend``.
    **pc_kwargs
        Passed to `PlotCollection.wrap`, such as ``col_wrap`` and ``figure_kwargs``.

    Returns
    -------
    arviz_plots.PlotCollection

    Examples
    --------
    >>> study = pm_calibrate.check_coverage(model, truth="prior", replications=20, draws=500)
    >>> plot = pm_calibrate.plot_coverage(study, visuals={"pointwise": False})
    """
    group = _find(idata)
    names = [str(target).split(":")[0] for target in group["target"].values]
    wanted = [statistic] if isinstance(statistic, str) else list(statistic or names)
    if absent := [name for name in wanted if name not in names]:
        raise CalibrationError(
            f"The group coverage has {listing(names)} but not {listing(absent)}. Call "
            f"pymc_calibrate.check_coverage(model, idata, statistic={wanted!r}, truth=...) first."
        )
    scalars = [Scalar.from_stored(str(text)) if text else None for text in group["element"].values]
    chosen = select_scalars([s for s in scalars if s], var_names, filter_vars, coords)
    shown = [
        at for at, name in enumerate(names) if name in wanted and scalars[at] in (None, *chosen)
    ]
    values = group["possibility"].isel(target=shown).transpose("target", "method", ...)
    methods = [method for method in NAMES if method in values["method"]]

    size = (5.0, 4.6) if len(shown) == 1 else (3.5, 3.3) if len(shown) < 4 else (3.0, 2.9)
    canvas = Canvas("target", list(values["target"].values), size, _VISUALS, locals())
    most = 1.0 - float(group.attrs.get("ci_prob", 0.0))
    counts, alphas = values.count("replication"), np.linspace(0, round(most, 12), 201)

    def band(index: int) -> Any:
        half = 1.96 * np.sqrt(alphas * (1 - alphas) / max(1, int(counts[index].max())))
        return alphas, alphas - half, alphas + half

    def curve(method: str, index: int) -> Any:
        sample = np.sort(values[index].sel({"method": method}).dropna("replication").values)
        below = np.searchsorted(sample, alphas, side="right")
        return (alphas, below / sample.size) if sample.size else None

    canvas.band(band, color=GREY, alpha=0.25)
    canvas.lines("diagonal", fixed([0, 1], [0, 1]), color=GREY, width=0.8)
    if ci_prob is not None:
        level = 1.0 - _readable(group, ci_prob)
        canvas.lines("level", fixed([level, level], [0, 1]), color=GREY, width=0.8)
    for method in reversed(methods):
        canvas.lines(method, partial(curve, method), **canvas.style(method))

    titles, short = [], json.loads(group.attrs.get("abbreviations", "{}"))
    for index, at in enumerate(shown):
        scalar, failed = scalars[at], values.sizes["replication"] - counts[index]
        kind = short.get(names[at]) or STATISTICS[names[at]].abbreviation
        title = f"{kind}: {labelled(scalar, labeller) if scalar else 'joint'}"
        notes = [f"{int(failed.min())} failed"] * bool(failed.min())
        more = int(np.ptp(failed.values))
        notes += [f"{more} without posterior"] * bool(more)
        titles.append(f"{title}\n({', '.join(notes)})" if notes else title)
    bottom = [at >= len(shown) - int(canvas.columns) for at in range(len(shown))]
    shares = float((values <= alphas[-1]).sum("replication").max()) / max(1, int(counts.min()))
    top = min(1.0, 1.1 * max(shares, *band(int(counts.max("method").argmin("target")))[2]))
    canvas.limits([(0.0, most)] * len(shown), (0.0, top))
    canvas.label_axes(titles, ["Level α" * last for last in bottom], "Share with possibility ≤ α")
    canvas.legend(methods)
    return canvas.collection

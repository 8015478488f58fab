"""Calibrated, posterior and chi-square contours together."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from arviz_plots import PlotCollection

from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import VarNames, respelled
from pymc_calibrate.results.groups import METHODS, Parameter, chosen_group, described, rows_of
from pymc_calibrate.results.plots.canvas import GREY, PEAKS, Canvas, labelled, padded
from pymc_calibrate.results.summary import checked_ci_prob, warn_if_partial

_VISUALS = (*METHODS, "band", "level", "map", "reference", "title", "xlabel", "ylabel", "legend")
_LOWEST = 1e-3


def references(reference: Any, parameters: Sequence[Parameter]) -> list[float]:
    """Return each scalar's reference value, or NaN."""
    names = [name for item in parameters for name in (item.scalar.label, item.scalar.variable)]
    pairs = reference.items() if isinstance(reference, Mapping) else []
    given = {respelled(name, names): value for name, value in pairs}
    if unknown := [name for name in given if name not in names]:
        raise CalibrationError(f"reference has {listing(unknown)}, which is not in this plot.")
    default = np.nan if reference is None or isinstance(reference, Mapping) else reference
    values = [given.get(p.scalar.label, given.get(p.scalar.variable, default)) for p in parameters]
    if not all(isinstance(value, Real) for value in values):
        raise CalibrationError(
            f"reference must be a number or {{label: number}}, not {reference!r}."
        )
    return [float(value) for value in values]


def _in_view(row: Mapping[str, Any]) -> Any:
    """Return a contour's values, less the level ends of two rays, which would dwarf the rest."""
    values, heights = row["value"], row["asymptotic"]
    ends = row["levels_off"][[0, -1]] if "levels_off" in row else [False]
    if not all(ends) or heights.min() > heights[[0, -1]].min() / 2.0:
        return values
    first, last = (np.flatnonzero(np.abs(heights / heights[at] - 1.0) > 0.15) for at in (0, -1))
    return values[max(first[0] - 1, 0) : last[-1] + 2]


def plot_contour(
    idata: Any,
    statistic: str | None = None,
    *,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Mapping[str, Any] | None = None,
    ci_prob: float | None = None,
    reference: float | Mapping[str, float] | None = None,
    log: bool = False,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    labeller: Any = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """Plot the calibrated, posterior and chi-square contours together.

    A region or interval is where a contour lies above the horizontal line. The shaded band is two
    Monte Carlo errors on each side of the calibrated contour.

    Parameters
    ----------
    idata
        A result of `intervals` or `calibrate`. No model is needed.
    statistic
        The group to plot, by default as in `summary`. A marginal statistic is drawn in a panel for
        each scalar, and any other against its threshold.
    var_names, filter_vars, coords
        The scalars of a marginal statistic, as in ArviZ.
    ci_prob
        The level to mark, by default as in `summary`.
    reference
        A value to mark in every panel, or ``{label or variable: value}``. For a joint statistic,
        a threshold.
    log
        Whether to show the tail on a logarithmic scale.
    plot_collection
        An existing collection to draw into, with its panels along ``parameter``.
    backend
        ``"matplotlib"``, ``"bokeh"`` or ``"plotly"``.
    labeller
        An ArviZ labeller.
    visuals
        Options for the backend, or False to leave one out, by name: ``calibrated``, ``posterior``,
        ``asymptotic``, ``band``, ``level``, ``map``, ``reference``, ``title``, ``xlabel``,
        ``ylabel`` and ``legend``.
    **pc_kwargs
        Passed to `PlotCollection.wrap`, such as ``col_wrap`` and ``figure_kwargs``.

    Returns
    -------
    arviz_plots.PlotCollection

    Examples
    --------
    >>> table = pm_calibrate.intervals(model, idata)
    >>> plot = pm_calibrate.plot_contour(idata, reference={"effect": 0})
    """
    name, group = chosen_group(idata, statistic, var_names, filter_vars, coords)
    ci_prob = checked_ci_prob(ci_prob, group)
    warn_if_partial(group)
    titles: list[str] | None
    if "threshold" in group.dims:
        if reference is not None and not isinstance(reference, Real):
            raise CalibrationError(f"reference must be one threshold here, not {reference!r}.")
        panels, xlabels = [name], ["Threshold"]
        titles = [f"Joint region: {described(group, 'title')}"]
        columns = {key: group[key].values for key in (*METHODS, "mcse") if key in group}
        rows = [{"value": group["threshold"].values, **columns}]
        estimates, marks = [np.nan], [np.nan if reference is None else float(reference)]
    else:
        by_parameter = rows_of(group)
        panels, titles = [parameter.scalar.label for parameter in by_parameter], None
        xlabels = [labelled(parameter.scalar, labeller) for parameter in by_parameter]
        rows, estimates = list(by_parameter.values()), [item.estimate for item in by_parameter]
        marks = references(reference, list(by_parameter))

    size = (6.0, 3.8) if len(rows) == 1 else (3.6, 2.7) if len(rows) < 5 else (2.7, 2.1)
    canvas = Canvas("parameter", panels, size, _VISUALS, locals())
    draw, level = canvas.backend, 1.0 - ci_prob
    floor = min(_LOWEST, level / 2) if log else 0.0

    def band(index: int) -> Any:
        row = rows[index]
        edges = (np.clip(row["calibrated"] + k * row["mcse"], floor / 10, 1) for k in (-2, 2))
        return row["value"], *edges

    def vertical(values: Sequence[float]) -> Any:
        return lambda at: ([values[at]] * 2, [floor, 1.05]) if np.isfinite(values[at]) else None

    def curve(method: str) -> Any:
        def line(index: int, target: Any, **options: Any) -> Any:
            x, y = rows[index]["value"], np.maximum(rows[index][method], floor / 10)
            if x.size < 8:  # A few chosen points, between which nothing was computed.
                canvas.points(x, y, target, "o", 5, color=options["color"])
            return draw.line(x, y, target, **options)

        return line

    ranges = [
        padded([*_in_view(row), estimate, mark])
        for row, estimate, mark in zip(rows, estimates, marks, strict=True)
    ]
    dashes = canvas.style("pointwise")["linestyle"]
    guides: dict[str, dict[str, Any]] = {
        "level": {"color": GREY, "width": 0.9},
        "map": {"color": "#BBBBBB", "width": 0.9},
        "reference": {"color": GREY, "width": 1.1, "linestyle": dashes},
    }
    canvas.band(band, color=canvas.style("calibrated")["color"], alpha=0.25)
    canvas.lines("level", lambda index: (ranges[index], [level] * 2), **guides["level"])
    canvas.lines("map", vertical(estimates), **guides["map"])
    canvas.lines("reference", vertical(marks), **guides["reference"])
    methods = [method for method in METHODS if method in group]
    for method in reversed(methods):
        canvas.draw(method, curve(method), **canvas.style(method))
    canvas.limits(ranges, (floor, 1.3) if log else (0.0, 1.03))
    canvas.label_axes(titles, xlabels, "Possibility")

    entries = {f"{100 * ci_prob:g}% level": canvas.options("level", **guides["level"])}
    peak = PEAKS[described(group, "fitted")]
    for visual, label, values in (("map", peak, estimates), ("reference", "Reference", marks)):
        if np.isfinite(values).any():
            entries[label] = canvas.options(visual, **guides[visual])
    canvas.legend(methods, entries)
    return canvas.collection

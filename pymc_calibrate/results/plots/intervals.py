"""A forest plot of the three methods' intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from arviz_plots import PlotCollection

from pymc_calibrate.labels import VarNames
from pymc_calibrate.results.groups import METHODS, parameters_of
from pymc_calibrate.results.plots.canvas import GREY, PEAKS, Canvas, fixed, labelled, padded
from pymc_calibrate.results.plots.contour import references
from pymc_calibrate.results.plots.shown import shown_of
from pymc_calibrate.results.summary import column_of

_VISUALS = (*METHODS, "ends", "open_ends", "map", "reference", "labels", "xlabel", "legend")


def plot_intervals(
    idata: Any,
    statistic: str | None = None,
    *,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Mapping[str, Any] | None = None,
    ci_prob: float | None = None,
    reference: float | Mapping[str, float] | None = None,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    labeller: Any = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """Plot each scalar's calibrated, posterior and chi-square intervals side by side.

    A dot marks the peak. An end that does not close is drawn as an arrowhead, at the edge of the
    plot or at the variable's own bound.

    Parameters
    ----------
    idata, statistic, var_names, filter_vars, coords, ci_prob
        As in `summary`. The statistic ``"predictions"`` is the result of `prediction_intervals`,
        which is shown by default while it is the newest.
    reference
        A value to mark, or ``{label or variable: value}``.
    plot_collection, backend, labeller
        As in `plot_contour`.
    visuals
        Options for the backend, or False to leave one out, by name: ``calibrated``, ``posterior``,
        ``asymptotic``, ``ends``, ``open_ends``, ``map``, ``reference``, ``labels``, ``xlabel`` and
        ``legend``.
    **pc_kwargs
        Passed to `PlotCollection.wrap`, such as ``figure_kwargs``.

    Returns
    -------
    arviz_plots.PlotCollection

    Examples
    --------
    >>> table = pm_calibrate.intervals(model, idata, ci_prob=0.9)
    >>> plot = pm_calibrate.plot_intervals(idata, reference=0)
    """
    shown = shown_of(idata, statistic, var_names, filter_vars, coords, ci_prob)
    parameters, table, opened = parameters_of(shown.group), shown.table, shown.opened
    marks = np.array(references(reference, parameters))

    labels = [labelled(parameter.scalar, labeller) for parameter in parameters]
    count = len(parameters)
    size = 5.4 + 0.08 * max(map(len, labels)), 0.8 + count * (0.5 if count < 20 else 0.36)
    canvas = Canvas("panel_name", ["intervals"], size, _VISUALS, locals())
    methods = {m: text for m, text in shown.methods.items() if canvas.options(m) is not None}
    columns = [column_of(method, end) for method in methods for end in ("lower", "upper")]
    numbers = [*table[["map", *columns]].to_numpy().ravel(), *marks]
    edges, rows, draw = padded(numbers, 0.08), -np.arange(count, dtype=float), canvas.backend

    def segments(x: tuple[Any, Any], y: tuple[Any, Any]) -> Any:
        """Return a drawing of separate strokes as one line with gaps."""
        gaps = np.full(count, np.nan)
        return fixed(*(np.column_stack([*pair, gaps]).ravel() for pair in (x, y)))

    if not np.isnan(marks).all():
        strokes = segments((marks, marks), (rows - 0.6, rows + 0.6))
        canvas.lines("reference", strokes, color=GREY, width=0.9)
    for slot, method in enumerate(methods):
        y = rows - 0.24 * (slot - (len(methods) - 1) / 2)
        style = canvas.style(method)
        color = (canvas.options(method, **style) or style)["color"]
        ends = {
            end: table[column_of(method, end)].to_numpy().clip(*edges) for end in ("lower", "upper")
        }
        canvas.lines(method, segments((ends["lower"], ends["upper"]), (y, y)), **style)
        if method != "posterior" or shown.peak == PEAKS["posterior"]:
            dot = {"shape": "o", "size": 4, "color": color}
            canvas.markers(f"{method}_map", table["map"].to_numpy(), y, "map", **dot)
        for (end, x), arrow in zip(ends.items(), "<>", strict=True):
            at = opened[column_of(method, end)].to_numpy()
            bar = {"shape": "|", "size": 6, "color": color, "width": 1.4}
            canvas.markers(f"{method}_{end}", x[~at], y[~at], "ends", **bar)
            if at.any():
                head = {"shape": arrow, "size": 7, "color": color}
                canvas.markers(f"{method}_open_{end}", x[at], y[at], "open_ends", **head)

    ticks = [int(row) for row in rows], [canvas.literal(label) for label in labels]
    canvas.draw("labels", lambda _, target, **options: draw.yticks(*ticks, target, **options))
    canvas.limits([padded(edges, 0.02)], (0.4 - count, 0.6))
    canvas.label_axes(None, [shown.interval], None)
    canvas.legend(methods)
    return canvas.collection

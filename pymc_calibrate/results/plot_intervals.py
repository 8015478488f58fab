"""A forest plot of the three methods' intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from arviz_plots import PlotCollection

from pymc_calibrate.core.statistics import STATISTICS
from pymc_calibrate.labels import VarNames
from pymc_calibrate.results.canvas import GREY, NAMES, Canvas, labelled, padded
from pymc_calibrate.results.groups import METHODS, chosen_group, parameters_of
from pymc_calibrate.results.plot_contour import references
from pymc_calibrate.results.summary import checked_ci_prob, column_of, interval_table, warn_of_gaps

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
        As in `summary`.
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
    >>> pm_calibrate.plot_intervals(idata, var_names=["beta"], reference=0)  # doctest: +SKIP
    """
    name, group = chosen_group(idata, statistic, var_names, filter_vars, coords)
    ci_prob = checked_ci_prob(ci_prob)
    parameters = parameters_of(group)
    marks = np.array(references(reference, parameters))
    table, opened = interval_table(group, ci_prob)
    warn_of_gaps(group, table, opened, ci_prob)

    labels = [labelled(parameter.scalar, labeller) for parameter in parameters]
    count = len(parameters)
    canvas = Canvas(
        "panel_name",
        ["intervals"],
        backend=backend,
        plot_collection=plot_collection,
        visuals=visuals,
        known_visuals=_VISUALS,
        panel_size=(
            5.4 + 0.08 * max(map(len, labels)),
            0.8 + count * (0.5 if count < 20 else 0.36),
        ),
        pc_kwargs=pc_kwargs,
    )
    methods = [m for m in METHODS if m in group and canvas.options(m) is not None]
    columns = [column_of(method, end) for method in methods for end in ("lower", "upper")]
    numbers = [*table[["map", *columns]].to_numpy().ravel(), *marks]
    edges, rows, draw = padded(numbers, 0.08), -np.arange(count, dtype=float), canvas.backend

    def segments(x: tuple[Any, Any], y: tuple[Any, Any]) -> Any:
        """Return a drawing of separate strokes as one line with gaps."""
        gaps = np.full(count, np.nan)
        xs, ys = (np.column_stack([*pair, gaps]).ravel() for pair in (x, y))
        return lambda _, target, **options: draw.line(xs, ys, target, **options)

    def markers(x: Any, y: Any, shape: str, size: float) -> Any:
        return lambda _, target, **options: canvas.points(
            x, y, target, shape, **({"size": size} | options)
        )

    if not np.isnan(marks).all():
        strokes = segments((marks, marks), (rows - 0.6, rows + 0.6))
        canvas.draw("reference", strokes, color=GREY, width=0.9)
    for slot, method in enumerate(methods):
        y = rows - 0.24 * (slot - (len(methods) - 1) / 2)
        style = canvas.style(method)
        color = (canvas.options(method, **style) or style)["color"]
        ends = {
            end: table[column_of(method, end)].to_numpy().clip(*edges) for end in ("lower", "upper")
        }
        canvas.draw(method, segments((ends["lower"], ends["upper"]), (y, y)), **style)
        if method != "posterior" or not STATISTICS[name].faint:  # That peak is not the posterior's.
            dots = markers(table["map"].to_numpy(), y, "o", 4)
            canvas.draw(f"{method}_map", dots, "map", color=color)
        for (end, x), arrow in zip(ends.items(), "<>", strict=True):
            is_open = opened[column_of(method, end)].to_numpy()
            closed = markers(x[~is_open], y[~is_open], "|", 6)
            canvas.draw(f"{method}_{end}", closed, "ends", color=color, width=1.4)
            if is_open.any():
                heads = markers(x[is_open], y[is_open], arrow, 7)
                canvas.draw(f"{method}_open_{end}", heads, "open_ends", color=color)

    texts = [canvas.literal(label) for label in labels]
    canvas.draw(
        "labels",
        lambda _, target, **options: draw.yticks(
            [int(row) for row in rows], texts, target, **options
        ),
        **canvas.fonts(labels),
    )
    canvas.limits([padded(edges, 0.02)], (0.4 - count, 0.6))
    kind = "simultaneous interval" if STATISTICS[name].focused else "region's extent"
    kind = "interval" if STATISTICS[name].marginal else kind
    canvas.label_axes(None, [f"{100 * ci_prob:g}% {kind} ({name})"], None)
    canvas.legend(
        {NAMES[method]: canvas.options(method, **canvas.style(method)) for method in methods}
    )
    return canvas.collection

"""The intervals of a vector, as a band along a predictor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from arviz_plots import PlotCollection

from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import Scalar
from pymc_calibrate.results.groups import METHODS, parameters_of
from pymc_calibrate.results.plots.canvas import GREY, Canvas, fixed, padded
from pymc_calibrate.results.plots.shown import shown_of
from pymc_calibrate.results.summary import column_of

_VISUALS = (*METHODS, "band", "open_ends", "map", "observed", "title", "xlabel", "ylabel", "legend")


def plot_band(
    idata: Any,
    var_name: str,
    *,
    x: Any = None,
    observed: tuple[Any, Any] | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    statistic: str | None = None,
    ci_prob: float | None = None,
    coords: Mapping[str, Any] | None = None,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """Plot a vector's calibrated intervals as a band, beside the posterior's.

    The title says which kind it is. A marginal statistic's band is pointwise: it holds at each
    point alone. Any other is simultaneous, and holds at all of them at once. The lines between the
    points only join them. An end that does not close is drawn as an arrowhead.

    Parameters
    ----------
    idata
        A result of `intervals`, `prediction_intervals` or `calibrate`. No model is needed.
    var_name
        The name of a quantity or a variable.
    x
        A number or a date for each element, in any order. A named series also labels the axis. By
        default the elements' own coordinates, if those are numbers, or else their positions.
    observed
        ``(x, y)``: the data, to draw under the band. Named series also label the axes.
    xlabel, ylabel
        The axes' labels, in place of those names and of `var_name`.
    statistic, ci_prob
        As in `plot_intervals`.
    coords
        Chooses one line of a variable with several dimensions.
    plot_collection, backend
        As in `plot_contour`.
    visuals
        Options for the backend, or False to leave one out, by name: ``calibrated``, ``band``,
        ``posterior``, ``asymptotic``, ``open_ends``, ``map``, ``observed``, ``title``, ``xlabel``,
        ``ylabel`` and ``legend``. The chi-square band is drawn only if ``asymptotic`` is given.
    **pc_kwargs
        Passed to `PlotCollection.wrap`, such as ``figure_kwargs``.

    Returns
    -------
    arviz_plots.PlotCollection

    Examples
    --------
    >>> months = np.arange(1.0, 5.0)
    >>> total = {"total": model["effect"] * months}
    >>> table = pm_calibrate.intervals(model, idata, quantities=total, simultaneous=True)
    >>> plot = pm_calibrate.plot_band(idata, "total", x=months, xlabel="Months")
    """
    if not isinstance(var_name, str):
        raise CalibrationError(f"var_name must be the name of one vector, not {var_name!r}.")
    found = shown_of(idata, statistic, var_name, None, coords, ci_prob)
    scalars = [item.scalar for item in parameters_of(found.group)]
    places, along = _places(var_name, found.name, scalars, x)
    if observed is not None and x is None and (places == [at.position[-1] for at in scalars]).all():
        raise CalibrationError(
            f"The elements of '{var_name}' have positions alone, which are not on the scale of the "
            "observed x. Pass their values as x."
        )
    points, names = _points(observed, places)
    order = np.argsort(places, kind="stable")
    places, table, opened = places[order], found.table.iloc[order], found.opened.iloc[order]

    visuals = {"asymptotic": False, **(visuals or {})}
    canvas = Canvas(
        "panel_name", ["band"], (6.0, 3.8), _VISUALS, locals(), places.dtype.kind == "M"
    )
    methods = {m: text for m, text in found.methods.items() if canvas.options(m) is not None}
    columns = {m: [column_of(m, end) for end in ("lower", "upper")] for m in METHODS}
    shown = ["map", "lower", "upper", *(column for m in methods for column in columns[m])]
    edges = padded([*table[shown].to_numpy().ravel(), *points[1]], 0.05)
    ends = {column: table[column].to_numpy().clip(*edges) for column in shown}
    styles = {m: canvas.options(m, **canvas.style(m)) or canvas.style(m) for m in METHODS}
    color = styles["calibrated"]["color"]
    canvas.band(lambda _: (places, ends["lower"], ends["upper"]), color=color, alpha=0.15)
    if observed is not None:
        dots = {"shape": "o", "size": 3.5, "color": GREY, "alpha": 0.6}
        canvas.markers("observed", points[0], points[1], "observed", **dots)
    for method in reversed(methods):
        for column, end, arrow in zip(columns[method], ("lower", "upper"), "v^", strict=True):
            y, at = ends[column], opened[column].to_numpy()
            canvas.lines(f"{method}_{end}", fixed(places, y), method, **styles[method])
            if at.any():
                head = {"shape": arrow, "size": 7, "color": styles[method]["color"]}
                canvas.markers(f"{method}_open_{end}", places[at], y[at], "open_ends", **head)
    estimate: dict[str, Any] = {"color": GREY, "width": 1.2}
    canvas.lines("map", fixed(places, ends["map"]), **estimate)

    canvas.limits(None, padded(edges, 0.02))
    along = along if x is not None else names[0] or along
    canvas.label_axes(
        [found.band], [xlabel or along or names[0] or "x"], ylabel or names[1] or var_name
    )
    canvas.legend(methods, {found.peak: canvas.options("map", **estimate)})
    return canvas.collection


def _points(observed: Any, places: Any) -> tuple[list[Any], list[str]]:
    """Return the data's x and y, and their names or else empty texts."""
    if observed is None:
        return [np.empty(0)] * 2, ["", ""]
    pair = observed if isinstance(observed, tuple | list) and len(observed) == 2 else ((), [0])
    x, y = map(np.asarray, pair)
    kinds = "M" if places.dtype.kind == "M" else "fiub"
    if x.ndim != 1 or x.shape != y.shape or x.dtype.kind not in kinds or y.dtype.kind not in "fiub":
        raise CalibrationError(
            "observed must be (x, y): two flat lists of numbers, of one length. Its x holds dates "
            "only if the band's does."
        )
    x = x if kinds == "M" else x.astype(float)
    return [x, y.astype(float)], [str(getattr(item, "name", None) or "") for item in pair]


def _places(name: str, statistic: str, scalars: list[Scalar], x: Any) -> tuple[Any, str | None]:
    """Return where each scalar lies along the axis, and the axis's label."""
    positions = np.array([scalar.position for scalar in scalars])
    axes = np.flatnonzero((positions != positions[0]).any(axis=0))
    if axes.size != 1:
        dims = listing(scalars[0].coords[axis][0] for axis in axes)
        raise CalibrationError(
            f"A band follows one dimension, and '{name}' varies along {dims}. Fix the others with "
            "coords."
            if dims
            else f"A band needs several values, and '{name}' has one here. Use plot_intervals."
        )
    [axis] = axes
    indices, dim = positions[:, axis], scalars[0].coords[axis][0]
    if x is None:
        try:
            return np.array([float(scalar.coords[axis][1]) for scalar in scalars]), dim
        except ValueError:
            return indices.astype(float), f"Position along {dim}"
    places, label = np.asarray(x), getattr(x, "name", None)
    if places.ndim != 1 or places.dtype.kind not in "fiuM" or not np.isfinite(places).all():
        raise CalibrationError(
            f"x must be a flat list of finite numbers or dates, one for each element of '{name}'. "
            "For categories, use plot_intervals."
        )
    # A marginal group leaves out constant elements, and may have been asked for a few alone.
    if places.size > indices.max() and places.size in (indices.size, indices.max() + 1):
        places = places[indices]
    elif places.size != indices.size:
        raise CalibrationError(
            f"x has {places.size} values, and the result has {indices.size} elements of '{name}' "
            f"for {statistic}. Pass one value for each, or choose another group with statistic=."
        )
    return places, None if label is None else str(label)

"""Power against a true value or the sample size."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from arviz_plots import PlotCollection

from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.results.plans import COLUMNS, SampleSize
from pymc_calibrate.results.plots.canvas import COLOURS, GREY, Canvas, fixed, padded

_VISUALS = ("curve", "points", "band", "reference", "xlabel", "ylabel", "legend")
_MOST_CURVES = 8


def _axes(table: pd.DataFrame, x: Any) -> tuple[str, list[str]]:
    """Return the column to plot against, and those that tell the curves apart."""
    columns = [name for name in table if name not in COLUMNS]
    varied = [name for name in table.attrs.get("varied", columns) if table[name].nunique() > 1]
    if x is None and not varied:
        raise CalibrationError(
            "This result has a single truth, so there is no curve. Give a parameter a list of "
            "values in power's truth."
        )
    if x is not None and x not in columns:
        raise CalibrationError(f"x must be one of {listing(columns)}, not {x!r}.")
    along = max(reversed(varied), key=lambda name: table[name].nunique(), default=x)
    along = x if x in varied else along
    return along if x is None else x, [name for name in varied if name != along]


def plot_power(
    result: Any,
    *,
    x: str | None = None,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """Plot a curve of power, with a band of two Monte Carlo errors on each side.

    Parameters
    ----------
    result
        What `power` gave for a grid of truths, or what `sample_size` gave.
    x
        The column to plot against. By default the one with the most values. Any other that the grid
        varies gets a curve for each of its values.
    plot_collection, backend
        As in `plot_contour`.
    visuals
        Options for the backend, or False to leave one out, by name: ``curve``, ``points``,
        ``band``, ``reference``, ``xlabel``, ``ylabel`` and ``legend``.
    **pc_kwargs
        Passed to `PlotCollection.wrap`, such as ``figure_kwargs``.

    Returns
    -------
    arviz_plots.PlotCollection

    Examples
    --------
    >>> rule = pm_calibrate.PosteriorRule({"effect": (0, None)})
    >>> curve = pm_calibrate.power(model, rule, {"effect": [0, 0.5, 1, 2], "sigma": 1})
    >>> plot = pm_calibrate.plot_power(curve)
    """
    table = result.curve if isinstance(result, SampleSize) else result
    if not isinstance(table, pd.DataFrame) or not set(COLUMNS) <= set(table):
        raise CalibrationError(
            f"result must come from power or sample_size, and is a {type(result).__name__}."
        )
    x, others = _axes(table, x)
    curves = list(table.groupby(others)) if others else [((), table)]
    if len(curves) > _MOST_CURVES:
        raise CalibrationError(
            f"{listing(others)} would make {len(curves)} curves, and {_MOST_CURVES} is the most. "
            "Pass some of the result's rows."
        )
    canvas, edges = (
        Canvas("panel_name", ["power"], (6.0, 3.8), _VISUALS, locals()),
        padded(table[x]),
    )
    if isinstance(result, SampleSize):
        mark = [edges[0], result.n, result.n], [result.wanted, result.wanted, 0.0]
        canvas.lines("reference", fixed(*mark), color=GREY, width=0.8)
    legend, dashes = {}, cycle(canvas.backend.get_default_aes("linestyle", 4))
    for at, ((key, rows), color) in enumerate(zip(curves, cycle(COLOURS))):
        along, power, mcse = rows.sort_values(x)[[x, "power", "mcse"]].to_numpy(float).T
        suffix, style = f"_{at}" * bool(at), {"color": color, "linestyle": next(dashes), "width": 2}
        ends = np.clip([power - 2.0 * mcse, power + 2.0 * mcse], 0.0, 1.0)
        canvas.band(fixed(along, *ends), f"band{suffix}", color=color, alpha=0.25)
        canvas.lines(f"curve{suffix}", fixed(along, power), "curve", **style)
        canvas.markers(f"points{suffix}", along, power, "points", shape="o", size=4, color=color)
        label = ", ".join(f"{name} = {value:g}" for name, value in zip(others, key, strict=True))
        legend[canvas.literal(label)] = style
    canvas.limits([edges], (-0.02, 1.02))
    canvas.label_axes(None, [x], "Power")
    if others:
        canvas.legend([], legend)
    return canvas.collection

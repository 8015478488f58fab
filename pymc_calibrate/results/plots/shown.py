"""The intervals that a forest plot or a band shows: those of a contour, or stored predictions."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_calibrate.errors import CalibrationError
from pymc_calibrate.labels import VarNames, as_list
from pymc_calibrate.results.container import get_group, require_result
from pymc_calibrate.results.groups import (
    METHODS,
    PREDICTIONS,
    check_version,
    chosen_group,
    described,
    group_order,
    select,
)
from pymc_calibrate.results.plots.canvas import NAMES, PEAKS
from pymc_calibrate.results.summary import checked_ci_prob, column_of, interval_table, warn_of_gaps


class Shown(NamedTuple):
    """The chosen scalars of a group, with their ends and which of those are open.

    `methods` has each one's name in a legend, and `peak` that of the column ``map``. `interval` and
    `band` are titles.
    """

    name: str
    group: xr.Dataset
    table: pd.DataFrame
    opened: pd.DataFrame
    methods: dict[str, str]
    peak: str
    interval: str
    band: str


def _of_contours(name: str, group: xr.Dataset, ci_prob: Any) -> Shown:
    ci_prob = checked_ci_prob(ci_prob, group)
    table, opened = interval_table(group, ci_prob)
    warn_of_gaps(group, table, opened, ci_prob)
    kinds = {"joint": "region's extent", "simultaneous": "simultaneous interval"}
    kind = f"{kinds.get(described(group, 'scope'), 'interval')} ({name})"
    kind = f"{group.attrs['side']} bound" if "side" in group.attrs else kind
    band = f"{'pointwise' if 'point' in group.dims else 'simultaneous'} band ({name})"
    methods = {method: NAMES[method] for method in METHODS if method in group}
    titles = (f"{100 * ci_prob:g}% {text}" for text in (kind, band))
    return Shown(name, group, table, opened, methods, PEAKS[described(group, "fitted")], *titles)


def _of_predictions(group: xr.Dataset, ci_prob: Any) -> Shown:
    own = group.attrs["ci_prob"]
    if not np.isclose(wanted := checked_ci_prob(ci_prob, group), own):
        raise CalibrationError(
            f"The predictions were calibrated at ci_prob={own:g} alone. Call prediction_intervals "
            f"with ci_prob={wanted:g} for that level."
        )
    methods = {"calibrated": NAMES["calibrated"], "posterior": "Posterior predictive"}
    methods = {key: text for key, text in methods.items() if column_of(key, "lower") in group}
    ends = [column_of(method, end) for method in methods for end in ("lower", "upper")]
    table = group[["map", *ends]].to_dataframe()
    kind = (
        f"{group.attrs['side']} prediction bound"
        if "side" in group.attrs
        else "prediction interval"
    )
    titles = (f"{100 * own:g}% {text}" for text in (kind, "pointwise prediction band"))
    return Shown(
        "predictions", group, table, table[ends].abs() == np.inf, methods, "Centre", *titles
    )


def shown_of(
    result: Any,
    statistic: str | None,
    var_names: VarNames,
    filter_vars: str | None,
    coords: Mapping[str, Any] | None,
    ci_prob: Any,
) -> Shown:
    """Read a statistic's group. By default, predictions come first if they are the newest."""
    result = require_result(result)
    selection = None if var_names is None else as_list(var_names), filter_vars, coords
    named = isinstance(statistic, str) and statistic == "predictions"
    if (stored := get_group(result, PREDICTIONS)) is None and named:
        raise CalibrationError(f"The result has no {PREDICTIONS}. Call prediction_intervals first.")
    if stored is None or not (named or statistic is None):
        return _of_contours(*chosen_group(result, statistic, *selection), ci_prob)
    check_version(stored, PREDICTIONS)
    dates = [
        result[f"calibrated_{name}"].attrs.get("created_at", "") for name in group_order(result)
    ]
    newest, predictions, contours = stored.attrs["created_at"] >= max(dates, default=""), None, None
    with suppress(CalibrationError):
        predictions = select(stored, *selection)
    with suppress(CalibrationError):
        contours = None if named else chosen_group(result, None, *selection)
    if contours is not None and (predictions is None or not newest):
        return _of_contours(*contours, ci_prob)
    return _of_predictions(select(stored, *selection), ci_prob)

"""The table of intervals."""

import logging
from collections.abc import Mapping
from itertools import product
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_calibrate.errors import CalibrationError, listing, warn
from pymc_calibrate.labels import VarNames
from pymc_calibrate.results.container import default_ci_prob, get_group, require_result
from pymc_calibrate.results.groups import METHODS, chosen_group, described, group_order, names_in
from pymc_calibrate.results.intervals import branches, pieces
from pymc_calibrate.results.printing import Table

_log = logging.getLogger("pymc.calibrate")
_MOST_NAMED = 4
_EXTENTS = (
    "These rows are the extents of one region for all parameters at once, in the posterior's "
    "columns too, so they are wider than intervals. For one parameter at a time, call "
    "intervals(model, idata)."
)
_COLUMNS = [
    *("map", "lower", "upper", "lower_mcse", "upper_mcse", "posterior_lower", "posterior_upper"),
    *("posterior_coverage", "asymptotic_lower", "asymptotic_upper"),
]


def checked_ci_prob(ci_prob: Any, group: xr.Dataset | None = None) -> float:
    """Return the probability of an interval: by default a group's own, or else ArviZ's."""
    if ci_prob is None:
        return float(({} if group is None else group.attrs).get("ci_prob") or default_ci_prob())
    if not isinstance(ci_prob, Real) or not 0 < float(ci_prob) < 1:
        raise CalibrationError(
            f"ci_prob must lie between 0 and 1, such as 0.95, not be {ci_prob!r}."
        )
    return float(ci_prob)


def column_of(method: str, end: str) -> str:
    """Name the column that holds one end of one method's interval."""
    return end if method == "calibrated" else f"{method}_{end}"


def interval_table(group: xr.Dataset, ci_prob: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the summary's numbers, and for each interval end whether it is open."""
    level = round(1.0 - ci_prob, 12)
    rows, open_ends = {}, {}
    for (parameter, *sides), (_, *own) in zip(branches(group), branches(group, True), strict=True):
        row, opened = {"map": parameter.estimate}, {}
        constant = parameter.support[0] == parameter.support[1]
        for end, side, posterior in zip(("lower", "upper"), sides, own, strict=True):
            for method in METHODS:
                branch = posterior if method == "posterior" else side
                place = branch.place(method, level)
                value = row[column_of(method, end)] = branch.value(place)
                # The scalar's own bound is an answer, where the data are known to allow it.
                unknown = place == np.inf and not (
                    "point" in group.dims and branch.levels_off(method)
                )
                opened[column_of(method, end)] = not constant and (unknown or np.isinf(value))
            row[f"{end}_mcse"] = side.mcse(level)
        vouched = [branch.calibrated(branch.place("posterior", level)) for branch in sides]
        misses = row["map"] < row["posterior_lower"] or row["map"] > row["posterior_upper"]
        row["posterior_coverage"] = 0.0 if misses else 1.0 - float(np.max(vouched))
        rows[parameter.scalar.label], open_ends[parameter.scalar.label] = row, opened
    table = pd.DataFrame.from_dict(rows, orient="index")[_COLUMNS]
    return table, pd.DataFrame.from_dict(open_ends, orient="index")


def unexpected(group: xr.Dataset, opened: pd.DataFrame) -> pd.DataFrame:
    """Return the open ends, without those on the side that a one-sided bound leaves free."""
    free = {"lower": "upper", "upper": "lower"}.get(group.attrs.get("side", ""))
    return opened.assign(**{column_of(method, free): False for method in METHODS if free})


def warn_if_partial(group: xr.Dataset) -> None:
    """Say that a group comes from an interrupted run."""
    if group.attrs.get("partial"):
        warn("This run was interrupted, so the result is partial. Run it again in full.")


def warn_of_pieces(group: xr.Dataset, ci_prob: float) -> list[str]:
    """Name the pieces of each set that is no interval, and return those scalars' labels."""
    found = pieces(group, round(1.0 - ci_prob, 12))
    texts = [
        f"'{label}' is " + " and ".join(f"{low:.4g} to {high:.4g}" for low, high in parts)
        for label, parts in list(found.items())[:_MOST_NAMED]
    ]
    if found:
        rest = f" So do those of {listing(list(found)[_MOST_NAMED:])}." * (len(found) > _MOST_NAMED)
        warn(
            f"The {100 * ci_prob:g}% set has several pieces: {'; '.join(texts)}.{rest} The "
            "interval given is the least that holds them all. Report that or the pieces, but never "
            "one piece's end as a limit."
        )
    return list(found)


def _warn_of_open_ends(
    group: xr.Dataset, opened: pd.DataFrame, table: pd.DataFrame, percent: str
) -> None:
    """Say which ends no further computing would close."""
    rows = opened.any(axis=1)
    if "threshold" in group.dims and described(group, "fitted") == "posterior" and rows.any():
        warn(
            f"The {percent} interval of {listing(opened.index[rows])} does not close, because the "
            "region that holds all the scalars at once is open. The data may still limit each "
            "alone, which statistic='marginal_fab' shows."
        )
        return
    ends = table.loc[opened.index, ["lower", "upper"]]
    one = (opened["lower"] != opened["upper"]) & np.isfinite(ends).any(axis=1)
    if one.any():
        warn(
            f"The {percent} interval of {listing(opened.index[one])} does not close, because the "
            "likelihood levels off: the data set no limit on that side. Report the finite end as "
            "a one-sided limit."
        )
    if (both := opened["lower"] & opened["upper"]).any():
        warn(
            f"The {percent} interval of {listing(opened.index[both])} does not close, because the "
            "likelihood levels off on both sides. No value is ruled out."
        )
    if (others := rows & ~one & ~both).any():
        warn(
            f"The {percent} posterior or chi-square interval of {listing(opened.index[others])} "
            "does not close, because the likelihood levels off."
        )


def warn_of_gaps(
    group: xr.Dataset, table: pd.DataFrame, opened: pd.DataFrame, ci_prob: float
) -> None:
    """Say which intervals the stored contours cannot give."""
    percent = f"{100 * ci_prob:g}%"
    warn_if_partial(group)
    opened = unexpected(group, opened)
    unknown = opened.copy()
    for parameter, *sides in branches(group):
        for method, (end, branch) in product(METHODS, zip(("lower", "upper"), sides, strict=True)):
            if branch.levels_off(method):
                unknown.loc[parameter.scalar.label, column_of(method, end)] = False
    if "threshold" in group.dims:  # Within a region that closes, an infinite extent is an answer.
        _, side, _ = next(branches(group))
        for method, end in product(METHODS, ("lower", "upper")):
            if np.isfinite(side.place(method, round(1.0 - ci_prob, 12))):
                unknown[column_of(method, end)] = False
    split = warn_of_pieces(group, ci_prob)
    _warn_of_open_ends(group, (opened & ~unknown).drop(index=split), table, percent)
    if len(labels := table.index[unknown.any(axis=1)]):
        methods = [
            m
            for m in METHODS
            if unknown[[column_of(m, "lower"), column_of(m, "upper")]].any(axis=None)
        ]
        added = float(group.attrs.get("added_prob", 0.0))
        remedy = (
            f"A bounded contour never falls below outside_prob={added:g}. Lower that. If "
            "calibrate had to raise it, its warning says why."
            if 1.0 - ci_prob < added
            else "Ask for a lower ci_prob, or calibrate again with a grid that reaches further."
        )
        warn(
            f"The {percent} interval of {listing(labels)} ({', '.join(methods)}) does not close "
            "within what was computed, and nothing is extrapolated: an open end is given as "
            f"infinity or the variable's own bound. {remedy}"
        )
    ends = [column_of(m, end) for m in METHODS if m in group for end in ("lower", "upper")]
    if len(labels := table.index[table[ends].isna().any(axis=1)]):
        warn(
            f"The {percent} interval of {listing(labels)} has an end with no computed point near "
            "it, and nothing is extrapolated, so that end is NaN. Calibrate again with the "
            "default grid."
        )


def _rounded(row: pd.Series) -> pd.Series:
    """Keep two digits of the smaller Monte Carlo error, or else three of the interval's scale."""
    errors = row[["lower_mcse", "upper_mcse"]]
    sizes = [
        errors[errors > 0].min(),
        (row["upper"] - row["lower"]) / 10,
        abs(row["map"]) / 10,
        1.0,
    ]
    size = next(size for size in sizes if 0 < size < np.inf)
    rounded = row.round(1 - int(np.floor(np.log10(size))))
    rounded["posterior_coverage"] = np.round(row["posterior_coverage"], 3)
    return rounded


def summary(
    idata: Any,
    statistic: str | None = None,
    *,
    ci_prob: float | None = None,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Mapping[str, Any] | None = None,
    round_to: int | str | None = None,
) -> pd.DataFrame:
    """Tabulate calibrated, posterior and chi-square intervals at any level.

    Parameters
    ----------
    idata
        A result of `calibrate`, possibly reloaded from a file. No model is needed.
    statistic
        The group to read. By default that of `intervals`, if it was the latest call, or else the
        first of ``"marginal_fab"``, ``"marginal_pdr"``, ``"marginal_wald"``, ``"max_lr"``,
        ``"max_wald"``, ``"pdr"`` and ``"wald"``. If that lacks a chosen scalar, the next that has
        them all is read, and the table says so.
    ci_prob
        The intervals' level. By default the one that `intervals` was given for this group, or else
        ``az.rcParams["stats.ci_prob"]``.
    var_names, filter_vars, coords
        The scalars to list, as in ArviZ. Labels such as ``"beta[1]"`` may stand among the names.
    round_to
        Decimals to round to, or ``"auto"`` for the first two digits of each row's Monte Carlo
        error. By default nothing is rounded.

    Returns
    -------
    pandas.DataFrame
        A row for each scalar. ``lower`` and ``upper`` are the calibrated ends, and ``lower_mcse``
        and ``upper_mcse`` their Monte Carlo errors. ``posterior_coverage`` is the level that
        calibration can vouch for in the posterior's interval. Unless the statistic is a marginal
        one, the intervals hold simultaneously. An end that does not close is infinity or the
        variable's own bound, with a warning unless the data allow that bound. A set with several
        pieces is given as the least interval that holds them, and a warning names them.

    Examples
    --------
    >>> result = pm_calibrate.calibrate(model, idata, "marginal_fab", random_seed=1)
    >>> pm_calibrate.summary(result, ci_prob=0.95).loc["effect", "lower":"upper"].round(1)
    marginal_fab, 95%
    lower   -0.3
    upper    4.3
    Name: effect, dtype: float64
    """
    name, group = chosen_group(idata, statistic, var_names, filter_vars, coords)
    ci_prob = checked_ci_prob(ci_prob, group)
    named = isinstance(round_to, str) and round_to.lower() in ("none", "auto")
    if not (round_to is None or named or isinstance(round_to, Integral)):
        raise CalibrationError(
            f"round_to must be a number of decimals, 'auto' or None, not {round_to!r}."
        )
    table, opened = interval_table(group, ci_prob)
    warn_of_gaps(group, table, opened, ci_prob)
    caption = [_EXTENTS] * (described(group, "scope") == "joint")
    if statistic is None:
        caption += _other_group(idata, name, group)
        _log.info("Summarising the group calibrated_%s at %g%%.", name, 100 * ci_prob)
    if str(round_to).lower() == "auto":
        table = table.apply(_rounded, axis=1)
    table.columns.name = f"{name}, {100 * ci_prob:g}%"
    table.attrs = {"statistic": name, "ci_prob": ci_prob}
    table = table.round(int(round_to)) if isinstance(round_to, Integral) else table
    if caption:
        table, attrs = Table(table), table.attrs
        table.attrs = attrs | {"caption": caption}
    return table


def _other_group(idata: Any, name: str, group: xr.Dataset) -> list[str]:
    """Say so if the chosen scalars have led to another statistic than the usual one.

    It is a warning too where that changes what a scalar's row means.
    """
    if (first := group_order(idata)[0]) == name:
        return []
    usual: Any = get_group(require_result(idata), f"calibrated_{first}")
    text = (
        f"This table is from the group calibrated_{name}, since calibrated_{first} does not have "
        "all of the chosen scalars as they now stand."
    )
    shared = np.isin(group["parameter"], usual["parameter"]).any()
    if (shared and not names_in(usual, "superseded")) or described(group, "scope") == "joint":
        warn(
            f"{text} The two kinds of interval differ. Pass statistic='{name}' if you want this "
            "one, or else calibrate the rest too."
        )
    return [text]

"""Each check's simulated distribution, with its observed value."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from arviz_plots import PlotCollection

from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import as_list
from pymc_calibrate.results.container import get_group, require_result
from pymc_calibrate.results.groups import FIT_CHECKS, check_version
from pymc_calibrate.results.plots.canvas import GREY, Canvas, padded
from pymc_calibrate.results.printing import p_text

_VISUALS = ("band", "simulated", "observed", "title", "xlabel", "ylabel", "legend")
_BINS = 20


def _outline(values: Any) -> tuple[Any, Any]:
    """Return the corners of a histogram whose highest bar is 1."""
    values = values[np.isfinite(values)]
    ends = np.quantile(values, [0.0, 0.995]) if values.size else None
    counts, edges = np.histogram(values, _BINS, None if ends is None else tuple(ends))
    return np.repeat(edges, 2), np.pad(np.repeat(counts / counts.max(initial=1), 2), 1)


def plot_fit(
    idata: Any,
    *,
    checks: Sequence[str] | str | None = None,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """Plot each check's values in simulated data, and mark its value in the observed data.

    The data are simulated at the parameters that are kindest to the model. An observed value far to
    the right speaks against it.

    Parameters
    ----------
    idata
        A result that `check_fit` has added to. No model is needed.
    checks
        The rows of its table to show. By default all.
    plot_collection, backend
        As in `plot_contour`. The panels lie along ``check``.
    visuals
        Options for the backend, or False to leave one out, by name: ``band``, ``simulated``,
        ``observed``, ``title``, ``xlabel``, ``ylabel`` and ``legend``.
    **pc_kwargs
        Passed to `PlotCollection.wrap`, such as ``col_wrap`` and ``figure_kwargs``.

    Returns
    -------
    arviz_plots.PlotCollection

    Examples
    --------
    >>> table = pm_calibrate.check_fit(model, idata)
    >>> plot = pm_calibrate.plot_fit(idata)
    """
    if (group := get_group(require_result(idata), FIT_CHECKS)) is None:
        raise CalibrationError(
            f"The result has no {FIT_CHECKS}. Call check_fit(model, idata) first."
        )
    check_version(group, FIT_CHECKS)
    known = group["check"].values.tolist()
    names = known if checks is None else list(dict.fromkeys(as_list(checks)))
    if not names or any(name not in known for name in names):
        raise CalibrationError(f"checks must be among {listing(known, 20)}, not {checks!r}.")
    group = group.sel(check=names)
    outlines = [_outline(row) for row in group["simulated"].values]
    observed, adjusted = group["observed"].values, group["adjusted"].values
    canvas = Canvas("check", names, (3.0 + 1.5 * (len(names) == 1), 2.3), _VISUALS, locals())
    canvas.band(
        lambda at: (outlines[at][0], 0.0 * outlines[at][1], outlines[at][1]), color=GREY, alpha=0.25
    )
    styles = {"simulated": {"color": GREY, "width": 1.0}, "observed": canvas.style("calibrated")}
    canvas.lines("simulated", outlines.__getitem__, **styles["simulated"])
    canvas.lines("observed", lambda at: ([observed[at]] * 2, [0.0, 1.05]), **styles["observed"])
    canvas.limits(
        [padded([*x, at]) for (x, _), at in zip(outlines, observed, strict=True)], (0.0, 1.08)
    )
    values = [f"adjusted p = {p_text(value, False)}" for value in adjusted]
    canvas.label_axes(names, values, "Relative frequency")
    canvas.legend(
        [], {name.capitalize(): canvas.options(name, **style) for name, style in styles.items()}
    )
    return canvas.collection

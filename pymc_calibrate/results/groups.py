"""The stored groups, format version 1. `docs/format.md` describes them."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_calibrate.core.statistics import STATISTICS
from pymc_calibrate.errors import CalibrationError, listing, warn
from pymc_calibrate.labels import Scalar, VarNames, as_list, select_scalars
from pymc_calibrate.results.container import get_group, require_result

FORMAT_VERSION = 1
METHODS = ("calibrated", "posterior", "asymptotic")

_log = logging.getLogger("pymc.calibrate")
_VARIES = {
    "random_seed",
    "n_refits",
    "calibration_time",
    "created_at",
    "partial",
    "bound_threshold",
}


@dataclass(frozen=True)
class Parameter:
    """A scalar with its MAP and its own bounds. A quantity has the digest of its `definition`."""

    scalar: Scalar
    estimate: float
    support: tuple[float, float]
    definition: str = ""


def _parameters(parameters: Sequence[Parameter]) -> xr.Dataset:
    def column(values: Sequence[Any], dtype: type = float) -> tuple[str, NDArray[Any]]:
        return "parameter", np.array(values, dtype=dtype)

    scalars = [parameter.scalar for parameter in parameters]
    definitions = [parameter.definition for parameter in parameters]
    return xr.Dataset(
        {
            "map": column([parameter.estimate for parameter in parameters]),
            "support_lower": column([parameter.support[0] for parameter in parameters]),
            "support_upper": column([parameter.support[1] for parameter in parameters]),
            "element": column([scalar.stored for scalar in scalars], str),
            **({"definition": column(definitions, str)} if any(definitions) else {}),
        },
        {"parameter": column([scalar.label for scalar in scalars], str)},
    )


def joint_group(
    parameters: Sequence[Parameter],
    thresholds: NDArray[Any],
    columns: Mapping[str, NDArray[Any]],
    per_parameter: Mapping[str, NDArray[Any]],
) -> xr.Dataset:
    """Build a joint statistic's group."""
    variables: dict[str, Any] = {name: ("threshold", column) for name, column in columns.items()}
    variables |= {name: (("threshold", "parameter"), rows) for name, rows in per_parameter.items()}
    return xr.Dataset(variables, {"threshold": thresholds}).merge(_parameters(parameters))


def marginal_group(rows: Mapping[Parameter, Mapping[str, NDArray[Any]]]) -> xr.Dataset:
    """Build a marginal statistic's group, padding short rows."""
    length = max(row["value"].size for row in rows.values())
    variables = {}
    # A row from an earlier release lacks the columns that were added since.
    for name, first in {key: item for row in rows.values() for key, item in row.items()}.items():
        padded = np.full((len(rows), length), False if first.dtype == bool else np.nan)
        for index, row in enumerate(rows.values()):
            if name in row:
                padded[index, : row[name].size] = row[name]
        variables[name] = (("parameter", "point"), padded)
    return xr.Dataset(variables, {"point": np.arange(length)}).merge(_parameters(list(rows)))


def parameters_of(group: xr.Dataset) -> list[Parameter]:
    """Read a group's scalars back."""
    found = []
    definitions = group["definition"].values if "definition" in group else [""] * group["map"].size
    for definition, element, *numbers in zip(
        definitions,
        *(group[name].values for name in ("element", "map", "support_lower", "support_upper")),
        strict=True,
    ):
        scalar = Scalar.from_stored(str(element))
        estimate, low, high = map(float, numbers)
        found.append(Parameter(scalar, estimate, (low, high), str(definition)))
    return found


def rows_of(group: xr.Dataset) -> dict[Parameter, dict[str, NDArray[Any]]]:
    """Read a marginal group's rows back, without their padding."""
    arrays = {str(name): array.values for name, array in group.items() if "point" in array.dims}
    return {
        parameter: {
            name: rows[index][~np.isnan(arrays["value"][index])] for name, rows in arrays.items()
        }
        for index, parameter in enumerate(parameters_of(group))
    }


def merged(old: xr.Dataset | None, new: xr.Dataset) -> xr.Dataset:
    """Add a marginal call's scalars to an earlier group, if the two belong together."""
    if old is None:
        return new
    if "point" not in new.dims:
        held: Any = old["parameter"].values if "threshold" in old.dims else []
        if lost := [name for name in held if name not in new["parameter"]]:
            _log.info(
                "The group calibrated_%s, which held %s, was replaced. For intervals that hold "
                "together, ask for them in one call.",
                *(new.attrs["statistic"], listing(lost)),
            )
        return new
    changed = [
        name
        for name, value in new.attrs.items()
        if name not in _VARIES and not name.endswith("version") and old.attrs.get(name) != value
    ]
    changed += ["posterior draws"] * (("posterior" in old) != ("posterior" in new))
    if changed or old.attrs.get("format_version") != FORMAT_VERSION:
        reasons = ["model or data" if name == "fingerprint" else name for name in changed]
        warn(
            f"The group calibrated_{new.attrs['statistic']}, which held "
            f"{listing(old['parameter'].values)}, was replaced: this call differs from the earlier "
            f"one in {listing(reasons or ['format_version'])}."
        )
        return new
    before, after = _still_meant(rows_of(old), parameters_of(new)), rows_of(new)
    by_label = {p.scalar.label: (p, row) for rows in (before, after) for p, row in rows.items()}
    group = marginal_group(dict(by_label.values())).assign_attrs(new.attrs)
    if len(by_label) > len(after):
        for name in ("n_refits", "calibration_time"):
            group.attrs[name] += old.attrs[name]
        group.attrs["partial"] = int(old.attrs["partial"] or new.attrs["partial"])
    return group


def _still_meant(rows: dict[Parameter, Any], new: Sequence[Parameter]) -> dict[Parameter, Any]:
    """Drop every element of a name that now stands for another expression."""
    meant = {parameter.scalar.variable: parameter.definition for parameter in new}
    stale = [p for p in rows if meant.get(p.scalar.variable, p.definition) != p.definition]
    if stale:
        warn(
            f"{listing(p.scalar.variable for p in stale)} now names another expression, so its "
            "earlier intervals in this group were replaced. To keep both, use two names."
        )
    return {parameter: row for parameter, row in rows.items() if parameter not in stale}


def check_version(group: xr.Dataset, name: str) -> None:
    """Refuse a group that this release cannot read."""
    if group.attrs.get("format_version") != FORMAT_VERSION:
        raise CalibrationError(
            f"The group {name} has format_version {group.attrs.get('format_version')}, and this "
            f"release reads version {FORMAT_VERSION}. Upgrade pymc-calibrate."
        )


def chosen_group(
    result: Any,
    statistic: str | None,
    var_names: VarNames,
    filter_vars: str | None,
    coords: Mapping[str, Any] | None,
) -> tuple[str, xr.Dataset]:
    """Return the chosen scalars of a statistic's group, by default the first that has them."""
    result = require_result(result)
    if statistic is not None and (not isinstance(statistic, str) or statistic not in STATISTICS):
        raise CalibrationError(
            f"statistic must be one of {listing(STATISTICS)}, not {statistic!r}."
        )
    var_names, refusals = None if var_names is None else as_list(var_names), []
    for name in STATISTICS if statistic is None else (statistic,):
        if (group := get_group(result, f"calibrated_{name}")) is not None:
            check_version(group, f"calibrated_{name}")
            try:
                return name, _select(group, var_names, filter_vars, coords)
            except CalibrationError as error:
                refusals.append(error)
    if refusals:
        raise refusals[0]
    wanted = "calibrated group" if statistic is None else f"group calibrated_{statistic}"
    raise CalibrationError(
        f"The result has no {wanted}. Call "
        f"pymc_calibrate.calibrate(model, idata, statistic='{statistic or 'pdr'}') first. If you "
        "passed it anything but the whole result of pm.sample, use the result that it returned."
    )


def _select(
    group: xr.Dataset,
    var_names: VarNames,
    filter_vars: str | None,
    coords: Mapping[str, Any] | None,
) -> xr.Dataset:
    """Narrow a group to the chosen scalars. Labels may stand among the names."""
    scalars = [parameter.scalar for parameter in parameters_of(group)]
    chosen = select_scalars(scalars, var_names, filter_vars, coords)
    return group.isel(parameter=[scalars.index(scalar) for scalar in chosen])

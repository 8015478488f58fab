"""The stored groups, format version 1. `docs/format.md` describes them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_calibrate.core.statistics import STATISTICS
from pymc_calibrate.errors import CalibrationError, listing, warn
from pymc_calibrate.labels import Scalar, VarNames, as_list, select_scalars
from pymc_calibrate.results.container import get_group, group_names, require_result

FORMAT_VERSION = 1
PREDICTIONS, FIT_CHECKS = "calibrated_predictions", "fit_checks"
METHODS = ("calibrated", "posterior", "asymptotic")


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
    dims = "threshold", "parameter", "gap"
    variables |= {name: (dims[: rows.ndim], rows) for name, rows in per_parameter.items()}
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


def interval_group(parameters: Sequence[Parameter], columns: Mapping[str, Any]) -> xr.Dataset:
    """Build a group that holds intervals at one level."""
    return _parameters(parameters).assign({name: ("parameter", x) for name, x in columns.items()})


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


def names_in(group: xr.Dataset, attribute: str) -> list[str]:
    """Read an optional attribute that lists names."""
    return list(json.loads(group.attrs.get(attribute, "[]")))


def described(group: xr.Dataset, attribute: str) -> str:
    """Read a group's `scope`, `fitted` or `title`. An older file gets those of its statistic."""
    attrs = group.attrs
    return attrs.get(attribute) or STATISTICS[attrs["statistic"]].description()[attribute]


def check_version(group: xr.Dataset, name: str) -> None:
    """Refuse a group that this release cannot read."""
    if group.attrs.get("format_version") != FORMAT_VERSION:
        raise CalibrationError(
            f"The group {name} has format_version {group.attrs.get('format_version')}, and this "
            f"release reads version {FORMAT_VERSION}. Upgrade pymc-calibrate."
        )


def group_order(result: Any) -> list[str]:
    """Name the statistics that a result has, in the order in which tables and plots prefer them.

    If the latest call was given a level, as `intervals` is, its group comes first.
    """
    result = require_result(result)
    attrs = {name: result[name].attrs for name in group_names(result)}
    ours = {
        a["statistic"]: a for name, a in attrs.items() if name == f"calibrated_{a.get('statistic')}"
    }
    latest = sorted(ours, key=lambda kind: ours[kind].get("created_at", ""))[-1:]
    first = [kind for kind in latest if "ci_prob" in ours[kind]]
    return [kind for kind in dict.fromkeys([*first, *STATISTICS, *ours]) if kind in ours]


def chosen_group(
    result: Any,
    statistic: str | None,
    var_names: VarNames,
    filter_vars: str | None,
    coords: Mapping[str, Any] | None,
) -> tuple[str, xr.Dataset]:
    """Return the chosen scalars of a statistic's group, by default the first that has them.

    A group in which a name has an earlier meaning comes last.
    """
    result = require_result(result)
    ours = group_order(result)
    known = list(dict.fromkeys([*STATISTICS, *ours]))
    if statistic is not None and (not isinstance(statistic, str) or statistic not in known):
        raise CalibrationError(f"statistic must be one of {listing(known)}, not {statistic!r}.")
    var_names, refusals, dated = None if var_names is None else as_list(var_names), [], []
    for name in dict.fromkeys([*ours, *STATISTICS]) if statistic is None else (statistic,):
        if (group := get_group(result, f"calibrated_{name}")) is not None:
            check_version(group, f"calibrated_{name}")
            try:
                group = select(group, var_names, filter_vars, coords)
            except CalibrationError as error:
                refusals.append(error)
                continue
            variables = {parameter.scalar.variable for parameter in parameters_of(group)}
            if not (names := sorted(variables.intersection(names_in(group, "superseded")))):
                return name, group
            dated.append((name, group, names))
    for name, group, names in dated:
        warn(
            f"{listing(names)} now names another expression than it did for calibrated_{name}, "
            "whose values are those of the earlier one. Calibrate it again with this statistic, "
            "or choose the later group with statistic=."
        )
        return name, group
    if refusals:
        raise refusals[0]
    wanted = "calibrated group" if statistic is None else f"group calibrated_{statistic}"
    raise CalibrationError(
        f"The result has no {wanted}. Call {'intervals(model, idata) or ' * (statistic is None)}"
        f"pymc_calibrate.calibrate(model, idata, statistic='{statistic or 'pdr'}') first. If you "
        "passed it anything but the whole result of pm.sample, use the result that it returned."
    )


def select(
    group: xr.Dataset,
    var_names: VarNames,
    filter_vars: str | None,
    coords: Mapping[str, Any] | None,
) -> xr.Dataset:
    """Narrow a group to the chosen scalars. Labels may stand among the names."""
    scalars = [parameter.scalar for parameter in parameters_of(group)]
    chosen = select_scalars(scalars, var_names, filter_vars, coords)
    return group.isel(parameter=[scalars.index(scalar) for scalar in chosen])

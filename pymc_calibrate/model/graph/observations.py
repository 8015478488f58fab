"""Reads every form of `data` into checked float64 arrays."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.traversal import ancestors, toposort

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.errors import CalibrationError, listing, warn
from pymc_calibrate.model.backend.graphs import value_ancestors
from pymc_calibrate.model.graph.source import Source, Values, evaluate


def as_numbers(name: str, value: Any) -> Array:
    """Copy a value into a float64 array, with NaN for what is masked or missing."""
    value = as_table(value)
    try:
        if isinstance(value, pd.Series | pd.DataFrame | pd.Index):
            kinds = value.dtypes if isinstance(value, pd.DataFrame) else [value.dtype]
            if any(kind.kind in "mMc" for kind in kinds):
                raise TypeError
            return np.array(value.to_numpy(dtype=float, na_value=np.nan))
        if np.asarray(value).dtype.kind in "mMcUS":
            raise TypeError
        return np.array(np.ma.filled(np.ma.asarray(value).astype(float), np.nan))
    except (TypeError, ValueError):
        raise CalibrationError(
            f"The values for '{name}' are not a rectangular array of real numbers. "
            "Convert text, dates and categories to numbers first."
        ) from None


def as_table(data: Any) -> Any:
    """Return another library's data frame, or a structured array, as pandas'. Leave all else."""
    if isinstance(data, np.ndarray) and data.dtype.names:
        columns = {name: data[name] for name in data.dtype.names}
    elif isinstance(data, pd.DataFrame):
        return data
    elif isinstance(frame := nw.from_native(data, pass_through=True), nw.DataFrame | nw.LazyFrame):
        frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        columns = {name: frame[name].to_numpy() for name in frame.columns}
    else:
        return data
    table = pd.DataFrame(columns)
    return table.set_axis([None] * len(table))  # Its rows have no labels.


def with_data(source: Source, base: Values, given: Mapping[str, Array]) -> Values:
    """Return the shared variables' values, with these checked arrays for some `pm.Data`."""
    values = dict(base)
    for name in given.keys() & source.data.keys():
        variable, array = source.data[name], given[name]
        if array.ndim != variable.type.ndim:
            raise _wrong_shape(name, array.shape, values[variable].shape)
        # Infinity is a usual censoring bound, so it is allowed where the model already had it.
        _check_numbers(name, array, np.isfinite(values[variable]).all())
        _check_type(
            name,
            array,
            variable.type.dtype,
            f"The model's pm.Data was made from {variable.type.dtype} values. Unless it is an "
            "index, build it from floats, as with .astype(float).",
        )
        values[variable] = array.astype(variable.type.dtype)
    _check_codes(source, base, values, [source.data[name] for name in given if name in source.data])
    return values


def read_values(source: Source, data: Any = None, base: Values | None = None) -> Values:
    """Return each shared and observed variable's value, with `data` replacing the model's."""
    given = _by_name(source, as_table(data))
    values = with_data(source, source.values if base is None else base, given)
    rvs = {str(rv.name): rv for rv in source.observed}
    # Counts are checked before the model's own cast can truncate them.
    graphs = [_uncast(graph) for graph in source.observations.values()]
    arrays = dict(zip(rvs, evaluate(graphs, values), strict=True))
    for name, (rv, mask) in source.missing.items():
        if name in given:
            if not np.array_equal(np.isnan(given[name]), mask):
                raise CalibrationError(
                    f"The data for '{name}' must have the shape {mask.shape} and be missing where "
                    "the model's are. Build the model on these data instead."
                )
            given[str(rv.name)] = given[name][~mask].reshape(arrays[str(rv.name)].shape)
    for name, rv in rvs.items():
        array = given[name] if name in given else as_numbers(name, arrays[name])
        if array.ndim != arrays[name].ndim:
            raise _wrong_shape(name, array.shape, arrays[name].shape)
        _check_numbers(name, array, finite=True)
        _check_type(name, array, rv.dtype, "Pass counts, or use a continuous distribution.")
        values[rv] = array
        holder = _uncast(source.observations[rv])
        if name in given and holder in source.values:
            if holder.name in given and not np.array_equal(given[holder.name], array):
                raise CalibrationError(
                    f"data has different values for '{name}' and for '{holder.name}', which holds "
                    "its observations. Pass one of them."
                )
            values[holder] = array.astype(holder.type.dtype)
    _resize_dims(source, values, given)
    return values


def _uncast(graph: Any) -> Any:
    while graph.owner and type(getattr(graph.owner.op, "scalar_op", None)).__name__ == "Cast":
        graph = graph.owner.inputs[0]
    return graph


def _wrong_shape(name: str, shape: tuple[int, ...], wanted: tuple[int, ...]) -> CalibrationError:
    return CalibrationError(
        f"The data for '{name}' have the shape {shape}, but the model's have the shape {wanted}. "
        "Reshape them, or build the model on these data."
    )


def _check_numbers(name: str, array: Array, finite: bool | np.bool_) -> None:
    if not array.size:
        raise CalibrationError(f"The data for '{name}' are empty. Pass at least one value.")
    if np.isnan(array).any():
        raise CalibrationError(
            f"The data for '{name}' have {np.isnan(array).sum()} missing values where the model "
            "expects none. Drop those rows, or build the model with NaN in its observed array."
        )
    if finite and np.isinf(array).any():
        raise CalibrationError(
            f"The data for '{name}' have {np.isinf(array).sum()} infinite values. "
            "Correct or drop them."
        )


def _check_type(name: str, array: Array, dtype: str, remedy: str) -> None:
    """Refuse values that a cast to integers would change."""
    if np.dtype(dtype).kind not in "iub":
        return
    with np.errstate(invalid="ignore"):
        changed = array[array.astype(dtype) != array]
    if changed.size:
        kind = "fractional" if changed[0] % 1 else "out-of-range"
        raise CalibrationError(
            f"'{name}' takes whole numbers, but its data have the {kind} value {changed[0]}. "
            f"{remedy}"
        )


def _check_codes(source: Source, base: Values, values: Values, given: list[Any]) -> None:
    """Refuse new data that make an index negative, which would count from the last group."""
    rvs = {*source.free, *source.redrawn, *source.observed}
    for node in toposort([*rvs, *source.potentials]) if given else []:
        for index in node.inputs[1:] if "Subtensor" in type(node.op).__name__ else []:
            if not getattr(index.type, "dtype", "").startswith("int"):
                continue
            names = [item.name for item in given if item in set(value_ancestors([index]))]
            if names and rvs.isdisjoint(ancestors([index])):
                [new], [own] = evaluate([index], values), evaluate([index], base)
                if (new < 0).any() and (own >= 0).all():
                    raise CalibrationError(
                        f"The data for {listing(names)} give the index {new.min()}, which would "
                        "count back from the last group. pandas codes a missing or unknown "
                        "category as -1. Drop those rows, and number the groups from 0."
                    )


def _by_name(source: Source, data: Any) -> dict[str, Array]:
    if data is None:
        return {}
    hidden = {str(rv.name) for rv, _ in source.missing.values()}
    outcomes = [*source.missing, *(str(rv.name) for rv in source.observed if rv.name not in hidden)]
    known = [*outcomes, *source.data, *hidden]
    first = source.missing[outcomes[0]][1] if source.missing else source.observed[0]
    matrix = len(outcomes) == 1 and first.ndim == 2
    if isinstance(data, pd.DataFrame) and matrix and not set(data) & set(known):
        data = {outcomes[0]: data}
    if not isinstance(data, Mapping | pd.DataFrame):
        if len(outcomes) > 1:
            raise CalibrationError(
                f"The model has several observed variables ({listing(outcomes)}), so one array "
                "is ambiguous. Pass a dict keyed by their names."
            )
        data = {outcomes[0]: data}
    unknown = [name for name in data if name not in known]
    table = isinstance(data, pd.DataFrame | xr.Dataset) and len(unknown) < len(list(data))
    if unknown and not table:
        raise CalibrationError(
            f"data has {listing(unknown)}, which is no observed variable or pm.Data of the model. "
            f"Use the names {listing(known)}."
        )
    if unknown:
        warn(
            f"data has {listing(unknown)}, which is no observed variable or pm.Data of the model "
            "and is ignored. Predictors that are not in pm.Data keep the model's values."
        )
    return _aligned(source, {name: data[name] for name in data if name in known})


def _label_order(index: pd.Index, coords: Any) -> Any:
    """Return the positions that put an index in the order of coordinates, if it permutes them.

    Row numbers are no labels: a sorted or shuffled table has them in any order by accident.
    """
    wanted = pd.Index([] if coords is None else list(coords), tupleize_cols=False)
    index, numbered = index.to_flat_index(), wanted.equals(pd.RangeIndex(len(wanted)))
    if numbered or not wanted.is_unique or len(index) != len(wanted) or index.equals(wanted):
        return None
    return index.get_indexer(wanted) if wanted.isin(index).all() else None


def axis_orders(source: Source, name: str, value: Any) -> tuple[Any, dict[int, Any]]:
    """Return a value with its axes in the model's order, and how to sort each labelled axis."""
    dims = source.dims.get(name, ())
    indexes: list[Any] = []
    if isinstance(value, xr.DataArray) and dims and set(value.dims) == set(dims):
        value = value.transpose(*dims)
        indexes = [value.indexes.get(dim) for dim in dims]
    elif isinstance(value, pd.Series | pd.DataFrame):
        indexes = list(value.axes)
    orders = {
        axis: _label_order(index, source.coords.get(str(dim)))
        for axis, (dim, index) in enumerate(zip(dims, indexes, strict=False))
        if index is not None
    }
    return as_numbers(name, value), {axis: at for axis, at in orders.items() if at is not None}


def _aligned(source: Source, given: dict[str, Any]) -> dict[str, Array]:
    """Put labelled arrays in the model's order, unless unlabelled ones came beside them."""
    read = {name: axis_orders(source, name, value) for name, value in given.items()}
    arrays = {name: array for name, (array, _) in read.items()}
    labelled = pd.Series | pd.DataFrame | xr.DataArray
    if any(arrays[name].ndim and not isinstance(given[name], labelled) for name in given):
        return arrays
    for name, (_, orders) in read.items():
        for axis, order in orders.items():
            arrays[name] = arrays[name].take(order, axis)
            warn(
                f"The data for '{name}' have the labels of '{source.dims[name][axis]}' in another "
                "order, and were put in the model's. To match by position, pass a plain array."
            )
    return arrays


def _resize_dims(source: Source, values: Values, given: dict[str, Array]) -> None:
    """Let dimensions follow `pm.Data` of a new length, and check that all agree on them."""
    for name in given.keys() & source.data.keys():
        for dim, length in zip(source.dims.get(name, ()), given[name].shape, strict=False):
            if source.dim_lengths.get(dim) in values:  # type: ignore[arg-type]
                values[source.dim_lengths[dim]] = np.array(length)  # type: ignore[index]
    used = set(ancestors(source.observed))
    named = {**source.data, **{str(rv.name): rv for rv in source.observed}}
    for name, variable in named.items():
        shape = values[variable].shape
        for dim, length in zip(source.dims.get(name, ()), shape, strict=False):
            wanted = values.get(source.dim_lengths.get(dim), length)  # type: ignore[arg-type]
            if variable in used and length != wanted:
                raise CalibrationError(
                    f"The data for '{name}' have the shape {shape}, but the dimension '{dim}' has "
                    f"the length {wanted}. Pass data of that length, or new values for every "
                    "pm.Data on that dimension."
                )

"""Reads posterior draws, in any form that PyMC and ArviZ hand out, as unconstrained points."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.backend.graphs import value_ancestors
from pymc_calibrate.model.backend.native import interpret
from pymc_calibrate.model.front_ends.bambi import offset_parts, rebuilt_offset
from pymc_calibrate.model.graph.quantities import Unconstrainer
from pymc_calibrate.model.graph.source import Source, Values
from pymc_calibrate.model.program import Program
from pymc_calibrate.results.container import get_group, is_group, new_result, require_result

RESAMPLE = "Pass the result that this model gave on these data, or sample again."

_log = logging.getLogger("pymc.calibrate")
_SAMPLE_DIMS = ["chain", "draw"]


def as_result(value: Any, model: pm.Model) -> Any:
    """Return draws as a whole result. Anything else, such as observations, stays as it is."""
    if isinstance(value, pm.variational.Approximation):
        raise CalibrationError(
            "An approximation from pm.fit holds no draws. Once it has converged, pass "
            "approximation.sample(1000). To calibrate with no posterior columns, pass None."
        )
    if isinstance(value, pm.backends.base.MultiTrace):
        return pm.to_inference_data(value, model=model)
    if is_group(value):
        if value.name == "posterior" and value.parent is not None:
            return require_result(value)
        if value.name not in (None, "posterior") and "draw" in value.dims:
            raise CalibrationError(
                f"The group '{value.name}' does not hold the posterior's draws. Pass the whole "
                "result of pm.sample."
            )
        value = value.to_dataset()
    if not isinstance(value, xr.Dataset | xr.DataArray):
        return value
    stacked = isinstance(value.indexes.get("sample"), pd.MultiIndex)
    if "draw" not in value.dims and not (stacked and "draw" in value.coords):
        return value
    observations = value
    if isinstance(value, xr.DataArray):
        value = value.to_dataset(name=value.name or "draws")
    chains = "chain" in value.coords or "chain" in value.dims
    if not chains and not any(rv.name in value for rv in model.free_RVs):
        return observations  # Their rows are called draws.
    return new_result({"posterior": _by_chain_and_draw(value)})


def _by_chain_and_draw(draws: xr.Dataset) -> xr.Dataset:
    """Give draws both of ArviZ's dimensions. Those that `az.extract` stacked become one chain."""
    if "draw" not in draws.dims:
        draws = draws.drop_vars(["sample", *_SAMPLE_DIMS], errors="ignore").rename(sample="draw")
    if "chain" not in draws.dims:
        draws = draws.drop_vars("chain", errors="ignore").expand_dims("chain")
    return draws.transpose(*_SAMPLE_DIMS, ...)


def other_data(source: Source, values: Values, result: Any) -> str | None:
    """Say how a result's data differ from these values, if they do."""
    observed, constant = get_group(result, "observed_data"), get_group(result, "constant_data")
    pairs = []
    if observed is not None:
        for rv in source.observed:
            if rv.name not in observed:
                return f"its observed_data has {listing(observed) or 'nothing'} but no '{rv.name}'"
            pairs.append(("observed_data", observed[rv.name], values[rv]))
    used = set(value_ancestors(source.observed + source.potentials))
    for name, variable in source.data.items():
        if constant is not None and name in constant and variable in used:
            pairs.append(("constant_data", constant[name], values[variable]))
    for group, stored, value in pairs:
        if np.squeeze(stored.values).shape != np.squeeze(value).shape:
            return (
                f"its {group} for '{stored.name}' has the shape {stored.shape}, not {value.shape}"
            )
        # A sampler may have stored the data in single precision.
        if not np.allclose(stored.values.ravel(), value.ravel(), 3e-7, 0.0, equal_nan=True):
            return f"its {group} has other values for '{stored.name}'"
    return None


@dataclass(frozen=True)
class Draws:
    """Posterior draws.

    Attributes
    ----------
    points
        The parameters, unconstrained.
    own
        The draws of each free variable that the posterior has, latent or not, on its own scale.
    shifted
        Whether Bambi's intercepts in `own` are on the scale of its posterior.
    log_density
        What the sampler recorded at each draw, if it did.
    """

    points: Array
    own: dict[str, Array]
    shifted: bool
    log_density: Array | None


def read_draws(program: Program, values: Values, result: Any) -> Draws | None:
    """Return a result's posterior draws, or None if it has none."""
    posterior = get_group(result, "posterior")
    if posterior is None:
        return None
    from_bambi = posterior.attrs.get("modeling_interface") == "bambi"
    if from_bambi and program.owner.front_end.interface != "bambi":
        raise CalibrationError(
            "These draws come from Bambi, which reports 'Intercept' on another scale than its "
            "PyMC model has. Pass the Bambi model itself."
        )
    dims = [dim for dim in _SAMPLE_DIMS if dim in posterior.dims] or ["sample"]
    own = _own_draws(program, posterior, dims)
    context, shifted = program.flat.context_of(values), True
    points = program.unconstrain(own, context)
    if program.source.shifts and not from_bambi:
        # Variational draws are as the graph has them, but ArviZ may also have dropped the mark.
        centred = Unconstrainer(program.flat, shifted=False)(own, context)
        if _height(program, values, centred) > _height(program, values, points):
            points, shifted = centred, False
            _log.info(
                "These draws have %s for centred predictors. It is reported here as Bambi's "
                "posterior has it, at predictors of zero.",
                listing(rv.name for rv in program.source.shifts),
            )
    # A draw can round onto a bound, where it has no unconstrained value.
    finite = np.isfinite(points).all(axis=1)
    if finite.mean() < 0.9 or not finite.any():
        names = program.flat.owners(np.flatnonzero(~np.isfinite(points).all(axis=0)))
        raise CalibrationError(
            f"The posterior has draws of {listing(names)} that the model rules out. {RESAMPLE}"
        )
    recorded = _recorded_density(get_group(result, "sample_stats"), posterior, dims)
    own = {name: draws[finite] for name, draws in own.items()}
    return Draws(points[finite], own, shifted, None if recorded is None else recorded[finite])


def spaced(count: int, most: int) -> NDArray[np.int_]:
    """Return at most so many rows, evenly spread."""
    return np.unique(np.linspace(0, count - 1, most).astype(int))


def _height(program: Program, values: Values, points: Array) -> float:
    heights = program.problem(values).log_density(points[spaced(len(points), 400)])[:, 0]
    return float(np.mean(np.fmax(heights, -1e300)))


def _own_draws(program: Program, posterior: xr.Dataset, dims: list[str]) -> dict[str, Array]:
    source, own = program.owner.whole, {}
    for rv in source.free + source.imputed + source.predictions:
        name = str(rv.name)
        if name in posterior:
            own[name] = _stack(source, posterior[name], dims)
        elif (parts := offset_parts(source, name)) and all(part in posterior for part in parts):
            own[name] = rebuilt_offset(*(_stack(source, posterior[part], dims) for part in parts))
    for rv, start in program.source.starts.items():
        if (draws := own.get(str(rv.name))) is not None:
            whole = rv.type()
            first = interpret([whole], program.source.started[rv].first(whole))
            own[str(start.name)] = np.array([first(draw) for draw in draws])
    for name in program.free_names:
        if name not in own:
            raise CalibrationError(
                f"The posterior has no draws of '{name}': it has {listing(posterior)}. {RESAMPLE}"
            )
        if own[name].shape[1:] != (shape := program.reported(name).shape):
            raise CalibrationError(
                f"'{name}' has the shape {own[name].shape[1:]} in the posterior but {shape} in "
                f"the model. {RESAMPLE}"
            )
    return own


def _stack(source: Source, array: xr.DataArray, sample_dims: list[str]) -> Array:
    """Return a variable's draws along one axis, with its own axes in the model's order."""
    dims = [dim for dim in source.dims.get(str(array.name), ()) if dim in array.dims]
    array = array.transpose(*sample_dims, *dims, ..., missing_dims="ignore")
    for dim in dims:
        wanted = source.coords.get(dim)  # type: ignore[arg-type]
        index = array.indexes.get(dim)
        if (
            wanted is not None
            and index is not None
            and index.is_unique
            and len(index) == len(wanted)
        ):
            order = index.get_indexer(list(wanted))
            array = array.isel({dim: order}) if (order >= 0).all() else array
    return np.array(array.values, dtype=float).reshape(-1, *array.shape[len(sample_dims) :])


def _recorded_density(
    stats: xr.Dataset | None, posterior: xr.Dataset, dims: list[str]
) -> Array | None:
    name = next((name for name in ("lp", "logp") if stats is not None and name in stats), None)
    if stats is None or name is None or set(stats[name].dims) != set(dims):
        return None
    if not all(
        dim in stats.indexes and stats.indexes[dim].equals(posterior.indexes.get(dim))
        for dim in dims
    ):
        return None
    # In a compound step it is recorded half-way through the sweep, and is not the draw's.
    others = (pm.Slice, pm.Metropolis, pm.DEMetropolis, pm.DEMetropolisZ, pm.BinaryMetropolis)
    marks = {mark for step in others for mark in step.stats_dtypes_shapes}
    marks -= {*pm.NUTS.stats_dtypes_shapes, *pm.HamiltonianMC.stats_dtypes_shapes, "tune"}
    if marks & set(stats):
        return None
    recorded = stats[name]
    if "accepted" in stats:  # HamiltonianMC records it at each proposal, also a rejected one.
        recorded = recorded.where(stats["accepted"].astype(bool))
    return recorded.transpose(*dims).values.ravel()

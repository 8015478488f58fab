"""Reads the result of `pm.sample`, and checks that it belongs to the model and the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_calibrate.core.fit import Fit
from pymc_calibrate.core.native import Array
from pymc_calibrate.core.score import misfit_coordinates
from pymc_calibrate.errors import CalibrationError, listing, warn
from pymc_calibrate.model.bambi import dropped_offset
from pymc_calibrate.model.compiled import Program
from pymc_calibrate.model.source import Source, Values, value_ancestors
from pymc_calibrate.results.container import get_group

_RESAMPLE = "Pass the result that this model gave on these data, or sample again."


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
    """Posterior draws as unconstrained points, with the sampler's log density at each if known."""

    points: Array
    log_density: Array | None


def read_draws(program: Program, context: Array, result: Any) -> Draws | None:
    """Return a result's posterior draws, or None if it has none."""
    posterior = get_group(result, "posterior")
    if posterior is None:
        return None
    source = program.source
    if posterior.attrs.get("modeling_interface") == "bambi" and not program.owner._from_bambi:
        raise CalibrationError(
            "These draws come from Bambi, which reports 'Intercept' on another scale than its "
            "PyMC model has. Pass the Bambi model itself."
        )
    sample_dims = [dim for dim in ("chain", "draw", "sample") if dim in posterior.dims]
    stacked = {
        str(name): _stack(source, array, sample_dims)
        for name, array in posterior.items()
        if str(name).removesuffix("_sigma") + "_offset" in program.free_names
        or name in program.free_names
    }
    for name in program.free_names:
        if name not in stacked and (offset := dropped_offset(name, stacked)) is not None:
            stacked[name] = offset
        if name not in stacked:
            raise CalibrationError(
                f"The posterior has no draws of '{name}': it has {listing(posterior)}. {_RESAMPLE}"
            )
        shape = program.reported(name).shape
        if stacked[name].shape[1:] != shape:
            raise CalibrationError(
                f"'{name}' has the shape {stacked[name].shape[1:]} in the posterior but {shape} in "
                f"the model. {_RESAMPLE}"
            )
    points = program.unconstrain(stacked, context)
    # A draw can round onto a bound, where it has no unconstrained value.
    finite = np.isfinite(points).all(axis=1)
    if finite.mean() < 0.9 or not finite.any():
        names = program.flat.owners(np.flatnonzero(~np.isfinite(points).all(axis=0)))
        raise CalibrationError(
            f"The posterior has draws of {listing(names)} that the model rules out. {_RESAMPLE}"
        )
    recorded = _recorded_density(get_group(result, "sample_stats"), posterior, sample_dims)
    whole = not source.imputed and not source.latent
    comparable = recorded is not None and program.owner.jacobian and whole
    return Draws(points[finite], recorded[finite] if comparable else None)  # type: ignore[index]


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
    return stats[name].transpose(*dims).values.ravel()


def check_draws(program: Program, fit: Fit, draws: Draws) -> None:
    """Refuse draws that come from another posterior."""
    rows = np.unique(np.linspace(0, len(draws.points) - 1, 400).astype(int))
    if draws.log_density is not None:
        ours = fit.problem.log_density(draws.points[rows])[:, 0]
        # Samplers differ in sign and by a constant.
        with np.errstate(invalid="ignore"):
            gaps = [ours - sign * draws.log_density[rows] for sign in (1, -1)]
            spread = min(np.nanmedian(np.abs(gap - np.nanmedian(gap))) for gap in gaps)
        if not spread < 0.01 + 1e-6 * abs(fit.log_density):
            raise CalibrationError(
                f"The draws of {listing(program.free_names)} come from another model or other "
                "data: the log density that the sampler recorded is not this model's. A prior, a "
                f"predictor or the likelihood has changed since. {_RESAMPLE}"
            )
    elif program.owner.jacobian and (misfit := misfit_coordinates(fit, draws.points[rows])):
        names = listing(program.flat.owners(misfit))
        if not program.source.latent:
            raise CalibrationError(
                f"The draws of {names} come from another model or other data: they lie away from "
                f"this model's posterior. {_RESAMPLE}"
            )
        warn(
            f"The draws of {names} lie away from the approximate posterior. If they are this "
            "model's, the Laplace approximation is poor: the calibrated intervals stay valid, but "
            "the MAP is biased, and the posterior and chi-square intervals around it mean little."
        )

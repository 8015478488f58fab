"""Refuses posterior draws that come from another model, or from other data."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.checks.score import misfit_coordinates
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.errors import CalibrationError, listing, warn
from pymc_calibrate.model.backend.native import interpret
from pymc_calibrate.model.graph.density import exact_logps, gradient
from pymc_calibrate.model.graph.flat import FlatModel
from pymc_calibrate.model.graph.quantities import Reported, Unconstrainer
from pymc_calibrate.model.graph.source import Values
from pymc_calibrate.model.latent.summed import log_terms
from pymc_calibrate.model.posterior import RESAMPLE, Draws, spaced
from pymc_calibrate.model.program import Program


def check_draws(program: Program, values: Values, fit: Fit, draws: Draws) -> None:
    """Compare the sampler's log density with the model's, or else the draws with the posterior."""
    matches = _matches_record(program, values, fit, draws)
    if matches is False:
        raise CalibrationError(
            f"The draws of {listing(program.free_names)} come from another model or other "
            "data: the log density that the sampler recorded is not this model's. A prior, a "
            f"predictor or the likelihood has changed since. {RESAMPLE}"
        )
    if matches and not program.source.latent:
        return
    points = draws.points[spaced(len(draws.points), 400)]
    problem = program.sharpened(fit.problem, values) if program.has_hinges else fit.problem
    slopes = problem.log_density(points)[:, 1:]
    if not program.options.jacobian:
        slopes = slopes + _jacobian_slopes(program.flat, points, fit.problem.context)
    if not (misfit := misfit_coordinates(fit, points, slopes)):
        return
    names = listing(program.flat.owners(misfit))
    if not program.source.latent:
        raise CalibrationError(
            f"The draws of {names} come from another model or other data, or from a fit that has "
            f"not converged: they lie away from this model's posterior. {RESAMPLE}"
        )
    warn(
        f"The draws of {names} lie away from the approximate posterior. If they are this "
        "model's, the integral over the effects is poor: the calibrated intervals stay valid, "
        "but the MAP is biased, and the posterior and chi-square intervals around it mean little."
    )


def _matches_record(program: Program, values: Values, fit: Fit, draws: Draws) -> bool | None:
    """Tell whether the recorded log density is this model's. None means that it cannot be known."""
    if draws.log_density is None or np.isfinite(draws.log_density).mean() < 0.2:
        return None
    whole = program.owner.whole
    unknown = whole.free + whole.imputed + whole.predictions
    sampled = [rv for rv in unknown if rv.name in draws.own]
    needed = set(ancestors(sampled)).intersection(unknown).union(whole.free, whole.imputed)
    if not needed <= set(sampled) or any(rv.dtype != "float64" for rv in sampled):
        return None
    if program.options.jacobian and sampled == program.source.free and not program.is_rounded:
        rows = spaced(len(draws.points), 400)
        ours = fit.problem.log_density(draws.points[rows])[:, 0]
    else:
        rows = spaced(len(draws.points), 40)
        flat = FlatModel(replace(whole, free=sampled), values, jacobian=True)
        others = [rv for rv in sampled if rv not in program.source.free]
        if any(
            draws.own[str(rv.name)].shape[1:] != Reported(flat, str(rv.name), rv).shape
            for rv in others
        ):
            return None  # Predictions may be for new rows by now.
        ours = _sampled_density(flat, draws, rows)
    # Samplers differ in sign and by a constant.
    with np.errstate(invalid="ignore"):
        gaps = [ours - sign * draws.log_density[rows] for sign in (1, -1)]
        spread = min(np.nanmedian(np.abs(gap - np.nanmedian(gap))) for gap in gaps)
    if spread < 0.01 + 1e-6 * abs(fit.log_density):
        return True
    # A prediction without draws was added later, or was sampled and not kept.
    return False if sampled == unknown else None


def _sampled_density(flat: FlatModel, draws: Draws, rows: Any) -> Array:
    """Evaluate the density that a sampler sees, with latent values and every Jacobian."""
    dataset, context = flat.dataset_of(flat.values), flat.context_of(flat.values)
    own = {name: array[rows] for name, array in draws.own.items()}
    total = flat.lower([pt.add(0.0, *log_terms(flat, exact_logps(flat)).values())])[0]
    function = interpret([flat.point, flat.dataset, flat.context], total)
    points = Unconstrainer(flat, draws.shifted)(own, context)
    return by_row(function, points, (), dataset, context)


def _jacobian_slopes(flat: FlatModel, points: Array, context: Array) -> Array:
    """Return the gradient of the log Jacobian, which the draws follow whatever the MAP does."""
    source = flat.source
    logs = [
        pt.sum(transform.log_jac_det(flat.value_vars[rv], *rv.owner.inputs))
        for rv in source.free
        if (transform := source.transforms.get(rv)) is not None
    ]
    [total] = flat.lower(flat.at_values([pt.add(np.float64(0.0), *logs)], source.free))
    function = interpret([flat.point, flat.context], gradient(total, flat))
    return by_row(function, points, points.shape[1:], context)


def by_row(function: Any, points: Array, shape: tuple[int, ...], *fixed: Array) -> Array:
    """Apply a function to each point. One that it refuses gets NaN."""
    out = np.full((len(points), *shape), np.nan)
    for row, point in enumerate(points):
        with suppress(ValueError, AssertionError):
            out[row] = function(point, *fixed)
    return out

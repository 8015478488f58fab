"""The scalars that `intervals` reports when it is not told which."""

import re
from math import prod

import numpy as np

from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import Scalar, as_list, select_coords
from pymc_calibrate.model.graph.effects import is_cholesky, parents
from pymc_calibrate.model.graph.shrinkage import hyperparameters
from pymc_calibrate.run.analysis import Analysis
from pymc_calibrate.run.everyday.likeliest import Likeliest
from pymc_calibrate.run.request import Request


def usual_scalars(
    request: Request, fit: Fit, likeliest: Likeliest
) -> tuple[list[Scalar], list[str]]:
    """Return those of the free scalars that the data identify, and the names of the others.

    Where some are left out, or are packed into a Cholesky factor, the model's Deterministics of
    them take their place, as a horseshoe's coefficients do for its scales.
    """
    analysis, among = request.analysis, request.scalars()
    source, catalogue = analysis.program.source, analysis.catalogue

    def identified(scalars: list[Scalar]) -> list[Scalar]:
        found = catalogue.quantities(scalars, fit)
        return [quantity.scalar for quantity in found if likeliest.identifies(quantity)]

    packed = {rv.name for rv in source.free if is_cholesky(source, rv)}
    scales = {rv.name for rv in hyperparameters(source)}
    among = _distinct(analysis, fit, among)
    kept = identified([scalar for scalar in among if scalar.variable not in scales])
    unseen = [scalar for scalar in among if scalar not in kept]
    lacking = {scalar.variable for scalar in among if scalar in unseen or scalar.variable in packed}
    added: list[Scalar] = []
    for item in source.deterministics:
        name, behind = str(item.name), {str(rv.name) for rv in parents([item], source.free)}
        if not (behind & lacking and name in catalogue.names and _is_small(analysis, name, fit)):
            continue
        if found := identified(_distinct(analysis, fit, catalogue.reported(name).scalars)):
            shape = catalogue.reported(name).shape
            scaled = {one for one in behind if catalogue.reported(one).shape == shape}
            replaced = (behind & packed) | (scaled if behind & scales else set())
            kept = [scalar for scalar in kept if scalar.variable not in replaced]
            added += _still_chosen(request, found, among)
    shown = {scalar.variable for scalar in kept}
    left = [scalar.label if scalar.variable in shown else scalar.variable for scalar in unseen]
    if not kept + added:
        raise CalibrationError(
            f"Nothing is left to cover: the data identify none of {listing(left)}, so only the "
            "priors limit them. Ask for what the data do identify, such as a sum or a difference, "
            "with quantities=."
        )
    return _distinct(analysis, fit, kept + added), list(dict.fromkeys(left))


def _still_chosen(request: Request, found: list[Scalar], among: list[Scalar]) -> list[Scalar]:
    """Apply a call's exclusions and coordinates to one Deterministic's elements."""
    var_names, filter_vars, coords = request.selection.values()
    name, excluded = found[0].variable, [] if var_names is None else as_list(var_names)
    try:
        pattern = re.escape(name) if filter_vars == "regex" else name
        allowed = request.analysis.catalogue.select([pattern, *excluded], filter_vars)
    except CalibrationError:  # Nothing of it is left.
        return []
    return [at for at in select_coords([*among, *found], coords) if at in found and at in allowed]


def _is_small(analysis: Analysis, name: str, fit: Fit) -> bool:
    """Tell whether a Deterministic is a function of the parameters, and not one for each row."""
    try:
        size = prod(analysis.catalogue.reported(name).shape)
    except CalibrationError:
        return False
    return 0 < size <= 2 * fit.point.size and size < fit.problem.observed.size


def _distinct(analysis: Analysis, fit: Fit, scalars: list[Scalar]) -> list[Scalar]:
    """Leave out constants and repeats, which a correlation matrix has."""
    if not scalars:
        return scalars
    steps = np.random.default_rng(0).standard_normal((4, fit.point.size))
    errors = np.minimum(np.linalg.norm(fit.frame.basis, axis=0), 1.0)
    values = analysis.catalogue.values(scalars, fit.point + errors * steps, analysis.context).T
    spreads = 1e-9 * np.ptp(values, axis=1)
    return [
        scalar
        for at, scalar in enumerate(scalars)
        if not np.ptp(values[at]) <= 1e-14 * np.abs(values[at]).max()
        and not (np.abs(values[:at] - values[at]) <= spreads[at]).all(axis=1).any()
    ]

"""Reads a model before its data exist. The observed values are placeholders, and are replaced."""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.initial_point import make_initial_point_expression
from pytensor.graph.traversal import ancestors

from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.backend.graphs import rebuilt
from pymc_calibrate.model.backend.native import interpret
from pymc_calibrate.model.graph.censoring import written_from_outcome
from pymc_calibrate.model.graph.leaks import check_leaks
from pymc_calibrate.model.graph.observations import read_values
from pymc_calibrate.model.graph.source import Source, Values, evaluate
from pymc_calibrate.model.simulation.simulator import with_generators


def with_outcomes(source: Source, names: tuple[str, ...]) -> Source:
    """Make these free variables observed ones."""
    unknown = {str(rv.name): rv for rv in source.free + source.predictions}
    known = {*unknown, *source.missing, *(rv.name for rv in source.observed)}
    if absent := [name for name in names if name not in known]:
        raise CalibrationError(
            f"outcomes has {listing(absent)}, which is no random variable of the model. Choose "
            f"among {listing(unknown, 12)}."
        )
    chosen = [rv for name, rv in unknown.items() if name in names]
    if not chosen and not source.observed:
        raise CalibrationError(
            "The model has no observed variable, so its outcomes are not known. Name them, as in "
            f"outcomes={[*unknown][-1:]!r}, or give them any values with observed=."
        )
    shapes = evaluate([rv.shape for rv in chosen], source.values)
    blanks = {rv: pt.constant(np.zeros(n, rv.dtype)) for rv, n in zip(chosen, shapes, strict=True)}
    feeding = set(ancestors([*source.observed, *chosen, *source.potentials]))
    predictions = [rv for rv in source.predictions if rv not in feeding]
    derived = source.deterministics + source.predicted
    predicted = [item for item in derived if set(ancestors([item])) & set(predictions)]
    return replace(
        source,
        free=[rv for rv in unknown.values() if rv in feeding and rv not in chosen],
        predictions=predictions,
        predicted=predicted,
        deterministics=[item for item in derived if item not in predicted],
        observations=source.observations | blanks,
        transforms=source.transforms | dict.fromkeys(chosen),
    )


def _drawn(source: Source) -> list[Any]:
    """Draw the outcomes with one seed, at the centre of the priors and of any series' start."""
    unknown = source.free + source.imputed
    centres = make_initial_point_expression(
        free_rvs=unknown,
        rvs_to_transforms=source.transforms,
        initval_strategies=dict.fromkeys(unknown),
    )
    starts = [series.start for series in source.conditioned.values()]
    arrays = evaluate([*centres, *map(support_point, starts)], source.values)
    pairs = [*zip(unknown + starts, arrays, strict=True), *source.values.items()]
    fixed = {item: pt.constant(value.astype(item.type.dtype)) for item, value in pairs}
    generators, outputs = with_generators([rebuilt(rv, fixed) for rv in source.observed])
    return interpret(generators, outputs)(*np.random.default_rng(0).spawn(len(generators)))


def design_values(source: Source, simulated: bool) -> Values:
    """Return the model's values, with outcomes that owe nothing to the placeholders."""
    values = read_values(source)
    if written := written_from_outcome(source, values):
        raise CalibrationError(
            f"The censoring bounds of '{written[0]}' were written from its observed values, "
            "which are placeholders here. Give every row the bound that the design sets, such as "
            "its time to the end of follow-up."
        )
    try:
        if not simulated:
            check_leaks(source, values)
    except CalibrationError as error:
        raise CalibrationError(
            f"{error} If a placeholder only happens to match, use zeros."
        ) from None
    try:
        with np.errstate(all="ignore"):
            drawn = zip(source.observed, _drawn(source), strict=True)
        outcomes = {rv: np.nan_to_num(np.broadcast_to(y, values[rv].shape)) for rv, y in drawn}
    except (
        NotImplementedError,
        TypeError,
        ValueError,
    ):  # A recipe or the user will do the drawing.
        outcomes = {rv: np.zeros(values[rv].shape) for rv in source.observed}
    return read_values(source, {rv.name: outcome for rv, outcome in outcomes.items()})

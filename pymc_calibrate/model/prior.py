"""The prior alone, apart from any outcomes."""

from dataclasses import replace
from itertools import chain

import numpy as np
import pytensor.tensor as pt

from pymc_calibrate.core.fitting.estimators import outline
from pymc_calibrate.core.problem import Outline
from pymc_calibrate.model.backend.native import interpret
from pymc_calibrate.model.graph.flat import FlatModel
from pymc_calibrate.model.graph.shrinkage import hyperparameters
from pymc_calibrate.model.graph.source import Values
from pymc_calibrate.model.program import Program
from pymc_calibrate.model.stale import by_row


def prior_outline(program: Program, values: Values) -> Outline:
    """Return the prior's centre and width along each unconstrained coordinate."""
    flat, source = program.flat, program.source
    terms = [program.terms[key] for key in source.free + source.potentials]
    function = interpret([flat.point, flat.context], flat.lower([pt.add(0.0, *terms)])[0])
    start, context = flat.initial_point, flat.context_of(values)
    with np.errstate(all="ignore"):
        if any(value is not None for value in source.initial_values.values()):
            # An `initval` often comes from the outcomes. An ordered variable needs its own.
            centre = FlatModel(replace(source, initial_values={}), values, True).initial_point
            start = np.where(np.isfinite(centre), centre, start)
        found = outline(lambda points: by_row(function, points, (), context), start)
    places = [range(start.size)[flat.parameters.slices[rv]] for rv in hyperparameters(source)]
    return Outline(*found, tuple(sorted(chain(*places))))

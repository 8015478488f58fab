"""A much wider prior, which still keeps scales off zero. Predictions are fitted under it.

The model's own would bias the fit wherever it conflicts with parameters that the data allow, and
the worst case would pay for that. With no prior at all, a group scale is often estimated as zero.
"""

from dataclasses import replace
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_calibrate.model.backend.graphs import family_of
from pymc_calibrate.model.graph.flat import FlatModel
from pymc_calibrate.model.graph.shrinkage import hyperparameters

_WEIGHT = 0.02  # A Normal prior becomes seven times as wide.

# The sides of the unconstrained scale on which each transform has a bound.
_BOUNDS = {"NoneType": (), "LogTransform": (-1,), "LogOddsTransform": (-1, 1), "Interval": (-1, 1)}


def widened(flat: FlatModel, terms: dict[Variable, Any]) -> dict[Variable, Any]:
    """Temper each prior, but fall toward its bounds as one that is flat on its own scale would."""
    source, terms = flat.source, dict(terms)
    # An `initval` often comes from the outcomes.
    centres = FlatModel(replace(source, initial_values={}), flat.values, True).initial_point
    for rv in set(source.free) - set(hyperparameters(source)):
        sides = _BOUNDS.get(type(source.transforms.get(rv)).__name__)
        if sides is not None and "Flat" not in family_of(rv.owner.op):
            gaps = flat.value_vars[rv].ravel() - centres[flat.parameters.slices[rv]]
            walls = sum(pt.softplus(side * gaps).sum() for side in sides)
            terms[rv] = _WEIGHT * terms[rv] - (1.0 - _WEIGHT) * walls
    return terms

"""Finds the parameters that only shape the prior of others, as the scales of a horseshoe do.

The likelihood is the same wherever they lie, so their priors cannot bias a fit. Left at full weight
in a tempered prior, those keep it out of funnels and off long, curved ridges.
"""

from typing import Any

from pytensor.graph.basic import Variable

from pymc_calibrate.model.backend.graphs import family_of
from pymc_calibrate.model.graph.effects import operands, origin_of, parents
from pymc_calibrate.model.graph.source import Source


def hyperparameters(source: Source) -> set[Variable]:
    """Return those that the outcomes never see, or only as the scale of a free coefficient."""
    # Products that can take any value through one unbounded variable, whatever their other factor.
    absorbers: dict[Any, Variable] = {rv: rv for rv in source.free if not source.transforms.get(rv)}
    drawn, known = [*source.redrawn, *source.imputed, *source.observed], 0
    products = [pair for pair in operands(source, ("Mul",)) if not parents(pair[2:], drawn)]
    while known < (known := len(absorbers)):
        for product, factor, scale in products:
            whole = factor.type.broadcastable == product.type.broadcastable
            inner = factor if factor in absorbers else origin_of(source, factor, True)
            if whole and inner in absorbers and (inner is factor or all(scale.type.broadcastable)):
                absorbers.setdefault(product, absorbers[inner])
    reached = parents(source.observed, [*source.free, *absorbers])
    seen = {absorbers.get(item, item) for item in reached}
    # A coefficient that is also used without its scale tells what that is.
    for item in reached.intersection(absorbers):
        if sum(absorbers.get(other) is absorbers[item] for other in reached) > 1:
            seen |= parents([item], source.free)
    proper = {rv for rv in source.free if "Flat" not in family_of(rv.owner.op)}
    return proper - seen

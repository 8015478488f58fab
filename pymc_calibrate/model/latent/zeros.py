"""Integrates an effect for each row out of the zeros of a zero-inflated outcome, by quadrature.

A zero may be structural or a count, so its integrand can have two peaks or a flat top, where the
Laplace approximation has false spikes. The other rows are log-concave and may be sharp, which
suits Laplace. A zero's row no longer reads its effect, whose own density then integrates to 1.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph

from pymc_calibrate.model.backend.graphs import family_of, is_real, name_of, reads, value_ancestors
from pymc_calibrate.model.backend.native import interpret
from pymc_calibrate.model.graph.flat import FlatModel
from pymc_calibrate.model.latent.quadrature import Logps, trapezoid_nodes
from pymc_calibrate.model.latent.summed import without_checks

_NODES = trapezoid_nodes(0.4)
_WEIGHTS = np.exp(-(_NODES**2) / 2.0) / np.exp(-(_NODES**2) / 2.0).sum()
_TRIALS = 30


def _parts(rv: Any) -> tuple[Any, Any] | None:
    """Return the weights and the counts' distribution of a zero-inflated outcome."""
    if "Mixture" not in family_of(rv.owner.op) or is_real(rv) or len(rv.owner.inputs) != 4:
        return None
    _, weights, spike, counts = rv.owner.inputs
    if family_of(spike.owner.op) != "DiracDeltaRV":
        return None
    place = pt.get_underlying_scalar_constant_value(
        spike.owner.inputs[-1], raise_not_constant=False
    )
    return None if isinstance(place, Variable) or place else (weights, counts)


def _has_own_rows(flat: FlatModel, rows: Any, effect: Any, size: int) -> bool:
    """Tell whether changing any so many of the effects changes just as many rows."""
    inputs = [flat.point, flat.latent, flat.dataset, flat.context]
    function, rng = interpret(inputs, flat.lower([rows])[0]), np.random.default_rng(0)
    point, where = rng.normal(flat.initial_point, 0.1), flat.effects.slices[effect]
    data = flat.dataset_of(flat.values), flat.context_of(flat.values)
    before = function(point, flat.initial_latent, *data)
    for chosen in rng.random((_TRIALS, size)) < 0.5:
        latent = flat.initial_latent.copy()
        latent[where] += chosen
        if np.sum(function(point, latent, *data) != before) != chosen.sum():
            return False
    return True


def _mean_over(flat: FlatModel, chance: Any, effect: Any) -> Any:
    """Average each row's chance over its Normal effect."""
    value = flat.value_vars[effect]
    centre, scale = flat.at_values(effect.owner.op.dist_params(effect.owner), flat.source.random)
    nodes = centre + scale * _NODES.reshape(-1, *[1] * value.ndim)
    way = [item for item in value_ancestors([chance]) if item.owner and reads(item, value)]
    # Rows that are alike share their work, unless an index picks among the effects.
    if any("Subtensor" in name_of(x.owner.op) or "hape" in name_of(x.owner.op) for x in way):
        nodes = pt.broadcast_to(nodes, (_NODES.size, *flat.effects.shapes[effect]))
    table: Any = vectorize_graph(chance, {value: nodes})
    return pt.sum(table * _WEIGHTS.reshape(-1, *[1] * chance.ndim), axis=0)


def with_integrated_zeros(flat: FlatModel, logps: Logps) -> Logps:
    """Replace the log density of each such zero by that of its integral."""
    source, logps = flat.source, dict(logps)
    for rv in source.observed if source.latent and not source.summed else ():
        if (parts := _parts(rv)) is None or rv in {side.rv for side in source.censoring}:
            continue
        known, size = [*source.free, *source.latent, *source.observed], flat.values[rv].size
        outcome = flat.value_vars[rv]
        graphs = [parts[0], *(pm.logp(parts[1], at, False) for at in (0, outcome))]
        weights, counts, others = without_checks(flat.at_values(graphs, known))
        for effect in source.latent:
            value = flat.value_vars[effect]
            readers = [key for key in logps if key is not effect and reads(logps[key], value)]
            if (
                family_of(effect.owner.op) == "NormalRV"
                and source.transforms.get(effect) is None
                and np.prod(flat.effects.shapes[effect]) == size
                and readers == [rv]
                and not reads(weights, value)
                and _has_own_rows(flat, counts, effect, size)
            ):
                chance = _mean_over(flat, pt.exp(counts), effect)
                zero = pt.log(weights[..., 0] + weights[..., 1] * chance)
                rows = pt.switch(pt.eq(outcome, 0), zero, pt.log(weights[..., 1]) + others)
                logps[rv] = pt.switch(pt.all(weights >= 0), rows, -np.inf)
                break
    return logps

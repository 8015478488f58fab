"""Each observation's rank in its own fitted distribution, and what else the checks of fit read."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph.replace import graph_replace
from scipy.special import ndtri

from pymc_calibrate.core.adequacy.statistic import Outcome
from pymc_calibrate.core.arrays import Array
from pymc_calibrate.errors import CalibrationError
from pymc_calibrate.model.backend.graphs import (
    family_of,
    is_real,
    name_of,
    rebuilt,
    value_ancestors,
)
from pymc_calibrate.model.backend.native import GraphKernel, interpret
from pymc_calibrate.model.derived.means import mean_of
from pymc_calibrate.model.graph.density import exact_logps
from pymc_calibrate.model.graph.flat import FlatModel, join
from pymc_calibrate.model.graph.source import Values, evaluate
from pymc_calibrate.model.latent.summed import without_checks
from pymc_calibrate.model.simulation.simulator import values_of

_STEP = 1e-4
_FULL = 1e-6  # A row whose leverage is within this of 1 has no residual.
_LEAST_LEFT = 0.1  # Of 1 less the leverage, where a curved mean makes that a guess.


class NoResidualsError(Exception):
    """An outcome has no ranks. The message says why."""


class Described(NamedTuple):
    """An outcome, its kind, its family's name, and the directions in which its means can move."""

    outcome: Outcome
    kind: str
    family: str
    freedom: int


def _chance(dist: Any, value: Any) -> Any:
    return pt.exp(pm.logp(dist, value, False))


def _at_most(values: Values, dist: Any, value: Any) -> Any:
    """Return the distribution function, also where PyMC has it for single values alone."""
    family = family_of(dist.owner.op)
    if family == "CategoricalRV":
        chances = dist.owner.op.dist_params(dist.owner)[-1]
        return pt.sum(chances * (pt.arange(chances.shape[-1]) <= value[..., None]), axis=-1)
    if family == "BetaBinomialRV":
        trials = dist.owner.op.dist_params(dist.owner)[0]
        counts = np.arange(1 + evaluate([trials], values)[0].max())
        counts = counts.reshape(-1, *[1] * value.ndim)
        return pt.sum(pt.switch(counts <= value, _chance(dist, counts), 0.0), axis=0)
    return pt.exp(pm.logcdf(dist, value, False))


def _ranks(values: Values, dist: Any, value: Any) -> tuple[Any, Any]:
    """Return the chances of lying below a value, and at or below it."""
    if family_of(dist.owner.op) == "CensoredRV":
        base, lower, upper = dist.owner.inputs
        below, within = _ranks(values, base, value)
        return pt.switch(value <= lower, 0.0, below), pt.switch(value >= upper, 1.0, within)
    within = _at_most(values, dist, value)
    if not is_real(dist):
        return within - _chance(dist, value), within
    if "Hurdle" in name_of(dist.owner.op):  # It puts a mass at zero.
        return pt.switch(pt.eq(value, 0), 0.0, within), within
    return within, within


def _kind(flat: FlatModel, rv: Any, values: Values) -> str:
    family = family_of(rv.owner.op)
    if family in ("BinomialRV", "BetaBinomialRV"):
        trials = rv.owner.op.dist_params(rv.owner)[0]
        fixed = set(value_ancestors([trials])).isdisjoint(flat.source.random)
        if fixed and evaluate([trials], values)[0].max() <= 1:
            return "binary"
    kinds = {"BernoulliRV": "binary", "CategoricalRV": "categorical"}
    return kinds.get(family, "continuous" if is_real(rv) and "Discrete" not in family else "count")


def _weights(flat: FlatModel, values: Values, rv: Any, graphs: list[Any]) -> tuple[Array, int]:
    """Return what gives the rows' residuals one spread, and the rank of the means' slopes.

    The `graphs` are the ranks, the means and a typical outcome. They are read near the priors'
    centre, so that no observed outcome moves the result.
    """
    function = interpret([flat.point, flat.latent, flat.dataset, flat.context], pt.stack(graphs))
    dataset, context = flat.dataset_of(values), flat.context_of(values)

    def around(start: Array, steps: Array) -> Array:
        """Return the scores and the means, a step ahead, at the start, and a step behind."""
        dataset[flat.outcomes.slices[rv]] = function(start, flat.initial_latent, dataset, context)[
            2
        ]
        points = np.vstack([start + np.diag(steps), start, start - np.diag(steps)])
        rows = np.array([function(at, flat.initial_latent, dataset, context) for at in points])
        rows[:, 0] = ndtri(rows[:, 0])
        rows = np.nan_to_num(rows[:, :2].transpose(1, 2, 0), nan=0.0, posinf=0.0, neginf=0.0)
        return np.array(np.broadcast_arrays(*np.split(rows, [start.size, start.size + 1], -1)))

    # A unit of each coordinate moves no score by much more than 1, whatever the predictors' units.
    ahead, _, behind = around(flat.initial_point, np.full(flat.parameters.size, _STEP**2))
    units = 1.0 / np.maximum(np.abs(ahead - behind)[0].max(axis=0) / _STEP**2, 1.0)
    start = np.random.default_rng(0).normal(flat.initial_point, 0.01 * units)
    ahead, centre, behind = around(start, _STEP * units)
    slopes, moves = ahead - behind
    lengths = np.linalg.norm(slopes, axis=0)
    moving = (np.abs(moves).max(axis=0) > 1e-14 * np.abs(centre[1]).max()) & (lengths > 0.0)
    if not moving.any():
        return np.ones(len(slopes)), 0
    axes, sizes, _ = np.linalg.svd(slopes[:, moving] / lengths[moving], full_matrices=False)
    left = 1.0 - np.sum(axes[:, sizes > _FULL] ** 2, axis=1)
    bends = np.abs(ahead + behind - 2.0 * centre)[1].max(axis=0)
    linear = np.all((bends <= 1e-7 * np.abs(moves).max(axis=0))[moving])
    weights = (left > _FULL) / np.sqrt(np.maximum(left, _FULL if linear else _LEAST_LEFT))
    return weights, int(np.sum(sizes > _FULL))


def described(flat: FlatModel, rv: Any, values: Values) -> Described:
    """Compile one outcome's residuals for these `pm.Data`, or raise `NoResidualsError`."""
    source, shape, value = flat.source, flat.outcomes.shapes[rv], flat.value_vars[rv]
    family = name_of(rv.owner.op).removesuffix("RV").strip("_")
    if summed := [item.name for item in source.summed if item in set(value_ancestors([rv]))]:
        raise NoResidualsError(f"it depends on the discrete unknown '{summed[0]}'")
    plain = rv.owner.inputs[0] if family == "Censored" else rv
    try:
        if rv.owner.op.ndim_supp:
            raise NotImplementedError
        ranks = [pt.add(*_ranks(values, x, value)) / 2.0 for x in (flat.as_flagged(rv), plain)]
        typical = support_point(plain)
    except (NotImplementedError, TypeError, ValueError):
        raise NoResidualsError(
            f"its family, {family}, has no distribution function for single values"
        ) from None
    kind = _kind(flat, rv, values)
    try:
        means = mean_of(rv, per_trial=True)
    except CalibrationError:  # Only their order is read.
        means = typical
    zeros = _chance(flat.as_flagged(rv), pt.zeros_like(value)) if kind == "count" else pt.zeros(())
    known = values_of(flat) | {value: flat.outcomes.part(flat.dataset, rv)}
    known |= {flag: flat.flags.part(flat.dataset, flag) for flag in flat.flags.shapes}
    rank, plain_rank, means, zeros, typical = (
        pt.broadcast_to(rebuilt(graph, known), shape).ravel().astype("float64")
        for graph in without_checks([*ranks, means, zeros, typical])
    )
    weights, freedom = _weights(flat, values, rv, [plain_rank, means, typical])
    given = pt.tensor(dtype="float64", shape=(flat.flags.size + flat.effects.size,))
    parts = {flat.dataset: given[: flat.flags.size], flat.latent: given[flat.flags.size :]}
    [output] = graph_replace([join([rank, means, zeros])], parts, strict=False)
    kernel = GraphKernel([flat.point, given, flat.context], output, 3 * weights.size, "residuals")
    return Described(Outcome(flat.outcomes.slices[rv], kernel, weights), kind, family, freedom)


def standardised(flat: FlatModel, rv: Any) -> GraphKernel | None:
    """Compile the latent values with one effect standardised, if its groups differ beforehand."""
    if family_of(rv.owner.op) not in ("NormalRV", "LogNormalRV"):
        return None
    centre, scale = rv.owner.op.dist_params(rv.owner)
    if all(centre.broadcastable + scale.broadcastable):
        return None
    centre, scale = (rebuilt(graph, values_of(flat)) for graph in (centre, scale))
    own = (flat.effects.part(flat.latent, rv) - centre) / scale
    whole = pt.set_subtensor(flat.latent[flat.effects.slices[rv]], own.ravel())
    return GraphKernel([flat.point, flat.latent, flat.context], whole, flat.effects.size, "effects")


def row_scores(
    flat: FlatModel, point: Array, basis: Array, dataset: Array, context: Array
) -> Array:
    """Return each row's slopes along a basis, in a model with no latent values."""
    logps = exact_logps(flat)
    [rows] = flat.lower([join(logps[rv] for rv in flat.source.observed)])
    function = interpret([flat.point, flat.dataset, flat.context], rows)
    ahead, behind = (
        [function(at, dataset, context) for at in point + x * basis] for x in (_STEP, -_STEP)
    )
    return np.subtract(ahead, behind).T / (2.0 * _STEP)


def own_values(flat: FlatModel, graphs: list[Any], size: int) -> GraphKernel:
    """Compile the parameters on their own scales. The second argument is any one number."""
    unused = pt.tensor(dtype="float64", shape=(1,))
    return GraphKernel([flat.point, unused, flat.context], join(graphs), size, "parameters")

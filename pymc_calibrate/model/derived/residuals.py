"""Each observation's rank in its own fitted distribution, and what else the checks of fit read."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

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
from pymc_calibrate.model.graph.source import evaluate
from pymc_calibrate.model.latent.summed import without_checks
from pymc_calibrate.model.simulation.simulator import values_of

_STEP = 1e-4
_FULL = 1e-6  # A row whose leverage is within this of 1 has no residual.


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


def _at_most(flat: FlatModel, dist: Any, value: Any) -> Any:
    """Return the distribution function, also where PyMC has it for single values alone."""
    family = family_of(dist.owner.op)
    if family == "CategoricalRV":
        chances = dist.owner.op.dist_params(dist.owner)[-1]
        return pt.sum(chances * (pt.arange(chances.shape[-1]) <= value[..., None]), axis=-1)
    if family == "BetaBinomialRV":
        trials = dist.owner.op.dist_params(dist.owner)[0]
        counts = np.arange(1 + evaluate([trials], flat.values)[0].max())
        counts = counts.reshape(-1, *[1] * value.ndim)
        return pt.sum(pt.switch(counts <= value, _chance(dist, counts), 0.0), axis=0)
    return pt.exp(pm.logcdf(dist, value, False))


def _ranks(flat: FlatModel, dist: Any, value: Any) -> tuple[Any, Any]:
    """Return the chances of lying below a value, and at or below it."""
    if family_of(dist.owner.op) == "CensoredRV":
        base, lower, upper = dist.owner.inputs
        below, within = _ranks(flat, base, value)
        return pt.switch(value <= lower, 0.0, below), pt.switch(value >= upper, 1.0, within)
    within = _at_most(flat, dist, value)
    if not is_real(dist):
        return within - _chance(dist, value), within
    # A hurdle puts a mass at zero.
    return pt.switch(pt.eq(value, 0), 0.0, within) if "Hurdle" in name_of(
        dist.owner.op
    ) else within, within


def _kind(flat: FlatModel, rv: Any) -> str:
    family = family_of(rv.owner.op)
    if family in ("BinomialRV", "BetaBinomialRV"):
        trials = rv.owner.op.dist_params(rv.owner)[0]
        fixed = set(value_ancestors([trials])).isdisjoint(flat.source.random)
        if fixed and evaluate([trials], flat.values)[0].max() <= 1:
            return "binary"
    kinds = {"BernoulliRV": "binary", "CategoricalRV": "categorical"}
    return kinds.get(family, "continuous" if is_real(rv) and "Discrete" not in family else "count")


def _leverage(flat: FlatModel, means: Any) -> tuple[Array, int]:
    """Return each row's, and their sum, near the priors' centre, so that no outcome moves them."""
    function = interpret([flat.point, flat.latent, flat.dataset, flat.context], means)
    rng, size = np.random.default_rng(0), flat.parameters.size
    start, others = (
        rng.normal(flat.initial_point, 0.01),
        (flat.initial_latent, flat.dataset_of(flat.values)),
    )
    rows = [
        function(at, *others, flat.context_of(flat.values))
        for at in start + _STEP * np.eye(size + 1, size, -1)
    ]
    slopes = np.nan_to_num(np.transpose(rows[1:] - rows[0]), nan=0.0, posinf=0.0, neginf=0.0)
    lengths = np.linalg.norm(slopes, axis=0)
    moving = lengths > 1e-12 * np.abs(np.nan_to_num(rows[0])).max()
    if not moving.any():
        return np.zeros(len(slopes)), 0
    axes, sizes, _ = np.linalg.svd(slopes[:, moving] / lengths[moving], full_matrices=False)
    axes = axes[:, sizes > 10.0 * _STEP]
    return np.sum(axes**2, axis=1), axes.shape[1]


def described(flat: FlatModel, rv: Any) -> Described:
    """Compile one outcome's residuals, or raise `NoResidualsError`."""
    source, shape, value = flat.source, flat.outcomes.shapes[rv], flat.value_vars[rv]
    family = name_of(rv.owner.op).removesuffix("RV").strip("_")
    if summed := [item.name for item in source.summed if item in set(value_ancestors([rv]))]:
        raise NoResidualsError(f"it depends on the discrete unknown '{summed[0]}'")
    try:
        if rv.owner.op.ndim_supp:
            raise NotImplementedError
        below, within = _ranks(flat, flat.as_flagged(rv), value)
    except (NotImplementedError, TypeError, ValueError):
        raise NoResidualsError(
            f"its family, {family}, has no distribution function for single values"
        ) from None
    kind = _kind(flat, rv)
    try:
        means = mean_of(rv, per_trial=True)
    except CalibrationError:  # The chance of exceeding a fixed value ranks the rows as well.
        means = -_ranks(flat, rv, pt.zeros_like(value) + int(kind == "continuous"))[1]
    zeros = _chance(flat.as_flagged(rv), pt.zeros_like(value)) if kind == "count" else pt.zeros(())
    known = values_of(flat) | {value: flat.outcomes.part(flat.dataset, rv)}
    known |= {flag: flat.flags.part(flat.dataset, flag) for flag in flat.flags.shapes}
    graphs = without_checks([(below + within) / 2.0, means, zeros])
    graphs = [pt.broadcast_to(rebuilt(graph, known), shape).ravel() for graph in graphs]
    leverage, freedom = _leverage(flat, graphs[1])
    given = pt.tensor(dtype="float64", shape=(flat.flags.size + flat.effects.size,))
    parts = {flat.dataset: given[: flat.flags.size], flat.latent: given[flat.flags.size :]}
    [output] = graph_replace([join(graphs)], parts, strict=False)
    kernel = GraphKernel([flat.point, given, flat.context], output, 3 * leverage.size, "residuals")
    weights = (leverage < 1.0 - _FULL) / np.sqrt(np.maximum(1.0 - leverage, _FULL))
    return Described(Outcome(flat.outcomes.slices[rv], kernel, weights), kind, family, freedom)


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

"""Integrates each row's own effects out of outcomes with few values, by quadrature.

A few trials say so little about an effect that the Laplace approximation is poor. Where the rows
are alike, one table of each outcome's chance serves them all, which is also quicker.
"""

from collections.abc import Callable
from functools import reduce
from itertools import permutations, product
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import grad
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.model.backend.graphs import (
    family_of,
    inner_graph,
    name_of,
    reads,
    rebuilt,
    value_ancestors,
)
from pymc_calibrate.model.backend.native import interpret
from pymc_calibrate.model.graph.flat import FlatModel
from pymc_calibrate.model.latent.summed import with_safe_logs, without_checks

Logps = dict[Variable, Any]

_HIGHEST = 10  # More trials would take many nodes, and Laplace does well on them.
_MOST_PATTERNS = 1_000
_RADIUS, _WIDEST = 4.8, 0.6  # Of the nodes and of a step between them, in standard deviations.
_STEPS = {1: 0.3, 2: 1.2}  # By the number of effects. A row's likelihood narrows with more trials.


def trapezoid_nodes(step: float) -> Array:
    """Return a rule's nodes, which err less than Gauss-Hermite's on a wide effect's steep step."""
    count = round(_RADIUS / step)
    return step * np.arange(-count, count + 1.0)


def _normal(nodes: Any, centre: Any, scale: Any) -> tuple[Any, Any]:
    return centre + scale * nodes, -(nodes**2) / 2.0


def _beta(nodes: Any, alpha: Any, beta: Any) -> tuple[Any, Any]:
    spread = pt.sqrt(1.0 / alpha + 1.0 / beta + alpha**-2 + beta**-2)
    logits = pt.log(alpha / beta) + spread * nodes
    return logits, -alpha * pt.softplus(-logits) - beta * pt.softplus(logits)


_RULES: dict[tuple[str, str | None], Callable[..., tuple[Any, Any]]] = {
    ("normal", None): _normal,
    ("lognormal", "log"): _normal,
    ("beta", "logodds"): _beta,
}
"""By family and transform: an effect's values at the nodes, and its unscaled log density."""


def _rule(flat: FlatModel, effect: Any) -> Any:
    transform = getattr(flat.source.transforms.get(effect), "name", None)
    return family_of(effect.owner.op) and _RULES.get((effect.owner.op.name, transform))


def _one_row(graph: Any, cells: dict[Any, Any]) -> Any:
    """Return a row's entry as a function of single values, taking all rows to be alike."""
    done = dict(cells)
    for node in toposort([graph]):
        inputs = [done.get(item, item) for item in node.inputs]
        done |= zip(node.outputs, _in_one_row(node, inputs, graph.type.shape), strict=True)
    return done[graph].sum()


def _in_one_row(node: Apply, inputs: list[Any], shape: Any) -> list[Any]:
    """Redo an operation for one row. Joins are written out, since a batch of them is slow."""
    name = name_of(node.op)
    first: Any = next(iter(inputs), None)
    if name == "Alloc" and node.out.type.shape == shape:
        return [pt.atleast_Nd(first, n=len(shape))]
    if name == "All" and first.owner and name_of(first.owner.op) == "MakeVector":
        return [reduce(pt.and_, first.owner.inputs).astype("bool")]
    if name == "Join" and node.out.type.shape[:-1] == shape:  # A mixture's components.
        parts = [item for item in inputs if item.ndim]
        places = np.arange(len(parts))
        return [pt.add(*(pt.switch(places == at, x, 0.0) for at, x in enumerate(parts)))]
    if isinstance(node.op, OpFromGraph):
        inner, results = inner_graph(node.op)
        return [rebuilt(item, dict(zip(inner, inputs, strict=True))) for item in results]
    if isinstance(node.op, Elemwise):  # A column of trials may hold one number.
        inputs = [_first(item) if isinstance(item, Constant) else item for item in inputs]
    return node.clone_with_new_inputs(inputs, strict=False).outputs


def _first(constant: Any) -> Any:
    first = constant.data[(slice(1),) * constant.ndim]
    return pt.constant(first) if np.all(constant.data == first) else constant


class _Rows:
    """The outcomes' log chances in one row, as graphs of that row's values."""

    def __init__(self, flat: FlatModel, logps: Logps) -> None:
        source, self.flat = flat.source, flat
        self.cells = {
            rv: pt.tensor(dtype=rv.dtype, shape=()) for rv in source.latent + source.observed
        }
        axes = tuple(range(source.observed[0].ndim))
        cells = {flat.value_vars[rv]: pt.expand_dims(x, axes) for rv, x in self.cells.items()}
        self.whole = without_checks([logps[rv] for rv in source.observed])
        stable: Any = rewrite_pregrad(clone_replace(self.whole))  # Guards would hide those forms.
        self.logs = [_one_row(graph, cells) for graph in stable]

    def at(self, graphs: list[Any], values: dict[Any, Any]) -> list[Any]:
        """Evaluate graphs of one row at arrays of values, which broadcast."""
        given = {self.cells[rv]: pt.as_tensor(x).astype(rv.dtype) for rv, x in values.items()}
        return vectorize_graph(graphs, given)  # type: ignore[return-value]

    def _evaluate(self, graphs: list[Any], latent: Array) -> list[Array]:
        flat = self.flat
        point = np.random.default_rng(0).normal(flat.initial_point, 0.3)
        inputs = [flat.point, flat.latent, flat.dataset, flat.context]
        data = flat.dataset_of(flat.values), flat.context_of(flat.values)
        with np.errstate(all="ignore"):
            return interpret(inputs, flat.lower(graphs))(point, latent, *data)  # type: ignore[no-any-return]

    def are_alike(self) -> bool:
        """Tell whether they give every row, at effects that all differ."""
        flat = self.flat
        rows = self.at(self.logs, {rv: flat.value_vars[rv] for rv in self.cells})
        latent = np.random.default_rng(1).normal(0.0, 0.5, flat.effects.size)
        ours, theirs = np.split(np.array(self._evaluate(rows + self.whole, latent)), 2)
        return bool(np.isfinite(theirs).all() and np.allclose(ours, theirs, rtol=1e-10))

    def is_smooth(self, total: Any) -> bool:
        """Tell whether it and its gradient are finite, as a formula may fail at far nodes."""
        values = [self.flat.value_vars[rv] for rv in self.flat.source.free]
        slopes: Any = grad(total, values, disconnected_inputs="ignore")
        found = self._evaluate([total, *slopes], self.flat.initial_latent)
        return all(np.isfinite(item).all() for item in found)

    def supports(self) -> list[Any]:
        """Return the run of values that each outcome takes, or none if there are many."""
        source, tried = self.flat.source, np.arange(-1, _HIGHEST + 2)
        values = dict.fromkeys(source.observed, tried[None])
        rng = np.random.default_rng(2)  # At a special effect, such as zero, a chance may be 1.
        values |= {rv: rng.normal(0.0, 0.5, (5, 1)) for rv in source.latent}
        supports: list[Any] = []
        for logs in self._evaluate(self.at(self.logs, values), self.flat.initial_latent):
            few = (logs[:, [0, -1]] == -np.inf).all() and np.allclose(np.exp(logs).sum(axis=1), 1.0)
            possible = tried[(logs > -np.inf).any(axis=0)]
            supports.append(np.arange(possible[0], possible[-1] + 1) if few else [])
        return supports


def _grid(flat: FlatModel, trials: int) -> tuple[dict[Any, Any], Any]:
    """Return a column of each effect's values at the nodes within a sphere, and their weights."""
    source = flat.source
    line = trapezoid_nodes(min(_STEPS[len(source.latent)] / np.sqrt(trials), _WIDEST))
    nodes = np.array(list(product(line, repeat=len(source.latent))))
    nodes = nodes[np.linalg.norm(nodes, axis=1) <= line[-1]]
    values, logs = {}, []
    for effect, column in zip(source.latent, nodes.T, strict=True):
        given = flat.at_values(effect.owner.op.dist_params(effect.owner), source.free)
        places, heights = _rule(flat, effect)(column, *(item.squeeze() for item in given))
        values[effect] = places[:, None]
        logs.append(pt.switch(given[-1].squeeze() > 0, heights, np.nan))
    return values, pt.special.softmax(pt.add(0.0, *logs), axis=-1)


def _suits(flat: FlatModel, logps: Logps) -> bool:
    """Tell whether each effect and outcome has a value for each row, and nothing else can vary."""
    source = flat.source
    if source.summed or source.censoring or len(source.latent) not in _STEPS:
        return False
    given = [item for rv in source.latent for item in rv.owner.op.dist_params(rv.owner)]
    graphs, values = [logps[rv] for rv in source.observed], flat.value_vars
    return (
        len({*flat.effects.shapes.values(), *flat.outcomes.shapes.values()}) == 1
        and all(all(item.type.broadcastable) for item in given)
        and set(value_ancestors(given)).isdisjoint([*source.latent, *source.observed])
        and not any(
            (flat.values[rv] % 1).any() or rv in source.conditioned for rv in source.observed
        )
        and set(ancestors(graphs)).isdisjoint(source.data.values())
        and not any(reads(logps[a], values[b]) for a, b in permutations(source.observed, 2))
        and not any(
            reads(logps[a], values[b]) for a, b in product(source.potentials, source.latent)
        )
    )


def _tabulated(rows: _Rows, supports: list[Any]) -> Logps:
    """Return each outcome's log density. The first holds the chance of each row's pattern."""
    flat, source = rows.flat, rows.flat.source
    effects, weights = _grid(flat, max(1, *(len(support) - 1 for support in supports)))
    logs = rows.logs
    for rv in source.latent:
        logs = with_safe_logs(logs, rows.cells[rv])
    table, pattern, found = weights[:, None], 0, {}
    for rv, log, support in zip(source.observed, logs, supports, strict=True):
        [chances], count = rows.at([pt.exp(log)], effects | {rv: support[None]}), support.size
        if rv is source.observed[-1]:
            table = (table.T @ pt.broadcast_to(chances, (weights.shape[0], count))).ravel()
        else:
            table = (table[:, :, None] * chances[:, None]).reshape((weights.shape[0], -1))
        rank = pt.clip(flat.value_vars[rv].astype("int64") - support[0], 0, count - 1)
        pattern = pattern * count + rank
        found[rv] = pt.switch(pt.eq(rank + support[0], flat.value_vars[rv]), 0.0, -np.inf)
    found[source.observed[0]] += pt.log(table[pattern])
    return found


def with_tabulated_rows(flat: FlatModel, logps: Logps) -> Logps | None:
    """Return the log densities with every effect integrated out, or None if that cannot be done."""
    source = flat.source
    if not (all(_rule(flat, rv) for rv in source.latent) and _suits(flat, logps)):
        return None
    try:
        rows = _Rows(flat, logps)
        supports = rows.supports() if rows.are_alike() else [[]]
        if not 0 < prod(map(len, supports)) <= _MOST_PATTERNS:
            return None
        found = _tabulated(rows, supports)
        smooth = rows.is_smooth(pt.add(0.0, *map(pt.sum, found.values())))
    except (ValueError, TypeError, IndexError, AssertionError):  # A single row has other shapes.
        return None
    return logps | {rv: pt.zeros(()) for rv in source.latent} | found if smooth else None

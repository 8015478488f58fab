"""Sums discrete latent variables out of the log density, exactly.

Where each entry of the density reads one element at most, the sum over all combinations is a
product of sums over single elements. So the density is evaluated once for each value, with every
element set to it. Several variables go one after another, the longest first.
"""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_calibrate.errors import CalibrationError
from pymc_calibrate.model.backend.graphs import name_of, reads, rewritten
from pymc_calibrate.model.graph.flat import FlatModel, join
from pymc_calibrate.model.latent.owners import find_owners
from pymc_calibrate.model.latent.states import states_of

_COPIES = 8  # Up to so many values get a graph each, since PyMC 5 cannot compile every batch.
_POLES = {"Log": 0, "Log1p": -1}


def _log_sum(table: Any) -> TensorVariable:
    """Return the log of each row's sum of exponentials."""
    top = disconnected_grad(table.max(axis=1))
    top = pt.switch(abs(top) < np.inf, top, 0.0)
    return pt.log(pt.exp(table - top[:, None]).sum(axis=1)) + top


def with_safe_logs(terms: list[Any], value: Variable) -> list[Any]:
    """Give a log of zero no slope. An impossible value's weight of zero would make that NaN."""

    def guarded(node: Apply, inputs: list[Any]) -> Any:
        pole = _POLES.get(name_of(node.op))
        if pole is None or value not in ancestors(node.inputs):
            return None
        vanishes = pt.eq(inputs[0], pole)
        finite = node.op(pt.switch(vanishes, pole + 1, inputs[0]))
        return pt.switch(vanishes, -np.inf, finite).astype(node.out.dtype)

    return rewritten(terms, guarded)


def _at_each(terms: list[Any], value: Any, choices: Any) -> TensorVariable:
    """Return a row of the terms' entries for each choice of a value."""
    if len(choices) <= _COPIES:
        fixed = (value.type.filter_variable(pt.constant(choice)) for choice in choices)
        return pt.stack([join(graph_replace(terms, {value: choice})) for choice in fixed])
    batched: Any = vectorize_graph(terms, {value: pt.constant(choices)})
    return pt.concatenate([term.reshape((len(choices), -1)) for term in batched], axis=1)


def _eliminate(flat: FlatModel, terms: list[Any], rv: Any, states: Mapping[Any, Any]) -> list[Any]:
    """Return the terms' sum over one variable, for each element, and the entries that read none."""
    choices, value = states[rv], flat.value_vars[rv]
    entries = _at_each(with_safe_logs(terms, value), value, choices)
    if (size := choices[0].size) == 1:
        return [_log_sum(entries.sum(axis=1)[None])]
    if (owners := find_owners(flat, join(terms), rv, states)) is None:
        raise CalibrationError(
            "Some observation or effect depends on several elements of the discrete variable "
            f"'{rv.name}', as in a hidden Markov model or a choice of predictors, so it cannot be "
            "summed out one element at a time. If the combinations are few, draw one of them with "
            "a single pm.Categorical, and look the elements up in a table. Otherwise write the "
            "summed likelihood as a pm.CustomDist with logp= and random=."
        )
    table = pt.zeros((size + 1, len(choices)))[owners].inc(entries.T)
    repeated = np.diff(choices.reshape(-1, size).T, prepend=np.nan) == 0
    table, unread = table[:-1] + np.where(repeated, -np.inf, 0.0), np.flatnonzero(owners == size)
    return [_log_sum(table), *([entries[0][unread]] if unread.size else [])]


def without_checks(logps: list[Any]) -> list[Any]:
    """Make invalid parameters impossible. A check of them would raise for a whole batch."""

    def impossible(node: Apply, inputs: list[Any]) -> Any:
        if not getattr(node.op, "can_be_replaced_by_ninf", False):
            return None
        return pt.switch(pt.all(inputs[1:]), inputs[0], -np.inf).astype(node.out.dtype)

    return rewritten(logps, impossible)


def _summed_out(flat: FlatModel, logps: Mapping[Variable, Any]) -> dict[Variable, Any]:
    """Return the log densities without the discrete variables.

    All that depended on those becomes part of one observed variable's.
    """
    source, shapes, values = flat.source, flat.summed_shapes, flat.value_vars
    tied = [key for key in logps if any(reads(logps[key], values[rv]) for rv in source.summed)]
    terms: Any = clone_replace(without_checks([logps[key] for key in tied]))
    terms = rewrite_pregrad(terms)  # Logs get their stable forms before they are guarded.
    states = {rv: states_of(rv, shapes[rv], flat.values) for rv in source.summed}
    for rv in sorted(source.summed, key=lambda rv: -prod(shapes[rv])):
        if own := [term for term in terms if reads(term, values[rv])]:
            terms = [term for term in terms if term not in own] + _eliminate(flat, own, rv, states)
        del states[rv]
    found = {key: pt.zeros(()) if key in tied else logps[key] for key in logps}
    holder = next((rv for rv in source.observed if rv in tied), source.observed[0])
    found[holder] = pt.add(*(pt.sum(term) for term in (found[holder], *terms)))
    return {key: logp for key, logp in found.items() if key not in source.summed}


def log_terms(flat: FlatModel, logps: Mapping[Variable, Any]) -> dict[Variable, TensorVariable]:
    """Return the total of each log density, with any discrete variables summed out."""
    terms = _summed_out(flat, logps) if flat.source.summed else logps
    return {key: pt.sum(term) for key, term in terms.items()}

"""Digests of a model with its data, which tell whether two results belong together."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from hashlib import sha256
from types import CodeType
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import Add, Mul, ScalarOp
from scipy import sparse

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.model.backend.graphs import family_of, inner_graph
from pymc_calibrate.model.graph.flat import FlatModel
from pymc_calibrate.model.graph.source import Values


def digest(*parts: Any) -> str:
    """Digest arrays, operations, code and plain values, alike in every process."""
    texts = [_text(part) for part in parts]
    return sha256(repr(texts).encode()).hexdigest()[:32]


def _text(value: Any) -> str:
    if sparse.issparse(value):
        cells = value.tocoo()
        return digest(cells.shape, cells.row, cells.col, cells.data)
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple | list):
        return digest(*value)
    if isinstance(value, set | frozenset):
        return digest(*sorted(map(_text, value)))
    if isinstance(value, CodeType):
        return digest(value.co_code, value.co_names, value.co_consts)
    if isinstance(value, Op):
        return _operation(value)
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _operation(op: Any) -> str:
    if not isinstance(op, HasInnerGraph):
        names = getattr(op, "__props__", None) or ()
        return digest(type(op).__name__, [getattr(op, name) for name in names])
    inputs, outputs = inner_graph(op)
    inner = wiring(outputs, {item: str(at) for at, item in enumerate(inputs)})
    return digest(type(op).__name__, getattr(op, "info", None), inner)


def wiring(graphs: Sequence[Variable], inputs: Mapping[Any, str]) -> list[str]:
    """Digest each graph from its operations and from which of their inputs is which."""
    known = dict(inputs)

    def of(variable: Variable) -> str:
        if variable not in known:
            data = variable.data if isinstance(variable, Constant) else None
            known[variable] = digest(data, getattr(variable.type, "dtype", None))
        return known[variable]

    for node in toposort(graphs, blockers=list(inputs)):
        parts = [of(item) for item in node.inputs]
        if isinstance(getattr(node.op, "scalar_op", None), Add | Mul):
            parts.sort()
        whole = digest(node.op, parts)
        for index, output in enumerate(node.outputs):
            known.setdefault(output, digest(whole, index, getattr(output.type, "dtype", None)))
    return [of(graph) for graph in graphs]


def is_opaque(graphs: Iterable[Variable]) -> bool:
    """Tell whether graphs run Python code, which their wiring does not show."""

    def runs_python(op: Any) -> bool:
        op = getattr(op, "scalar_op", None) or getattr(op, "core_op", None) or op
        if isinstance(op, HasInnerGraph):
            return is_opaque(inner_graph(op)[1])
        described = isinstance(op, ScalarOp) or hasattr(op, "__props__")
        return not (family_of(op) and described)

    return any(runs_python(node.op) for node in toposort(list(graphs)))


def behaviour(function: Callable[[Array], Any], start: Array) -> str:
    """Digest a function's values at a few points, to six digits. Random ones say nothing."""
    points = start + np.random.default_rng(0).uniform(-0.3, 0.3, (3, start.size))

    def values(point: Array) -> list[str]:
        with np.errstate(all="ignore"):
            try:
                return [f"{value:.5e}" for value in np.ravel(function(point))]
            except Exception as error:  # noqa: BLE001 - the user's code may refuse the point
                return [type(error).__name__]

    found = [values(point) for point in points]
    return digest(found) if values(points[0]) == found[0] else "random"


def released_digest(flat: FlatModel, terms: Sequence[Variable], values: Values) -> str:
    """Return the digest that the first release stored. It is blind to the wiring."""
    outcomes = {rv: flat.outcomes.part(flat.dataset, rv) for rv in flat.source.observed}
    graphs, names = flat.lower(terms, outcomes), [str(rv.name) for rv in flat.source.free]
    texts = [repr(names), *(str(node.op) for node in toposort(graphs))]
    constants = [getattr(variable, "data", None) for variable in ancestors(graphs)]
    arrays = [array for array in constants if isinstance(array, np.ndarray)]
    arrays += [flat.dataset_of(values), flat.context_of(values)]
    parts = [*(text.encode() for text in texts), *(array.tobytes() for array in arrays)]
    return sha256(b"".join(parts)).hexdigest()[:32]

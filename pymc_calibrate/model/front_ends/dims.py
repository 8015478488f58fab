"""Reads a model with `pymc.dims` variables as its twin in plain tensors."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_calibrate.errors import CalibrationError
from pymc_calibrate.model.backend.graphs import inner_graph, name_of, rebuilt
from pymc_calibrate.model.graph.source import Source

_SAME_TRANSFORMS = {
    "LogTransform": transforms.log,
    "LogOddsTransform": transforms.logodds,
    "CircularTransform": transforms.circular,
}


def _has_dims(variable: Variable) -> bool:
    return type(variable.type).__name__ == "XTensorType"


def _uses_dims(graphs: Any) -> bool:
    return any(map(_has_dims, ancestors(list(graphs))))


def _like(variable: Any, tensor: Any) -> Any:
    """Give a tensor the dimensions of a variable, if that has any."""
    from pytensor.xtensor import as_xtensor

    return as_xtensor(tensor, dims=variable.type.dims) if _has_dims(variable) else tensor


def _inlined(graph: Any) -> Any:
    """Remove what only wraps a graph with dimensions: names, and operations such as censoring."""
    for node in toposort([graph]):
        wrapped = node.inputs[0] if name_of(node.op) == "ViewOp" else None
        if _has_dims(node.outputs[0]) and getattr(node.op, "inline_logprob", False):
            inputs, outputs = inner_graph(node.op)
            wrapped = rebuilt(outputs[0], dict(zip(inputs, node.inputs, strict=True)))
        if wrapped is not None and _has_dims(wrapped):
            return _inlined(rebuilt(graph, {node.outputs[0]: wrapped}))
    return graph


def _lowered(graph: Any, twins: dict[Any, Any]) -> Any:
    """Return a graph in plain tensors, made of the twins of the variables that it reads."""
    if graph in twins or not _uses_dims([graph]):
        return twins.get(graph, graph)
    holes = {item: twins[item].type() for item in ancestors([graph], twins) if item in twins}
    graph = _inlined(rebuilt(graph, {item: _like(item, hole) for item, hole in holes.items()}))
    graph = clone_replace(graph.values if _has_dims(graph) else graph)
    graph = rewrite_graph(graph, include=("lower_xtensor",))
    known = {hole: twins[item] for item, hole in holes.items()}
    for node in toposort([graph]):
        if name_of(node.op) == "XRNGToRNG":
            known[node.out] = pytensor.shared(np.random.default_rng(0))
        elif name_of(node.op) == "TensorFromXTensor" and isinstance(node.inputs[0], Constant):
            known[node.out] = pt.constant(node.inputs[0].data)
    return rebuilt(graph, known)


def _is_rv(graph: Any) -> bool:
    return bool(graph.owner) and isinstance(graph.owner.op, RandomVariable | SymbolicRandomVariable)


def _as_rv(graph: Any, order: tuple[int, ...] | None = None) -> tuple[Any, tuple[int, ...]]:
    """Return the random variable behind a graph, and any transposition that it cannot absorb."""
    order, node = tuple(range(graph.ndim)) if order is None else order, graph.owner

    def turned(item: Any) -> Any:
        return pt.atleast_Nd(item, n=len(order)).transpose(order) if item.ndim else item

    if name_of(node.op) == "SpecifyShape":
        return _as_rv(node.inputs[0], order)
    if name_of(node.op) == "DimShuffle" and node.op.is_transpose:
        return _as_rv(node.inputs[0], tuple(node.op.new_order[axis] for axis in order))
    if name_of(node.op) == "Clip" and _is_rv(inside := _as_rv(node.inputs[0], order)[0]):
        bounds = (None if item is node.inputs[0] else turned(item) for item in node.inputs[1:])
        return pm.Censored.dist(inside, *bounds), ()
    if order == tuple(sorted(order)) or not _is_rv(graph):
        return graph, ()
    if node.op.ndim_supp or any(node.op.ndims_params):
        return graph, order
    shape = pt.as_tensor(constant_fold([graph.shape], raise_not_constant=False)[0])
    size, parameters = shape[list(order)], [turned(item) for item in node.op.dist_params(node)]
    if isinstance(node.op, RandomVariable):
        return node.op.make_node(node.inputs[0], size, *parameters).outputs[graph.index], ()
    return node.op.rv_op(*parameters, size=size), ()


def _transform(rv: Any, transform: Any, dims: list[str]) -> Any:
    """Return the plain form of a variable's transform. Its twin's axes have these dimensions."""
    kind = type(transform).__name__ if type(transform).__module__.startswith("pymc.dims") else ""

    def bound(limit: Any) -> Any:
        values = limit.data.transpose([limit.dims.index(dim) for dim in dims if dim in limit.dims])
        others = tuple(axis for axis, dim in enumerate(dims) if dim not in limit.dims)
        return np.expand_dims(values, others)

    if transform is None or kind in _SAME_TRANSFORMS:
        return _SAME_TRANSFORMS.get(kind)
    if kind == "IntervalTransform":
        ends = bound(transform.lower), bound(transform.upper)
        # With one bound PyMC takes every entry of it to be finite. With two it looks.
        mixed = any(np.isinf(end).any() and np.isfinite(end).any() for end in ends)
        bounds = tuple(pt.constant(e) if mixed or np.isfinite(e).any() else None for e in ends)
        return transforms.Interval(bounds_fn=lambda *_: bounds) if bounds != (None, None) else None
    if kind == "SimplexTransform" and transform.core_dim == dims[-1]:
        return transforms.simplex
    if kind == "ZeroSumTransform":
        return transforms.ZeroSumTransform([dims.index(dim) - len(dims) for dim in transform.dims])
    raise CalibrationError(
        f"'{rv.name}' has the transform {type(transform).__name__}, which has no counterpart "
        "outside pymc.dims. Use its default transform, or write it with pm and dims=."
    )


def source_of(model: pm.Model) -> Source:
    """Read a model, whichever of its variables come from `pymc.dims`."""
    model = model.root
    named = list(model.named_vars.values())
    if not _uses_dims(named):
        return Source.of(model)
    twins: dict[Any, Any] = {}
    for item in ancestors([*named, *(model.rvs_to_values[rv] for rv in model.observed_RVs)]):
        if _has_dims(item) and hasattr(item, "container"):  # The twin sees what `set_data` stores.
            kind = pt.TensorType(item.type.dtype, item.type.shape)
            twins[item] = TensorSharedVariable(kind, None, None, None, item.container, item.name)
    orders: dict[Any, tuple[int, ...]] = {}
    order: tuple[int, ...]
    plain_transforms = {}
    place = {output: at for at, node in enumerate(toposort(named)) for output in node.outputs}
    views = dict(twins)
    for item in sorted(named, key=lambda item: place.get(item, -1)):
        twin, order = _lowered(item, views), ()
        if item in model.basic_RVs and _has_dims(item):
            twin, order = _as_rv(twin)
            _check_twin(item, twin, bool(order) and item in model.observed_RVs)
            dims = [item.dims[axis] for axis in np.argsort(order)] if order else list(item.dims)
            plain_transforms[item] = _transform(item, model.rvs_to_transforms.get(item), dims)
        elif item in model.basic_RVs:  # Missing values may share an operation with the rest.
            outputs = zip(item.owner.outputs, twin.owner.outputs, strict=True)
            views |= {old: new for old, new in outputs if not isinstance(old.type, RandomType)}
        elif item not in twins and twin is not item:
            twin = twin.copy()
        if _uses_dims([twin]):
            raise _no_counterpart(item)
        twin.name = item.name
        twins[item], views[item] = twin, twin.transpose(order) if order else twin
        if order:
            orders[twin] = order

    def start(rv: Any, value: Any) -> Any:
        value = _lowered(value, views) if isinstance(value, Variable) else value
        return None if twins[rv] in orders else getattr(value, "values", value)

    every_transform = model.rvs_to_transforms | plain_transforms
    plain: Any = SimpleNamespace(
        named_vars={name: twins[item] for name, item in model.named_vars.items()},
        **{
            role: [twins[item] for item in getattr(model, role)]
            for role in ("free_RVs", "observed_RVs", "potentials", "deterministics")
        },
        rvs_to_values={
            twins[rv]: _lowered(model.rvs_to_values[rv], views) for rv in model.observed_RVs
        },
        rvs_to_transforms={twins[rv]: transform for rv, transform in every_transform.items()},
        rvs_to_initial_values={
            twins[rv]: start(rv, value) for rv, value in model.rvs_to_initial_values.items()
        },
        named_vars_to_dims=model.named_vars_to_dims,
        coords=model.coords,
        dim_lengths=model.dim_lengths,
    )
    return replace(Source.of(plain), orders=orders, twins=twins)


def in_twins(source: Source, graph: Any) -> Any:
    """Return an expression in the user's variables as one in the source's."""
    return _lowered(graph, {item: source.as_reported(twin) for item, twin in source.twins.items()})


def from_twins(source: Source, graph: Any) -> Any:
    """Return an expression in the source's variables as one in the user's."""
    own = {}
    for item, twin in source.twins.items():
        if twin in source.random or twin in source.values:
            tensor = item.values if _has_dims(item) else item
            order = source.orders.get(twin)
            own[twin] = tensor.transpose(tuple(np.argsort(order))) if order else tensor
    return rebuilt(graph, own) if own else graph


def _no_counterpart(variable: Any) -> CalibrationError:
    return CalibrationError(
        f"'{variable.name}' uses a distribution or an operation that has no counterpart outside "
        "pymc.dims. Write this variable with pm and dims=."
    )


def _check_twin(rv: Any, twin: Any, transposed: bool) -> None:
    if not _is_rv(twin):
        raise _no_counterpart(rv)
    if transposed:
        raise CalibrationError(
            f"The observed variable '{rv.name}' has the dimensions {rv.dims}, in another order "
            "than its distribution. Leave out dims=, so that its core dimensions come last."
        )

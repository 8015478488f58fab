"""Ways to look into a PyTensor graph."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort, walk
from pytensor.scalar import Second
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

NO_DERIVATIVE = (NullTypeGradError, NotImplementedError)
"""What PyTensor raises for an operation without a gradient."""


def family_of(op: Any) -> str:
    """Name an operation's family, unless it is a user's class, which may draw in its own way."""
    kind = type(op)
    return kind.__name__ if kind.__module__.startswith(("pytensor.", "pymc.")) else ""


def name_of(op: Any) -> str:
    """Name an operation by what it does to each entry, or to each matrix."""
    return type(op.scalar_op if isinstance(op, Elemwise) else getattr(op, "core_op", op)).__name__


def is_real(variable: Variable) -> bool:
    """Tell whether a variable is a dense array of floats."""
    return isinstance(variable, TensorVariable) and variable.dtype.startswith("float")


def value_inputs(node: Apply) -> Sequence[Variable]:
    """Return the inputs whose values, and not just shapes, an operation reads."""
    if isinstance(node.op, Shape | Shape_i):
        return []
    return node.inputs[isinstance(getattr(node.op, "scalar_op", None), Second) :]


def value_ancestors(
    graphs: Iterable[Variable], stop: Iterable[Variable] = ()
) -> Iterator[Variable]:
    """Yield the variables whose values, and not just shapes, the graphs depend on."""
    stops = set(stop)

    def expand(variable: Variable) -> Sequence[Variable]:
        return [] if variable.owner is None or variable in stops else value_inputs(variable.owner)

    return walk(list(graphs), expand)  # type: ignore[return-value]


def reads(graph: Variable, variable: Variable) -> bool:
    """Tell whether a graph depends on a variable's value."""
    return variable in set(value_ancestors([graph]))


def rebuilt(graph: Variable, known: Mapping[Variable, Variable]) -> Any:
    """Substitute into a graph and infer its static shapes anew, which exposes mismatches.

    The variables that are replaced may be made of one another.
    """
    done = dict(known)
    for node in toposort([graph], blockers=list(known)):
        inputs = [done.get(variable, variable) for variable in node.inputs]
        outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
        for old, new in zip(node.outputs, outputs, strict=True):
            done.setdefault(old, new)
    return done.get(graph, graph)


def rewritten(graphs: Sequence[Variable], rule: Callable[[Apply, list[Any]], Any]) -> list[Any]:
    """Replace each node's output by `rule(node, its new inputs)`, unless that is None.

    The graphs are left as they are, and one in which nothing is replaced is returned itself.
    """
    done: dict[Variable, Any] = {}
    for node in toposort(graphs):
        inputs = [done.get(item, item) for item in node.inputs]
        if (new := rule(node, inputs)) is not None:
            done[node.out] = new
        elif any(item in done for item in node.inputs):
            outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
            done |= zip(node.outputs, outputs, strict=True)
    return [done.get(graph, graph) for graph in graphs]


def inner_graph(op: Any) -> tuple[list[Any], list[Any]]:
    """Return the inputs and outputs of a composite operation, as an ordinary graph."""
    if not hasattr(op.fgraph, "bind"):
        return op.inner_inputs, op.inner_outputs
    inputs = [variable.type() for variable in op.inner_inputs]  # PyTensor 3 freezes the graph.
    return inputs, op.fgraph.bind(inputs)

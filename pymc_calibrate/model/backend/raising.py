"""Rewrites that make a compiled graph return NaN where it would raise.

Numba frees none of a function's arrays when it raises, and a search tries invalid steps by the
thousand.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.raise_op import CheckAndRaise

from pymc_calibrate.model.backend.graphs import rewritten, value_ancestors

_NEED_FINITE = ("Det", "SLogDet", "MatrixPinv", "SVD", "Eig", "Eigh", "Expm")


def without_assertions(output: Any, point: Variable) -> Any:
    """Make the whole output NaN where an assertion about the point fails.

    Assertions about shapes and integers stay, since they keep indices inside their arrays.
    """
    conditions: list[Any] = []

    def unasserted(node: Apply, inputs: list[Any]) -> Any:
        if not _asserts_of(node, point):
            return None
        conditions.extend(pt.as_tensor(check).astype("bool") for check in inputs[1:])
        return inputs[0]

    [plain] = rewritten([output], unasserted)
    return pt.switch(pt.all(pt.stack(conditions)), plain, np.nan) if conditions else output


def _asserts_of(node: Apply, point: Variable) -> bool:
    return (
        isinstance(node.op, CheckAndRaise)
        and not getattr(node.op, "can_be_replaced_by_ninf", False)  # PyMC has its own rewrite.
        and getattr(node.inputs[0].type, "dtype", "").startswith("float")
        and point in set(value_ancestors(node.inputs[1:]))
    )


@node_rewriter(None)
def guard_matrices(_graph: Any, node: Apply) -> list[Any] | None:
    """Keep singular and non-finite matrices from the routines that raise on them."""
    name = type(getattr(node.op, "core_op", node.op)).__name__
    if name not in ("MatrixInverse", *_NEED_FINITE) or len(node.inputs) > 1:
        return None
    matrix: Any = node.inputs[0]
    if name == "MatrixInverse":
        identity = pt.eye(matrix.shape[-1], dtype=matrix.dtype)
        return [node.outputs[0].type.filter_variable(pt.linalg.solve(matrix, identity, b_ndim=2))]
    finite = pt.all(abs(matrix) < np.inf)
    outputs = node.clone_with_new_inputs([pt.switch(finite, matrix, 0)]).outputs
    return [pt.switch(finite, output, np.nan).astype(output.type.dtype) for output in outputs]

"""The gradient of a Normal log density in a large covariance matrix, from its inverse.

That spares a matrix product, and several passes over the matrix, in a marginal Gaussian process.
The new graph has the same value and first derivative. Its second derivative is wrong.
"""

from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply

from pymc_calibrate.model.backend.graphs import name_of, rewritten

_LARGE = 20


def _made_by(variable: Any, name: str, **properties: Any) -> list[Any]:
    """Return the inputs of the operation that made a variable, or none if it is another one."""
    if (node := variable.owner) is None or name_of(node.op) != name:
        return []
    op = getattr(node.op, "core_op", node.op)
    return node.inputs if all(getattr(op, key) == properties[key] for key in properties) else []


def _unpadded(matrix: Any) -> Any:
    while inner := _made_by(matrix, "DimShuffle", is_left_expand_dims=True):
        [matrix] = inner
    return matrix


def _factored(factor: Any) -> tuple[Any, Any] | None:
    """Return a large matrix, folded onto the half that is read, and its lower Cholesky factor."""
    inner = _made_by(factor := _unpadded(factor), "Cholesky", lower=True)
    if not inner or not all(factor.type.broadcastable[:-2]):
        return None
    # A product's factor is known already, as with `chol=`.
    if (factor.type.shape[-1] or _LARGE) < _LARGE or _made_by(_unpadded(inner[0]), "Dot"):
        return None
    single, size = (0,) * (factor.ndim - 2), factor.shape[-1]
    return inner[0][single] * (2.0 * pt.tri(size) - pt.eye(size)), factor[single]


def _log_determinant(entries: Any) -> Any:
    """Return what has the slope of the sum of these entries, if they are a factor's log pivots."""
    logs = _made_by(entries, "Log")
    diagonal = logs and _made_by(logs[0], "ExtractDiag", offset=0, axis1=entries.ndim - 1)
    if not (found := diagonal and _factored(diagonal[0])):
        return None
    matrix, factor = found
    inverse = pt.linalg.cho_solve((factor, True), pt.eye(factor.shape[0]), b_ndim=2)
    halves = disconnected_grad(inverse.T) * matrix / 2.0  # LAPACK stores by columns.
    return pt.atleast_Nd(halves.sum(axis=1), n=entries.ndim)


def _quadratic_form(entries: Any) -> Any:
    """Do the same for the squares of whitened vectors."""
    power = _made_by(entries, "Pow")
    if power and pt.get_underlying_scalar_constant_value(power[1], raise_not_constant=False) != 2:
        return None
    root, plain = power or _made_by(entries, "Sqr"), {"unit_diagonal": False, "b_ndim": 1}
    solved = root and _made_by(root[0], "SolveTriangular", lower=True, **plain)
    if not (found := solved and _factored(solved[0])):
        return None
    matrix, factor = found
    weights = pt.linalg.solve_triangular(factor.T, root[0], lower=False, b_ndim=1)
    weights = disconnected_grad(weights)
    return weights * (2.0 * solved[1] - weights @ matrix)


def _direct(node: Apply, inputs: list[Any]) -> Any:
    if name_of(node.op) != "Sum" or node.op.axis not in (None, (inputs[0].ndim - 1,)):  # type: ignore[attr-defined]
        return None
    for rule in (_log_determinant, _quadratic_form):
        if (entries := rule(inputs[0])) is not None:
            value, linear = node.op(*inputs), node.op(entries)
            return disconnected_grad(value) + (linear - disconnected_grad(linear))  # type: ignore[operator]
    return None


def with_direct_gradients(graph: Any) -> Any:
    """Give log determinants and quadratic forms their gradients without the factor's."""
    return rewritten([graph], _direct)[0]

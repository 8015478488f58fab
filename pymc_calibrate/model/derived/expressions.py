"""Reads `quantities=`: expressions in a model's variables, which stand in for Deterministics."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.backend.graphs import name_of, rebuilt, value_ancestors
from pymc_calibrate.model.front_ends.dims import in_twins
from pymc_calibrate.model.graph.effects import parents
from pymc_calibrate.model.graph.source import Source

_PIECEWISE = {
    *("Abs", "Sign", "Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero"),
    *("IntDiv", "Mod", "Clip", "GT", "GE", "LT", "LE", "Max", "Min", "Argmax", "SortOp"),
    *("Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "ArgSortOp", "SearchsortedOp"),
}
_LINES, _REACH = 16, 4.0  # Kinks are sought on so many lines, of some standard errors each way.
_POINTS, _ZOOMS = 65, 4  # Each zoom is 16-fold, so the last step is a millionth of the line.
_BEND = 1e-2  # A slope that changes by this share in such a step has a kink.


class Expression(NamedTuple):
    """A quantity as the user gave it, and as a graph of the source's own variables."""

    name: str
    given: Variable
    graph: TensorVariable


def read_quantities(source: Source, quantities: Any) -> list[Expression]:
    """Check that each quantity has a name of its own, and belongs to this model."""
    if quantities is None:
        return []
    if not isinstance(quantities, Mapping) or not quantities:
        raise CalibrationError(
            f"quantities must be {{name: expression}}, such as {{'gap': model['b'] - model['a']}}, "
            f"not {quantities!r}."
        )
    variables = [
        *(*source.random, *source.deterministics, *source.predicted),
        *(*source.potentials, *source.data.values()),
    ]
    taken = {str(item.name) for item in variables}
    # Bambi's intercept means what its posterior shows, but within the model's own variables.
    known = {item: item for item in variables}
    known |= {rv: source.as_reported(rv) for rv in source.shifts}
    found = []
    for name, value in quantities.items():
        if not isinstance(name, str) or not name.strip() or name.startswith("~"):
            raise CalibrationError(
                f"The quantity {name!r} needs a name that is text, and does not start with '~'."
            )
        if name in taken:
            raise CalibrationError(
                f"The quantity '{name}' has the name of a variable in the model. Give it another "
                "name, or ask for the model's own with var_names."
            )
        given = _symbolic(name, value)
        _check_ownership(source, name, given)
        found.append(Expression(name, given, rebuilt(in_twins(source, given), known)))
    return found


def _symbolic(name: str, value: Any) -> Variable:
    try:
        given = value if isinstance(value, Variable) else pt.as_tensor_variable(value)
        kind = np.dtype(given.type.dtype).kind
    except (TypeError, ValueError, NotImplementedError, AttributeError, KeyError):
        kind = ""
    draws = hasattr(value, "dims") and not isinstance(value, Variable)  # As of a posterior.
    if draws or kind not in ("f", "i", "u", "b"):
        raise CalibrationError(
            f"The quantity '{name}' is a {type(value).__name__}, and no expression in the model's "
            "variables. Write it as you would a pm.Deterministic, such as model['b'] - model['a']."
        )
    return given


def _check_ownership(source: Source, name: str, given: Variable) -> None:
    own = [*source.random, *source.values, *source.twins]
    roots = [item for item in ancestors([given], own) if not item.owner and item not in own]
    if strangers := [item for item in roots if not isinstance(item, Constant)]:
        names = [
            item.name
            for item in ancestors([given], own)
            if item.name and not set(ancestors([item], own)).isdisjoint(strangers)
        ]
        raise CalibrationError(
            f"The quantity '{name}' reads {listing(names) or 'a variable'}, which is not part of "
            "this model: it is from another one, from an earlier build, or was added since "
            "compile_model. Write the expression again with model['name'], or for Bambi "
            "model.backend.model['name'], and with plain arrays for other numbers."
        )


def check_reads(source: Source, subject: str, graph: TensorVariable) -> None:
    """Refuse a graph that is not a function of the parameters and the design alone."""
    read = parents([graph], source.random)
    outcomes = set(value_ancestors(source.observations.values())).intersection(source.data.values())
    read |= outcomes.intersection(value_ancestors([graph], source.random))
    parameters = listing(rv.name for rv in source.free)
    for variables, role in (
        ([*source.observed, *source.imputed, *outcomes], "the outcome, which is drawn afresh"),
        (source.redrawn, "a latent variable, which is drawn afresh"),
        (source.predictions, "a prediction, which plays no part"),
    ):
        if names := [item.name for item in variables if item in read]:
            raise CalibrationError(
                f"{subject} depends on {listing(names)}. That is {role} in each simulated data "
                "set, so there is no fixed true value for an interval to cover. Use the "
                f"parameters alone, {parameters}, or ask prediction_intervals for a random value."
            )


def check_expression(source: Source, expression: Expression) -> None:
    """Refuse what the graph alone shows to have no interval."""
    name, _, graph = expression
    check_reads(source, f"The quantity '{name}'", graph)
    if not parents([graph], source.free):
        raise CalibrationError(
            f"The quantity '{name}' is constant: it reads none of the parameters, so it has no "
            "interval. Write it with the model's variables, such as "
            f"model['{source.free[0].name}'], and not with their draws."
        )
    if not graph.dtype.startswith("float"):
        raise not_smooth(name, "it takes whole or true-or-false values")


def not_smooth(name: str, cause: str) -> CalibrationError:
    """Return the error for a quantity that has no slope."""
    return CalibrationError(
        f"The quantity '{name}' is not differentiable: {cause}. Choose a smooth function of the "
        "parameters, such as a difference in place of its sign or size. To test its sign, use "
        "possibility(..., one_sided=True)."
    )


def has_kink(graph: Variable, values: Callable[[Array, Array], Array], fit: Fit) -> bool:
    """Tell whether a graph's values jump or bend sharply at parameters that the data allow.

    Its operations alone do not tell: a log-sum-exp or a norm is smooth, and made of such pieces.
    """
    if _PIECEWISE.isdisjoint(name_of(node.op) for node in toposort([graph])):
        return False
    lines = _REACH * np.random.default_rng(0).standard_normal((_LINES, fit.point.size))
    for line in lines @ fit.frame.basis:
        centre, half, slopes = 0.0, 1.0, None
        for _ in range(_ZOOMS + 1):
            places, step = np.linspace(centre - half, centre + half, _POINTS, retstep=True)
            rises = np.diff(values(fit.point + np.outer(places, line), fit.problem.context), axis=0)
            slopes = np.abs(rises / step).max(axis=0) if slopes is None else slopes
            bends = np.nan_to_num(np.abs(np.diff(rises, axis=0)) / step / slopes).max(axis=1)
            centre, half = places[1 + np.argmax(bends)], 2.0 * step
        if bends.max() > _BEND:
            return True
    return False

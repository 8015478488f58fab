"""Recognises the free variables that are random effects. `docs/hierarchical.md` lists the forms."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_calibrate.model.backend.graphs import family_of, is_real, name_of, value_ancestors
from pymc_calibrate.model.graph.source import Source, evaluate

_VIEWS = ("DimShuffle", "Subtensor", "Reshape", "SpecifyShape", "JoinDims", "CumOp")
_MANY = 10  # Fewer values with a fixed prior are more often compared than drawn from a population.
_PEOPLE = 20  # More than the levels of a usual fixed factor, such as months.


def _operations(graph: Variable, among: Sequence[Variable], stop: Sequence[Variable]) -> set[str]:
    """Name the operations on the way from some variables to a graph."""
    way = (item for item in value_ancestors([graph], stop) if item.owner and item not in stop)
    return {name_of(item.owner.op) for item in way if parents([item], among)}


def parents(graphs: Sequence[Variable], among: Sequence[Variable]) -> set[Variable]:
    """Return those of some variables whose values the graphs read directly."""
    return set(value_ancestors(graphs, among)) & set(among)


def is_cholesky(source: Source, rv: Variable) -> bool:
    """Tell whether a variable is a packed Cholesky factor."""
    return type(source.transforms.get(rv)).__name__ in ("CholeskyCovPacked", "ScalesAndAngles")


def is_ordered(source: Source, rv: Variable) -> bool:
    """Tell whether a variable's transform sorts it."""
    transform = source.transforms.get(rv)
    return "Ordered" in repr(getattr(transform, "transform_list", transform))


def _shape(source: Source, rv: Any) -> tuple[int, ...]:
    known = None not in rv.type.shape
    return rv.type.shape if known else tuple(evaluate([rv.shape], source.values)[0])


def _is_standard(source: Source, rv: Variable) -> bool:
    family, parameters = family_of(rv.owner.op), rv.owner.inputs[-2:]
    if family not in ("NormalRV", "StudentTRV"):
        return family in ("ZeroSumNormalRV", "ICARRV")
    if set(ancestors(parameters)) & {*source.free, *source.redrawn, *source.observed}:
        return False
    mean, scale = evaluate(parameters, source.values)
    return bool(np.all(mean == 0) and np.all(scale == 1))


def origin_of(
    source: Source, graph: Any, whole: bool, through: Sequence[str] = ("Dot", "Mul")
) -> Any:
    """Look through indexing and fixed factors. If `whole`, stop at a single picked element."""
    while graph.owner and (graph.ndim or not whole):
        name = name_of(graph.owner.op)
        varying = [item for item in graph.owner.inputs if parents([item], source.free)]
        if len(varying) != 1 or not any(view in name for view in (*_VIEWS, *through)):
            break
        [graph] = varying
    return graph


def operands(source: Source, names: Sequence[str]) -> Iterator[tuple[Any, Any, Any]]:
    """Yield each result of these operations with its two operands, both ways round."""
    for result in value_ancestors(source.observed):
        if (node := result.owner) and name_of(node.op) in names and len(node.inputs) == 2:
            yield result, node.inputs[0], node.inputs[1]
            if name_of(node.op) != "TrueDiv":
                yield result, node.inputs[1], node.inputs[0]


def _are_coefficients(source: Source, rv: Variable) -> bool:
    """Tell whether a vector multiplies predictors, and not the indicators of groups."""
    named = [*source.free, *source.redrawn, *source.observed]
    for _, own, other in operands(source, ("Dot",)):
        fixed = is_real(other) and set(ancestors([other])).isdisjoint(named)
        if fixed and rv in parents([own], source.free):
            [matrix] = evaluate([other], source.values)
            if np.count_nonzero(matrix) > max(matrix.shape, default=1):
                return True
    return False


def varies_by_group(source: Source, rv: Variable, mean: Variable) -> bool:
    """Tell whether a mean reads a random effect by group or by row.

    Shrunk slopes, a spline's weights and the values of a process make up a curve, and are not.
    """
    if not rv.type.ndim or rv not in set(value_ancestors([mean])):
        return False
    steps, family = _operations(mean, [rv], source.random), family_of(rv.owner.op)
    linked = rv.owner.op.ndim_supp == rv.type.ndim and family != "ZeroSumNormalRV"
    mixed = rv.type.ndim == 1 and any(
        rv in parents([own], source.free) and parents([other], source.free)
        for _, own, other in operands(source, ("Dot",))
    )
    if linked or mixed or "CumOp" in steps or _are_coefficients(source, rv):
        return False
    indexed = any(step.startswith("Advanced") for step in steps)
    return indexed or steps.isdisjoint(("Sum", "Subtensor"))


def _is_scale(source: Source, scale: Any, factor: Any, product: Any, rv: Variable) -> bool:
    """Tell whether multiplying by this sets a variable's spread, and is no curve through rows."""
    origin, inputs = origin_of(source, scale, False), parents([scale], source.free)
    steps = _operations(scale, source.free, source.free)
    if not inputs or rv in inputs:
        return False
    if "Cholesky" in steps or all(is_cholesky(source, item) for item in inputs):
        return True
    transforms = {type(source.transforms.get(item)).__name__ for item in inputs}
    positive = not transforms.isdisjoint(("LogTransform", "LogOddsTransform", "Interval"))
    if origin in inputs or not origin.ndim:
        is_spread = positive or not steps.isdisjoint(("Exp", "Softplus"))
        few = prod(_shape(source, rv)) < _MANY
        return is_spread and not (few and _are_coefficients(source, rv))
    # A spread for each value, as a Gaussian process has for each of its basis functions.
    return (
        positive
        and name_of(product.owner.op) != "Dot"
        and factor.type.broadcastable == product.type.broadcastable
        and _operations(factor, [rv], source.free) <= {"Subtensor", "DimShuffle"}
        and all(prod(_shape(source, item)) < prod(_shape(source, rv)) for item in inputs)
    )


def _hyperparameters(source: Source) -> dict[Variable, set[Variable]]:
    """Map variables to the parameters that do nothing but set their distribution or their scale."""
    products = {}
    for product, factor, scale in operands(source, ("Mul", "Dot", "TrueDiv")):
        rv = origin_of(source, factor, True)
        standard = rv in source.free and _is_standard(source, rv)
        if standard and _is_scale(source, scale, factor, product, rv):
            products[product, rv] = parents([scale], source.free)
    direct = parents(source.observed, source.free)
    found = {rv: parents(rv.owner.inputs, source.free) - direct for rv in source.free}
    elsewhere = parents(source.observed, [*source.free, *(product for product, _ in products)])
    for (_, rv), scales in products.items():
        if not scales & elsewhere:
            found[rv] |= scales
    return {rv: above for rv, above in found.items() if above}


def _incidental(source: Source, rv: Variable) -> bool:
    """Tell whether a variable has a value for each row, or each person, whatever its prior."""
    shape, named = _shape(source, rv), [*source.free, *source.observed]
    if not shape or shape[0] < _MANY:
        return False

    def is_smaller(graph: Variable) -> bool:
        scalars = [item for item in value_ancestors([graph], named) if not getattr(item, "ndim", 1)]
        whole = parents([graph], [*source.free, *scalars]).intersection(source.free)
        sizes = [prod(_shape(source, item)) for item in whole]
        correlated = any(is_cholesky(source, item) for item in whole)
        regression = "Dot" in _operations(graph, source.free, named) and not correlated
        return not regression and 2 < max(sizes, default=0) < prod(shape)

    for outcome in source.observed:
        inputs = parents(outcome.owner.inputs, source.free)
        steps = set().union(*(_operations(item, [rv], named) for item in outcome.owner.inputs))
        mixed = any(step.startswith(("Dot", "Sum", "Advanced", "Subtensor")) for step in steps)
        rows = _shape(source, source.observations[outcome])[:1]
        if {rv} < inputs and rows == shape[:1] and not mixed:
            return True
        if len(shape) == 1 and "Sum" in steps and not any("Advanced" in step for step in steps):
            return False  # Every row sums over all of them.
    # Abilities meet items, and scores meet loadings. A standard prior fixes their scale.
    standard = family_of(rv.owner.op) == "NormalRV" and _is_standard(source, rv)
    return (
        standard
        and shape[0] >= _PEOPLE
        and any(
            origin_of(source, own, True, ()) is rv and is_smaller(other)
            for _, own, other in operands(source, ("Add", "Sub", "Mul", "Dot"))
        )
    )


def random_effects(source: Source) -> list[Variable]:
    """Return the parameters that look like random effects, in the model's order."""
    above = _hyperparameters(source)
    continuous = [rv for rv in source.free if is_real(rv)]
    unordered = [rv for rv in continuous if not is_ordered(source, rv)]
    vectors = [rv for rv in unordered if rv in above and prod(_shape(source, rv)) > 1]
    shared = set().union(*(above[rv] for rv in vectors))
    found = {rv for rv in unordered if shared & above.get(rv, set())}
    for rv in sorted(unordered, key=lambda rv: -prod(_shape(source, rv))):
        # Beside abilities that have a scale of their own, a standard prior is only a prior.
        largest = all(prod(_shape(source, other)) <= prod(_shape(source, rv)) for other in found)
        if largest and "Flat" not in family_of(rv.owner.op) and _incidental(source, rv):
            found.add(rv)
    # What is drawn given a random effect is one too.
    effects = [rv for rv in continuous if found.intersection(value_ancestors([rv]))]
    return effects if len(effects) < len(continuous) else []


def shrunk_coefficients(source: Source, kinked: Sequence[str]) -> list[Variable]:
    """Return the random effects that are slopes in their own right, and no weights of a curve.

    They are few, or have a scale each, as in a horseshoe, or a prior of a `kinked` family.
    """
    above = _hyperparameters(source)

    def stand_alone(rv: Variable) -> bool:
        size, scales = prod(_shape(source, rv)), above.get(rv, set())
        local = any(prod(_shape(source, scale)) == size for scale in scales)
        return size < _MANY or local or family_of(rv.owner.op) in kinked

    return [
        rv for rv in random_effects(source) if _are_coefficients(source, rv) and stand_alone(rv)
    ]

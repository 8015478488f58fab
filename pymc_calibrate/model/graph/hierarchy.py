"""Recognises random effects, and checks the variables that a user declares latent."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.backend.graphs import family_of, value_ancestors
from pymc_calibrate.model.graph.cholesky import ScalesAndAngles
from pymc_calibrate.model.graph.source import Source, evaluate

_VIEWS = ("DimShuffle", "Subtensor", "Reshape", "SpecifyShape", "JoinDims", "CumOp")
_KINKED = ("LaplaceRV", "AsymmetricLaplaceRV", "TriangularRV")


def _name(op: Any) -> str:
    return type(getattr(op, "scalar_op", None) or getattr(op, "core_op", None) or op).__name__


def _parents(graphs: Sequence[Variable], among: Sequence[Variable]) -> set[Variable]:
    return set(value_ancestors(graphs, among)) & set(among)


def _is_cholesky(source: Source, rv: Variable) -> bool:
    return type(source.transforms.get(rv)).__name__ in ("CholeskyCovPacked", "ScalesAndAngles")


def _is_standard(source: Source, rv: Variable) -> bool:
    family, parameters = family_of(rv.owner.op), rv.owner.inputs[-2:]
    if family not in ("NormalRV", "StudentTRV"):
        return family == "ZeroSumNormalRV"
    if set(ancestors(parameters)) & {*source.free, *source.latent, *source.observed}:
        return False
    mean, scale = evaluate(parameters, source.values)
    return bool(np.all(mean == 0) and np.all(scale == 1))


def _origin(source: Source, graph: Any, whole: bool) -> Any:
    """Look through indexing and fixed matrices. If `whole`, stop at a single picked element."""
    while graph.owner and (graph.ndim or not whole):
        name = _name(graph.owner.op)
        varying = [item for item in graph.owner.inputs if _parents([item], source.free)]
        if len(varying) != 1 or not (name == "Dot" or any(view in name for view in _VIEWS)):
            break
        [graph] = varying
    return graph


def _is_scale(source: Source, graph: Any) -> bool:
    origin, parents = _origin(source, graph, False), _parents([graph], source.free)
    if origin in parents:
        return type(source.transforms.get(origin)).__name__ in ("LogTransform", "Interval")
    if origin.owner and _name(origin.owner.op) == "Exp":
        return not origin.ndim and _origin(source, origin.owner.inputs[0], False) in parents
    return bool(parents) and all(_is_cholesky(source, rv) for rv in parents)


def _scaled(source: Source) -> set[Variable]:
    """Return the variables that are multiplied by a scale which does nothing else."""
    products = {}
    for product in value_ancestors(source.observed):
        node = product.owner
        if node and _name(node.op) in ("Mul", "Dot") and len(node.inputs) == 2:
            for factor, scale in (node.inputs, node.inputs[::-1]):
                if (rv := _origin(source, factor, True)) in source.free and _is_scale(
                    source, scale
                ):
                    products[product, rv] = _parents([scale], source.free)
    elsewhere = _parents(source.observed, [*source.free, *(product for product, _ in products)])
    return {rv for (_, rv), scales in products.items() if not scales & elsewhere}


def random_effects(source: Source) -> list[str]:
    """Name the parameters that look like random effects, centred or not."""
    direct, scaled = _parents(source.observed, source.free), _scaled(source)
    return [
        str(rv.name)
        for rv in source.free
        if rv.ndim
        and rv.type.shape != (1,) * rv.ndim
        and (
            _parents(rv.owner.inputs, source.free) - direct
            or (rv in scaled and _is_standard(source, rv))
        )
    ]


def latent_argument(source: Source) -> str | None:
    """Return the argument that would integrate out the random effects, if any are left."""
    effects = random_effects(source)
    return f"latent={[*(rv.name for rv in source.latent), *effects]!r}" if effects else None


def _find(source: Source, name: str) -> Variable:
    free = {str(rv.name): rv for rv in source.free}
    derived = {str(item.name): item for item in source.deterministics}
    # Bambi's posterior shows a term, and hides the offsets that it is made of.
    if name in free or (name in derived and f"{name}_offset" in free):
        return free[name if name in free else f"{name}_offset"]
    suggested = latent_argument(source)
    remedy = f"Pass {suggested}." if suggested else f"Its free variables are {listing(free, 12)}."
    kind = "a Deterministic and no" if name in derived else "no"
    raise CalibrationError(
        f"latent has '{name}', which is {kind} free variable of the model. {remedy}"
    )


def with_latent(source: Source, names: Sequence[str]) -> Source:
    """Move these free variables into the process that generates the data."""
    idle = {rv.name for rv in source.predictions}  # They are integrated out already.
    chosen = {_find(source, name) for name in names if name not in idle}
    latent = [rv for rv in source.free if rv in chosen]
    free = [rv for rv in source.free if rv not in chosen]
    if not free:
        raise CalibrationError(
            f"latent has every free variable ({listing(names)}), so no parameter is left to "
            "calibrate. List the random effects alone."
        )
    feeding = set(value_ancestors(source.observed))
    for rv in latent:
        below = [item for item in free + source.potentials if rv in set(value_ancestors([item]))]
        if below:
            raise CalibrationError(
                f"'{below[0].name}' depends on the latent variable '{rv.name}', which is drawn "
                "afresh in each simulation. Declare the random effects latent, and not the "
                "parameters of their distribution; a Potential cannot act on them."
            )
        if rv not in feeding:
            raise CalibrationError(
                f"The latent variable '{rv.name}' does not affect any observed variable. Remove it "
                "from the model, or from latent."
            )
        ordered = "Ordered" in repr(getattr(t := source.transforms.get(rv), "transform_list", t))
        if ordered or family_of(rv.owner.op) in ("FlatRV", "HalfFlatRV", "ICARRV"):
            raise CalibrationError(
                f"The latent variable '{rv.name}' is improper or ordered, so it cannot be drawn "
                "with the data. Give it a proper distribution, or leave it among the parameters."
            )
        if family_of(rv.owner.op) in _KINKED:
            raise CalibrationError(
                f"The density of the latent variable '{rv.name}' has a kink, so the Laplace "
                "approximation cannot integrate it out. Use a smooth one, such as StudentT."
            )
    transforms = dict(source.transforms)
    for rv in free:
        if _is_cholesky(source, rv):
            length = rv.type.shape[-1] or evaluate([rv.shape[-1]], source.values)[0]
            transforms[rv] = ScalesAndAngles(int(length))
    return replace(source, free=free, latent=latent, transforms=transforms)


def latent_names(source: Source) -> list[str]:
    """Name the latent variables and the Deterministics that change with them."""
    variables = [*source.latent, *source.deterministics] if source.latent else []
    return [str(item.name) for item in variables if _parents([item], source.latent)]


def explain_latent(source: Source, name: str) -> None:
    """Refuse a variable, or one of its elements, that changes with the random effects."""
    for variable in [*source.latent, *source.deterministics]:
        named = name == variable.name or name.startswith(f"{variable.name}[")
        if named and (effects := _parents([variable], source.latent)):
            cause = (
                "is" if variable in effects else f"depends on {listing(e.name for e in effects)},"
            )
            raise CalibrationError(
                f"'{variable.name}' {cause} a latent variable: it is drawn afresh with each data "
                "set, so it has no fixed true value to test or for an interval to cover. Choose "
                f"among the parameters ({listing(rv.name for rv in source.free)}), and report the "
                "posterior for single groups."
            )

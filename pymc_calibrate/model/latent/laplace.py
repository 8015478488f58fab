"""The derivatives that the Laplace approximation needs."""

from typing import Any

import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pymc_calibrate.core.latent.hierarchies import LaplaceHierarchy
from pymc_calibrate.model.backend.graphs import NO_DERIVATIVE
from pymc_calibrate.model.graph.flat import join
from pymc_calibrate.model.latent.links import Links
from pymc_calibrate.model.latent.predictors import LinearPredictors, are_affine
from pymc_calibrate.model.latent.split import Split, weighted_gradient

_DIFFERENCE = 1e-5  # Near the cube root of the precision, as suits a central difference.


def _third(
    slopes: list[Any],
    products: list[Any],
    first: list[Any],
    second: list[Any],
    along: list[Any],
    inputs: list[Any],
) -> list[Any]:
    """Differentiate firstᵀ W second. An operation with two derivatives alone is differenced."""
    try:
        return weighted_gradient(products, second, inputs)
    except NO_DERIVATIVE:
        mixed = weighted_gradient(slopes, second, inputs)
        ahead, behind = (
            graph_replace(
                mixed, {x: x + step * d for x, d in zip(along, first, strict=True)}, strict=False
            )
            for step in (_DIFFERENCE, -_DIFFERENCE)
        )
        return [(a - b) / (2.0 * _DIFFERENCE) for a, b in zip(ahead, behind, strict=True)]  # type: ignore[operator]


def laplace_hierarchy(split: Split) -> LaplaceHierarchy:
    """Compile the kernels of a density whose predictors are linear."""
    flat, point, eta, d, slopes = split.flat, split.point, split.eta, split.d, split.slopes
    s, a, w = [item.type() for item in eta], [item.type() for item in eta], pt.dscalar()
    direct = weighted_gradient([split.total, *slopes], [w, *a], point + eta)
    through_w = _third(slopes, split.products, d, s, eta, point + eta)
    adjoint = [split.total, *(x + y for x, y in zip(direct, through_w, strict=True))]
    newton = [*slopes, *split.products, *_third(slopes, split.products, d, d, eta, eta)]
    size, length = flat.parameters.size, split.length
    inputs = [flat.latent, flat.dataset, flat.context]
    return LaplaceHierarchy(
        *split.structure(Links(inputs, join(split.arrays), {flat.point: split.near[0]})),
        split.kernel([point, eta, d], newton, 3 * length, "Hessian"),
        split.kernel([point, eta, d, s, a, [w]], adjoint, 1 + size + length, "log density"),
        LinearPredictors(split.inputs, split.arrays, length) if split.has_predictors else None,
        are_affine(slopes, eta),
    )

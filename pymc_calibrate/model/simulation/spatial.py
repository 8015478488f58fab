"""Recipes for the conditional autoregressions on a map of neighbours.

Each draws along the eigenvectors of the map, which are found once if it is a constant. PyMC has no
draws of `ICAR`, and those of `CAR` have the square of the right covariance.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_calibrate.model.simulation.recipes import Draw


def _matrix(neighbours: Any) -> Any:
    """Return a map as a dense matrix, without the axes that a batch of fields adds."""
    if hasattr(neighbours, "toarray"):
        return neighbours.toarray()
    return neighbours[(0,) * (neighbours.ndim - 2)]


def _car(draw: Draw, mean: Any, neighbours: Any, alpha: Any, tau: Any, _: Any) -> TensorVariable:
    """Draw with the precision tau (D - alpha W), where D counts each area's neighbours."""
    neighbours = _matrix(neighbours)
    roots = pt.sqrt(neighbours.sum(axis=0))
    values, vectors = pt.linalg.eigh(neighbours / roots / roots[:, None])
    tau = pt.switch((abs(alpha) < 1) & (tau > 0), tau, np.nan)
    precisions = tau[..., None] * (1.0 - alpha[..., None] * values)
    return mean + pt.dot(draw.normal() / pt.sqrt(precisions), vectors.T / roots)


def _icar(draw: Draw, neighbours: Any, scale: Any, mean_scale: Any) -> TensorVariable:
    """Draw with the precision (D - W) / scale², around a mean with a scale of its own.

    The map is connected, so only its first eigenvector, the constant one, has no precision.
    """
    neighbours = _matrix(neighbours)
    values, vectors = pt.linalg.eigh(pt.diag(neighbours.sum(axis=0)) - neighbours)
    noise = draw.normal()
    contrasts = pt.dot(noise[..., 1:], (vectors[:, 1:] / pt.sqrt(values[1:])).T)
    return scale[..., None] * contrasts + mean_scale[..., None] * noise[..., :1]


SPATIAL: dict[str, Callable[..., TensorVariable]] = {"CARRV": _car, "ICARRV": _icar}
"""Recipes by the class name of PyMC's operation."""

"""Coordinates in which the density of an `ICAR` field links only nearby areas."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee


class FieldSums(Transform):
    """The sums of the first one, two, ... areas, in an order that keeps neighbours close.

    PyMC's density has a term in the sum of all areas, which links every one to every other. Here
    that sum is the last coordinate.
    """

    name = "field-sums"
    ndim_supp = 1

    def __init__(self, neighbours: Any) -> None:
        self._pairs = np.nonzero(np.tril(neighbours, -1))
        self._order = reverse_cuthill_mckee(sparse.csr_array(neighbours), symmetric_mode=True)

    def backward(self, value: Any, *_inputs: Any) -> Any:
        earlier = pt.concatenate([pt.zeros_like(value[..., :1]), value[..., :-1]], -1)
        return (value - earlier)[..., np.argsort(self._order)]

    def forward(self, value: Any, *_inputs: Any) -> Any:
        return value[..., self._order].cumsum(-1)

    def log_jac_det(self, value: Any, *_inputs: Any) -> Any:
        return pt.zeros_like(value[..., 0])

    def log_density(self, value: Any, scale: Any, mean_scale: Any) -> Any:
        """Return PyMC's log density, with the field's sum read from its own coordinate."""
        field, (first, second) = self.backward(value), self._pairs
        spread = mean_scale.astype("float64") * self._order.size
        squares = pt.sum(((field[first] - field[second]) / scale) ** 2) + (value[-1] / spread) ** 2
        return -(squares + np.log(2.0 * np.pi)) / 2.0 - pt.log(spread)

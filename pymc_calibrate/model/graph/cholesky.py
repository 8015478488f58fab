"""Coordinates for a Cholesky factor in which each standard deviation has one of its own."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform


class ScalesAndAngles(Transform):
    """A packed factor's diagonal holds each row's log length, and the rest its direction.

    For two variables these are the log standard deviations and Fisher's z of the correlation. In
    PyMC's own coordinates the density does not vanish as a later row shrinks to zero, so a small
    slope variance leaves no mode.
    """

    name = "scales-and-angles"
    ndim_supp = 1

    def __init__(self, length: int) -> None:
        size = int(np.sqrt(2 * length))
        self._row, column = np.tril_indices(size)
        self._diagonal = self._row == column
        self._ends = np.flatnonzero(self._diagonal)
        self._members = np.eye(size)[self._row]

    def _log_lengths(self, packed: Any) -> Any:
        return pt.log(((packed**2)[..., None] * self._members).sum(-2)) / 2.0

    def _directions(self, value: Any) -> Any:
        return pt.sinh(value * ~self._diagonal) + self._diagonal

    def backward(self, value: Any, *_inputs: Any) -> Any:
        directions = self._directions(value)
        scales = pt.exp(value[..., self._ends] - self._log_lengths(directions))
        return directions * scales[..., self._row]

    def forward(self, value: Any, *_inputs: Any) -> Any:
        angles = pt.arcsinh(value / value[..., self._ends[self._row]])
        return pt.switch(self._diagonal, self._log_lengths(value)[..., self._row], angles)

    def log_jac_det(self, value: Any, *_inputs: Any) -> Any:
        scales = value[..., self._ends] - self._log_lengths(self._directions(value))
        stretch = pt.log(pt.cosh(value * ~self._diagonal))
        return (scales[..., self._row] + stretch).sum(-1)

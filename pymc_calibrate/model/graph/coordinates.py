"""Unconstrained coordinates that take the place of PyMC's in a model with latent variables."""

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


class RunningSums(Transform):
    """Along each axis that sums to zero, the sums of the first one, two, ... values.

    PyMC's own coordinates link every effect to every other. These leave a band, and a linear
    change of coordinates does not alter the Laplace approximation.
    """

    name = "running-sums"

    def __init__(self, axes: tuple[int, ...]) -> None:
        self._axes, self.ndim_supp = axes, len(axes)

    def backward(self, value: Any, *_inputs: Any) -> Any:
        for axis in self._axes:
            zeros = pt.zeros_like(value.sum(axis, keepdims=True))
            value = pt.concatenate([value, zeros], axis) - pt.concatenate([zeros, value], axis)
        return value

    def forward(self, value: Any, *_inputs: Any) -> Any:
        for axis in self._axes:
            value = value.cumsum(axis)[(slice(None),) * (axis % value.ndim) + (slice(-1),)]
        return value

    def log_jac_det(self, value: Any, *_inputs: Any) -> Any:
        lengths = value.shape[list(self._axes)].astype("float64")
        volume = pt.sum(pt.log1p(lengths) * pt.prod(lengths) / lengths) / 2.0
        return pt.zeros_like(value.sum(self._axes)) + volume

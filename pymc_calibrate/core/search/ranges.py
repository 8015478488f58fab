"""The points at which some scalars lie within ranges, any of which may be a single value."""

import numpy as np
from scipy.linalg import orth

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.search.box import shortest_step
from pymc_calibrate.core.search.manifolds import Constraints

_STEPS = 30
_INSIDE = 1e-7
_NEAR = 0.3  # In radii. An average of noisy steps stays about so far from a face that attracts it.


class Ranges:
    """A manifold with faces and corners. A point outside is moved to the nearest one inside."""

    def __init__(
        self, scalars: Constraints, low: Array, high: Array, radius: float, size: int
    ) -> None:
        self._scalars, self._low, self._high, self._radius = scalars, low, high, radius
        self.dimension = size - len(self._normals(np.zeros(size)))

    def radius(self, point: Array) -> float:
        return self._radius

    def _faces(self, point: Array) -> tuple[Array, Array]:
        """Return the inward normal of each low and high end, and how far the point is beyond it."""
        values, jacobian = self._scalars(point)
        lengths = np.maximum(np.linalg.norm(jacobian, axis=1), 1e-300)
        beyond = np.append((self._low - values) / lengths, (values - self._high) / lengths)
        return np.vstack([jacobian, -jacobian]) / np.tile(lengths, 2)[:, None], beyond

    def _normals(self, point: Array) -> Array:
        held = self._faces(point)[0][: self._low.size][self._low == self._high]
        return orth(np.nan_to_num(held).T, 1e-7).T if held.size else held

    def place(self, point: Array) -> Array | None:
        for _ in range(_STEPS):
            normals, beyond = self._faces(point)
            if not (np.isfinite(normals).all() and (beyond < np.inf).all()):
                return None
            if beyond.max() < _INSIDE:
                return point
            near = beyond > -2.0 * self._radius
            step = shortest_step(normals[near], beyond[near] - _INSIDE / 10.0)
            if not step.any():  # Curved faces may yet meet where their tangents do not.
                step = np.clip(beyond, 0.0, self._radius) @ normals / 2.0
            point = point + step / max(1.0, float(np.linalg.norm(step)) / self._radius)
        return None

    def project(self, point: Array, vectors: Array) -> Array:
        normals = self._normals(point)
        return vectors - vectors @ normals.T @ normals

    def retract(self, point: Array, tangent: Array) -> Array:
        placed = self.place(point + tangent)
        return point if placed is None else placed

    def inverse_retract(self, point: Array, target: Array) -> Array:
        return self.project(point, target - point)

    def rim(self, point: Array) -> Array | None:
        normals, beyond = self._faces(point)
        near = (beyond > -_NEAR * self._radius) & np.tile(self._low < self._high, 2)
        return (
            self.place(point - 2.0 * _NEAR * self._radius * near @ normals) if near.any() else None
        )

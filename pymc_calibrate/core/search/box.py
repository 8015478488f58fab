"""The boundary of a box of scalars, which runs on along the other parameters."""

import numpy as np
from scipy.optimize import nnls

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.search.manifolds import Constraints, Height, LevelSet

_CLIPS = 4  # Each is a step of Newton's method, and one is exact for linear scalars.


def shortest_step(normals: Array, least: Array) -> Array:
    """Return the shortest step that goes at least so far along each row, or none if none does.

    This is Lawson and Hanson's reduction to non-negative least squares.
    """
    matrix = np.vstack([normals.T, least])
    target = np.eye(len(matrix))[-1]
    try:
        residual = matrix @ nnls(matrix, target)[0] - target
    except (RuntimeError, ValueError):  # It met its limit of steps, or NaN.
        residual = np.zeros_like(target)
    return residual[:-1] / -residual[-1] if residual[-1] < -1e-12 else 0.0 * residual[:-1]


def step_into(values: Array, jacobian: Array, limit: float) -> Array:
    """Return the `shortest_step` that brings linear functions within ±limit."""
    return shortest_step(np.vstack([-jacobian, jacobian]), np.append(values, -values) - limit)


class Box(LevelSet):
    """The points at which the largest of some `distances` has the threshold as its square.

    The worst case is often a corner. So a point outside is clipped, which keeps it on every face
    that it has reached. One inside goes out along a ray that moves the scalars alone.
    """

    def __init__(
        self, height: Height, distances: Constraints, threshold: float, across: Array, radius: float
    ) -> None:
        """`across` are orthonormal rows that span the scalars' gradients at the origin."""
        super().__init__(height, threshold, across.shape[1])
        self._distances, self._across = distances, across
        self._radius = radius if len(across) < across.shape[1] else 0.0

    def radius(self, point: Array) -> float:
        return max(self._radius, super().radius(point))

    def place(self, point: Array) -> Array | None:
        for _ in range(_CLIPS):
            values, jacobian = self._distances(point)
            if abs(excess := np.abs(values).max() / self._root - 1.0) < 1e-8:
                return point
            if not excess > 1e-3:
                break
            point = point + step_into(values, jacobian, self._root)
        axis = point - point @ self._across.T @ self._across
        if self._radius and self._height(axis)[0] < self._root**2:  # Curved scalars may leave it.
            section = LevelSet(lambda at: self._height(axis + at), self._root**2, point.size)
            if (placed := section.place(point - axis)) is not None:
                return axis + placed
        return super().place(point)

    def inverse_retract(self, point: Array, target: Array) -> Array:
        return target - point


class BentBox(Box):
    """One whose distances may level off or turn back, so that a ray can miss the nearest face."""

    def place(self, point: Array) -> Array | None:
        near = point
        for _ in range(2 * _CLIPS):
            values, jacobian = self._distances(near)
            at = np.argmax(np.abs(values))
            if abs(excess := abs(values[at]) - self._root) < 1e-8 * self._root:
                return near
            if excess > 1e-3 * self._root:
                step = step_into(values, jacobian, self._root)
            else:
                step = -excess * np.sign(values[at]) * jacobian[at] / (jacobian[at] @ jacobian[at])
            if not 0.0 < np.linalg.norm(step) <= self.radius(point):
                break
            near = near + step
        return super().place(point)

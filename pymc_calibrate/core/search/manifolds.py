"""The sets that a search moves on, in the search's own coordinates."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from pymc_calibrate.core.arrays import Array

Height = Callable[[Array], tuple[float, Array]]
"""Maps a point to a statistic and its gradient."""

Constraints = Callable[[Array], tuple[Array, Array]]
"""Maps a point to values that vanish on a slice, and their Jacobian."""


class Manifold(Protocol):
    """What SPRSA needs of the set that it searches."""

    dimension: int

    def radius(self, point: Array) -> float:
        """Return the length over which the set changes near a point, which scales the steps."""

    def place(self, point: Array) -> Array | None:
        """Return a point of the set near any given point, or None if none is found."""

    def project(self, point: Array, vectors: Array) -> Array:
        """Project a vector, or rows of vectors, onto the tangent space."""

    def retract(self, point: Array, tangent: Array) -> Array:
        """Step along a tangent vector and return to the set. A step that cannot is refused."""

    def inverse_retract(self, point: Array, target: Array) -> Array:
        """Return the tangent vector that retracts to the target."""

    def rim(self, point: Array) -> Array | None:
        """Return the nearest point on the set's edge, if it has one."""


def _remove(vectors: Array, normal: Array) -> Array:
    return vectors - np.multiply.outer(vectors @ normal, normal) / (normal @ normal)


class LevelSet:
    """The boundary {T = threshold} of a region around the origin, reached along rays."""

    def __init__(self, height: Height, threshold: float, size: int) -> None:
        self._height, self._root = height, np.sqrt(threshold)
        self.dimension = size - 1

    def radius(self, point: Array) -> float:
        return float(np.linalg.norm(point))

    def place(self, point: Array) -> Array | None:
        # The root of T is nearly linear along a ray, so Newton's method needs few steps.
        low, high, scale = 0.0, np.inf, 1.0
        for _ in range(60):
            value, gradient = self._height(scale * point)
            root = np.sqrt(value)
            if abs(root - self._root) <= 1e-9 * max(1.0, self._root):
                return scale * point
            low, high = (scale, high) if root < self._root else (low, scale)
            slope = gradient @ point if np.isfinite(root) else 0.0
            scale += 2.0 * root * (self._root - root) / slope if slope > 0 else np.inf
            if not low < scale < min(high, 8.0 * low if low and high == np.inf else np.inf):
                scale = 8.0 * low if high == np.inf else (low + high) / 2.0
        # Rounding in a large log density can stop the iteration just short.
        return low * point if high - low < 1e-6 * low and root < self._root + 1e-3 else None

    def project(self, point: Array, vectors: Array) -> Array:
        return _remove(vectors, self._height(point)[1])

    def retract(self, point: Array, tangent: Array) -> Array:
        placed = self.place(point + tangent)
        return point if placed is None else placed

    def inverse_retract(self, point: Array, target: Array) -> Array:
        normal = self._height(point)[1]
        if target @ normal <= 1e-6 * (point @ normal):  # No tangent reaches the far side.
            return _remove(target, normal)
        return (point @ normal) / (target @ normal) * target - point

    def rim(self, point: Array) -> None:
        return None


class Slice:
    """The points at which some scalars take given values. `centre` is one of them."""

    def __init__(self, constraints: Constraints, centre: Array, radius: float) -> None:
        self._constraints, self._centre, self._radius = constraints, centre, radius
        self.dimension = centre.size - len(constraints(centre)[0])

    def radius(self, point: Array) -> float:
        return max(self._radius, float(np.linalg.norm(point - self._centre)))

    def place(self, point: Array) -> Array | None:
        for share in (1.0, 0.5, 0.25):
            start = self._centre + share * (point - self._centre)
            for normals in (None, self._normals(self._centre)):
                if (placed := self._restore(start, normals)) is not None:
                    return placed
        return None

    def project(self, point: Array, vectors: Array) -> Array:
        normals = self._normals(point)
        return vectors - vectors @ normals.T @ normals

    def retract(self, point: Array, tangent: Array) -> Array:
        normals = self._normals(point)
        for share in (1.0, 0.5, 0.25):
            if (moved := self._restore(point + share * tangent, normals)) is not None:
                return moved
        return point

    def inverse_retract(self, point: Array, target: Array) -> Array:
        return self.project(point, target - point)

    def rim(self, point: Array) -> None:
        return None

    def _normals(self, point: Array) -> Array:
        jacobian = self._constraints(point)[1]
        if len(jacobian) == 1:
            return jacobian / np.linalg.norm(jacobian)
        return np.linalg.qr(jacobian.T)[0].T

    def _restore(self, point: Array, normals: Array | None) -> Array | None:
        """Solve the constraints by Newton's method, along fixed normals or the current ones."""
        for _ in range(25):
            errors, jacobian = self._constraints(point)
            along = jacobian if normals is None else normals
            try:
                step = np.linalg.solve(jacobian @ along.T, errors) @ along
            except np.linalg.LinAlgError:
                return None
            if not np.isfinite(step).all():
                return None
            point = point - step
            if np.linalg.norm(step) < 1e-7:
                return point
        return None


class Plane(Slice):
    """A slice whose constraints are linear, so that a projection reaches it at once."""

    @cached_property
    def _across(self) -> Array:
        return super()._normals(self._centre)

    def _normals(self, point: Array) -> Array:
        return self._across

    def _restore(self, point: Array, normals: Array | None) -> Array | None:
        placed = self._centre + self.project(point, point - self._centre)
        return placed if np.isfinite(placed).all() else None


class Restricted:
    """The part of a manifold where a second statistic stays within a limit.

    `inside` is a point of that part.
    """

    def __init__(self, manifold: Manifold, height: Height, limit: float, inside: Array) -> None:
        self._manifold, self._height, self._limit, self._inside = manifold, height, limit, inside
        self.dimension = manifold.dimension

    def radius(self, point: Array) -> float:
        return self._manifold.radius(point)

    def place(self, point: Array) -> Array | None:
        placed = self._manifold.place(point)
        if placed is None or self._holds(placed):
            return placed
        found = self._to_edge(placed)
        return self._toward(self._inside, placed) if found is None else found

    def project(self, point: Array, vectors: Array) -> Array:
        return self._manifold.project(point, vectors)

    def retract(self, point: Array, tangent: Array) -> Array:
        moved = self._manifold.retract(point, tangent)
        if self._holds(moved):
            return moved
        found = self._to_edge(moved)
        return self._toward(point, moved) if found is None else found

    def inverse_retract(self, point: Array, target: Array) -> Array:
        return self._manifold.inverse_retract(point, target)

    def rim(self, point: Array) -> Array | None:
        return self._to_edge(point)

    def _holds(self, point: Array) -> bool:
        return self._height(point)[0] <= self._limit

    def _to_edge(self, point: Array) -> Array | None:
        """Follow the second statistic's gradient to just inside the limit."""
        for _ in range(12):
            value, gradient = self._height(point)
            if 0.998 * self._limit <= value <= self._limit:
                return point
            if not np.isfinite(value):
                return None
            along = self._manifold.project(point, gradient)
            length = float(np.linalg.norm(along))
            if not 1e-9 < length < np.inf:
                return None
            distance = 2.0 * (np.sqrt(0.999 * self._limit * value) - value) / length
            longest = self._manifold.radius(point) / 2.0
            point = self._manifold.retract(
                point, along / length * min(max(distance, -longest), longest)
            )
        return None

    def _toward(self, inside: Array, outside: Array) -> Array:
        """Go from a point inside toward one outside, as far as the limit allows."""

        def between(share: float) -> Array:
            placed = self._manifold.place(inside + share * (outside - inside))
            return outside if placed is None else placed

        def excess(share: float) -> float:
            return min(self._height(between(share))[0], 4.0 * self._limit) - self._limit

        if not excess(0.0) < 0 < excess(1.0):
            return inside
        found = between(max(0.0, brentq(excess, 0.0, 1.0, xtol=1e-3) - 2e-3))
        return found if self._holds(found) else inside

"""The kernel of a model with latent variables, and the block structure that keeps it quick."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_calibrate.core.arrays import Array, Seeds
from pymc_calibrate.core.latent import laplace
from pymc_calibrate.core.native.compiling import cached
from pymc_calibrate.core.native.kernels import Kernel, call, jitted_kernel
from pymc_calibrate.core.problem import Simulator

Indices = NDArray[np.int64]

MOST_PROBES = 200
"""The largest block and the border together. Time grows with their square."""


class TooDenseError(Exception):
    """Too many latent values depend on one another."""


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A model's two parts.

    Attributes
    ----------
    joint
        Maps (parameters, latent values and a latent direction; data set; context) to the log
        density of the data and the latent values, its gradient, and its Hessian times the
        direction.
    prior
        The parameters' weighted log prior and its gradient.
    point, latent
        The model's initial values.
    length
        The number of observations.
    """

    joint: Kernel
    prior: Kernel
    point: Array
    latent: Array
    length: int

    def pattern(self, dataset: Array, context: Array) -> Any:
        """Return which pairs of latent values meet in the Hessian, as a sparse matrix."""
        count, rng = self.latent.size, np.random.default_rng(0)
        start = np.concatenate([self.point, self.latent])
        for spread in (1e-2, 1e-5, 0.3, 1.0, 1.0, 1.0):
            at = start + spread * rng.uniform(-1, 1, start.size)
            if np.isfinite(self.joint(np.append(at, np.ones(count)), dataset, context)).all():
                break
        else:  # The search for the mode will say what is wrong.
            return sparse.eye_array(count, format="csr")
        parts = []
        for first in range(0, count, 100):
            units = np.eye(min(100, count - first), count, first)
            rows = self.joint(np.hstack([np.tile(at, (len(units), 1)), units]), dataset, context)
            parts.append(sparse.csr_array(rows[:, -count:] != 0))
        found = sparse.vstack(parts, format="csr")
        return found + found.T


def arrange(pattern: Any) -> tuple[Indices, Indices]:
    """Sort latent values into blocks and a border. Return each block's start, and the order.

    The border takes the best-connected values, as many as make the probes fewest: the smaller of
    two crossed factors, or nothing for a single one.
    """
    ranked = np.argsort(-np.diff(pattern.indptr), kind="stable")
    fewest, best = MOST_PROBES + 1, None
    for border in range(ranked.size):
        if border + 1 >= fewest:
            break
        rest = np.sort(ranked[border:])
        labels = connected_components(pattern[rest][:, rest], directed=False)[1]
        sizes = np.bincount(labels)
        if sizes.max() + border < fewest:
            order = np.concatenate([rest[np.argsort(labels, kind="stable")], ranked[:border]])
            fewest, best = int(sizes.max()) + border, (np.cumsum([0, *sizes]), order)
    if best is None:
        raise TooDenseError
    return best


@cache
def _integrator() -> Kernel:
    return jitted_kernel(cached()(laplace.integrate), 0)


@lru_cache(maxsize=16)
def _bound_to(_joint: Kernel, _prior: Kernel, layout: bytes, size: int) -> Kernel:
    """Compile the few lines that hand a model's layout to the integrator, which all share."""
    handle, fixed = _integrator().handle, np.frombuffer(layout)

    def density(point: Array, dataset: Array, context: Array) -> tuple[Array]:
        packed, out = np.empty(fixed.size + size), np.empty(size + 1)
        for index in range(fixed.size):
            packed[index] = fixed[index]
        for index in range(size):
            packed[fixed.size + index] = point[index]
        if not call(handle, packed, dataset, context, out):
            out[0] = np.nan
        return (out,)

    return jitted_kernel(numba.njit(density), size + 1)


class IntegratedKernel(Kernel):
    """The log posterior density of the parameters alone, followed by its gradient."""

    def __init__(self, hierarchy: Hierarchy, edges: Indices, order: Indices) -> None:
        self.hierarchy, self._layout = hierarchy, (edges, order)
        joint, prior, size = hierarchy.joint, hierarchy.prior, hierarchy.point.size
        width = np.diff(edges).max()
        header = [joint.handle, prior.handle, hierarchy.length, size, order.size, width]
        header += [edges.size - 1, width + order.size - edges[-1]]
        layout = np.concatenate([header, edges, order, hierarchy.latent[order]])
        bound = _bound_to(joint, prior, layout.tobytes(), size)
        super().__init__(bound.handle, bound.size, bound)
        self.scratch = order.size

    @classmethod
    def of(cls, hierarchy: Hierarchy, dataset: Array, context: Array) -> "IntegratedKernel":
        """Return the kernel for the groups that this context defines."""
        return cls(hierarchy, *arrange(hierarchy.pattern(dataset, context)))

    def for_context(self, dataset: Array, context: Array) -> "IntegratedKernel":
        return self.of(self.hierarchy, dataset, context)

    @property
    def compiled(self) -> bool:
        return self.hierarchy.joint.compiled and self.hierarchy.prior.compiled

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.hierarchy, *self._layout)


@dataclass(frozen=True)
class LatentSimulator:
    """Keeps the observations from a simulator that draws them followed by the latent values."""

    complete: Simulator
    length: int

    def __call__(self, points: Array, seeds: Seeds, context: Array) -> Array:
        """Return one flat data set for each seed."""
        return np.ascontiguousarray(self.complete(points, seeds, context)[:, : self.length])

"""The kernel of a model with latent variables, laid out for its groups."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pickle import dumps, loads
from typing import Any

import numba
import numpy as np

from pymc_calibrate.core.arrays import Array, Seeds
from pymc_calibrate.core.latent.hierarchies import Hierarchy, Patterns
from pymc_calibrate.core.native.kernels import Kernel, interface, jitted_kernel
from pymc_calibrate.core.problem import Simulator, conditioned_on

_CHUNK = 500_000  # Numbers.


@lru_cache(maxsize=16)
def _bound_to(
    _parts: tuple[Kernel, ...], pickled: bytes, size: int, routine: Any, length: int
) -> Kernel:
    """Compile the few lines that hand a model's layout to the integrator, which all share."""
    layout, vector = loads(pickled), np.empty(1)
    compile_routine, run = interface(layout, *[vector] * 5)
    address, room = compile_routine(routine), layout.room(size)

    def density(point: Array, dataset: Array, context: Array) -> tuple[Array]:
        out = np.empty(length)
        if not run(address, (layout, point, dataset, context, np.empty(room), out)):
            for index in range(length):
                out[index] = np.nan
        return (out,)

    return jitted_kernel(numba.njit(density, no_cpython_wrapper=True), length)


class IntegratedKernel(Kernel):
    """The log posterior density of the parameters alone, followed by its gradient."""

    def __init__(self, hierarchy: Hierarchy, patterns: Patterns) -> None:
        self.hierarchy, self._patterns = hierarchy, patterns
        self.layout, self.parts = hierarchy.laid_out(patterns)
        self._pickled = dumps(self.layout)
        bound = self._running(hierarchy.routines.integrate, hierarchy.point.size + 1)
        super().__init__(bound.handle, bound.size, bound)
        self.scratch, self.n_latent = self.layout.scratch, hierarchy.latent.size

    def _running(self, routine: Any, length: int) -> Kernel:
        size = self.hierarchy.point.size
        return _bound_to(self.parts, self._pickled, size, routine, length)

    @classmethod
    def of(cls, hierarchy: Hierarchy, dataset: Array, context: Array) -> "IntegratedKernel":
        """Return the kernel for the groups that this context defines."""
        return cls(hierarchy, hierarchy.patterns(dataset, context))

    def for_context(self, dataset: Array, context: Array) -> "IntegratedKernel":
        return self.of(self.hierarchy, dataset, context)

    @property
    def compiled(self) -> bool:
        return all(part.compiled for part in self.parts)

    def sampled(
        self, points: Array, dataset: Array, context: Array, rng: np.random.Generator
    ) -> Array:
        if self.hierarchy.is_exact:
            return super().sampled(points, dataset, context, rng)
        kernel = self._running(self.hierarchy.routines.weigh, 1)
        count, found = self.n_latent, []
        for rows in np.array_split(points, 1 + len(points) * (count + dataset.size) // _CHUNK):
            noise = rng.standard_normal((len(rows), count))
            found.append(
                kernel(rows, np.hstack([np.tile(dataset, (len(rows), 1)), noise]), context)
            )
        return np.concatenate(found)[:, 0]

    def conditional(self, points: Array, datasets: Array, noise: Array, context: Array) -> Array:
        """Each row of `noise` has standard Normal numbers for one or more draws."""
        kernel = self._running(self.hierarchy.routines.draw, noise.shape[1])
        found = kernel(points, np.hstack([datasets, noise]), context)
        return found.reshape(-1, self.n_latent)

    def complete(self, point: Array, latent: Array, dataset: Array, context: Array) -> Array:
        """Return f at given latent values, its gradient, and its slope as they all shift."""
        return self.hierarchy.complete(self.layout, point, latent, dataset, context)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return type(self), (self.hierarchy, self._patterns)


@dataclass(frozen=True)
class LatentSimulator:
    """Keeps the observations from a simulator that draws them followed by the latent values."""

    complete: Simulator
    length: int

    def conditioned_on(self, observed: Array) -> "LatentSimulator":
        """Return the simulator for these observations."""
        return LatentSimulator(conditioned_on(self.complete, observed), self.length)

    def __call__(self, points: Array, seeds: Seeds, context: Array) -> Array:
        """Return one flat data set for each seed."""
        return np.ascontiguousarray(self.complete(points, seeds, context)[:, : self.length])

"""The kernel of a model with latent variables, laid out for its groups."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pickle import dumps, loads
from typing import Any, Protocol

import numba
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_calibrate.core.arrays import Array, Seeds
from pymc_calibrate.core.latent.envelope import arrange
from pymc_calibrate.core.latent.laplace import Layout, integrate
from pymc_calibrate.core.latent.products import design_places, design_runs, hessian_runs
from pymc_calibrate.core.latent.sampling import draw, weigh
from pymc_calibrate.core.latent.sparsity import MOST_LINKED, colour, find_pattern
from pymc_calibrate.core.native.kernels import Kernel, interface, jitted_kernel
from pymc_calibrate.core.problem import Simulator, conditioned_on

Links = Callable[[Array, Array, Array], NDArray[np.bool_]]
"""Maps (vector, data set, context) to where a matrix times that vector can ever be non-zero."""


_CHUNK = 500_000  # Numbers.


class Predictors(Protocol):
    """The map from latent values to η = b + Au. The first predictors are those values."""

    def kernels(self, rows: int) -> tuple[Kernel, Kernel]:
        """Return the map for so many rows of latent values, and its adjoint.

        The first takes (point, rows, context) to η for each row, array after array. The second
        takes (point and weights; rows; context) to the gradient in the point of their weighted sum.
        """


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """The log density f of the parameters, the latent values and the data, as a function of η.

    Attributes
    ----------
    newton
        Maps (point, η and d; data set; context) to ∇f, W d and ∇(dᵀW d), all in η.
    adjoint
        Maps (point, η, d, s, a and w; data set; context) to f, and then the gradient of
        w f + a·∇f + sᵀW d in the point and in η.
    predictors
        None if η is just the latent values.
    design_links, weight_links
        Those of A and of W.
    edges
        Where each array of predictors starts in η, and last its length.
    quadratic
        Whether W is free of η, so that one Newton step is exact.
    point, latent
        The model's initial values.
    observations
        Their number.
    """

    newton: Kernel
    adjoint: Kernel
    predictors: Predictors | None
    design_links: Links
    weight_links: Links
    edges: tuple[int, ...]
    quadratic: bool
    point: Array
    latent: Array
    observations: int

    def patterns(self, dataset: Array, context: Array) -> tuple[Any, ...]:
        """Return the arrays of a `Layout`, for the groups that this context defines."""
        count, length = self.latent.size, self.edges[-1]
        design = find_pattern(
            lambda vector: self.design_links(vector, dataset, context), (length, count), MOST_LINKED
        )
        weights = find_pattern(
            lambda vector: self.weight_links(vector, dataset, context), (length, length)
        )
        weights = sparse.csr_array(weights + weights.T + sparse.eye_array(length, dtype=bool))
        order, ends = arrange(sparse.csr_array(design.T @ weights @ design))
        of_design, of_weights = colour(design), colour(weights, symmetric=True)
        rows, columns = design.nonzero()
        stored = np.full((of_design.max() + 1, self.edges[-1]), -1)
        stored[of_design[columns], rows] = np.argsort(order)[columns]
        places = design_places(1 + len(stored), self.edges)[1:]
        return (
            np.array(self.edges),
            design_runs(stored, places),
            hessian_runs(stored, places, weights, of_weights, ends),
            ends,
            self.latent[order],
            1.0 * (np.arange(-1, len(stored))[:, None] == of_design),
            1.0 * (np.arange(of_weights.max() + 1)[:, None] == of_weights),
        )


@lru_cache(maxsize=16)
def _bound_to(
    _parts: tuple[Kernel, ...], pickled: bytes, size: int, routine: Any, length: int
) -> Kernel:
    """Compile the few lines that hand a model's layout to the integrator, which all share."""
    layout, vector = loads(pickled), np.empty(1)
    compile_routine, run = interface(layout, *[vector] * 5)
    address, room = compile_routine(routine), layout.room + 3 * size

    def density(point: Array, dataset: Array, context: Array) -> tuple[Array]:
        out = np.empty(length)
        if not run(address, (layout, point, dataset, context, np.empty(room), out)):
            for index in range(length):
                out[index] = np.nan
        return (out,)

    return jitted_kernel(numba.njit(density, no_cpython_wrapper=True), length)


class IntegratedKernel(Kernel):
    """The log posterior density of the parameters alone, followed by its gradient."""

    def __init__(self, hierarchy: Hierarchy, patterns: tuple[Any, ...]) -> None:
        self.hierarchy, self._patterns = hierarchy, patterns
        layout = Layout(0, 0, 0, 0, hierarchy.quadratic, hierarchy.observations, *patterns)
        predictors = hierarchy.predictors
        self._linear = predictors.kernels(len(layout.directions)) if predictors else ()
        self._parts = hierarchy.newton, hierarchy.adjoint, *self._linear
        handles = zip(Layout._fields, (part.handle for part in self._parts), strict=False)
        self.layout = layout._replace(**dict(handles))  # type: ignore[arg-type]
        self._pickled = dumps(self.layout)
        bound = self._running(integrate, hierarchy.point.size + 1)
        super().__init__(bound.handle, bound.size, bound)
        self.scratch = 1 + hierarchy.latent.size

    def _running(self, routine: Any, length: int) -> Kernel:
        size = self.hierarchy.point.size
        return _bound_to(self._parts, self._pickled, size, routine, length)

    @classmethod
    def of(cls, hierarchy: Hierarchy, dataset: Array, context: Array) -> "IntegratedKernel":
        """Return the kernel for the groups that this context defines."""
        return cls(hierarchy, hierarchy.patterns(dataset, context))

    def for_context(self, dataset: Array, context: Array) -> "IntegratedKernel":
        return self.of(self.hierarchy, dataset, context)

    @property
    def compiled(self) -> bool:
        return all(part.compiled for part in self._parts)

    def sampled(
        self, points: Array, dataset: Array, context: Array, rng: np.random.Generator
    ) -> Array:
        if self.hierarchy.quadratic:
            return super().sampled(points, dataset, context, rng)
        kernel = self._running(weigh, 1)
        count, found = self.hierarchy.latent.size, []
        for rows in np.array_split(points, 1 + len(points) * (count + dataset.size) // _CHUNK):
            noise = rng.standard_normal((len(rows), count))
            found.append(
                kernel(rows, np.hstack([np.tile(dataset, (len(rows), 1)), noise]), context)
            )
        return np.concatenate(found)[:, 0]

    def conditional(self, points: Array, datasets: Array, noise: Array, context: Array) -> Array:
        """Each row of `noise` has standard Normal numbers for one or more draws."""
        kernel = self._running(draw, noise.shape[1])
        found = kernel(points, np.hstack([datasets, noise]), context)
        return found.reshape(-1, self.hierarchy.latent.size)

    def complete(self, point: Array, latent: Array, dataset: Array, context: Array) -> Array:
        """Return f at given latent values, its gradient, and its slope as they all shift."""
        size, length = point.size, self.hierarchy.edges[-1]
        rows = np.tile(latent + 1.0, (len(self.layout.directions), 1))
        rows[0] = latent
        here, shifted = rows[:2]
        if self._linear:
            places = design_places(len(rows), self.hierarchy.edges)
            here, shifted = self._linear[0](point, rows.ravel(), context)[0, places[:2]]
        inputs = np.concatenate([point, here, np.zeros(3 * length), [1.0]])
        out, slopes = np.split(self.hierarchy.adjoint(inputs, dataset, context)[0], [1 + size])
        if self._linear:
            weighted = np.append(point, np.zeros(places.size))
            weighted[size + places[0]] = slopes
            out[1:] += self._linear[1](weighted, rows.ravel(), context)[0]
        return np.append(out, slopes @ (shifted - here))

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

"""A model's density as a function of its predictors, in the form that each approximation needs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.latent import elbo, laplace, sampling, variational
from pymc_calibrate.core.latent.envelope import arrange
from pymc_calibrate.core.latent.products import design_places, design_runs, hessian_runs
from pymc_calibrate.core.latent.sparsity import MOST_LINKED, colour, find_pattern
from pymc_calibrate.core.native.kernels import Kernel
from pymc_calibrate.errors import CalibrationError

Links = Callable[[Array, Array, Array], NDArray[np.bool_]]
"""Maps (vector, data set, context) to where a matrix times that vector can ever be non-zero."""

Patterns = dict[str, Any]
"""The arrays of a layout, by the names of its fields."""


class Predictors(Protocol):
    """The map from latent values to predictors η. The first predictors are those values."""

    def kernels(self, rows: int) -> tuple[Kernel, Kernel]:
        """Return the map for so many rows of latent values, and its adjoint."""


class Routines(NamedTuple):
    """An approximation's compiled loops: for the integral, for draws, and for their weights."""

    integrate: Any
    draw: Any
    weigh: Any


@dataclass(frozen=True, eq=False)
class Hierarchy(ABC):
    """The log density f of the parameters, the latent values and the data, as a function of η.

    Attributes
    ----------
    design_links, weight_links
        Those of A, the slopes of η in the latent values, and of W, the Hessian of f in η.
    edges
        Where each array of predictors starts in η, and last its length.
    point, latent
        The model's initial values.
    observations
        Their number.
    """

    routines: ClassVar[Routines]

    design_links: Links
    weight_links: Links
    edges: tuple[int, ...]
    point: Array
    latent: Array
    observations: int

    def patterns(self, dataset: Array, context: Array) -> Patterns:
        """Find the sparse structure of the groups that this context defines."""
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
        return {
            "edges": np.array(self.edges),
            "design_runs": design_runs(stored, places),
            "hessian_runs": hessian_runs(stored, places, weights, of_weights, ends),
            "ends": ends,
            "order": order.astype(np.int64),
            "initial": self.latent[order],
            "directions": 1.0 * (np.arange(-1, len(stored))[:, None] == of_design),
            "probes": 1.0 * (np.arange(of_weights.max() + 1)[:, None] == of_weights),
        }

    @property
    def is_exact(self) -> bool:
        """Whether the approximation gives the integral itself."""
        return False

    @abstractmethod
    def laid_out(self, patterns: Patterns) -> tuple[Any, tuple[Kernel, ...]]:
        """Return the layout that the routines take, and the kernels that it points to."""

    @abstractmethod
    def complete(
        self, layout: Any, point: Array, latent: Array, dataset: Array, context: Array
    ) -> Array:
        """Return f at given latent values, its gradient, and its slope as they all shift."""


def _filled(kind: Any, patterns: Patterns, *first: Any) -> Any:
    return kind(*first, *(patterns[name] for name in kind._fields[len(first) :]))


@dataclass(frozen=True, eq=False)
class LaplaceHierarchy(Hierarchy):
    """A density whose predictors are linear, η = b + Au.

    Attributes
    ----------
    newton
        Maps (point, η and d; data set; context) to ∇f, W d and ∇(dᵀW d), all in η.
    adjoint
        Maps (point, η, d, s, a and w; data set; context) to f, and then the gradient of
        w f + a·∇f + sᵀW d in the point and in η.
    predictors
        None if η is just the latent values. The map takes (point, rows, context) to η for each
        row, array after array. Its adjoint takes (point and weights; rows; context) to the
        gradient in the point of their weighted sum.
    quadratic
        Whether W is free of η, so that one Newton step is exact.
    """

    routines = Routines(laplace.integrate, sampling.draw, sampling.weigh)

    newton: Kernel
    adjoint: Kernel
    predictors: Predictors | None
    quadratic: bool

    @property
    def is_exact(self) -> bool:
        return self.quadratic

    def laid_out(self, patterns: Patterns) -> tuple[laplace.Layout, tuple[Kernel, ...]]:
        linear = self.predictors.kernels(len(patterns["directions"])) if self.predictors else ()
        parts = self.newton, self.adjoint, *linear
        handles = [*(part.handle for part in parts), 0, 0][:4]
        return _filled(laplace.Layout, patterns, *handles, self.quadratic, self.observations), parts

    def complete(
        self, layout: laplace.Layout, point: Array, latent: Array, dataset: Array, context: Array
    ) -> Array:
        size, length = point.size, self.edges[-1]
        rows = np.tile(latent + 1.0, (len(layout.directions), 1))
        rows[0] = latent
        here, shifted = rows[:2]
        if self.predictors:
            forward, backward = self.predictors.kernels(len(rows))
            places = design_places(len(rows), self.edges)
            here, shifted = forward(point, rows.ravel(), context)[0, places[:2]]
        inputs = np.concatenate([point, here, np.zeros(3 * length), [1.0]])
        out, slopes = np.split(self.adjoint(inputs, dataset, context)[0], [1 + size])
        if self.predictors:
            weighted = np.append(point, np.zeros(places.size))
            weighted[size + places[0]] = slopes
            out[1:] += backward(weighted, rows.ravel(), context)[0]
        return np.append(out, slopes @ (shifted - here))


@dataclass(frozen=True, eq=False)
class VariationalHierarchy(Hierarchy):
    """A density that is a sum over its predictors, which may be any function of the latent values.

    Attributes
    ----------
    slopes
        Maps (point and η; data set; context) to f, and then its gradient in both.
    predictors
        The map takes (point and latent values; rows; context) to η and then its slope along each
        row but the first, array after array. Its adjoint takes weights after the latent values,
        and gives the gradient of the weighted sum in the point and in the latent values.
    """

    routines = Routines(variational.integrate, variational.draw, variational.weigh)

    slopes: Kernel
    predictors: Predictors

    def laid_out(self, patterns: Patterns) -> tuple[elbo.Layout, tuple[Kernel, ...]]:
        if len(patterns["probes"]) > 1:
            raise CalibrationError(
                "These data tie together rows that were independent in the data that the model was "
                "compiled on, so its effects need another integral. Build the model on these data."
            )
        parts = self.slopes, *self.predictors.kernels(len(patterns["directions"]))
        handles = (part.handle for part in parts)
        return _filled(elbo.Layout, patterns, *handles, self.observations), parts

    def complete(
        self,
        layout: elbo.Layout,
        point: Array,
        latent: Array,
        dataset: Array,
        context: Array,
    ) -> Array:
        rows, size = layout.directions, point.size
        forward, backward = self.predictors.kernels(len(rows))
        places, inputs = design_places(len(rows), self.edges), np.append(point, latent)
        predictors = forward(inputs, rows.ravel(), context)[0, places[0]]
        [out] = self.slopes(np.append(point, predictors), dataset, context)
        weights = np.zeros(places.size)
        weights[places[0]] = out[1 + size :]
        [through] = backward(np.append(inputs, weights), rows.ravel(), context)
        return np.hstack([out[0], out[1 : 1 + size] + through[:size], through[size:].sum()])

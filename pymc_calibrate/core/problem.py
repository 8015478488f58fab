"""What the method needs to know of a model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_calibrate.core.arrays import Array, Seeds
from pymc_calibrate.core.native.kernels import Kernel


class Simulator(Protocol):
    """Draws data sets. Equal seeds at nearby points should give nearby data."""

    def __call__(self, points: Array, seeds: Seeds, context: Array) -> Array:
        """Return one flat data set for each seed, at one point or at a point for each."""


class Outline(NamedTuple):
    """What a fit of the likelihood knows of the prior, for each coordinate.

    The `hyperparameters` only shape the prior of other coordinates. Those can make up for any
    change in them, so that the data keep their law.
    """

    centres: Array
    widths: Array
    hyperparameters: tuple[int, ...]


def conditioned_on(simulator: Any, observed: Array) -> Simulator:
    """Return a simulator for these observations. One that reads them has a method of this name."""
    return simulator.conditioned_on(observed) if hasattr(simulator, "conditioned_on") else simulator


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its observations, on the unconstrained scale.

    Attributes
    ----------
    density
        Maps (point, data set, context) to the log posterior density followed by its gradient.
    observed
        The observations, as one flat data set.
    context
        Whatever else the kernels read, such as predictors. Its first entry is `prior_weight`.
    discrete
        Whether a statistic can tie with its observed value.
    expected_density
        Like `density`, averaged over the data sets drawn at a second point, which it takes in
        place of the data set. With it, Wald statistics use the expected information.
    prior_outline
        For statistics that fit the likelihood.
    approximate
        Whether the density rests on a numerical integral.
    """

    density: Kernel
    simulator: Simulator
    observed: Array
    context: Array
    discrete: bool = False
    expected_density: Kernel | None = None
    prior_outline: Outline | None = None
    approximate: bool = False

    @property
    def size(self) -> int:
        """The number of unconstrained parameters."""
        return self.density.size - 1

    @property
    def prior_weight(self) -> float:
        """The power to which the prior is raised: 1 in the posterior, and 0 in the likelihood."""
        return float(self.context[0])

    def tempered(self, prior_weight: float) -> "Problem":
        """Return the problem with its prior raised to another power."""
        return replace(self, context=np.append(prior_weight, self.context[1:]))

    @cached_property
    def without_prior(self) -> Array:
        """The context in which `density` is the likelihood."""
        return self.tempered(0.0).context

    def with_context(self, context: Array) -> "Problem":
        """Return the problem for other predictors of the same shape."""
        if np.array_equal(context, self.context):
            return self
        density = self.density.for_context(self.observed, context)
        return replace(self, density=density, context=context)

    def with_observed(self, observed: Array) -> "Problem":
        """Return the problem that a user with these observations would have."""
        return replace(self, observed=observed, simulator=conditioned_on(self.simulator, observed))

    def log_density(self, points: Array, datasets: Array | None = None) -> Array:
        """Return rows of the log posterior density and its gradient."""
        return self.density(points, self.observed if datasets is None else datasets, self.context)

    def log_likelihood(self, points: Array, datasets: Array) -> Array:
        """Return rows of the log likelihood and its gradient."""
        return self.density(points, datasets, self.without_prior)

    def simulate(self, points: Array, seeds: Seeds) -> Array:
        """Return one data set for each seed."""
        return self.simulator(points, seeds, self.context)


@dataclass(frozen=True)
class Focus:
    """A scalar function of the parameters.

    Without a kernel it is the coordinate `index`. A kernel maps (point, [index], context) to the
    scalar followed by its gradient. Scalars that share one may have a second, `together`, which
    gives all their values at once.
    """

    index: int
    kernel: Kernel | None = None
    together: Kernel | None = None

    def __call__(self, points: Array, context: Array) -> Array:
        """Return rows of the scalar and its gradient."""
        if self.kernel is not None:
            return self.kernel(points, [self.index], context)
        points = np.atleast_2d(points)
        rows = np.zeros((len(points), points.shape[1] + 1))
        rows[:, 0] = points[:, self.index]
        rows[:, self.index + 1] = 1.0
        return rows


def are_curved(foci: tuple[Focus, ...]) -> bool:
    """Tell whether any scalar is more than a coordinate, so that its slices may bend."""
    return any(focus.kernel for focus in foci)


def evaluate_foci(foci: tuple[Focus, ...], point: Array, context: Array) -> tuple[Array, Array]:
    """Return the scalars' values at one point, and their Jacobian."""
    rows = np.array([focus(point, context)[0] for focus in foci]).reshape(-1, point.size + 1)
    return rows[:, 0], rows[:, 1:]


def values_of(foci: tuple[Focus, ...], points: Array, context: Array) -> Array:
    """Return rows of scalars that are coordinates, or have one kernel `together`."""
    points = np.atleast_2d(points)
    together = next((focus.together for focus in foci if focus.kernel), None)
    if together is None:
        return points[:, [focus.index for focus in foci]]
    columns = [focus.index + (0 if focus.kernel else together.size) for focus in foci]
    return np.hstack([together(points, [0.0], context), points])[:, columns]


def new_seeds(rng: np.random.Generator, count: int) -> Seeds:
    """Draw a seed for each data set, so that no result depends on how work is divided."""
    return rng.integers(2**64, size=count, dtype=np.uint64)

"""A mode with its curvature, and the optimiser's Python side."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting import refit
from pymc_calibrate.core.fitting.barriers import find_barriers
from pymc_calibrate.core.fitting.walls import Walls, straight_walls
from pymc_calibrate.core.native.kernels import Kernel, as_rows
from pymc_calibrate.core.problem import Focus, Problem, are_curved, evaluate_foci
from pymc_calibrate.core.search.manifolds import Height

EXACT = 1e-12
"""The Newton decrement at which a fit to the observed data stops."""

_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Frame:
    """Local coordinates: a point is `origin + local @ basis`."""

    origin: Array
    basis: Array

    @cached_property
    def inverse(self) -> Array:
        """The inverse of `basis`, found after scaling, as parameters may differ by 1e12."""
        scale = np.linalg.norm(self.basis, axis=-2, keepdims=True)
        return np.linalg.inv(self.basis / scale) / scale.mT

    def to_point(self, local: Array) -> Array:
        """Map local coordinates, or rows of them, to parameters."""
        return self.origin + local @ self.basis

    def to_local(self, point: Array) -> Array:
        """Map parameters, or rows of them, to local coordinates."""
        return (point - self.origin) @ self.inverse


class Mode(NamedTuple):
    """A local maximum, at the origin of a frame that its Hessian whitens."""

    frame: Frame
    log_density: float


@dataclass(frozen=True, eq=False)
class Fit:
    """The MAP of the observed data.

    Attributes
    ----------
    frame
        Centred on the MAP and whitened by the Hessian there. Where the density levels off, its
        lengths are measured on the side where it falls.
    wald_frame
        The same, whitened by the information that the Wald statistics use.
    beyond
        If the mode is on the edge of the space or at infinity, a point much further on the way to
        it. `log_density` is then the limit, and `point` falls short of it by next to nothing.
    redundant
        Coordinates that a search need not move, since the others give the same null distributions.
    others
        The further modes that could hold part of a region.
    restarts
        If the density has several peaks, the points from the best of which a refit climbs again.
    """

    problem: Problem
    log_density: float
    frame: Frame
    wald_frame: Frame
    beyond: Array | None = None
    redundant: tuple[int, ...] = ()
    others: tuple[Mode, ...] = ()
    restarts: Array | None = None

    @property
    def point(self) -> Array:
        """The MAP."""
        return self.frame.origin

    @property
    def is_mle(self) -> bool:
        """Whether it is the likelihood's fit, with next to no prior."""
        return self.problem.prior_weight < 1.0

    @cached_property
    def walls(self) -> Walls:
        """Where the likelihood levels off along single coordinates, and beside `redundant` ones."""
        errors, rows = np.linalg.norm(self.frame.basis, axis=0), list(self.redundant)
        walls = straight_walls(self.problem, self.point, errors)
        walls.depths[:, rows] = np.minimum(walls.depths[:, rows], errors[rows])
        return walls

    @cached_property
    def barriers(self) -> Array:
        """The edges among the walls that a refit can step straight to."""
        return find_barriers(self.problem, self.walls)

    def heading(self, focus: Focus) -> int:
        """Return the sign in which a scalar runs off toward the limit, or 0 if it settles."""
        if self.beyond is None:
            return 0
        here, there = focus(np.array([self.point, self.beyond]), self.problem.context)
        rest, error = there[0] - here[0], np.linalg.norm(self.frame.basis @ here[1:])
        return int(np.sign(rest)) if abs(rest) > 0.1 * error else 0

    def pdr(self, points: Array) -> tuple[Array, Array]:
        """Return the observed density ratio statistic at each point, and its gradient."""
        rows = self.problem.log_density(points)
        values = np.maximum(2.0 * (self.log_density - rows[:, 0]), 0.0)
        return np.fmin(values, np.inf), -2.0 * rows[:, 1:]  # `fmin` turns NaN into infinity.


def local_height(function: Callable[[Array], tuple[Array, Array]], frame: Frame) -> Height:
    """Express a statistic with its gradient in a frame's coordinates."""

    def height(local: Array) -> tuple[float, Array]:
        values, gradients = function(frame.to_point(local))
        return values[0], frame.basis @ gradients[0]

    return height


def _step_at(frame: Frame) -> float:
    """Lengthen the step where the origin is so many standard errors from zero that it rounds."""
    distance = float((np.abs(frame.origin) / np.abs(frame.basis).max(axis=0)).max())
    return min(max(_STEP, (2.0**-52 * distance) ** 0.5), 100.0 * _STEP)


def curvatures(density: Kernel, frame: Frame, datasets: Array, context: Array) -> Array:
    """Return minus the Hessian in local coordinates, for each data set or each row of origins.

    Each may have a basis of its own.
    """
    size, datasets = frame.basis.shape[-1], np.atleast_2d(datasets)
    step = _STEP if frame.origin.ndim > 1 else _step_at(frame)
    origins = np.broadcast_to(frame.origin, (max(len(datasets), frame.origin.size // size), size))
    rows = frame.basis.reshape(-1, size, size).swapaxes(0, 1)
    points = origins + step * np.concatenate([rows, -rows])
    # A kernel cycles through the data sets, so each point meets its own.
    gradients = density(points.reshape(-1, size), datasets, context)[:, 1:].reshape(points.shape)
    # In a copy, no product's rounding depends on the number of data sets.
    changes = (gradients[size:] - gradients[:size]).swapaxes(0, 1).copy()
    local = changes @ frame.basis.mT / (2.0 * step)
    return (local + local.mT) / 2.0


def finite_mean(matrices: Array) -> Array:
    """Average those matrices that are finite. Without any, the result is NaN."""
    finite = matrices[np.isfinite(matrices).all(axis=(1, 2))]
    return finite.mean(axis=0) if len(finite) else np.full(matrices.shape[1:], np.nan)


def curvature(density: Kernel, frame: Frame, datasets: Array, context: Array) -> Array:
    """Return minus the Hessian in local coordinates, averaged over the data sets."""
    return finite_mean(curvatures(density, frame, datasets, context))


def whiten(basis: Array, local_curvature: Array, floor: float = 1e-8) -> Array:
    """Return the basis in which the curvature is the identity, as far as it is positive."""
    if not np.isfinite(local_curvature).all() or not local_curvature.any():
        return basis
    values, vectors = np.linalg.eigh(local_curvature)
    values = np.maximum(np.abs(values), floor * np.abs(values).max())
    # The symmetric root turns the basis as little as possible.
    return (vectors / np.sqrt(values)) @ vectors.T @ basis


def align(basis: Array, jacobian: Array) -> Array:
    """Rotate a basis so that its first rows raise the scalars and the others leave them alone."""
    if not jacobian.size or not np.isfinite(jacobian).all():
        return basis
    rotation, triangle = np.linalg.qr(basis @ jacobian.mT, mode="complete")
    signs = np.where(np.diagonal(triangle, axis1=-2, axis2=-1) < 0, -1.0, 1.0)
    rotation[..., : jacobian.shape[-2]] *= signs[..., None, :]
    return rotation.mT @ basis


def focus_table(foci: tuple[Focus, ...]) -> NDArray[np.int64]:
    """Return the scalars as compiled code takes them."""
    rows = [(focus.kernel.handle if focus.kernel else 0, focus.index) for focus in foci]
    return np.array(rows, dtype=np.int64).reshape(-1, 2)


def climb(
    density: Kernel,
    dataset: Array,
    context: Array,
    start: Frame,
    foci: tuple[Focus, ...] = (),
    targets: Array | None = None,
    box: Array | None = None,
    tolerance: float = EXACT,
) -> refit.Refits:
    """Climb from the frame's origin, pulled into the box, holding the scalars at their targets."""
    points = start.origin[None].copy()
    basis = align(start.basis, evaluate_foci(foci, points[0], context)[1])
    held = np.array([] if targets is None else targets, dtype=np.float64)
    if not are_curved(foci):
        # Each aligned row leaves the earlier scalars alone, so one pass reaches the slice.
        for row, focus, target in zip(basis, foci, held, strict=False):
            points += (target - points[0, focus.index]) / row[focus.index] * row
    box = np.repeat([[-np.inf], [np.inf]], points.size, axis=1) if box is None else box
    arrays = points, as_rows(dataset), context, basis, None, focus_table(foci), held, box
    steps = refit.Steps(on_slice=True, free=False, retry=False)
    return refit.refit(steps, (density.handle, 0), density.scratch, *arrays, tolerance)

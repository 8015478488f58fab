"""The bases along which refits step, in which the Hessian is near the identity.

One basis usually serves all data sets drawn at a point. It cannot where their information differs
by orders of magnitude, as with counts whose log mean has a wide random effect. The mean Hessian is
then far too stiff for most of them, and their refits would fail or stop early.
"""

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit, Frame, align, curvatures, finite_mean, whiten
from pymc_calibrate.core.problem import Focus, evaluate_foci, new_seeds

_SEEDS = new_seeds(np.random.default_rng(0), 12)
_UNEVEN = 20.0  # The mean Hessian's size over the least, beyond which no basis is shared.
_FLOOR = 1e-6


class Uneven(Frame):
    """Marks a point whose data sets each need a basis of their own."""


def _starts(fit: Fit, points: Array) -> Frame:
    return Frame(np.clip(points, *fit.walls.starts), fit.frame.basis)


def shared_basis(fit: Fit, foci: tuple[Focus, ...], point: Array) -> Frame:
    """Whiten by the Hessian where refits start, averaged over a few data sets drawn there."""
    problem, basis = fit.problem, fit.frame.basis
    datasets = problem.simulate(point, _SEEDS[: np.clip(120 // problem.size, 2, _SEEDS.size)])
    local = curvatures(problem.density, _starts(fit, point), datasets, problem.context)
    sizes = np.abs(np.diagonal(local, axis1=1, axis2=2)).sum(axis=1)
    sizes = sizes[np.isfinite(sizes)]
    basis = whiten(basis, finite_mean(local), _FLOOR)
    basis = align(basis, evaluate_foci(foci, point, problem.context)[1])
    uneven = sizes.size > 0 and sizes.mean() > _UNEVEN * sizes.min()
    return (Uneven if uneven else Frame)(point, basis)


def own_bases(fit: Fit, foci: tuple[Focus, ...], points: Array, datasets: Array) -> Frame:
    """Return a stack of bases, each whitened by one data set's Hessian at its point."""
    problem, basis = fit.problem, fit.frame.basis
    local = curvatures(problem.density, _starts(fit, points), datasets, problem.context)
    local[~np.isfinite(local).all(axis=(1, 2))] = np.eye(problem.size)
    values, vectors = np.linalg.eigh(local)
    # The floor is in the MAP's units. One relative to the stiffest direction would stiffen all.
    lengths = np.maximum(np.abs(values), _FLOOR)[:, None] ** -0.5
    return aligned(fit, foci, points, (vectors * lengths) @ vectors.mT @ basis)


def aligned(fit: Fit, foci: tuple[Focus, ...], points: Array, bases: Array) -> Frame:
    """Turn a basis, or a stack of them, toward the scalars' gradients at each point."""
    if foci:
        slopes = np.stack([focus(points, fit.problem.context)[:, 1:] for focus in foci], axis=1)
        bases = align(bases, np.nan_to_num(slopes))
    return Frame(points, bases)

"""Checks of the simulator and of posterior draws against the compiled density."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit, Frame
from pymc_calibrate.core.latent.integrated import IntegratedKernel, LatentSimulator
from pymc_calibrate.core.native.kernels import Kernel, as_rows
from pymc_calibrate.core.problem import Problem, new_seeds

_TRIP = 6.5
"""Standard errors. For Normal scores, a false alarm in 500 directions has a chance of 4e-8."""


@dataclass(frozen=True)
class ScoreCheck:
    """How data simulated at the MAP agree with the likelihood.

    Attributes
    ----------
    impossible
        The share of data sets with no finite likelihood.
    biased
        The coordinates along which the score's mean is not zero, worst first.
    variance_ratio
        The score's variance over the likelihood's curvature, or 1 unless they clearly differ.
    """

    impossible: float
    biased: list[int]
    variance_ratio: float


class _CompleteKernel(Kernel):
    """The density of the data and the latent values, with a shift of those as a last parameter."""

    def __init__(self, density: IntegratedKernel) -> None:
        super().__init__(density.parts[0].handle, density.size + 1, density)
        self._density = density

    def __call__(self, first: Any, second: Any, third: Array) -> Array:
        observed, latent = np.split(as_rows(second), [self._density.hierarchy.observations], axis=1)
        points = np.broadcast_to(as_rows(first), (len(latent), self.size - 1))
        rows = zip(points[:, :-1], latent + points[:, -1:], observed, strict=True)
        return np.array([self._density.complete(*row, third) for row in rows])


def _completed(fit: Fit) -> tuple[Problem, Frame]:
    """Count drawn latent values as data: the identities do not hold for an approximate density."""
    problem = fit.problem
    density, simulator = problem.density, problem.simulator
    if not (isinstance(density, IntegratedKernel) and isinstance(simulator, LatentSimulator)):
        return problem, fit.frame
    complete = Problem(
        _CompleteKernel(density),
        lambda points, seeds, context: simulator.complete(points[:-1], seeds, context),
        np.append(problem.observed, density.hierarchy.latent),
        problem.context,
    )
    origin = np.append(fit.point, 0.0)
    datasets = complete.simulate(origin, new_seeds(np.random.default_rng(1), 50))
    spread = np.nan_to_num(complete.log_likelihood(origin, datasets)[:, 1:]).std(axis=0)
    lengths = 1.0 / np.where(spread > 0, spread, 1.0)
    # A separated coefficient's score is next to zero in all but the rarest data sets.
    lengths[:-1] = np.minimum(lengths[:-1], np.linalg.norm(fit.frame.basis, axis=0))
    return complete, Frame(origin, np.diag(lengths))


def check_score(fit: Fit, seed: int = 0) -> ScoreCheck:
    """Test Bartlett's two identities. With one seed for all calls, a verdict never varies."""
    (problem, frame), rng = _completed(fit), np.random.default_rng(seed)
    count = int(np.clip(4_000_000 // problem.observed.size, 200, 1_500))
    count = count if problem.density.compiled else min(count, 400)
    directions = (2.0 * rng.integers(2, size=(count, problem.size)) - 1.0) @ frame.basis
    scores, bends = np.empty((count, problem.size)), np.empty(count)
    chunks = -(-count * problem.observed.size // 500_000)
    for rows in np.array_split(np.arange(count), min(chunks, count)):
        datasets = problem.simulate(frame.origin, new_seeds(rng, rows.size))
        here = problem.log_likelihood(frame.origin, datasets)
        there = problem.log_likelihood(frame.origin + 1e-5 * directions[rows], datasets)
        scores[rows] = np.where(np.isfinite(here[:, :1]), here[:, 1:], np.nan)
        bends[rows] = np.sum((here - there)[:, 1:] * directions[rows], axis=1) / 1e-5
    valid = np.isfinite(scores).all(axis=1) & np.isfinite(bends)
    impossible = 1.0 - float(valid.mean())
    if impossible > 0.5:
        return ScoreCheck(impossible, [], 1.0)
    scores, bends, directions = scores[valid], bends[valid], directions[valid]
    root = np.sqrt(len(scores))

    # Rare events that never came up would leave the sample's spread far too small. The curvature
    # says what it should be.
    information = max(float(bends.mean()), 0.0)
    floor = np.sqrt(information / problem.size) + 0.02
    local = scores @ frame.basis.T
    biased = []
    if (np.abs(local.mean(axis=0)) * root > _TRIP * np.maximum(local.std(axis=0), floor)).any():
        sizes = np.abs(scores.mean(axis=0)) / np.maximum(scores.std(axis=0), 1e-300)
        biased = [int(at) for at in np.argsort(-sizes) if sizes[at] > sizes.max() / 2.0]

    squares = np.sum(scores * directions, axis=1) ** 2
    gap = squares - bends
    spread = max(float(gap.std()), np.sqrt(2.0) * information, 0.2)
    ratio = float(squares.mean() / max(information, 1e-12))
    differs = abs(gap.mean()) * root > _TRIP * spread and not 0.8 < ratio < 1.25
    return ScoreCheck(impossible, biased, ratio if differs else 1.0)


def misfit_coordinates(fit: Fit, draws: Array, gradients: Array) -> list[int]:
    """Return the coordinates along which draws are plainly not from this posterior.

    Over the posterior the gradient has mean zero, and its product with a coordinate has the mean
    -1. The thresholds, a mean as large as its standard deviation and a typical product ten times
    too large, are ones that even a badly mixed chain stays under.
    """
    finite = np.isfinite(gradients).all(axis=1)
    draws, gradients = draws[finite], gradients[finite]
    if len(gradients) < 50:
        return []
    local, products = gradients @ fit.frame.basis.T, -gradients * (draws - np.median(draws, axis=0))
    if not (np.abs(local.mean(axis=0)) < np.maximum(local.std(axis=0), 1.0)).all():
        sizes = np.abs(gradients.mean(axis=0)) * np.linalg.norm(fit.frame.basis, axis=0)
    elif np.median(products.mean(axis=1)) > 10.0:
        sizes = products.mean(axis=0)
    else:
        return []
    return [int(at) for at in np.argsort(-sizes) if sizes[at] > sizes.max() / 2.0]

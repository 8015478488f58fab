"""Fits of the likelihood, with just enough of the prior left to give it a mode."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.fitting.mode import NoModeError, find_mode
from pymc_calibrate.core.problem import Problem

_WEIGHTS = (1e-3, 1e-5, 1e-7, 1e-9)
_PULL = 0.03  # In standard errors. It changes an interval's width by about 0.5% at most.
_FLAT = 1e12


def find_faint_mode(
    problem: Problem, starts: Array, rng: np.random.Generator
) -> tuple[Fit, list[tuple[Array, float]]]:
    """Like `find_mode`, under the first weight at which the prior does not move the fit."""
    for weight in _WEIGHTS:
        faint = replace(problem, context=np.append(weight, problem.context[1:]))
        try:
            fit, rivals = find_mode(faint, starts, rng)
        except NoModeError as error:
            if error.defect == "rough" and weight > _WEIGHTS[-1]:  # It may be the prior's kink.
                continue
            raise
        slopes = faint.log_likelihood(fit.point, faint.observed)[0, 1:]
        if fit.beyond is not None or np.linalg.norm(fit.frame.basis @ slopes) < _PULL:
            break
        starts = np.vstack([fit.point, starts])
    return replace(fit, idle=problem.prior_outline.shapers if problem.prior_outline else ()), rivals


def outline(log_prior: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Return the centres and the widths of independent Normals that resemble a prior.

    Each coordinate is measured over a step on which the prior bends by one, so a kink is no
    obstacle. A coordinate that does not bend has an infinite width.
    """
    [height] = log_prior(start[None])

    def falls(steps: Array) -> Array:
        return height - np.array([log_prior(start + sign * np.diag(steps)) for sign in (1, -1)])

    low, high = np.full(start.size, -40.0), np.full(start.size, 40.0)
    for _ in range(9):
        middle = (low + high) / 2.0
        small = falls(np.exp(middle)).sum(axis=0) < 1.0
        low, high = np.where(small, middle, low), np.where(small, high, middle)
    steps = np.exp(low)
    ahead, behind = falls(steps)
    bent = (ahead + behind > 0) & (steps < _FLAT)
    bends = np.where(bent, ahead + behind, 1.0)
    moves = np.where(bent, np.clip((behind - ahead) / 2.0 / bends, -2.0, 2.0), 0.0)
    return start + steps * moves, np.where(bent, steps / np.sqrt(bends), np.inf)

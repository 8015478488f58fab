"""What is fitted: the posterior, or the likelihood with just enough prior to give it a mode."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit, Frame, Mode, climb
from pymc_calibrate.core.fitting.mode import NoModeError, find_mode
from pymc_calibrate.core.fitting.rescue import AT_MODE
from pymc_calibrate.core.problem import Problem

_WEIGHTS = (1e-3, 1e-5, 1e-7, 1e-9)
_PULL = 0.03  # In standard errors. It changes an interval's width by about 0.5% at most.
_STAYS = 0.2  # In standard errors.
_FLAT = 1e12


def _find_tempered_mode(
    problem: Problem, starts: Array, rng: np.random.Generator
) -> tuple[Fit, list[Mode]]:
    """Like `find_mode`, under the first weight at which the prior does not move the fit.

    The rivals are the likelihood's own. The fit's `others` include those that the prior makes where
    the likelihood rises toward infinity, since they too may hold part of a region.
    """
    for weight in _WEIGHTS:
        tempered = problem.tempered(weight)
        try:
            fit, rivals = find_mode(tempered, starts, rng)
        except NoModeError as error:
            if error.defect == "rough" and weight > _WEIGHTS[-1]:  # It may be the prior's kink.
                continue
            raise
        if fit.beyond is not None or _pull(tempered, fit.frame) < _PULL:
            break
        starts = np.vstack([fit.point, starts])
    rivals = [mode for mode in rivals if _is_own(tempered, mode.frame)]
    redundant = problem.prior_outline.hyperparameters if problem.prior_outline else ()
    return replace(fit, redundant=redundant), rivals


@dataclass(frozen=True, order=True)
class Estimator:
    """What a statistic maximises. `find` returns the fit from some starts, and its rival modes."""

    fitted: str
    find: Callable[[Problem, Array, np.random.Generator], tuple[Fit, list[Mode]]]
    needs_outline: bool = False


MAP = Estimator("posterior", find_mode)
MLE = Estimator("likelihood", _find_tempered_mode, needs_outline=True)


def _pull(problem: Problem, frame: Frame) -> float:
    """Return by how many standard errors the prior has moved a mode."""
    slopes = problem.log_likelihood(frame.origin, problem.observed)[0, 1:]
    return float(np.linalg.norm(frame.basis @ slopes))


def _is_own(problem: Problem, frame: Frame) -> bool:
    """Tell whether a mode stays where it is under a prior that is tempered much further."""
    context = problem.tempered(problem.prior_weight / 100.0).context
    _, [ending], [point] = climb(problem.density, problem.observed, context, frame)
    return bool(ending == AT_MODE and np.linalg.norm(frame.to_local(point)) < _STAYS)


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

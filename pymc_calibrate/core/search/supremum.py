"""The supremum of the p-value function over a manifold: several starts, raced to convergence."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.search.manifolds import Manifold
from pymc_calibrate.core.search.race import (
    CHAINED,
    JUDGING_DRAWS,
    LONE,
    THOROUGH_DRAWS,
    Race,
    Runner,
    Surface,
)
from pymc_calibrate.core.search.settings import SPRSA

_SCREENING_DRAWS = 128
_LEAST_SCREENING = 24
_RIDGE = 0.3  # Damps the directions that the starts hardly span. A pair adds 2 along its own.
_ROUND_STEPS = 10
_WARM_STEPS = 6  # An informed start begins this far down the schedule of step sizes.


@dataclass(frozen=True)
class Supremum:
    """The best point, the ends of other starts, and whether the best had stopped rising."""

    point: Array
    others: tuple[Array, ...] = ()
    converged: bool = True


def find_supremum(
    surface: Surface,
    manifold: Manifold,
    warm: list[Array],
    cold: list[Array],
    settings: SPRSA,
    draws: int,
    rng: np.random.Generator,
    lone: bool = False,
) -> Supremum:
    """Search a manifold for the point with the largest p-value.

    `warm` are solutions of a neighbouring problem and `cold` are guesses, all on the manifold.
    `draws` will stand behind the reported value, and set how much precision is worth buying.
    A `lone` point is not one of a chain whose solutions correct one another.
    """
    race = Race(surface, manifold, settings, draws, rng)
    if not manifold.dimension:
        return _choose(race, warm + cold)
    starts = warm + cold if settings.starts > 1 else (warm + cold)[:1]
    runners = [race.enter(start) for start in starts]
    screening = max(_LEAST_SCREENING, int(_SCREENING_DRAWS * race.effort))
    race.for_each(runners, race.update, screening)
    race.refocus([runner.statistics for runner in runners])
    if settings.adaptive:
        spreads = (race.gain(runner.statistics, runners[0].statistics) for runner in runners[1:])
        alike = all(abs(gain) + 2.0 * error < race.negligible for gain, error in spreads)
        if alike and len(runners) > 1:
            return Supremum(starts[0])  # The statistic is a pivot, or as good as one.
        if warm:
            runners[0].state = replace(runners[0].state, steps=_WARM_STEPS)
        elif (pooled := _pooled_start(race, runners)) is not None:
            runners.append(race.enter(pooled))
            runners[-1].state = replace(runners[-1].state, steps=_WARM_STEPS)
            race.update(runners[-1], screening)
        if draws >= THOROUGH_DRAWS:
            race.schedule = LONE if lone else CHAINED
            race.refocus([runner.statistics for runner in runners])
    if warm and settings.starts > 1:
        others = [runner for runner in runners[1:] if race.adds_to(runner, runners[0])]
        most = max(1, settings.starts // 2 - 1)
        runners = runners[:1] + (race.rank(others, most) if others else [])
    else:
        runners = race.rank(runners, race.places)
    return (
        _adaptive(race, runners, 2 if warm else 3) if settings.adaptive else _fixed(race, runners)
    )


def _pooled_start(race: Race, runners: list[Runner]) -> Array | None:
    """Return the point that a plane through the screened starts' scores puts highest.

    Starts come in opposite pairs and share their seeds, so their scores already hold a gradient.
    """
    points = np.array([runner.best for runner in runners])
    scores = np.array([race.scores(runner.statistics).mean() for runner in runners])
    centre = points.mean(axis=0)
    radius = np.sqrt(np.sum(points.var(axis=0)))
    if len(runners) < 3 or not radius > 0:
        return None
    offsets = (points - centre) / radius
    gram = offsets @ offsets.T + _RIDGE * np.eye(len(runners))
    slope = np.linalg.solve(gram, scores - scores.mean()) @ offsets
    length = np.linalg.norm(slope)
    return race.manifold.place(centre + radius * slope / length) if length > 0 else None


def outdoes(
    surface: Surface,
    manifold: Manifold,
    rival: Array,
    best: Array,
    settings: SPRSA,
    draws: int,
    rng: np.random.Generator,
) -> bool:
    """Tell whether a rival lies on another peak than the best point, which may well be higher."""
    race = Race(surface, manifold, settings, draws, rng)
    if not race.apart(best, rival):
        return False
    runners = [race.enter(point) for point in (rival, best)]
    race.for_each(runners, race.update, int(2 * JUDGING_DRAWS * race.effort))
    samples = [runner.statistics for runner in runners]
    race.refocus(samples)
    return race.gain(*samples)[0] > race.negligible


def _choose(race: Race, points: list[Array]) -> Supremum:
    """Pick among isolated points, drawing more until the choice is clear or does not matter."""
    runners: list[Runner] = []
    for point in points:
        if not any(np.allclose(point, runner.best, atol=1e-6) for runner in runners):
            runners.append(race.enter(point))
    if len(runners) == 1:
        return Supremum(points[0])
    seeds = new_seeds(race.rng, max(race.draws, 2_000))
    counts = np.zeros(len(runners))
    for batch in np.array_split(seeds, 8):
        counts += [
            (race.surface.sample(r.best, batch) >= race.surface.cutoff).sum() for r in runners
        ]
        second, first = np.sort(counts)[-2:]
        if first - second > 4.0 * np.sqrt(first + second):
            break
    return Supremum(runners[np.argmax(counts)].best)


def _adaptive(race: Race, runners: list[Runner], least_rounds: int) -> Supremum:
    settings = race.settings
    dropped: list[Runner] = []
    # Less effort means both fewer steps and smaller batches.
    round_steps = max(4, round(_ROUND_STEPS * race.effort**0.4))
    batch = settings.batch_size * race.effort * _ROUND_STEPS / round_steps
    # A perturbation's signal is shared among the dimensions, so more of them need larger batches.
    batch *= max(1.0, race.manifold.dimension / 10) ** 0.5
    taken, converged = 0, False
    while taken < settings.iterations and not converged:
        growth = min(race.schedule.growth**race.rounds, 8.0)
        count = int(JUDGING_DRAWS * race.effort * growth)
        steps = min(round_steps, settings.iterations - taken)
        race.for_each(runners, race.advance, steps, max(1, round(batch * growth)), count)
        taken, race.rounds = taken + steps, race.rounds + 1
        leader, *rest = race.rank(runners, race.places)
        chasing = []
        for runner in rest:
            lead, error = race.gain(leader.statistics, runner.statistics)
            lead -= race.schedule.patient * runner.gained
            if lead + race.negligible < race.schedule.doubt * error:
                chasing.append(runner)
        dropped = [runner for runner in runners if runner is not leader] + dropped
        runners = [leader, *chasing]
        converged = race.rounds >= least_rounds and leader.converged and not chasing
    best = runners[0]
    others = [runner.best for runner in dropped if race.adds_to(runner, best)]
    return Supremum(best.best, tuple(others[:1]), race.rounds > 1 and best.converged)


def _fixed(race: Race, runners: list[Runner]) -> Supremum:
    settings = race.settings
    last = settings.iterations // 4
    for steps in (settings.iterations - last, last):
        race.for_each(runners, race.advance, steps, settings.batch_size, 1_000)
    best = race.rank(runners, 1)[0]
    return Supremum(best.best, converged=best.converged)

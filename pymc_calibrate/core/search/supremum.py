"""The supremum of the p-value function over a manifold: several starts, raced to convergence."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.search.manifolds import Manifold
from pymc_calibrate.core.search.race import (
    FULL_DRAWS,
    JUDGING_DRAWS,
    MOST_GROWTH,
    Race,
    Runner,
    Surface,
)
from pymc_calibrate.core.search.settings import SPRSA

_SCREENING_DRAWS = 128  # At full effort. Screening need only tell good starts from poor ones.
_LEAST_SCREENING = 24  # With fewer, the smoother's width is a guess.
_ROUND_STEPS = 10  # At full effort. Enough to cross the set, and to average.
_GROWTH = 1.6  # Each round has batches so much larger and places so much fewer, at equal cost.
_WARM_STEPS = 6  # A neighbour's solution is near, so it begins this far down the step sizes.
_RESERVES = 2  # Starts that no longer climb, but are still judged: early rankings are noisy.
_UNRESOLVED = 0.4  # A search's spread between seeds, in standard errors of its last comparison.
_LOOKS = 8  # A choice between isolated points may end after each of so many batches.
_CLEAR = 4  # Standard errors. A lead that is looked at so often needs more than two.
_LEAST_CHOOSING = 2_000  # The draws for a choice that no climb can correct.
_LAST_SHARE = 0.25  # Of the steps of a fixed search: enough to show a rise, and well past burn-in.


@dataclass(frozen=True)
class Supremum:
    """The best point, the ends of other starts, and whether the best had stopped rising.

    `error` is how far another search would move the p-value, in standard deviations of one draw.
    `discord` is that of its `Race`.
    """

    point: Array
    others: tuple[Array, ...] = ()
    converged: bool = True
    error: float = 0.0
    discord: float = 0.0


def find_supremum(
    surface: Surface,
    manifold: Manifold,
    warm: list[Array],
    cold: list[Array],
    settings: SPRSA,
    draws: int,
    rng: np.random.Generator,
) -> Supremum:
    """Search a manifold for the point with the largest p-value.

    `warm` are solutions of a neighbouring problem and `cold` are guesses, all on the manifold.
    `draws` will stand behind the reported value, and set how much precision is worth buying.
    """
    race = Race(surface, manifold, settings, draws, rng)
    if not manifold.dimension:
        return _choose(race, warm + cold)
    starts = warm + cold if settings.starts > 1 else (warm + cold)[:1]
    runners = [race.enter(start) for start in starts]
    count = _LEAST_SCREENING
    while count > runners[0].statistics.size:
        race.for_each(runners, race.update, count)
        race.measure(runners)
        count = int(_SCREENING_DRAWS * race.effort)
    places = round(settings.starts * (1.0 + race.effort * settings.adaptive))
    first, runners = runners[0], race.rank(runners)
    if warm:  # The neighbour has had the full race, so its solution meets only the best rivals.
        first.state = replace(first.state, steps=_WARM_STEPS * settings.adaptive)
        runners = [first, *(runner for runner in runners if race.adds_to(runner, first))]
        places = max(2, settings.starts // 2)
    elif settings.adaptive and draws >= FULL_DRAWS:
        race.lengthen_steps()
    return _adaptive(race, runners, places) if settings.adaptive else _fixed(race, runners[:places])


def _choose(race: Race, points: list[Array]) -> Supremum:
    """Pick among isolated points, drawing more until the choice is clear or does not matter."""
    runners: list[Runner] = []
    for point in points:
        if not any(np.allclose(point, runner.best, atol=1e-6) for runner in runners):
            runners.append(race.enter(point))
    if len(runners) == 1:
        return Supremum(points[0])
    seeds = new_seeds(race.rng, max(race.draws, _LEAST_CHOOSING))
    counts = np.zeros(len(runners))
    for batch in np.array_split(seeds, _LOOKS):
        counts += [
            (race.surface.sample(r.best, batch) >= race.surface.cutoff).sum() for r in runners
        ]
        second, first = np.sort(counts)[-2:]
        if first - second > _CLEAR * np.sqrt(first + second):
            break
    return Supremum(runners[np.argmax(counts)].best)


def _adaptive(race: Race, runners: list[Runner], places: int) -> Supremum:
    """Climb in rounds until the leader has stopped rising, and then settle who leads."""
    settings, entered, places = race.settings, runners, min(places, len(runners))
    # Less effort means both fewer steps and smaller batches.
    steps = ceil(_ROUND_STEPS * np.sqrt(race.effort))
    batch = settings.batch_size * race.effort * _ROUND_STEPS / steps
    for rounds, taken in enumerate(range(0, settings.iterations, steps)):
        growth, climbing = min(_GROWTH**rounds, MOST_GROWTH), ceil(places / _GROWTH**rounds)
        count, last = int(JUDGING_DRAWS * race.effort * growth), places <= _GROWTH ** (rounds + 1)
        climb = min(steps, settings.iterations - taken), max(1, round(batch * growth)), count
        race.for_each(runners[:climbing], race.advance, *climb)
        runners = race.contenders(runners[: climbing + _RESERVES], count)
        converged = rounds > 0 and runners[0].converged  # One round alone is no evidence.
        if converged and (last or len(runners) == 1):
            break
    # It could not tell apart two points that differ by much less.
    error = _UNRESOLVED * np.sqrt(race.discord / count)
    while len(runners) > 1 and (count := 2 * count) <= race.enough:
        runners = race.contenders(runners, count)
    others = sorted(entered, key=lambda runner: -runner.statistics.size)
    points = [runner.best for runner in others if race.adds_to(runner, runners[0])]
    return Supremum(runners[0].best, tuple(points[:1]), converged, error, race.discord)


def _fixed(race: Race, runners: list[Runner]) -> Supremum:
    """Take every step. The last ones show whether the best start was still rising."""
    settings = race.settings
    last = int(_LAST_SHARE * settings.iterations)
    for steps in (settings.iterations - last, last):
        race.for_each(runners, race.advance, steps, settings.batch_size, 2 * JUDGING_DRAWS)
    best = race.rank(runners)[0]
    return Supremum(best.best, converged=best.converged)

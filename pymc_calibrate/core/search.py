"""The supremum of the p-value function over a manifold: several starts, raced to convergence."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import expit

from pymc_calibrate.core.manifolds import Manifold
from pymc_calibrate.core.native import Array, Seeds
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.sensitivity import Split
from pymc_calibrate.core.sprsa import SPRSA, State, step

Sample = Callable[[Array, Seeds], Array]
"""Maps one point, or a point for each seed, to T(Y, θ), with NaN for a failed refit."""

THOROUGH_DRAWS = 5_000
"""From here on the Monte Carlo error is small enough for a lower peak to show beside it."""

_SCREENING_DRAWS = 128
_JUDGING_DRAWS = 512
_ROUND_STEPS = 10
_WARM_STEPS = 6  # A neighbour's solution starts this far down the schedule of step sizes.


@dataclass(frozen=True)
class _Schedule:
    """How a race narrows. Each sequence has an entry for each round, and its last one repeats.

    `places` are the starts that may run, as a share of the setting. `blurs` widen the smoother,
    which shows the lie of the land with less noise but can move its peaks. Batches grow by the
    factor `growth`. A start stays in while it could win within `doubt` standard errors, and in a
    `patient` race also if it would by gaining again what it has just gained.
    """

    places: tuple[float, ...] = (1.0, 0.75, 0.5, 0.25, 0.0)
    blurs: tuple[float, ...] = (1.0,)
    growth: float = 1.6
    doubt: float = 2.0
    patient: bool = False


_QUICK = _Schedule()
_CHAINED = _Schedule(blurs=(2.0, 1.5, 1.0), growth=1.3, doubt=1.0, patient=True)
# No neighbour will offer a lone point a higher peak, so it must find that itself.
_LONE = _Schedule((2.0, 1.0, 0.75, 0.5, 0.5, 0.25, 0.0), (2.0, 2.0, 1.5, 1.5, 1.0), patient=True)


def _in_turn(tasks: Sequence[Callable[[], None]]) -> None:
    for task in tasks:
        task()


@dataclass(frozen=True)
class Surface:
    """The p-value function P(T(Y, θ) ≥ cutoff), in the search's coordinates.

    `observed` maps rows of points to their own cutoffs, for points off the manifold.
    `fork` returns a `sample` that shares no state, for tasks that `together` runs side by side.
    """

    sample: Sample
    cutoff: float
    observed: Callable[[Array], Array]
    split: Split | None = None
    fork: Callable[[], Sample] | None = None
    together: Callable[[Sequence[Callable[[], None]]], None] = _in_turn


@dataclass(frozen=True)
class Supremum:
    """The best point, the ends of other starts, and whether the best had stopped rising."""

    point: Array
    others: tuple[Array, ...] = ()
    converged: bool = True


@dataclass(frozen=True)
class _Smoother:
    """A logistic curve in the root of T, in place of the indicator of T ≥ cutoff.

    The root has much the same spread whatever the dimension. Far in a tail the indicator says
    nothing, so the curve's centre stays within the bulk of the draws.
    """

    centre: float
    width: float
    level: float

    @classmethod
    def fitted(cls, statistics: Array, cutoff: float, smoothing: float) -> "_Smoother":
        roots = np.sqrt(statistics[np.isfinite(statistics)])
        root = np.sqrt(max(cutoff, 0.0))
        if roots.size < 8:
            return cls(root, 0.7 * smoothing, 0.5)
        bottom, low, high, top = np.quantile(roots, [0.1, 0.16, 0.84, 0.97])
        spread = (high - low) / 2.0 or 0.5
        return cls(float(np.clip(root, bottom, top)), smoothing * spread, np.mean(roots >= root))

    def __call__(self, statistics: Array, shift: Array | float = 0.0) -> Array:
        return expit((np.sqrt(statistics) - self.centre - shift) / self.width)


@dataclass
class _Runner:
    """One start, with its best point so far and that point's draws on the judging seeds."""

    state: State
    best: Array
    sample: Sample
    rng: np.random.Generator
    draws: Array = field(default_factory=lambda: np.empty(0))
    calm: bool = False
    gained: float = 0.0


class _Race:
    """Climbs several starts in rounds, judging all of them on one set of seeds."""

    def __init__(
        self,
        surface: Surface,
        manifold: Manifold,
        settings: SPRSA,
        draws: int,
        rng: np.random.Generator,
    ) -> None:
        self.surface, self.manifold, self.settings = surface, manifold, settings
        self.draws, self.rng = draws, rng
        self.seeds = new_seeds(rng, 8 * _JUDGING_DRAWS)
        self.effort = float(np.clip(draws / 10_000, 0.05, 1.0)) ** 0.8
        self.smoother = _Smoother(0.0, 1.0, 0.5)
        self.schedule, self.rounds = _QUICK, 0
        # A short search is mostly Python, which gains nothing from threads.
        self._fork = surface.fork if draws >= THOROUGH_DRAWS and settings.adaptive else None

    def enter(self, start: Array) -> _Runner:
        """Return a runner at this start."""
        if self._fork is None:
            return _Runner(State(start, start), start, self.surface.sample, self.rng)
        return _Runner(State(start, start), start, self._fork(), self.rng.spawn(1)[0])

    def for_each(self, runners: list[_Runner], task: Callable[..., None], *arguments: int) -> None:
        """Give each runner a task. The results do not depend on how many run at once."""
        run = self.surface.together if self._fork else _in_turn
        run([partial(task, runner, *arguments) for runner in runners])

    def now(self, sequence: tuple[float, ...]) -> float:
        """Return this round's entry in a sequence of the schedule."""
        return sequence[min(self.rounds, len(sequence) - 1)]

    @property
    def places(self) -> int:
        """The number of starts that may run in this round."""
        return max(1, int(self.settings.starts * self.now(self.schedule.places)))

    def judge(self, runner: _Runner, point: Array, count: int, known: Array | None = None) -> Array:
        """Return `count` draws at a point, reusing those that are known."""
        known = np.empty(0) if known is None else known
        if known.size >= count:
            return known
        return np.concatenate([known, runner.sample(point, self.seeds[known.size : count])])

    def update(self, runner: _Runner, count: int) -> None:
        """Bring the draws at a runner's best point up to `count`."""
        runner.draws = self.judge(runner, runner.best, count, runner.draws)

    def refocus(self, samples: list[Array]) -> None:
        """Fit the smoother to the sample that lies highest."""
        heights = [np.mean(np.sqrt(np.nan_to_num(sample))) for sample in samples]
        smoothing = (self.settings.smoothing or SPRSA().smoothing) * self.now(self.schedule.blurs)
        self.smoother = _Smoother.fitted(
            samples[np.argmax(heights)], self.surface.cutoff, smoothing
        )

    def scores(self, sample: Array) -> Array:
        """Return the smoothed indicator, in which a failed refit earns nothing."""
        return np.nan_to_num(self.smoother(sample))

    def gain(self, sample: Array, other: Array) -> tuple[float, float]:
        """Return by how much one sample beats another, and the standard error of that."""
        count = min(sample.size, other.size)
        differences = self.scores(sample[:count]) - self.scores(other[:count])
        return float(differences.mean()), float(differences.std() / np.sqrt(count))

    @property
    def negligible(self) -> float:
        """A gain too small to matter beside the reported value's Monte Carlo error."""
        level = np.clip(self.smoother.level, 0.05, 0.9)
        return float(self.settings.tolerance * np.sqrt(level * (1.0 - level) / self.draws))

    def payoff(self, runner: _Runner, points: Array, seeds: Seeds) -> Array:
        """Return the objective that SPRSA differences."""
        statistics = runner.sample(points, seeds)
        cutoff = self.surface.cutoff
        cutoffs = cutoff if self.settings.tangent else self.surface.observed(points)
        if not self.settings.smoothing:
            return np.where(np.isnan(statistics), np.nan, statistics >= cutoffs)
        return self.smoother(statistics, np.sqrt(np.abs(cutoffs)) - np.sqrt(abs(cutoff)))

    def advance(self, runner: _Runner, steps: int, batch_size: int, count: int) -> None:
        """Run one round of SPRSA, and record whether it gained anything."""
        state, payoff, split = runner.state, partial(self.payoff, runner), self.surface.split
        for _ in range(steps):
            state = step(state, payoff, self.manifold, self.settings, batch_size, runner.rng, split)
        # Averaging points on an edge gives one inside it, which may be worse than any of them.
        rim = self.manifold.rim(state.average)
        points = [state.average] if rim is None or rim is state.average else [rim, state.average]
        samples = [self.judge(runner, point, count // 4) for point in points if len(points) > 1]
        choice = int(bool(samples) and self.gain(samples[1], samples[0])[0] > 0)
        sample = self.judge(runner, points[choice], count, samples[choice] if samples else None)
        self.update(runner, count)

        gain, error = self.gain(sample, runner.draws)
        runner.gained = max(gain, 0.0)
        climbing = gain > self.negligible + 2.0 * error
        runner.calm = gain < self.negligible if self.settings.adaptive else not climbing
        if climbing and self.settings.adaptive:
            state = replace(state, averaged=min(state.averaged, 3))  # That was still burn-in.
        # The later average has seen more, so it wins unless the judging speaks against it.
        if gain > -error or not self.settings.adaptive:
            runner.best, runner.draws = points[choice], sample
        runner.state = state

    def apart(self, first: Array, second: Array) -> bool:
        """Tell whether two points could belong to different local maxima."""
        split, gap = self.surface.split, first - second
        if split is not None:
            gap = split.axes[: split.live] @ gap
        return bool(np.linalg.norm(gap) > 0.5 * self.manifold.radius(first))

    def rank(self, runners: list[_Runner], most: int) -> list[_Runner]:
        """Return the best runners that lie apart, best first."""
        self.refocus([runner.draws for runner in runners])
        kept: list[_Runner] = []
        for runner in sorted(runners, key=lambda runner: -self.scores(runner.draws).mean()):
            if len(kept) < most and all(self.apart(runner.best, other.best) for other in kept):
                kept.append(runner)
        return kept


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
    race = _Race(surface, manifold, settings, draws, rng)
    if not manifold.dimension:
        return _choose(race, warm + cold)
    starts = warm + cold if settings.starts > 1 else (warm + cold)[:1]
    runners = [race.enter(start) for start in starts]
    race.for_each(runners, race.update, max(32, int(_SCREENING_DRAWS * race.effort)))
    race.refocus([runner.draws for runner in runners])
    if settings.adaptive:
        spreads = [race.gain(runner.draws, runners[0].draws) for runner in runners[1:]]
        if spreads and max(abs(gain) + 2.0 * error for gain, error in spreads) < race.negligible:
            return Supremum(starts[0])  # The statistic is a pivot, or as good as one.
        if warm:
            runners[0].state = replace(runners[0].state, steps=_WARM_STEPS)
        if draws >= THOROUGH_DRAWS:
            race.schedule = _LONE if lone else _CHAINED
            race.refocus([runner.draws for runner in runners])
    if warm and settings.starts > 1:
        others = [runner for runner in runners[1:] if race.apart(runner.best, warm[0])]
        most = max(1, settings.starts // 2 - 1)
        runners = runners[:1] + (race.rank(others, most) if others else [])
    else:
        runners = race.rank(runners, race.places)
    return (
        _adaptive(race, runners, 2 if warm else 3) if settings.adaptive else _fixed(race, runners)
    )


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
    race = _Race(surface, manifold, settings, draws, rng)
    if not race.apart(best, rival):
        return False
    runners = [race.enter(point) for point in (rival, best)]
    race.for_each(runners, race.update, int(2 * _JUDGING_DRAWS * race.effort))
    samples = [runner.draws for runner in runners]
    race.refocus(samples)
    return race.gain(*samples)[0] > race.negligible


def _choose(race: _Race, points: list[Array]) -> Supremum:
    """Pick among isolated points, drawing more until the choice is clear or does not matter."""
    runners: list[_Runner] = []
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


def _adaptive(race: _Race, runners: list[_Runner], least_rounds: int) -> Supremum:
    settings = race.settings
    dropped: list[_Runner] = []
    # Less effort means both fewer steps and smaller batches.
    round_steps = max(4, round(_ROUND_STEPS * race.effort**0.4))
    batch = settings.batch_size * race.effort * _ROUND_STEPS / round_steps
    # A perturbation's signal is shared among the dimensions, so more of them need larger batches.
    batch *= max(1.0, race.manifold.dimension / 10) ** 0.5
    taken, converged = 0, False
    while taken < settings.iterations and not converged:
        growth = min(race.schedule.growth**race.rounds, 8.0)
        count = int(_JUDGING_DRAWS * race.effort * growth)
        steps = min(round_steps, settings.iterations - taken)
        race.for_each(runners, race.advance, steps, max(1, round(batch * growth)), count)
        taken, race.rounds = taken + steps, race.rounds + 1
        leader, *rest = race.rank(runners, race.places)
        chasing = []
        for runner in rest:
            lead, error = race.gain(leader.draws, runner.draws)
            lead -= race.schedule.patient * runner.gained
            if lead + race.negligible < race.schedule.doubt * error:
                chasing.append(runner)
        dropped = [runner for runner in runners if runner is not leader] + dropped
        runners = [leader, *chasing]
        converged = race.rounds >= least_rounds and leader.calm and not chasing
    best = runners[0]
    others = [runner.best for runner in dropped if race.apart(runner.best, best.best)]
    return Supremum(best.best, tuple(others[:1]), race.rounds > 1 and best.calm)


def _fixed(race: _Race, runners: list[_Runner]) -> Supremum:
    settings = race.settings
    last = settings.iterations // 4
    for steps in (settings.iterations - last, last):
        race.for_each(runners, race.advance, steps, settings.batch_size, 1_000)
    best = race.rank(runners, 1)[0]
    return Supremum(best.best, converged=best.calm)

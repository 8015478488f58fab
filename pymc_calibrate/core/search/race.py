"""One race of several starts: how each climbs in a round, and how they are compared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import expit

from pymc_calibrate.core.arrays import Array, Seeds
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.search.manifolds import Manifold
from pymc_calibrate.core.search.sensitivity import Split
from pymc_calibrate.core.search.settings import SPRSA
from pymc_calibrate.core.search.sprsa import State, sprsa

Sample = Callable[[Array, Seeds], Array]
"""Maps one point, or a point for each seed, to T(Y, θ), with NaN for a failed refit."""

THOROUGH_DRAWS = 5_000
"""From here on the Monte Carlo error is small enough for a lower peak to show beside it."""

JUDGING_DRAWS = 512


@dataclass(frozen=True)
class Schedule:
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


QUICK = Schedule()
CHAINED = Schedule(blurs=(2.0, 1.5, 1.0), growth=1.3, doubt=1.0, patient=True)
# No neighbour will offer a lone point a higher peak, so it must find that itself.
LONE = Schedule((2.0, 1.0, 0.75, 0.5, 0.5, 0.25, 0.0), (2.0, 2.0, 1.5, 1.5, 1.0), patient=True)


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
        # `np.quantile` is several times slower, and other threads wait for this.
        ranks = np.array([0.1, 0.16, 0.84, 0.97]) * (roots.size - 1)
        bottom, low, high, top = np.interp(ranks, np.arange(roots.size), np.sort(roots))
        spread = (high - low) / 2.0 or 0.5
        return cls(float(np.clip(root, bottom, top)), smoothing * spread, np.mean(roots >= root))

    def __call__(self, statistics: Array, shift: Array | float = 0.0) -> Array:
        return expit((np.sqrt(statistics) - self.centre - shift) / self.width)


@dataclass
class Runner:
    """One start, with its best point so far and that point's draws on the judging seeds."""

    state: State
    best: Array
    sample: Sample
    rng: np.random.Generator
    statistics: Array = field(default_factory=lambda: np.empty(0))
    converged: bool = False
    gained: float = 0.0


class Race:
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
        self.seeds = new_seeds(rng, 8 * JUDGING_DRAWS)
        self.effort = float(np.clip(draws / 10_000, 0.05, 1.0)) ** 0.8
        self.smoother = _Smoother(0.0, 1.0, 0.5)
        self.schedule, self.rounds = QUICK, 0
        # A short search is mostly Python, which gains nothing from threads. One that leaves the
        # tangent space asks for `observed`, whose caches the runners would share.
        apart = draws >= THOROUGH_DRAWS and settings.adaptive and settings.tangent
        self._fork = surface.fork if apart else None

    def enter(self, start: Array) -> Runner:
        """Return a runner at this start."""
        if self._fork is None:
            return Runner(State(start, start), start, self.surface.sample, self.rng)
        return Runner(State(start, start), start, self._fork(), self.rng.spawn(1)[0])

    def for_each(self, runners: list[Runner], task: Callable[..., None], *arguments: int) -> None:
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

    def judge(self, runner: Runner, point: Array, count: int, known: Array | None = None) -> Array:
        """Return `count` draws at a point, reusing those that are known."""
        known = np.empty(0) if known is None else known
        if known.size >= count:
            return known
        return np.concatenate([known, runner.sample(point, self.seeds[known.size : count])])

    def update(self, runner: Runner, count: int) -> None:
        """Bring the draws at a runner's best point up to `count`."""
        runner.statistics = self.judge(runner, runner.best, count, runner.statistics)

    def refocus(self, samples: list[Array]) -> None:
        """Fit the smoother to the sample that lies highest."""
        heights = [np.sqrt(np.fmax(sample, 0.0)).sum() / sample.size for sample in samples]
        smoothing = (self.settings.smoothing or SPRSA().smoothing) * self.now(self.schedule.blurs)
        self.smoother = _Smoother.fitted(
            samples[np.argmax(heights)], self.surface.cutoff, smoothing
        )

    def scores(self, sample: Array) -> Array:
        """Return the smoothed indicator, in which a failed refit earns nothing."""
        return np.fmax(self.smoother(sample), 0.0)

    def gain(self, sample: Array, other: Array) -> tuple[float, float]:
        """Return by how much one sample beats another, and the standard error of that."""
        count = min(sample.size, other.size)
        differences = self.scores(sample[:count]) - self.scores(other[:count])
        mean = differences.sum() / count
        differences -= mean
        return float(mean), float(np.sqrt(differences @ differences) / count)

    @property
    def negligible(self) -> float:
        """A gain too small to matter beside the reported value's Monte Carlo error."""
        level = min(max(self.smoother.level, 0.05), 0.9)
        return float(self.settings.tolerance * np.sqrt(level * (1.0 - level) / self.draws))

    def payoff(self, runner: Runner, points: Array, seeds: Seeds) -> Array:
        """Return the objective that SPRSA differences."""
        statistics = runner.sample(points, seeds)
        cutoff = self.surface.cutoff
        cutoffs = cutoff if self.settings.tangent else self.surface.observed(points)
        if not self.settings.smoothing:
            return np.where(np.isnan(statistics), np.nan, statistics >= cutoffs)
        return self.smoother(statistics, np.sqrt(np.abs(cutoffs)) - np.sqrt(abs(cutoff)))

    def advance(self, runner: Runner, steps: int, batch_size: int, count: int) -> None:
        """Run one round of SPRSA, and record whether it gained anything."""
        payoff, split = partial(self.payoff, runner), self.surface.split
        state = sprsa(
            payoff, self.manifold, runner.state, self.settings, steps, batch_size, runner.rng, split
        )
        # Averaging points on an edge gives one inside it, which may be worse than any of them.
        rim = self.manifold.rim(state.average)
        points = [state.average] if rim is None or rim is state.average else [rim, state.average]
        samples = [self.judge(runner, point, count // 4) for point in points if len(points) > 1]
        choice = int(bool(samples) and self.gain(samples[1], samples[0])[0] > 0)
        sample = self.judge(runner, points[choice], count, samples[choice] if samples else None)
        self.update(runner, count)

        gain, error = self.gain(sample, runner.statistics)
        runner.gained = max(gain, 0.0)
        climbing = gain > self.negligible + 2.0 * error
        runner.converged = gain < self.negligible if self.settings.adaptive else not climbing
        if climbing and self.settings.adaptive:
            state = replace(state, averaged=min(state.averaged, 3))  # That was still burn-in.
        # The later average has seen more, so it wins unless the judging speaks against it.
        if gain > -error or not self.settings.adaptive:
            runner.best, runner.statistics = points[choice], sample
        runner.state = state

    def apart(self, first: Array, second: Array) -> bool:
        """Tell whether two points could belong to different local maxima."""
        return bool(np.linalg.norm(first - second) > 0.5 * self.manifold.radius(first))

    def adds_to(self, runner: Runner, other: Runner) -> bool:
        """Tell whether a runner is worth a place beside another.

        One that lies apart only where the statistic hardly changes must show that it is higher.
        """
        split, gap = self.surface.split, runner.best - other.best
        if split is not None:
            gap = gap @ split.axes[: split.live].T @ split.axes[: split.live]
        return self.apart(runner.best, runner.best - gap) or (
            self.apart(runner.best, other.best)
            and self.gain(runner.statistics, other.statistics)[0] > self.negligible
        )

    def rank(self, runners: list[Runner], most: int) -> list[Runner]:
        """Return the best runners that lie apart, best first."""
        self.refocus([runner.statistics for runner in runners])
        kept: list[Runner] = []
        for runner in sorted(runners, key=lambda runner: -self.scores(runner.statistics).mean()):
            if len(kept) < most and all(self.adds_to(runner, other) for other in kept):
                kept.append(runner)
        return kept

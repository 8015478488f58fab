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

JUDGING_DRAWS = 512
"""The draws that compare points after a first round, at full effort."""

MOST_GROWTH = 8
"""Batches stop growing at this multiple, where a round costs about as much as a reported value."""

FULL_DRAWS = 10_000
"""The default `draws`, which buy a full search. With more, it only stops later."""

ROUGH = 0.7
"""With this much discord, a search may miss a peak and show no sign of it."""

_LEAST_SHARE = 0.05  # Of `FULL_DRAWS`. Smaller batches would give no gradient.
_EFFORT_POWER = 0.8  # Below 1, since the search's shortfall grows faster than the draws' error.
_BULK = 0.16, 0.84  # The quantiles that lie one standard deviation from a Normal's mean.
_TAIL = 0.03  # Beyond this quantile, a small sample has no draws to steer by.
_SURE = 2.5  # Standard errors, for a lead that is looked at in every round.
_NOISE = 0.06  # A climb needs this many draws for each reported one, at unit discord and tolerance.
_ENOUGH = 0.7  # A choice needs this many, at unit discord.
_SHARPEST = 0.2  # The least share of the smoother's width with which points are compared.
_GLANCE = 4  # Choosing between two near points takes this many times fewer draws than judging.
_SAME_PEAK = 0.5  # In radii. Nearer starts end at the same point.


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
    nothing, so the curve's centre stays among the draws. `level` is the p-value, kept off 0 and 1.
    """

    centre: float
    width: float
    level: float

    @classmethod
    def fitted(cls, statistics: Array, cutoff: float, smoothing: float) -> "_Smoother":
        roots = np.sqrt(statistics[np.isfinite(statistics)])
        root = np.sqrt(max(cutoff, 0.0))
        if not roots.size:
            return cls(root, smoothing, _TAIL)
        # `np.quantile` is several times slower, and other threads wait for this.
        ranks = np.array([*_BULK, 1.0 - _TAIL]) * (roots.size - 1)
        low, high, top = np.interp(ranks, np.arange(roots.size), np.sort(roots))
        level = np.clip(np.mean(roots >= root), _TAIL, 1.0 - _TAIL)
        return cls(min(root, top), smoothing * (high - low or 1.0) / 2.0, level)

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


class Race:
    """Climbs several starts in rounds, judging all of them on one set of seeds.

    Attributes
    ----------
    discord
        How much the starts differ, draw by draw: 0 if T is the same at all of them, and 1 if it is
        unrelated. A search can gain little where that is small, and sees it from few draws.
    """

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
        self.seeds = new_seeds(rng, MOST_GROWTH * JUDGING_DRAWS)
        self.discord, self.smoother = 1.0, _Smoother(0.0, 1.0, _TAIL)

    @property
    def effort(self) -> float:
        """The share of a full search that is worth spending here."""
        noise = (self.manifold.dimension + 1) * self.discord * _NOISE / self.settings.tolerance**2
        share = self.draws * min(noise, 1.0) / FULL_DRAWS
        return float(np.clip(share, _LEAST_SHARE, 1.0)) ** _EFFORT_POWER

    def lengthen_steps(self) -> None:
        """Step and difference up to twice as far, as the discord grows.

        Short noisy steps only creep along a ridge that rises slowly. Long ones need full batches.
        """
        usual, factor = self.settings, 1.0 + self.discord
        rate, width = factor * usual.learning_rate, factor * usual.perturbation
        self.settings = replace(usual, learning_rate=rate, perturbation=width)

    def enter(self, start: Array) -> Runner:
        """Return a runner at this start."""
        fork = self.surface.fork
        sample = fork() if fork else self.surface.sample
        return Runner(State(start, start), start, sample, self.rng.spawn(1)[0])

    def for_each(self, runners: list[Runner], task: Callable[..., None], *arguments: int) -> None:
        """Give each runner a task. The results do not depend on how many run at once."""
        # Off the tangent space they would share the caches of `observed`.
        run = self.surface.together if self.settings.tangent else _in_turn
        run([partial(task, runner, *arguments) for runner in runners])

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
        smoothing = self.settings.smoothing or SPRSA().smoothing
        top = samples[np.argmax(heights)]
        self.smoother = _Smoother.fitted(top, self.surface.cutoff, smoothing)

    def measure(self, runners: list[Runner]) -> None:
        """Find the discord among starts with equally many draws. One start shows none."""
        samples = [runner.statistics for runner in runners]
        self.refocus(samples)
        if len(samples) > 1:
            scores = np.fmax(self.smoother(np.array(samples)), 0.0)
            self.discord = min(1.0, 2.0 * scores.var(axis=0).mean() / max(scores.var(), 1e-12))

    def scores(self, sample: Array) -> Array:
        """Return the indicator by which points are compared. A failed refit earns nothing.

        Smoothing lets the bulk of T outvote its tail, and takes out little noise where there is
        much discord. So the curve is sharper there.
        """
        width = self.smoother.width * max(1.0 - self.discord, _SHARPEST)
        return np.fmax(replace(self.smoother, width=width)(sample), 0.0)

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
        level = self.smoother.level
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
        runner.state = state = sprsa(
            payoff, self.manifold, runner.state, self.settings, steps, batch_size, runner.rng, split
        )
        point, sample = state.average, None
        # Averaging points on an edge gives one inside it, which may be worse than any of them.
        if (rim := self.manifold.rim(point)) is not None and rim is not point:
            inner, outer = (self.judge(runner, at, count // _GLANCE) for at in (point, rim))
            point, sample = (point, inner) if self.gain(inner, outer)[0] > 0 else (rim, outer)
        sample = self.judge(runner, point, count, sample)
        self.update(runner, count)

        gain, error = self.gain(sample, runner.statistics)
        # A fixed search cannot go on, so it is faulted only for a gain beyond doubt.
        runner.converged = gain < self.negligible + (0.0 if self.settings.adaptive else 2.0 * error)
        # The later average has seen more, so it wins unless the judging speaks against it.
        if gain > -error or not self.settings.adaptive:
            runner.best, runner.statistics = point, sample

    def apart(self, first: Array, second: Array) -> bool:
        """Tell whether two points could belong to different local maxima."""
        return bool(np.linalg.norm(first - second) > _SAME_PEAK * self.manifold.radius(first))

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

    def rank(self, runners: list[Runner]) -> list[Runner]:
        """Return the runners that lie apart, best first."""
        self.refocus([runner.statistics for runner in runners])
        kept: list[Runner] = []
        for runner in sorted(runners, key=lambda runner: -self.scores(runner.statistics).mean()):
            if all(self.adds_to(runner, other) for other in kept):
                kept.append(runner)
        return kept

    def contenders(self, runners: list[Runner], count: int) -> list[Runner]:
        """Judge on so many draws, and return the leader and those that may yet beat it."""
        self.for_each(runners, self.update, count)
        leader, *rest = self.rank(runners)
        leads = [self.gain(leader.statistics, runner.statistics) for runner in rest]
        # In a far tail, a small sample may show no draw on which two points differ.
        return [leader] + [
            runner
            for runner, (lead, error) in zip(rest, leads, strict=True)
            if lead + self.negligible < _SURE * np.hypot(error, self.discord / count)
        ]

    @property
    def enough(self) -> float:
        """The draws after which a wrong choice between two points would cost next to nothing."""
        return min(self.discord * self.draws * _ENOUGH, self.seeds.size)

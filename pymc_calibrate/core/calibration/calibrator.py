"""The calibrated level at one threshold or one slice: set up the search, then report afresh."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.stats import chi2

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration import discrete
from pymc_calibrate.core.calibration.faces import Faces
from pymc_calibrate.core.calibration.starts import AXES, guesses
from pymc_calibrate.core.fitting.fit import Frame, local_height
from pymc_calibrate.core.fitting.region import Least, Region
from pymc_calibrate.core.fitting.walls import highest_limit, typical_limit
from pymc_calibrate.core.problem import are_curved, evaluate_foci, new_seeds
from pymc_calibrate.core.search import sensitivity
from pymc_calibrate.core.search.manifolds import Bounded, LevelSet, Manifold, Plane, Slice
from pymc_calibrate.core.search.race import Sample, Surface, effort
from pymc_calibrate.core.search.settings import SPRSA
from pymc_calibrate.core.search.supremum import Supremum, find_supremum, outdoes
from pymc_calibrate.core.statistics.base import MarginalStatistic, Statistic, ThresholdStatistic
from pymc_calibrate.core.statistics.bounding import Bound
from pymc_calibrate.core.statistics.max_wald import MaxWald
from pymc_calibrate.core.statistics.null import NullSampler, Shares, Tally

_NO_SHARES = Shares()
_FIRST_SEARCH, _LATER_SEARCH = 30_000, 8_000  # Their usual refits, at full effort.
_NEAR_TIE = 0.1  # Fifty times the loosest tolerance of a refit.


@dataclass(frozen=True)
class Plan:
    """How each calibrated level is found. With `plugin` there is no search."""

    draws: int
    method: SPRSA
    plugin: bool = False
    bound: Bound | None = None

    @property
    def added(self) -> float:
        """What bounding the search adds to each level."""
        return self.bound.outside_prob if self.bound else 0.0

    def refits(self, points: int) -> int:
        """Guess the cost of a contour with so many searched points, for the time that is left."""
        method = self.method
        if self.plugin or not method.adaptive:
            fixed = 2 * method.iterations * method.batch_size * method.starts
            return points * (self.draws + (0 if self.plugin else fixed))
        searches = _FIRST_SEARCH + (points - 1) * _LATER_SEARCH
        return points * self.draws + round(effort(self.draws) * searches)


@dataclass(frozen=True, eq=False)
class Anchor:
    """A searched point of a contour.

    `roots` are the sorted roots of the fresh draws of T at `worst`, infinite for failed refits.
    `others` are the ends of other starts. An anchor whose manifold is empty has no `worst`.
    A neighbour that `challenges` a finished anchor replaces it only from a higher peak.
    One that is `unreached` has no fit on its slice, and has the level 1 unless that is empty.
    """

    threshold: float
    tally: Tally | None = None
    worst: Array | None = None
    roots: Array | None = None
    others: tuple[Array, ...] = ()
    converged: bool = True
    ran_away: bool = False
    challenges: "Anchor | None" = None
    shares: Shares = _NO_SHARES
    unreached: bool = False

    @property
    def level(self) -> float:
        """The supremum, before any `outside_prob` is added."""
        if self.tally is None:
            return float(self.threshold == 0)
        return self.tally.value

    @property
    def mcse(self) -> float:
        """The level's Monte Carlo error."""
        return self.tally.mcse if self.tally else 0.0

    @property
    def failed(self) -> float:
        """The share of its refits that failed."""
        return self.tally.failed if self.tally else 0.0


class Calibrator:
    """Finds calibrated levels of one statistic.

    Every reported value uses one set of seeds that no search sees. Sharing them keeps a contour
    smooth, so that its monotone envelope does not collect noise.
    """

    def __init__(self, sampler: NullSampler, plan: Plan, rng: np.random.Generator) -> None:
        self.sampler, self.plan, self._rng = sampler, plan, rng
        self.statistic: Statistic = sampler.statistic
        self.fit = fit = self.statistic.fit
        region = plan.bound.region if plan.bound else self.statistic.region
        self.region = region or Region(fit)
        self._scale = region.frame if region else fit.frame
        self._seeds = new_seeds(rng, plan.draws)
        self._frame = (
            self._scale if plan.method.whiten else Frame(fit.point, np.eye(fit.point.size))
        )
        self._method = plan.method
        if self.statistic.marginal:
            self._method = replace(plan.method, learning_rate=plan.method.marginal_learning_rate)
        self._reported: tuple[Array, Array, Shares] | None = None

    @cached_property
    def _few_outcomes(self) -> bool:
        return discrete.is_coarse(self.fit.problem, self.fit.frame)

    @cached_property
    def coarse(self) -> bool:
        """Whether the contour has visible jumps, so that it must not be interpolated."""
        return self._few_outcomes or discrete.has_ties(self.sampler)

    @cached_property
    def _quick(self) -> NullSampler:
        """The sampler for most draws. Where ties are rare, only those near one need be exact."""
        rarely = self.fit.problem.discrete and not self.coarse
        return self.sampler.roughly() if rarely else self.sampler

    @property
    def far_points(self) -> list[Array]:
        """Where the Wald statistic is largest within the bound. Empty if there is no bound."""
        return self.plan.bound.far if self.plan.bound else []

    @cached_property
    def _guesses(self) -> Array:
        """Steps of one standard error, in the units of the set that is searched."""
        steps = guesses(self.fit) @ self.fit.frame.basis
        return steps / np.linalg.norm(steps @ self._scale.inverse, axis=1, keepdims=True)

    @cached_property
    def _slopes(self) -> Array:
        """The statistic's slopes at the MAP. A fixed or unwhitened search does without."""
        size, method = self.fit.problem.size, self._method
        if not (method.adaptive and method.tangent and method.whiten):
            return np.empty((0, size))
        seeds = new_seeds(self._rng, sensitivity.PROBES)
        return sensitivity.slopes(self._local(self._quick), size, seeds)

    def _split(self, manifold: Manifold, centre: Array) -> sensitivity.Split | None:
        if manifold.dimension < 2:
            return None
        tangent = np.eye(centre.size)  # A level set turns, so it runs in every direction.
        if self.statistic.marginal:
            tangent = manifold.project(self._frame.to_local(centre), tangent)
        return sensitivity.split(self._slopes, tangent)

    def _local(self, sampler: NullSampler) -> Sample:
        return lambda local, seeds: sampler(self._frame.to_point(local), seeds)

    def pilot(self, count: int) -> Array:
        """Return the sorted roots of some draws at the MAP."""
        return _sorted_roots(self._quick(self.fit.point, new_seeds(self._rng, count)))

    def at_threshold(self, threshold: float, neighbour: Anchor | None = None) -> Anchor:
        """Calibrate the region within a threshold."""
        statistic, frame, bound = self.statistic, self._frame, self.plan.bound
        assert isinstance(statistic, ThresholdStatistic)
        if threshold <= 0 or statistic.vanishes:
            return Anchor(0.0, worst=self.fit.point)
        # The MAP of an edge fit falls just short of its limit, and so lies outside tiny regions.
        if self.plan.plugin or threshold <= statistic.observed(self.fit.point)[0]:
            return self._report(threshold, self.fit.point)
        if isinstance(statistic, MaxWald):
            return self._on_faces(statistic, threshold, neighbour)
        manifold: Manifold = LevelSet(
            local_height(statistic.with_gradient, frame), threshold, frame.origin.size
        )
        starts = self.fit.point + np.sqrt(threshold) * self._guesses
        if statistic.region:
            starts = np.vstack([self.region.open_ends(threshold)[:AXES], starts])
        starts = np.vstack([starts, *(mode.frame.origin for mode in self.fit.others)])
        if bound is not None:
            height = local_height(self.region.walled(None), frame)
            placed = [
                manifold.place(x) for x in frame.to_local(np.vstack([*self.far_points, starts]))
            ]
            inside = [x for x in placed if x is not None and height(x)[0] <= bound.limit]
            if inside:
                manifold = Bounded(manifold, height, bound.limit, inside[0])
            elif not (bound.is_open or self._likely_beyond(threshold)):
                return Anchor(threshold)  # Otherwise the level set is searched whole.
            starts = np.vstack([*self.far_points[:3], starts])
        return self._search(threshold, manifold, starts, neighbour, self.fit.point)

    def _likely_beyond(self, threshold: float) -> bool:
        """Tell whether a point of the bound is known to lie outside the threshold's region."""
        assert self.plan.bound is not None
        if not self.far_points:  # The bound's own edge was not found.
            return True
        points = np.vstack([*self.far_points, *(mode.frame.origin for mode in self.fit.others)])
        likely = self.region.ratio(points)[0] <= self.plan.bound.limit
        return bool((likely & (self.statistic.observed(points) > threshold)).any())

    def _on_faces(self, statistic: MaxWald, threshold: float, neighbour: Anchor | None) -> Anchor:
        """Search the boundary of a box of scalars, with the other parameters free."""
        fit, bound = self.fit, self.plan.bound
        radius = np.sqrt(bound.limit if bound else typical_limit(fit.problem.size))
        faces, root = Faces(statistic, self.region, self.sampler.workers), np.sqrt(threshold)
        tips = np.reshape(self.far_points[:3], (-1, fit.problem.size)) - fit.point
        starts = faces.starts(root, np.vstack([tips, radius * self._guesses]))
        limit = bound.limit if bound else highest_limit(fit.problem.size)
        starts = np.vstack([*faces.far_parts(root, limit), starts])
        manifold: Manifold = faces.box(threshold, self._frame, radius)
        if bound is not None:
            likeliest, sure = faces.inside(root, bound.limit)
            tried = starts if likeliest is None else np.vstack([likeliest, starts])
            if found := faces.bounded(manifold, self._frame, tried, bound.limit):
                manifold, starts = found[0], np.vstack([found[1], starts])
            elif likeliest is None and sure:  # In any doubt, all of the boundary is searched.
                return Anchor(threshold)
        anchor = self._search(threshold, manifold, starts, neighbour, fit.point)
        assert anchor.worst is not None
        across = statistic.span @ fit.wald_frame.to_local(anchor.worst)
        return self._judged(anchor, float(across @ across), manifold.dimension)

    def at_values(self, values: Array, neighbour: Anchor | None = None) -> Anchor:
        """Calibrate a marginal statistic on the slice where its scalars take these values."""
        statistic, frame, bound = self.statistic, self._frame, self.plan.bound
        assert isinstance(statistic, MarginalStatistic)
        threshold, solved = statistic.at(values), statistic.profile(values)
        if threshold < 1e-14 or statistic.vanishes:
            return Anchor(0.0, worst=self.fit.point)
        parts: list[Least] = []
        if bound or solved is None or self.region.scatter.may_branch(statistic.foci):
            start = self.fit.point if solved is None else solved[1]
            parts = self.region.parts(statistic.foci, values, start)
            least, likeliest, sure = parts[0]
        limit = bound.limit if bound else highest_limit(self.fit.problem.size)
        if bound is not None and least > limit:
            if sure or (solved is None and self._left_behind(statistic, values, limit)):
                return Anchor(threshold)
            bound = None  # The slice may yet meet the bound, so all of it is searched.
        if solved is None:
            raise UnreachableError(values, sure and least == np.inf)
        lowest, centre = solved
        if statistic.is_level(values):  # Every draw's T ties with the observed one, in effect.
            return self.accepted(threshold, centre)
        elsewhere = [part.point for part in parts if len(parts) > 1 and part.height <= limit]
        if self.plan.plugin:
            return self._report(threshold, centre)
        if len(values) == centre.size:
            return self._report(threshold, self._best_of([centre, *elsewhere], threshold))

        def constraints(local: Array) -> tuple[Array, Array]:
            at, jacobian = evaluate_foci(statistic.foci, frame.to_point(local), context)
            errors = statistic.profile.errors
            return (at - values) / errors, jacobian @ frame.basis.T / errors[:, None]

        context = self.fit.problem.context
        typical = typical_limit(centre.size - len(values))
        radius = np.sqrt(max(bound.limit - least, 1e-6) if bound else typical)
        inside, shape = frame.to_local(centre), Slice if are_curved(statistic.foci) else Plane
        manifold: Manifold = shape(constraints, inside, radius)
        if bound is not None:
            inside = self._middle(manifold, centre, likeliest, min(0.5, radius**2 / 2.0))
            walls = self.region.walls.around(frame.to_point(inside))
            floor = min(least, 0.0)
            height = local_height(self.region.walled(walls, floor), frame)
            manifold = shape(constraints, inside, radius)
            manifold = Bounded(manifold, height, bound.limit - floor, inside)
        # Each guess keeps the part that lies within the slice, stretched to the full radius.
        tangents = manifold.project(inside, self._guesses @ frame.inverse) @ frame.basis
        lengths = np.linalg.norm(tangents @ self._scale.inverse, axis=1)
        tangents = tangents[lengths > 0.05] / lengths[lengths > 0.05, None]
        tips = [
            frame.to_point(inside + manifold.project(inside, frame.to_local(tip)))
            for tip in self.far_points[:3]
        ]
        starts = np.vstack([centre, *elsewhere, *tips, frame.to_point(inside) + radius * tangents])
        anchor = self._search(threshold, manifold, starts, neighbour, frame.to_point(inside))
        return self._judged(anchor, lowest, manifold.dimension)

    def accepted(self, threshold: float, point: Array) -> Anchor:
        """Return an anchor with the level 1, whose roots lower no level between it and another."""
        shares = (np.arange(self.plan.draws) + 0.5) / self.plan.draws
        roots = 2.0 * np.sqrt(threshold) + 1.0 + np.sqrt(chi2.ppf(shares, 1))
        return Anchor(threshold, Tally(roots.size, 0, roots.size), point, roots)

    def _left_behind(self, statistic: MarginalStatistic, values: Array, limit: float) -> bool:
        """Tell whether the way to a slice had surely left the bound before the climbs failed."""
        least = self.region.lowest(statistic.foci, *statistic.profile.last_toward(values))
        return least.sure and least.height > limit

    def _best_of(self, points: list[Array], threshold: float) -> Array:
        """Choose among isolated points, on draws that are not reported."""
        local = self.fit.frame.to_local(np.array(points))
        apart = [
            point
            for at, point in enumerate(points)
            if (np.linalg.norm(local[:at] - local[at], axis=1) > 0.01).all()
        ]
        if len(apart) == 1:
            return points[0]
        seeds, cutoff = new_seeds(self._rng, self.plan.draws), self.statistic.cutoff(threshold)
        return max(apart, key=lambda at: Tally.of(self._quick(at, seeds), cutoff).exceedances)

    def _judged(self, anchor: Anchor, lowest: float, dimension: int) -> Anchor:
        """Mark an unbounded search that ended far above the least density ratio of its set."""
        if self.plan.bound is None and anchor.worst is not None:
            excess = self.fit.pdr(anchor.worst)[0][0] - lowest
            return replace(anchor, ran_away=bool(excess > chi2.isf(1e-6, dimension)))
        return anchor

    def _middle(self, manifold: Manifold, centre: Array, likeliest: Array, slack: float) -> Array:
        """Go from a slice's mode until the likelihood is nearly at its highest there."""
        frame, enough = self._frame, self.region.ratio(likeliest)[0][0] + slack
        for share in np.linspace(0.0, 1.0, 16, endpoint=False):
            local = manifold.place(frame.to_local(centre + share * (likeliest - centre)))
            if local is not None and self.region.ratio(frame.to_point(local))[0][0] <= enough:
                return local
        return frame.to_local(likeliest)

    def _search(
        self,
        threshold: float,
        manifold: Manifold,
        starts: Array,
        neighbour: Anchor | None,
        centre: Array,
    ) -> Anchor:
        frame, statistic = self._frame, self.statistic

        def placed(points: list[Array]) -> list[Array]:
            found = (manifold.place(frame.to_local(point)) for point in points)
            return [point for point in found if point is not None]

        warm = []
        if neighbour is not None and neighbour.roots is not None and neighbour.worst is not None:
            warm = placed([neighbour.worst, *neighbour.others])
        cold = placed(list(starts))
        if not warm + cold:  # The statistic never gets this large, so the region has no boundary.
            return replace(self._report(threshold, centre), converged=False)
        cutoff = float(statistic.cutoff(threshold))
        surface = Surface(
            self._local(self._quick),
            cutoff,
            lambda local: statistic.cutoff(statistic.observed(frame.to_point(local))),
            self._split(manifold, centre),
            lambda: self._local(copy(self._quick)),
            self.sampler.workers.together,
        )
        method, draws = self._method, self.plan.draws
        if neighbour is not None and neighbour.challenges is not None:
            own = frame.to_local(neighbour.challenges.worst)  # type: ignore[arg-type]
            if not warm or not outdoes(surface, manifold, warm[0], own, method, draws, self._rng):
                return neighbour.challenges
            warm, cold = [warm[0], own], []
        polished = manifold.dimension > 0 and method.adaptive and self._few_outcomes
        if polished and manifold.dimension == 1:  # A scatter along a line misses nothing.
            found = Supremum((warm + cold)[0])
        else:
            found = find_supremum(surface, manifold, warm, cold, method, draws, self._rng)
        if polished:
            spread = [found.point, *found.others, *cold]
            best = discrete.polish(self.sampler, frame, manifold, spread, cutoff, draws, self._rng)
            found = Supremum(best)
        anchor = self._report(threshold, frame.to_point(found.point))
        others = tuple(frame.to_point(point) for point in found.others)
        return replace(anchor, others=others, converged=found.converged)

    def _report(self, threshold: float, point: Array) -> Anchor:
        if self._reported is None or not np.array_equal(self._reported[0], point):
            exact = self._few_outcomes and discrete.enumerated(self.sampler, point, self._seeds)
            self._reported = point, *(exact or self._quick.draw(point, self._seeds))
        _, statistics, shares = self._reported
        near = np.flatnonzero(np.abs(statistics - threshold) < _NEAR_TIE)
        if near.size and self._quick is not self.sampler:
            statistics[near] = self.sampler(point, self._seeds[near])
        tally = Tally.of(statistics, self.statistic.cutoff(threshold))
        return Anchor(threshold, tally, point, _sorted_roots(statistics), shares=shares)


class UnreachableError(Exception):
    """No mode was found on a slice. It is `impossible` if the scalars do not take its values."""

    def __init__(self, values: Array, impossible: bool = False) -> None:
        super().__init__(values, impossible)
        self.impossible = impossible


def _sorted_roots(statistics: Array) -> Array:
    return np.sort(np.sqrt(np.where(np.isnan(statistics), np.inf, statistics)).astype(np.float32))

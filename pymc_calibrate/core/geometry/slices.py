"""The slices on which some scalars are fixed, whose places are the scalars' values."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import local_height
from pymc_calibrate.core.fitting.likelihood import Least
from pymc_calibrate.core.fitting.walls import typical_limit
from pymc_calibrate.core.geometry.base import PROBES, Domain, Geometry, Hypothesis
from pymc_calibrate.core.geometry.paths import ScalarPath
from pymc_calibrate.core.geometry.projection import lowest_in, outposts
from pymc_calibrate.core.geometry.space import SearchSpace
from pymc_calibrate.core.levels import Anchor, UnreachableError
from pymc_calibrate.core.problem import are_curved, evaluate_foci
from pymc_calibrate.core.search.manifolds import Manifold, Plane, Restricted, Slice
from pymc_calibrate.core.search.settings import SPRSA

if TYPE_CHECKING:
    from pymc_calibrate.core.calibration.calibrator import Calibrator
    from pymc_calibrate.core.statistics.base import MarginalStatistic
    from pymc_calibrate.core.statistics.one_sided import OneSided


class Slices(Geometry):
    """The geometry of a marginal statistic."""

    statistic: "MarginalStatistic"
    read_at_ends = True

    def settings(self, method: SPRSA) -> SPRSA:
        return replace(method, learning_rate=method.marginal_learning_rate)

    def place_of(self, point: Array) -> Array:
        return self.statistic.values(point)[0]

    def threshold(self, place: Array) -> float:
        return self.statistic.at(place)

    def path(self, sign: int = 0, span: float | None = None) -> ScalarPath:
        return ScalarPath(self.statistic, sign, span)

    def domain(self, place: Array, space: SearchSpace) -> Domain:
        statistic, likelihood, limit = self.statistic, space.likelihood, space.limit
        threshold, solved = statistic.at(place), statistic.profile(place)
        if threshold < 1e-14 or statistic.vanishes:
            return Domain(0.0, self.fit.point)
        parts: list[Least] = []
        if space.bound or solved is None or likelihood.scatter.may_branch(statistic.foci):
            start = self.fit.point if solved is None else solved[1]
            parts = likelihood.parts(statistic.foci, place, start)
        bounded = space.bound is not None
        if bounded and parts[0].height > limit:
            if parts[0].sure or (solved is None and self._left_behind(place, space)):
                return Domain(threshold)
            bounded = False  # The slice may yet meet the bound, so all of it is searched.
        if solved is None:
            raise UnreachableError(place, parts[0].sure and parts[0].height == np.inf)
        lowest, centre = solved
        # Where the likelihood is level, every draw's T ties with the observed one, in effect.
        if (level := statistic.is_level(place)) or space.plugin:
            return Domain(threshold, centre, accepted=level)
        elsewhere = [part.point for part in parts if len(parts) > 1 and part.height <= limit]
        if len(place) == centre.size:
            return Domain(threshold, centre, elsewhere)
        manifold, middle, starts = self._slice(place, centre, parts[0] if bounded else None, space)
        tangent = manifold.project(space.frame.to_local(middle), np.eye(centre.size))
        starts = np.vstack([centre, *elsewhere, starts])
        return Domain(threshold, middle, starts, manifold, tangent, lambda _: lowest)

    def _left_behind(self, values: Array, space: SearchSpace) -> bool:
        """Tell whether the way to a slice had surely left the bound before the climbs failed."""
        statistic = self.statistic
        least = space.likelihood.lowest(statistic.foci, *statistic.profile.last_toward(values))
        return least.sure and least.height > space.limit

    def _slice(
        self, values: Array, centre: Array, least: Least | None, space: SearchSpace
    ) -> tuple[Manifold, Array, Array]:
        """Return a slice with its middle and its starts, within the bound if `least` lies there."""
        statistic, frame, likelihood = self.statistic, space.frame, space.likelihood
        errors, context = statistic.profile.errors, self.fit.problem.context

        def constraints(local: Array) -> tuple[Array, Array]:
            at, jacobian = evaluate_foci(statistic.foci, frame.to_point(local), context)
            return (at - values) / errors, jacobian @ frame.basis.T / errors[:, None]

        typical = typical_limit(centre.size - len(values))
        radius = np.sqrt(max(space.limit - least.height, 1e-6) if least else typical)
        inside, shape = frame.to_local(centre), Slice if are_curved(statistic.foci) else Plane
        manifold: Manifold = shape(constraints, inside, radius)
        if least is not None:
            inside = _middle(manifold, centre, least.point, min(0.5, radius**2 / 2.0), space)
            walls, floor = likelihood.walls.around(frame.to_point(inside)), min(least.height, 0.0)
            height = local_height(likelihood.walled(walls, floor), frame)
            manifold = shape(constraints, inside, radius)
            manifold = Restricted(manifold, height, space.limit - floor, inside)
        # Each guess keeps the part that lies within the slice, stretched to the full radius.
        tangents = manifold.project(inside, space.guesses @ frame.inverse) @ frame.basis
        lengths = np.linalg.norm(tangents @ space.scale.inverse, axis=1)
        tangents = tangents[lengths > 0.05] / lengths[lengths > 0.05, None]
        tips = [inside + manifold.project(inside, frame.to_local(tip)) for tip in space.tips[:3]]
        middle = frame.to_point(inside)
        return manifold, middle, np.vstack([*map(frame.to_point, tips), middle + radius * tangents])

    def probe(self, hypothesis: Hypothesis, calibrator: "Calibrator") -> list[Anchor]:
        statistic, (_, low, high) = self.statistic, hypothesis
        nearest, _ = lowest_in(statistic.profile, statistic.at, statistic.peak, low, high)
        return self._climb(nearest, hypothesis, calibrator)

    def _climb(
        self, values: Array, hypothesis: Hypothesis, calibrator: "Calibrator"
    ) -> list[Anchor]:
        """Calibrate at the nearest values and beyond any ridge, then follow the level uphill."""
        statistic, profile, space = self.statistic, self.statistic.profile, calibrator.space
        starts, (foci, low, high) = [values], hypothesis
        if space.bound and values.size > 1 and (low < high).any():
            # The posterior and the likelihood may favour different corners of the box.
            solved = profile(values)
            other = space.likelihood.likeliest(foci, solved[1], low, high) if solved else values
            if (np.abs(other - values) > 0.4 * profile.errors).any():
                starts.append(other)
        if statistic.at(values) > 0:
            # The box's near end has the highest level of the first piece, whatever has the least T.
            others = [statistic.nearest(hypothesis)] * (values.size == 1)
            others += outposts(profile, low, high, space.limit)
            starts += [at for at in others if (at != values).any()]
        anchors = _at_each(calibrator, starts)
        values, best = max(zip(starts, anchors, strict=True), key=lambda pair: pair[1].level)
        if best.tally is None:
            return anchors
        steps, moves, tried = (
            PROBES if calibrator.coarse else (0.4,),
            np.diag(profile.errors),
            starts,
        )
        for _ in range(6):
            centre = values
            for move in (sign * step * row for row in moves for sign in (1, -1) for step in steps):
                probe = np.clip(centre + move, low, high)
                if any(np.abs((probe - old) / profile.errors).max() < 0.02 for old in tried):
                    continue
                tried.append(probe)
                if profile(probe) is not None:
                    anchors.append(calibrator.at(probe, best))
                    if anchors[-1].level > best.level:
                        values, best = probe, anchors[-1]
            if values is centre:
                break
        return anchors


class HalfLines(Slices):
    """The same for one tail, whose hypothesis is tested at its end."""

    statistic: "OneSided"

    def probe(self, hypothesis: Hypothesis, calibrator: "Calibrator") -> list[Anchor]:
        statistic, (_, low, high) = self.statistic, hypothesis
        if statistic.speaks_against(end := statistic.nearest(hypothesis)):
            return self._climb(end, hypothesis, calibrator)
        # A half-line that holds the estimate is not rejected if it ends out of reach, or if it
        # holds a second piece of the set.
        profile, limit = statistic.profile, calibrator.space.limit
        reached = profile(end) is not None and not outposts(profile, low, high, limit)
        anchors = self._climb(end, hypothesis, calibrator) if reached else []
        return anchors if anchors and anchors[0].tally else [Anchor(0.0)]


def _middle(
    manifold: Manifold, centre: Array, likeliest: Array, slack: float, space: SearchSpace
) -> Array:
    """Go from a slice's mode until the likelihood is nearly at its highest there."""
    frame, ratio = space.frame, space.likelihood.ratio
    enough = ratio(likeliest)[0][0] + slack
    for share in np.linspace(0.0, 1.0, 16, endpoint=False):
        local = manifold.place(frame.to_local(centre + share * (likeliest - centre)))
        if local is not None and ratio(frame.to_point(local))[0][0] <= enough:
            return local
    return frame.to_local(likeliest)


def _at_each(calibrator: "Calibrator", starts: list[Array]) -> list[Anchor]:
    """Calibrate at each of some values. Those that the scalars never take count for nothing."""
    anchors = []
    for values in starts:
        try:
            anchors.append(calibrator.at(values))
        except UnreachableError as error:
            if not error.impossible or len(starts) == 1:
                raise
            anchors.append(Anchor(np.inf))
    return anchors

"""The faces of a box of profile likelihood intervals, or of several boxes if a set has pieces."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import local_height
from pymc_calibrate.core.fitting.walls import SETTLED, typical_limit
from pymc_calibrate.core.geometry.base import Domain, Hypothesis
from pymc_calibrate.core.geometry.faces import Boxes
from pymc_calibrate.core.geometry.paths import INSIDE
from pymc_calibrate.core.geometry.space import AXES, SearchSpace
from pymc_calibrate.core.problem import Focus
from pymc_calibrate.core.search.box import BentBox
from pymc_calibrate.core.search.manifolds import Manifold, Restricted

if TYPE_CHECKING:
    from pymc_calibrate.core.statistics.max_lr import MaxLR


class ProfileFaces(Boxes):
    """The likeliest point of a face has the threshold as its B, and lies within every other face.

    So the boundary meets the search's bound exactly up to that bound's limit.
    """

    statistic: "MaxLR"
    box_type, read_at_ends = BentBox, True

    def nearest(self, hypothesis: Hypothesis) -> float:
        return float(self.statistic.roots.least(hypothesis.low, hypothesis.high).max() ** 2)

    def extents(self, focus: Focus, roots: Array) -> list[Array]:
        return self.statistic.roots.ends(self._columns[focus], roots)

    def limits(self, space: SearchSpace, reach: float) -> tuple[float, float]:
        return INSIDE * max(self._last_root(space), 1e-3), np.inf

    def _last_root(self, space: SearchSpace) -> float:
        return min(self.statistic.roots.highest, np.sqrt(space.limit) if space.bound else np.inf)

    def domain(self, place: float, space: SearchSpace) -> Domain:
        # As for a marginal ratio, the plug-in is a constrained fit. The free one may be a limit.
        if space.plugin and place > 0 and (centres := self._centres(np.sqrt(place), space)):
            return Domain(place, centres[0])
        return super().domain(place, space)

    def boundary(self, threshold: float, space: SearchSpace) -> Domain:
        if (root := np.sqrt(threshold)) > self._last_root(space):
            return Domain(threshold)
        fit, frame, likelihood = self.fit, space.frame, space.likelihood
        radius = np.sqrt(space.limit if space.bound else typical_limit(fit.problem.size))
        box: Manifold = self._box(threshold, frame, radius)
        placed = (box.place(frame.to_local(point)) for point in self._centres(root, space))
        centres = [frame.to_point(local) for local in placed if local is not None]
        if space.bound is not None and centres:  # In any doubt, all of the boundary is searched.
            heights = likelihood.ratio(np.array(centres))[0]
            inside, limit = centres[np.argmin(heights)], max(space.limit, heights.min() + SETTLED)
            height = local_height(likelihood.walled(likelihood.walls.around(inside)), frame)
            box = Restricted(box, height, limit, frame.to_local(inside))
        starts = np.vstack([*centres, *space.tips[:3], fit.point + radius * space.guesses])
        return Domain(threshold, fit.point, starts, box, least_ratio=lambda _: threshold)

    def _centres(self, root: float, space: SearchSpace) -> list[Array]:
        """Return the likeliest points of some faces: those of further pieces, and a spread."""
        table, foci, faces = self.statistic.roots, self.statistic.foci, []
        for at in range(len(foci)):
            [ends] = table.ends(at, np.array([root]))
            faces += [(ends.size > 2, at, end) for end in ends[np.isfinite(ends)]]
        chosen = []
        for kind in (True, False):
            own = [face[1:] for face in faces if face[0] == kind]
            rows = np.unique(np.linspace(0, len(own) - 1, min(len(own), 2 * AXES)).round())
            chosen += [own[int(row)] for row in rows]
        return [
            space.likelihood.lowest((foci[at],), np.array([end]), table.start(at, end)).point
            for at, end in chosen
        ]

"""The faces of a box of scalars, each the slice where one of them is at one of its ends."""

from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Frame, local_height
from pymc_calibrate.core.fitting.likelihood import Least, follow
from pymc_calibrate.core.fitting.walls import typical_limit
from pymc_calibrate.core.geometry.base import Domain, Hypothesis, Regions
from pymc_calibrate.core.geometry.paths import INSIDE
from pymc_calibrate.core.geometry.space import AXES, SearchSpace
from pymc_calibrate.core.problem import Focus
from pymc_calibrate.core.search.box import Box, step_into
from pymc_calibrate.core.search.manifolds import Manifold, Restricted

if TYPE_CHECKING:
    from pymc_calibrate.core.statistics.max_wald import MaxWald
    from pymc_calibrate.core.statistics.simultaneous import SimultaneousStatistic

_FAR = 100.0  # From so many half-widths away, the box's nearest point is nearly always a corner.
_OUTPOSTS = 0.9, 0.97, 0.99, 0.997, 1.0  # Quantiles among the scattered points.


class Boxes(Regions):
    """Regions that hold some scalars within intervals, and leave the other parameters free."""

    statistic: "SimultaneousStatistic"
    box_type = Box

    @cached_property
    def _columns(self) -> dict[Focus, int]:
        return {focus: at for at, focus in enumerate(self.statistic.foci)}

    def _box(self, threshold: float, frame: Frame, radius: float) -> Box:
        """Return the faces as one manifold, in a frame's coordinates."""
        statistic = self.statistic
        gradients = statistic.span @ self.fit.wald_frame.inverse.T @ frame.basis.T

        def distances(local: Array) -> tuple[Array, Array]:
            values, jacobian = statistic.distances(frame.to_point(local))
            return values, jacobian @ frame.basis.T

        height, across = local_height(statistic.with_gradient, frame), np.linalg.qr(gradients.T)[0]
        return self.box_type(height, distances, threshold, across.T, radius)


class Faces(Boxes):
    """Those of Wald intervals. The upper ends' are numbered before the lower."""

    statistic: "MaxWald"

    def nearest(self, hypothesis: Hypothesis) -> float:
        return float(self.statistic.at(np.clip(self.statistic.estimate, *hypothesis[1:])))

    def extents(self, focus: Focus, roots: Array) -> list[Array]:
        statistic, at = self.statistic, self._columns[focus]
        return list(statistic.estimate[at] + statistic.errors[at] * np.outer(roots, [-1, 1]))

    def boundary(self, threshold: float, space: SearchSpace) -> Domain:
        fit, root = self.fit, np.sqrt(threshold)
        radius = np.sqrt(space.limit if space.bound else typical_limit(fit.problem.size))
        tips = np.reshape(space.tips[:3], (-1, fit.problem.size)) - fit.point
        starts = self._starts(root, np.vstack([tips, radius * space.guesses]), space)
        starts = np.vstack([*self._far_parts(root, space), starts])
        manifold: Manifold = self._box(threshold, space.frame, radius)
        if space.bound is not None:
            likeliest, sure = self._inside(root, space)
            tried = starts if likeliest is None else np.vstack([likeliest, starts])
            if found := _restricted(manifold, tried, space):
                manifold, starts = found[0], np.vstack([found[1], starts])
            elif likeliest is None and sure:  # In any doubt, all of the boundary is searched.
                return Domain(threshold)
        return Domain(threshold, fit.point, starts, manifold, least_ratio=self._least_ratio)

    def limits(self, space: SearchSpace, reach: float) -> tuple[float, float]:
        def height(face: int, root: float) -> float:
            return self._lowest(face, root, space).height

        def excess(root: float, face: int) -> float:
            return min(height(face, root) - limit, limit)

        last, limit = 0.0, space.limit
        for face in self._by_likelihood(np.sqrt(limit), space):
            if last and height(face, last) > limit:
                continue
            inside, outside = follow(partial(height, face), last or np.sqrt(limit), limit)
            if outside == np.inf:
                return np.inf, max(inside, 1.001 * reach)
            last = float(brentq(excess, inside, outside, (face,), rtol=1e-4)) * (1.0 + 2e-4)
        beyond, sure = self._inside(1.002 * last, space)
        return INSIDE * last if space.bound and beyond is None and sure else np.inf, np.inf

    def outposts(self, space: SearchSpace) -> list[float]:
        if not self._branching(space):
            return super().outposts(space)
        strewn = np.sqrt(self.statistic.observed(space.likelihood.scatter.points))
        return super().outposts(space) + np.quantile(strewn[strewn < np.inf], _OUTPOSTS).tolist()

    @cached_property
    def _steps(self) -> Array:
        normals = self.statistic.normals
        return np.vstack([normals, -normals]) @ self.fit.wald_frame.basis

    def _least_ratio(self, point: Array) -> float:
        across = self.statistic.span @ self.fit.wald_frame.to_local(point)
        return float(across @ across)

    def _centres(self, root: float) -> Array:
        """Return each face's nearest point to the MAP, to first order."""
        return self.fit.point + root * self._steps

    def _by_likelihood(self, root: float, space: SearchSpace) -> list[int]:
        """Order the faces from the likeliest. A prior pulls the fit furthest from that one."""
        return np.argsort(space.likelihood.ratio(self._centres(root))[0], kind="stable").tolist()

    def _starts(self, root: float, steps: Array, space: SearchSpace) -> Array:
        """Return some faces' centres, and the corner that lies the way of each step from the MAP.

        The other parameters take the step as it is. One that moves no scalar goes with the corner
        beside the likeliest face.
        """
        statistic, frame = self.statistic, self.fit.wald_frame
        centres, corners = self._centres(root)[self._by_likelihood(root, space)], []
        for step in steps @ frame.inverse:
            across = step @ statistic.span.T @ statistic.span
            moves = np.linalg.norm(across) > 0.1 * np.linalg.norm(step)
            way = across if moves else frame.to_local(centres[0])
            far = _FAR * root * way / np.linalg.norm(way)
            corner = far + step_into(statistic.normals @ far, statistic.normals, root)
            corners.append(frame.to_point(corner + step - across))
        return np.vstack([corners, centres[:: -(-len(centres) // (2 * AXES))]])

    def _lowest(self, face: int, root: float, space: SearchSpace) -> Least:
        """Return the least B on the slice that holds a face."""
        space.workers.check()
        statistic = self.statistic
        lower, at = divmod(face, len(statistic.foci))
        value = statistic.estimate[at] + (-root if lower else root) * statistic.errors[at]
        from_start = partial(space.likelihood.lowest, (statistic.foci[at],), np.array([value]))
        found = from_start(self.fit.point + root * self._steps[face])
        # The first-order guess may lie where the density is undefined.
        return found if found.height < np.inf or found.sure else from_start(self.fit.point)

    def _branching(self, space: SearchSpace) -> list[int]:
        """Return the scalars whose slices may have parts that no first-order guess leads to."""
        found = []
        for at, focus in enumerate(self.statistic.foci):
            space.workers.check()
            found += [at] * space.likelihood.scatter.may_branch((focus,))
        return found

    def _far_parts(self, root: float, space: SearchSpace) -> list[Array]:
        """Return the likeliest points within the limit on the faces of those scalars."""
        count = len(self.statistic.foci)
        faces = [face for at in self._branching(space) for face in (at, at + count)]
        found = sorted((self._lowest(face, root, space) for face in faces), key=lambda x: x.height)
        return [least.point for least in found[:AXES] if least.height <= space.limit]

    def _inside(self, root: float, space: SearchSpace) -> tuple[Array | None, bool]:
        """Return a point of the bound on some face's slice, and whether to trust that none is."""
        sure = True
        for face in self._by_likelihood(root, space):
            least = self._lowest(face, root, space)
            if least.height <= space.limit:
                return least.point, True
            sure = sure and least.sure
        return None, sure


def _restricted(box: Manifold, starts: Array, space: SearchSpace) -> tuple[Manifold, Array] | None:
    """Return the box's part within the bound, and a point of it, if some start leads there."""
    likelihood, frame, limit = space.likelihood, space.frame, space.limit
    for start in starts:
        inside = box.place(frame.to_local(start))
        if inside is not None and likelihood.ratio(point := frame.to_point(inside))[0] <= limit:
            height = local_height(likelihood.walled(likelihood.walls.around(point)), frame)
            return Restricted(box, height, limit, inside), point
    return None

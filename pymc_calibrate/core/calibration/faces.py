"""Where the faces of `max_wald`'s box meet the search's bound, and where to start on them."""

from functools import partial

import numpy as np
from scipy.optimize import brentq

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.starts import AXES
from pymc_calibrate.core.fitting.fit import Frame, local_height
from pymc_calibrate.core.fitting.region import Least, Region, follow
from pymc_calibrate.core.search.box import Box, step_into
from pymc_calibrate.core.search.manifolds import Bounded, Manifold
from pymc_calibrate.core.statistics.max_wald import MaxWald
from pymc_calibrate.core.workers import Workers

_FAR = 100.0  # From so many half-widths away, the box's nearest point is nearly always a corner.


class Faces:
    """The faces at each root of the statistic. The upper ends' are numbered before the lower."""

    def __init__(self, statistic: MaxWald, region: Region, workers: Workers) -> None:
        self._statistic, self._region, self._workers = statistic, region, workers
        normals = np.vstack([statistic.normals, -statistic.normals])
        self._steps = normals @ statistic.fit.wald_frame.basis

    def centres(self, root: float) -> Array:
        """Return each face's nearest point to the MAP, to first order."""
        return self._statistic.fit.point + root * self._steps

    def by_likelihood(self, root: float) -> list[int]:
        """Order the faces from the likeliest. A prior pulls the fit furthest from that one."""
        return np.argsort(self._region.ratio(self.centres(root))[0], kind="stable").tolist()

    def starts(self, root: float, steps: Array) -> Array:
        """Return some faces' centres, and the corner that lies the way of each step from the MAP.

        The other parameters take the step as it is. One that moves no scalar goes with the corner
        beside the likeliest face.
        """
        statistic, frame = self._statistic, self._statistic.fit.wald_frame
        centres, corners = self.centres(root)[self.by_likelihood(root)], []
        for step in steps @ frame.inverse:
            across = step @ statistic.span.T @ statistic.span
            moves = np.linalg.norm(across) > 0.1 * np.linalg.norm(step)
            way = across if moves else frame.to_local(centres[0])
            far = _FAR * root * way / np.linalg.norm(way)
            corner = far + step_into(statistic.normals @ far, statistic.normals, root)
            corners.append(frame.to_point(corner + step - across))
        return np.vstack([corners, centres[:: -(-len(centres) // (2 * AXES))]])

    def box(self, threshold: float, frame: Frame, radius: float) -> Box:
        """Return the faces as one manifold, in a frame's coordinates."""
        statistic = self._statistic
        gradients = statistic.span @ statistic.fit.wald_frame.inverse.T @ frame.basis.T

        def distances(local: Array) -> tuple[Array, Array]:
            values, jacobian = statistic.distances(frame.to_point(local))
            return values, jacobian @ frame.basis.T

        height, across = local_height(statistic.with_gradient, frame), np.linalg.qr(gradients.T)[0]
        return Box(height, distances, threshold, across.T, radius)

    def bounded(
        self, box: Manifold, frame: Frame, starts: Array, limit: float
    ) -> tuple[Bounded, Array] | None:
        """Return the box's part within the bound, and a point of it, if some start leads there."""
        region = self._region
        for start in starts:
            inside = box.place(frame.to_local(start))
            if inside is not None and region.ratio(point := frame.to_point(inside))[0] <= limit:
                height = local_height(region.walled(region.walls.around(point)), frame)
                return Bounded(box, height, limit, inside), point
        return None

    def lowest(self, face: int, root: float) -> Least:
        """Return the least B on the slice that holds a face."""
        self._workers.check()
        statistic = self._statistic
        lower, at = divmod(face, len(statistic.foci))
        value = statistic.estimate[at] + (-root if lower else root) * statistic.errors[at]
        start = statistic.fit.point + root * self._steps[face]
        from_start = partial(self._region.lowest, (statistic.foci[at],), np.array([value]))
        found = from_start(start)
        # The first-order guess may lie where the density is undefined.
        return found if found.height < np.inf or found.sure else from_start(statistic.fit.point)

    def branching(self) -> list[int]:
        """Return the scalars whose slices may have parts that no first-order guess leads to."""
        found = []
        for at, focus in enumerate(self._statistic.foci):
            self._workers.check()
            found += [at] * self._region.scatter.may_branch((focus,))
        return found

    def far_parts(self, root: float, limit: float) -> list[Array]:
        """Return the likeliest points within the limit on the faces of the `branching` scalars."""
        count = len(self._statistic.foci)
        found = [self.lowest(face, root) for at in self.branching() for face in (at, at + count)]
        found.sort(key=lambda least: least.height)
        return [least.point for least in found[:AXES] if least.height <= limit]

    def inside(self, root: float, limit: float) -> tuple[Array | None, bool]:
        """Return a point of the bound on some face's slice, and whether to trust that none is."""
        sure = True
        for face in self.by_likelihood(root):
            least = self.lowest(face, root)
            if least.height <= limit:
                return least.point, True
            sure = sure and least.sure
        return None, sure

    def last_root(self, limit: float) -> tuple[float, bool]:
        """Return the largest root within the bound, and whether the likelihood settles there.

        If it does, the bound goes on for ever. The root is infinite if it is in doubt.
        """

        def height(face: int, root: float) -> float:
            return self.lowest(face, root).height

        def excess(root: float, face: int) -> float:
            return min(height(face, root) - limit, limit)

        last = 0.0
        for face in self.by_likelihood(np.sqrt(limit)):
            if last and height(face, last) > limit:
                continue
            inside, outside = follow(partial(height, face), last or np.sqrt(limit), limit)
            if outside == np.inf:
                return inside, True
            last = float(brentq(excess, inside, outside, (face,), rtol=1e-4)) * (1.0 + 2e-4)
        beyond, sure = self.inside(1.002 * last, limit)
        return last if beyond is None and sure else np.inf, False

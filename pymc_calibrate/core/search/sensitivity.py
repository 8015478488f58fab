"""Which directions move a simulated statistic, under common random numbers.

Many leave it almost alone, as a regression's coefficients do under a weak prior. A perturbation of
all directions at once hands them the noise of the others, and the search then wanders along them.
Perturbing the sensitive directions and the rest in turn gives the same gradient with less noise.
A wrong split leaves the gradient unbiased. It can cost precision, and a start that seemed a twin.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_calibrate.core.arrays import Array, Seeds

PROBES = 32
"""The data sets on which the slopes are measured."""

_STEP = 0.5  # In standard errors: far above the error of a refit, and still nearly linear.
_LEAST_SHARE = 0.125  # Of the perturbations, for directions that only seemed flat at the MAP.
_WORTHWHILE = 0.7  # The share of the gradient's variance that a split may leave.
_DEAD = 0.05  # A direction with this share of the steepest slope tells no starts apart.


@dataclass(frozen=True)
class Split:
    """Orthonormal `axes`, most sensitive first.

    The first `sensitive` are perturbed together. The rest get `share` of the perturbations.
    All but the first `live` leave the statistic as good as unchanged.
    """

    axes: Array
    sensitive: int
    live: int
    share: float

    def directions(self, signs: Array) -> tuple[Array, Array]:
        """Turn rows of random signs into perturbations, with weights that keep them unbiased."""
        count, first = len(signs), self.sensitive
        rest = max(1, round(self.share * count))
        # With fewer directions moving, each can move further, which lowers the noise again.
        stretch = min(2.0, np.sqrt(len(self.axes) / first))
        moves = signs[:rest, first:] @ self.axes[first:], signs[rest:, :first] @ self.axes[:first]
        weights = count / rest, count / (count - rest) / stretch**2
        return np.vstack([moves[0], stretch * moves[1]]), np.repeat(weights, [rest, count - rest])


def slopes(sample: Callable[[Array, Seeds], Array], size: int, seeds: Seeds) -> Array:
    """Return the gradient of the root of T at the origin, for each data set that refits."""
    points = np.repeat(_STEP * np.eye(size + 1, size, -1), seeds.size, axis=0)
    roots = np.sqrt(sample(points, np.tile(seeds, size + 1))).reshape(size + 1, -1)
    rows = (roots[1:] - roots[0]).T / _STEP
    rows = rows[np.isfinite(rows).all(axis=1) & rows.any(axis=1)]
    if not len(rows):
        return rows
    # The smoothed indicator is bounded, so a wild data set adds no more noise than a lively one.
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.maximum(lengths / (2.0 * np.median(lengths)), 1.0)


def split(rows: Array, tangent: Array) -> Split | None:
    """Divide the directions where that pays. `tangent` projects onto those that are searched."""
    if len(rows) < PROBES // 2 or not np.isfinite(tangent).all():
        return None
    rows, dimension = rows @ tangent, round(np.trace(tangent))
    # Each half's axes are judged on the other half, or chance would make some look flat.
    halves = rows[::2], rows[1::2]
    noise = sum(
        np.mean((held_out @ np.linalg.svd(fitted)[2].T) ** 2, axis=0)
        for fitted, held_out in (halves, halves[::-1])
    )
    counts, totals = np.arange(1, dimension), np.cumsum(noise)
    if not totals[-1] > 0:
        return None
    # A block's variance is its size times its noise, over its share of the perturbations.
    first = counts * totals[counts - 1]
    rest = (dimension - counts) * (totals[-1] - totals[counts - 1])
    shares = np.clip(np.sqrt(rest) / (np.sqrt(rest) + np.sqrt(first)), _LEAST_SHARE, 0.5)
    variances = first / (1.0 - shares) + rest / shares
    best = int(np.argmin(variances))
    if variances[best] > _WORTHWHILE * dimension * totals[-1]:
        return None
    _, sizes, axes = np.linalg.svd(rows)
    live = max(best + 1, int((sizes > _DEAD * sizes[0]).sum()))
    return Split(axes, best + 1, live, float(shares[best]))

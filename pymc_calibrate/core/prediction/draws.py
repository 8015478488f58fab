"""The few fixed draws over which a predictive distribution's moments are taken.

Their own first three moments are as exact as so few can be. A chance correlation among them would
skew an interval, or make its statistic less of a pivot.
"""

from math import ceil

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.latent.sparsity import Indices, colour
from pymc_calibrate.core.prediction.predictor import Predictor

_ROWS = 16  # The least number of draws, before they are mirrored.
_MOST_ORTHOGONAL = 8


def _sharing(predictor: Predictor, point: Array, observed: Array, context: Array) -> Indices:
    """Number the Normal noises, so that those which one target reads all differ."""
    if not predictor.normals:
        return np.empty(0, np.int64)
    moves = 3.0 * np.eye(1 + predictor.normals, predictor.normals + predictor.uniforms, -1)
    given = point, observed[None], np.ones((1, predictor.latent))
    up, down = (predictor(*given, predictor.noise(x), context) for x in (moves, -moves))
    return colour(((up[1:] != up[0]) | (down[1:] != down[0])).T)


def fixed_draws(
    predictor: Predictor, point: Array, observed: Array, context: Array
) -> tuple[Array, Array]:
    """Return whitened steps of the parameters, and for each some rows of noise.

    A row has the latent values' Normal noise, and then the predictor's own.
    """
    rng, size, uniforms = np.random.default_rng(0), point.size, predictor.uniforms
    angles = 2.0 * np.pi * np.outer(np.arange(size), np.arange(size)) / size
    steps = np.cos(angles) + np.sin(angles)  # Orthogonal, with no entry above the root of 2.
    own = _sharing(predictor, point, observed, context)
    columns = np.append(own.max(initial=-1) + 1 + np.arange(predictor.latent), own)
    needed = 1 + columns.max(initial=-1)
    each = max(ceil(_ROWS / size), min(needed, _MOST_ORTHOGONAL))
    tiles = np.linalg.qr(rng.standard_normal((size, 1 + needed // each, each, each)))[0]
    normal = np.sqrt(each) * tiles.swapaxes(1, 2).reshape(size, each, -1)[..., columns]
    strata = np.tile((np.arange(size * each) + 0.5) / (2 * size * each), (uniforms, 1))
    offsets = rng.permuted(strata, axis=1).T * rng.choice([-1.0, 1.0], strata.T.shape)
    mirrored = [
        np.concatenate([first * normal, 0.5 + second * offsets.reshape(size, each, uniforms)], 2)
        for first in (1, -1)[: 1 + bool(needed)]
        for second in (1, -1)[: 1 + bool(uniforms)]
    ]
    return np.vstack([steps, -steps]), np.tile(np.concatenate(mirrored, axis=1), (2, 1, 1))

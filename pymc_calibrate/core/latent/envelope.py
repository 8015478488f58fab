"""Cholesky factors of a sparse matrix, stored by its envelope.

Each row is kept from its first entry to the diagonal, and `ends[row + 1]` is where it stops.
Factoring fills nothing outside that, so the pattern is found once and all loops are contiguous.
A factor's diagonal holds its reciprocals.
"""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.latent.sparsity import MOST_LINKED, Indices, TooDenseError
from pymc_calibrate.core.native.compiling import keep_small, leaf
from pymc_calibrate.core.native.vectors import add, dot

_GAPS = 8  # The steepest falls in the number of links that are tried as the border's end.


def arrange(pattern: Any) -> tuple[Indices, Indices]:
    """Return the order of a symmetric pattern's rows that is cheapest to factor, and their ends.

    The best-connected rows may go last, as a border: the smaller of two crossed factors, say.
    """
    links, size = np.diff(pattern.indptr), pattern.shape[0]
    ranked = np.argsort(-links, kind="stable")
    gaps = 1 + np.argsort(links[ranked[1:]] / links[ranked[:-1]], kind="stable")[:_GAPS]
    options = []
    for border in sorted({0, *gaps, *2 ** np.arange((size - 1).bit_length())}):
        rest = np.sort(ranked[border:])
        banded = reverse_cuthill_mckee(pattern[rest][:, rest], symmetric_mode=True)
        order = np.concatenate([rest[banded], ranked[:border]])
        ordered = pattern[order][:, order]
        firsts = np.minimum.reduceat(ordered.indices, ordered.indptr[:-1])
        heights = np.cumsum(np.bincount(firsts, minlength=size)) - np.arange(size)
        if heights.max() <= MOST_LINKED:
            options.append((heights @ heights, order, np.arange(size) - firsts + 1))
    if not options:
        raise TooDenseError
    _, order, lengths = min(options, key=lambda option: option[0])
    return order, np.cumsum(np.append(0, lengths))


@leaf
def factorise(ends: Indices, matrix: Array) -> bool:
    """Overwrite a matrix by its factor, and tell whether it is positive definite.

    A negative pivot is replaced by its size, so that a Newton step still climbs.
    """
    keep_small()
    positive = True
    for row in range(ends.size - 1):
        start, last = ends[row], ends[row + 1] - 1
        for at in range(start, last):
            other = ends[row + 1 - last + at] - 1  # The diagonal of this entry's column.
            shared = min(at - start, other - ends[row - last + at])
            if shared:
                matrix[at] -= dot(matrix[at - shared : at], matrix[other - shared : other])
            matrix[at] *= matrix[other]
        pivot = matrix[last]
        if last > start:
            pivot -= dot(matrix[start:last], matrix[start:last])
        positive = positive and pivot > 0.0
        matrix[last] = 1.0 / np.sqrt(max(abs(pivot), 1e-300))
    return positive


@leaf
def divide(ends: Indices, factor: Array, vector: Array) -> None:
    """Multiply a vector by the matrix's inverse, in place."""
    keep_small()
    for row in range(vector.size):
        start, last = ends[row], ends[row + 1] - 1
        if last > start:
            vector[row] -= dot(factor[start:last], vector[row - last + start : row])
        vector[row] *= factor[last]
    colour_noise(ends, factor, vector)


@leaf
def colour_noise(ends: Indices, factor: Array, vector: Array) -> None:
    """Divide by the factor's transpose, which gives white noise the inverse as its covariance."""
    keep_small()
    for row in range(vector.size - 1, -1, -1):
        start, last = ends[row], ends[row + 1] - 1
        vector[row] *= factor[last]
        if last > start:
            earlier = vector[row - last + start : row]
            add(earlier, earlier, -vector[row], factor[start:last])


@leaf
def log_density(ends: Indices, factor: Array, noise: Array) -> float:
    """Return the Normal log density of the draw that `colour_noise` makes of some white noise."""
    keep_small()
    total = -(dot(noise, noise) + noise.size * np.log(2.0 * np.pi)) / 2.0
    for row in range(noise.size):
        total -= np.log(factor[ends[row + 1] - 1])
    return total


@leaf
def half_log_determinant(ends: Indices, factor: Array, slopes: Array) -> float:
    """Return log det / 2. `slopes` gets its gradient in the matrix's stored entries.

    This runs `factorise` backward, so it costs only twice as much.
    """
    keep_small()
    total = 0.0
    for at in range(slopes.size):
        slopes[at] = 0.0
    for row in range(ends.size - 2, -1, -1):
        start, last = ends[row], ends[row + 1] - 1
        total -= np.log(factor[last])
        slopes[last] = (slopes[last] + factor[last]) * factor[last] / 2.0
        if last > start:
            add(slopes[start:last], slopes[start:last], -2.0 * slopes[last], factor[start:last])
        for at in range(last - 1, start - 1, -1):
            other = ends[row + 1 - last + at] - 1
            shared = min(at - start, other - ends[row - last + at])
            slopes[at] = slope = slopes[at] * factor[other]
            slopes[other] -= slope * factor[at]
            if shared:
                own, theirs = slopes[at - shared : at], slopes[other - shared : other]
                add(own, own, -slope, factor[other - shared : other])
                add(theirs, theirs, -slope, factor[at - shared : at])
    return total

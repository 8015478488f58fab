"""Finds where a matrix is zero, and the few products with vectors that give all of its entries.

Columns that share no row can be read from one product, so they get one colour (Curtis, Powell and
Reid 1974). A symmetric matrix needs fewer (Powell and Toint 1979).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_calibrate.core.arrays import Array

Indices = NDArray[np.int64]

MOST_LINKED = 300
"""The latent values that may all depend on one another. Time grows with their cube."""


class TooDenseError(Exception):
    """Too many latent values depend on one another."""


def colour(pattern: Any, symmetric: bool = False) -> Indices:
    """Give each column a colour that no other in its rows has.

    If `symmetric`, a row counts only until its own column has been read.
    """
    pattern = sparse.csc_array(pattern)
    rows = np.split(pattern.indices, pattern.indptr[1:-1])
    colours, unread = np.full(len(rows), -1), np.ones(pattern.shape[0], bool)
    waiting, current = np.argsort(-np.diff(pattern.indptr), kind="stable"), 0
    while waiting.size:
        taken = np.zeros_like(unread)
        for column in waiting:
            if not taken[rows[column]].any():
                colours[column], taken[rows[column]] = current, unread[rows[column]]
        waiting, current = waiting[colours[waiting] < 0], current + 1
        if symmetric:
            unread = colours < 0
    return colours


def find_pattern(
    touches: Callable[[Array], NDArray[np.bool_]], shape: tuple[int, int], most: float = np.inf
) -> Any:
    """Return a matrix's pattern, given the rows in which its product with a vector is not zero.

    Ranges of columns are halved until each is a single one. Those that share no row are probed
    together, so the products number about twice the longest row times log₂ of the columns. A row
    of more than `most` entries raises `TooDenseError`.
    """
    height, width = shape
    weights, columns = np.random.default_rng(0).uniform(1.0, 2.0, width), np.arange(width)
    pattern = sparse.coo_array(np.ones((height, 1), bool))
    for level in reversed(range((width - 1).bit_length())):
        colours, halves = colour(pattern), columns >> level
        rows, ranges = [], []
        for current in range(colours.max() + 1):
            suspects = colours[pattern.col] == current
            row, whole = pattern.row[suspects], pattern.col[suspects]
            for side in (0, 1):
                hit = touches(weights * ((colours[halves // 2] == current) & (halves % 2 == side)))
                rows.append(row[hit[row]])
                ranges.append(2 * whole[hit[row]] + side)
        found = np.concatenate(rows), np.concatenate(ranges)
        if np.bincount(found[0], minlength=1).max() > most:
            raise TooDenseError
        pattern = sparse.coo_array((np.ones(found[0].size, bool), found), (height, halves[-1] + 1))
    return sparse.csr_array(pattern)

"""Products with the sparse matrices of `laplace.py`, as lists of runs.

A and W are stored by colours, with a row of numbers for each. A run is a stretch of those numbers
that belongs to one latent value, or to one pair of them. A dense column is then a single run, and
a group's rows are one if they are adjacent.
"""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.latent.sparsity import Indices
from pymc_calibrate.core.native.compiling import leaf
from pymc_calibrate.core.native.vectors import dot

Runs = NDArray[np.uint32]
"""Rows of a target, a length, and where each factor starts. Unsigned, they index unchecked."""


def _runs(targets: Indices, *places: Indices) -> Runs:
    breaks = (np.diff(targets) != 0) | (np.diff(places) != 1).any(axis=0)
    starts = np.flatnonzero(np.append(targets.size > 0, breaks))
    lengths = np.diff(starts, append=targets.size)
    columns = targets[starts], lengths, *(place[starts] for place in places)
    return np.column_stack(columns).astype(np.uint32)


def design_places(rows: int, edges: Sequence[int]) -> Indices:
    """Return where each predictor lies in each of some rows, stored array after array."""
    blocks = [np.arange(rows * low, rows * high) for low, high in pairwise(edges)]
    return np.hstack([block.reshape(rows, -1) for block in blocks])


def design_runs(columns: Indices, places: Indices) -> Runs:
    """List A's entries, given the column for each colour and predictor, or -1."""
    used = columns >= 0
    return _runs(columns[used], places[used], np.nonzero(used)[1])


def hessian_runs(
    columns: Indices, places: Indices, pattern: Any, colours: Indices, ends: Indices
) -> Runs:
    """List the terms of the lower half of AᵀWA, given W's pattern and colours."""
    (rows, others), length = pattern.nonzero(), columns.shape[1]
    # An entry is read with the earlier of its row's and its column's colours.
    own = colours[others] <= colours[rows]
    stored = np.where(own, colours[others] * length + rows, colours[rows] * length + others)
    order = np.lexsort((stored, own))
    rows, others, stored = rows[order], others[order], stored[order]
    runs = []
    for first, second in product(range(len(columns)), repeat=2):
        left, right = columns[first, rows], columns[second, others]
        kept = (left >= right) & (right >= 0)
        targets = (ends[left + 1] - 1 - left + right)[kept]
        factors = stored, places[first, rows], places[second, others]
        runs.append(_runs(targets, *(factor[kept] for factor in factors)))
    return np.concatenate(runs)


@leaf
def spread(runs: Runs, design: Array, latent: Array, out: Array) -> None:
    """Add A times a latent vector to `out`."""
    for run in range(len(runs)):
        weight, at, row = latent[runs[run, 0]], runs[run, 2], runs[run, 3]
        for step in range(runs[run, 1]):
            out[row + step] += weight * design[at + step]


@leaf
def collect(runs: Runs, design: Array, vector: Array, out: Array) -> None:
    """Set `out` to Aᵀ times a vector."""
    for index in range(out.size):
        out[index] = 0.0
    for run in range(len(runs)):
        length, at, row = runs[run, 1], runs[run, 2], runs[run, 3]
        if length == 1:
            out[runs[run, 0]] += design[at] * vector[row]
        else:
            out[runs[run, 0]] += dot(design[at : at + length], vector[row:])


@leaf
def add_outer(runs: Runs, vector: Array, latent: Array, out: Array) -> None:
    """Add a vector times a transposed latent vector to `out`, which is stored like A."""
    for run in range(len(runs)):
        weight, at, row = latent[runs[run, 0]], runs[run, 2], runs[run, 3]
        for step in range(runs[run, 1]):
            out[at + step] += weight * vector[row + step]


@leaf
def assemble(runs: Runs, design: Array, weights: Array, spare: Array, out: Array) -> None:
    """Set `out` to the envelope of −AᵀWA."""
    for index in range(out.size):
        out[index] = 0.0
    for run in range(len(runs)):
        length, at, left, right = runs[run, 1], runs[run, 2], runs[run, 3], runs[run, 4]
        if length == 1:
            out[runs[run, 0]] -= weights[at] * design[left] * design[right]
            continue
        for step in range(length):
            spare[step] = weights[at + step] * design[left + step]
        out[runs[run, 0]] -= dot(design[right : right + length], spare)


@leaf
def disassemble(
    runs: Runs, design: Array, weights: Array, slopes: Array, of_design: Array, of_weights: Array
) -> None:
    """Add the gradients in A and W of a function with these slopes in the envelope of AᵀWA."""
    for run in range(len(runs)):
        length, at, left, right = runs[run, 1], runs[run, 2], runs[run, 3], runs[run, 4]
        slope = slopes[runs[run, 0]]
        if length == 1:
            of_weights[at] += slope * design[left] * design[right]
            of_design[left] += slope * weights[at] * design[right]
            of_design[right] += slope * weights[at] * design[left]
            continue
        for step in range(length):
            of_weights[at + step] += slope * design[left + step] * design[right + step]
        for step in range(length):
            of_design[left + step] += slope * weights[at + step] * design[right + step]
        for step in range(length):
            of_design[right + step] += slope * weights[at + step] * design[left + step]

"""The values that each scalar takes within the regions of a contour over thresholds."""

from collections.abc import Sequence

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.geometry.base import Regions
from pymc_calibrate.model.graph.quantities import Quantity


def extents(geometry: Regions, quantities: Sequence[Quantity], roots: Array) -> dict[str, Array]:
    """Return the group's ends by threshold and scalar, and any gaps, which NaN pads."""
    ends = np.empty((2, roots.size, len(quantities)))
    gaps: dict[tuple[int, int], Array] = {}
    for column, quantity in enumerate(quantities):
        ends[:, :, column] = np.array(quantity.support)[:, None]
        if quantity.focus is None or (edges := geometry.extents(quantity.focus, roots)) is None:
            continue
        order, working = slice(None, None, 1 if quantity.increasing else -1), np.concatenate(edges)
        own = np.array(quantity.support)[order][(working > 0).astype(int)]
        if (closed := np.isfinite(working)).any():
            own[closed] = np.clip(quantity.to_own(working[closed]), *quantity.support)
        starts = np.cumsum([0, *map(len, edges)])
        ends[:, :, column] = own[np.array([starts[:-1], starts[1:] - 1])][order]
        for row in np.flatnonzero(np.diff(starts) > 2).tolist():
            gaps[row, column] = own[starts[row] + 1 : starts[row + 1] - 1][order].reshape(-1, 2).T
    found = {"lower": ends[0], "upper": ends[1]}
    if gaps:
        padded = np.full((*ends.shape, max(pair.shape[1] for pair in gaps.values())), np.nan)
        for (row, column), pair in gaps.items():
            padded[:, row, column, : pair.shape[1]] = pair
        found |= {"gap_lower": padded[0], "gap_upper": padded[1]}
    return found

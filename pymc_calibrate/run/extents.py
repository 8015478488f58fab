"""The values that each scalar takes within the regions of a contour over thresholds."""

from collections.abc import Sequence

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.shadow import shadow
from pymc_calibrate.core.statistics.base import JointStatistic, ThresholdStatistic
from pymc_calibrate.core.statistics.max_wald import MaxWald
from pymc_calibrate.model.graph.quantities import Quantity


def extents(
    statistic: ThresholdStatistic, quantities: Sequence[Quantity], roots: Array
) -> dict[str, Array]:
    """Return the group's ends by threshold and scalar, and any gaps, which NaN pads."""
    ends = np.empty((2, roots.size, len(quantities)))
    gaps: dict[tuple[int, int], Array] = {}
    places = {focus: at for at, focus in enumerate(statistic.foci)}
    for column, quantity in enumerate(quantities):
        ends[:, :, column] = np.array(quantity.support)[:, None]
        if quantity.focus is None:
            continue
        order = slice(None, None, 1 if quantity.increasing else -1)
        if isinstance(statistic, MaxWald):
            at = places[quantity.focus]
            steps = statistic.errors[at] * np.outer([-1, 1], roots)
            ends[:, :, column] = quantity.to_own(statistic.estimate[at] + steps)[order]
        elif isinstance(statistic, JointStatistic):
            profile = statistic.profile((quantity.focus,))
            if not profile.errors[0] > 0:
                continue
            edges = shadow(profile, roots)
            working = np.concatenate(edges)
            own = np.array(quantity.support)[order][(working > 0).astype(int)]
            if (closed := np.isfinite(working)).any():
                own[closed] = np.clip(quantity.to_own(working[closed]), *quantity.support)
            for row, part in enumerate(np.split(own, np.cumsum(list(map(len, edges)))[:-1])):
                ends[:, row, column] = part[order][[0, -1]]
                if part.size > 2:
                    gaps[row, column] = part[order][1:-1].reshape(-1, 2).T
    found = {"lower": ends[0], "upper": ends[1]}
    if gaps:
        padded = np.full((*ends.shape, max(pair.shape[1] for pair in gaps.values())), np.nan)
        for (row, column), pair in gaps.items():
            padded[:, row, column, : pair.shape[1]] = pair
        found |= {"gap_lower": padded[0], "gap_upper": padded[1]}
    return found

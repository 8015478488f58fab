"""Makes the diffuse start of a latent series a parameter.

Drawn anew from a vague `init_dist`, it would give data that look nothing like the observations.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from pymc.distributions.shape_utils import change_dist_size

from pymc_calibrate.model.backend.graphs import family_of
from pymc_calibrate.model.graph.source import Series, Source, evaluate

_DIFFUSE = 10.0  # A scale. PyMC's default is 100, and one that is meant is seldom above a few.

# The power of the scale that each family takes as its last input.
_POWERS = {"NormalRV": 1, "StudentTRV": 1, "CauchyRV": 1, "LogisticRV": 1, "MvNormalRV": 2}


def _is_diffuse(source: Source, start: Any) -> bool:
    if (family := family_of(start.owner.op)) not in _POWERS:
        return family == "FlatRV"
    [scale] = evaluate(start.owner.inputs[-1:], source.values)
    return bool(np.max(scale) >= _DIFFUSE ** _POWERS[family])


def with_starts(source: Source, held: Collection[object]) -> Source:
    """Add a parameter for each such start. It has the `init_dist` as its prior.

    A point that gives values to the parameters `held` and leaves a start out keeps it latent.
    """
    starts, taken = {}, {item.name for item in source.random + source.deterministics}
    for rv in source.latent:
        series = Series.of(rv, source.random)
        if series and source.transforms.get(rv) is None and _is_diffuse(source, series.start):
            start = change_dist_size(series.start, (), expand=True)
            start.name = f"{rv.name}_start"
            while start.name in taken:
                start.name += "_"
            if not held or start.name in held:
                starts[rv] = start
    return replace(source, free=[*source.free, *starts.values()], starts=starts)

"""Finds which element of a discrete variable each entry of the log density reads.

It is measured, by changing elements and watching the entries. A dependence that shows at none of
the points tried would make the fitted likelihood inexact. Data are still drawn from the exact
model, so the calibration would stay valid.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.model.backend.native import interpret
from pymc_calibrate.model.graph.flat import FlatModel

States = Mapping[Any, NDArray[np.int64]]

_SPREADS = (0.01, 0.1, 0.5, 1.0)  # Around the initial point, where components often coincide.
_TRIALS = 8  # Of random elements, at each of those points.


def _differ(first: Array, second: Array) -> NDArray[np.bool_]:
    return ~np.isclose(first, second, 1e-12, 0.0, equal_nan=True)


def _decoded(entries: Callable[[Any], Array], states: Sequence[int], size: int) -> Any:
    """Read each entry's element off its binary digits. An entry that never changes gets -1."""
    base = entries(np.full(size, states[0]))
    found = np.full(base.size, -1)
    for state in states[1:]:
        changes = _differ(entries(np.full(size, state)), base) & (found < 0)
        found[changes] = 0
        for digit in range((size - 1).bit_length() * changes.any()):
            mixed = np.where(np.arange(size) >> digit & 1, state, states[0])
            found += (changes & _differ(entries(mixed), base)) << digit
    return found


def find_owners(flat: FlatModel, entries: Any, rv: Any, states: States) -> NDArray[np.int64] | None:
    """Return the element that each of a vector's entries reads, or None if one reads several.

    The variable's size stands for no element. `states` are those of all the variables that are
    still to be summed out.
    """
    rng, others = np.random.default_rng(0), [other for other in states if other is not rv]
    inputs = [flat.point, flat.latent, flat.dataset, flat.context]
    inputs += [flat.value_vars[item] for item in (*others, rv)]
    function = interpret(inputs, flat.lower([entries])[0])
    data = flat.dataset_of(flat.values), flat.context_of(flat.values)
    shapes, own = flat.discrete.shapes, states[rv]
    size = int(np.prod(shapes[rv]))

    def at(spread: float, rest: list[Any], elements: Any) -> Array:
        noise = np.random.default_rng(_SPREADS.index(spread))
        near = (noise.normal(start, spread) for start in (flat.initial_point, flat.initial_latent))
        with np.errstate(all="ignore"):
            return function(*near, *data, *rest, elements.reshape(shapes[rv]))

    found = []
    for turn, spread in enumerate(_SPREADS):
        rest = [np.full(shapes[item], states[item].take(-turn, mode="wrap")) for item in others]
        found.append(_decoded(partial(at, spread, rest), own.tolist(), size))
    elements = np.max(found, axis=0)
    if elements.max() >= size:
        return None
    for spread in _SPREADS:
        rest = [rng.choice(states[item], shapes[item]) for item in others]
        table = np.array([at(spread, rest, np.full(size, state)) for state in own])
        for drawn in rng.integers(own.size, size=(_TRIALS, size)):
            expected = table[np.append(drawn, 0)[elements], np.arange(elements.size)]
            if _differ(at(spread, rest, own[drawn]), expected).any():
                return None
    return np.where(elements < 0, size, elements)

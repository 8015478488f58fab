"""Finds which element of a discrete variable each entry of the log density reads.

It is measured, by changing elements and watching the entries. A dependence can hide at some
parameters or outcomes, as that of b * x * z does where x is 0, so several of each are tried.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import islice, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.model.backend.native import interpret
from pymc_calibrate.model.graph.flat import FlatModel

Whole = NDArray[np.int64]

_SPREADS = (0.01, 0.1, 0.5, 1.0)  # Around the initial point, where components often coincide.
_FILLS = 27  # Every combination of three values in three observed variables.
_TRIALS = 8  # Of random elements, at each of those points.


def _differ(first: Array, second: Array) -> NDArray[np.bool_]:
    return ~np.isclose(first, second, 1e-12, 0.0, equal_nan=True)


def _datasets(flat: FlatModel) -> Iterator[Array]:
    """Yield the data set, and others where each observed variable has one value throughout."""
    values, observed = flat.values, flat.source.observed
    yield flat.dataset_of(values)
    levels = (np.unique(values[rv]) for rv in observed)
    for fills in islice(
        product(*({own[0], own[own.size // 2], own[-1]} for own in levels)), _FILLS
    ):
        pairs = zip(observed, fills, strict=True)
        yield flat.dataset_of(values | {rv: np.full_like(values[rv], fill) for rv, fill in pairs})


def _decoded(entries: Callable[[Any], Array], count: int, size: int, known: Any) -> Whole:
    """Read the element of each entry not yet known off its binary digits. -1 stands for none."""
    base = entries(0)
    found = np.full(base.size, known)
    for state in range(1, count):
        changes = _differ(entries(state), base) & (found < 0)
        found[changes] = 0
        for digit in range((size - 1).bit_length() * changes.any()):
            mixed = entries(state * (np.arange(size) >> digit & 1))
            found += (changes & _differ(mixed, base)) * 2**digit
    return found


def find_owners(
    flat: FlatModel, entries: Any, rv: Any, states: Mapping[Any, Whole]
) -> Whole | None:
    """Return the element that each of a vector's entries reads, or None if one reads several.

    The variable's size stands for no element. `states` are those of all the variables that are
    still to be summed out.
    """
    rng, others = np.random.default_rng(0), [other for other in states if other is not rv]
    inputs = [flat.point, flat.latent, flat.dataset, flat.context]
    inputs += [flat.value_vars[item] for item in (*others, rv)]
    function, context = interpret(inputs, flat.lower([entries])[0]), flat.context_of(flat.values)
    count, size = len(states[rv]), states[rv][0].size
    starts = flat.initial_point, flat.initial_latent
    points = [[rng.normal(start, spread) for start in starts] for spread in _SPREADS]

    def picked(item: Any, which: Any) -> Whole:
        table = states[item].reshape(len(states[item]), -1)
        return table[which % len(table), np.arange(table.shape[1])].reshape(states[item].shape[1:])

    def at(point: list[Array], dataset: Array, rest: list[Any], which: Any) -> Array:
        with np.errstate(all="ignore"):
            return function(*point, dataset, context, *rest, picked(rv, which))

    elements: Any = -1
    for dataset, (turn, point) in product(_datasets(flat), enumerate(points)):
        rest = [picked(item, -turn) for item in others]
        elements = _decoded(partial(at, point, dataset, rest), count, size, elements)
        if elements.min() >= 0:
            break
    if elements.max() >= size:
        return None
    for point in points:
        mixed = {y: rng.permuted(flat.values[y], axis=None) for y in flat.source.observed}
        rest = [picked(item, rng.integers(2**31, size=states[item][0].size)) for item in others]
        for values in (flat.values, flat.values | mixed):
            here = partial(at, point, flat.dataset_of(values), rest)
            table = np.array([here(state) for state in range(count)])
            for drawn in rng.integers(count, size=(_TRIALS, size)):
                expected = table[np.append(drawn, 0)[elements], np.arange(elements.size)]
                if _differ(here(drawn), expected).any():
                    return None
    return np.where(elements < 0, size, elements)

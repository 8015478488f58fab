"""The truths at which power is wanted: a point, a grid, or draws for assurance."""

from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.jobs.base import stream
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.graph.observations import as_numbers
from pymc_calibrate.model.simulation.simulator import prior_sampler
from pymc_calibrate.run.analysis import Analysis

_MOST_TRUTHS = 10_000


class Truths(NamedTuple):
    """Unconstrained points: one for each row of the result, or if `drawn` for each replication."""

    points: Array
    drawn: bool = False

    @property
    def rows(self) -> list[Array]:
        """What each row of the result simulates at."""
        return [self.points] if self.drawn else list(self.points)


def _assembled(analysis: Analysis, given: Mapping[Any, Any]) -> dict[str, Any]:
    """Put the elements that labels name into their variables."""
    program = analysis.program
    point = {str(getattr(key, "name", key)): value for key, value in given.items()}
    if design := [name for name in point if name in program.source.data]:
        raise CalibrationError(
            f"truth sets {listing(design)}, which is part of the design. Set it with pm.set_data, "
            "and make a call for each design."
        )
    for label in [name for name in point if "[" in name and name not in analysis.catalogue.names]:
        [scalar] = analysis.catalogue.labelled([label])
        name, shape = scalar.variable, analysis.catalogue.reported(scalar.variable).shape
        whole = as_numbers(name, point.get(name, np.nan))
        if whole.shape in ((), shape):
            point[name] = whole = np.array(np.broadcast_to(whole, shape))
            whole[scalar.position] = as_numbers(label, point.pop(label))
    for name in program.free_names:
        if np.ndim(point.get(name, 0)) and np.isnan(gaps := as_numbers(name, point[name])).any():
            scalars = zip(program.reported(name).scalars, np.isnan(gaps).ravel(), strict=False)
            raise CalibrationError(
                f"truth lacks {listing(s.label for s, gap in scalars if gap)}. Give a value for "
                f"each element, or one for '{name}' that serves the rest."
            )
    return point


def _grid(analysis: Analysis, given: Mapping[Any, Any]) -> list[dict[Any, Any]]:
    """Cross the values that have one axis more than their variable."""
    axes, catalogue = [], analysis.catalogue
    for key, value in given.items():
        name = str(getattr(key, "name", key))
        ndim = len(catalogue.reported(name).shape) if name in catalogue.names else 0
        listed = (
            name not in analysis.program.source.data and as_numbers(name, value).ndim == ndim + 1
        )
        axes.append(list(as_numbers(name, value)) if listed else [value])
    if not 0 < (count := prod(map(len, axes))) <= _MOST_TRUTHS:
        raise CalibrationError(
            f"The lists in truth make a grid of {count:,} points. Give from 1 to {_MOST_TRUTHS:,}."
        )
    return [dict(zip(given, values, strict=True)) for values in product(*axes)]


def _check_derived(analysis: Analysis, point: Mapping[str, Any], found: Array) -> None:
    """Refuse a value for a Deterministic that the parameters' values contradict."""
    catalogue = analysis.catalogue
    for name in point.keys() & set(catalogue.names) - set(analysis.program.free_names):
        [own] = catalogue.reported(name).values(found[None], analysis.context)
        given = as_numbers(name, point[name]).ravel()
        if given.size not in (1, own.size) or not np.allclose(own, given, 1e-4):
            raise CalibrationError(
                f"truth sets '{name}', which follows from the free variables and is "
                f"{own[0]:.4g} there. Leave it out, and vary "
                f"{listing(analysis.program.free_names)}."
            )


def read_truths(analysis: Analysis, truth: Any, count: int, seed: int) -> Truths:
    """Read the argument `truth`."""
    drawn = callable(truth) or (isinstance(truth, str) and truth == "prior")
    if not (drawn or isinstance(truth, Mapping)):
        raise CalibrationError(
            "truth must be {name: value}, with lists for a grid, or 'prior', or a function "
            f"truth(rng) that returns such a dict, not {truth!r}."
        )
    if drawn:
        draw = truth if callable(truth) else prior_sampler(analysis.program.flat, analysis.values)
        rng = stream(seed, "truths")
        given = [draw(rng) for _ in range(count)]
    else:
        given = _grid(analysis, truth)
    given = [_assembled(analysis, at) if isinstance(at, Mapping) else at for at in given]
    points = analysis.read_points(given, "truth")
    for point, found in zip(given[: 1 if drawn else None], points, strict=False):
        _check_derived(analysis, point, found)
    return Truths(points, drawn)

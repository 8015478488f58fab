"""The compiled loop that refits data sets and evaluates a statistic on each."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.barriers import NO_BARRIERS
from pymc_calibrate.core.fitting.objective import (
    SPARE_ROWS,
    Objective,
    compile_loss,
    compile_rescue,
    compile_statistic,
    curved_loss,
    fill_foci,
    is_straight,
    loss_at,
    run_rescue,
    run_statistic,
    straight_loss,
)
from pymc_calibrate.core.fitting.optimiser import evaluate, quasi_newton, work_space
from pymc_calibrate.core.fitting.rescue import AT_EDGE, AT_MODE, MISSED, trust_region
from pymc_calibrate.core.native.compiling import entry, is_missing, keep_small, leaf
from pymc_calibrate.core.native.kernels import raise_interrupt
from pymc_calibrate.core.native.vectors import copy

EDGE_TOLERANCE = 1e-6
"""The loosest tolerance where the density is nearly level, and a slope can hide a large gain."""

_VECTORS = 9  # The loop's two and a routine's seven, besides those for each scalar and parameter.


class Steps(NamedTuple):
    """What the loop does with each data set.

    It fits on the slice through the point, or over all parameters, or does both in turn. The value
    is then twice the log density that the last fit gained, unless a `routine` computes it from
    (objective, mode, point, inverse basis, tolerance, spare vectors). Without the free fit, the
    slice is that at given targets and the value is the log density. The basis is `aligned` if its
    first rows alone move the scalars, which spares steps where those are coordinates.

    With `retry`, a climb that misses begins again with the careful optimiser. That may end lower
    than the first had reached, so a fit whose height can exclude a value does without.
    """

    on_slice: bool = False
    free: bool = True
    routine: Any = None
    aligned: bool = True
    retry: bool = True


class Refits(NamedTuple):
    """For each data set: its statistic or NaN, how its climb ended (see `rescue`), and where."""

    values: Array
    endings: NDArray[np.int8]
    modes: Array


@leaf
def _pull_in(objective: Objective, held: int, point: Array, box: Array, spare: Array) -> bool:
    """Move a start into the box, along coordinates that leave the held scalars alone."""
    keep_small()
    before, after, moved = spare[0, :held], spare[1, :held], False
    for index in range(point.size):
        old = point[index]
        if old < box[0, index] or old > box[1, index]:
            fill_foci(objective, point, before)
            point[index] = min(max(old, box[0, index]), box[1, index])
            fill_foci(objective, point, after)
            for which in range(held):
                if after[which] != before[which]:
                    point[index] = old
            moved = moved or point[index] != old
    return moved


@leaf
def _ask(scratch: Array, tolerance: float) -> None:
    if scratch.size:
        scratch[0] = tolerance


@entry
def _refit(
    on_slice: bool,
    free: bool,
    retry: bool,
    addresses: tuple[int, ...],
    points: Array,
    restarts: Array,
    datasets: Array,
    context: Array,
    bases: Array,
    inverses: Array,
    foci: NDArray[np.int64],
    targets: Array,
    enough: Array,
    box: Array,
    barriers: Array,
    tolerance: float,
    out: Array,
    endings: NDArray[np.int8],
    modes: Array,
    raw: Array,
    padded: Array,
    vectors: Array,
    memory: Array,
    weights: Array,
) -> None:
    keep_small()
    density, expected, free_loss, held_loss, rescue, finish = addresses
    losses, count = (free_loss, held_loss), foci.shape[1]
    strict = min(tolerance, EDGE_TOLERANCE) if free else tolerance
    from_point = not (on_slice or finish)  # The gain is over the density at the point itself.
    asked = padded[datasets.shape[1] : datasets.shape[1] + 1]
    start, gradient = vectors[0], vectors[1]
    slopes, spare = vectors[2 : 2 + count + SPARE_ROWS], vectors[2 + count + SPARE_ROWS :]
    for row in range(out.size):
        point, dataset = points[row % len(points)], datasets[row % len(datasets)]
        basis, mode = bases[row % len(bases)], modes[row]
        own, values = foci[row % len(foci)], targets[row % len(targets)]
        if padded.size:
            copy(padded[: dataset.size], dataset)
            padded[dataset.size + 1] = np.nan
            dataset = padded
        objective = Objective(density, losses, dataset, context, basis, own, values, raw, slopes)
        copy(mode, point)
        if free:
            fill_foci(objective, point, values)
        before = loss = first = 0.0
        ending, stored, going = AT_MODE, np.int64(0), False
        for stage in range(0 if on_slice else 1, 2 if free else 1):
            before, held = loss, 0 if stage else count
            _ask(asked, tolerance)
            pulled = stage > 0 and len(restarts) > 0
            if pulled or going:
                copy(mode, restarts[row] if pulled else memory[-1])
            pulled = _pull_in(objective, held, mode, box, spare) or pulled
            if from_point and pulled:
                before = loss_at(objective, held, point, gradient)
            if pulled or not going:  # Otherwise it goes on from the slice, with what it learnt.
                first, stored = evaluate(objective, held, barriers, mode, gradient)[0], np.int64(0)
            before = first if from_point and not pulled else before
            if max(first, before) == np.inf:
                ending = MISSED
                break
            copy(start, mode)
            low = -enough[row % len(enough)]
            loss, first, stored = quasi_newton(
                objective, held, barriers, mode, first, gradient, stored, tolerance, low,
                memory, weights,
            )  # fmt: skip
            ending, going = AT_MODE, is_straight(objective) and not np.isnan(loss + first)
            _ask(asked, 0.0)  # What follows may difference the gradient.
            for _ in range(2 if np.isnan(loss) else 0):
                arguments = (objective, held, mode, start, strict, gradient)
                ending, loss = int(run_rescue(rescue, arguments)), gradient[0]
                if ending != MISSED or not retry:
                    break
                copy(mode, start)  # The quick climb may have run on until rounding took over.
            if ending > AT_EDGE:
                break
        if expected:
            objective = Objective(expected, losses, mode, context, basis, own, values, raw, slopes)
        if ending > AT_EDGE:
            out[row] = np.nan
        elif not free:
            out[row] = -loss
        elif finish:
            inverse = inverses[row % len(inverses)]
            out[row] = run_statistic(finish, (objective, mode, point, inverse, tolerance, spare))
            ending = MISSED if np.isnan(out[row]) else ending
        else:
            out[row] = max(0.0, 2.0 * (before - loss))
        endings[row] = ending


@cache
def _routines(routine: Any, curved: bool) -> tuple[int, ...]:
    """Compile both losses, the rescue and any routine."""
    losses = straight_loss, curved_loss if curved else straight_loss
    finish = compile_statistic(routine) if routine else 0
    return *map(compile_loss, losses), compile_rescue(trust_region), finish


def refit(
    steps: Steps,
    handles: tuple[int, int],
    scratch: int,
    points: Array,
    datasets: Array,
    context: Array,
    basis: Array,
    inverse: Array | None,
    foci: NDArray[np.int64],
    targets: Array,
    box: Array,
    tolerance: float,
    restarts: Array | None = None,
    enough: Array | None = None,
    barriers: Array = NO_BARRIERS,
) -> Refits:
    """Refit each row's data set, and evaluate T(data set, point).

    `handles` are those of the density and of the expected density, or 0 for none.
    `scratch` is the density's. It is cleared for each row, so that no row affects another.
    `basis`, `inverse`, `foci` and `targets` are one each, or a stack that the rows go through in
    turn. Only a routine needs `inverse`. Each climb starts at its point, pulled in between the rows
    of `box`. Where scalars that are coordinates are held at `targets`, the point must start on that
    slice. The free climb starts at its row of `restarts` instead, if there are any. A climb may
    stop short at a log density that is `enough` for its row. `barriers` need straight slices.
    """
    foci, targets = foci[None] if foci.ndim == 2 else foci, np.atleast_2d(targets)
    size, count = points.shape[1], max(len(points), len(datasets), len(foci))
    out = Refits(np.empty(count), np.empty(count, np.int8), np.empty((count, size)))
    work = (
        np.empty(size + 1),
        np.empty(datasets.shape[1] + scratch if scratch else 0),
        np.empty((2 * foci.shape[1] + SPARE_ROWS + _VECTORS + size, size)),
        *work_space(size, barriers),
    )
    bases = np.ascontiguousarray(basis).reshape(-1, size, size)
    inverses = bases if inverse is None else np.ascontiguousarray(inverse).reshape(bases.shape)
    curved = steps.on_slice and bool(not steps.aligned or foci[..., 0].any())
    addresses = handles + _routines(steps.routine, curved)
    restarts = np.empty((0, size)) if restarts is None else restarts
    enough = np.array([np.inf]) if enough is None else enough
    arrays = points, restarts, datasets, context, bases, inverses, foci, targets, enough, box
    stages = steps.on_slice, steps.free, steps.retry
    _refit(*stages, addresses, *arrays, barriers, tolerance, *out, *work)
    raise_interrupt()
    return out


def is_loop_missing() -> bool:
    """Tell whether the loop is neither in memory nor on disk."""
    return is_missing(_refit)


def compile_loop() -> None:
    """Compile the loop and its usual routines, by refitting no data set."""
    none, foci = np.empty((0, 1)), np.empty((0, 0, 2), np.int64)
    arrays = none, none, np.empty(1), np.eye(1), None, foci, np.empty(0), np.empty((2, 1))
    refit(Steps(), (0, 0), 0, *arrays, 1.0)

"""The compiled loop that refits data sets and evaluates a statistic on each."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from pymc_calibrate.core import wald
from pymc_calibrate.core.compiling import entry, keep_small
from pymc_calibrate.core.native import Array
from pymc_calibrate.core.objective import (
    Objective,
    compile_loss,
    compile_statistic,
    curved_loss,
    fill_foci,
    loss_at,
    run_loss,
    run_statistic,
    straight_loss,
)
from pymc_calibrate.core.optimiser import QUICK_STEPS, quasi_newton, trust_region
from pymc_calibrate.core.turns import KEEP, TURN, Flag, give_turn, take_turn
from pymc_calibrate.core.vectors import copy

PDR, WALD, MARGINAL_WALD, MARGINAL_PDR, MODE = range(5)


@entry
def _refit(
    kind: int,
    addresses: tuple[int, ...],
    points: Array,
    datasets: Array,
    context: Array,
    bases: Array,
    unbases: Array,
    foci: NDArray[np.int64],
    targets: Array,
    tolerance: float,
    out: Array,
    raw: Array,
    padded: Array,
    vectors: Array,
    weights: Array,
    turn: Flag,
) -> None:
    keep_small()
    give_turn(turn)
    density, expected, free_loss, held_loss, rescue, finish = addresses
    losses, count = (free_loss, held_loss), len(foci)
    mode, gradient = vectors[0], vectors[1]
    slopes, memory = vectors[2 : 2 + count], vectors[2 + count :]
    for row in range(out.size):
        point, dataset = points[row % len(points)], datasets[row % len(datasets)]
        basis = bases[row % len(bases)]
        if padded.size:
            copy(padded[: dataset.size], dataset)
            padded[dataset.size] = np.nan
            dataset = padded
        objective = Objective(density, losses, dataset, context, basis, foci, targets, raw, slopes)
        copy(mode, point)
        if kind != MODE:
            fill_foci(objective, point, targets)
        start = loss = 0.0
        for stage in range(0 if kind >= MARGINAL_PDR else 1, 1 if kind == MODE else 2):
            start, held = loss, 0 if stage else count
            first = loss_at(objective, held, mode, gradient)
            if np.isnan(start) or first == np.inf:
                loss = np.nan
                break
            start = first if kind == PDR else start
            loss = quasi_newton(objective, held, mode, first, gradient, tolerance, memory, weights)
            if np.isnan(loss):
                loss = run_loss(rescue, (objective, held, mode, gradient))
        if expected:
            objective = Objective(
                expected, losses, mode, context, basis, foci, targets, raw, slopes
            )
        if kind == MODE:
            copy(point, mode)
            out[row] = -loss
        elif np.isnan(loss):
            out[row] = np.nan
        elif finish:
            unbasis = unbases[row % len(unbases)]
            out[row] = run_statistic(finish, (objective, mode, point, unbasis, tolerance, memory))
        else:
            out[row] = max(0.0, 2.0 * (start - loss))
    take_turn(turn)


@cache
def _routines(kind: int, curved: bool) -> tuple[int, ...]:
    """Compile what this kind of refit needs: both losses, the rescue and any Wald statistic."""
    losses = straight_loss, curved_loss if curved else straight_loss, trust_region
    finish = {WALD: wald.joint, MARGINAL_WALD: wald.marginal}.get(kind)
    return *map(compile_loss, losses), compile_statistic(finish) if finish else 0


def refit(
    kind: int,
    handles: tuple[int, int],
    scratch: int,
    points: Array,
    datasets: Array,
    context: Array,
    basis: Array,
    unbasis: Array | None,
    foci: NDArray[np.int64],
    targets: Array,
    tolerance: float,
    out: Array,
) -> None:
    """Write T(data set, point) for each row into `out`, and NaN where the refit failed.

    `handles` are those of the density and of the expected density, or 0 for none.
    `scratch` is the density's. It is cleared for each row, so that no row affects another.
    `basis` and `unbasis` are one matrix each, or a stack with one for each row. Only the Wald
    statistics need `unbasis`.

    The kind MODE instead moves the point to the mode on the slice at `targets`, and writes the log
    density there. It shares this entry because a second one would take as long again to compile.
    Where the scalars are coordinates, the point must start on the slice.
    """
    size = points.shape[1]
    work = (
        np.empty(size + 1),
        np.empty(datasets.shape[1] + scratch if scratch else 0),
        np.empty((2 * len(foci) + 2 * QUICK_STEPS + 5 + size, size)),
        np.empty((2, QUICK_STEPS)),
    )
    bases = np.ascontiguousarray(basis).reshape(-1, size, size)
    unbases = bases if unbasis is None else np.ascontiguousarray(unbasis).reshape(bases.shape)
    addresses = handles + _routines(kind, kind >= MARGINAL_PDR and any(foci[:, 0]))
    _refit(
        kind,
        addresses,
        points,
        datasets,
        context,
        bases,
        unbases,
        foci,
        targets,
        tolerance,
        out,
        *work,
        KEEP if kind == MODE else TURN,
    )

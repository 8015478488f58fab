"""The compiled Laplace approximation: a density with its latent variables integrated out.

With f the joint log density, û its mode over the r latent values and H minus its Hessian there,
the integral is f(û) − log det H / 2 + r log(2π) / 2.

f sees the latent values through predictors η = b + Au, where b and A depend on the parameters
alone. So H = −AᵀWA, with W the Hessian in η, which is usually diagonal. The gradient is exact, by
one pass backward through these steps, as in TMB (Kristensen and others 2016).
"""

from typing import NamedTuple

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.latent.envelope import (
    divide,
    factorise,
    half_log_determinant,
)
from pymc_calibrate.core.latent.products import (
    Runs,
    add_outer,
    assemble,
    collect,
    disassemble,
    spread,
)
from pymc_calibrate.core.latent.sparsity import Indices
from pymc_calibrate.core.native.compiling import keep_small, leaf, routine
from pymc_calibrate.core.native.kernels import call
from pymc_calibrate.core.native.vectors import add, copy, dot, fill

_STEPS = 100
_SOLVED = 1e-18  # A Hessian differences the gradient, which must then be smooth to 1e-9.
_ROUNDED = 1e-9  # Below this, a decrement that falls no further is rounding.
_MARGIN = 0.1  # The share of a refit's tolerance that is left to û.


class Layout(NamedTuple):
    """A model's kernels and patterns. Latent vectors are in the order of H's rows.

    The kernels are described in `hierarchies.py`. Without predictors of its own, a model has 0
    for the last two, and A is the identity.
    """

    newton: int
    adjoint: int
    linear: int
    linear_adjoint: int
    quadratic: bool
    observations: int
    edges: Indices
    design_runs: Runs
    hessian_runs: Runs
    ends: Indices
    initial: Array
    directions: Array  # Zero, and then the latent values of each colour of A.
    probes: Array  # The predictors of each colour of W.

    @property
    def scratch(self) -> int:
        """The numbers that a refit lends: its tolerance, and the last û."""
        return 1 + self.initial.size

    def room(self, size: int) -> int:
        """Return the numbers that a routine takes, for so many parameters."""
        count, (colours, length) = self.initial.size, self.probes.shape
        rows = 11 + 2 * (colours + len(self.directions))
        return 2 + 3 * size + rows * length + 5 * count + 2 * int(self.ends[-1])


class Work(NamedTuple):
    """One evaluation's data and intermediate values."""

    dataset: Array
    context: Array
    size: int
    inputs: Array  # The kernels' first argument, of which the next four are parts.
    predictors: Array  # η
    probe: Array  # d
    against: Array  # s
    shift: Array  # a
    derivatives: Array  # What `newton` returns.
    result: Array  # What `adjoint` returns.
    offset: Array  # b
    design: Array  # A
    weights: Array  # W
    factor: Array
    latent: Array
    gradient: Array
    step: Array
    spare: Array


@leaf
def linearise(layout: Layout, work: Work, point: Array) -> bool:
    """Find b, and A as the change in η along each direction."""
    keep_small()
    design, rows = work.design, len(layout.directions)
    if not layout.linear:
        fill(work.offset, 0.0)
        fill(design, 1.0)
        return True
    if not call(layout.linear, point, layout.directions.reshape(-1), work.context, design):
        return False
    for array in range(layout.edges.size - 1):
        low, high = layout.edges[array], layout.edges[array + 1]
        offset = work.offset[low:high]
        copy(offset, design[rows * low :])
        for at in range(rows * low + offset.size, rows * high, max(offset.size, 1)):
            add(design[at : at + offset.size], design[at:], -1.0, offset)
        # An infinite offset, such as the logarithm of no exposure, leaves nothing to move.
        for index in range(0 if np.isfinite(dot(offset, offset)) else offset.size):
            for row in range(1, rows if np.isinf(offset[index]) else 0):
                design[rows * low + row * offset.size + index] = 0.0
    return True


@leaf
def place(layout: Layout, work: Work) -> None:
    """Find the predictors at the latent values."""
    keep_small()
    copy(work.predictors, work.offset)
    spread(layout.design_runs, work.design, work.latent, work.predictors)


@leaf
def _newton(layout: Layout, work: Work) -> tuple[float, bool]:
    """Factor H and find the step. Return the decrement, and whether H is positive definite."""
    keep_small()
    length, derivatives = work.offset.size, work.derivatives
    place(layout, work)
    for which in range(len(layout.probes)):
        copy(work.probe, layout.probes[which])
        inputs = work.inputs[: work.size + 2 * length]
        if not call(layout.newton, inputs, work.dataset, work.context, derivatives):
            return np.nan, False
        copy(work.weights[which * length : (which + 1) * length], derivatives[length:])
    assemble(layout.hessian_runs, work.design, work.weights, work.spare, work.factor)
    positive = factorise(layout.ends, work.factor)
    collect(layout.design_runs, work.design, derivatives, work.gradient)
    copy(work.step, work.gradient)
    divide(layout.ends, work.factor, work.step)
    return dot(work.gradient, work.step), positive


@leaf
def height(layout: Layout, work: Work) -> float:
    """Return f at the latent values."""
    keep_small()
    place(layout, work)
    valid = call(layout.adjoint, work.inputs, work.dataset, work.context, work.result)
    return work.result[0] if valid else np.nan


@leaf
def _backtrack(layout: Layout, work: Work, start: Array, step: Array, decrement: float) -> bool:
    """Take as much of a step as gains a fair part of its promise."""
    keep_small()
    copy(work.latent, start)
    before, scale = height(layout, work), 1.0
    while scale > 1e-12 and np.isfinite(before):
        add(work.latent, start, scale, step)
        # Rounding may hide a small gain.
        if height(layout, work) > before + 0.1 * scale * decrement - 1e-2 * (decrement < 1e-2):
            return True
        scale /= 3.0
    return False


@leaf
def climb(layout: Layout, work: Work, start: Array, step: Array, tolerance: float) -> bool:
    """Move to within one Newton step of û. f itself is evaluated only where a step goes astray."""
    keep_small()
    previous, unchecked, strayed = np.inf, False, False
    for _ in range(_STEPS):
        decrement, positive = _newton(layout, work)
        solved = decrement < tolerance or previous / 16.0 < decrement < _ROUNDED
        if (solved and (positive or decrement < _ROUNDED)) or layout.quadratic:
            return positive and np.isfinite(decrement)
        if unchecked and not (positive and decrement < previous / 2.0):
            unchecked, strayed = False, True
        elif np.isfinite(decrement):
            # Whole steps can swing to and fro for ever, so after one has strayed all are checked.
            previous, unchecked = decrement, positive and not (strayed and decrement > 1.0)
            copy(start, work.latent)
            copy(step, work.step)
        else:
            return False
        if unchecked:
            add(work.latent, start, 1.0, step)
        elif not _backtrack(layout, work, start, step, previous):
            return False
    return False


@leaf
def _finish(layout: Layout, work: Work, rest: Array, out: Array) -> bool:
    """Take the last step, and write the integral and its gradient into `out`."""
    keep_small()
    size, length, runs, result = work.size, work.offset.size, layout.design_runs, work.result
    backward, rest = rest[: size + work.design.size], rest[size:]
    of_design, rest = rest[: work.design.size], rest[work.design.size :]
    of_weights, rest = rest[: work.weights.size], rest[work.weights.size :]
    slopes, moved = rest[: work.factor.size], work.gradient
    pull, diagonal = work.spare, len(layout.probes) == 1
    for vector in (of_design, of_weights, pull, out):
        fill(vector, 0.0)
    out[0] = moved.size * np.log(2.0 * np.pi) / 2.0
    out[0] -= half_log_determinant(layout.ends, work.factor, slopes)
    disassemble(layout.hessian_runs, work.design, work.weights, slopes, of_design, of_weights)

    # `pull` is the slope of −log det H / 2 in η.
    if diagonal:
        copy(work.against, of_weights)
        for index in range(length):
            pull[index] = of_weights[index] * work.derivatives[2 * length + index]
    else:
        for which in range(len(layout.probes)):
            copy(work.probe, layout.probes[which])
            copy(work.against, of_weights[which * length :])
            if not call(layout.adjoint, work.inputs, work.dataset, work.context, result):
                return False
            add(out[1:], out[1:], 1.0, result[1:])
            add(pull, pull, 1.0, result[1 + size :])
        fill(work.against, 0.0)
    collect(runs, work.design, pull, moved)
    out[0] += dot(moved, work.step)  # H was taken before the last step.

    # û moves with the parameters. Adding `moved` times f's gradient, which is zero, cancels that.
    divide(layout.ends, work.factor, moved)
    spread(runs, work.design, moved, work.shift)
    add(work.latent, work.latent, 1.0, work.step)
    work.inputs[-1] = 1.0
    if not np.isfinite(height(layout, work)):
        return False
    add(out, out, 1.0, result)
    if not layout.linear:
        return True

    of_offset = pull
    add(of_offset, result[1 + size :], 0.0 if diagonal else 1.0, pull)
    add_outer(runs, of_offset, work.latent, of_design)
    add_outer(runs, work.derivatives, moved, of_design)
    for array in range(layout.edges.size - 1):
        low, high, rows = layout.edges[array], layout.edges[array + 1], len(layout.directions)
        first = of_design[rows * low : rows * low + high - low]
        copy(first, of_offset[low:])
        for at in range(rows * low + first.size, rows * high, max(first.size, 1)):
            add(first, first, -1.0, of_design[at:])
    copy(backward[:size], work.inputs)
    directions = layout.directions.reshape(-1)
    valid = call(layout.linear_adjoint, backward, directions, work.context, result[:size])
    add(out[1:], out[1:], 1.0, result)
    return valid


@leaf
def _evaluate(layout: Layout, work: Work, rest: Array, scratch: Array, out: Array) -> bool:
    """Start from the last û, and failing that from the initial values."""
    keep_small()
    count, warm = work.latent.size, scratch.size > 0 and not np.isnan(scratch[1])
    tolerance = max(_SOLVED, _MARGIN * scratch[0] if scratch.size else 0.0)
    for cold in range(0 if warm else 1, 2):
        copy(work.latent, layout.initial if cold else scratch[1:])
        if climb(layout, work, rest[:count], rest[count : 2 * count], tolerance):
            if not _finish(layout, work, rest, out):
                return False
            copy(scratch[1:], work.latent)
            return True
    return False


@leaf
def prepare(
    layout: Layout, point: Array, dataset: Array, context: Array, memory: Array
) -> tuple[Work, Array]:
    """Lay out the work for a point, and return it with the memory that is left."""
    keep_small()
    size, count, length = point.size, layout.initial.size, layout.probes.shape[1]
    inputs, rest = memory[: size + 4 * length + 1], memory[size + 4 * length + 1 :]
    derivatives, spare, rest = rest[: 3 * length], rest[3 * length : 4 * length], rest[4 * length :]
    result, rest = rest[: 1 + size + length], rest[1 + size + length :]
    linear, rest = rest[: len(layout.directions) * length], rest[len(layout.directions) * length :]
    offset, rest = rest[:length], rest[length:]
    weights, rest = rest[: layout.probes.size], rest[layout.probes.size :]
    factor, rest = rest[: layout.ends[-1]], rest[layout.ends[-1] :]
    after = inputs[size:]
    work = Work(
        dataset[: layout.observations], context, size, inputs, after[:length],
        after[length : 2 * length], after[2 * length : 3 * length], after[3 * length : -1],
        derivatives, result, offset, linear, weights, factor,
        rest[:count], rest[count : 2 * count], rest[2 * count : 3 * count], spare,
    )  # fmt: skip
    fill(inputs, 0.0)
    copy(inputs[:size], point)
    return work, rest[3 * count :]


@routine
def integrate(
    layout: Layout, point: Array, dataset: Array, context: Array, memory: Array, out: Array
) -> float:
    """Write the integrated log density and its gradient into `out`. Return 0 if there is none.

    Any numbers in `dataset` beyond the observations are a refit's scratch space: its tolerance,
    and then the last û as the next start.
    """
    keep_small()
    work, rest = prepare(layout, point, dataset, context, memory)
    if not linearise(layout, work, point):
        return 0.0
    return 1.0 * _evaluate(layout, work, rest, dataset[layout.observations :], out)

"""The compiled Gaussian variational approximation, for predictors that multiply effects.

There the joint mode lies far from where the integral has its mass, and so Laplace's fails. This
takes the Normal distribution N(m, H⁻¹) with the highest evidence lower bound, E f + entropy
(Opper and Archambeau 2009). The predictors are linearised at m, with slopes A. Each then has a
variance q, the diagonal of AH⁻¹Aᵀ, and f is a sum over them, so that its mean needs a rule in one
dimension alone: Gauss and Hermite's with five nodes.

At the optimum H = −AᵀWA, where W is the mean curvature of f in each predictor. So the *state* that
is solved for is m followed by W. Since it is an optimum, the parameters' gradient holds it still.
"""

from typing import NamedTuple

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.latent.envelope import (
    colour_noise,
    divide,
    factorise,
    half_log_determinant,
    log_density,
)
from pymc_calibrate.core.latent.products import Runs, assemble, collect, disassemble, spread
from pymc_calibrate.core.latent.sparsity import Indices
from pymc_calibrate.core.native.compiling import keep_small, leaf, routine
from pymc_calibrate.core.native.kernels import call
from pymc_calibrate.core.native.vectors import add, copy, dot, fill

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)  # Three leave steep rows too rough.
_SHARES = _WEIGHTS / _WEIGHTS.sum()
_STEPS = 200
_BUDGET = 5_000  # Evaluations for a whole refit, which takes about 50. One that fails takes all.
_PAIRS = 5  # The steps that L-BFGS remembers.
_NEAR = 3.0  # The decrement below which a step is worth remembering.
_SHORT = 0.1  # A step that is cut to this share shows that the memory misleads.
_CORRECTIONS = 4
_SOLVED = 1e-18  # A Hessian differences the gradient, which must then be smooth to 1e-9.
_ROUNDED = 1e-9  # Below this, a decrement that falls no further is rounding.
_PATIENCE = 4  # The steps that show it, since L-BFGS has its ups and downs.
_HIDDEN = 1e-5  # With counts in the millions, rounding can hide such a gain.
_ROUGH = 1e-4  # For the centre of draws.
_MARGIN = 0.1  # The share of a refit's tolerance that is left to the state.
_FIRST_VARIANCE = 1e-4
_TINY = 1e-100


class Layout(NamedTuple):
    """A model's kernels and patterns. The kernels are described in `hierarchies.py`."""

    slopes: int
    linear: int
    linear_adjoint: int
    observations: int
    edges: Indices
    design_runs: Runs
    hessian_runs: Runs
    ends: Indices
    order: Indices  # The model's index of each of H's rows.
    initial: Array
    directions: Array

    @property
    def scratch(self) -> int:
        """The numbers that a refit lends: its tolerance, the last m and q, and its cost so far."""
        return 2 + self.initial.size + int(self.edges[-1])

    def room(self, size: int) -> int:
        """Return the numbers that a routine takes, for so many parameters."""
        count, length = self.initial.size, int(self.edges[-1])
        states = (9 + 2 * _PAIRS) * (count + length) + _PAIRS
        predictors = (7 + 2 * len(self.directions)) * length
        return 3 + 5 * size + 2 * count + predictors + 2 * int(self.ends[-1]) + states


class Work(NamedTuple):
    """One evaluation's data and intermediate values."""

    dataset: Array
    context: Array
    size: int
    inputs: Array  # The point, m in the model's order, and `of_design`.
    of_design: Array  # The bound's gradient in `design`.
    design: Array  # η and A
    node: Array  # The point and some predictors.
    result: Array  # What `slopes` returns at a node.
    mean: Array  # The mean of that.
    backward: Array  # What `linear_adjoint` returns.
    centres: Array  # η
    variances: Array  # q
    curvatures: Array
    metric: Array  # The bound's curvature in W, or more.
    factor: Array
    inverse: Array
    state: Array
    gradient: Array
    spent: Array  # The evaluations so far.


@leaf
def _prepare(
    layout: Layout, point: Array, dataset: Array, context: Array, memory: Array
) -> tuple[Work, Array]:
    """Lay out the work for a point, and return it with the memory that is left."""
    keep_small()
    size, count, length = point.size, layout.initial.size, layout.edges[-1]
    stored, entries, result = len(layout.directions) * length, layout.ends[-1], 1 + size + length
    inputs, rest = memory[: size + count + stored], memory[size + count + stored :]
    design, rest = rest[:stored], rest[stored:]
    node, rest = rest[: size + length], rest[size + length :]
    results, rest = rest[: 2 * result], rest[2 * result :]
    backward, rest = rest[: size + count], rest[size + count :]
    rows, rest = rest[: 4 * length], rest[4 * length :]
    factor, inverse, rest = rest[:entries], rest[entries : 2 * entries], rest[2 * entries :]
    work = Work(
        dataset[: layout.observations], context, size, inputs, inputs[size + count :], design,
        node, results[:result], results[result:], backward, rows[:length],
        rows[length : 2 * length], rows[2 * length : 3 * length], rows[3 * length :],
        factor, inverse,
        rest[: count + length], rest[count + length : 2 * (count + length)], memory[-1:],
    )  # fmt: skip
    copy(inputs[:size], point)
    copy(node[:size], point)
    work.spent[0] = 0.0
    return work, rest[2 * (count + length) :]


@leaf
def _linearise(layout: Layout, work: Work, latent: Array) -> bool:
    """Find the predictors and their slopes at some latent values."""
    keep_small()
    inputs, rows = work.inputs[: work.size + layout.order.size], len(layout.directions)
    for row in range(layout.order.size):
        inputs[work.size + layout.order[row]] = latent[row]
    valid = call(layout.linear, inputs, layout.directions.reshape(-1), work.context, work.design)
    for array in range(layout.edges.size - 1):
        low, high = layout.edges[array], layout.edges[array + 1]
        copy(work.centres[low:high], work.design[rows * low :])
    return valid


@leaf
def _average(layout: Layout, work: Work) -> bool:
    """Find the `mean` of f and of its gradient, and by Stein's identity its mean `curvatures`."""
    predictors, slopes = work.node[work.size :], work.result[1 + work.size :]
    deviations, curvatures = work.metric, work.curvatures
    for row in range(deviations.size):
        deviations[row] = np.sqrt(work.variances[row])
    fill(work.mean, 0.0)
    fill(curvatures, 0.0)
    for index in range(_NODES.size):
        add(predictors, work.centres, _NODES[index], deviations)
        if not call(layout.slopes, work.node, work.dataset, work.context, work.result):
            return False
        add(work.mean, work.mean, _SHARES[index], work.result)
        add(curvatures, curvatures, _SHARES[index] * _NODES[index], slopes)
    for row in range(deviations.size):
        curvatures[row] /= deviations[row]
    return True


@leaf
def _bound(layout: Layout, work: Work) -> float:
    """Return the bound at the state, or NaN, and fill in its gradients."""
    size, count, rows = work.size, layout.order.size, len(layout.directions)
    weights, ones = work.state[count:], work.curvatures
    work.spent[0] += 1.0
    if work.spent[0] > _BUDGET or not _linearise(layout, work, work.state):
        return np.nan
    assemble(layout.hessian_runs, work.design, weights, work.metric, work.factor)
    if not factorise(layout.ends, work.factor):
        return np.nan
    entropy = count * (1.0 + np.log(2.0 * np.pi)) / 2.0
    entropy -= half_log_determinant(layout.ends, work.factor, work.inverse)
    fill(ones, 1.0)
    fill(work.variances, 0.0)
    fill(work.of_design, 0.0)
    disassemble(
        layout.hessian_runs, work.design, ones, work.inverse, work.of_design, work.variances
    )
    for row in range(ones.size):
        work.variances[row] = max(2.0 * work.variances[row], _TINY)
    if not _average(layout, work):
        return np.nan

    for array in range(layout.edges.size - 1):
        low, high = layout.edges[array], layout.edges[array + 1]
        curvatures = work.curvatures[low:high]
        copy(work.of_design[rows * low :][: high - low], work.mean[1 + size + low :])
        for colour in range(1, rows):
            entries = work.of_design[rows * low + colour * curvatures.size :]
            for row in range(curvatures.size):
                entries[row] *= curvatures[row]
    directions = layout.directions.reshape(-1)
    if not call(layout.linear_adjoint, work.inputs, directions, work.context, work.backward):
        return np.nan
    for row in range(count):
        work.gradient[row] = work.backward[size + layout.order[row]]
    of_weights = work.gradient[count:]
    for row in range(weights.size):
        larger = max(abs(weights[row]), abs(work.curvatures[row]), _TINY)
        work.metric[row] = work.variances[row] / (2.0 * larger)
        of_weights[row] = work.metric[row] * (work.curvatures[row] - weights[row])
    return work.mean[0] + entropy


@leaf
def _direction(layout: Layout, work: Work, pairs: Array, stored: int, out: Array) -> None:
    """Multiply the gradient by L-BFGS's inverse Hessian, which starts from H and the metric.

    `pairs` has a step and then the fall in the gradient, each scaled so that their product is 1.
    """
    keep_small()
    total, count, oldest = out.size, layout.order.size, max(stored - _PAIRS, 0)
    shares = pairs[2 * _PAIRS * total :]
    copy(out, work.gradient)
    for past in range(stored - 1, oldest - 1, -1):
        pair = pairs[2 * (past % _PAIRS) * total :]
        shares[past - oldest] = dot(out, pair)
        add(out, out, -shares[past - oldest], pair[total:])
    divide(layout.ends, work.factor, out[:count])
    for row in range(total - count):
        out[count + row] /= work.metric[row]
    for past in range(oldest, stored):
        pair = pairs[2 * (past % _PAIRS) * total :]
        add(out, out, shares[past - oldest] - dot(out, pair[total:]), pair)


@leaf
def _correct(layout: Layout, work: Work, aims: Array, spare: Array, least: float) -> bool:
    """Move m so that the predictors near their `aims`, unless that would gain under `least`.

    This is the second-order correction. Without it, straight steps creep along a narrow ridge.
    """
    keep_small()
    count = layout.order.size
    back, pulls = spare[:count], spare[count : count + aims.size]
    for row in range(aims.size):
        pulls[row] = work.state[count + row] * (work.centres[row] - aims[row])
    collect(layout.design_runs, work.design, pulls, work.gradient[:count])
    copy(back, work.gradient)
    divide(layout.ends, work.factor, back)
    add(work.state[:count], work.state, 1.0, back)
    return dot(back, work.gradient) > 2.0 * least


@leaf
def _backtrack(
    layout: Layout, work: Work, spare: Array, step: Array, before: float, decrement: float
) -> tuple[float, float]:
    """Take as much of a step as gains anything. Return the bound or NaN, and that share."""
    keep_small()
    scale, rounding = 1.0, 1e-13 * abs(before)
    total, length = step.size, work.centres.size
    start, rest = spare[:total], spare[total:]
    centres, changes, aims = rest[:length], rest[length : 2 * length], rest[2 * length : 3 * length]
    copy(start, work.state)
    copy(centres, work.centres)
    fill(changes, 0.0)
    spread(layout.design_runs, work.design, step, changes)
    while scale > 1e-12:
        add(work.state, start, scale, step)
        height = _bound(layout, work)
        # While W lags, the gradient is a little off, and even a short step may lose a little.
        rising = scale < _SHORT and dot(step, work.gradient) > 0.0
        if height > before - rounding - rising * decrement:
            return height, scale
        if rising and before - height < _HIDDEN:  # Only rounding can have cost more. Begin again.
            scale, rounding = 1.0, _HIDDEN
            continue
        add(aims, centres, scale, changes)
        for _ in range(_CORRECTIONS):
            if np.isnan(height) or not _correct(
                layout, work, aims, rest[3 * length :], (before - height) / 2.0
            ):
                break
            height = _bound(layout, work)
            if height > before:
                add(step, work.state, -1.0, start)
                return height, 1.0
        scale /= 3.0
    return np.nan, 0.0


@leaf
def _start(layout: Layout, work: Work) -> float:
    """Take W from the state's m and the variances. Return the bound there, or NaN."""
    keep_small()
    weights = work.state[layout.order.size :]
    if not (_linearise(layout, work, work.state) and _average(layout, work)):
        return np.nan
    copy(weights, work.curvatures)
    height = _bound(layout, work)
    if not np.isnan(height):
        return height
    for row in range(weights.size):  # Far out, heavy tails curve upward.
        weights[row] = -abs(weights[row])
    return _bound(layout, work)


@leaf
def _climb(layout: Layout, work: Work, rest: Array, tolerance: float) -> float:
    """Return the highest bound, or NaN, and leave its state."""
    keep_small()
    total, count, height = work.state.size, layout.order.size, _start(layout, work)
    fall, step, spare = rest[:total], rest[total : 2 * total], rest[2 * total : 7 * total]
    pairs, stored, least, stalls = rest[7 * total :], np.int64(0), np.inf, np.int64(0)
    for taken in range(_STEPS):
        _direction(layout, work, pairs, stored, step)
        decrement = dot(step, work.gradient)
        if not np.isfinite(height + decrement):
            break
        least, stalls = min(least, decrement), (stalls + 1) * (least <= decrement < _ROUNDED)
        # Without any step, the parameters' gradient would be that for other parameters' state.
        if decrement < (tolerance if taken else _SOLVED) or stalls == _PATIENCE:
            return height + decrement / 2.0
        if dot(step[:count], work.gradient) > _NEAR:  # As in `_start`.
            for row in range(count, total):
                step[row] = -abs(work.state[row] + step[row]) - work.state[row]
        copy(fall, work.gradient)
        height, scale = _backtrack(layout, work, spare, step, height, decrement)
        add(fall, fall, -1.0, work.gradient)
        bend = dot(step, fall)
        if scale < _SHORT:
            stored = np.int64(0)
        elif decrement < _NEAR and bend > 0.01 * scale * decrement:
            pair, norm = pairs[2 * (stored % _PAIRS) * total :], np.sqrt(scale * bend)
            add(pair[:total], step, scale / norm - 1.0, step)
            add(pair[total : 2 * total], fall, 1.0 / norm - 1.0, fall)
            stored += 1
    return np.nan


@leaf
def _climb_from_initial(layout: Layout, work: Work, rest: Array, tolerance: float) -> float:
    keep_small()
    copy(work.state[: layout.order.size], layout.initial)
    fill(work.variances, _FIRST_VARIANCE)
    return _climb(layout, work, rest, tolerance)


@routine
def integrate(
    layout: Layout, point: Array, dataset: Array, context: Array, memory: Array, out: Array
) -> float:
    """Write the bound on the integrated log density and its gradient into `out`, or return 0.

    Any numbers in `dataset` beyond the observations are a refit's scratch space.
    """
    keep_small()
    work, rest = _prepare(layout, point, dataset, context, memory)
    scratch, count = dataset[layout.observations :], layout.order.size
    tolerance, out[0] = max(_SOLVED, _MARGIN * scratch[0] if scratch.size else 0.0), np.nan
    if scratch.size and not np.isnan(scratch[1]):
        copy(work.state[:count], scratch[1:])
        copy(work.variances, scratch[1 + count :])
        work.spent[0] = scratch[-1]
        out[0] = _climb(layout, work, rest, tolerance)
    if np.isnan(out[0]):
        out[0] = _climb_from_initial(layout, work, rest, tolerance)
    copy(scratch[-1:], work.spent)
    if np.isnan(out[0]):
        return 0.0
    add(out[1:], work.mean[1:], 1.0, work.backward)
    copy(scratch[1 : 1 + count], work.state)
    copy(scratch[1 + count : -1], work.variances)
    return 1.0


@routine
def draw(
    layout: Layout, point: Array, dataset: Array, context: Array, memory: Array, out: Array
) -> float:
    """Write draws from the Normal distribution, in the model's order.

    Their standard Normal noise follows the observations in `dataset`.
    """
    keep_small()
    work, rest = _prepare(layout, point, dataset, context, memory)
    if np.isnan(_climb_from_initial(layout, work, rest, _ROUGH)):
        return 0.0
    step = rest[: layout.order.size]
    for at in range(0, out.size, step.size):
        copy(step, dataset[layout.observations + at :])
        colour_noise(layout.ends, work.factor, step)
        for row in range(step.size):
            out[at + layout.order[row]] = work.state[row] + step[row]
    return 1.0


@routine
def weigh(
    layout: Layout, point: Array, dataset: Array, context: Array, memory: Array, out: Array
) -> float:
    """Write the log of an unbiased estimate of the integral, as `sampling.weigh` does."""
    keep_small()
    work, rest = _prepare(layout, point, dataset, context, memory)
    if np.isnan(_climb_from_initial(layout, work, rest, _ROUGH)):
        return 0.0
    noise = dataset[layout.observations :]
    step, latent = rest[: noise.size], rest[noise.size : 2 * noise.size]
    result, out[0] = work.result, -np.inf
    copy(step, noise)
    colour_noise(layout.ends, work.factor, step)
    for side in (-1.0, 1.0):
        add(latent, work.state, side, step)
        valid = _linearise(layout, work, latent)
        copy(work.node[work.size :], work.centres)
        if not (valid and call(layout.slopes, work.node, work.dataset, work.context, result)):
            return 0.0
        out[0] = np.logaddexp(out[0], result[0] - np.log(2.0))
    out[0] -= log_density(layout.ends, work.factor, noise)
    return 1.0

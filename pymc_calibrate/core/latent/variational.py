"""The compiled Gaussian variational approximation, for predictors that multiply effects.

There the joint mode lies far from where the integral has its mass, and so Laplace's fails. This
climbs to the Normal distribution with the highest bound of `elbo.py`. Since that is an optimum, the
parameters' gradient holds it still.
"""

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.latent.elbo import (
    PAIRS,
    Layout,
    Work,
    average,
    linearise,
    lower_bound,
    prepare,
)
from pymc_calibrate.core.latent.envelope import (
    colour_noise,
    divide,
    factorise,
    log_density,
)
from pymc_calibrate.core.latent.products import assemble, collect, spread
from pymc_calibrate.core.native.compiling import keep_small, leaf, routine
from pymc_calibrate.core.native.kernels import call
from pymc_calibrate.core.native.vectors import add, copy, dot, fill

_STEPS = 200
_NEAR = 3.0  # The decrement below which a step is worth remembering.
_SHORT = 0.1  # A step that is cut to this share shows that the memory misleads.
_CORRECTIONS = 4
_APPROACHES = 4  # Evaluations on the way to the joint mode. More only take longer.
_SOLVED = 1e-18  # A Hessian differences the gradient, which must then be smooth to 1e-9.
_ROUNDED = 1e-9  # Below this, a decrement that falls no further is rounding.
_PATIENCE = 4  # The steps that show it, since L-BFGS has its ups and downs.
_HIDDEN = 1e-5  # With counts in the millions, rounding can hide such a gain.
_ROUGH = 1e-4  # For the centre of draws.
_MARGIN = 0.1  # The share of a refit's tolerance that is left to the state.
_FIRST_VARIANCE = 1e-4


@leaf
def _direction(layout: Layout, work: Work, pairs: Array, stored: int, out: Array) -> None:
    """Multiply the gradient by L-BFGS's inverse Hessian, which starts from H and the metric.

    `pairs` has a step and then the fall in the gradient, each scaled so that their product is 1.
    """
    keep_small()
    total, count, oldest = out.size, layout.order.size, max(stored - PAIRS, 0)
    shares = pairs[2 * PAIRS * total :]
    copy(out, work.gradient)
    for past in range(stored - 1, oldest - 1, -1):
        pair = pairs[2 * (past % PAIRS) * total :]
        shares[past - oldest] = dot(out, pair)
        add(out, out, -shares[past - oldest], pair[total:])
    divide(layout.ends, work.factor, out[:count])
    for row in range(total - count):
        out[count + row] /= work.metric[row]
    for past in range(oldest, stored):
        pair = pairs[2 * (past % PAIRS) * total :]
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
        height = lower_bound(layout, work)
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
            height = lower_bound(layout, work)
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
    if not (linearise(layout, work, work.state) and average(layout, work)):
        return np.nan
    copy(weights, work.curvatures)
    height = lower_bound(layout, work)
    if not np.isnan(height):
        return height
    for row in range(weights.size):  # Far out, heavy tails curve upward.
        weights[row] = -abs(weights[row])
    return lower_bound(layout, work)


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
            pair, norm = pairs[2 * (stored % PAIRS) * total :], np.sqrt(scale * bend)
            add(pair[:total], step, scale / norm - 1.0, step)
            add(pair[total : 2 * total], fall, 1.0 / norm - 1.0, fall)
            stored += 1
    return np.nan


@leaf
def _approach(layout: Layout, work: Work, rest: Array) -> None:
    """Take Gauss-Newton steps toward the joint mode, as a start.

    Where both factors of a product are zero its linearisation has no variance, which gives the
    bound a false peak. A climb from the initial values can fall into that.
    """
    keep_small()
    count, best, scale = layout.order.size, -np.inf, 1.0
    latent, weights = work.state[:count], work.state[count:]
    start, step = rest[:count], rest[count : 2 * count]
    copy(start, latent)
    fill(step, 0.0)
    for _ in range(_APPROACHES):
        add(latent, start, scale, step)
        valid = linearise(layout, work, latent) and average(layout, work)
        if not (valid and work.mean[0] > best):
            scale /= 3.0
            continue
        best, scale = work.mean[0], 1.0
        copy(start, latent)
        for row in range(weights.size):
            weights[row] = -abs(work.curvatures[row])
        assemble(layout.hessian_runs, work.design, weights, work.metric, work.factor)
        factorise(layout.ends, work.factor)
        collect(layout.design_runs, work.design, work.mean[1 + work.size :], step)
        divide(layout.ends, work.factor, step)
    copy(latent, start)


@leaf
def _climb_from_initial(layout: Layout, work: Work, rest: Array, tolerance: float) -> float:
    keep_small()
    copy(work.state[: layout.order.size], layout.initial)
    fill(work.variances, _FIRST_VARIANCE)
    _approach(layout, work, rest)
    return _climb(layout, work, rest, tolerance)


@routine
def integrate(
    layout: Layout, point: Array, dataset: Array, context: Array, memory: Array, out: Array
) -> float:
    """Write the bound on the integrated log density and its gradient into `out`, or return 0.

    Any numbers in `dataset` beyond the observations are a refit's scratch space.
    """
    keep_small()
    work, rest = prepare(layout, point, dataset, context, memory)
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
    work, rest = prepare(layout, point, dataset, context, memory)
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
    work, rest = prepare(layout, point, dataset, context, memory)
    if np.isnan(_climb_from_initial(layout, work, rest, _ROUGH)):
        return 0.0
    noise = dataset[layout.observations :]
    step, latent = rest[: noise.size], rest[noise.size : 2 * noise.size]
    result, out[0] = work.result, -np.inf
    copy(step, noise)
    colour_noise(layout.ends, work.factor, step)
    for side in (-1.0, 1.0):
        add(latent, work.state, side, step)
        valid = linearise(layout, work, latent)
        copy(work.node[work.size :], work.centres)
        if not (valid and call(layout.slopes, work.node, work.dataset, work.context, result)):
            return 0.0
        out[0] = np.logaddexp(out[0], result[0] - np.log(2.0))
    out[0] -= log_density(layout.ends, work.factor, noise)
    return 1.0

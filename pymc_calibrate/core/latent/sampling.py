"""Compiled draws of the latent values around their mode. `laplace.py` has the notation."""

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.latent.envelope import colour_noise, divide, log_density
from pymc_calibrate.core.latent.laplace import (
    Layout,
    Work,
    climb,
    height,
    linearise,
    place,
    prepare,
)
from pymc_calibrate.core.latent.products import collect
from pymc_calibrate.core.native.compiling import keep_small, leaf, routine
from pymc_calibrate.core.native.kernels import call
from pymc_calibrate.core.native.vectors import add, copy

_ROUGH = 1e-4  # For the centre of the draws, which one more step then refines.
_MOST_STRETCH = 5.0


@leaf
def _centre(layout: Layout, work: Work, point: Array, mode: Array, spare: Array) -> bool:
    """Find û from the initial values, and leave the factor of H."""
    keep_small()
    copy(work.latent, layout.initial)
    if not (linearise(layout, work, point) and climb(layout, work, mode, spare, _ROUGH)):
        return False
    add(mode, work.latent, 1.0, work.step)
    return True


@leaf
def _stretch(layout: Layout, work: Work, step: Array) -> None:
    """Lengthen each entry of a step where f falls more slowly than a parabola, or shorten it.

    Slope times distance should be what the parabola gives. A group with no event has a long tail.
    """
    keep_small()
    inputs, back = work.inputs[: work.size + 2 * work.offset.size], work.gradient
    place(layout, work)
    if call(layout.newton, inputs, work.dataset, work.context, work.derivatives):
        collect(layout.design_runs, work.design, work.derivatives, back)
        divide(layout.ends, work.factor, back)
        for index in range(step.size):
            ratio = -step[index] / back[index]
            if ratio > 0.0:
                factor = min(max(np.sqrt(ratio), 0.5), _MOST_STRETCH)
                work.latent[index] += (factor - 1.0) * step[index]


@routine
def draw(
    layout: Layout, point: Array, dataset: Array, context: Array, memory: Array, out: Array
) -> float:
    """Write approximate draws of the latent values given the data, in the model's order.

    Their standard Normal noise follows the observations in `dataset`.
    """
    keep_small()
    work, rest = prepare(layout, point, dataset, context, memory)
    count = work.latent.size
    mode, step = rest[:count], rest[count : 2 * count]
    if not _centre(layout, work, point, mode, step):
        return 0.0
    for at in range(0, out.size, count):
        copy(step, dataset[layout.observations + at :])
        colour_noise(layout.ends, work.factor, step)
        add(work.latent, mode, 1.0, step)
        if not layout.quadratic:
            _stretch(layout, work, step)
        place(layout, work)
        copy(out[at : at + count], work.predictors)
    return 1.0


@routine
def weigh(
    layout: Layout, point: Array, dataset: Array, context: Array, memory: Array, out: Array
) -> float:
    """Write the log of an unbiased estimate of the integral.

    It is the mean weight of two opposite draws from the Normal approximation. Their standard Normal
    noise follows the observations in `dataset`.
    """
    keep_small()
    work, rest = prepare(layout, point, dataset, context, memory)
    count, noise = work.latent.size, dataset[layout.observations :]
    mode, step = rest[:count], rest[count : 2 * count]
    if not _centre(layout, work, point, mode, step):
        return 0.0
    copy(step, noise)
    colour_noise(layout.ends, work.factor, step)
    add(work.latent, mode, 1.0, step)
    first = height(layout, work)
    add(work.latent, mode, -1.0, step)
    second = height(layout, work)
    out[0] = (
        np.logaddexp(first, second) - np.log(2.0) - log_density(layout.ends, work.factor, noise)
    )
    return 1.0

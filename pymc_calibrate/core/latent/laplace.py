"""The compiled Laplace approximation: a density with its latent variables integrated out.

With f the joint log density, û its mode over the r latent values and H minus its Hessian there,
the integral is f(û) − log det H / 2 + r log(2π) / 2.

H is never formed. Its entries lie in diagonal blocks and a dense border, so one Hessian-vector
product gives a column of every block at once. Those probes are then made orthonormal under H,
which yields the determinant, the Newton step and the directions along which log det H is
differentiated. Latent vectors here are sorted by block, with the border last.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.native.compiling import keep_small, leaf
from pymc_calibrate.core.native.kernels import call

HEADER = 8
"""The numbers that precede a layout's edges, order and initial values."""

_STEPS = 100
_SOLVED = 1e-18  # The outer optimiser differences the gradient, so it must be smooth to 1e-9.
_DIFFERENCE = 2e-4  # In conditional standard deviations.


class Joint(NamedTuple):
    """The joint density at one point, and the block structure of its Hessian."""

    handle: int
    dataset: Array
    context: Array
    order: NDArray[np.int64]  # Where each sorted latent value lies in the model's vector.
    edges: NDArray[np.int64]  # Where each block starts, and last the border.
    width: int  # The size of the largest block.
    inputs: Array  # The parameters, the latent values and a direction.
    raw: Array  # The density, its gradient and the Hessian times that direction.


@leaf
def _dot(left: Array, right: Array, start: int, stop: int) -> float:
    total = 0.0
    for index in range(start, stop):
        total += left[index] * right[index]
    return total


@leaf
def _add(target: Array, scale: float, step: Array, start: int, stop: int) -> None:
    for index in range(start, stop):
        target[index] += scale * step[index]


@leaf
def _evaluate(joint: Joint, latent: Array, step: float, direction: Array) -> bool:
    """Evaluate at `latent + step * direction`, with the Hessian applied to that direction."""
    count = latent.size
    size = joint.inputs.size - 2 * count
    for index in range(count):
        at = size + joint.order[index]
        joint.inputs[at] = latent[index] + step * direction[index]
        joint.inputs[at + count] = direction[index]
    valid = call(joint.handle, joint.inputs, joint.dataset, joint.context, joint.raw)
    return valid and np.isfinite(joint.raw[0])


@leaf
def _gather(joint: Joint, start: int, scale: float, target: Array) -> None:
    for index in range(target.size):
        target[index] = scale * joint.raw[start + joint.order[index]]


@leaf
def _probe(joint: Joint, which: int, out: Array) -> None:
    """Mark one member of every block, or one member of the border."""
    edges = joint.edges
    for index in range(out.size):
        out[index] = 0.0
    if which >= joint.width:
        out[edges[-1] + which - joint.width] = 1.0
        return
    for block in range(edges.size - 1):
        if edges[block] + which < edges[block + 1]:
            out[edges[block] + which] = 1.0


@leaf
def _orthonormalise(
    joint: Joint, directions: Array, products: Array, weights: Array
) -> tuple[float, bool]:
    """Run Gram-Schmidt under H, in place. Return log det H, and whether H is positive definite.

    A negative pivot is replaced by its size, so that the Newton step still climbs.
    """
    keep_small()
    edges, width = joint.edges, joint.width
    probes, count = directions.shape
    border = edges[-1]
    log_determinant, positive = 0.0, True
    for block in range(edges.size):
        last = block == edges.size - 1
        start, stop = edges[block], count if last else edges[block + 1]
        first = width if last else 0
        reach = 0 if last else start  # The border's directions extend into every block.
        for row in range(first, first + stop - start):
            direction, product = directions[row], products[row]
            pivot = _dot(direction, product, start, stop)
            positive = positive and pivot > 0.0
            pivot = max(abs(pivot), 1e-300)
            log_determinant += np.log(pivot)
            scale = 1.0 / np.sqrt(pivot)
            for index in range(reach, stop):
                direction[index] *= scale
                product[index] *= scale
            for other in range(row + 1, probes):
                weights[other] = _dot(products[other], direction, start, stop)
                if other >= width or other < stop - start:
                    _add(directions[other], -weights[other], direction, reach, stop)
                    _add(products[other], -weights[other], product, start, stop)
            for other in range(probes if last else width, probes):
                for column in range(width, probes):
                    products[other, border + column - width] -= weights[other] * weights[column]
    return log_determinant, positive


@leaf
def _divide(joint: Joint, directions: Array, vector: Array, out: Array) -> None:
    """Write H⁻¹ times the vector into `out`."""
    keep_small()
    edges, count = joint.edges, out.size
    for index in range(count):
        out[index] = 0.0
    for row in range(len(directions)):
        direction, whole = directions[row], row >= joint.width
        for block in range(1 if whole else edges.size - 1):
            start, stop = edges[block], count if whole else edges[block + 1]
            _add(out, _dot(direction, vector, start, stop), direction, start, stop)


@leaf
def _climb(joint: Joint, latent: Array, directions: Array, work: Array, out: Array) -> bool:
    """Move to û by Newton's method. `out` gets f − log det H / 2 and f's parameter gradient."""
    keep_small()
    count, size, raw = latent.size, out.size - 1, joint.raw
    gradient, step, trial, products = work[0], work[1], work[2], work[3:]
    _probe(joint, count - count, directions[0])  # A literal 0 would be compiled separately.
    if not _evaluate(joint, latent, 0.0, directions[0]):
        return False
    previous = np.inf
    for _ in range(_STEPS):
        for index in range(size + 1):
            out[index] = raw[index]
        _gather(joint, 1 + size, 1.0, gradient)
        for row in range(len(directions)):
            if row:
                _probe(joint, row, directions[row])
                if not _evaluate(joint, latent, 0.0, directions[row]):
                    return False
            _gather(joint, 1 + 2 * size + count, -1.0, products[row])
        log_determinant, positive = _orthonormalise(joint, directions, products, trial)
        _divide(joint, directions, gradient, step)
        decrement = _dot(gradient, step, count - count, count)
        if not np.isfinite(decrement):
            return False
        if decrement < _SOLVED or previous / 16.0 < decrement < 1e-9:  # Or rounding has set in.
            out[0] += (decrement - log_determinant) / 2.0
            return positive
        previous, scale = decrement, 1.0
        trusted = decrement < (1e-2 if positive else 1e-6)  # Rounding may hide so small a gain.
        _probe(joint, count - count, directions[0])
        while True:
            for index in range(count):
                trial[index] = latent[index] + scale * step[index]
            if _evaluate(joint, trial, 0.0, directions[0]) and (
                trusted or raw[0] > out[0] + 0.1 * scale * decrement
            ):
                break
            scale /= 3.0
            if scale < 1e-12:
                return False
        for index in range(count):
            latent[index] = trial[index]
    return False


@leaf
def _differentiate(joint: Joint, latent: Array, directions: Array, work: Array, out: Array) -> bool:
    """Add the gradient of −log det H / 2 to `out`, both direct and through û."""
    keep_small()
    count, size, raw = latent.size, out.size - 1, joint.raw
    start, gradient, slope, moved = 1 + size + count, work[0], work[1], work[2]
    _divide(joint, directions, gradient, moved)
    for row in range(len(directions)):
        for sign in (1.0, -1.0):
            if not _evaluate(joint, latent, sign * _DIFFERENCE, directions[row]):
                return False
            weight = sign / (4.0 * _DIFFERENCE)
            for index in range(size):
                out[1 + index] += weight * raw[start + index]
            _gather(joint, start + size, weight, slope)
            _add(gradient, 1.0, slope, count - count, count)
    # What is left of f's own gradient stays in, which corrects for the last Newton step.
    out[0] += _dot(gradient, moved, count - count, count)
    _divide(joint, directions, gradient, moved)
    if not _evaluate(joint, latent, 0.0, moved):
        return False
    for index in range(size):
        out[1 + index] += raw[start + index]
    return True


def integrate(packed: Array, dataset: Array, context: Array) -> tuple[Array]:
    """Return the integrated log density and its gradient.

    `packed` holds the header, the layout and the point. Any numbers in `dataset` beyond the
    observations are the caller's scratch space: the last û is kept there as the next start.
    """
    keep_small()
    handle, prior, length, size = int(packed[0]), int(packed[1]), int(packed[2]), int(packed[3])
    count, width, blocks, probes = int(packed[4]), int(packed[5]), int(packed[6]), int(packed[7])
    layout = np.empty(blocks + 1 + count, np.int64)
    for index in range(layout.size):
        layout[index] = int(packed[HEADER + index])
    initial, point = packed[HEADER + layout.size :], packed[packed.size - size :]
    inputs, raw = np.empty(size + 2 * count), np.empty(1 + 2 * (size + count))
    for index in range(size):
        inputs[index] = point[index]
    observed, scratch = dataset[:length], dataset[length:]
    order, edges = layout[blocks + 1 :], layout[: blocks + 1]
    joint = Joint(handle, observed, context, order, edges, width, inputs, raw)

    latent, directions = np.empty(count), np.empty((probes, count))
    work = np.empty((3 + probes, count))  # The first row passes f's latent gradient on.
    out, added, solved = np.empty(size + 1), np.empty(size + 1), False
    warm = scratch.size > 0 and not np.isnan(scratch[0])
    for cold in range(0 if warm else 1, 2):
        for index in range(count):
            latent[index] = initial[index] if cold else scratch[index]
        solved = _climb(joint, latent, directions, work, out)
        if solved:
            break
    solved = solved and _differentiate(joint, latent, directions, work, out)
    solved = solved and call(prior, point, observed, context, added)
    for index in range(scratch.size if solved else 0):
        scratch[index] = latent[index]
    out[0] += count * np.log(2.0 * np.pi) / 2.0
    for index in range(size + 1):
        out[index] = out[index] + added[index] if solved else np.nan
    return (out,)

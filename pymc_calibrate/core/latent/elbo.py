"""The evidence lower bound of a Normal distribution of the effects, and its gradients.

For N(m, H⁻¹) it is E f + entropy (Opper and Archambeau 2009). The predictors are linearised at m,
with slopes A. Each then has a variance q, the diagonal of AH⁻¹Aᵀ, and f is a sum over them, so that
its mean needs a rule in one dimension alone: Gauss and Hermite's with five nodes.

At the optimum H = −AᵀWA, where W is the mean curvature of f in each predictor. So the distribution
is given by a *state*, which is m followed by W.
"""

from typing import NamedTuple

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.latent.envelope import (
    factorise,
    half_log_determinant,
)
from pymc_calibrate.core.latent.products import Runs, assemble, disassemble
from pymc_calibrate.core.latent.sparsity import Indices
from pymc_calibrate.core.native.compiling import keep_small, leaf
from pymc_calibrate.core.native.kernels import call
from pymc_calibrate.core.native.vectors import add, copy, fill

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)  # Three leave steep rows too rough.
_SHARES = _WEIGHTS / _WEIGHTS.sum()
_BUDGET = 5_000  # Evaluations for a whole refit, which takes about 50. One that fails takes all.
PAIRS = 5  # The steps that L-BFGS remembers.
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
        states = (9 + 2 * PAIRS) * (count + length) + PAIRS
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
def prepare(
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
def linearise(layout: Layout, work: Work, latent: Array) -> bool:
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
def average(layout: Layout, work: Work) -> bool:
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
def lower_bound(layout: Layout, work: Work) -> float:
    """Return the bound at the state, or NaN, and fill in its gradients."""
    size, count, rows = work.size, layout.order.size, len(layout.directions)
    weights, ones = work.state[count:], work.curvatures
    work.spent[0] += 1.0
    if work.spent[0] > _BUDGET or not linearise(layout, work, work.state):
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
    if not average(layout, work):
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

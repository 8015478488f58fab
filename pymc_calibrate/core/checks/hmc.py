"""Posterior draws for the replications of a coverage study.

`pm.sample` would compile again and spend seconds in Python for each data set. This is plain
Hamiltonian Monte Carlo on the kernel that is already compiled, in coordinates whitened at the MAP.
"""

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit, Frame
from pymc_calibrate.core.native.compiling import entry, inner, keep_small
from pymc_calibrate.core.native.kernels import call, raise_interrupt

_CHAINS, _DRAWS, _WARM_UP = 4, 1_000, 40
_LONGEST = 40
_R_HAT = 1.1


@inner
def _kick(momentum: Array, basis: Array, raw: Array, time: float) -> float:
    """Push the momentum along the gradient, and return the kinetic energy."""
    energy = 0.0
    for row in range(momentum.size):
        for index in range(momentum.size):
            momentum[row] += time * basis[row, index] * raw[index + 1]
        energy += momentum[row] ** 2 / 2.0
    return energy


@entry
def _chain(
    density: int,
    data: tuple[Array, Array],
    basis: Array,
    step: float,
    noise: Array,
    raw: Array,
    out: Array,
) -> float:
    """Fill the rows after the first with draws, and return the mean chance of acceptance."""
    keep_small()
    size, accepted = out.shape[1], 0.0
    for draw in range(1, len(out)):
        point, momentum = out[draw], noise[draw, :size]
        for index in range(size):
            point[index] = out[draw - 1, index]
        valid = call(density, point, data[0], data[1], raw)
        start = _kick(momentum, basis, raw, 0.0) - raw[0]
        # Random step sizes and durations avoid periodic orbits, and get into narrow places.
        time, energy = step * (0.4 + noise[draw, size]), 0.0
        for _ in range(min(int((0.8 + 1.6 * noise[draw, size + 1]) / time) + 1, _LONGEST)):
            _kick(momentum, basis, raw, time / 2.0)
            for row in range(size):
                for index in range(size):
                    point[index] += time * momentum[row] * basis[row, index]
            valid = valid and call(density, point, data[0], data[1], raw)
            energy = _kick(momentum, basis, raw, time / 2.0) - raw[0]
        chance = np.exp(min(0.0, start - energy)) if valid and np.isfinite(energy) else 0.0
        accepted += chance
        if noise[draw, size + 2] >= chance:
            for index in range(size):
                point[index] = out[draw - 1, index]
    return accepted / (len(out) - 1)


def sample_posterior(fit: Fit, rng: np.random.Generator) -> Array | None:
    """Return draws from several chains, or None if their split R-hat is above 1.1."""
    problem, frame, step = fit.problem, fit.frame, 0.5
    size, raw = problem.size, np.empty(problem.size + 1)

    def run(starts: Array, count: int) -> tuple[Array, float]:
        chains, rates = np.empty((_CHAINS, count + 1, size)), []
        for chain, start in zip(chains, starts, strict=True):
            chain[0] = start
            noise = np.hstack([rng.standard_normal((count + 1, size)), rng.random((count + 1, 3))])
            data, basis = (problem.observed, problem.context), np.ascontiguousarray(frame.basis)
            rates.append(_chain(problem.density.handle, data, basis, step, noise, raw, chain))
        raise_interrupt()
        return chains[:, 1:], float(np.mean(rates))

    starts, history = frame.to_point(rng.standard_normal((_CHAINS, size))), []
    for stage in range(10):
        chains, rate = run(starts, _WARM_UP)
        starts, step = chains[:, -1], step * np.exp(2.0 * (rate - 0.85))
        history.append(chains.reshape(-1, size))
        if stage == 5:
            local = frame.to_local(np.vstack(history[2:]))
            weight = len(local) / (len(local) + 10.0 * size)
            covariance = weight * np.atleast_2d(np.cov(local.T)) + (1.0 - weight) * np.eye(size)
            frame = Frame(frame.origin, np.linalg.cholesky(covariance).T @ frame.basis)
    halves = run(starts, _DRAWS)[0].reshape(2 * _CHAINS, -1, size)
    r_hat = np.sqrt(1.0 + halves.mean(axis=1).var(axis=0, ddof=1) / halves.var(axis=1).mean(axis=0))
    return halves.reshape(-1, size) if (r_hat <= _R_HAT).all() else None

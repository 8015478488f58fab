"""Random numbers that depend on a data set's seed alone, and a simulator built on them."""

from dataclasses import dataclass

import numpy as np

from pymc_calibrate.core.arrays import Array, Seeds
from pymc_calibrate.core.native.compiling import entry, inner
from pymc_calibrate.core.native.kernels import Kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inner
def next_uniform(state: np.uint64) -> tuple[np.uint64, float]:
    """Advance a SplitMix64 generator. The number is strictly between 0 and 1."""
    state += _GOLDEN
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return state, (float(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@inner
def next_normals(state: np.uint64) -> tuple[np.uint64, float, float]:
    """Draw two standard Normal numbers by the polar method."""
    while True:
        state, first = next_uniform(state)
        state, second = next_uniform(state)
        first, second = 2.0 * first - 1.0, 2.0 * second - 1.0
        squared = first * first + second * second
        if squared < 1.0:
            scale = np.sqrt(-2.0 * np.log(squared) / squared)
            return state, first * scale, second * scale


@entry
def _fill(seeds: Seeds, normals: int, out: Array) -> None:
    for row in range(seeds.size):
        state = seeds[row]
        for column in range(0, normals, 2):
            state, first, second = next_normals(state)
            out[row, min(column + 1, normals - 1)] = second
            out[row, column] = first
        for column in range(normals, out.shape[1]):
            state, out[row, column] = next_uniform(state)


def draw_noise(seeds: Seeds, normals: int, uniforms: int) -> Array:
    """Return a row for each seed: standard Normal numbers, then uniform ones."""
    out = np.empty((seeds.size, normals + uniforms))
    _fill(np.ascontiguousarray(seeds), normals, out)
    return out


@dataclass(frozen=True)
class NoiseSimulator:
    """Simulates through a kernel that maps (point, noise, context) to a data set."""

    kernel: Kernel
    normals: int
    uniforms: int

    def __call__(self, points: Array, seeds: Seeds, context: Array) -> Array:
        """Return one flat data set for each seed."""
        return self.kernel(points, draw_noise(seeds, self.normals, self.uniforms), context)

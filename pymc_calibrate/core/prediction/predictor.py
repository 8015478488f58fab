"""Random targets as a function of the parameters, the data, the latent values and fresh noise."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pymc_calibrate.core.arrays import Array, Mask
from pymc_calibrate.core.native.kernels import Kernel

_WILD = 600
_SETTLED = 1e-6
_POWER, _ANSCOMBE = 0.25, 0.375  # A square root leaves the counts of a new group too skewed.


@dataclass(frozen=True)
class Predictor:
    """A kernel of (point; data set, latent values, Normal and uniform noise; context).

    The four numbers are the lengths of those parts. One that it does not read has none.
    """

    kernel: Kernel
    observations: int
    latent: int
    normals: int
    uniforms: int

    def __call__(
        self, points: Array, datasets: Array, latent: Array, noise: Array, context: Array
    ) -> Array:
        """Return the targets at rows of points. Shorter arguments are gone through in turn."""
        parts = [datasets] * bool(self.observations) + [latent] * bool(self.latent) + [noise]
        count = max(map(len, parts))
        given = np.hstack([np.tile(part, (count // len(part), 1)) for part in parts])
        return self.kernel(points, given, context)

    def noise(self, normals: Array) -> Array:
        """Turn rows of standard Normal numbers into its noise."""
        uniforms = ndtr(normals[:, self.normals :]).clip(2.0**-53, 1.0 - 2.0**-53)
        return np.hstack([normals[:, : self.normals], uniforms])


class Support(NamedTuple):
    """Each target's bounds, whether it is `whole`, and whether it is `inside` them for sure."""

    low: Array
    high: Array
    whole: Mask
    inside: Mask

    @classmethod
    def of(
        cls, predictor: Predictor, origin: Array, basis: Array, observed: Array, context: Array
    ) -> "Support":
        """Measure it. A bound is a limit that ever wilder parameters and noise do not pass."""
        rng, found = np.random.default_rng(0), []
        sizes = origin.size, predictor.latent, predictor.normals + predictor.uniforms
        steps, latent, noise = (rng.standard_normal((_WILD, size)) for size in sizes)
        reach = rng.choice([0.0, 0.1, 1.0], (_WILD, 1))
        for far, tail in ((0.0, 1.0), (30.0, 6.0), (100.0, 8.0)):
            points = origin + steps @ basis + far * reach * (steps + steps @ basis)
            wild = predictor.noise(np.clip(tail * noise, -tail - 2.0, tail + 2.0))
            values = predictor(points, observed[None], (1.0 + far) * latent, wild, context)
            found.append(np.where(np.isfinite(values), values, np.nan))
        usual = found[0]
        slack = _SETTLED * np.fmax.reduce(np.abs(usual - usual[0]), initial=0.0)

        def bound(sign: float) -> Array:
            most, near, far = (np.fmax.reduce(sign * values) for values in found)
            end = np.fmax(near, far)
            settled = (np.abs(near - far) <= slack) & (most <= end + slack)
            end = np.where(np.abs(end - end.round()) <= np.minimum(slack, 1e-3), end.round(), end)
            return sign * np.where(settled, end, np.inf) + 0.0

        low, high = bound(-1.0), bound(1.0)
        whole = ~(np.vstack(found) % 1 > 0).any(axis=0)
        # A target that reads the data has these bounds for the observed ones alone.
        inside = ~(whole | ((usual == low) | (usual == high)).any(axis=0))
        return cls(low, high, whole, inside & (not predictor.observations))

    @property
    def counts(self) -> Mask:
        """Which are whole numbers with a lower bound alone."""
        return self.whole & np.isfinite(self.low) & np.isinf(self.high)

    def rounding(self, working: Array) -> Array:
        """Return the variance of the unit interval that a whole number stands for, near values."""
        slopes = _POWER * np.abs(working) ** (1.0 - 1.0 / _POWER)
        return self.whole / 12.0 * np.where(self.counts, slopes**2, 1.0)

    def _kinds(self) -> tuple[Mask, Mask]:
        return self.inside & np.isfinite(self.low), self.inside & np.isfinite(self.high)

    def to_working(self, values: Array) -> Array:
        """Put the targets that keep off their bounds on a log or logit scale, and root counts."""
        above, below = self._kinds()
        if self.counts.any():
            values = np.where(
                self.counts, (np.abs(values - self.low) + _ANSCOMBE) ** _POWER, values
            )
        if not (above | below).any():
            return values
        working = np.where(above | below, 0.0, values)
        working[..., above] += np.log(np.maximum(values[..., above] - self.low[above], 1e-300))
        working[..., below] -= np.log(np.maximum(self.high[below] - values[..., below], 1e-300))
        return working

    def to_own(self, working: Array) -> Array:
        """Invert `to_working`, and keep to the bounds."""
        (above, below), low, high = self._kinds(), self.low, self.high
        forms = (
            low + (high - low) / (1.0 + np.exp(-working)),
            low + np.exp(working),
            high - np.exp(-working),
        )
        count = low + np.maximum(working, 0.0) ** (1.0 / _POWER) - _ANSCOMBE
        return np.select([above & below, above, below, self.counts], [*forms, count], working).clip(
            low, high
        )

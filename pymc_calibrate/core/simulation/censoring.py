"""Censors simulated outcomes where only the censored rows show their bounds.

This is the conditional bootstrap of Davison and Hinkley (1997, section 3.5). Left censoring is
right censoring of the negated outcome.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_calibrate.core.arrays import Array, Seeds
from pymc_calibrate.core.problem import Simulator, conditioned_on
from pymc_calibrate.core.simulation.noise import draw_noise

_OWN_STREAM = np.uint64(0xD1B54A32D192ED03)  # Parts the bounds' noise from the outcomes'.


class Law(NamedTuple):
    """The reverse Kaplan–Meier estimate of the censoring times, and what each row shows of its own.

    Attributes
    ----------
    times
        The distinct censoring times, ascending, and then infinity.
    beyond
        The chance of a later censoring time than each of the finite ones.
    reached
        For each row, the chance of one that is no earlier than its outcome.
    known
        For each row, its own censoring time, or NaN.
    """

    times: Array
    beyond: Array
    reached: Array
    known: Array

    @classmethod
    def of(cls, outcomes: Array, censored: NDArray[np.bool_]) -> "Law":
        """Estimate the law. An event comes before a censoring at the same time."""
        times, counts = np.unique(outcomes[censored], return_counts=True)
        later = outcomes.size - np.searchsorted(np.sort(outcomes), times, side="right")
        beyond = np.cumprod(later / (later + counts))
        reached = np.append(1.0, beyond)[np.searchsorted(times, outcomes)]
        return cls(np.append(times, np.inf), beyond, reached, np.where(censored, outcomes, np.nan))

    def draw(self, uniforms: Array) -> Array:
        """Return a censoring time for each row, given what the row shows."""
        drawn = self.times[np.searchsorted(-self.beyond, -uniforms * self.reached)]
        return np.where(np.isnan(self.known), drawn, self.known)


class Side(NamedTuple):
    """Where a data set has some outcomes, and the flags of those that are censored on one side.

    `sign` is 1 for the right and -1 for the left. Without a `limit`, the law is estimated.
    """

    outcomes: slice
    flags: slice
    sign: float
    limit: float | None


@dataclass(frozen=True, eq=False)
class CensoringSimulator:
    """Censors what another simulator draws, and puts the flags after the outcomes."""

    uncensored: Simulator
    sides: tuple[Side, ...]
    laws: tuple[Law, ...] = ()

    def conditioned_on(self, observed: Array) -> "CensoringSimulator":
        """Return the simulator with its laws estimated from this data set."""
        laws = [Law.of(s.sign * observed[s.outcomes], observed[s.flags] > 0) for s in self.sides]
        return replace(self, uncensored=conditioned_on(self.uncensored, observed), laws=tuple(laws))

    def __call__(self, points: Array, seeds: Seeds, context: Array) -> Array:
        """Return one flat data set for each seed."""
        start, stop = self.sides[0].flags.start, self.sides[-1].flags.stop
        drawn = self.uncensored(points, seeds, context)
        # Each flag's place first holds the noise for its row's bound.
        noise = draw_noise(seeds ^ _OWN_STREAM, 0, stop - start)
        out = np.hstack([drawn[:, :start], noise, drawn[:, start:]])
        for (outcomes, flags, sign, limit), law in zip(self.sides, self.laws, strict=True):
            bounds = law.draw(out[:, flags]) if limit is None else sign * limit
            out[:, flags] = sign * drawn[:, outcomes] >= bounds
            out[:, outcomes] = np.where(out[:, flags], sign * bounds, out[:, outcomes])
        return out

"""How many draws each value gets, and what a contour will cost."""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_calibrate.core.geometry.space import Plan

READ_LEVEL = 0.05
"""The level at which intervals are usually read, and around which the work is planned."""

PILOT_DRAWS = 400
"""The draws at the MAP by which a walk aims its first anchor."""

TAIL_SHARE = 0.3
"""Of `draws`, for a 95% end. By default that leaves it an error of 0.9% of the width."""

_LEAST_DRAWS = 1_000  # Fewer would save little, beside what a search costs.
_FAR = 0.0125  # An anchor below this level has little part in the 95% end.
_BOUND_EXCEEDANCES = 10
_SEARCH_SHARE = 0.5  # A search's usual refits, over the draws whose error it aims to stay under.
_LEAST_SEARCH = 1_000


class Precision(NamedTuple):
    """The `draws` behind a value. Its search aims to stay under the error of `search` draws."""

    draws: int
    search: int


def _spread(level: float) -> float:
    """Return the variance of a Normal root's quantile from one draw, up to a constant."""
    level = float(np.clip(level, 1e-4, 0.9))
    return float(level * (1.0 - level) * np.exp(ndtri(level / 2.0) ** 2))


@dataclass(frozen=True)
class Budget:
    """Gives every value all of `draws`."""

    draws: int

    @property
    def full(self) -> Precision:
        """The most that any value gets."""
        return Precision(self.draws, self.draws)

    def at(self, level: float) -> Precision:
        """Return the precision of a value that is expected near a level."""
        return self.full


@dataclass(frozen=True)
class TailBudget(Budget):
    """Gives a `share` of the draws to the 95% end, and less to the levels that are read less.

    Nearer the peak, fewer draws place a value as precisely, but it gets the share `least`. Far out
    it would take more, which no value gets, so the search has less to aim for there.
    """

    share: float = TAIL_SHARE
    least: float = 0.0

    def at(self, level: float) -> Precision:
        ratio = _spread(level) / _spread(READ_LEVEL)
        share = TAIL_SHARE if level < _FAR else max(self.share * min(ratio, 1.0), self.least)
        draws = min(self.draws, max(ceil(share * self.draws), _LEAST_DRAWS))
        # An end whose search proves to matter is found again, so the first search can be light.
        first = self.share < 1.0 and draws < self.draws
        return Precision(draws, ceil(draws / (ratio if level < _FAR else 2.0 if first else 1.0)))


@dataclass(frozen=True)
class BoundBudget(Budget):
    """Gives enough to show an `outside_prob`. A larger limit is as valid, so that is little."""

    outside_prob: float

    def at(self, level: float) -> Precision:
        draws = min(self.draws, max(ceil(_BOUND_EXCEEDANCES / self.outside_prob), _LEAST_DRAWS))
        return Precision(draws, ceil(draws / 4))


def expected_refits(plan: Plan, precisions: list[Precision]) -> int:
    """Guess the cost of these values, for the time that is left."""
    method, total = plan.method, 0.0
    fixed = 2 * method.iterations * method.batch_size * method.starts
    for draws, search in precisions:
        adaptive = _LEAST_SEARCH + _SEARCH_SHARE * search
        total += draws + (0 if plan.plugin else adaptive if method.adaptive else fixed)
    return round(total)

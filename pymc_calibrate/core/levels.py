"""Monte Carlo p-values, and the calibrated levels that searches make of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_calibrate.core.arrays import Array


class Shares(NamedTuple):
    """The shares of simulated data sets with their mode at a limit, and with no mode at all."""

    at_edge: float = 0.0
    no_mode: float = 0.0


@dataclass(frozen=True)
class Tally:
    """A Monte Carlo p-value. A failed refit counts as an exceedance, which keeps it valid.

    `search_error` is how far another search would move it, in standard deviations of one draw.
    """

    exceedances: int
    failures: int
    draws: int
    search_error: float = 0.0

    @classmethod
    def of(cls, statistics: Array, cutoff: Array | float) -> "Tally":
        """Count the draws that reach the cutoff or failed."""
        failures = int(np.isnan(statistics).sum())
        return cls(int((statistics >= cutoff).sum()) + failures, failures, statistics.size)

    @property
    def value(self) -> float:
        """The estimate, with the observed data counted as one more draw."""
        return (self.exceedances + 1) / (self.draws + 1)

    @property
    def mcse(self) -> float:
        """The estimate's Monte Carlo standard error, with that of its search."""
        return self.error_at(self.value)

    def error_at(self, level: float) -> float:
        """Return the same for another level among these draws."""
        variance = max(level * (1.0 - level), 0.0)
        return float(np.sqrt(variance / self.draws + variance * self.search_error**2))

    @property
    def failed(self) -> float:
        """The share of refits that did not converge."""
        return self.failures / self.draws


@dataclass(frozen=True, eq=False)
class Anchor:
    """A searched point of a contour.

    `roots` are the sorted roots of the fresh draws of T at `worst`, infinite for failed refits.
    `others` are the ends of other starts. An anchor whose manifold is empty has no `worst`.
    `discord`, from 0 to 1, is how much T differed between the search's starts.
    One that is `unreached` has no fit on its slice, and has the level 1 unless that is empty.
    """

    threshold: float
    tally: Tally | None = None
    worst: Array | None = None
    roots: Array | None = None
    others: tuple[Array, ...] = ()
    converged: bool = True
    ran_away: bool = False
    discord: float = 0.0
    shares: Shares = Shares()  # noqa: RUF009 - a tuple
    unreached: bool = False

    @property
    def level(self) -> float:
        """The supremum, before any `outside_prob` is added."""
        if self.tally is None:
            return float(self.threshold == 0)
        return self.tally.value

    @property
    def mcse(self) -> float:
        """The level's Monte Carlo error."""
        return self.tally.mcse if self.tally else 0.0

    @property
    def search_error(self) -> float:
        """Its tally's."""
        return self.tally.search_error if self.tally else 0.0

    @property
    def failed(self) -> float:
        """The share of its refits that failed."""
        return self.tally.failed if self.tally else 0.0


class UnreachableError(Exception):
    """No mode was found on a slice. It is `impossible` if the scalars do not take its values."""

    def __init__(self, values: Array, impossible: bool = False) -> None:
        super().__init__(values, impossible)
        self.impossible = impossible

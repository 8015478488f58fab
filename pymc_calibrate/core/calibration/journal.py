"""What a job has simulated so far, from which it can be run again without simulating.

All that costs refits is a step, whose random numbers and caches are its own. The rest of a job is
quick, and a function of the steps before it. So a job that is given its journal asks for the same
steps in the same order, and goes on from where the journal ends.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.levels import Anchor

Found = TypeVar("Found", Anchor, Array)


class Step(NamedTuple):
    """What was found, and the refits that it took."""

    found: Any
    n_refits: int


@dataclass
class Journal:
    """The finished steps, each under a digest of all that it depends on, and the refits so far."""

    steps: dict[str, Step] = field(default_factory=dict)
    n_refits: int = 0

    def recall(self, question: tuple[Any, ...], find: Callable[[], Found]) -> Found:
        """Return the answer to a question of names and numbers, finding it unless it is known."""
        parts = [np.asarray(part).tolist() for part in question]
        key, before = sha256(repr(parts).encode()).hexdigest()[:32], self.n_refits
        if key in self.steps:
            self.n_refits += self.steps[key].n_refits
        else:
            self.steps[key] = Step(find(), self.n_refits - before)
        found: Found = self.steps[key].found
        return found

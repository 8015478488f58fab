"""The searches for the latest bounds, which later calls on the same fit need not repeat.

A bound's random numbers come from the data, and not from the call's seed. So remembering one
changes no result.
"""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from pymc_calibrate.core.calibration.journal import Step
from pymc_calibrate.core.jobs.pipeline import BoundJob

_KEPT = 32
_lock = threading.Lock()
_steps: OrderedDict[Hashable, dict[str, Step]] = OrderedDict()


def forget() -> None:
    """Make the next call on each fit find its bound again."""
    with _lock:
        _steps.clear()


@contextmanager
def remembered(job: BoundJob, model: Hashable) -> Iterator[None]:
    """Give a job the steps last found for this model and data, and keep those that it finds."""
    key = model, job.plan, job.statistic.fit.problem.prior_weight
    with _lock:
        job.outcome.journal.steps |= _steps.get(key, {})
    yield
    with _lock:
        _steps[key] = job.outcome.journal.steps.copy()
        _steps.move_to_end(key)
        if len(_steps) > _KEPT:
            _steps.popitem(last=False)

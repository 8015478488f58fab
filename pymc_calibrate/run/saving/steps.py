"""Keeps the steps of a call's jobs in a checkpoint, as they are finished."""

from base64 import b64decode, b64encode
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.journal import Step
from pymc_calibrate.core.jobs.base import Job
from pymc_calibrate.core.levels import Anchor, Shares, Tally
from pymc_calibrate.run.saving.checkpoint import Checkpoint


def _packed(array: Array) -> dict[str, Any]:
    data = b64encode(array.tobytes()).decode()
    return {"dtype": array.dtype.str, "shape": array.shape, "data": data}


def _unpacked(stored: dict[str, Any]) -> Array:
    return np.frombuffer(b64decode(stored["data"]), stored["dtype"]).reshape(stored["shape"]).copy()


def _line(found: Any) -> dict[str, Any]:
    if not isinstance(found, Anchor):
        return {"array": _packed(found)}
    assert found.tally is not None
    assert found.roots is not None
    return {
        "threshold": float(found.threshold),
        "tally": asdict(found.tally),
        "points": _packed(np.array([found.worst, *found.others])),
        "roots": _packed(found.roots),
        "converged": bool(found.converged),
        "ran_away": found.ran_away,
        "discord": float(found.discord),
        "shares": found.shares,
    }


def read_step(line: dict[str, Any]) -> tuple[int, Step]:
    """Return the number of a line's job, and its step."""
    if "array" in line:
        return line["job"], Step(_unpacked(line["array"]), line["n_refits"])
    worst, *others = _unpacked(line["points"])
    flags = {name: line[name] for name in ("converged", "ran_away", "discord")}
    tally, roots, shares = Tally(**line["tally"]), _unpacked(line["roots"]), Shares(*line["shares"])
    anchor = Anchor(line["threshold"], tally, worst, roots, tuple(others), shares=shares, **flags)
    return line["job"], Step(anchor, line["n_refits"])


def restore(checkpoint: Checkpoint, jobs: Sequence[Job[Any]]) -> None:
    """Give the jobs the steps that an earlier run finished."""
    for key, (job, step) in checkpoint.records.items():
        if job in range(len(jobs)):
            jobs[job].outcome.journal.steps[key] = step


def save(checkpoint: Checkpoint, jobs: Sequence[Job[Any]]) -> None:
    """Add the steps that are new. The jobs may be running."""
    for at, job in enumerate(jobs):
        for key, step in job.outcome.journal.steps.copy().items():
            if key not in checkpoint.records:
                checkpoint.add(key, {"job": at, "n_refits": step.n_refits, **_line(step.found)})

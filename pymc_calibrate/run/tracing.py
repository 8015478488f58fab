"""Runs the contours of one call, from its checkpoint if it has one, and makes their groups."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import xarray as xr

from pymc_calibrate.core.levels import UnreachableError
from pymc_calibrate.errors import CalibrationError, listing, warn
from pymc_calibrate.labels import Scalar
from pymc_calibrate.model.graph.fingerprint import digest
from pymc_calibrate.run.contours import Contours, Grid
from pymc_calibrate.run.request import Request
from pymc_calibrate.run.saving import steps
from pymc_calibrate.run.saving.checkpoint import MODEL, Checkpoint
from pymc_calibrate.run.wait import remedies


def trace(
    request: Request,
    parts: Sequence[Contours],
    saved: Checkpoint,
    scalars: list[Scalar],
    grid: Grid = None,
) -> dict[str, xr.Dataset]:
    """Return each part's group by its name. After Ctrl-C they hold what was finished."""
    jobs, savings = [job for part in parts for job in part.jobs.values()], remedies(request.options)
    if (count := len({name for part in parts for name in part.jobs})) > 1:
        fewer = f"var_names can pick the scalars to report. Each of {count} takes its share."
        savings.insert(0, fewer)
    pipeline = request.pipeline(jobs)
    try:
        with saved.open(_settings(request, scalars, grid) if saved.is_kept else {}):
            steps.restore(saved, pipeline.jobs)
            keep = partial(steps.save, saved, pipeline.jobs if saved.is_kept else [])
            request.run("Calibrating", pipeline, savings, keep)
    except UnreachableError as error:
        raise CalibrationError(
            "The grid has a value at which the posterior has no mode over the other parameters: "
            "the scalar cannot take it, or only far from the data. Use values nearer the "
            "estimate."
        ) from error
    groups = {part: group for part in parts if (group := part.group()) is not None}
    interrupted = not all(job.outcome.finished for job in jobs)
    if not groups and interrupted:
        raise KeyboardInterrupt
    if not groups:
        raise CalibrationError(
            f"The posterior cannot be followed away from its mode in "
            f"{listing(item.label for item in scalars)}, so there is no contour. Check that the "
            "log density is smooth and finite there."
        )

    for part, group in groups.items():
        group.attrs = part.attrs() | request.attrs() | {"fingerprint": request.fingerprint}
        if (bound := part.plan.bound) is not None:
            group.attrs |= {"outside_prob": bound.outside_prob, "bound_threshold": bound.limit}
            group.attrs["n_refits"] += pipeline.bounds[part.fit].outcome.n_refits
        part.warn(group)
    if interrupted:
        warn(
            "The calibration was interrupted. The result is partial: it holds the points that "
            "were finished, in groups with the attribute partial=1. A contour that an earlier call "
            "had finished stays as it was."
        )
    return {f"calibrated_{part.kind.name}": group for part, group in groups.items()}


def _settings(request: Request, scalars: list[Scalar], grid: Grid) -> dict[str, Any]:
    """Return all that a checkpoint must share with this call."""
    analysis = request.analysis
    program, defined = analysis.program, analysis.catalogue.definitions
    reported = dict.fromkeys(item.variable for item in scalars if item.variable not in defined)
    return {
        "statistic": ", ".join(kind.name for kind in request.kinds),
        **request.options.attrs,
        **program.attrs,
        MODEL: program.fingerprint(analysis.values, reported),
        "scalars": [item.label for item in scalars],
        "quantities": defined,
        "grid": digest(list(grid.values()) if isinstance(grid, Mapping) else grid),
        "posterior draws": digest(analysis.draws and analysis.draws.points),
    }

"""Recognises this model's groups and checkpoints among those of the first release.

Their digest is the same for two models that differ only in their wiring. So some of their numbers
are computed again, and must come out as they were stored.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import chi2

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.fitting.mode import NoModeError
from pymc_calibrate.core.jobs.replication import ReplicationJob, Study
from pymc_calibrate.model.graph.source import Values
from pymc_calibrate.model.program import Program
from pymc_calibrate.results.groups import rows_of

_RECOMPUTED = 5


def owns_group(program: Program, values: Values, fit: Fit, group: xr.Dataset) -> bool:
    """Tell whether a marginal group has this model's released digest, and its MAP."""
    if group.attrs.get("fingerprint") != program.released_fingerprint(values):
        return False
    for parameter, row in rows_of(group).items():
        scalar, span = parameter.scalar, np.ptp(row["value"])
        if scalar.variable not in program.names or not np.isfinite(parameter.estimate):
            continue
        reported = program.reported(scalar.variable)
        estimates = reported.values(fit.point[None], fit.problem.context)[0]
        ours = dict(zip(reported.scalars, estimates, strict=True)).get(scalar, np.nan)
        if not np.isclose(ours, parameter.estimate, rtol=1e-4, atol=1e-3 * span):
            return False
    return True


def owns_records(
    study: Study, truths: Sequence[tuple[Array, Array]], records: Mapping[int, dict[str, Any]]
) -> bool:
    """Tell whether most of a few stored replications give their chi-square values again."""
    column, verdicts = study.methods.index("asymptotic"), []
    for index in [at for at, record in records.items() if not record["failure"]][:_RECOMPUTED]:
        job, agrees = ReplicationJob(study, index, *truths[index]), False
        with suppress(NoModeError):
            fit = job.fit()
            statistics = [target.kind(fit, target.foci) for target in study.targets]
            ours = [chi2.sf(s.observed(job.truth)[0], s.degrees_of_freedom) for s in statistics]
            stored = np.array(records[index]["possibility"])[:, column]
            agrees = np.allclose(ours, stored, rtol=0.01, atol=1e-6)
        verdicts.append(agrees)
    return 2 * sum(verdicts) > len(verdicts) or not verdicts

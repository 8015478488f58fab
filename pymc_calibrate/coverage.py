"""`check_coverage`: a simulation study of the user's own model."""

import json
from collections.abc import Mapping, Sequence
from hashlib import sha256
from os import PathLike
from typing import Any

import xarray as xr

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.jobs.replication import Record, ReplicationJob, Study, Target
from pymc_calibrate.core.search.settings import SPRSA
from pymc_calibrate.errors import CalibrationError, warn
from pymc_calibrate.labels import VarNames
from pymc_calibrate.model.simulation.simulator import UserSimulator
from pymc_calibrate.results.coverage import coverage_group, warn_of_failures
from pymc_calibrate.results.summary import checked_ci_prob
from pymc_calibrate.run.analysis import Analysis
from pymc_calibrate.run.options import DEFAULT_METHOD, RandomSeed, by_estimator, count_of
from pymc_calibrate.run.questions.scopes import check_smooth, foci_of, scope_of, varying
from pymc_calibrate.run.questions.truths import draw_truths, trial_fit
from pymc_calibrate.run.released import owns_records
from pymc_calibrate.run.request import Request, public
from pymc_calibrate.run.saving.checkpoint import MODEL, Checkpoint
from pymc_calibrate.run.wait import remedies

_MOST_REPLICATIONS = 1_000_000


@public
def check_coverage(
    model: Any = None,
    data: Any = None,
    statistic: str | Sequence[str] = "pdr",
    *,
    truth: Any,
    replications: int = 512,
    posterior: bool = False,
    ci_prob: float | None = None,
    checkpoint: str | PathLike[str] | None = None,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Mapping[str, Any] | None = None,
    quantities: Mapping[str, Any] | None = None,
    search: str = "bounded",
    outside_prob: float = 0.005,
    draws: int = 10_000,
    method: SPRSA = DEFAULT_METHOD,
    idata: Any = None,
    extend_inferencedata: bool = True,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = True,
    jacobian: bool = True,
    information: str = "observed",
    latent: Sequence[str] | str | None = None,
    censoring: str | None = None,
    simulator: UserSimulator | None = None,
    prior_potentials: Sequence[str] | None = None,
) -> Any:
    """Measure by simulation how often each method's regions cover the truth.

    Each replication draws the truth, simulates data, and evaluates each method's contour at the
    truth. The fit and the search start as they would for a user, never from the truth.

    Parameters
    ----------
    model, data, statistic
        As in `calibrate`. The data give the design; the outcomes are simulated.
    truth
        ``{name: value}``, ``"prior"``, ``"posterior"``, or a function ``truth(rng)`` that returns
        such a dict, which may also hold new values for `pm.Data`.
    replications
        The number of simulated data sets.
    posterior
        Whether to score the uncalibrated posterior too, by MCMC on each data set.
    ci_prob
        The lowest level at which coverage will be read, such as 0.95. A replication then stops as
        soon as it is sure to cover there, which is several times quicker. By default any level can
        be read.
    checkpoint
        A file that keeps each finished replication. Repeating the call resumes from it.
    draws
        As in `calibrate`. 1,000 are enough for most studies, and several times quicker.
    var_names, filter_vars, coords, quantities, search, outside_prob, method
        As in `calibrate`.
    idata, extend_inferencedata, random_seed, cores, executor, progressbar
        As in `calibrate`.
    jacobian, information, latent, censoring, simulator, prior_potentials
        As in `calibrate`.

    Returns
    -------
    InferenceData or DataTree
        The result with the group ``coverage``, for `coverage_summary` and `plot_coverage`.

    Examples
    --------
    >>> options = {"replications": 100, "draws": 500, "random_seed": 1}
    >>> study = pm_calibrate.check_coverage(model, truth={"effect": 2, "sigma": 3}, **options)
    >>> pm_calibrate.coverage_summary(study, ci_prob=0.95)["coverage"].round(2)
    target  method
    pdr     calibrated    0.94
            asymptotic    0.71
            pointwise     0.93
    Name: coverage, dtype: float64
    """
    count = count_of("replications", replications, most=_MOST_REPLICATIONS)
    level = None if ci_prob is None else checked_ci_prob(ci_prob)
    saved = Checkpoint(checkpoint, "check_coverage", "replication")
    random_seed = saved.seed(random_seed)
    request = Request(locals())
    analysis, options, kinds = request.analysis, request.options, request.kinds
    program, catalogue = analysis.program, analysis.catalogue
    if posterior and not program.options.jacobian:
        raise CalibrationError(
            "posterior=True samples the compiled density, which is the posterior only with its "
            "Jacobian. Pass jacobian=True, or leave the posterior out."
        )
    scalars, truths = request.scalars(), draw_truths(analysis, truth, count, options.seed)
    if isinstance(truth, str) and truth == "posterior":
        analysis.fit(by_estimator(kinds)[0])  # This checks that the draws belong to the model.
    fit = trial_fit(analysis, kinds, truths, options.seed)
    targets, names, covered, joined = [], [], [], []
    for kind in kinds:
        scope = scope_of(kind, catalogue, fit)
        found = varying(scope.covered(scalars))
        check_smooth([item for item in found if item.scalar.variable in catalogue.added], fit)
        covered += [item.scalar.variable for item in found]
        for scalar, own in scope.targets(found):
            targets.append(Target(kind, foci_of(own)))
            names.append((kind.name, scalar))
            joined += [] if scalar else [item.label for item in own]
    problem, start = analysis.problem(kinds), program.flat.initial_point
    shared = options.plan, bool(posterior), options.seed, level and 1.0 - level
    study = Study(problem, start, tuple(targets), *shared)
    settings = {
        "statistic": ", ".join(kind.name for kind in kinds),
        "replications": count,
        **({"scalars": json.dumps(joined)} if joined else {}),
        **({"ci_prob": level} if level else {}),
    }
    digest = sha256(b"".join(array.tobytes() for pair in truths for array in pair))
    reported = dict.fromkeys(name for name in covered if name not in catalogue.definitions)
    header = {
        **settings,
        **options.attrs,
        **program.attrs,
        MODEL: program.fingerprint(analysis.values, reported),
        "truth": digest.hexdigest(),
        "targets": [scalar and scalar.label for _, scalar in names],
        "methods": study.methods,
        **({"quantities": catalogue.definitions} if catalogue.definitions else {}),
    }

    def is_released(stored: str) -> bool:
        ours = program.released_fingerprint(analysis.values)
        return stored == ours and owns_records(study, truths, saved.records)

    def keep() -> None:
        for job in (job for job in jobs if job.outcome.finished and job.index not in saved.records):
            rows = job.outcome.result
            line = {key: [getattr(row, key) for row in rows] for key in Record._fields}
            whole = {"failure": line["failure"][0], "n_refits": job.outcome.n_refits}
            saved.add(job.index, line | whole)

    savings = ["Fewer replications give a wider band.", *remedies(options, searches=False)]
    if level is None:
        savings.insert(0, "ci_prob=0.95 stops each replication once it is sure to cover there.")
    with saved.open(header, is_released):
        todo = (at for at in range(count) if at not in saved.records)
        jobs = [ReplicationJob(study, at, *truths[at]) for at in todo]
        request.run("Checking coverage", request.pipeline(jobs), savings, keep)
    if not saved.records:
        raise KeyboardInterrupt

    group = coverage_group(names, study.methods, saved.records, _own_scale(analysis, truths))
    group.attrs = settings | request.attrs()
    group.attrs["abbreviations"] = json.dumps({kind.name: kind.abbreviation for kind in kinds})
    group.attrs["partial"] = int(len(saved.records) < count)
    group.attrs["n_refits"] = sum(record["n_refits"] for record in saved.records.values())
    warn_of_failures(group)
    if len(saved.records) < count:
        warn(
            f"The study was interrupted. The result is partial: it holds {len(saved.records)} of "
            f"{count} replications, and its group has the attribute partial=1."
        )
    return analysis.deliver({"coverage": group}, extend_inferencedata, fit)


def _own_scale(analysis: Analysis, truths: list[tuple[Array, Array]]) -> xr.DataArray:
    program = analysis.program
    scalars = [scalar for name in program.free_names for scalar in program.reported(name).scalars]
    rows = [analysis.catalogue.values(scalars, at[None], context)[0] for at, context in truths]
    labels = [scalar.label for scalar in scalars]
    return xr.DataArray(rows, {"parameter": labels}, ("replication", "parameter"))

"""`check_coverage`: a simulation study of the user's own model."""

import json
from collections.abc import Mapping, Sequence
from hashlib import sha256
from os import PathLike
from time import perf_counter
from typing import Any

import numpy as np
import xarray as xr

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.checks.score import check_score
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.fitting.mode import NoModeError
from pymc_calibrate.core.jobs.contours import Job, stream
from pymc_calibrate.core.jobs.replication import ReplicationJob, Study, Target, replicate
from pymc_calibrate.core.search.settings import SPRSA
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.errors import CalibrationError, warn
from pymc_calibrate.labels import Scalar, VarNames
from pymc_calibrate.model.graph.quantities import Quantity
from pymc_calibrate.model.simulation.simulator import UserSimulator
from pymc_calibrate.results.container import provenance
from pymc_calibrate.results.coverage import coverage_group, warn_of_failures
from pymc_calibrate.results.groups import FORMAT_VERSION
from pymc_calibrate.run.analysis import Analysis, as_compiled, holds_to_options
from pymc_calibrate.run.contours import check_smooth, foci_of, varying
from pymc_calibrate.run.diagnostics import no_mode_error, refuse_simulator, warn_of_hierarchy
from pymc_calibrate.run.execution import session
from pymc_calibrate.run.options import (
    DEFAULT_METHOD,
    MOST_REPLICATIONS,
    Options,
    RandomSeed,
    count_of,
    statistics_of,
)
from pymc_calibrate.run.process import entry_point, one_blas_thread
from pymc_calibrate.run.released import owns_records
from pymc_calibrate.run.studies.checkpoint import MODEL, Checkpoint
from pymc_calibrate.run.studies.truths import draw_truths
from pymc_calibrate.run.wait import remedies


@entry_point()
@holds_to_options
def check_coverage(
    model: Any = None,
    data: Any = None,
    statistic: str | Sequence[str] = "pdr",
    *,
    truth: Any,
    replications: int = 512,
    posterior: bool = False,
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
    checkpoint
        A file that keeps each finished replication. Repeating the call resumes from it.
    var_names, filter_vars, coords, quantities, search, outside_prob, draws, method
        As in `calibrate`. 1,000 draws are enough for most studies, and several times quicker.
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
    >>> pm_calibrate.check_coverage(model, idata, truth="posterior", draws=1000)  # doctest: +SKIP
    >>> pm_calibrate.coverage_summary(idata, ci_prob=0.95)  # doctest: +SKIP
    """
    began = perf_counter()
    kinds, count = (
        statistics_of(statistic),
        count_of("replications", replications, most=MOST_REPLICATIONS),
    )
    saved = Checkpoint(checkpoint)
    if random_seed is None and saved.settings is not None:
        random_seed = int(saved.settings["random_seed"])
    options = Options.checked(
        search=search,
        outside_prob=outside_prob,
        draws=draws,
        method=method,
        random_seed=random_seed,
        cores=cores,
        executor=executor,
        progressbar=progressbar,
    )
    compiled = as_compiled(
        model,
        var_names,
        quantities=quantities,
        jacobian=jacobian,
        information=information,
        latent=latent,
        censoring=censoring,
        simulator=simulator,
        prior_potentials=prior_potentials,
    )
    if posterior and not compiled.jacobian:
        raise CalibrationError(
            "posterior=True samples the compiled density, which is the posterior only with its "
            "Jacobian. Pass jacobian=True, or leave the posterior out."
        )
    analysis = Analysis.of(compiled, data, idata, quantities)
    scalars = analysis.catalogue.chosen_for(kinds, var_names, filter_vars, coords)
    truths = draw_truths(analysis, truth, count, options.seed)
    program = analysis.program

    with one_blas_thread, np.errstate(all="ignore"):
        if isinstance(truth, str) and truth == "posterior":
            analysis.fit(kinds)  # This checks that the draws belong to the model.
        fit = _trial_fit(analysis, kinds, truths, options.seed)
        pairs = _targets(analysis, kinds, scalars, fit)
        targets = tuple(
            Target(kind, foci_of(own), options.is_bounded(kind, fit.problem.size))
            for kind, own in pairs
        )
        names = [(kind.name, own[0].scalar if kind.marginal else None) for kind, own in pairs]
        joined = [item.label for kind, own in pairs if not kind.marginal for item in own]
        plan, start = options.plan(), program.flat.initial_point
        study = Study(
            analysis.problem(kinds),
            start,
            targets,
            plan,
            options.outside_prob,
            bool(posterior),
            options.seed,
        )
        settings = {
            "statistic": ", ".join(kind.name for kind in kinds),
            "replications": count,
            **options.attrs,
            **analysis.program.attrs,
            **({"scalars": json.dumps(joined)} if joined else {}),
        }
        digest = sha256(b"".join(array.tobytes() for pair in truths for array in pair))
        covered = [item.scalar for _, own in pairs for item in own]
        definitions = analysis.catalogue.definitions
        reported = dict.fromkeys(s.variable for s in covered if s.variable not in definitions)
        header = settings | {
            MODEL: program.fingerprint(analysis.values, reported),
            "truth": digest.hexdigest(),
            "targets": [scalar and scalar.label for _, scalar in names],
            "methods": study.methods,
            **({"quantities": definitions} if definitions else {}),
        }

        def is_released(stored: str) -> bool:
            ours = program.released_fingerprint(analysis.values)
            return stored == ours and owns_records(study, truths, saved.records)

        def keep(job: Job) -> None:
            assert isinstance(job, ReplicationJob)
            assert isinstance(job.outcome.result, dict)
            saved.add(job.index, job.outcome.result | {"n_refits": job.outcome.n_refits})

        savings = ["Fewer replications give a wider band.", *remedies(options, searches=False)]
        with (
            saved.open(header, is_released),
            session("Checking coverage", options, savings) as running,
        ):
            todo = [at for at in range(count) if at not in saved.records]
            running.run([ReplicationJob(study, at, *truths[at]) for at in todo], keep)
    if not saved.records:
        raise KeyboardInterrupt

    group = coverage_group(names, study.methods, saved.records, _own_scale(analysis, truths))
    group.attrs = {
        "format_version": FORMAT_VERSION,
        **settings,
        "partial": int(len(saved.records) < count),
        "n_refits": sum(record["n_refits"] for record in saved.records.values()),
        "calibration_time": perf_counter() - began,
        **provenance(),
    }
    warn_of_failures(group)
    if len(saved.records) < count:
        warn(
            f"The study was interrupted. The result is partial: it holds {len(saved.records)} of "
            f"{count} replications, and its group has the attribute partial=1."
        )
    return analysis.deliver({"coverage": group}, extend_inferencedata, fit)


def _trial_fit(
    analysis: Analysis,
    kinds: Sequence[type[Statistic]],
    truths: list[tuple[Array, Array]],
    seed: int,
) -> Fit:
    """Fit a simulated data set, to check the simulator on: the model's own may be a placeholder."""
    problem, start = analysis.problem(kinds), analysis.program.flat.initial_point
    faint = all(kind.faint for kind in kinds)
    for attempt in range(30):
        point, context = truths[attempt % len(truths)]
        try:
            fit = replicate(
                problem.with_context(context), start, point, stream(seed, "trial", attempt), faint
            )
        except NoModeError as error:
            failure = error
        else:
            refuse_simulator(check_score(fit), analysis.program)
            warn_of_hierarchy(analysis.program.source, faint)
            return fit
    raise no_mode_error(failure, analysis.program, analysis.values, faint, other=False)


def _targets(
    analysis: Analysis, kinds: Sequence[type[Statistic]], scalars: Sequence[Scalar], fit: Fit
) -> list[tuple[type[Statistic], list[Quantity]]]:
    """Pair each statistic with its scalars: a marginal one with each in turn."""
    pairs = []
    for kind in kinds:
        chosen = scalars if kind.focused else []
        found = varying(analysis.catalogue.quantities(chosen, fit, joined=not kind.marginal))
        check_smooth([q for q in found if q.scalar.variable in analysis.catalogue.added], fit)
        pairs += [(kind, [item]) for item in found] if kind.marginal else [(kind, found)]
    return pairs


def _own_scale(analysis: Analysis, truths: list[tuple[Array, Array]]) -> xr.DataArray:
    program = analysis.program
    scalars = [scalar for name in program.free_names for scalar in program.reported(name).scalars]
    rows = [analysis.catalogue.values(scalars, at[None], context)[0] for at, context in truths]
    labels = [scalar.label for scalar in scalars]
    return xr.DataArray(rows, {"parameter": labels}, ("replication", "parameter"))

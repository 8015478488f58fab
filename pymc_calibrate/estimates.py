"""`pvalue` and `possibility`: single calibrated numbers."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from pymc_calibrate.core.geometry.base import Hypothesis
from pymc_calibrate.core.jobs.base import stream
from pymc_calibrate.core.jobs.hypothesis import PointJob
from pymc_calibrate.core.problem import evaluate_foci
from pymc_calibrate.core.search.settings import SPRSA
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import VarNames
from pymc_calibrate.model.simulation.simulator import UserSimulator
from pymc_calibrate.results.estimate import Estimate
from pymc_calibrate.run.diagnostics import refuse_vanishing
from pymc_calibrate.run.options import DEFAULT_METHOD, RandomSeed, one_statistic
from pymc_calibrate.run.questions.hypotheses import ranges_of, side_of, working_range
from pymc_calibrate.run.questions.scopes import scope_of, varying
from pymc_calibrate.run.request import Request, public
from pymc_calibrate.run.testing import Trial, tested
from pymc_calibrate.run.wait import remedies


@public
def pvalue(
    model: Any,
    data: Any,
    point: Mapping[str, Any],
    statistic: str = "pdr",
    *,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Mapping[str, Any] | None = None,
    quantities: Mapping[str, Any] | None = None,
    draws: int = 10_000,
    idata: Any = None,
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
) -> Estimate:
    """Evaluate the p-value function at one full parameter point, with no search.

    That is the chance that data simulated at `point` give a statistic as large as the observed one.

    Parameters
    ----------
    model, data
        As in `calibrate`.
    point
        ``{name: value}`` for every free variable, on its own scale.
    statistic
        The statistic's name.
    var_names, filter_vars, coords, quantities
        The scalars that a marginal or simultaneous statistic tests, all at once.
    draws, idata, random_seed, cores, executor, progressbar
        As in `calibrate`.
    jacobian, information, latent, censoring, simulator, prior_potentials
        As in `calibrate`.

    Returns
    -------
    Estimate
        It prints the value, and `float` gives the number.

    Examples
    --------
    >>> pm_calibrate.pvalue(model, idata, {"effect": 0.0, "sigma": 2.5}, random_seed=1)
    p = 0.20 (calibrated, Monte Carlo error 0.004)
    Uncalibrated: chi-square 0.055, posterior 0.059.
    """
    kind, request = one_statistic(statistic), Request({**locals(), "search": "plugin"})
    analysis, options = request.analysis, request.options
    at, scalars = analysis.read_point(point, "point"), request.scalars()
    fit = analysis.fit([kind])
    if not np.isfinite(fit.problem.log_density(at)).all():
        raise CalibrationError(
            f"The model gives the observed data no density at this point ({listing(point)}). "
            "Choose one at which every distribution's parameters are valid."
        )
    scope = scope_of(kind, analysis.catalogue, fit)
    chosen = kind(fit, scope.tested(varying(scope.covered(scalars))))
    refuse_vanishing(chosen, analysis.running_off(fit))
    job = PointJob(chosen, options.plan, stream(options.seed, "pvalue"), at, [])
    n_refits = request.run("Simulating", request.pipeline([job]), remedies(options)).n_refits
    if not job.outcome.finished:
        raise KeyboardInterrupt
    values = evaluate_foci(chosen.foci, at, fit.problem.context)[0]
    trial = Trial("the point", chosen, Hypothesis(chosen.foci, values, values))
    trial.anchors, trial.value = job.outcome.result, job.outcome.result[0].level
    trial.warn(request)
    return trial.estimate(request, n_refits)


@public
def possibility(
    model: Any,
    data: Any,
    hypothesis: Mapping[str, Any],
    statistic: str = "marginal_wald",
    *,
    quantities: Mapping[str, Any] | None = None,
    one_sided: bool = False,
    search: str = "bounded",
    outside_prob: float = 0.005,
    draws: int = 10_000,
    method: SPRSA = DEFAULT_METHOD,
    idata: Any = None,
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
) -> Estimate:
    """Return the calibrated possibility of a hypothesis, which is a valid p-value for it.

    It is the supremum of the calibrated contour over the hypothesis, so it is 1 if the hypothesis
    holds at the MAP. A half-line gets the contour at its end, which is two-sided, unless
    `one_sided` is set. `hypothesis_test` is the same with the usual choices made, and resolves
    smaller values.

    Parameters
    ----------
    model, data
        As in `calibrate`.
    hypothesis
        ``{label: value}`` or ``{label: (low, high)}``, with None for an open end. Several labels
        are tested at once, as a block.
    statistic
        A marginal statistic tests the named scalars alone. A joint one gives a value that holds
        simultaneously for every hypothesis about the model, and a simultaneous one for every
        hypothesis about the named scalars and the `quantities`.
    quantities
        As in `calibrate`. The hypothesis may name them.
    one_sided
        Whether to use one tail of a marginal statistic, for one scalar and a half-line such as
        ``(None, 0)``. That about halves a small value. Choose the side before you see the data.
    search, outside_prob, draws, method, idata, random_seed, cores, executor, progressbar
        As in `calibrate`.
    jacobian, information, latent, censoring, simulator, prior_potentials
        As in `calibrate`.

    Returns
    -------
    Estimate
        It prints the value, and `float` gives the number.

    Examples
    --------
    >>> at_most_0 = {"effect": (None, 0)}
    >>> pm_calibrate.possibility(model, idata, at_most_0, "marginal_fab", one_sided=True)
    p = 0.045 (calibrated, Monte Carlo error 0.002)
    Uncalibrated: chi-square 0.026, posterior 0.0088.
    """
    kind = one_statistic(statistic)
    ranges = ranges_of(hypothesis, one_sided, kind)
    request = Request(locals(), hypothesis)
    catalogue = request.analysis.catalogue
    scalars, fit = catalogue.labelled(list(hypothesis)), request.analysis.fit([kind])
    chosen = scope_of(kind, catalogue, fit).hypothesised(scalars)
    varying(chosen[: len(scalars)], strict=True)
    pairs = zip_longest(varying(chosen), ranges, fillvalue=(-np.inf, np.inf))
    working: Any = {item: working_range(item, ends) for item, ends in pairs}  # type: ignore[arg-type]
    side = side_of(hypothesis, working[chosen[0]]) if one_sided else 0
    trial = Trial.of(request, kind, fit, working, side)
    return tested(request, trial, [request.options.outside_prob], hypothesis)

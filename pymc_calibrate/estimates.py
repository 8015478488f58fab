"""`pvalue` and `possibility`: single calibrated numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np

from pymc_calibrate.core.geometry.base import Hypothesis
from pymc_calibrate.core.jobs.base import Search, stream
from pymc_calibrate.core.jobs.hypothesis import HypothesisJob, PointJob
from pymc_calibrate.core.levels import Anchor, UnreachableError
from pymc_calibrate.core.problem import evaluate_foci
from pymc_calibrate.core.search.settings import SPRSA
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.core.statistics.one_sided import OneSided
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import VarNames
from pymc_calibrate.model.simulation.simulator import UserSimulator
from pymc_calibrate.run.diagnostics import log_shares, refuse_vanishing, warn_of_anchors
from pymc_calibrate.run.options import DEFAULT_METHOD, RandomSeed, one_statistic
from pymc_calibrate.run.questions.hypotheses import ranges_of, side_of, working_range
from pymc_calibrate.run.questions.scopes import scope_of, varying
from pymc_calibrate.run.request import Request, public
from pymc_calibrate.run.wait import remedies


@dataclass(frozen=True)
class Estimate:
    """A calibrated p-value, with its uncalibrated counterparts. `float()` gives `value`.

    Attributes
    ----------
    value
        The calibrated value.
    mcse
        Its Monte Carlo standard error.
    asymptotic
        The chi-square approximation.
    posterior
        The value from posterior draws, or None without draws.
    failed
        The share of the refits behind `value` that missed the mode. Each counts against the
        hypothesis being rejected.
    n_refits
        The refits made in all.
    at_edge
        The share of the data sets simulated for `value` whose mode is on the edge of the parameter
        space or at infinity. The statistic's limit stands for them.
    no_mode
        The share that have no mode at all, and were drawn again.
    approximate
        Whether the guarantee is approximate, since the law of censoring times was estimated.
    """

    value: float
    mcse: float
    asymptotic: float
    posterior: float | None
    failed: float
    n_refits: int
    at_edge: float = 0.0
    no_mode: float = 0.0
    approximate: bool = False

    def __float__(self) -> float:
        return self.value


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

    Examples
    --------
    >>> pm_calibrate.pvalue(model, idata, {"mu": 0.0, "sigma": 1.0})  # doctest: +SKIP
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
    tested = kind(fit, scope.tested(varying(scope.covered(scalars))))
    refuse_vanishing(tested, analysis.running_off(fit))
    job = PointJob(tested, options.plan, stream(options.seed, "pvalue"), at, [])
    n_refits = request.run("Simulating", request.pipeline([job]), remedies(options)).n_refits
    values = evaluate_foci(tested.foci, at, fit.problem.context)[0]
    box = Hypothesis(tested.foci, values, values)
    return _estimate(request, job, n_refits, "the point", tested, box)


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
    `one_sided` is set.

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

    Examples
    --------
    >>> pm_calibrate.possibility(model, idata, {"beta[1]": 0, "beta[2]": 0})  # doctest: +SKIP
    >>> pm_calibrate.possibility(model, idata, {"b": (None, 0)}, one_sided=True)  # doctest: +SKIP
    """
    kind = one_statistic(statistic)
    ranges = ranges_of(hypothesis, one_sided, kind)
    request = Request(locals(), hypothesis)
    analysis, options = request.analysis, request.options
    scalars = analysis.catalogue.labelled(list(hypothesis))
    fit = analysis.fit([kind])
    scope = scope_of(kind, analysis.catalogue, fit)
    chosen = scope.hypothesised(scalars)
    varying(chosen[: len(scalars)], strict=True)
    foci = scope.tested(chosen := varying(chosen))
    pairs = zip_longest(chosen, ranges, fillvalue=(-np.inf, np.inf))
    box = Hypothesis(foci, *np.transpose([working_range(*pair) for pair in pairs]))  # type: ignore[arg-type]
    tested: Any = kind(fit, foci)
    refuse_vanishing(tested, analysis.running_off(fit))
    if one_sided:
        tested = OneSided(tested, side_of(hypothesis, box.low, box.high))
    job = HypothesisJob(tested, options.plan, stream(options.seed, "hypothesis"), box)
    try:
        n_refits = request.run("Calibrating", request.pipeline([job]), remedies(options)).n_refits
    except UnreachableError:
        raise CalibrationError(
            f"The posterior has no mode where {dict(hypothesis)!r} holds: those values are "
            "impossible, or far from the data. Check them"
            + ("." if job.plan.bound else ", or use a marginal statistic with search='bounded'.")
        ) from None
    return _estimate(request, job, n_refits, ", ".join(s.label for s in scalars), tested, box)


def _estimate(
    request: Request,
    job: Search[list[Anchor], Any],
    n_refits: int,
    name: str,
    statistic: Statistic,
    box: Hypothesis,
) -> Estimate:
    """Report the highest anchor. The first is where the uncalibrated contours peak."""
    if not (anchors := job.outcome.result):  # The run was stopped, and has no finished part.
        raise KeyboardInterrupt
    best = max(anchors, key=lambda anchor: anchor.level)
    warn_of_anchors({name: [best]}, job.plan.added, statistic.fit)
    log_shares({name: [best]})
    threshold, draws = anchors[0].threshold, request.analysis.draws
    return Estimate(
        value=min(1.0, best.level + job.plan.added),
        mcse=best.mcse,
        asymptotic=statistic.asymptotic(statistic.nearest(box), threshold),
        posterior=statistic.posterior_level(box, threshold, draws.points) if draws else None,
        failed=best.failed,
        n_refits=n_refits,
        approximate=request.analysis.program.is_approximate,
        **best.shares._asdict(),
    )

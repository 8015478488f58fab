"""`pvalue` and `possibility`: single calibrated numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.calibration.calibrator import Anchor, UnreachableError
from pymc_calibrate.core.calibration.table import asymptotic_level, posterior_level
from pymc_calibrate.core.jobs.contours import BoundJob, stream
from pymc_calibrate.core.jobs.hypothesis import HypothesisJob, PointJob, statistic_for
from pymc_calibrate.core.problem import evaluate_foci
from pymc_calibrate.core.search.settings import SPRSA
from pymc_calibrate.core.statistics.base import MarginalStatistic, Statistic
from pymc_calibrate.core.statistics.bounding import Bound
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import VarNames
from pymc_calibrate.model.simulation.simulator import UserSimulator
from pymc_calibrate.run.analysis import Analysis, as_compiled, holds_to_options
from pymc_calibrate.run.contours import varying
from pymc_calibrate.run.diagnostics import (
    log_shares,
    refuse_vanishing,
    warn_of_anchors,
    warn_of_bound,
)
from pymc_calibrate.run.execution import session
from pymc_calibrate.run.hypotheses import (
    check_one_sided,
    range_of,
    side_of,
    tested_foci,
    working_range,
)
from pymc_calibrate.run.options import DEFAULT_METHOD, Options, RandomSeed, one_statistic
from pymc_calibrate.run.process import entry_point, one_blas_thread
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


@entry_point()
@holds_to_options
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
        The scalars that a marginal statistic or ``"max_wald"`` tests, all at once.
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
    kind = one_statistic(statistic)
    options = Options.checked(
        draws=draws,
        random_seed=random_seed,
        cores=cores,
        executor=executor,
        progressbar=progressbar,
    )
    compiled = as_compiled(
        model,
        var_names,
        point=point,
        quantities=quantities,
        jacobian=jacobian,
        information=information,
        latent=latent,
        censoring=censoring,
        simulator=simulator,
        prior_potentials=prior_potentials,
    )
    analysis = Analysis.of(compiled, data, idata, quantities)
    at = analysis.read_point(point, "point")
    scalars = analysis.catalogue.chosen_for([kind], var_names, filter_vars, coords)
    with one_blas_thread, np.errstate(all="ignore"):
        fit = analysis.fit([kind])
        if not np.isfinite(fit.problem.log_density(at)).all():
            raise CalibrationError(
                f"The model gives the observed data no density at this point ({listing(point)}). "
                "Choose one at which every distribution's parameters are valid."
            )
        chosen = analysis.catalogue.quantities(scalars, fit, not kind.marginal)
        foci = tested_foci(varying(chosen), fit, block=kind.marginal)
        refuse_vanishing(kind(fit, foci), analysis.running_off(fit))
        job = PointJob(kind(fit, foci), at, options.draws, stream(options.seed, "pvalue"))
        with session("Simulating", options, remedies(options, searches=False)) as running:
            running.run([job])
        values = evaluate_foci(foci, at, fit.problem.context)[0]
        found = job.outcome.result, 0.0, running.n_refits
        return _estimate(analysis, kind(fit, foci), *found, "the point", (values, values))


@entry_point()
@holds_to_options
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
        simultaneously for every hypothesis about the model, and ``"max_wald"`` for every hypothesis
        about the named scalars and the `quantities`.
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
    if not isinstance(hypothesis, Mapping) or not hypothesis:
        raise CalibrationError(
            f"hypothesis must be {{label: value}} or {{label: (low, high)}}, not {hypothesis!r}."
        )
    ranges = [range_of(label, value) for label, value in hypothesis.items()]
    check_one_sided(one_sided, kind, hypothesis)
    compiled = as_compiled(
        model,
        hypothesis,
        quantities=quantities,
        jacobian=jacobian,
        information=information,
        latent=latent,
        censoring=censoring,
        simulator=simulator,
        prior_potentials=prior_potentials,
    )
    analysis = Analysis.of(compiled, data, idata, quantities)
    catalogue, joined = analysis.catalogue, kind.focused and not kind.marginal
    scalars = catalogue.labelled(list(hypothesis))
    others = [scalar for scalar in catalogue.added_scalars if joined and scalar not in scalars]
    with one_blas_thread, np.errstate(all="ignore"):
        fit = analysis.fit([kind])
        chosen = catalogue.quantities(scalars + others, fit, joined)
        varying(chosen[: len(scalars)], strict=True)
        chosen = varying(chosen)
        foci = tested_foci(chosen, fit, block=not joined)
        pairs = zip_longest(chosen, ranges, fillvalue=(-np.inf, np.inf))
        low, high = np.transpose([working_range(*pair) for pair in pairs])  # type: ignore[arg-type]
        side = side_of(hypothesis, low, high) if one_sided else 0
        build = partial(statistic_for, kind, fit, foci, side)
        tested = build()
        refuse_vanishing(kind(fit, tested.foci), analysis.running_off(fit))
        peak = evaluate_foci(foci, fit.point, fit.problem.context)[0]
        peak = tested.peak if isinstance(tested, MarginalStatistic) else peak
        holds = ((low <= peak) & (peak <= high)).all() and not one_sided

        bound, plan = None, options.plan()
        with session("Calibrating", options, remedies(options), 2 * plan.refits(1)) as running:
            if options.is_bounded(kind, fit.problem.size, len(foci)) and not holds:
                first = BoundJob(fit, plan, stream(options.seed, "bound"), options.outside_prob)
                running.run([first])
                if isinstance(bound := first.outcome.result, Bound):
                    warn_of_bound(bound, options.draws)
                    plan = options.plan(bound)
            job = HypothesisJob(build, foci, (low, high), plan, stream(options.seed, "hypothesis"))
            try:
                running.run([job])
            except UnreachableError:
                raise CalibrationError(
                    f"The posterior has no mode where {dict(hypothesis)!r} holds: those values are "
                    "impossible, or far from the data. Check them"
                    + ("." if bound else ", or use a marginal statistic with search='bounded'.")
                ) from None
        name = ", ".join(scalar.label for scalar in scalars)
        found = job.outcome.result, plan.added, running.n_refits
        return _estimate(analysis, tested, *found, name, (low, high))


def _estimate(
    analysis: Analysis,
    statistic: Statistic,
    anchors: Any,
    added: float,
    n_refits: int,
    name: str,
    box: tuple[Array, Array],
) -> Estimate:
    """Report the highest anchor. The first is where the uncalibrated contours peak."""
    if anchors is None:  # The run was stopped, and one number has no finished part.
        raise KeyboardInterrupt
    best: Anchor = max(anchors, key=lambda anchor: anchor.level)
    warn_of_anchors({name: [best]}, added, statistic.fit)
    log_shares({name: [best]})
    threshold, draws = anchors[0].threshold, analysis.draws
    return Estimate(
        value=min(1.0, best.level + added),
        mcse=best.mcse,
        asymptotic=asymptotic_level(statistic, threshold, box),
        posterior=None
        if draws is None
        else posterior_level(statistic, draws.points, threshold, box),
        failed=best.failed,
        n_refits=n_refits,
        approximate=analysis.program.is_approximate,
        **best.shares._asdict(),
    )

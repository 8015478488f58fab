"""`intervals` and `hypothesis_test`: the everyday calls, which need no choice of statistic."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import pandas as pd

from pymc_calibrate.core.search.settings import SPRSA
from pymc_calibrate.core.statistics import MarginalFAB
from pymc_calibrate.labels import VarNames, as_list
from pymc_calibrate.model.simulation.simulator import UserSimulator
from pymc_calibrate.results.estimate import Estimate
from pymc_calibrate.results.intervals import pieces
from pymc_calibrate.results.report import Row, read_rows, table_of
from pymc_calibrate.run.contours import contours_of
from pymc_calibrate.run.everyday.likeliest import Likeliest
from pymc_calibrate.run.everyday.nulls import (
    nulls_by_label,
    nulls_of,
    posed,
)
from pymc_calibrate.run.everyday.request import EverydayRequest
from pymc_calibrate.run.everyday.rows import usual_scalars
from pymc_calibrate.run.everyday.table import Wanted, row_notes, sharpen
from pymc_calibrate.run.options import DEFAULT_METHOD, RandomSeed
from pymc_calibrate.run.questions.hypotheses import check_hypothesis
from pymc_calibrate.run.request import public
from pymc_calibrate.run.saving import steps
from pymc_calibrate.run.saving.checkpoint import Checkpoint
from pymc_calibrate.run.testing import tested
from pymc_calibrate.run.tracing import trace


@public
def intervals(
    model: Any = None,
    data: Any = None,
    *,
    var_names: VarNames = None,
    ci_prob: float = 0.95,
    null: float | Mapping[str, Any] | None = None,
    side: str | None = None,
    simultaneous: bool = False,
    quantities: Mapping[str, Any] | None = None,
    filter_vars: str | None = None,
    coords: Mapping[str, Any] | None = None,
    latent: Sequence[str] | str | None = "auto",
    censoring: str | None = None,
    draws: int = 10_000,
    random_seed: RandomSeed = None,
    search: str = "bounded",
    outside_prob: float = 0.005,
    method: SPRSA = DEFAULT_METHOD,
    checkpoint: str | PathLike[str] | None = None,
    idata: Any = None,
    extend_inferencedata: bool = True,
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = True,
    jacobian: bool = True,
    simulator: UserSimulator | None = None,
    prior_potentials: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Return a table of intervals that cover the truth at least as often as they claim.

    The contours behind it go into the result of `pm.sample`, where the plots find them.

    Parameters
    ----------
    model
        A `pm.Model`, a Bambi model, a `CompiledModel`, or None for the model in context.
    data
        The result of `pm.sample` or of Bambi's `fit`, or None to go without the posterior's
        columns. Other observations can stand here too, as in `calibrate`.
    var_names, filter_vars, coords
        The rows, as in ArviZ. Deterministics and labels such as ``"beta[1]"`` may be named. By
        default the parameters that the data identify, and no random effect.
    ci_prob
        How often the intervals must cover. Above 0.999 they need more `draws`.
    null
        A value to test in each row that can take it, or ``{label or variable: value}``. It adds
        the column ``p_value``, which is above ``1 - ci_prob`` exactly when the interval holds the
        value.
    side
        ``"lower"`` or ``"upper"`` for a one-sided bound, and the one-sided test that goes with it.
        Choose the side before you see the data.
    simultaneous
        Whether all the intervals must hold at once, with p-values that are adjusted to match.
    quantities
        ``{name: expression}``: contrasts, ratios and other smooth functions of the model's
        variables, such as those of `expected_outcome`. Without `var_names` they are the rows.
    latent
        The random effects and discrete unknowns, which are drawn anew in each repetition of the
        study. By default they are found from the model. None makes the effects fixed parameters.
    censoring
        ``"independent"`` if subjects drop out at times that have nothing to do with their outcome.
    draws
        The most simulations behind a value. Four times as many halve the Monte Carlo error.
    random_seed
        One seed gives the same table every time.
    outside_prob
        As in `calibrate`. Above a `ci_prob` of 0.99 it shrinks with the level.
    search, method, checkpoint, idata, extend_inferencedata, cores, executor
        As in `calibrate`.
    progressbar, jacobian, simulator, prior_potentials
        As in `calibrate`.

    Returns
    -------
    pandas.DataFrame
        The ``estimate`` maximises the likelihood, and ``lower`` and ``upper`` are the calibrated
        ends. With draws, ``posterior_lower`` and ``posterior_upper`` are the credible interval
        with equal tails. It prints only the digits that the Monte Carlo error supports, and holds
        all of them. ``attrs["mcse"]`` has the errors of each row's ends.

    Raises
    ------
    CalibrationError
        For a model, data or an argument that cannot be calibrated.

    Examples
    --------
    >>> table = pm_calibrate.intervals(model, idata, null={"effect": 0}, random_seed=1)
    >>> table.loc["effect"].round(1)
    estimate           2.0
    lower             -0.3
    upper              4.3
    posterior_lower    0.4
    posterior_upper    3.6
    p_value            0.1
    Name: effect, dtype: float64
    """
    wanted = Wanted.checked(ci_prob, side, simultaneous)
    saved = Checkpoint(checkpoint, "intervals", "step", steps.read_step)
    random_seed = saved.seed(random_seed)
    named = null if isinstance(null, Mapping) else ()
    request = EverydayRequest(locals(), wanted.kind, named, wanted.ci_prob)
    analysis, scalars = request.analysis, request.scalars()
    left_out: list[str] = []
    given, fit = nulls_of(analysis, null), analysis.fit([wanted.kind])
    likeliest = Likeliest(fit)
    if not quantities and (var_names is None or all(n[:1] == "~" for n in as_list(var_names))):
        scalars, left_out = usual_scalars(request, fit, likeliest)
    contours = contours_of(wanted.kind)(wanted.kind, request, fit, scalars, None)
    covered = [quantity for quantity in contours.quantities if quantity.focus is not None]
    nulls = nulls_by_label(given, covered)

    groups = trace(request, [contours], saved, scalars)
    analysis.deliver(groups, extend_inferencedata, fit)
    [group] = groups.values()
    if group.attrs["partial"]:  # Unfinished ends would pass for open ones.
        raise KeyboardInterrupt
    found = read_rows(group, wanted.level, nulls)
    rows = {item: found.get(item.label) or Row(item.support) for item in covered}
    for quantity, row in rows.items():
        row.estimate = likeliest.estimate(quantity)
    if analysis.draws is not None:
        own = [quantity.scalar for quantity in covered]
        sample = analysis.catalogue.values(own, analysis.draws.points, analysis.context)
        for (quantity, row), column in zip(rows.items(), sample.T, strict=True):
            row.posterior = wanted.posterior(column, quantity.support)
    sharpen(request, wanted, fit, likeliest, rows)

    caption = wanted.caption(null, not contours.plan.plugin, analysis.draws is not None)
    caption += [*request.notes(), *row_notes(left_out, list(pieces(group, wanted.level)))]
    table = table_of({item.label: row for item, row in rows.items()}, null is not None, caption)
    table.attrs |= {"ci_prob": wanted.ci_prob, "random_seed": request.options.seed}
    return table


@public
def hypothesis_test(
    model: Any,
    data: Any,
    hypothesis: Mapping[str, Any],
    *,
    one_sided: bool = False,
    quantities: Mapping[str, Any] | None = None,
    latent: Sequence[str] | str | None = "auto",
    censoring: str | None = None,
    draws: int = 10_000,
    random_seed: RandomSeed = None,
    search: str = "bounded",
    outside_prob: float = 0.005,
    method: SPRSA = DEFAULT_METHOD,
    idata: Any = None,
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = True,
    jacobian: bool = True,
    simulator: UserSimulator | None = None,
    prior_potentials: Sequence[str] | None = None,
) -> Estimate:
    """Return a p-value that falls to any level α with a chance of at most α if a hypothesis holds.

    Parameters
    ----------
    model, data
        As in `intervals`.
    hypothesis
        What you hope to reject: ``{name: value}``, or ``{name: (low, high)}`` with None for an
        open end. A variable's name stands for all its elements, which an array gives a value each,
        and a label such as ``"beta[1]"`` for one. Several entries are tested at once. A value may
        be the variable's own bound, as in ``{"tau": 0}``.
    one_sided
        Whether to count departures in one direction alone, for one scalar and a half-line such as
        ``(None, 0)``. Choose the side before you see the data.
    quantities
        As in `intervals`. The hypothesis may name them.
    latent, censoring, random_seed
        As in `intervals`.
    draws
        The simulations behind the value. The least value is about 6 over this number.
    outside_prob
        As in `calibrate`. For values under 0.01 it shrinks with the value.
    search, method, idata, cores, executor, progressbar, jacobian, simulator, prior_potentials
        As in `calibrate`.

    Returns
    -------
    Estimate
        It prints the p-value, and `float` gives the number.

    Examples
    --------
    >>> pm_calibrate.hypothesis_test(model, idata, {"effect": 0}, random_seed=1)
    p = 0.087 (calibrated, Monte Carlo error 0.003)
    Uncalibrated: chi-square 0.051, posterior 0.018.
    """
    check_hypothesis(hypothesis)
    request = EverydayRequest(locals(), MarginalFAB, hypothesis)
    trial, _, on_bound = posed(
        request, hypothesis, one_sided, lambda: request.analysis.fit([MarginalFAB])
    )
    found = tested(request, trial, request.shares, hypothesis)
    # No draw lies on a bound, whatever the data say.
    return replace(found, posterior=None) if on_bound else found

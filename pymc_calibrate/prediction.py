"""`expected_outcome` and `prediction_intervals`: the mean at new rows, and their values."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import pandas as pd

from pymc_calibrate.core.prediction.statistic import Prediction
from pymc_calibrate.core.search.settings import SPRSA
from pymc_calibrate.core.statistics import PDR
from pymc_calibrate.errors import CalibrationError
from pymc_calibrate.labels import VarNames
from pymc_calibrate.model.compiled import prepared_in
from pymc_calibrate.model.front_end import front_end_of
from pymc_calibrate.model.simulation.simulator import UserSimulator
from pymc_calibrate.results.groups import PREDICTIONS
from pymc_calibrate.results.report import table_of
from pymc_calibrate.run.everyday.request import EverydayRequest
from pymc_calibrate.run.everyday.table import Wanted
from pymc_calibrate.run.options import DEFAULT_METHOD, RandomSeed
from pymc_calibrate.run.prediction.table import predict
from pymc_calibrate.run.prediction.targets import choose
from pymc_calibrate.run.process import entry_point
from pymc_calibrate.run.progress import compiling
from pymc_calibrate.run.request import public
from pymc_calibrate.run.saving import steps
from pymc_calibrate.run.saving.checkpoint import Checkpoint


@entry_point()
def expected_outcome(
    model: Any, new_data: Any = None, *, var_name: str | None = None, category: Any = None
) -> Any:
    """Return the mean of an observed variable at new rows, as an expression for `quantities`.

    With random effects it is the mean for a typical group, whose effects are at the centre of
    their distribution. That is not the average over groups, unless the link is the identity. For a
    censored outcome it is the mean before censoring, and for a truncated one the mean within its
    bounds.

    Parameters
    ----------
    model
        As in `calibrate`. Neither it nor its `pm.Data` is changed.
    new_data
        ``{name of a pm.Data: values}``, or for a Bambi model a data frame with its predictors. A
        single value serves all rows. By default the model's own rows.
    var_name
        The observed variable, if the model has several.
    category
        For a categorical, ordinal or multinomial outcome, the one whose probability is wanted: its
        code, from 0, or in Bambi its label.

    Returns
    -------
    pytensor.tensor.TensorVariable
        A function of the model's variables, with one value for each row. Index it or take
        differences like any other expression.

    Raises
    ------
    CalibrationError
        For a missing column, a level that the model has not seen, or a family with no mean.

    Examples
    --------
    >>> with pm.Model() as line:
    ...     mean = pm.Normal("slope", 0, 5) * pm.Data("dose", [1.0, 2.0, 3.0, 4.0])
    ...     y = pm.Normal("y", mean, 1, observed=[1.2, 1.9, 3.4, 3.8])
    >>> curve = pm_calibrate.expected_outcome(line, {"dose": [2.5, 5.0]})
    >>> table = pm_calibrate.intervals(line, quantities={"curve": curve}, random_seed=1)
    >>> table.round(1)
              estimate  lower  upper
    curve[0]       2.5    1.6    3.4
    curve[1]       5.1    3.3    6.9
    """
    if (prepared := prepared_in(model)) is not None:
        latent = [rv for rv in prepared.source.latent if rv in prepared.whole.free]
        return prepared.front_end.mean(prepared.whole, var_name, category, new_data, latent)
    if getattr(model, "built", True) is False:
        raise CalibrationError(
            "This Bambi model is not built, so it has no variables for an expression to read. "
            "Call model.fit() or model.build() first."
        )
    front_end = front_end_of(model)
    return front_end.mean(front_end.source(), var_name, category, new_data, [])


@public
def prediction_intervals(
    model: Any,
    data: Any = None,
    new_data: Any = None,
    *,
    var_names: VarNames = None,
    ci_prob: float = 0.95,
    side: str | None = None,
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
    """Return intervals for random values: a new outcome, a new study, or one group's effect.

    Each holds its target in at least `ci_prob` of the repetitions of the study and the target
    together, whatever the true parameters. They go into the result of `pm.sample`, as the group
    ``calibrated_predictions``, where `plot_intervals` and `plot_band` find them.

    Parameters
    ----------
    model, data
        As in `intervals`.
    new_data
        Asks for a new outcome at each of these rows, which are given as in `expected_outcome`. If
        the model has groups, each row is from a new one. A binomial outcome needs its trials too.
    var_names, filter_vars, coords
        The rows, as in ArviZ: variables that feed no observed one, such as a new study's effect;
        random effects; Deterministics of either; or observed variables, for new values. Without
        any of these or `new_data`, the first kind if the model has any, and otherwise the last.
    quantities
        ``{name: expression}``: further functions of such variables and the parameters.
    ci_prob, side, latent, censoring, draws, random_seed, outside_prob
        As in `intervals`.
    search
        ``"bounded"``, or ``"plugin"`` for a parametric bootstrap without the guarantee.
    method, checkpoint, idata, extend_inferencedata, cores, executor
        As in `calibrate`.
    progressbar, jacobian, simulator, prior_potentials
        As in `calibrate`.

    Returns
    -------
    pandas.DataFrame
        Like that of `intervals`. The ``estimate`` is the approximate median of the prediction, and
        the posterior's columns are the posterior predictive interval with equal tails.

    Examples
    --------
    >>> pm_calibrate.prediction_intervals(model, idata, random_seed=1).round()
            estimate  lower  upper  posterior_lower  posterior_upper
    change       2.0   -5.0    9.0             -3.0              7.0
    """
    wanted = Wanted.checked(ci_prob, side, False)
    saved = Checkpoint(checkpoint, "prediction_intervals", "step", steps.read_step)
    random_seed = saved.seed(random_seed)
    arguments = dict(locals())
    # Asking about a random effect must not make it a parameter.
    request = EverydayRequest(
        arguments | {"var_names": None, "quantities": None}, PDR, (), wanted.ci_prob
    )
    request.refuse_unbounded()
    analysis = request.analysis
    with compiling(analysis.progressbar):
        chosen = choose(analysis, arguments)
    statistic = Prediction(fit := analysis.widened_fit([PDR]), chosen.predictor, -wanted.sign)
    rows, group = predict(request, wanted, chosen, statistic, saved)
    analysis.deliver({PREDICTIONS: group}, extend_inferencedata, fit)
    caption = wanted.caption(None, search != "plugin", analysis.draws is not None, random=True)
    table = table_of(rows, False, [*caption, *chosen.notes, *request.notes()])
    table.attrs |= {"ci_prob": wanted.ci_prob, "random_seed": request.options.seed}
    return table

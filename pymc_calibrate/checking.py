"""`check_fit`: tests of the one assumption that the guarantee rests on."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

import pandas as pd

from pymc_calibrate.core.search.settings import SPRSA
from pymc_calibrate.core.statistics import PDR
from pymc_calibrate.model.simulation.simulator import UserSimulator
from pymc_calibrate.results.groups import FIT_CHECKS
from pymc_calibrate.run.adequacy.checks import checked_functions
from pymc_calibrate.run.adequacy.table import checked
from pymc_calibrate.run.everyday.request import EverydayRequest
from pymc_calibrate.run.options import DEFAULT_METHOD, RandomSeed
from pymc_calibrate.run.request import public
from pymc_calibrate.run.saving import steps
from pymc_calibrate.run.saving.checkpoint import Checkpoint


@public
def check_fit(
    model: Any,
    data: Any = None,
    *,
    discrepancies: Mapping[str, Callable[[dict[str, Any], dict[str, Any]], float]] | None = None,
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
    """Test whether the data could have come from the model's likelihood.

    Passing shows no model to be right. The checks go into the result of `pm.sample`, as the group
    ``fit_checks``, where `plot_fit` finds them.

    Parameters
    ----------
    model, data
        As in `intervals`.
    discrepancies
        ``{name: function}``: your own checks, beside the usual ones. ``function(observations,
        point)`` gets the outcomes and the fitted parameters, each as ``{name: value}``, and returns
        one number that is large for a poor fit.
    latent, censoring, draws, random_seed
        As in `intervals`.
    outside_prob
        As in `calibrate`. No p-value is below it.
    search
        ``"bounded"``, or ``"plugin"`` for a parametric bootstrap without the guarantee.
    method, checkpoint, idata, extend_inferencedata, cores, executor
        As in `calibrate`.
    progressbar, jacobian, simulator, prior_potentials
        As in `calibrate`.

    Returns
    -------
    pandas.DataFrame
        A row for each check: its ``observed`` value, its median ``expected`` in simulated data, its
        ``p_value``, and that value ``adjusted`` for the number of checks. If the model is right,
        the least adjusted value falls to any α with a chance of at most α. ``attrs["left_out"]``
        has the reason for each check that does not apply, and ``attrs["sandwich"]`` each
        parameter's sandwich standard error over its model-based one.

    Examples
    --------
    >>> gap = {"largest_gap": lambda seen, at: np.diff(np.sort(seen["change"])).max() / at["sigma"]}
    >>> table = pm_calibrate.check_fit(model, idata, discrepancies=gap, random_seed=1)
    >>> table["adjusted"].round().to_dict()
    {'skewness': 1.0, 'outliers': 1.0, 'dependence': 1.0, 'largest_gap': 1.0}
    """
    functions = checked_functions(discrepancies)
    saved = Checkpoint(checkpoint, "check_fit", "step", steps.read_step)
    random_seed = saved.seed(random_seed)
    request = EverydayRequest(locals(), PDR, ())
    request.refuse_unbounded()
    table, group, fit = checked(request, functions, saved)
    request.analysis.deliver({FIT_CHECKS: group}, extend_inferencedata, fit)
    return table

"""`power`, `calibrate_rule` and `sample_size`: the calls that come before the data."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

import pandas as pd

from pymc_calibrate.core.search.settings import SPRSA
from pymc_calibrate.model.simulation.simulator import UserSimulator
from pymc_calibrate.results.plans import RuleCalibration, SampleSize
from pymc_calibrate.run.options import DEFAULT_METHOD, Options, RandomSeed
from pymc_calibrate.run.planning.errors import calibrated
from pymc_calibrate.run.planning.power import PowerStudy, find_size
from pymc_calibrate.run.planning.rules import PosteriorRule, SignificanceRule, checked_share
from pymc_calibrate.run.request import public
from pymc_calibrate.run.saving import steps
from pymc_calibrate.run.saving.checkpoint import Checkpoint

Rule = PosteriorRule | SignificanceRule | Sequence[PosteriorRule]


@public
def power(
    model: Any,
    rule: Rule,
    truth: Any,
    *,
    replications: int = 10_000,
    outcomes: Sequence[str] | str | None = None,
    quantities: Mapping[str, Any] | None = None,
    latent: Sequence[str] | str | None = "auto",
    random_seed: RandomSeed = None,
    draws: int = 10_000,
    search: str = "bounded",
    outside_prob: float = 0.005,
    method: SPRSA = DEFAULT_METHOD,
    checkpoint: str | PathLike[str] | None = None,
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = True,
    simulator: UserSimulator | None = None,
    prior_potentials: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Return the chance that a study with this design ends in success.

    Parameters
    ----------
    model
        As in `intervals`. Its observed values are placeholders, of which only the shape is read.
    rule
        A `PosteriorRule`, a list of them that must all hold, or a `SignificanceRule`.
    truth
        ``{name or label: value}`` for every parameter. Lists make a grid, whose points share their
        random numbers. ``"prior"``, or a function ``truth(rng)`` that returns such a dict, gives
        the power averaged over those truths, which is called assurance.
    replications
        The simulated studies behind each row.
    outcomes
        The variables that will be observed, for a model that has no observed values.
    quantities, latent
        As in `intervals`. A rule may name the quantities.
    draws, search, outside_prob, method
        Those of the `hypothesis_test` behind a `SignificanceRule`.
    random_seed, checkpoint, cores, executor, progressbar, simulator, prior_potentials
        As in `calibrate`.

    Returns
    -------
    pandas.DataFrame
        A row for each truth: its values, the ``power``, its Monte Carlo error ``mcse``, and the
        share of studies that ``failed`` to give an answer, which count as no success.

    Examples
    --------
    >>> rule = pm_calibrate.SignificanceRule({"effect": 0})
    >>> table = pm_calibrate.power(model, rule, {"effect": [2, 3], "sigma": 2}, random_seed=1)
    >>> table["power"].round(1).tolist()
    [0.7, 0.9]
    """
    saved = Checkpoint(checkpoint, "power", "step", steps.read_step)
    random_seed = saved.seed(random_seed)
    study = PowerStudy(locals())
    with saved.open(study.request.settings(truth=study.truths.points) if saved.is_kept else {}):
        return study.by_truth(study.samples("Simulating", saved))


@public
def calibrate_rule(
    model: Any,
    rule: PosteriorRule,
    within: Mapping[str, Any],
    *,
    alpha: float = 0.025,
    replications: int = 40_000,
    outcomes: Sequence[str] | str | None = None,
    quantities: Mapping[str, Any] | None = None,
    latent: Sequence[str] | str | None = "auto",
    random_seed: RandomSeed = None,
    draws: int = 10_000,
    method: SPRSA = DEFAULT_METHOD,
    checkpoint: str | PathLike[str] | None = None,
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = True,
    simulator: UserSimulator | None = None,
    prior_potentials: Sequence[str] | None = None,
) -> RuleCalibration:
    """Find a Bayesian rule's worst type I error, and the threshold that holds it to `alpha`.

    A type I error is a success when the truth lies outside the rule's region, or on its edge.

    Parameters
    ----------
    model
        As in `power`.
    rule
        A `PosteriorRule`.
    within
        ``{name or label: (low, high) or value}``: the truths that you think possible, for
        parameters, Deterministics or quantities. A parameter that is left out, or an end of one
        that is None, takes the central 99% of its prior. The result shows all the ranges.
    alpha
        The type I error that you can accept.
    replications
        The simulated studies behind each reported error. The search sees none of them.
    draws, method
        They set the search's effort, as in `calibrate`.
    outcomes, quantities, latent
        As in `power`.
    random_seed, checkpoint, cores, executor, progressbar, simulator, prior_potentials
        As in `calibrate`.

    Returns
    -------
    RuleCalibration
        It prints its findings. Its ``rule`` is ready for `power` and `sample_size`.

    Examples
    --------
    >>> rule = pm_calibrate.PosteriorRule({"effect": (0, None)})
    >>> safe = pm_calibrate.calibrate_rule(model, rule, {"sigma": (0.5, 3)}, random_seed=1)
    >>> round(safe.worst_error, 1), round(safe.worst_case["sigma"])
    (0.1, 3)
    """
    saved = Checkpoint(checkpoint, "calibrate_rule", "step", steps.read_step)
    random_seed = saved.seed(random_seed)
    return calibrated(locals(), checked_share("alpha", alpha, 0.025), saved)


@public
def sample_size(
    build: Callable[[int], Any],
    rule: Rule,
    truth: Any,
    *,
    power: float = 0.8,
    between: tuple[int, int],
    replications: int = 10_000,
    outcomes: Sequence[str] | str | None = None,
    quantities: Callable[[Any], Mapping[str, Any]] | None = None,
    latent: Sequence[str] | str | None = "auto",
    random_seed: RandomSeed = None,
    draws: int = 10_000,
    search: str = "bounded",
    outside_prob: float = 0.005,
    method: SPRSA = DEFAULT_METHOD,
    checkpoint: str | PathLike[str] | None = None,
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = True,
    simulator: UserSimulator | None = None,
    prior_potentials: Sequence[str] | None = None,
) -> SampleSize:
    """Find the least sample size at which a rule reaches a power.

    With discrete outcomes power rises in a sawtooth, so the sizes below a crossing are tried too.
    Sizes above 200 are found to within 1%.

    Parameters
    ----------
    build
        A function that returns the model for a size. Its parameters must be the same at each.
    rule, truth
        As in `power`, but for one truth or for assurance, and no grid.
    power
        The power to reach.
    between
        The least and the largest size to consider.
    quantities
        A function that returns ``{name: expression}`` for one of those models.
    replications, outcomes, latent, draws, search, outside_prob, method
        As in `power`.
    random_seed, checkpoint, cores, executor, progressbar, simulator, prior_potentials
        As in `calibrate`.

    Returns
    -------
    SampleSize
        Its ``n`` is the size, and its ``curve`` has each size that was simulated.

    Raises
    ------
    CalibrationError
        If the largest size lacks the power. That one is simulated first.

    Examples
    --------
    >>> def build(n):
    ...     with pm.Model() as study:
    ...         pm.Normal("y", pm.Normal("mean", 0, 100), 1, observed=np.zeros(n))
    ...     return study
    >>> rule = pm_calibrate.PosteriorRule({"mean": (0, None)})
    >>> pm_calibrate.sample_size(build, rule, {"mean": 0.8}, between=(2, 50), random_seed=1).n
    13
    """
    saved = Checkpoint(checkpoint, "sample_size", "step", steps.read_step)
    random_seed = Options(random_seed=saved.seed(random_seed)).seed  # All sizes share it.
    return find_size(locals(), checked_share("power", power, 0.8), saved, build)

"""`calibrate` and `compile_model`."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.search.settings import SPRSA
from pymc_calibrate.core.statistics import Wald
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import Scalar, VarNames
from pymc_calibrate.model.compiled import CompiledModel, ModelOptions, prepared_in
from pymc_calibrate.model.graph.observations import as_numbers
from pymc_calibrate.model.simulation.simulator import UserSimulator
from pymc_calibrate.run.analysis import Analysis
from pymc_calibrate.run.contours import Contours, Grid, contours_of
from pymc_calibrate.run.options import DEFAULT_METHOD, RandomSeed, by_estimator
from pymc_calibrate.run.request import Request, declared, public
from pymc_calibrate.run.saving import steps
from pymc_calibrate.run.saving.checkpoint import Checkpoint
from pymc_calibrate.run.tracing import trace


@public
def compile_model(
    model: Any = None,
    *,
    jacobian: bool = True,
    information: str = "observed",
    latent: Sequence[str] | str | None = None,
    censoring: str | None = None,
    simulator: UserSimulator | None = None,
    prior_potentials: Sequence[str] | None = None,
) -> CompiledModel:
    """Compile a model once, for many calls and data sets.

    Parameters
    ----------
    model
        A `pm.Model`, a Bambi model, or None for the model in context. It is never changed.
    jacobian, information, latent, censoring, simulator, prior_potentials
        As in `calibrate`.

    Returns
    -------
    CompiledModel
        Stands in for the model in every function of this package.

    Examples
    --------
    >>> compiled = pm_calibrate.compile_model(model)
    >>> samples = np.random.default_rng(1).normal(1, 2, (3, 8))
    >>> tables = [pm_calibrate.intervals(compiled, {"change": y}) for y in samples]
    >>> [table.loc["effect", "estimate"].round(2).item() for table in tables]
    [1.4, 1.11, 1.19]
    """
    if not isinstance(model, CompiledModel):
        model = CompiledModel(model, **declared(ModelOptions, locals()))
    # No statistic needs more kernels than this one.
    Analysis.of(prepared_in(model), None).problem([Wald])  # type: ignore[arg-type]
    return model


@public
def calibrate(
    model: Any = None,
    data: Any = None,
    statistic: str | Sequence[str] = "pdr",
    *,
    var_names: VarNames = None,
    filter_vars: str | None = None,
    coords: Mapping[str, Any] | None = None,
    quantities: Mapping[str, Any] | None = None,
    grid: Any = None,
    search: str = "bounded",
    outside_prob: float = 0.005,
    draws: int = 10_000,
    method: SPRSA = DEFAULT_METHOD,
    checkpoint: str | PathLike[str] | None = None,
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
    """Calibrate a posterior's credible regions, so that they cover as often as they claim.

    This is the paper's call, and by default gives one joint region. For a table of intervals, call
    `intervals`. Ctrl-C stops the run and returns the finished points, marked as partial.

    Parameters
    ----------
    model
        A `pm.Model`, a Bambi model, a `CompiledModel`, or None for the model in context. It is
        never changed.
    data
        The result of `pm.sample`, or its draws in another form. Or observations: a mapping, data
        frame or Dataset keyed by the names of observed variables and `pm.Data`, or one array if
        the model has one observed variable. Or None for the model's own observations.
    statistic
        ``"pdr"`` or ``"wald"`` for a joint region, ``"marginal_fab"``, ``"marginal_pdr"`` or
        ``"marginal_wald"`` for one interval at a time, ``"max_lr"`` or ``"max_wald"`` for
        intervals that hold for all the chosen scalars at once, or a list of these.
    var_names, filter_vars, coords
        The scalars that a marginal or simultaneous statistic covers, as in ArviZ. By default
        every free variable. Deterministics and labels such as ``"beta[1]"`` may be named.
    quantities
        ``{name: expression}``: smooth PyTensor expressions in the model's variables, such as those
        of `expected_outcome`, which are treated as Deterministics would be. Without `var_names`
        they alone are covered.
    grid
        The points to calibrate, each with its own search: ``{label: values}`` for a marginal
        statistic, or thresholds for another. By default they are chosen adaptively.
    search
        ``"bounded"`` takes the worst case over the parameters that the data leave plausible,
        and ``"unbounded"`` over all of them. ``"plugin"`` simulates at one point, with no
        guarantee: the fit given the tested value, or for a joint statistic the estimate.
    outside_prob
        The error spent on bounding the search, which is added to each bounded value.
    draws
        The most fresh simulations behind a reported value. One scalar's contour takes fewer
        wherever they already place its intervals' ends well. More buy precision everywhere.
    method
        The settings of the search.
    checkpoint
        A file that keeps each finished point. Repeating the call resumes from it, and gives the
        same result.
    idata
        The result to extend when `data` holds observations.
    extend_inferencedata
        Whether to add the groups to the given result, or to return them in a new one.
    random_seed
        One seed gives the same numbers whatever `cores` or `executor`.
    cores
        The number of local threads. By default, the CPUs available.
    executor
        A `concurrent.futures.Executor` or a Dask `Client` to run on instead.
    progressbar
        Whether to show progress.
    jacobian
        True puts the MAP and the regions on PyMC's unconstrained scale. False matches
        `pm.find_MAP`.
    information
        The ``"observed"`` or the ``"expected"`` Hessian, in the Wald statistics.
    latent
        Free variables that are random effects or discrete: simulated with the data, and integrated
        out of the fit. ``"auto"`` finds them. Of several factors, one that the call asks about
        stays a parameter.
    censoring
        ``"independent"`` says that censoring times vary by row and are independent of the
        outcome, as with drop-out. Their law is then estimated, so the guarantee is approximate.
        By default the bounds are part of the design.
    simulator
        ``simulator(rng, point) -> {observed name: array}``, where the graph does not say how
        data arise.
    prior_potentials
        The names of the Potentials that are prior terms.

    Returns
    -------
    InferenceData or DataTree
        The result, with a group ``calibrated_<statistic>`` for each statistic.

    Raises
    ------
    CalibrationError
        Before the long run, for a model, data or an argument that cannot be calibrated.

    Examples
    --------
    >>> result = pm_calibrate.calibrate(model, idata, statistic="pdr", random_seed=1)
    >>> pm_calibrate.summary(result, "pdr", ci_prob=0.95)[["lower", "upper"]].round(1)
    pdr, 95%  lower  upper
    effect     -3.2    7.1
    sigma       1.0    5.2
    """
    saved = Checkpoint(checkpoint, "calibrate", "step", steps.read_step)
    random_seed = saved.seed(random_seed)
    request = Request(locals(), grid if isinstance(grid, Mapping) else ())
    analysis, (scalars, points) = request.analysis, _targets(request, grid)
    parts: list[Contours] = []
    for kinds in by_estimator(request.kinds):
        fit = analysis.fit(kinds)
        parts += [contours_of(kind)(kind, request, fit, scalars, points) for kind in kinds]
    groups = trace(request, parts, saved, scalars, points)
    return analysis.deliver(groups, extend_inferencedata, fit)


def _grid_values(name: str, values: Any) -> Array:
    array = np.atleast_1d(as_numbers(name, values))
    if array.ndim > 1 or not array.size or not np.isfinite(array).all():
        raise CalibrationError(f"{name} must be a flat list of finite numbers, not {values!r}.")
    return np.unique(array)


def _targets(request: Request, grid: Any) -> tuple[list[Scalar], Grid]:
    """Return the chosen scalars, and the user's own points."""
    selected = [name for name, value in request.selection.items() if value is not None]
    scalars = request.scalars()
    if grid is None:
        return scalars, None
    if isinstance(grid, Mapping) not in {kind.scope == "marginal" for kind in request.kinds}:
        raise CalibrationError(
            "grid must be a list of thresholds for a joint or simultaneous statistic, and "
            f"{{label: values}} for a marginal one, not {grid!r}."
        )
    if not isinstance(grid, Mapping):
        thresholds = _grid_values("grid", grid)
        if thresholds[0] < 0:
            raise CalibrationError(
                f"grid has the threshold {thresholds[0]:g}, and none is negative."
            )
        return scalars, thresholds
    chosen = request.analysis.catalogue.labelled(list(grid))
    if not chosen or (selected and (left_out := set(chosen) - set(scalars))):
        fault = (
            f"has {listing(s.label for s in left_out)}, which {listing(selected)} leaves out"
            if chosen
            else "is empty"
        )
        raise CalibrationError(f"grid {fault}. Its labels select the scalars, so pass it alone.")
    points = {
        scalar.label: _grid_values(f"grid['{scalar.label}']", values)
        for scalar, values in zip(chosen, grid.values(), strict=True)
    }
    return chosen, points

"""The true parameters of a coverage study's replications."""

from collections.abc import Mapping, Sequence
from typing import Any

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.fitting.mode import NoModeError
from pymc_calibrate.core.jobs.base import stream
from pymc_calibrate.core.jobs.replication import replicate
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.graph.censoring import sets_bound
from pymc_calibrate.model.graph.observations import read_values
from pymc_calibrate.model.simulation.simulator import prior_sampler
from pymc_calibrate.run.analysis import Analysis
from pymc_calibrate.run.diagnostics import no_mode_error, warn_of_hierarchy
from pymc_calibrate.run.options import by_estimator
from pymc_calibrate.run.progress import compiling


def draw_truths(analysis: Analysis, truth: Any, count: int, seed: int) -> list[tuple[Array, Array]]:
    """Return each replication's unconstrained point and its context."""
    rngs = [stream(seed, "truth", index) for index in range(count)]
    if isinstance(truth, Mapping):
        return [_read(analysis, truth)] * count
    if callable(truth):
        return [_read(analysis, truth(rng)) for rng in rngs]
    if isinstance(truth, str) and truth == "prior":
        draw = prior_sampler(analysis.program.flat, analysis.values)
        return [_read(analysis, draw(rng)) for rng in rngs]
    if isinstance(truth, str) and truth == "posterior":
        if analysis.draws is None:
            raise CalibrationError(
                "truth='posterior' needs posterior draws. Pass the result of pm.sample as data."
            )
        points = analysis.draws.points
        return [(points[rng.integers(len(points))], analysis.context) for rng in rngs]
    raise CalibrationError(
        "truth must be {name: value}, 'prior', 'posterior' or a function truth(rng) that returns "
        f"such a dict, not {truth!r}."
    )


def trial_fit(
    analysis: Analysis,
    kinds: Sequence[type[Statistic]],
    truths: Sequence[tuple[Array, Array]],
    seed: int,
) -> Fit:
    """Fit a simulated data set, to check the simulator on: the model's own may be a placeholder."""
    program, estimator = analysis.program, by_estimator(kinds)[-1][0].estimator
    with compiling(analysis.progressbar):
        problem, start = analysis.problem(kinds), program.flat.initial_point
        for attempt in range(30):
            point, context = truths[attempt % len(truths)]
            rng = stream(seed, "trial", attempt)
            try:
                fit = replicate(problem.with_context(context), start, point, rng, estimator)
            except NoModeError as error:
                failure = error
            else:
                analysis.check_simulator(fit)
                warn_of_hierarchy(program.source, fit)
                return fit
    raise no_mode_error(failure, program, analysis.values, estimator, other=False)


def _read(analysis: Analysis, given: Any) -> tuple[Array, Array]:
    source, context = analysis.program.source, analysis.context
    if not isinstance(given, Mapping):
        return analysis.read_point(given, "truth"), context
    if data := {name: value for name, value in given.items() if name in source.data}:
        for side in source.censoring:
            if names := [name for name in data if sets_bound(side, source.data[name])]:
                raise CalibrationError(
                    f"truth sets {listing(names)}, which marks the censored rows of "
                    f"'{side.rv.name}'. Each replication draws those afresh, so leave it out."
                )
        if names := [name for name in data if source.data[name] in source.baked_in]:
            raise CalibrationError(
                f"truth sets {listing(names)}, but the sum over "
                f"{listing(rv.name for rv in source.summed)} is laid out for one design. Pass the "
                "design as data, and run a study for each."
            )
        values = read_values(source, data, analysis.values)
        shapes = {name: analysis.values[source.data[name]].shape for name in data}
        if resized := [name for name in data if values[source.data[name]].shape != shapes[name]]:
            raise CalibrationError(
                f"truth changes the shape of {listing(resized)}, which must stay "
                f"{shapes[resized[0]]}. Pass data of the new shape as data."
            )
        context = analysis.program.flat.context_of(
            values | {rv: analysis.values[rv] for rv in source.observed}
        )
        analysis.program.check_indices(analysis.program.flat.dataset_of(analysis.values), context)
    point = {name: value for name, value in given.items() if name not in data}
    return analysis.read_point(point, "truth", context), context

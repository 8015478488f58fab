"""Runs the simulations of `power` and `sample_size`, and puts their rates in tables."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np

from pymc_calibrate.core.planning.jobs import PowerJob
from pymc_calibrate.core.planning.rates import Sample
from pymc_calibrate.errors import CalibrationError, listing, warn
from pymc_calibrate.results.plans import SampleSize, power_table, rate_text
from pymc_calibrate.results.printing import Table
from pymc_calibrate.run.planning.request import PlanRequest
from pymc_calibrate.run.planning.sizes import least_size
from pymc_calibrate.run.planning.truths import Truths, read_truths
from pymc_calibrate.run.saving.checkpoint import Checkpoint

_MANY_FAILURES = 0.05


class PowerStudy:
    """One model's rule at some truths. Nothing is compiled until it is run."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        truth = arguments["truth"]
        self.request = request = PlanRequest(arguments, truth if isinstance(truth, Mapping) else ())
        request.check_labels()
        self.truths: Truths = read_truths(
            request.analysis, truth, request.replications, request.options.seed
        )
        self.discrete = False

    def samples(self, description: str, saved: Checkpoint) -> list[Sample]:
        """Simulate each row, with a checkpoint that is open."""
        design = self.request.design(fit := self.request.fit(self.truths.points))
        self.discrete = fit.problem.discrete
        jobs = [PowerJob(design, truths) for truths in self.truths.rows]
        self.request.complete(description, jobs, saved)
        return [job.outcome.result for job in jobs if job.outcome.result]

    def table(self, values: Mapping[str, Any], samples: Sequence[Sample]) -> Table:
        """Return the rates, and warn of whatever casts doubt on them."""
        request = self.request
        if (failed := max(sample.failed for sample in samples)) > _MANY_FAILURES:
            warn(
                f"Up to {failed:.0%} of the simulated data sets had no answer, and count as no "
                "success, so the power may be too low. They had no smooth mode, or a fit failed. "
                "Check that the truth gives sensible data, and that the priors are proper."
            )
        what = "averaged over the truths that were drawn" if self.truths.drawn else "at the truth"
        caption = [
            f"power is the chance of success {what}, from {request.replications:,} simulated "
            "studies. failed is the share with no answer, which count as no success.",
            *request.notes(),
            *request.review(samples),
        ]
        rows = [(*sample.rate()[:2], sample.failed) for sample in samples]
        table = power_table(values, rows, caption)
        table.attrs["random_seed"] = request.options.seed
        return table

    def by_truth(self, samples: Sequence[Sample]) -> Table:
        """Return a row for each truth, with the parameters and what the rule is about."""
        if self.truths.drawn:
            return self.table({}, samples)
        analysis = self.request.analysis
        free = analysis.catalogue.select(analysis.program.free_names)
        free = [scalar for scalar in free if scalar.variable in analysis.program.free_names]
        named = [s for s in analysis.catalogue.select(self.request.labels) if s not in free]
        columns = analysis.catalogue.values(free + named, self.truths.points, analysis.context).T
        # The way through the unconstrained scale has left its rounding.
        sizes = np.maximum(np.abs(columns[: len(free)]).max(), np.abs(columns))
        columns = np.where(np.abs(columns) < 1e-14 * sizes, 0.0, columns)
        rounded = [[float(f"{value:.12g}") for value in column] for column in columns]
        table = self.table(
            dict(zip([s.label for s in free + named], rounded, strict=True)), samples
        )
        table.attrs["varied"] = list(table.columns[: len(free)])
        return table


def _checked_sizes(between: Any) -> tuple[int, int]:
    ends = list(between) if isinstance(between, tuple | list) else []
    whole = all(isinstance(end, Integral) and not isinstance(end, bool) for end in ends)
    if not (whole and len(ends) == 2 and 0 < ends[0] <= ends[1]):
        raise CalibrationError(
            f"between must be the least and the largest size, as (10, 300) is, not {between!r}."
        )
    return int(ends[0]), int(ends[1])


def _variables(study: PowerStudy) -> set[str]:
    program = study.request.analysis.program
    shapes = {f"{rv.name}{[*shape] or ''}" for rv, shape in program.flat.parameters.shapes.items()}
    return shapes | {str(rv.name) for rv in program.source.observed + program.source.redrawn}


def find_size(
    arguments: Mapping[str, Any], wanted: float, saved: Checkpoint, build: Callable[[int], Any]
) -> SampleSize:
    """Search the sizes of a call whose seed is settled."""
    (low, high), quantities = _checked_sizes(arguments["between"]), arguments["quantities"]
    if not callable(build) or not (quantities is None or callable(quantities)):
        raise CalibrationError(
            "build must be a function that returns the model for a size, and quantities one that "
            "returns {name: expression} for a model."
        )

    @cache
    def study(size: int) -> PowerStudy:
        if (model := build(size)) is None:
            raise CalibrationError(f"build({size}) returned None. End it with `return model`.")
        own = {"model": model, "quantities": quantities and quantities(model)}
        found = PowerStudy({**arguments, **own})
        if size != high and (changed := _variables(found) ^ _variables(study(high))):
            raise CalibrationError(
                f"build({size}) and build({high}) differ in {listing(sorted(changed))}. Only the "
                "amount of data and the number of random effects may change with the size."
            )
        return found

    largest, _ = study(high), study(low)
    if len(largest.truths.rows) > 1:
        raise CalibrationError("sample_size takes one truth. Make a call for each point of a grid.")
    samples: dict[int, Sample] = {}

    def power(size: int) -> float:
        if size not in samples:
            [samples[size]] = study(size).samples(f"Power at n = {size}", saved)
        return samples[size].rate().value

    with saved.open(largest.request.settings(truth=largest.truths.points) if saved.is_kept else {}):
        power(high)
        size = least_size(power, low, high, wanted, largest.discrete)
    sizes = sorted(samples)
    curve = largest.table({"n": sizes}, [samples[at] for at in sizes])
    if size is None:
        raise CalibrationError(
            f"No size that was tried reaches a power of {wanted:g}: n = {high} has "
            f"{rate_text(*samples[high].rate()[:2])}. Raise the upper end of between, or check "
            "that the truth lies well inside the region of success."
        )
    notes = [f"It is the least of the range, so a size below {low} may do."] * (size == low)
    if short := [at for at in sizes if at > size and samples[at].rate().value < wanted]:
        notes.append(
            f"Power does not rise steadily: of the larger sizes that were tried, "
            f"{', '.join(map(str, short))} fell short of {100 * wanted:g}%."
        )
    value, mcse, _ = samples[size].rate()
    return SampleSize(size, value, mcse, wanted, curve, (*notes, *curve.attrs["caption"][1:]))

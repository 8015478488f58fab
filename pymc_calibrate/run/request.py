"""One call of an entry point: its checked arguments, and the running of its jobs."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import fields, replace
from functools import cached_property, partial, wraps
from time import perf_counter
from typing import Any, ParamSpec, TypeVar

import numpy as np

from pymc_calibrate.core.calibration.contour import LAST_LEVEL
from pymc_calibrate.core.jobs.base import Job, stream
from pymc_calibrate.core.jobs.pipeline import Pipeline
from pymc_calibrate.core.levels import Anchor
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.errors import CalibrationError
from pymc_calibrate.labels import Scalar, as_list
from pymc_calibrate.model.compiled import ModelOptions, PreparedModel, prepared_in
from pymc_calibrate.model.graph.fingerprint import digest
from pymc_calibrate.results.container import provenance
from pymc_calibrate.results.groups import FORMAT_VERSION
from pymc_calibrate.run.analysis import Analysis
from pymc_calibrate.run.diagnostics import log_shares
from pymc_calibrate.run.execution import Session
from pymc_calibrate.run.options import Options, statistics_of
from pymc_calibrate.run.process import entry_point, one_blas_thread
from pymc_calibrate.run.saving import steps
from pymc_calibrate.run.saving.bounds import remembered
from pymc_calibrate.run.saving.checkpoint import Checkpoint

_P = ParamSpec("_P")
_R = TypeVar("_R")


def public(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Wrap a function that takes a model first. It refuses options that a compiled one lacks.

    Only here can an option that was given be told from its default.
    """

    @wraps(function)
    def checked(*arguments: _P.args, **options: _P.kwargs) -> _R:
        with entry_point(), one_blas_thread, np.errstate(all="ignore"):
            if prepared := prepared_in(arguments[0] if arguments else options.get("model")):
                prepared.check_options(options)
            return function(*arguments, **options)

    return checked


def declared(kind: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that a class of options declares."""
    return {field.name: arguments[field.name] for field in fields(kind) if field.name in arguments}


class Request:
    """Reads the arguments that the entry points share, which each passes as its `locals()`.

    `asked` are further labels that the call asks about. The variables that a `point` gives values
    to are parameters.
    """

    last_level = LAST_LEVEL
    """The level that its contours must reach."""
    outcomes: tuple[str, ...] | None = None
    """The free variables that are yet to be observed, in a call that comes before the data."""

    def __init__(
        self, arguments: Mapping[str, Any], asked: Any = (), kinds: Sequence[type[Statistic]] = ()
    ) -> None:
        self._began, get = perf_counter(), arguments.get
        self.kinds = list(kinds) or statistics_of(arguments["statistic"])
        self.options = Options(**declared(Options, arguments))
        self.selection = {name: get(name) for name in ("var_names", "filter_vars", "coords")}
        model, quantities, point = arguments["model"], get("quantities"), get("point")
        prepared = prepared_in(model) or PreparedModel(
            model,
            ModelOptions(**declared(ModelOptions, arguments)),
            [*as_list(get("var_names")), *asked],
            quantities,
            list(point) if isinstance(point, Mapping) else [],
            self.outcomes,
        )
        if prepared_in(model) is None:
            self.report_model(prepared)
        shown, cores = self.options.progressbar, self.options.threads
        self.analysis = replace(self.bind(prepared, arguments), progressbar=shown, cores=cores)

    def bind(self, prepared: PreparedModel, arguments: Mapping[str, Any]) -> Analysis:
        """Give the model its data."""
        return Analysis.of(prepared, *map(arguments.get, ("data", "idata", "quantities")))

    def report_model(self, prepared: PreparedModel) -> None:
        """Say what was found in the model."""
        prepared.log()

    def report_shares(self, anchors: Mapping[str, Sequence[Anchor]]) -> None:
        """Say how many simulated data sets had no mode inside the parameter space."""
        log_shares(anchors)

    def notes(self) -> list[str]:
        """Return what a printed value must say of its guarantee."""
        approximate = "The law of drop-out was estimated, so the guarantee is approximate."
        return [approximate] * self.analysis.program.is_approximate

    def refuse_unbounded(self) -> None:
        """Refuse to search without a bound where nothing else limits the search."""
        if self.options.search == "unbounded":
            raise CalibrationError(
                "This search holds nothing fixed, so it needs its bound. Use search='bounded', or "
                "'plugin' for a first look without the guarantee."
            )

    def scalars(self) -> list[Scalar]:
        """Return those that the call chooses for its statistics."""
        return self.analysis.catalogue.chosen_for(self.kinds, self.selection)

    @cached_property
    def fingerprint(self) -> str:
        """The digest of the model and its data."""
        return self.analysis.program.fingerprint(self.analysis.values)

    def pipeline(self, jobs: Sequence[Job[Any]]) -> Pipeline:
        """Put the searches for bounds before some jobs. Their seed is that of the data."""
        observed = self.analysis.program.flat.dataset_of(self.analysis.values)
        return Pipeline(jobs, stream(0, "bound", digest(observed)))

    def run(
        self,
        description: str,
        pipeline: Pipeline,
        remedies: Sequence[str],
        on_progress: Callable[[], None] = lambda: None,
    ) -> Pipeline:
        """Run jobs under a progress bar, until they end or the user stops them."""
        program = self.analysis.program
        with ExitStack() as shared:
            for job in pipeline.bounds.values():
                model = self.fingerprint, *program.attrs.values(), id(program.options.simulator)
                shared.enter_context(remembered(job, model))
            Session(pipeline, self.options, remedies).run(description, on_progress)
        return pipeline

    def finish(
        self, description: str, pipeline: Pipeline, remedies: Sequence[str], saved: Checkpoint
    ) -> Pipeline:
        """Run jobs that are of no use unfinished, from a checkpoint that is open."""
        steps.restore(saved, pipeline.jobs)
        keep = partial(steps.save, saved, pipeline.jobs if saved.is_kept else [])
        self.run(description, pipeline, remedies, keep)
        if not all(job.outcome.finished for job in pipeline.jobs):
            raise KeyboardInterrupt
        return pipeline

    def attrs(self) -> dict[str, Any]:
        """Return the attributes that each of the call's groups has."""
        return {
            "format_version": FORMAT_VERSION,
            **self.options.attrs,
            **self.analysis.program.attrs,
            "calibration_time": perf_counter() - self._began,
            **provenance(),
        }

"""From the user's model and data to a checked fit: everything that precedes the long run."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.checks.score import check_score
from pymc_calibrate.core.fitting.estimators import MAP, MLE, Estimator
from pymc_calibrate.core.fitting.fit import Fit, Mode
from pymc_calibrate.core.fitting.mode import NoModeError, scattered
from pymc_calibrate.core.problem import Focus, Problem
from pymc_calibrate.core.statistics import BOUNDS, STATISTICS
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.errors import CalibrationError, listing, warn
from pymc_calibrate.model.backend.meanwhile import compiling_refit_loop
from pymc_calibrate.model.compiled import PreparedModel
from pymc_calibrate.model.graph.observations import read_values
from pymc_calibrate.model.graph.source import Values
from pymc_calibrate.model.posterior import Draws, as_result, other_data, read_draws
from pymc_calibrate.model.prior import prior_outline
from pymc_calibrate.model.program import Program
from pymc_calibrate.model.stale import check_draws
from pymc_calibrate.results.container import get_group, is_result, new_result, require_result
from pymc_calibrate.results.groups import FORMAT_VERSION, parameters_of
from pymc_calibrate.results.merging import merged, with_meanings
from pymc_calibrate.run.diagnostics import (
    no_mode_error,
    refuse_simulator,
    warn_of_data,
    warn_of_hierarchy,
)
from pymc_calibrate.run.progress import compiling
from pymc_calibrate.run.questions.catalogue import Catalogue
from pymc_calibrate.run.questions.points import read_points
from pymc_calibrate.run.released import owns_group


@dataclass(frozen=True, eq=False)
class Analysis:
    """A model bound to data. Nothing is compiled until `fit` is called."""

    program: Program
    values: Values
    result: Any
    catalogue: Catalogue
    progressbar: bool = False
    cores: int = 1

    @classmethod
    def of(
        cls, prepared: PreparedModel, data: Any, idata: Any = None, quantities: Any = None
    ) -> "Analysis":
        """Read `data` in any of its forms, and check that the result belongs to it."""
        model = prepared.front_end.model
        data, same = as_result(data, model), data is idata
        if idata is not None:
            idata = require_result(data if same else as_result(idata, model))
        if is_result(data):
            if idata is not None and idata is not data:
                raise CalibrationError(
                    "data and idata are both results. Pass the result as data, or pass "
                    "observations as data and the result to extend as idata."
                )
            data, idata = None, data
        source, data = prepared.source, prepared.front_end.observations(data)
        values = read_values(source, data)
        mismatch = None if idata is None else other_data(source, values, idata)
        if mismatch and data is None:  # The model may have been sampled again after set_data.
            current = prepared.current_values()
            if other_data(source, current, idata) is None:
                values, mismatch = current, None
        if mismatch:
            raise CalibrationError(
                f"The result is from other data than those being calibrated: {mismatch}. If you "
                "called pm.set_data after sampling, set the data back. Otherwise pass the result "
                "that belongs to these data, or pass its observations as data and it as idata."
            )
        program = prepared.program(values)
        return cls(program, values, idata, Catalogue(program, values, quantities))

    @cached_property
    def context(self) -> Array:
        """The fixed inputs, flat."""
        return self.program.flat.context_of(self.values)

    @cached_property
    def draws(self) -> Draws | None:
        """The result's posterior draws."""
        return read_draws(self.program, self.values, self.result)

    def problem(self, kinds: Sequence[type[Statistic]]) -> Problem:
        """Compile what these statistics need."""
        program = self.program
        with compiling_refit_loop(self.cores):
            problem = program.problem(self.values)
        if program.options.information == "expected" and any(k.uses_information for k in kinds):
            problem = replace(problem, expected_density=program.expected_density)
        if any(kind.estimator.needs_outline for kind in kinds):
            problem = replace(problem, prior_outline=prior_outline(program, self.values))
        return problem

    def fit(self, kinds: Sequence[type[Statistic]]) -> Fit:
        """Find the first statistic's fit, and check the simulator and the draws against it."""
        with compiling(self.progressbar):
            return self._fit(kinds, self.draws)

    def widened_fit(self, kinds: Sequence[type[Statistic]]) -> Fit:
        """Do the same under a much wider prior. The draws are checked against the model's own."""
        with compiling(self.progressbar):
            fit = replace(self, program=self.program.widened, result=None)._fit(kinds, self.draws)
            if self.draws is not None:
                own = replace(fit, problem=self.problem(kinds))
                check_draws(self.program, self.values, own, self.draws)
        return fit

    def _fit(self, kinds: Sequence[type[Statistic]], draws: Draws | None) -> Fit:
        """Climb from the priors' centre, and from the best of some draws."""
        program, estimator = self.program, kinds[0].estimator
        problem = self.problem(kinds)
        # The MAP is the same whatever the call's seed.
        rng = np.random.default_rng(0)
        starts = list(scattered(program.flat.initial_point, rng))
        if draws is not None:
            spaced = draws.points[np.linspace(0, len(draws.points) - 1, 200).astype(int)]
            heights = np.nan_to_num(problem.log_density(spaced)[:, 0], nan=-np.inf)
            # The draws are in order of chain, so this takes the best of each half of four chains.
            best = 25 * np.arange(8) + heights.reshape(8, 25).argmax(axis=1)
            starts = [*spaced[best[np.argsort(-heights[best])]], *starts]
        try:
            fit, rivals = estimator.find(problem, np.array(starts), rng)
        except NoModeError as error:
            other = self._has_mode(MLE if estimator == MAP else MAP, np.array(starts))
            raise no_mode_error(error, program, self.values, estimator, other) from None
        fit, rivals = self._without_copies(fit, rivals)
        if self.draws is not None:
            check_draws(program, self.values, replace(fit, problem=problem), self.draws)
        self.check_simulator(fit)
        warn_of_hierarchy(program.source, fit)
        warn_of_data(program, self.values, fit)
        if rivals:
            offsets = np.abs(rivals[0].frame.origin - fit.point)
            offsets /= np.linalg.norm(fit.frame.basis, axis=0)
            names = program.flat.owners(np.flatnonzero(offsets > offsets.max() / 3))
            warn(
                f"The {estimator.fitted} has several modes: "
                f"{len(rivals) + 1} were found, which differ in "
                f"{listing(names)}, and the second is lower by "
                f"{fit.log_density - rivals[0].log_density:z.2f} in log density. The regions take "
                "in those that the data allow, so they may have several pieces, and no search is "
                "sure to find every mode. If signs or the labels of components can switch, fix "
                "their order."
            )
        return fit

    def check_simulator(self, fit: Fit) -> None:
        """Refuse a wrong simulator. A density that was altered for the fits could pass for one."""
        check, program = check_score(fit), self.program
        if program.is_altered and (check.biased or check.variance_ratio != 1.0):
            check = check_score(replace(fit, problem=program.sharpened(fit.problem, self.values)))
        refuse_simulator(check, program)

    def _has_mode(self, estimator: Estimator, starts: Array) -> bool:
        with suppress(NoModeError):
            return bool(estimator.find(self.problem([]), starts, np.random.default_rng(0)))
        return False

    def _without_copies(self, fit: Fit, rivals: list[Mode]) -> tuple[Fit, list[Mode]]:
        """Drop the modes that repeat another on the variables' own scales, as an angle's do."""
        if not fit.others:
            return fit, rivals
        points = np.array([fit.point, *(mode.frame.origin for mode in fit.others)])
        scalars = self.catalogue.select(self.program.free_names)
        own = self.catalogue.values(scalars, points, fit.problem.context)
        moved = self.catalogue.values(scalars, fit.point + fit.frame.basis, fit.problem.context)
        slack = 0.01 * np.linalg.norm(moved - own[0], axis=0)
        others = tuple(
            mode
            for at, mode in enumerate(fit.others, 1)
            if not (np.abs(own[:at] - own[at]) <= slack).all(axis=1).any()
        )
        fit = replace(fit, others=others, restarts=fit.restarts if others else None)
        return fit, [mode for mode in rivals if any(mode is other for other in others)]

    def running_off(self, fit: Fit) -> list[str]:
        """Name the variables whose mode is on the edge of their space, or at infinity."""
        running = (at for at in range(fit.point.size) if fit.heading(Focus(at)))
        return self.program.flat.owners(running)

    def read_point(self, point: Any, argument: str, context: Array | None = None) -> Array:
        """Return the unconstrained point for `{name: value}` on the variables' own scales."""
        return self.read_points([point], argument, context)[0]

    def read_points(
        self, points: Sequence[Any], argument: str, context: Array | None = None
    ) -> Array:
        """Return a row for each of several such points."""
        context = self.context if context is None else context
        return read_points(self.program, self.catalogue.names, points, argument, context)

    def deliver(self, groups: dict[str, xr.Dataset], extend: bool, fit: Fit) -> Any:
        """Add groups to the user's result, or return them in a new one with the observations."""
        result = self.result
        if result is None or not extend:
            observed = get_group(result, "observed_data")
            observed = self._observed_data() if observed is None else observed.copy(deep=True)
            return new_result({**groups, "observed_data": observed})
        # All are merged first, so that a warning raised as an error leaves the result whole.
        contours = [group for group in groups.values() if "calibrated" in group]
        scalars = [parameter for group in contours for parameter in parameters_of(group)]
        groups = {name: self._merged(name, group, fit) for name, group in groups.items()}
        for name in (f"calibrated_{statistic}" for statistic in [*STATISTICS, *BOUNDS]):
            group = groups.get(name, get_group(result, name))
            if group is None or group.attrs.get("format_version") != FORMAT_VERSION:
                continue
            if (marked := with_meanings(group, name, scalars)) is not group:
                groups[name] = marked
        for name, group in groups.items():
            result[name] = group
        return result

    def _merged(self, name: str, new: xr.Dataset, fit: Fit) -> xr.Dataset:
        old = get_group(self.result, name)
        if old is not None and "point" in old.dims and "point" in new.dims:
            ours = new.attrs["fingerprint"]
            differs = old.attrs.get("fingerprint") != ours
            if differs and owns_group(self.program, self.values, fit, old):
                old = old.assign_attrs(fingerprint=ours)
        return merged(old, new)

    def _observed_data(self) -> xr.Dataset:
        """Return the observations as ArviZ stores them."""
        source, arrays = self.program.source, {}
        for rv in source.observed:
            value = np.atleast_1d(self.values[rv].astype(rv.dtype))
            axes = source.axes(str(rv.name), value.shape)
            coords = {dim: _storable(list(labels)) for dim, labels in axes.items()}
            arrays[rv.name] = xr.DataArray(value, coords, list(axes))
        return xr.Dataset(arrays)


def _storable(labels: list[Any]) -> list[Any]:
    return [str(label) for label in labels] if isinstance(labels[0], tuple) else labels

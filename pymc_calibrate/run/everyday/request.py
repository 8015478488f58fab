"""A request that keeps what it finds for a caption, where others log it."""

from collections.abc import Mapping, Sequence
from typing import Any

from pymc_calibrate.core.calibration import steps
from pymc_calibrate.core.calibration.contour import LAST_LEVEL
from pymc_calibrate.core.jobs.base import Job
from pymc_calibrate.core.jobs.pipeline import Pipeline
from pymc_calibrate.core.levels import Anchor
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.compiled import PreparedModel
from pymc_calibrate.model.graph.fingerprint import digest
from pymc_calibrate.model.graph.hierarchy import COEFFICIENTS
from pymc_calibrate.model.graph.source import Source
from pymc_calibrate.run.options import Options
from pymc_calibrate.run.request import Request, declared
from pymc_calibrate.run.saving.checkpoint import MODEL, Checkpoint
from pymc_calibrate.run.wait import remedies

_NOTABLE = 0.01  # Of the data sets, a share without a fit that could show in the coverage.


class EverydayRequest(Request):
    """Asks one statistic, for intervals at `ci_prob` or else for a test."""

    def __init__(
        self,
        arguments: Mapping[str, Any],
        kind: type[Statistic],
        asked: Any,
        ci_prob: float | None = None,
    ) -> None:
        self._ci_prob, self._no_mode = ci_prob, 0.0
        if ci_prob is not None:
            level = round(1.0 - ci_prob, 12)
            self.last_level = min(level, LAST_LEVEL)
            share = outside_prob_at(arguments, level, f"ci_prob={ci_prob:.12g}", "lower ci_prob")
            arguments = {**arguments, "outside_prob": share}
        super().__init__(arguments, [*asked, COEFFICIENTS], [kind])

    @property
    def shares(self) -> list[float]:
        """The steps of `outside_prob` by which small p-values are resolved."""
        options = self.options
        found = steps.shares(options.outside_prob, options.draws)
        return found if options.search == "bounded" else found[:1]

    def report_model(self, prepared: PreparedModel) -> None:
        pass

    def report_shares(self, anchors: Mapping[str, Sequence[Anchor]]) -> None:
        shares = (anchor.shares.no_mode for found in anchors.values() for anchor in found)
        self._no_mode = max([self._no_mode, *shares])

    def attrs(self) -> dict[str, Any]:
        return super().attrs() | {"ci_prob": self._ci_prob}

    def complete(
        self, description: str, jobs: Sequence[Job[Any]], saved: Checkpoint, own: Mapping[str, Any]
    ) -> Pipeline:
        """Run jobs to their end, from a checkpoint that must share the call's `own` settings."""
        analysis, pipeline = self.analysis, self.pipeline(jobs)
        settings = {**self.options.attrs, **analysis.program.attrs, **own}
        with saved.open(settings | {MODEL: digest(self.fingerprint, analysis.context)}):
            return self.finish(description, pipeline, remedies(self.options), saved)

    def notes(self) -> list[str]:
        program, notes = self.analysis.program, super().notes()
        notes += redrawn_notes(program.source)
        if program.owner.front_end.has_priors_from_outcome:
            notes.append("Bambi scaled its priors to the outcome, so the guarantee is approximate.")
        if self._no_mode > _NOTABLE:
            notes.append(
                f"The guarantee is for data that have a fit. Up to {self._no_mode:.0%} of the "
                "simulated data had none."
            )
        return notes


def redrawn_notes(source: Source) -> list[str]:
    """Say which variables are no fixed parameters."""
    notes = []
    if effects := [rv.name for rv in source.latent if rv not in source.imputed]:
        notes.append(f"Random effects, drawn anew in each repetition: {listing(effects)}.")
    if starts := [rv.name for rv in source.starts.values()]:
        notes.append(f"Diffuse starts of series, taken as parameters: {listing(starts)}.")
    if summed := [rv.name for rv in source.summed if rv not in source.imputed]:
        notes.append(f"Discrete unknowns, drawn anew in each repetition: {listing(summed)}.")
    if missing := [rv.name for rv in source.redrawn if rv in source.imputed]:
        notes.append(f"Missing values, integrated out: {listing(missing)}.")
    return notes


def outside_prob_at(arguments: Mapping[str, Any], level: float, given: str, other: str) -> float:
    """Return the step of `outside_prob` that belongs to a level, if the draws can show it."""
    options = Options(**declared(Options, {**arguments, "random_seed": 0}))
    share, least = steps.share_at(level, options.outside_prob)
    if options.draws < (least := max(least, round(2.0 / level))):
        raise CalibrationError(
            f"{given} needs at least {least:,} draws, and the call has "
            f"{options.draws:,}. Pass draws={least}, or a {other}."
        )
    return share

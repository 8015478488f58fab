"""What differs between the ways of writing a model: with PyMC, `pymc.dims` included, or Bambi."""

from dataclasses import replace
from typing import Any

import pymc as pm

from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.backend.graphs import family_of, rebuilt
from pymc_calibrate.model.derived.means import centre_of, mean_of
from pymc_calibrate.model.derived.new_outcome import outcome_at, remade, taken_apart
from pymc_calibrate.model.derived.outcome import mean_at, note_typical, outcome_named
from pymc_calibrate.model.derived.targets import Target
from pymc_calibrate.model.front_ends.bambi import (
    OwnFrame,
    find_bambi,
    intercept_shifts,
    scales_by_outcome,
)
from pymc_calibrate.model.front_ends.bambi_rows import BambiRows, category_code
from pymc_calibrate.model.front_ends.dims import from_twins, source_of
from pymc_calibrate.model.graph.effects import parents, random_effects, varies_by_group
from pymc_calibrate.model.graph.observations import as_table
from pymc_calibrate.model.graph.source import Source, evaluate


class FrontEnd:
    """Reads a `pm.Model`. `interface` is the mark that a library leaves on its draws."""

    interface: str | None = None

    def __init__(self, model: pm.Model) -> None:
        self.model = model

    def source(self) -> Source:
        """Return the model's variables, as plain tensors."""
        return source_of(self.model)

    @property
    def has_priors_from_outcome(self) -> bool:
        """Whether a library is known to have chosen priors by the outcome."""
        return False

    def observations(self, data: Any) -> Any:
        """Return what a user's data change, by the names in the graph."""
        return data

    def mean(
        self, source: Source, var_name: Any, category: Any, new_data: Any, latent: list[Any]
    ) -> Any:
        """Return an outcome's mean at new rows, or at the model's own, in the user's variables."""
        effects = latent or random_effects(source)
        return from_twins(source, mean_at(source, var_name, category, new_data, effects))

    def new_outcome(self, whole: Source, source: Source, name: str, new_data: Any) -> Target:
        """Return an outcome at new rows, or at the model's own, in a new group."""
        rv = outcome_named(source, name)[1]
        groups = tuple(
            effect
            for effect in source.redrawn
            if effect in whole.free
            and any(varies_by_group(whole, effect, x) for x in rv.owner.inputs)
        )
        graph = self._at_rows(whole, name, rv, new_data, groups)
        censored = family_of(rv.owner.op) == "CensoredRV"
        return Target(name, graph, groups, True, new_data is not None, censored)

    def _at_rows(self, source: Source, name: str, rv: Any, new_data: Any, groups: Any) -> Any:
        return outcome_at(source, name, rv, new_data, groups)


class _Bambi(FrontEnd):
    interface = "bambi"

    def __init__(self, owner: Any) -> None:
        super().__init__(owner.backend.model)
        self._owner, self._frame = owner, OwnFrame(owner)

    def source(self) -> Source:
        return replace(super().source(), shifts=intercept_shifts(self._owner))

    @property
    def has_priors_from_outcome(self) -> bool:
        return scales_by_outcome(self._owner)

    def observations(self, data: Any) -> Any:
        return self._frame.observations(as_table(data))

    def mean(
        self, source: Source, var_name: Any, category: Any, new_data: Any, latent: list[Any]
    ) -> Any:
        rv = outcome_named(source, var_name)[1]
        mean = mean_of(rv, category_code(self._owner, rv, category), per_trial=True)
        rows = BambiRows(self._owner, mean, new_data, centre_of)
        note_typical(rows.effects, rows.in_vain)
        return rebuilt(mean, {rv: rv for rv in source.free} | rows.parameters())

    def _at_rows(self, source: Source, name: str, rv: Any, new_data: Any, groups: Any) -> Any:
        if new_data is None:
            return super()._at_rows(source, name, rv, new_data, groups)
        parameters, build = taken_apart(rv)
        rows = BambiRows(self._owner, rv, new_data, None)
        if fixed := rows.not_among(groups):
            raise CalibrationError(
                f"A new row is from a new group, and {listing(fixed)} is not latent, so it cannot "
                "be drawn for one. Pass latent='auto'."
            )
        kept, known = {item: item for item in source.free}, rows.parameters()
        shifted = kept | {item: source.as_reported(item) for item in source.shifts}
        known = kept | {key: rebuilt(graph, shifted) for key, graph in known.items()}
        found = [
            rebuilt(item, known)
            if parents([item], source.free)
            else rows.fixed(evaluate([item], source.values)[0])
            for item in parameters
        ]
        return remade(rv, build, found, (rows.count,))


def front_end_of(model: Any) -> FrontEnd:
    """Read the model that was given, or else the one in context."""
    if (bambi := find_bambi(model)) is not None:
        return _Bambi(bambi)
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise CalibrationError(
                "No model was given and none is in context. Pass the model as the first "
                "argument, or call inside `with model:`."
            )
    if not isinstance(model, pm.Model):
        raise CalibrationError(
            f"model must be a pm.Model, a Bambi model or a CompiledModel, not a "
            f"{type(model).__name__}. The model comes first, then the data."
        )
    return FrontEnd(model)

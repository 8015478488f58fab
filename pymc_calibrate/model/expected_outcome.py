"""An observed variable's mean in the user's own variables, whichever way the model was written."""

from typing import Any

from pymc_calibrate.errors import CalibrationError
from pymc_calibrate.model.backend.graphs import rebuilt
from pymc_calibrate.model.compiled import CompiledModel, resolved
from pymc_calibrate.model.derived.means import centre_of, mean_of
from pymc_calibrate.model.derived.outcome import mean_at, note_typical, outcome_named
from pymc_calibrate.model.front_ends.bambi import find_bambi
from pymc_calibrate.model.front_ends.bambi_rows import BambiRows
from pymc_calibrate.model.front_ends.dims import from_twins, source_of
from pymc_calibrate.model.graph.effects import random_effects


def outcome_of(model: Any, new_data: Any, var_name: Any) -> Any:
    """Return the mean at new rows, or at the model's own."""
    compiled = model if isinstance(model, CompiledModel) else None
    if compiled is None and getattr(model, "built", True) is False:
        raise CalibrationError(
            "This Bambi model is not built, so it has no variables for an expression to read. "
            "Call model.fit() or model.build() first."
        )
    bambi = compiled._bambi if compiled else find_bambi(model)
    source = (
        compiled._whole
        if compiled
        else source_of(resolved(bambi.backend.model if bambi else model))
    )
    if bambi:
        mean = mean_of(outcome_named(source, var_name)[1], per_trial=True)
        rows = BambiRows(bambi, mean, new_data, centre_of)
        note_typical(rows.effects, rows.in_vain)
        return rebuilt(mean, {rv: rv for rv in source.free} | rows.parameters())
    latent = [rv for rv in compiled._source.latent if rv in source.free] if compiled else []
    return from_twins(source, mean_at(source, var_name, new_data, latent or random_effects(source)))

"""Bambi's models, whose posteriors are not on the scale of their graphs."""

import gc
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_calibrate.core.native import Array
from pymc_calibrate.errors import CalibrationError


def find_bambi(model: Any) -> Any:
    """Return the Bambi model that `model` is or that built it, or None."""
    bambi = sys.modules.get("bambi")  # Without the import there can be no such model.
    if bambi is None:
        return None
    if isinstance(model, bambi.Model):
        if model.backend is None:
            raise CalibrationError("This Bambi model is not built yet. Call its fit() first.")
        return model
    # A backend.model has no link to its owner, which alone knows how predictors were centred.
    if isinstance(model, pm.Model) and "__obs__" in model.coords:
        for candidate in gc.get_objects():
            backend = (
                getattr(candidate, "backend", None) if type(candidate) is bambi.Model else None
            )
            if getattr(backend, "model", None) is model:
                return candidate
    return None


def intercept_shifts(owner: Any) -> dict[Any, Any]:
    """Return what Bambi subtracts from each intercept, which its graph has for centred data."""
    named = owner.backend.model.named_vars
    shifts = {}
    for built in owner.backend.distributional_components.values():
        component = built.component
        if component.intercept_term and component.common_terms and owner.center_predictors:
            intercept = named[component.intercept_term.alias or component.intercept_term.name]
            terms = [named[term.alias or term.name] for term in component.common_terms.values()]
            means = np.asarray(built.design_matrix_without_intercept).mean(axis=0)
            # The coefficients have a row for each column of the design, and the response's shape.
            rows = [term[None] if term.ndim == intercept.ndim else term for term in terms]
            shifts[intercept] = pt.tensordot(means, pt.concatenate(rows), axes=1)
    return shifts


def dropped_offset(name: str, draws: Mapping[str, Array]) -> Array | None:
    """Rebuild the draws of a non-centred term's offset, which Bambi leaves out of its posterior."""
    term = name.removesuffix("_offset")
    if term == name or term not in draws or f"{term}_sigma" not in draws:
        return None
    effects, scales = draws[term], draws[f"{term}_sigma"]
    return effects / np.expand_dims(scales, tuple(range(1, 1 + effects.ndim - scales.ndim)))

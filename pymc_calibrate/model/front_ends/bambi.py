"""Bambi's models, whose posteriors are not on the scale of their graphs."""

import copy
import gc
import sys
from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.backend.graphs import value_ancestors
from pymc_calibrate.model.graph.source import Source


def find_bambi(model: Any) -> Any:
    """Return the Bambi model that `model` is or that built it, ready to use, or None."""
    bambi = sys.modules.get("bambi")  # Without the import there can be no such model.
    if bambi is None:
        return None
    if isinstance(model, bambi.Model):
        if not model.built:  # Any graph that it has is from before its priors or aliases changed.
            model = copy.copy(model)
            model.build()
        return _checked(model, bambi)
    # A backend.model has no link to its owner, which alone knows how predictors were centred.
    if isinstance(model, pm.Model) and "__obs__" in model.coords:
        for candidate in gc.get_objects():
            backend = (
                getattr(candidate, "backend", None) if type(candidate) is bambi.Model else None
            )
            if getattr(backend, "model", None) is model:
                return _checked(candidate, bambi)
    return None


def _checked(owner: Any, bambi: Any) -> Any:
    """Refuse a release of Bambi that builds its models otherwise than these functions read them."""
    try:
        for built in owner.backend.distributional_components.values():
            component = built.component
            terms = [component.intercept_term, *component.common_terms.values()]
            for term in filter(None, [*terms, *component.group_specific_terms.values()]):
                owner.backend.model.named_vars[term.alias or term.name]
            attrgetter("output", "design_matrix_without_intercept")(built)
    except (AttributeError, KeyError) as error:
        raise CalibrationError(
            f"Bambi {bambi.__version__} builds its models in a way that this release of "
            f"pymc-calibrate cannot read ({type(error).__name__}: {error}). Upgrade "
            "pymc-calibrate, or run `pip install 'bambi<0.22'`, or write the model with pm.Model."
        ) from None
    return owner


def _parts_and_response(owner: Any) -> tuple[Any, Any]:
    if hasattr(owner, "conditional_parameters"):  # The names since Bambi 0.21.
        return owner.conditional_parameters, owner.response_term
    return owner.distributional_components, owner.response_component.term


def response_of(owner: Any) -> Any:
    """Return the response's term."""
    return _parts_and_response(owner)[1]


def scales_by_outcome(owner: Any) -> bool:
    """Tell whether a default prior has the outcome's spread, as those of two families do."""
    parts = _parts_and_response(owner)[0].values()
    priors = [getattr(term, "prior", None) for part in parts for term in part.terms.values()]
    fixed = getattr(owner, "marginal_parameters", None)  # The name since Bambi 0.21.
    priors += [
        part.prior
        for name, part in (owner.constant_components if fixed is None else fixed).items()
        if name == "sigma"
    ]
    default = any(getattr(prior, "auto_scale", False) for prior in priors)
    return bool(owner.auto_scale and default and owner.family.name in ("gaussian", "t"))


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


def offset_parts(source: Source, name: str) -> tuple[str, str] | None:
    """Name the term and the scale that give a non-centred offset, which Bambi does not keep."""
    for term in source.deterministics:
        if f"{term.name}_offset" == name:
            parents = set(value_ancestors([term], source.free)) & set(source.free)
            scales = [str(rv.name) for rv in parents if rv.name != name]
            return (str(term.name), scales[0]) if len(scales) == 1 else None
    return None


def rebuilt_offset(effects: Array, scales: Array) -> Array:
    """Return the draws of an offset, from those of its term and its scale."""
    return effects / np.expand_dims(scales, tuple(range(1, 1 + effects.ndim - scales.ndim)))


class OwnFrame:
    """The columns that a Bambi model was built on. Its graph holds the predictors as constants."""

    def __init__(self, owner: Any) -> None:
        parts, response = _parts_and_response(owner)
        if response.is_censored and np.shape(response.data)[-1] > 2:
            raise CalibrationError(
                f"'{response.name}' has interval censoring, which PyMC has no likelihood for: "
                "Bambi reads its upper ends as statuses. Use censored(time, status), with the "
                "statuses 'left', 'none' and 'right'."
            )
        designs = [part.design for part in parts.values()]
        used = {name for design in designs for name in design.model.var_names}
        self._frame = owner.data[[name for name in owner.data if name in used]].dropna().copy()
        self._drops_rows = bool(owner.dropna)
        self._outcome, self._column = response.alias or response.name, response.name
        # A response that is transformed, or coded as a category, is not its column's numbers.
        own = self._frame.get(response.name)
        self._plain = own is not None and _same(own, np.squeeze(response.data))

    def observations(self, data: Any) -> Any:
        """Return what a table changes in the model, and refuse a change that cannot be followed."""
        if not isinstance(data, Mapping | pd.DataFrame):
            return data
        columns = [name for name in self._frame if name in data]
        if not columns or (isinstance(data, Mapping) and list(data) == [self._outcome]):
            return data
        given = pd.DataFrame({name: pd.Series(np.ravel(data[name])) for name in columns})
        given = given.dropna() if self._drops_rows else given
        changed = [name for name in columns if not _same(given[name], self._frame[name])]
        if not changed:
            return {self._outcome: data[self._outcome]} if self._has_outcome(data) else None
        # Numbers in place of a response of text are its codes.
        if changed == [self._column] and (
            self._plain
            or (_is_numeric(given[self._column]) and not _is_numeric(self._frame[self._column]))
        ):
            return {self._outcome: given[self._column].to_numpy()}
        causes = [name for name in changed if name != self._column] or changed
        raise CalibrationError(
            f"data has other values or another row order for {listing(causes)} than the frame that "
            "this Bambi model was built on, and Bambi fixes its design when it builds. Build "
            "bmb.Model(formula, data) on the new frame and pass that model."
        )

    def _has_outcome(self, data: Any) -> bool:
        return self._outcome in data and self._outcome not in self._frame


def _is_numeric(column: Any) -> bool:
    return np.asarray(column).dtype.kind in "fiub"


def _same(first: Any, second: Any) -> bool:
    if np.shape(first) != np.shape(second):
        return False
    if _is_numeric(first) and _is_numeric(second):  # A trip through a text file may round them.
        return bool(np.allclose(first, second, rtol=1e-12, atol=0.0))
    return [str(item) for item in first] == [str(item) for item in second]

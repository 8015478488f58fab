"""Bambi's models, whose posteriors are not on the scale of their graphs."""

import copy
import gc
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.backend.graphs import rebuilt, value_ancestors
from pymc_calibrate.model.graph.observations import as_table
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


def group_terms(owner: Any) -> list[str]:
    """Name the random effects."""
    built = owner.backend.distributional_components.values()
    return [name for part in built for name in part.component.group_specific_terms]


def parameters_at(owner: Any, new_data: Any) -> dict[Any, Any]:
    """Map each modelled parameter to its graph at new rows, with no group's effects.

    The intercepts in these graphs are those of the posterior, for predictors that are not centred.
    """
    named, found = owner.backend.model.named_vars, {}
    frame = None if new_data is None else _new_frame(owner, new_data)
    for name, built in owner.backend.distributional_components.items():
        component = built.component
        if component.hsgp_terms or getattr(built.output, "ndim", None) != 1:
            raise CalibrationError(
                f"The mean at new rows is not available for '{name}', which has an hsgp() term, a "
                "multivariate response or no coefficients. Name it in var_names for the model's "
                "own rows, or write an expression for quantities=."
            )
        columns = _columns_at(component, frame)
        rows = len(owner.backend.model.coords["__obs__"] if frame is None else frame)
        predictor = pt.constant(
            sum((columns[key].ravel() for key in component.offset_terms), np.zeros(rows))
        )
        if term := component.intercept_term:
            predictor += named[term.alias or term.name]
        if terms := component.common_terms:
            weights = [pt.atleast_1d(named[term.alias or term.name]) for term in terms.values()]
            design = np.column_stack([columns[key] for key in terms]).astype(float)
            predictor += pt.dot(design, pt.concatenate(weights))
        parameter = named[component.alias or name]
        found[parameter] = rebuilt(parameter, {built.output: predictor})
    return found


def _new_frame(owner: Any, new_data: Any) -> pd.DataFrame:
    """Return the new rows, after checking the columns that the common terms read."""
    table = as_table(new_data)
    try:
        if isinstance(table, Mapping):
            scalars = all(np.ndim(value) == 0 for value in table.values())
            table = pd.DataFrame(dict(table), index=[0] if scalars else None)
        if not isinstance(table, pd.DataFrame) or not len(table):
            raise ValueError("it has no rows")
    except (ValueError, TypeError) as error:
        raise CalibrationError(
            f"new_data must be a data frame with the model's predictors, but {error}."
        ) from None
    designs = [part.component.design for part in owner.backend.distributional_components.values()]
    terms = [term for design in designs if design.common for term in design.common.terms.values()]
    needed = [name for name in owner.data if any(name in term.var_names for term in terms)]
    if lacking := [name for name in needed if name not in table]:
        raise CalibrationError(
            f"new_data lacks {listing(lacking)}. It needs the columns {listing(needed, 20)}."
        )
    for name in needed:
        own, new = owner.data[name].dropna(), table[name]
        if new.isna().any() or (
            _is_numeric(own) and own.dtype != "category" and not _is_numeric(new)
        ):
            raise CalibrationError(
                f"new_data has values for '{name}' that are missing, or not numbers as the model's "
                "are. Fill them in, or drop those rows."
            )
        if own.dtype == "category" and (unseen := [item for item in new if item not in set(own)]):
            raise CalibrationError(
                f"new_data has the level {listing(unseen)} of '{name}', which the model has not "
                f"seen, so it has no coefficient. Choose from {listing(own, 12)}."
            )
    return table.reset_index(drop=True)


def _columns_at(component: Any, frame: pd.DataFrame | None) -> dict[str, Array]:
    """Return each term's columns of the design, with the model's own knots, levels and scales."""
    names, design = [*component.offset_terms, *component.common_terms], component.design.common
    try:
        design = design.evaluate_new_data(frame) if names and frame is not None else design
    except (ValueError, TypeError, KeyError, NotImplementedError) as error:
        raise CalibrationError(
            f"Bambi cannot evaluate {listing(names)} on new_data: {error} Use levels that the "
            "model has seen, and values within the range of its splines."
        ) from error
    columns = {name: np.asarray(design[name], dtype=float) for name in names}
    if invalid := [name for name in names if not np.isfinite(columns[name]).all()]:
        raise CalibrationError(
            f"The term {listing(invalid)} is not finite at some rows of new_data. Correct or drop "
            "those rows."
        )
    return columns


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
        if hasattr(owner, "conditional_parameters"):  # The names since Bambi 0.21.
            parts, response = owner.conditional_parameters, owner.response_term
        else:
            parts, response = owner.distributional_components, owner.response_component.term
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

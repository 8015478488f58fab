"""A Bambi model's linear predictors at new rows, for a typical group."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pandas.api.types import is_numeric_dtype
from pytensor.graph.traversal import ancestors

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.backend.graphs import rebuilt
from pymc_calibrate.model.graph.observations import as_table


class BambiRows:
    """New rows, or the model's own, for those modelled parameters that a graph reads.

    Attributes
    ----------
    effects
        The names of the random effects, which are put at their `centre_of`.
    in_vain
        Whether the new rows differ in their groups alone.
    """

    def __init__(
        self, owner: Any, graph: Any, new_data: Any, centre_of: Callable[[Any], Any]
    ) -> None:
        self._owner, self._named = owner, owner.backend.model.named_vars
        read = set(ancestors([graph]))
        self._parts = {
            parameter: built
            for name, built in owner.backend.distributional_components.items()
            if (parameter := self._named[built.component.alias or name]) in read
        }
        components = [built.component for built in self._parts.values()]
        groups = {k: t.term for part in components for k, t in part.group_specific_terms.items()}
        designs = [part.design.common for part in components if part.design.common]
        self._centres = {
            term: centre
            for part in components
            for term in part.group_specific_terms.values()
            if (centre := self._centre(term, centre_of)) is not None
        }
        self._needed = self._read_by(
            [term for design in designs for term in design.terms.values()]
            + [term.term.expr for term in self._centres]
        )
        self._frame = frame = None if new_data is None else self._checked(_as_frame(new_data))
        self.effects, self.in_vain = list(groups), False
        if frame is not None:
            varying = {name for name in self._read_by(groups.values()) if name in frame}
            varying = {name for name in {*varying, *self._needed} if frame[name].nunique() > 1}
            self.in_vain = bool(varying) and varying.isdisjoint(self._needed)

    def _centre(self, term: Any, centre_of: Callable[[Any], Any]) -> Any:
        """Return the coefficients of a typical group, or None where they are zero."""
        effect = self._named[term.alias or term.name]
        location = term.prior.args.get("mu", 0)
        at_zero = term.prior.name == "Normal" and np.isscalar(location) and location == 0
        if at_zero or effect not in self._owner.backend.model.free_RVs:  # A scale times offsets.
            return None
        kept = {rv: rv for rv in self._owner.backend.model.free_RVs}
        blank = {effect: pt.zeros(effect.shape.eval(mode="FAST_COMPILE"))}
        return pt.atleast_1d(rebuilt(centre_of(effect), kept | blank)[0])

    def _read_by(self, terms: Any) -> list[str]:
        return [name for name in self._owner.data if any(name in term.var_names for term in terms)]

    def parameters(self) -> dict[Any, Any]:
        """Map each parameter to its graph at these rows.

        The intercepts in these graphs are the posterior's, for predictors that are not centred.
        """
        return {
            parameter: rebuilt(parameter, {built.output: self._predictor(parameter.name, built)})
            for parameter, built in self._parts.items()
        }

    def _predictor(self, name: str, built: Any) -> Any:
        component, frame = built.component, self._frame
        if getattr(built.output, "ndim", None) != 1:
            raise CalibrationError(
                f"'{name}' has a multivariate response or no coefficients, so its mean is not "
                "available. Name it in var_names, or write an expression for quantities=."
            )
        if component.hsgp_terms and frame is not None:
            raise CalibrationError(
                f"The term {listing(component.hsgp_terms)} is not available at new rows. Leave out "
                "new_data for the model's own rows, or use a spline such as bs()."
            )

        def variable(term: Any) -> Any:
            return self._named[term.alias or term.name]

        columns = self._columns(component)
        zeros = np.zeros(
            len(self._owner.backend.model.coords["__obs__"] if frame is None else frame)
        )
        predictor = pt.constant(
            sum((columns[key].ravel() for key in component.offset_terms), zeros)
        )
        for term in filter(None, [component.intercept_term, *component.hsgp_terms.values()]):
            predictor += variable(term)
        if terms := component.common_terms:
            weights = pt.concatenate([pt.atleast_1d(variable(term)) for term in terms.values()])
            predictor += pt.dot(np.column_stack([columns[key] for key in terms]), weights)
        for term in component.group_specific_terms.values():
            if term in self._centres:
                own = term.predictor if frame is None else self._slopes(term)
                predictor += pt.dot(np.reshape(own, (zeros.size, -1)), self._centres[term])
        return predictor

    def _slopes(self, term: Any) -> Array:
        """Return what multiplies a group's coefficients at the new rows."""
        evaluate = term.term.expr.eval_new_data
        return self._at_new_rows(lambda frame: {term.name: evaluate(frame)}, [term.name])[term.name]

    def _checked(self, frame: pd.DataFrame) -> pd.DataFrame:
        if lacking := [name for name in self._needed if name not in frame]:
            raise CalibrationError(
                f"new_data lacks {listing(lacking)}. It needs the columns "
                f"{listing(self._needed, 20)}."
            )
        for name in self._needed:
            own, new = self._owner.data[name].dropna(), frame[name]
            if new.isna().any() or (is_numeric_dtype(own) and not is_numeric_dtype(new)):
                raise CalibrationError(
                    f"new_data has values for '{name}' that are missing, or not numbers as the "
                    "model's are. Fill them in, or drop those rows."
                )
            if own.dtype == "category" and len(unseen := new[~new.isin(own.unique())]):
                raise CalibrationError(
                    f"new_data has the level {listing(unseen)} of '{name}', which the model has "
                    f"not seen, so it has no coefficient. Choose from {listing(own, 12)}."
                )
        return frame

    def _columns(self, component: Any) -> dict[str, Array]:
        """Return each term's columns of the design, with the fit's knots, levels and scales."""
        names, design = [*component.offset_terms, *component.common_terms], component.design.common
        if not names or self._frame is None:
            return {name: np.asarray(design[name], dtype=float) for name in names}
        return self._at_new_rows(design.evaluate_new_data, names)

    def _at_new_rows(self, evaluate: Callable[[Any], Any], names: list[str]) -> dict[str, Array]:
        """Evaluate terms with the model's own rows beside the new, as some need every level."""
        assert self._frame is not None
        own, new = self._owner.data[self._needed].dropna(), self._frame[self._needed]
        new = new.astype({name: kind for name, kind in own.dtypes.items() if kind == "category"})
        try:
            alone, after, before = (
                evaluate(pd.concat(frames, ignore_index=True))
                for frames in ([own], [own, new], [new, own])
            )
        except (ValueError, TypeError, KeyError, NotImplementedError) as error:
            raise CalibrationError(
                f"Bambi cannot evaluate {listing(names)} on new_data: {error} Use levels that the "
                "model has seen, and values within the range of its splines."
            ) from error
        columns = {name: np.asarray(after[name], dtype=float)[len(own) :] for name in names}
        for name, rows in columns.items():
            if not np.isfinite(rows).all():
                raise CalibrationError(
                    f"The term '{name}' is not finite at some rows of new_data. Correct or drop "
                    "those rows."
                )
            rounding = 1e-12 * np.abs(alone[name]).max()
            if not all(
                np.allclose(found[name], np.concatenate(parts), rtol=1e-9, atol=rounding)
                for found, parts in ((after, [alone[name], rows]), (before, [rows, alone[name]]))
            ):
                raise CalibrationError(
                    f"The term '{name}' depends on the other rows, so new rows would change what "
                    "its coefficient means. Use center() or scale(), or compute it in the frame."
                )
        return columns


def _as_frame(new_data: Any) -> pd.DataFrame:
    table = as_table(new_data)
    try:
        if isinstance(table, Mapping):
            scalars = all(np.ndim(value) == 0 for value in table.values())
            table = pd.DataFrame(dict(table), index=[0] if scalars else None)
        if not isinstance(table, pd.DataFrame):
            raise TypeError(f"it is a {type(table).__name__}")
        if not len(table):
            raise ValueError("it has no rows")
    except (ValueError, TypeError) as error:
        raise CalibrationError(
            f"new_data must be a data frame with the model's predictors, but {error}."
        ) from None
    return table.reset_index(drop=True)

"""A Bambi model's linear predictors at new rows, for a typical group or a new one."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pandas.api.types import is_numeric_dtype
from pytensor.graph.traversal import ancestors

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.backend.graphs import family_of, rebuilt
from pymc_calibrate.model.backend.native import interpret
from pymc_calibrate.model.front_ends.bambi import response_of
from pymc_calibrate.model.graph.observations import as_table


def category_code(owner: Any, rv: Any, category: Any) -> Any:
    """Return the code of a response's category, given its label."""
    if category is None or family_of(rv.owner.op) not in ("CategoricalRV", "MultinomialRV"):
        return category
    levels = [str(level) for level in response_of(owner).levels]
    if str(category) not in levels:
        raise CalibrationError(
            f"category must be a level of '{rv.name}', one of {listing(levels, 12)}, not "
            f"{category!r}."
        )
    return levels.index(str(category))


class BambiRows:
    """New rows, or the model's own, for those modelled parameters that a graph reads.

    Attributes
    ----------
    effects
        The names of the random effects, which are put at their `centre_of`. Without that they are
        the first group's, which the caller draws anew.
    in_vain
        Whether the new rows differ in their groups alone.
    """

    def __init__(
        self, owner: Any, graph: Any, new_data: Any, centre_of: Callable[[Any], Any] | None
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
            _check_bounds(response_of(owner))
            varying = {name for name in self._read_by(groups.values()) if name in frame}
            varying = {name for name in {*varying, *self._needed} if frame[name].nunique() > 1}
            self.in_vain = bool(varying) and varying.isdisjoint(self._needed)

    def _centre(self, term: Any, centre_of: Callable[[Any], Any] | None) -> Any:
        """Return the coefficients of a typical group, or None where they are zero."""
        effect = self._named[term.alias or term.name]
        if centre_of is None:
            return pt.atleast_1d(effect[0])
        location = term.prior.args.get("mu", 0)
        at_zero = term.prior.name == "Normal" and np.isscalar(location) and location == 0
        if at_zero or effect not in self._owner.backend.model.free_RVs:  # A scale times offsets.
            return None
        kept = {rv: rv for rv in self._owner.backend.model.free_RVs}
        blank = {effect: pt.zeros(effect.shape.eval(mode="FAST_COMPILE"))}
        return pt.atleast_1d(rebuilt(centre_of(effect), kept | blank)[0])

    @property
    def count(self) -> int:
        """The number of rows."""
        return len(
            self._owner.backend.model.coords["__obs__"] if self._frame is None else self._frame
        )

    def not_among(self, variables: Sequence[Any]) -> list[str]:
        """Name the groups' terms that read none of these variables."""
        reads = {term.name: ancestors([centre]) for term, centre in self._centres.items()}
        return [name for name, read in reads.items() if set(variables).isdisjoint(read)]

    def fixed(self, values: Array) -> Any:
        """Return a parameter that has no coefficients: a bound, a constant, or the trials."""
        response = response_of(self._owner)
        counted = response.term.kind == "proportion"
        if not (counted and np.array_equal(np.ravel(values), response.data[:, 1])):
            return pt.constant(np.ravel(values)[0])
        assert self._frame is not None
        try:
            trials = np.ravel(response.term.eval_new_data(self._frame)).astype(float)
        except (KeyError, ValueError, TypeError):
            trials = np.array([np.nan])
        if not ((trials >= 0) & (trials % 1 == 0)).all():
            raise CalibrationError(
                f"new_data lacks the number of trials of '{response.name}'. Give that column, with "
                "a whole number for each row."
            )
        return pt.constant(trials)

    def _read_by(self, terms: Any) -> list[str]:
        return [name for name in self._owner.data if any(name in term.var_names for term in terms)]

    def parameters(self) -> dict[Any, Any]:
        """Map each parameter to its graph at these rows.

        The intercepts in these graphs are the posterior's, for predictors that are not centred.
        """
        return {item: self._parameter(item, built) for item, built in self._parts.items()}

    def _parameter(self, parameter: Any, built: Any) -> Any:
        component = built.component
        if self._owner.family.link[component.name].name == "softmax":
            # The first level is the reference, and each coefficient has a column for each other.
            others = range(len(response_of(self._owner).levels) - 1)
            scores = [self._predictor(component, (..., column)) for column in others]
            return pt.special.softmax(pt.stack([pt.zeros_like(scores[0]), *scores], 1), axis=1)
        if getattr(built.output, "ndim", None) != 1:
            raise CalibrationError(
                f"'{parameter.name}' has several responses or no coefficients, so it is not "
                f"available at rows. Write quantities={{'at_first_row': "
                f"model.backend.model[{parameter.name!r}][0]}}."
            )
        kept = {rv: rv for rv in self._owner.backend.model.free_RVs}  # Such as thresholds.
        return rebuilt(parameter, kept | {built.output: self._predictor(component, ...)})

    def _predictor(self, component: Any, column: Any) -> Any:
        """Return a linear predictor, from one column of each coefficient."""
        frame = self._frame

        def variable(term: Any, ending: str = "") -> Any:
            whole = self._named[(term.alias or term.name) + ending]
            return whole if column is ... else whole[column]

        columns = self._columns(component)
        zeros = np.zeros(self.count)
        predictor = pt.constant(
            sum((columns[key].ravel() for key in component.offset_terms), zeros)
        )
        if component.intercept_term:
            predictor += variable(component.intercept_term)
        for key, term in component.hsgp_terms.items():
            weights = variable(term, "_weights").T.ravel()
            predictor += pt.dot(_basis_functions(term, columns[key]), weights)
        if terms := component.common_terms:
            weights = pt.concatenate([pt.atleast_1d(variable(term)) for term in terms.values()])
            predictor += pt.dot(np.column_stack([columns[key] for key in terms]), weights)
        for term in component.group_specific_terms.values():
            if term in self._centres:
                own = term.predictor if frame is None else self._slopes(term)
                centre = pt.atleast_1d(self._centres[term][column])
                predictor += pt.dot(np.reshape(own, (zeros.size, -1)), centre)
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
        names = [*component.offset_terms, *component.common_terms, *component.hsgp_terms]
        # Term by term: an ordinal family's design keeps the places that it had with an intercept.
        terms = {name: component.design.common.terms[name] for name in names}
        if not names or self._frame is None:
            return {name: np.asarray(term.data, dtype=float) for name, term in terms.items()}
        return self._at_new_rows(
            lambda frame: {name: term.eval_new_data(frame) for name, term in terms.items()}, names
        )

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


def _check_bounds(response: Any) -> None:
    """Refuse new rows for a response whose truncation differs from row to row."""
    if (response.is_truncated or response.is_constrained) and not (
        response.data[:, 1:] == response.data[:1, 1:]
    ).all():
        raise CalibrationError(
            f"'{response.name}' is truncated at bounds that differ by row, so a new row has no "
            "mean. Leave out new_data, or ask for the location before truncation, as in "
            "quantities={'at_first_row': model.backend.model['mu'][0]}."
        )


def _basis_functions(term: Any, rows: Array) -> Array:
    """Return those of an `hsgp()` term. With `by`, the last column is each row's level."""
    rows = rows.reshape(len(rows), -1)
    processes, codes = [term.hsgp], np.zeros(len(rows), int)
    if term.by_levels is not None:
        processes = [term.hsgp[level] for level in term.by_levels]
        rows, codes = rows[:, :-1], rows[:, -1].astype(int)
    scale = term.maximum_distance if term.scale_predictors else 1.0
    inputs = (rows - np.atleast_2d(term.mean)[codes]) / scale
    blocks = []
    for code, process in enumerate(processes):
        own = term.data_centered[term.by == code] if len(processes) > 1 else term.data_centered
        middle = (own.min(axis=0) + own.max(axis=0)) / 2.0 / scale
        if (np.abs(inputs[codes == code] - middle) > term.L[code]).any():
            raise CalibrationError(
                f"new_data lies beyond the boundary of '{term.name}', where its approximation "
                "means nothing. Keep nearer to the model's rows, or give hsgp() a larger c."
            )
        blocks.append(
            interpret([], process.prior_linearized(inputs)[0])() * (codes == code)[:, None]
        )
    return np.hstack(blocks)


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

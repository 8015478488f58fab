"""An observed variable's mean for a typical group, at new values of the model's `pm.Data`."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_calibrate.errors import CalibrationError, listing, warn
from pymc_calibrate.model.backend.graphs import name_of, rebuilt, value_ancestors, value_inputs
from pymc_calibrate.model.backend.native import interpret
from pymc_calibrate.model.derived.expressions import check_reads
from pymc_calibrate.model.derived.means import centre_of, mean_of
from pymc_calibrate.model.graph.effects import parents, varies_by_group
from pymc_calibrate.model.graph.flat import FlatModel
from pymc_calibrate.model.graph.observations import as_numbers, as_table, read_values, with_data
from pymc_calibrate.model.graph.source import Source, Values

_MISFIT = (ValueError, TypeError, AssertionError)  # What PyTensor raises where shapes disagree.

_EXPRESSION = "write the mean at the new values as an expression for quantities="

_log = logging.getLogger("pymc.calibrate")


def outcomes_of(source: Source) -> dict[str, TensorVariable]:
    """Return the observed variables, by the names that the user gave them."""
    whole = {rv: name for name, (rv, _) in source.missing.items()}
    return {whole.get(rv, str(rv.name)): rv for rv in source.observed}


def outcome_named(source: Source, name: Any) -> tuple[str, TensorVariable]:
    """Return the observed variable of this name, or the only one."""
    outcomes, name = outcomes_of(source), getattr(name, "name", name)
    if name is None and len(outcomes) == 1:
        [name] = outcomes
    if not isinstance(name, str) or name not in outcomes:
        raise CalibrationError(
            f"var_name must be one of the observed variables, {listing(outcomes)}, not {name!r}."
        )
    return name, outcomes[name]


def note_typical(names: Sequence[object], in_vain: bool) -> None:
    """Say which random effects are at their centre. `in_vain` rows differ in nothing else."""
    if names and in_vain:
        warn(
            f"Every row gets the same mean: it is for a typical group, with {listing(names)} at "
            "the centre, whichever group new_data names. A single group's effect has no fixed "
            "true value, so ask prediction_intervals for it."
        )
    elif names:
        _log.info("The mean is for a typical group, with %s at the centre.", listing(names))


def mean_at(
    source: Source, var_name: Any, category: Any, new_data: Any, effects: Sequence[Variable]
) -> Any:
    """Return the mean at new rows, or at the model's own. `effects` are the random effects."""
    name, rv = outcome_named(source, var_name)
    mean, probe = mean_of(rv, category, masked=name in source.missing), Probe(source)
    grouped = [effect for effect in effects if varies_by_group(source, effect, mean)]
    centres: dict[Variable, Variable] = {item: item for item in source.random}
    for effect in grouped:  # In the model's order, so that a centre is made of earlier ones.
        blank = {effect: pt.zeros(probe.values[effect].shape, effect.type.dtype)}
        centres[effect] = rebuilt(centre_of(effect), centres | blank)
    mean = rebuilt(mean, centres)
    check_reads(source, f"The mean of '{name}'", mean)
    shape = source.missing[name][1].shape if name in source.missing else probe.values[rv].shape
    given = probe, mean, new_data, (*shape, 1)[0], _EXPRESSION
    rows = None if new_data is None else NewRows(f"mean of '{name}'", *given)
    mean = rows.graph() if rows else mean
    means = probe(mean)
    note_typical([rv.name for rv in grouped], bool(rows and rows.differ) and is_level(means))
    if means.size == 1:  # No row has a mean of its own.
        return pt.broadcast_to(mean.sum(), (rows.count,) if rows else shape)
    return mean


def is_level(rows: Any) -> bool:
    return bool((rows == np.atleast_1d(rows)[:1]).all())


def _agree(first: Any, second: Any) -> bool:
    rounding = 1e-10 * np.abs(np.nan_to_num(second)).max()
    return np.allclose(first, second, rtol=1e-8, atol=rounding, equal_nan=True)


class Probe:
    """Evaluates graphs at parameters that are all different, to see what depends on what."""

    def __init__(self, source: Source) -> None:
        self.source, self.values = source, read_values(source)
        flat = FlatModel(source, self.values, jacobian=True)
        jitter = np.random.default_rng(0).uniform(0.01, 0.1, flat.parameters.size)
        graphs = flat.lower(flat.at_values(source.free, source.free))
        own = interpret([flat.point, flat.context], graphs)
        arrays = own(flat.initial_point + jitter, flat.context_of(self.values))
        self.values |= dict(zip(source.free, arrays, strict=True))

    def __call__(self, graph: Variable, data: Values | None = None) -> Any:
        values, read = self.values | (data or {}), set(ancestors([graph], self.source.random))
        arrays = {item: np.asarray(values[item], item.type.dtype) for item in read & set(values)}
        holes = {item: pt.tensor(dtype=a.dtype, shape=a.shape) for item, a in arrays.items()}
        with np.errstate(all="ignore"):
            return interpret(list(holes.values()), rebuilt(graph, holes))(*arrays.values())


class NewRows:
    """Puts new values in the place of the `pm.Data` that a mean reads, or any graph with rows.

    Messages call it `name`, and end with what to do `instead`.
    """

    def __init__(
        self, name: str, probe: Probe, mean: Any, new_data: Any, length: int, instead: str
    ) -> None:
        self._name, self._probe, self._mean, self._instead = name, probe, mean, instead
        source, own = probe.source, probe.values
        self._read = set(ancestors([mean], source.random)).intersection(source.data.values())
        arrays = {item: as_numbers(key, value) for key, item, value in self._columns(new_data)}
        lengths = [len(own[item]) for item in arrays if own[item].ndim]
        self._length = length if length in lengths or not lengths else lengths[0]
        self._by_row = [item for item in arrays if own[item].shape[:1] == (self._length,)]
        counts = {item.name: len(arrays[item]) for item in self._by_row if arrays[item].ndim}
        if len(set(counts.values())) > 1:
            raise CalibrationError(f"The columns of new_data must have one length, not {counts}.")
        self.count = next(iter(counts.values()), 1 if self._by_row else length)
        for item in arrays:
            shape = (self.count, *own[item].shape[1:]) if item in self._by_row else own[item].shape
            arrays[item] = np.full(shape, arrays[item]) if not arrays[item].ndim else arrays[item]
            if arrays[item].shape != shape:
                raise CalibrationError(
                    f"new_data has the shape {arrays[item].shape} for '{item.name}', which needs "
                    f"{shape}. Lay it out like the model's: only the number of rows may change."
                )
        values = with_data(source, source.values, {str(i.name): a for i, a in arrays.items()})
        self._given = {item: values[item] for item in arrays}
        self.differ = not all(is_level(values[item]) for item in self._by_row)

    def _columns(self, new_data: Any) -> list[tuple[str, Variable, Any]]:
        data, table = self._probe.source.data, as_table(new_data)
        read = [name for name, item in data.items() if item in self._read]
        remedy = (
            f"The {self._name} reads the pm.Data {listing(read)}."
            if read
            else f"The {self._name} reads no pm.Data. Put its predictors in pm.Data, or "
            f"{self._instead}."
        )
        if not isinstance(table, Mapping | pd.DataFrame):
            raise CalibrationError(
                f"new_data must map the names of pm.Data to values, not be a "
                f"{type(new_data).__name__}. {remedy}"
            )
        unknown = [name for name in table if name not in data] * isinstance(table, Mapping)
        if unknown or not any(name in table for name in read):
            raise CalibrationError(
                f"new_data has {listing(unknown or table) or 'nothing'}. {remedy}"
            )
        return [(name, data[name], table[name]) for name in read if name in table]

    def graph(self) -> Any:
        """Return the mean at the new rows, after checking that each stands on its own."""
        source, probe = self._probe.source, self._probe
        kept = {item: item for item in source.random}
        self._mean = rebuilt(self._mean, kept | self._idle())
        mean = rebuilt(self._mean, kept | self._shared_by_rows())
        try:
            at_new = probe(mean, self._given)
            alone = not self._by_row or all(
                _agree(found, expected)
                for first, second, expected in (
                    (self._given, probe.values, at_new),
                    (probe.values, self._given, probe(mean)),
                )
                for found in self._beside(mean, first, second)
            )
        except IndexError as error:
            whole = [item.name for item in self._given if "int" in item.type.dtype]
            raise CalibrationError(
                f"new_data has a level of {listing(whole) or 'an index'} that the model has not "
                f"seen: {str(error).splitlines()[0]}. Use the model's own codes."
            ) from None
        except _MISFIT:
            raise self._lacking(mean) from None
        if not alone:
            raise CalibrationError(
                f"In this model a row's {self._name} depends on the other rows of "
                f"{listing(item.name for item in self._by_row)}, as when a predictor is centred "
                "or summed within the model, so new rows would change what the parameters mean. "
                f"Centre with fixed numbers, or {self._instead}."
            )
        return rebuilt(mean, kept | {item: pt.constant(new) for item, new in self._given.items()})

    def _beside(self, mean: Any, first: Values, second: Values) -> Iterator[Any]:
        """Yield the mean at the first rows, with the second ones after them and then before."""
        others, count = {item: first[item] for item in self._given}, len(first[self._by_row[0]])
        for parts, rows in (
            ((first, second), slice(count)),
            ((second, first), slice(-count, None)),
        ):
            both = {item: np.concatenate([part[item] for part in parts]) for item in self._by_row}
            yield np.atleast_1d(self._probe(mean, others | both))[rows]

    def _idle(self) -> dict[Variable, Variable]:
        """Cut the other arrays to one row if they cancel, as a Gamma outcome's scales do.

        A step that absorbs a change in just one input may have underflowed at these parameters.
        """
        own = self._probe.source.values
        other = {
            item: np.roll(own.get(item, getattr(item, "data", 0)), 1, axis=0)
            for item in self._predictors(self._mean)
            if item not in self._given
        }
        changed = set(other)
        for node in toposort([self._mean], blockers=self._probe.source.random):
            if not (count := sum(item in changed for item in value_inputs(node))):
                continue
            if not isinstance(output := node.outputs[0], TensorVariable):
                return {}
            if not _agree(self._probe(output, other), self._probe(output)):
                changed.add(output)
            elif count == 1 and parents([output], self._probe.source.random):
                return {}
        if not other or self._mean in changed:
            return {}
        cut, kept = {item: item[0][None] for item in other}, self._probe.source.random
        with suppress(IndexError, *_MISFIT):  # An array's own mean, say, is the same in any order.
            shorter = rebuilt(self._mean, {item: item for item in kept} | cut)
            if _agree(self._probe(shorter), self._probe(self._mean)):
                return cut
        return {}

    def _shared_by_rows(self) -> dict[Variable, Variable]:
        """Cut to one row each term that the new data leave alone, as the typical group's is."""
        moved, shared = set(self._by_row), {}
        for node in toposort([self._mean], blockers=self._probe.source.random):
            if moved.isdisjoint(node.inputs):
                continue
            moved.update(node.outputs)
            for term in node.inputs if isinstance(node.op, Elemwise) else []:
                if term in moved or term.type.shape[:1] in ((), (1,)):
                    continue
                with suppress(*_MISFIT):
                    rows = self._probe(term)
                    if len(rows) == self._length and is_level(rows) and not self._predictors(term):
                        shared[term] = term[0][None]
        return shared

    def _predictors(self, term: Variable) -> list[Variable]:
        """Return the arrays that vary by row in a term, other than indices and indicators.

        The term may be level at some parameters all the same, as where an exponential underflows.
        """

        def expand(item: Variable) -> Sequence[Variable]:
            if item.owner is None or item in self._probe.source.random:
                return []
            indexes = "Subtensor" in name_of(item.owner.op) and len(item.owner.inputs) > 1
            return item.owner.inputs[:1] if indexes else value_inputs(item.owner)

        own = self._probe.source.values
        arrays = {item: own.get(item, getattr(item, "data", 0)) for item in walk([term], expand)}  # type: ignore[arg-type]
        return [
            item  # type: ignore[misc]
            for item, array in arrays.items()
            if np.shape(array)[:1] == (self._length,)
            and not (is_level(array) or np.isin(array, (0, 1)).all())
        ]

    def _lacking(self, mean: Any) -> CalibrationError:
        """Name the predictors that still have the model's rows."""
        own, lacking = self._probe.values, []
        for item in self._read.intersection(value_ancestors([mean])) - set(self._given):
            if own[item].shape[:1] == (self._length,):
                alike = {item: np.broadcast_to(own[item][:1], own[item].shape)}
                if item in self._predictors(mean) or not _agree(
                    self._probe(mean), self._probe(mean, alike)
                ):
                    lacking.append(str(item.name))
        if lacking:
            return CalibrationError(
                f"new_data lacks {listing(sorted(lacking))}, which the {self._name} "
                "reads. Give a value for each new row, or one for all."
            )
        return CalibrationError(
            f"The {self._name} reads a predictor or a shape that is fixed at the model's "
            f"{self._length} rows, and that new_data cannot set. Put it in pm.Data, or "
            f"{self._instead}."
        )

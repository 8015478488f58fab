"""A model's graph as a function of three flat vectors: point, data set and context."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType, TensorVariable

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.simulation.censoring import Side
from pymc_calibrate.model.backend.graphs import value_ancestors
from pymc_calibrate.model.graph.censoring import flags_of, with_bounds
from pymc_calibrate.model.graph.source import Source, Values, evaluate

Shape = tuple[int, ...]


class Packing:
    """Where each of several arrays lies in one flat vector."""

    def __init__(self, shapes: dict[Any, Shape], start: int = 0) -> None:
        self.shapes = shapes
        self.slices = {}
        for key, shape in shapes.items():
            self.slices[key] = slice(start, start := start + int(np.prod(shape, dtype=int)))
        self.size = start

    def part(self, vector: TensorVariable, key: Any) -> TensorVariable:
        """Return one array of a symbolic vector, in the data type of the variable that names it."""
        shape, where = self.shapes[key], self.slices[key]
        part = vector[where.start] if not shape else vector[where]
        return (part.reshape(shape) if len(shape) > 1 else part).astype(key.type.dtype)

    def pack(self, arrays: dict[Any, NDArray[Any]]) -> Array:
        """Join the arrays."""
        return np.concatenate([[], *(np.ravel(arrays[key]) for key in self.shapes)]).astype(float)


class ContextPacking(Packing):
    """Stores tall matrices by columns, so that products with them run along contiguous memory."""

    def _is_tall(self, key: Any) -> bool:
        shape = self.shapes[key]
        return len(shape) == 2 and shape[0] > shape[1]

    def part(self, vector: TensorVariable, key: Any) -> TensorVariable:
        if not self._is_tall(key):
            return super().part(vector, key)
        return vector[self.slices[key]].reshape(self.shapes[key][::-1]).astype(key.type.dtype).T

    def pack(self, arrays: dict[Any, NDArray[Any]]) -> Array:
        return super().pack(
            {k: arrays[k].T if self._is_tall(k) else arrays[k] for k in self.shapes}
        )


def join(parts: Iterable[TensorVariable]) -> TensorVariable:
    """Flatten symbolic arrays into one float64 vector."""
    flat = [pt.flatten(part).astype("float64") for part in parts]
    return flat[0] if len(flat) == 1 else pt.concatenate(flat)


class FlatModel:
    """The inputs of every kernel, for one set of data shapes.

    The context holds the prior's weight, then the `pm.Data` values, so that those can change
    without compiling again.
    """

    def __init__(self, source: Source, values: Values, jacobian: bool) -> None:
        self.source, self.values, self.jacobian = source, values, jacobian
        unknown = source.free + source.redrawn
        strategies = {
            rv: None if isinstance(value := source.initial_values.get(rv), str) else value
            for rv in unknown
        }
        initial = make_initial_point_expression(
            free_rvs=unknown,
            rvs_to_transforms=source.transforms,
            initval_strategies=strategies,
            return_transformed=True,
        )
        for rv, series in source.started.items():
            initial[unknown.index(rv)] = series.later(initial[unknown.index(rv)])
        self.value_vars = {rv: rv.type(name=rv.name) for rv in source.observed}
        for rv, start in zip(unknown, initial, strict=True):
            self.value_vars[rv] = TensorType(rv.dtype, start.type.shape)(name=rv.name)
        with np.errstate(all="ignore"):
            starts = dict(zip(unknown, evaluate(initial, values), strict=True))
        self.parameters = Packing({rv: starts[rv].shape for rv in source.free})
        self.effects = Packing({rv: starts[rv].shape for rv in source.latent})
        self.summed_shapes = {rv: starts[rv].shape for rv in source.summed}
        self.initial_point = self.parameters.pack(starts)
        self.initial_latent = self.effects.pack(starts)
        self.outcomes = Packing({rv: values[rv].shape for rv in source.observed})
        # The data set ends with the flags of the censored rows, where those stand for the bounds.
        flagged = {side: values[side.rv].shape for side in source.censoring}
        self._flags = {side: pt.tensor(dtype="float64", shape=s) for side, s in flagged.items()}
        self.flags = Packing(
            {self._flags[side]: s for side, s in flagged.items()}, self.outcomes.size
        )

        roots = [*unknown, *source.observed, *source.potentials, *source.deterministics]
        # A logp may close over data that the graph does not show, so only pure outcomes stay out.
        outcomes = set(ancestors(source.observations.values())) - set(value_ancestors(roots))
        changing = [variable for variable in source.data.values() if variable not in outcomes]
        shapes = {variable: values[variable].shape for variable in changing}
        self.inputs = ContextPacking(
            shapes | {rv: self.outcomes.shapes[rv] for rv in source.conditioned}, 1
        )

        self.point = pt.tensor(name="point", dtype="float64", shape=(self.parameters.size,))
        self.latent = pt.tensor(name="latent", dtype="float64", shape=(self.effects.size,))
        self.dataset = pt.tensor(name="dataset", dtype="float64", shape=(self.flags.size,))
        self.context = pt.tensor(name="context", dtype="float64", shape=(self.inputs.size,))

    def dataset_of(self, values: Values) -> Array:
        """Return the data set that holds these values of the observed variables."""
        flags = {flag: flags_of(side, values) for side, flag in self._flags.items()}
        return np.concatenate([self.outcomes.pack(values), self.flags.pack(flags)])

    @property
    def sides(self) -> tuple[Side, ...]:
        """Where the data set has each censored outcome, and its flags."""
        return tuple(
            Side(self.outcomes.slices[side.rv], self.flags.slices[flag], side.sign, side.limit)
            for side, flag in self._flags.items()
        )

    def as_flagged(self, rv: TensorVariable) -> TensorVariable:
        """Return a variable whose replaced bounds are its flagged values."""
        bounds = {
            side: pt.switch(flag, self.value_vars[rv], side.sign * np.inf)
            for side, flag in self._flags.items()
            if side.rv is rv
        }
        return with_bounds(self.source, rv, bounds)

    def context_of(self, values: Values) -> Array:
        """Return the context that holds these values of the data and the observed variables."""
        return np.concatenate([[1.0], self.inputs.pack(values)])

    def at_values(
        self, graphs: Sequence[Variable], rvs: Sequence[Variable]
    ) -> list[TensorVariable]:
        """Replace these random variables by their value variables, transformed back."""
        return replace_rvs_by_values(
            graphs,  # type: ignore[arg-type]
            rvs_to_values={rv: self.value_vars[rv] for rv in rvs},  # type: ignore[index, misc]
            rvs_to_transforms=self.source.transforms,
        )

    def lower(
        self, graphs: Sequence[Variable], stand_ins: Mapping[Any, Variable] | None = None
    ) -> list[TensorVariable]:
        """Rewrite graphs of value variables and shared variables in terms of the flat inputs.

        A random variable in `stand_ins` takes its value from there instead.
        """
        replacements: dict[Variable, Variable] = {
            variable: self.inputs.part(self.context, variable)
            if variable in self.inputs.shapes
            else pt.constant(self.values[variable])
            for variable in self.source.values
        }
        packings = self.parameters, self.effects, self.outcomes
        for packing, vector in zip(packings, (self.point, self.latent, self.dataset), strict=True):
            replacements |= {self.value_vars[rv]: packing.part(vector, rv) for rv in packing.shapes}
        replacements |= {flag: self.flags.part(self.dataset, flag) for flag in self.flags.shapes}
        # A failed draw is NaN. As an integer it would index far outside an array.
        feeding = set(value_ancestors(i for rv in self.source.observed for i in rv.owner.inputs))
        for rv in feeding.intersection(self.source.observed):
            if np.dtype(rv.type.dtype).kind == "i":
                known = pt.switch(pt.isnan(self.dataset), -1.0, self.dataset)
                replacements[self.value_vars[rv]] = self.outcomes.part(known, rv)
        replacements |= {self.value_vars[rv]: value for rv, value in (stand_ins or {}).items()}
        # The clone shares no node with the user's model, so it may be rewritten in place.
        return clone_replace(graph_replace(list(graphs), replacements, strict=False))

    def owners(self, coordinates: Iterable[int]) -> list[str]:
        """Name the free variables that these unconstrained coordinates belong to."""
        return [
            str(rv.name)
            for index in coordinates
            for rv, where in self.parameters.slices.items()
            if where.start <= index < where.stop
        ]

"""A frozen reading of a `pm.Model`: its variables, coordinates and data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType, TensorVariable, constant

from pymc_calibrate.model.backend.graphs import family_of, value_ancestors
from pymc_calibrate.model.backend.native import interpret

Values = dict[Variable, NDArray[Any]]

# Where each time-series family has its `init_dist` among its inputs.
_STARTS = {"RandomWalkRV": 0, "EulerMaruyamaRV": 0, "AutoRegressiveRV": 2, "GARCH11RV": 4}


def evaluate(graphs: Sequence[Variable], values: Values) -> list[NDArray[Any]]:
    """Evaluate graphs at the given values of their shared and observed variables."""
    if all(graph in values or hasattr(graph, "data") for graph in graphs):
        arrays: list[Any] = [values.get(graph, getattr(graph, "data", None)) for graph in graphs]
        return [np.array(array) for array in arrays]
    fixed = {
        variable: constant(value.astype(variable.type.dtype)) for variable, value in values.items()
    }
    return list(interpret([], graph_replace(list(graphs), fixed, strict=False))())


class Censoring(NamedTuple):
    """A bound of a censored outcome that was written from the outcome.

    `sign` is 1 for the upper bound and -1 for the lower. `limit` is what all rows share, or None
    if the law of the bounds is estimated.
    """

    rv: TensorVariable
    sign: int
    limit: float | None


class Series(NamedTuple):
    """A time series, whose `init_dist` is at this `position` among its inputs."""

    rv: Any
    position: int

    @classmethod
    def of(cls, rv: Any, unknown: Sequence[Variable] = ()) -> "Series | None":
        """Return a variable as a series, if it is one whose start reads no unknown variable."""
        position = _STARTS.get(family_of(rv.owner.op))
        if position is None or set(unknown) & set(value_ancestors([rv.owner.inputs[position]])):
            return None
        return cls(rv, position)

    @property
    def start(self) -> Any:
        """Its `init_dist`."""
        return self.rv.owner.inputs[self.position]

    @property
    def _axis(self) -> int:
        return self.rv.ndim - self.rv.owner.op.ndim_supp

    @property
    def _is_walk(self) -> bool:
        return family_of(self.rv.owner.op) == "RandomWalkRV"

    def _cut(self, values: Any) -> tuple[Any, Any]:
        before, count = (slice(None),) * self._axis, getattr(self.rv.owner.op, "ar_order", 1)
        return values[(*before, slice(count))], values[(*before, slice(count, None))]

    def first(self, values: Any) -> Any:
        """Return the first values, as the start holds them."""
        first = self._cut(values)[0]
        if self._is_walk:
            return pt.moveaxis(first, self._axis, 0)
        return first if hasattr(self.rv.owner.op, "ar_order") else first[..., 0]

    def later(self, values: Any) -> Any:
        """Return the others. A walk's are measured from its start, so that they centre on zero."""
        first, later = self._cut(values)
        return later - pt.specify_broadcastable(first, self._axis) if self._is_walk else later

    def joined(self, first: Any, later: Any) -> Any:
        """Put those two together again."""
        if self._is_walk:
            first = pt.specify_broadcastable(pt.moveaxis(first, 0, self._axis), self._axis)
            later = later + first
        first = pt.shape_padright(first, later.ndim - first.ndim)
        return pt.concatenate([first, later], self._axis)


@dataclass(frozen=True, eq=False)
class Source:
    """The parts of a model that calibration reads. Later changes to the model leave it alone.

    Attributes
    ----------
    free
        The parameters. Imputed values, predictions and latent variables are left out.
    predictions
        The free variables that no observed variable or Potential depends on. They integrate to
        one, so the others' posterior is the same without them.
    predicted
        The Deterministics that depend on predictions, which `deterministics` leaves out.
    latent
        The free variables that are drawn with the data and integrated out of the fit.
    summed
        The discrete ones among those, which `latent` leaves out. They are summed over exactly.
    starts
        The parameter that stands for the first values of a latent series, where those are diffuse.
    asked
        The free variables behind what the call asks about, which "auto" leaves as parameters.
    observations
        Each observed variable's data, as a graph of constants and `pm.Data`.
    missing
        For each outcome with missing values, the variable that holds the rest, and the mask.
    values
        The value of each `pm.Data`, dimension length and other shared variable.
    shifts
        What is subtracted from a free variable in the user's posterior, as Bambi does.
    orders
        How a free variable's axes are transposed in the user's posterior, as `pymc.dims` may do.
    twins
        In a model with `pymc.dims`, the plain tensor that stands for each of the user's variables.
    censoring
        The bounds that the data set replaces by a flag for each row.
    """

    free: list[TensorVariable]
    imputed: list[TensorVariable]
    predictions: list[TensorVariable]
    predicted: list[TensorVariable]
    observations: dict[TensorVariable, Variable]
    missing: dict[str, tuple[TensorVariable, NDArray[np.bool_]]]
    potentials: list[TensorVariable]
    deterministics: list[TensorVariable]
    transforms: dict[TensorVariable, Any]
    initial_values: dict[TensorVariable, Any]
    dims: dict[str, tuple[str | None, ...]]
    coords: dict[str, Any]
    dim_lengths: dict[str, Variable]
    data: dict[str, Variable]
    values: Values
    shifts: dict[TensorVariable, TensorVariable] = field(default_factory=dict)
    orders: dict[TensorVariable, tuple[int, ...]] = field(default_factory=dict)
    latent: list[TensorVariable] = field(default_factory=list)
    summed: list[TensorVariable] = field(default_factory=list)
    starts: dict[TensorVariable, TensorVariable] = field(default_factory=dict)
    asked: frozenset[Variable] = frozenset()
    twins: dict[Any, Any] = field(default_factory=dict)
    censoring: tuple[Censoring, ...] = ()

    @classmethod
    def of(cls, model: pm.Model) -> "Source":
        """Read a whole model, whose variables are plain tensors."""
        named = model.named_vars
        observations = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        shared = ancestors([*named.values(), *observations.values(), *model.dim_lengths.values()])
        values = {
            variable: np.array(variable.get_value())
            for variable in shared
            if isinstance(variable, SharedVariable) and isinstance(variable.type, TensorType)
        }
        missing, imputed = {}, []
        for rv in observations:
            name = str(rv.name).removesuffix("_observed")
            hidden = named.get(f"{name}_unobserved")
            if name != rv.name and hidden in model.free_RVs and name in named:
                imputed.append(hidden)
                missing[name] = rv, _mask(named[name], rv, hidden, values)
        feeding = set(ancestors([*observations, *model.potentials]))
        unknown = [rv for rv in model.free_RVs if rv not in imputed]
        predictions = [rv for rv in unknown if rv not in feeding]
        predicted = [
            item for item in model.deterministics if set(ancestors([item])) & set(predictions)
        ]
        return cls(
            free=[rv for rv in unknown if rv in feeding],
            imputed=imputed,
            predictions=predictions,
            predicted=predicted,
            observations=observations,
            missing=missing,
            potentials=list(model.potentials),
            deterministics=[item for item in model.deterministics if item not in predicted],
            transforms=dict(model.rvs_to_transforms),
            initial_values=dict(model.rvs_to_initial_values),
            dims={name: tuple(dims) for name, dims in model.named_vars_to_dims.items()},
            coords=dict(model.coords),
            dim_lengths=dict(model.dim_lengths),
            data={name: variable for name, variable in named.items() if variable in values},
            values=values,
        )

    @property
    def observed(self) -> list[TensorVariable]:
        """The observed variables."""
        return list(self.observations)

    @property
    def redrawn(self) -> list[TensorVariable]:
        """The latent variables, continuous and discrete."""
        return [*self.latent, *self.summed]

    @property
    def random(self) -> list[TensorVariable]:
        """All of the model's random variables."""
        return [*self.free, *self.redrawn, *self.imputed, *self.predictions, *self.observed]

    @property
    def left_out(self) -> list[str]:
        """The names of the predictions, and of the Deterministics that depend on them."""
        return [str(item.name) for item in self.predictions + self.predicted]

    @cached_property
    def conditioned(self) -> dict[TensorVariable, Series]:
        """Time series whose first values are kept as observed.

        Those are the series whose first values say nothing of the parameters. Redrawn from a
        vague `init_dist`, they would give data that look nothing like the observations.
        """
        unknown = [*self.free, *self.redrawn]
        return {rv: series for rv in self.observed if (series := Series.of(rv, unknown))}

    @cached_property
    def started(self) -> dict[TensorVariable, Series]:
        """The latent series that have `starts`. Their latent values are the later ones."""
        return {rv: series for rv in self.starts if (series := Series.of(rv))}

    @cached_property
    def baked_in(self) -> set[Variable]:
        """The data whose values a sum over discrete variables is laid out for."""
        read = value_ancestors(self.observed) if self.summed else ()
        return set(self.data.values()).intersection(read)

    def as_reported(self, variable: TensorVariable) -> TensorVariable:
        """Return a variable as the user's posterior has it."""
        if variable in self.orders:
            return variable.transpose(self.orders[variable])
        return variable - self.shifts[variable] if variable in self.shifts else variable

    def axes(self, name: str, shape: Sequence[int]) -> dict[str, Sequence[Any]]:
        """Return a variable's dimensions with their coordinates, as ArviZ names them."""
        dims = (*self.dims.get(name, ()), *[None] * len(shape))
        axes: dict[str, Sequence[Any]] = {}
        first = az.rcParams["data.index_origin"]
        for axis, (dim, length) in enumerate(zip(dims, shape, strict=False)):
            coords = self.coords.get(dim) if dim else None
            label = dim if dim and dim not in axes else f"{name}_dim_{axis}"
            axes[label] = (
                coords
                if coords is not None and len(coords) == length
                else range(first, first + length)
            )
        return axes


def _mask(joined: Variable, seen: Variable, hidden: Variable, values: Values) -> NDArray[np.bool_]:
    """Recover where the data were missing, by filling the imputed part with ones."""
    shapes = pm.pytensorf.constant_fold([seen.shape, hidden.shape], raise_not_constant=False)  # type: ignore[attr-defined]
    shapes = [
        shape if isinstance(shape, np.ndarray) else evaluate([shape], values)[0] for shape in shapes
    ]
    filled = {
        part: constant(np.full(shape, fill, dtype=part.type.dtype))
        for part, shape, fill in zip((seen, hidden), shapes, (0, 1), strict=True)
    }
    return evaluate(graph_replace([joined], filled), values)[0] == 1

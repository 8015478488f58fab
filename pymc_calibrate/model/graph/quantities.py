"""The scalars that users name, on their own scales, as functions of the unconstrained point."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.fitting.likelihood import Likelihood
from pymc_calibrate.core.problem import Focus
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import Scalar, scalars_of
from pymc_calibrate.model.backend.graphs import NO_DERIVATIVE
from pymc_calibrate.model.backend.native import GraphKernel, interpret
from pymc_calibrate.model.graph.density import gradient
from pymc_calibrate.model.graph.flat import FlatModel, join

CURVED = Focus(-1)
"""Stands for a scalar that is more than a function of one coordinate, until it is compiled."""

_RUNS = 100.0  # A scalar that grows by so much once the tempered prior is gone has no finite top.


def batched(inputs: Sequence[Any], context: Any, output: Any) -> Callable[..., Array]:
    """Return a NumPy function of a stack of each input, and of one context."""
    stacks = {item: pt.tensor(dtype="float64", shape=(None, *item.type.shape)) for item in inputs}
    function = interpret([*stacks.values(), context], vectorize_graph(output, stacks))

    def call(*arguments: Array) -> Array:
        with np.errstate(all="ignore"):
            try:
                result = function(*arguments)
            except (np.linalg.LinAlgError, ValueError, AssertionError):
                *rows, fixed = arguments
                if len(rows[0]) == 1:
                    return np.full((1, 1), np.nan)
                singles = [
                    call(*(row[[at]] for row in rows), fixed)[0] for at in range(len(rows[0]))
                ]
                return np.array(np.broadcast_arrays(*singles))
        return np.broadcast_to(result, (len(arguments[0]), result.shape[-1]))

    return call


@dataclass(frozen=True, eq=False)
class Quantity:
    """A scalar with the scale on which it is calibrated.

    A monotone function of one unconstrained coordinate is calibrated on that coordinate, so
    `sigma`, `sigma**2` and `1 / sigma` get matching intervals. Any other is calibrated as it is,
    or on the log scale if it is positive and its estimate is infinite.

    Attributes
    ----------
    focus
        The scalar on its working scale, or None if it is constant.
    to_own
        Maps values from the working scale to the user's.
    support
        The scalar's own bounds.
    """

    scalar: Scalar
    estimate: float
    focus: Focus | None
    to_own: Callable[[Array], Array] = np.asarray
    support: tuple[float, float] = (-np.inf, np.inf)
    increasing: bool = True

    @property
    def label(self) -> str:
        """The scalar's name."""
        return self.scalar.label

    def at_limit(self, fit: Fit) -> "Quantity":
        """Return the scalar with its limit as the estimate, if the mode is one."""
        if fit.beyond is None or self.focus is None:
            return self
        here, there = self.focus(np.array([fit.point, fit.beyond]), fit.problem.context)
        estimate, heading = float(self.to_own(there[:1])[0]), fit.heading(self.focus)
        # A function that settles loses its slope on the way.
        steep = np.linalg.norm(there[1:]) > np.linalg.norm(here[1:]) / 2.0
        end = self.support[(heading > 0) == self.increasing]
        if heading and (steep or abs(estimate - end) < abs(there[0] - here[0])):
            estimate = end
        return replace(self, estimate=estimate)

    def to_working(self, values: Array) -> Array:
        """Invert `to_own`. A value at or beyond a bound maps to infinity."""
        if self.to_own is np.asarray:
            return values
        sign = 1.0 if self.increasing else -1.0
        low, high = np.full(values.shape, -60.0), np.full(values.shape, 60.0)
        for _ in range(64):
            middle = (low + high) / 2.0
            below = sign * (self.to_own(np.sinh(middle)) - values) < 0
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        outside = [values <= self.support[0], values >= self.support[1]]
        return np.select(outside, [-sign * np.inf, sign * np.inf], np.sinh(high))


class Reported:
    """One free variable, Deterministic or quantity, as the user's posterior reports it."""

    def __init__(self, flat: FlatModel, name: str, variable: TensorVariable) -> None:
        source = flat.source
        self.flat, self.name = flat, name
        shifted = source.as_reported(variable)
        [self.graph] = flat.lower(flat.at_values([shifted], source.free))
        self.plain = variable in source.free and shifted is variable
        self.plain = self.plain and source.transforms.get(variable) is None
        self._start = flat.parameters.slices[variable].start if self.plain else 0
        self._shape = flat.parameters.shapes[variable] if self.plain else None

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Its shape."""
        flat, shape = self.flat, self._shape
        if any(isinstance(item.type, RandomType) for item in ancestors([self.graph])):
            raise CalibrationError(
                f"'{self.name}' depends on observed or random values, so it is no function of the "
                "parameters alone. Choose a Deterministic of the free variables."
            )
        if shape is None:
            shape = interpret([flat.point, flat.context], self.graph.shape)(
                flat.initial_point, flat.context_of(flat.values)
            )
        return tuple(int(length) for length in shape)

    @cached_property
    def scalars(self) -> list[Scalar]:
        """Its elements, in C order."""
        return scalars_of(self.name, self.flat.source.axes(self.name, self.shape))

    @cached_property
    def positions(self) -> dict[Scalar, int]:
        """Each element's place in that order."""
        return {scalar: index for index, scalar in enumerate(self.scalars)}

    @cached_property
    def values(self) -> Callable[[Array, Array], Array]:
        """Maps rows of points, and a context, to rows of its elements."""
        if self.plain:
            return lambda points, _: points[:, self._start : self._start + len(self.scalars)]
        return batched([self.flat.point], self.flat.context, join([self.graph]))

    @cached_property
    def _kernel(self) -> GraphKernel:
        return element_kernel(self.flat, join([self.graph]), [self.name])

    @cached_property
    def _log_kernel(self) -> GraphKernel:
        return element_kernel(self.flat, pt.log(join([self.graph])), [self.name])

    def compiled(self, outline: Quantity) -> Quantity:
        """Give one of its elements a kernel, if it needs one."""
        if outline.focus is not CURVED:
            return outline
        kernel = self._log_kernel if outline.to_own is np.exp else self._kernel
        return replace(outline, focus=Focus(self.positions[outline.scalar], kernel))

    def outlines(self, scalars: Sequence[Scalar], fit: Fit) -> list[Quantity]:
        """Work out how each of these elements depends on the point."""
        indices = [self.positions[scalar] for scalar in scalars]
        context = fit.problem.context
        estimates = self.values(fit.point[None], context)[0]
        if self.plain:
            return [
                Quantity(self.scalars[index], estimates[index], Focus(self._start + index))
                for index in indices
            ]
        # Moving one coordinate at a time, from points near and far, shows what each depends on.
        rng, errors = np.random.default_rng(0), np.linalg.norm(fit.frame.basis, axis=0)
        depends = np.zeros((errors.size, len(indices)), dtype=bool)
        for spread in (0.5, 2.0, 4.0, 8.0, 8.0, 16.0):
            base = fit.point + spread * errors * rng.standard_normal(errors.size)
            rows = self.values(np.vstack([base, base + np.diag(errors)]), context)
            rows = np.broadcast_to(rows, (len(rows), estimates.size))[:, indices]
            with np.errstate(invalid="ignore"):
                depends |= np.abs(rows[1:] - rows[0]) > 1e-12 * np.abs(rows[0]) + 1e-300
        rng, shape = np.random.default_rng(0), (400, fit.point.size)
        corners = rng.standard_normal(shape) * rng.choice([1e-4, 0.03, 30.0, 300.0], shape)
        near = fit.frame.to_point(8.0 * rng.standard_normal(shape))
        far_flung = cache(lambda: self.values(np.vstack([corners, near]), context))
        top = cache(lambda: self.values(Likelihood(fit).highest().point[None], context))
        return [
            self._quantity(index, estimates[index], np.flatnonzero(column), fit, far_flung, top)
            for index, column in zip(indices, depends.T, strict=True)
        ]

    def _quantity(
        self,
        index: int,
        estimate: float,
        coordinates: Any,
        fit: Fit,
        far: Callable[[], Array],
        top: Callable[[], Array],
    ) -> Quantity:
        scalar, context = self.scalars[index], fit.problem.context
        if not coordinates.size:
            return Quantity(scalar, estimate, None, support=(estimate, estimate))

        def element(rows: Array) -> Array:
            return rows[:, min(index, rows.shape[1] - 1)]

        def to_own(working: Array) -> Array:
            points = np.tile(fit.point, (np.size(working), 1))
            points[:, coordinates[0]] = np.ravel(working)
            return element(self.values(points, context)).reshape(np.shape(working))

        if coordinates.size == 1:
            [at] = coordinates
            near = fit.point[at] + np.linalg.norm(fit.frame.basis[:, at]) * np.linspace(
                -12, 12, 241
            )
            values = to_own(np.union1d(near, np.sinh(np.linspace(-60, 60, 241))))
            increasing = bool(values[-1] > values[0])
            values = values if increasing else values[::-1]
            if (values[1:] >= values[:-1]).all() and values[0] < estimate < values[-1]:
                unit = np.ptp(to_own(near[[110, 130]])) or np.ptp(to_own(near[[0, -1]]))
                # An end is a bound only if the values have settled on it.
                low, high = (
                    float(end) if np.isfinite(end) and abs(end - before) < 1e-9 * unit else beyond
                    for end, before, beyond in ((*values[:2], -np.inf), (*values[:-3:-1], np.inf))
                )
                return Quantity(scalar, estimate, Focus(at), to_own, (low, high), increasing)
        support = _natural_bounds(element(far()), estimate)
        # On its own scale, the finite end of a ratio that runs off would be lost in rounding.
        logged = support == (0.0, np.inf) and fit.is_mle and element(top())[0] > _RUNS * estimate
        return Quantity(scalar, estimate, CURVED, np.exp if logged else np.asarray, support)


def element_kernel(flat: FlatModel, vector: TensorVariable, names: Sequence[str]) -> GraphKernel:
    """Compile (point, [index], context) to one element of a vector, followed by its gradient."""
    selector = pt.tensor(name="selector", dtype="float64", shape=(1,))
    element = rewrite_pregrad(vector[selector[0].astype("int64")])
    try:
        output = join([element, gradient(element, flat)])
    except NO_DERIVATIVE as error:
        raise CalibrationError(
            f"{listing(names)} is not differentiable, and an interval needs its gradient. Give its "
            f"Op a gradient, or write it with PyTensor operations. PyTensor said: {error}"
        ) from error
    inputs = [flat.point, selector, flat.context]
    return GraphKernel(inputs, output, flat.parameters.size + 1, f"variable {listing(names)}")


def _natural_bounds(values: Array, estimate: float) -> tuple[float, float]:
    """Recognise the bounds of a share, a correlation or a positive scalar in far-flung values.

    Any other scalar counts as unbounded: a guessed bound would look like a result.
    """
    values = values[np.isfinite(values)]
    for low, high in ((0.0, 1.0), (-1.0, 1.0), (0.0, np.inf)):
        rounding = 1e-9 * (abs(estimate) if low == 0 else 1.0)
        inside = (values > low - rounding).all() and (values < high + 1e-9).all()
        if not (values.size and inside and low < estimate < high):
            continue
        gaps = (values.min() - low) / (estimate - low), 0.0 if high > 1 else high - values.max()
        if max(gaps) < 1e-3:
            return low, high
    return -np.inf, np.inf


class Unconstrainer:
    """Maps the free variables' own values to points. Unless `shifted`, as the graph has them."""

    def __init__(self, flat: FlatModel, shifted: bool = True) -> None:
        source = flat.source
        own = {rv: rv.type(name=rv.name) for rv in source.free}

        def of_own(graphs: list[Any], known: dict[Any, Any]) -> list[Any]:
            return replace_rvs_by_values(graphs, rvs_to_values=known)

        in_graph = dict(own)
        for rv in source.orders.keys() & own.keys():
            own[rv] = source.as_reported(rv).type(name=rv.name)
            in_graph[rv] = own[rv].transpose(tuple(np.argsort(source.orders[rv])))
        for rv, shift in source.shifts.items() if shifted else []:
            in_graph[rv] = own[rv] + of_own([shift], own)[0]
        parts = []
        for rv in source.free:
            transform = source.transforms.get(rv)
            parts.append(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
        [output] = flat.lower([join(of_own(parts, in_graph))])
        self._names = [str(rv.name) for rv in source.free]
        self._size = flat.parameters.size
        self._function = batched(list(own.values()), flat.context, output)

    def __call__(self, values: Mapping[str, Array], context: Array) -> Array:
        """Return a row for each set of values, which are stacked along their first axis."""
        rows = self._function(*(values[name] for name in self._names), context)
        return np.array(np.broadcast_to(rows, (len(rows), self._size)))

"""The data-generating process, read from the observed variables' graph or given by the user."""

import threading
import warnings
from collections.abc import Callable, Container, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.scalar import Cast
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_calibrate.core.arrays import Array, Seeds
from pymc_calibrate.core.latent.integrated import LatentSimulator
from pymc_calibrate.core.problem import Simulator
from pymc_calibrate.core.simulation.censoring import CensoringSimulator
from pymc_calibrate.core.simulation.noise import NoiseSimulator, draw_noise
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.backend.graphs import family_of, inner_graph, rebuilt, value_ancestors
from pymc_calibrate.model.backend.native import GraphKernel, Picklable, interpret, jit
from pymc_calibrate.model.backend.recursions import with_recursions
from pymc_calibrate.model.graph.censoring import with_bounds
from pymc_calibrate.model.graph.effects import is_ordered
from pymc_calibrate.model.graph.flat import FlatModel, Packing, Shape, join
from pymc_calibrate.model.graph.observations import as_numbers
from pymc_calibrate.model.graph.source import Source, Values
from pymc_calibrate.model.simulation.recipes import COUNTS, RECIPES, Draw, Noise
from pymc_calibrate.model.simulation.series import SERIES
from pymc_calibrate.model.simulation.spatial import SPATIAL

UserSimulator = Callable[[np.random.Generator, dict[str, Any]], Mapping[str, Any]]

_PLAIN = RECIPES | SPATIAL


class Rewriter:
    """Rebuilds a random graph with every draw that has a recipe made from noise."""

    def __init__(self, flat: FlatModel) -> None:
        self.flat, self.noise = flat, Noise()
        self._fits: dict[Variable, Variable] = {}

    def shape(self, variable: Any) -> Shape:
        """Return a variable's shape, which the data fix."""
        if None not in variable.type.shape:
            return variable.type.shape
        [shape] = constant_fold([variable.shape], raise_not_constant=False)
        if isinstance(shape, Variable):
            flat = self.flat
            known = {flat.point: flat.initial_point, flat.context: flat.context_of(flat.values)}
            for placeholder, size in (self.noise.normals | self.noise.uniforms).items():
                known[placeholder] = np.full(size, 0.5)
            shape = interpret(list(known), shape)(*known.values())
        return tuple(int(length) for length in shape)

    def rewrite(self, outputs: Sequence[Variable], done: dict[Variable, Variable]) -> list[Any]:
        """Rebuild the outputs, given replacements for some of their ancestors."""
        for node in toposort(outputs, blockers=list(done)):
            inputs = [done.get(variable, variable) for variable in node.inputs]
            for old, new in zip(node.outputs, self._node(node, inputs), strict=True):
                done.setdefault(old, new)
        return [done.get(output, output) for output in outputs]

    def _node(self, node: Apply, inputs: list[Any]) -> list[Any]:
        op: Any = node.op
        if isinstance(op, RandomVariable) and family_of(op) in _PLAIN:
            rng, _, *parameters = inputs
            return [rng, self._draw(node, inputs, _PLAIN[family_of(op)], parameters)]
        if isinstance(getattr(op, "scalar_op", None), Cast) and self._varies(inputs[0]):
            return [self._cast(inputs[0], node.outputs[0].type.dtype)]
        if not isinstance(op, SymbolicRandomVariable):
            return node.clone_with_new_inputs(inputs, strict=False).outputs
        if family_of(op) in SERIES:
            *parameters, rng = inputs
            return [rng, self._draw(node, inputs, partial(SERIES[family_of(op)], op), parameters)]
        counts = COUNTS.get(family_of(getattr(op, "base_rv_op", None)))
        if counts and _is_unbounded(inputs[-1]):
            # Rejection sampling would lose the common random numbers, and can run out of tries.
            rng, _, *parameters, lower, _ = inputs
            low = pt.maximum(pt.ceil(lower), 0)
            drawn = self._draw(node, inputs, lambda d: d.variate(counts, *parameters, low), [])
            return [rng if isinstance(old.type, RandomType) else drawn for old in node.outputs]
        stand_ins, outputs = inner_graph(op)
        return self.rewrite(outputs, dict(zip(stand_ins, inputs, strict=True)))

    def _draw(self, node: Apply, inputs: list[Any], recipe: Any, parameters: list[Any]) -> Any:
        outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
        rv = next(output for output in outputs if not isinstance(output.type, RandomType))
        floats = [parameter.astype("float64") for parameter in parameters]
        return self._cast(recipe(Draw(self.noise, self.shape(rv)), *floats), rv.type.dtype)

    def _varies(self, graph: Variable) -> bool:
        varying = {self.flat.point, *self.noise.normals, *self.noise.uniforms}
        return not varying.isdisjoint(value_ancestors([graph]))

    def _cast(self, value: Any, dtype: str) -> Any:
        """Change the data type, and remember where an integer could not hold the value."""
        if np.dtype(dtype).kind not in "iu" or np.dtype(value.dtype).kind != "f":
            return value.astype(dtype)
        fits = abs(value) < float(np.iinfo(dtype).max)
        whole = pt.switch(fits, value, 0.0).astype(dtype)  # It may serve as an index.
        self._fits[whole] = pt.all(fits)
        return whole

    def or_nan(self, output: TensorVariable) -> TensorVariable:
        """Make the whole data set NaN if it rests on a value that no integer could hold."""
        fits = [self._fits[item] for item in value_ancestors([output]) if item in self._fits]
        return pt.switch(pt.all(pt.stack(fits)), output, np.nan) if fits else output


def _is_unbounded(upper: Variable) -> bool:
    [value] = constant_fold([upper], raise_not_constant=False)  # type: ignore[list-item]
    return not isinstance(value, Variable) and bool(np.all(np.isposinf(value)))


def _conditioned(flat: FlatModel, rv: TensorVariable) -> TensorVariable:
    series, inputs = flat.source.conditioned[rv], list(rv.owner.inputs)
    first = series.first(flat.inputs.part(flat.context, rv))
    inputs[series.position] = series.start.type.filter_variable(first)
    return rv.owner.clone_with_new_inputs(inputs).outputs[rv.index]


def _resized(rv: TensorVariable, drawn: Shape, observed: Shape) -> TensorVariable:
    """Widen a variable that broadcasts against its data, so that each entry is drawn afresh."""
    fits = len(drawn) <= len(observed) and all(
        length in (1, wanted) for length, wanted in zip(drawn[::-1], observed[::-1], strict=False)
    )
    if not fits:
        raise CalibrationError(
            f"'{rv.name}' has the shape {drawn} in the model, but its data have the shape "
            f"{observed}. Pass data of the model's shape, with any predictors that go with them, "
            "and check that no column vector broadcasts against a row."
        )
    return change_dist_size(rv, observed[: len(observed) - rv.owner.op.ndim_supp])


def inputs_of(flat: FlatModel) -> dict[Variable, Variable]:
    """Return the parameters and shared variables as graphs of the flat inputs."""
    source = flat.source
    graphs = flat.lower([*flat.at_values(source.free, source.free), *source.values])
    known = dict(zip([*source.free, *source.values], graphs, strict=True))
    return known | {source.started[rv].start: known[start] for rv, start in source.starts.items()}


def values_of(flat: FlatModel) -> dict[Variable, Variable]:
    """Add the latent and the observed variables, which read the latent values and the data set."""
    source = flat.source
    known, fitted = inputs_of(flat), source.latent + source.observed
    values = flat.lower(flat.at_values(fitted, source.free + fitted))
    known |= dict(zip(fitted, values, strict=True))
    for rv, start in source.starts.items():
        known[rv] = source.started[rv].joined(known[start], known[rv])
    return known


def observed_graphs(flat: FlatModel) -> dict[TensorVariable, TensorVariable]:
    """Return the random graph to draw for each observed variable, in its data's shape."""
    known, graphs = inputs_of(flat), {}
    for rv, wanted in flat.outcomes.shapes.items():
        try:
            shape = Rewriter(flat).shape(rebuilt(rv, known))
        except (ValueError, AssertionError, IndexError) as error:
            raise CalibrationError(
                f"The inputs of '{rv.name}' do not fit together, or not its data of the shape "
                f"{wanted}. Pass data and predictors of matching shapes. PyTensor said: "
                f"{str(error).splitlines()[0]}"
            ) from error
        graph = _conditioned(flat, rv) if rv in flat.source.conditioned else rv
        graph = with_bounds(flat.source, graph, {})
        graphs[rv] = graph if shape == wanted else _resized(graph, shape, wanted)
        known[rv] = pt.ones(wanted, dtype=rv.dtype)
    return graphs


def graph_simulator(flat: FlatModel, graphs: dict[TensorVariable, TensorVariable]) -> Simulator:
    """Compile the observed variables' graphs, drawing them and any latent variables jointly."""
    source, rewriter, done = flat.source, Rewriter(flat), inputs_of(flat)
    for rv, graph in graphs.items():
        [done[rv]] = rewriter.rewrite([graph], done)

    latent = [
        transform.forward(rv, *rv.owner.inputs) if (transform := source.transforms.get(rv)) else rv
        for rv in source.latent
    ]
    latent = [source.started[rv].later(rv) if rv in source.starts else rv for rv in latent]
    output = join([*(done[rv] for rv in source.observed), *rewriter.rewrite(latent, done)])
    output = rewriter.or_nan(output)
    noise, size = rewriter.noise, flat.outcomes.size + flat.effects.size
    used = set(ancestors([output]))
    normals = Packing({key: shape for key, shape in noise.normals.items() if key in used})
    uniforms = {key: shape for key, shape in noise.uniforms.items() if key in used}
    packing = Packing(normals.shapes | uniforms)
    vector = pt.tensor(name="noise", dtype="float64", shape=(packing.size,))
    parts = {key: packing.part(vector, key) for key in packing.shapes}
    parts |= {key: done[key] for key in source.values}  # A drift function may close over data.
    [output] = graph_replace([with_recursions(output)], parts, strict=False)
    inputs = [flat.point, vector, flat.context]
    counts = normals.size, packing.size - normals.size
    simulator: Simulator
    if any(isinstance(variable.type, RandomType) for variable in used):
        simulator = ReseedingSimulator(inputs, output, counts, size)
    else:
        simulator = NoiseSimulator(GraphKernel(inputs, output, size, "simulator"), *counts)
    simulator = censored(flat, simulator)
    return LatentSimulator(simulator, flat.flags.size) if latent else simulator


def censored(flat: FlatModel, simulator: Simulator) -> Simulator:
    """Add the censoring that is no part of the design. `conditioned_on` estimates its laws."""
    return CensoringSimulator(simulator, flat.sides) if flat.sides else simulator


def with_generators(outputs: list[Any]) -> tuple[list[Any], list[Any]]:
    """Return inputs to stand for a graph's shared generators, and the graph that reads them."""
    shared = [item for item in graph_inputs(outputs) if isinstance(item.type, RandomType)]
    generators = [item.type() for item in shared]
    return generators, graph_replace(outputs, dict(zip(shared, generators, strict=True)))


def undrawable(source: Source, rvs: Sequence[Variable]) -> list[Any]:
    """Name what keeps some parameters from being drawn from their prior."""
    needed, families = set(ancestors(rvs)), ("FlatRV", "HalfFlatRV", *SPATIAL)
    free = [rv for rv in source.free if rv in needed]
    found = [rv for rv in free if family_of(rv.owner.op) in families or is_ordered(source, rv)]
    found += [item for item in source.potentials if set(ancestors([item])).intersection(free)]
    return [item.name for item in found]


def prior_sampler(
    flat: FlatModel, values: Values, names: Container[Any] | None = None
) -> Callable[[np.random.Generator], Any]:
    """Return a function that draws `{name: value}` from the prior, for all parameters or some."""
    source = flat.source
    rvs = [rv for rv in source.free if names is None or rv.name in names]
    if causes := undrawable(source, rvs):
        raise CalibrationError(
            f"truth='prior' cannot draw {listing(causes)}: flat priors, ordered transforms and "
            "Potentials give no way to, and nor do CAR and ICAR. Pass a point, or a function "
            "truth(rng)."
        )
    fixed = {variable: pt.constant(values[variable]) for variable in source.values}
    reported = [source.as_reported(rv) for rv in rvs]
    generators, outputs = with_generators(graph_replace(reported, fixed, strict=False))
    function, keys = interpret(generators, outputs), [rv.name for rv in rvs]
    return lambda rng: dict(zip(keys, function(*rng.spawn(len(generators))), strict=True))


class ReseedingSimulator(Picklable):
    """Simulates a graph that has draws without a recipe, reseeding them for each data set."""

    def __init__(
        self, inputs: list[Variable], output: TensorVariable, counts: tuple[int, int], size: int
    ) -> None:
        super().__init__(inputs, output, counts, size)
        generators, [output] = with_generators([output])
        self._graph = [*inputs, *generators], output
        self._generators, self._counts, self._size = len(generators), counts, size
        self._function: Callable[..., Array] | None = None
        self._lock = threading.Lock()

    def _compile(self, arguments: tuple[Any, ...]) -> Callable[..., Array]:
        try:
            function, calls_python = jit(*self._graph)
            loops = any(type(node.op).__name__ == "Scan" for node in toposort(self._graph[1:]))
            if loops or not calls_python:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    function(*arguments)
                return function
        except Exception:  # noqa: BLE001 - whatever Numba cannot do, NumPy is left to try
            pass
        return interpret(*self._graph)

    def __call__(self, points: Array, seeds: Seeds, context: Array) -> Array:
        """Return one flat data set for each seed. A draw that raises is NaN."""
        points, out = np.atleast_2d(points), np.full((seeds.size, self._size), np.nan)
        noise = draw_noise(seeds, *self._counts)
        with self._lock, np.errstate(all="ignore"):
            for row, seed in enumerate(seeds):
                rngs = [np.random.default_rng([seed, index]) for index in range(self._generators)]
                arguments = (np.array(points[row % len(points)]), noise[row], context, *rngs)
                if self._function is None:
                    self._function = self._compile(arguments)
                try:
                    out[row] = self._function(*arguments)
                except Exception as error:  # noqa: BLE001 - counted as a failed refit
                    self.last_error = error
        return out


class CallbackSimulator(Picklable):
    """Simulates through the user's `simulator(rng, point)`."""

    def __init__(
        self,
        simulate: UserSimulator,
        inputs: list[Variable],
        parameters: dict[str, TensorVariable],
        shapes: dict[str, Shape],
        missing: dict[str, tuple[str, Any]],
        latent: list[str],
    ) -> None:
        super().__init__(simulate, inputs, parameters, shapes, missing, latent)
        self._simulate, self._names, self._missing = simulate, list(parameters), missing
        self._values = interpret(inputs, list(parameters.values()))
        self._packing, self._latent = Packing(shapes), latent
        self._lock = threading.Lock()

    def __call__(self, points: Array, seeds: Seeds, context: Array) -> Array:
        """Return one flat data set for each seed."""
        points, out = np.atleast_2d(points), np.empty((seeds.size, self._packing.size))
        with self._lock:
            for row, seed in enumerate(seeds):
                if row < len(points):
                    values = self._values(points[row], context)
                point = {name: np.array(v) for name, v in zip(self._names, values, strict=True)}
                try:
                    out[row] = self._pack(self._simulate(np.random.default_rng(seed), point))
                except KeyError as error:
                    if error.args and error.args[0] in self._latent:
                        raise CalibrationError(
                            f"simulator reads point[{error}], which is latent. It gets "
                            f"{listing(point)}, and must draw the random effects itself."
                        ) from error
                    raise
        return out

    def _pack(self, drawn: Any) -> Array:
        shapes = self._packing.shapes
        if not isinstance(drawn, Mapping):
            raise CalibrationError(
                f"simulator must return a dict with the keys {listing(shapes)}, "
                f"not a {type(drawn).__name__}."
            )
        arrays = {name: as_numbers(name, value) for name, value in drawn.items()}
        for whole, (name, mask) in self._missing.items():
            if whole in arrays and arrays[whole].shape == mask.shape:
                arrays[name] = arrays[whole][~mask].reshape(shapes[name])
        for name, shape in shapes.items():
            if name not in arrays or arrays[name].shape != shape:
                got = f"the shape {arrays[name].shape}" if name in arrays else "nothing"
                raise CalibrationError(
                    f"simulator must return an array of the shape {shape} for '{name}', "
                    f"but it returned {got}."
                )
        return self._packing.pack(arrays)

"""The random values that `prediction_intervals` is asked about, and their kernel."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_calibrate.core.prediction.predictor import Predictor
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import Scalar, scalars_of
from pymc_calibrate.model.backend.graphs import family_of, value_ancestors
from pymc_calibrate.model.backend.native import GraphKernel
from pymc_calibrate.model.graph.fingerprint import digest, wiring
from pymc_calibrate.model.graph.flat import FlatModel, Packing, join
from pymc_calibrate.model.graph.leaks import copied_outcome
from pymc_calibrate.model.simulation.simulator import Rewriter, values_of


class Target(NamedTuple):
    """A graph of the model's variables, in which the effects `anew` are those of a new group.

    A new outcome's rows are `numbered` if they are not the model's, and it may be `uncensored`.
    """

    name: str
    graph: Any
    anew: tuple[Any, ...] = ()
    is_outcome: bool = False
    numbered: bool = False
    uncensored: bool = False


def _check(flat: FlatModel, target: Target) -> None:
    source, (name, graph, anew, is_outcome, *_) = flat.source, target
    read = set(value_ancestors([graph], [*source.free, *source.observed, *source.summed]))
    if graph.owner and family_of(graph.owner.op) == "CategoricalRV":
        raise CalibrationError(
            f"'{name}' is categorical, so its values make no interval. Calibrate the chance of a "
            "category with intervals."
        )
    lost = [rv for rv in source.summed + source.imputed if rv in read and rv not in source.latent]
    if lost := [rv.name for rv in lost if rv not in anew]:
        raise CalibrationError(
            f"'{name}' depends on {listing(lost)}, which the fits sum out or leave out, so it "
            "cannot be simulated with the data. Report its posterior."
        )
    if not is_outcome and read.isdisjoint([*source.latent, *source.predictions]):
        raise CalibrationError(
            f"'{name}' is not random: it reads no random effect and no prediction. It has a fixed "
            "true value, so ask intervals for it."
        )
    if not is_outcome and (outcome := copied_outcome(source, flat.values, graph)):
        raise CalibrationError(
            f"'{name}' reads a copy of the observed values of '{outcome}', as gp.conditional does, "
            "and that would not change with the simulated data. Write it with the variable "
            f"'{outcome}' itself, or report its posterior."
        )


def _as_newcomer(effect: Any, drawn: Any, shape: tuple[int, ...]) -> Any:
    """Widen effects that sum to zero. A new group is no part of the mean that they leave out."""
    if family_of(effect.owner.op) != "ZeroSumNormalRV":
        return drawn
    if effect.owner.op.ndim_supp > 1:
        raise CalibrationError(
            f"'{effect.name}' sums to zero along several axes, so it has no law for a new group. "
            "Add the new value to the model, with no observed=, and name it in var_names."
        )
    return drawn * ((shape[-1] + 1) / (shape[-1] - 1)) ** 0.5


class Targets:
    """Some targets as graphs of the point, the data set, the latent values and noise."""

    def __init__(self, flat: FlatModel, targets: Sequence[Target]) -> None:
        source, self.flat, rewriter = flat.source, flat, Rewriter(flat)
        known = values_of(flat)
        self._noise, self._known, self._graphs = rewriter.noise, known, {}
        self.scalars: list[Scalar] = []
        for target in targets:
            _check(flat, target)
            done = {key: value for key, value in known.items() if key not in target.anew}
            for effect in target.anew:
                [drawn] = rewriter.rewrite([effect], done)
                done[effect] = _as_newcomer(effect, drawn, rewriter.shape(drawn))
            [graph] = rewriter.rewrite([target.graph], done)
            if any(isinstance(item.type, RandomType) for item in value_ancestors([graph])):
                raise CalibrationError(
                    f"'{target.name}' cannot be simulated from fixed random numbers, which the "
                    "search needs. A CustomDist with random=, a rejection sampler or a flat "
                    "distribution cannot. Write it with dist=, or with a usual family."
                )
            shape = rewriter.shape(graph)
            axes = source.axes(target.name, shape)
            if target.numbered:
                del axes[next(iter(axes))]
                axes = {"row": range(shape[0]), **axes}
            own = scalars_of(target.name, axes)
            self._graphs[target.name] = rewriter.or_nan(join([graph])), own
            self.scalars += own

    @property
    def reads_fitted(self) -> bool:
        """Whether any reads the latent values behind the data."""
        return self.flat.latent in set(value_ancestors(x for x, _ in self._graphs.values()))

    def digest(self, scalars: Sequence[Scalar]) -> str:
        """Identify some of the elements."""
        flat, noise = self.flat, [*self._noise.normals, *self._noise.uniforms]
        inputs = [flat.point, flat.latent, flat.dataset, flat.context, *noise]
        names = {item: digest(at, item.type.shape) for at, item in enumerate(inputs)}
        graphs = [graph for graph, _ in self._graphs.values()]
        return digest([scalar.label for scalar in scalars], wiring(graphs, names))

    def predictor(self, scalars: Sequence[Scalar]) -> Predictor:
        """Compile some of the elements."""
        flat = self.flat
        places: dict[Scalar, int] = {}
        names = list(dict.fromkeys(scalar.variable for scalar in scalars))
        for name in names:
            places |= {scalar: len(places) + at for at, scalar in enumerate(self._graphs[name][1])}
        output = join(self._graphs[name][0] for name in names)
        if list(scalars) != list(places):
            output = output[[places[scalar] for scalar in scalars]]
        used, read = set(ancestors([output])), set(value_ancestors([output]))
        parts: list[Mapping[Any, Any]] = [
            *(
                {item: item.type.shape} if item in read else {}
                for item in (flat.dataset, flat.latent)
            ),
            *(
                {k: v for k, v in pool.items() if k in used}
                for pool in (self._noise.normals, self._noise.uniforms)
            ),
        ]
        packing = Packing({key: shape for part in parts for key, shape in part.items()})
        vector = pt.tensor(name="given", dtype="float64", shape=(packing.size,))
        inputs = {item: pt.zeros(item.type.shape) for item in (flat.dataset, flat.latent)}
        inputs |= {key: packing.part(vector, key) for key in packing.shapes}
        inputs |= {key: self._known[key] for key in flat.source.values}
        [output] = graph_replace([output], inputs, strict=False)
        kernel = GraphKernel(
            [flat.point, vector, flat.context], output, len(scalars), "predictions"
        )
        return Predictor(kernel, *(Packing(dict(part)).size for part in parts))

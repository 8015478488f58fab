"""`CompiledModel`: a model's kernels, built once and bound to any data."""

import json
import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import toposort

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.latent.integrated import Hierarchy, IntegratedKernel
from pymc_calibrate.core.latent.sparsity import MOST_LINKED, TooDenseError
from pymc_calibrate.core.native.kernels import Kernel
from pymc_calibrate.core.problem import Problem, Simulator, new_seeds, seeing
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import as_list
from pymc_calibrate.model.backend.native import interpret
from pymc_calibrate.model.front_ends.bambi import OwnFrame, find_bambi, intercept_shifts
from pymc_calibrate.model.front_ends.dims import source_of
from pymc_calibrate.model.graph import density
from pymc_calibrate.model.graph.censoring import find_censoring
from pymc_calibrate.model.graph.expected import check_expected, expected_kernel
from pymc_calibrate.model.graph.fingerprint import (
    behaviour,
    digest,
    is_opaque,
    released_digest,
    wiring,
)
from pymc_calibrate.model.graph.flat import FlatModel
from pymc_calibrate.model.graph.hierarchy import (
    asking_about,
    automatic,
    latent_names,
    missing_predictors,
    with_latent,
)
from pymc_calibrate.model.graph.leaks import check_leaks
from pymc_calibrate.model.graph.observations import read_values
from pymc_calibrate.model.graph.quantities import Reported, Unconstrainer
from pymc_calibrate.model.graph.refusals import check_size, check_structure
from pymc_calibrate.model.graph.source import Censoring, Source, Values
from pymc_calibrate.model.latent.integrand import hierarchy_of
from pymc_calibrate.model.simulation.simulator import (
    CallbackSimulator,
    UserSimulator,
    censored,
    graph_simulator,
    observed_graphs,
)

_log = logging.getLogger("pymc.calibrate")


class Program:
    """The kernels for one set of data shapes. Each is compiled when first needed."""

    def __init__(self, owner: "CompiledModel", source: Source, values: Values) -> None:
        self.owner, self.source = owner, source
        self.flat = flat = FlatModel(self.source, values, owner.jacobian)
        sizes = {str(rv.name): int(np.prod(s)) for rv, s in flat.parameters.shapes.items()}
        check_size(self.source, sizes)
        self._drawn = observed_graphs(flat)
        self.terms = density.log_terms(flat)
        self._reported: dict[str, Reported] = {}

    @cached_property
    def density(self) -> Kernel:
        """The log density and its gradient."""
        return density.density_kernel(self.flat, self.terms)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        """What stands in for `density` in a model with latent variables."""
        return hierarchy_of(self.flat, self.terms)

    @cached_property
    def expected_density(self) -> Kernel:
        """The log density averaged over data, for the expected information."""
        return expected_kernel(self.flat, self.terms)

    @cached_property
    def simulator(self) -> Simulator:
        """The user's simulator, or else the graph's."""
        flat, source = self.flat, self.source
        if self.owner.simulator is None:
            return graph_simulator(flat, self._drawn)
        own = CallbackSimulator(
            self.owner.simulator,
            [flat.point, flat.context],
            {name: self.reported(name).graph for name in self.free_names},
            {str(rv.name): shape for rv, shape in flat.outcomes.shapes.items()},
            {name: (str(rv.name), mask) for name, (rv, mask) in source.missing.items()},
            latent_names(source),
        )
        return censored(flat, own)

    @cached_property
    def unconstrain(self) -> Unconstrainer:
        """The map from the free variables' own values to points."""
        return Unconstrainer(self.flat)

    @property
    def free_names(self) -> list[str]:
        """The names of the parameters."""
        return [str(rv.name) for rv in self.source.free]

    @property
    def names(self) -> list[str]:
        """The names of the parameters and of the Deterministics, but for those that are latent."""
        latent = latent_names(self.source)
        derived = [str(item.name) for item in self.source.deterministics if item.name not in latent]
        return self.free_names + [name for name in derived if name not in self.source.missing]

    def reported(self, name: str) -> Reported:
        """Return a parameter or Deterministic."""
        if name not in self._reported:
            variables = self.source.free + self.source.deterministics
            variable = next(item for item in variables if item.name == name)
            self._reported[name] = Reported(self.flat, variable)
        return self._reported[name]

    @cached_property
    def _interpreted(self) -> Callable[..., list[Array]]:
        flat = self.flat
        inputs = [flat.point, flat.latent, flat.dataset, flat.context]
        return interpret(inputs, flat.lower(list(self.terms.values())))

    def evaluate_terms(self, dataset: Array, context: Array) -> list[Array]:
        """Return each term at the initial point, through NumPy."""
        flat = self.flat
        return self._interpreted(flat.initial_point, flat.initial_latent, dataset, context)

    @cached_property
    def _is_indexed(self) -> bool:
        return any("Advanced" in type(node.op).__name__ for node in toposort(self.terms.values()))

    def check_indices(self, dataset: Array, context: Array) -> None:
        """Refuse an index beyond its array, which compiled code would follow without looking."""
        try:
            with np.errstate(all="ignore"), suppress(ValueError, AssertionError):
                if self._is_indexed:
                    self.evaluate_terms(dataset, context)
        except IndexError as error:
            whole = [name for name, item in self.source.data.items() if "int" in item.type.dtype]
            raise CalibrationError(
                f"An index in {listing(whole) or 'the model'} is out of range: "
                f"{str(error).splitlines()[0]}. Number the groups from 0. For more groups than the "
                "model has, build it on these data."
            ) from None

    def problem(self, values: Values) -> Problem:
        """Bind the kernels to data of these shapes."""
        flat = self.flat
        observed, context = flat.dataset_of(values), flat.context_of(values)
        self.check_indices(observed, context)
        simulator = seeing(self.simulator, observed)
        if not self.source.latent:
            return Problem(self.density, simulator, observed, context, self._can_tie(values))
        try:
            kernel = IntegratedKernel.of(self.hierarchy, observed, context)
        except TooDenseError:
            names = listing(rv.name for rv in self.source.latent)
            raise CalibrationError(
                f"More than {MOST_LINKED} values of {names} "
                "depend on one another, as with two large crossed factors or a latent Gaussian "
                "process, and integrating them out would take too long. Merge levels, or use "
                "pm.gp.HSGP, or pm.ZeroSumNormal in place of subtracting a mean."
            ) from None
        return Problem(kernel, simulator, observed, context, self._can_tie(values))

    def _can_tie(self, values: Values) -> bool:
        """Tell whether a simulated outcome can equal the observed one, whatever its data type."""
        flat, seeds = self.flat, new_seeds(np.random.default_rng(0), 8)
        with np.errstate(all="ignore"):
            simulator = seeing(self.simulator, flat.dataset_of(values))
            drawn = simulator(flat.initial_point, seeds, flat.context_of(values))
            return any(
                np.dtype(rv.dtype).kind != "f"
                or not (drawn[:, where] % 1).any()
                or np.isin(values[rv], drawn[:, where]).all()  # Every row is censored, say.
                for rv, where in flat.outcomes.slices.items()
            )

    def fingerprint(self, values: Values, reported: Iterable[str] = ()) -> str:
        """Digest the model, its simulator and these data, with how some variables are defined."""
        flat, source = self.flat, self.source
        observed, context = flat.dataset_of(values), flat.context_of(values)
        inputs = {item: digest(values[item]) for item in source.values}
        for rv, value in flat.value_vars.items():
            inputs[value] = digest(rv.name, values.get(rv))
        named = {item.name: item for item in source.free + source.deterministics}
        extra = [*source.shifts.values(), *(named[name] for name in reported)]
        graphs = [*self.terms.values(), *flat.at_values(extra, source.free)]
        parts = [self.free_names, list(flat.parameters.shapes.values()), wiring(graphs, inputs)]
        if source.censoring:
            parts.append([observed, [(side.sign, side.limit) for side in source.censoring]])
        if is_opaque(self.terms.values()):
            start = np.append(flat.initial_point, flat.initial_latent)
            cut = [flat.initial_point.size]
            parts.append(
                [
                    behaviour(
                        lambda at: self._interpreted(*np.split(at, cut), observed, context), start
                    )
                ]
            )
        if self.owner.simulator is not None or is_opaque(self._drawn.values()):
            seeds, code = (
                new_seeds(np.random.default_rng(0), 4),
                getattr(self.owner.simulator, "__code__", None),
            )
            simulator = seeing(self.simulator, observed)
            drawn = behaviour(lambda at: simulator(at, seeds, context), flat.initial_point)
            parts.append([drawn, digest(code)])
        return digest(parts)

    @property
    def is_approximate(self) -> bool:
        """Whether the simulation rests on an estimated law, as the guarantee then does."""
        return any(side.limit is None for side in self.source.censoring)

    @property
    def attrs(self) -> dict[str, str | int]:
        """The options in force, in types that netCDF can hold."""
        owner = self.owner
        simulator = getattr(owner.simulator, "__qualname__", type(owner.simulator).__name__)
        imputed = [str(rv.name) for rv in self.source.imputed if rv in self.source.latent]
        estimated = {"censoring": "independent", "guarantee": "approximate"}
        return {
            "jacobian": int(owner.jacobian),
            "information": owner.information,
            "latent": json.dumps(sorted({*owner.latent, *imputed})),
            "simulator": "graph" if owner.simulator is None else simulator,
            "prior_potentials": json.dumps(owner.prior_potentials),
            **(estimated if self.is_approximate else {}),
        }

    def released_fingerprint(self, values: Values) -> str:
        """Return the weaker digest that results of the first release carry."""
        return released_digest(self.flat, list(self.terms.values()), values)


class CompiledModel:
    """A model compiled for calibration. Make one with `compile_model`.

    It keeps the data that the model held at that moment, whatever `pm.set_data` does later. Pass
    other data as `data`: only data of a new shape cost another compilation.

    Attributes
    ----------
    jacobian, information, latent, censoring, simulator, prior_potentials
        The options that it was compiled with. For ``"auto"``, `latent` has the names found.
    """

    def __init__(
        self,
        model: Any,
        *,
        jacobian: bool = True,
        information: str = "observed",
        latent: Sequence[str] | str | None = None,
        censoring: str | None = None,
        simulator: UserSimulator | None = None,
        prior_potentials: Sequence[str] | str | None = None,
        _asked: Iterable[object] = (),
    ) -> None:
        if not isinstance(jacobian, bool | np.bool_):
            raise CalibrationError(f"jacobian must be True or False, not {jacobian!r}.")
        if not isinstance(information, str) or information not in ("observed", "expected"):
            raise CalibrationError(
                f"information must be 'observed' or 'expected', not {information!r}."
            )
        if censoring is not None and not (
            isinstance(censoring, str) and censoring == "independent"
        ):
            raise CalibrationError(f"censoring must be 'independent' or None, not {censoring!r}.")
        if simulator is not None and not callable(simulator):
            raise CalibrationError(
                f"simulator must be a function simulator(rng, point), not {simulator!r}."
            )
        self.jacobian, self.information, self.simulator = bool(jacobian), information, simulator
        self.latent, self.censoring = _names("latent", latent), censoring
        self.prior_potentials = _names("prior_potentials", prior_potentials)

        bambi = find_bambi(model)
        self._model = _resolve(bambi.backend.model if bambi else model)
        self._source = asking_about(source_of(self._model), _asked)
        self._frame = None if bambi is None else OwnFrame(bambi)
        if bambi is not None:
            self._source = replace(self._source, shifts=intercept_shifts(bambi))
        check_structure(self._source, self.prior_potentials, simulator is not None)
        if predictions := [rv.name for rv in self._source.predictions]:
            _log.info("Leaving out %s: no observed variable depends on it.", listing(predictions))
        self._whole = self._source
        self._auto = self.latent == ("auto",) and "auto" not in map(str, self._source.free)
        if self._auto:
            self.latent = _names("latent", automatic(self._source))
            _log.info("latent='auto' finds %s.", listing(self.latent) or "no random effects")
        if missing := missing_predictors(self._source):
            _log.info("Integrating out the missing values %s.", listing(rv.name for rv in missing))
        if (self.latent or missing) and information == "expected":
            raise CalibrationError(
                "The expected information has no formula once "
                f"{listing(self.latent or [rv.name for rv in missing])} is integrated out. Use "
                "information='observed'."
            )
        if self.latent or missing:
            self._source = with_latent(self._source, self.latent)
        if information == "expected":
            check_expected(self._source)
        self._programs: dict[tuple[Any, ...], Program] = {}

    def __repr__(self) -> str:
        source = self._source
        return (
            f"CompiledModel(free: {listing(rv.name for rv in source.free)}; "
            f"observed: {listing(rv.name for rv in source.observed)})"
        )

    def _has_option(self, name: str, value: Any) -> bool:
        given = _names(name, value) if name in ("latent", "prior_potentials") else value
        if name == "latent" and given == ("auto",) and given != self.latent:
            given = self.latent if self._auto else _names(name, automatic(self._whole))
        return bool(given == getattr(self, name))

    def _program(self, values: Values) -> Program:
        """Return the kernels for data of these shapes, after checking the data's roles."""
        censoring: tuple[Censoring, ...] = ()
        if self.simulator is None or self.censoring:
            censoring = find_censoring(self._source, values, bool(self.censoring))
        if self.simulator is None:
            check_leaks(replace(self._whole, censoring=censoring), values)
        data = set(self._source.data.values()) | set(self._source.observed)
        key = tuple(
            values[item].shape if item in data else values[item].tobytes()
            for item in [*self._source.values, *self._source.observed]
        )
        if (key, censoring) not in self._programs:
            source = replace(self._source, censoring=censoring)
            self._programs[key, censoring] = Program(self, source, values)
        return self._programs[key, censoring]

    def _current_values(self) -> Values:
        """Return the data that the model holds now."""
        current = {item: np.array(item.get_value()) for item in self._source.values}  # type: ignore[attr-defined]
        return read_values(self._source, base=current)


def _resolve(model: Any) -> pm.Model:
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise CalibrationError(
                "No model was given and none is in context. Pass the model as the first "
                "argument, or call inside `with model:`."
            )
    if not isinstance(model, pm.Model):
        raise CalibrationError(
            f"model must be a pm.Model, a Bambi model or a CompiledModel, not a "
            f"{type(model).__name__}. The model comes first, then the data."
        )
    return model


def _names(argument: str, names: Any) -> tuple[str, ...]:
    names = [] if names is None else as_list(names)
    texts = tuple(name if isinstance(name, str) else getattr(name, "name", None) for name in names)
    if not all(isinstance(text, str) for text in texts):
        raise CalibrationError(f"{argument} must be a list of names, not {names!r}.")
    return tuple(sorted(set(texts)))  # type: ignore[arg-type]

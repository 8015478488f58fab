"""A model's kernels for data of one shape."""

import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from pytensor.graph.traversal import toposort

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.latent.hierarchies import Hierarchy
from pymc_calibrate.core.latent.integrated import IntegratedKernel
from pymc_calibrate.core.latent.sparsity import MOST_LINKED, TooDenseError
from pymc_calibrate.core.native.kernels import Kernel
from pymc_calibrate.core.problem import Problem, Simulator, conditioned_on, new_seeds
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.backend.graphs import value_ancestors
from pymc_calibrate.model.backend.native import interpret
from pymc_calibrate.model.derived.expressions import Expression
from pymc_calibrate.model.graph import density
from pymc_calibrate.model.graph.expected import expected_kernel
from pymc_calibrate.model.graph.fingerprint import (
    behaviour,
    digest,
    is_opaque,
    released_digest,
    wiring,
)
from pymc_calibrate.model.graph.flat import FlatModel
from pymc_calibrate.model.graph.hierarchy import latent_names
from pymc_calibrate.model.graph.quantities import Reported, Unconstrainer
from pymc_calibrate.model.graph.refusals import check_size
from pymc_calibrate.model.graph.source import Source, Values
from pymc_calibrate.model.kinks import with_round_hinges, with_round_peaks
from pymc_calibrate.model.latent.integrand import hierarchy_of
from pymc_calibrate.model.latent.quadrature import with_tabulated_rows
from pymc_calibrate.model.latent.summed import log_terms
from pymc_calibrate.model.latent.zeros import with_integrated_zeros
from pymc_calibrate.model.simulation.simulator import (
    CallbackSimulator,
    censored,
    graph_simulator,
    observed_graphs,
)
from pymc_calibrate.model.widened import widened

if TYPE_CHECKING:
    from pymc_calibrate.model.compiled import PreparedModel

Terms = Callable[["Program"], dict[Any, Any]]


class Program:
    """The kernels for one set of data shapes. Each is compiled when first needed.

    `terms` may give other log densities than those that the fits usually see.
    """

    def __init__(
        self, owner: "PreparedModel", source: Source, values: Values, terms: Terms | None = None
    ) -> None:
        self.owner, self.options, self.source = owner, owner.options, source
        self.flat = flat = FlatModel(self.source, values, self.options.jacobian)
        sizes = {str(rv.name): int(np.prod(s)) for rv, s in flat.parameters.shapes.items()}
        check_size(self.source, sizes)
        self._drawn = observed_graphs(flat)
        self._exact = exact = density.exact_logps(flat)
        self._hinged = with_round_peaks(flat, exact)
        fitted = with_round_hinges(flat, self._hinged)
        self.is_rounded, self.has_hinges = fitted != exact, fitted != self._hinged
        self._with_effects = with_integrated_zeros(flat, fitted)
        fitted = (not terms and with_tabulated_rows(flat, fitted)) or self._with_effects
        self.is_altered = fitted != self._hinged
        self.terms = terms(self) if terms else log_terms(flat, fitted)
        self._reported: dict[Any, Reported] = {}
        self.predictors: dict[str, Any] = {}  # The kernels of random targets.
        self.residuals: dict[Any, Any] = {}  # Those of the checks of fit, by observed variable.
        self.standardised: dict[Any, Any] = {}  # The same, by random effect.
        self.joined: dict[Any, Any] = {}  # The kernels of simultaneous scalars.

    def _with_terms(self, terms: Terms) -> "Program":
        return Program(self.owner, self.source, self.flat.values, terms)

    @cached_property
    def _sharp(self) -> "Program":
        return self._with_terms(lambda own: log_terms(own.flat, own._hinged))

    @cached_property
    def widened(self) -> "Program":
        """The same under a much wider prior. Its fits can draw the effects, given the data."""
        return self._with_terms(
            lambda own: widened(own.flat, log_terms(own.flat, own._with_effects))
        )

    def exact_density(self, values: Values) -> Kernel | None:
        """Return the density with all of its kinks, if the fits see any rounded."""
        if not self.is_rounded:
            return None
        exact = self._with_terms(lambda own: log_terms(own.flat, own._exact))
        return exact.problem(values).density

    def sharpened(self, problem: Problem, values: Values) -> Problem:
        """Give a problem the simulator's density, with sharp hinges and its zeros as written."""
        return replace(problem, density=self._sharp.problem(values).density)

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
        if self.options.simulator is None:
            return graph_simulator(flat, self._drawn)
        own = CallbackSimulator(
            self.options.simulator,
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
            self._reported[name] = Reported(self.flat, name, variable)
        return self._reported[name]

    def added(self, expression: Expression) -> Reported:
        """Return one of a call's quantities."""
        if (key := (expression.name, expression.given)) not in self._reported:
            self._reported[key] = Reported(self.flat, expression.name, expression.graph)
        return self._reported[key]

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
    def has_effects(self) -> bool:
        """Whether any latent variable is left to integrate out."""
        values = {self.flat.value_vars[rv] for rv in self.source.latent}
        return not values.isdisjoint(value_ancestors(self.terms.values()))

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
        simulator = conditioned_on(self.simulator, observed)
        kernel = self._integrated(observed, context) if self.has_effects else self.density
        ties, approximate = self._can_tie(values), bool(self.source.latent)
        return Problem(kernel, simulator, observed, context, ties, approximate=approximate)

    def _integrated(self, observed: Array, context: Array) -> Kernel:
        try:
            return IntegratedKernel.of(self.hierarchy, observed, context)
        except TooDenseError:
            names = listing(rv.name for rv in self.source.latent)
            raise CalibrationError(
                f"More than {MOST_LINKED} values of {names} "
                "depend on one another, as with two large crossed factors or a latent Gaussian "
                "process, and integrating them out would take too long. Merge levels, or use "
                "pm.gp.HSGP, or pm.ZeroSumNormal in place of subtracting a mean."
            ) from None

    def _can_tie(self, values: Values) -> bool:
        """Tell whether a simulated outcome can equal the observed one, whatever its data type."""
        flat, seeds = self.flat, new_seeds(np.random.default_rng(0), 8)
        with np.errstate(all="ignore"):
            simulator = conditioned_on(self.simulator, flat.dataset_of(values))
            drawn = simulator(flat.initial_point, seeds, flat.context_of(values))
            return any(
                np.dtype(rv.dtype).kind != "f"
                or not (drawn[:, where] % 1).any()
                or np.isin(values[rv], drawn[:, where]).all()  # Every row is censored, say.
                for rv, where in flat.outcomes.slices.items()
            )

    @cached_property
    def _as_written(self) -> list[Any]:
        """The terms that digests read, so that no better way to fit them disowns a result."""
        return list(log_terms(self.flat, self._exact).values())

    def _digests(self, values: Values) -> dict[Any, str]:
        inputs = {item: digest(values[item]) for item in self.source.values}
        for rv, value in self.flat.value_vars.items():
            inputs[value] = digest(rv.name, values.get(rv))
        return inputs

    def definition(self, expression: Expression, values: Values) -> str:
        """Digest a quantity, with the data that it reads."""
        flat, function = self.flat, self.added(expression).values
        graphs, context = (
            flat.at_values([expression.graph], self.source.free),
            flat.context_of(values),
        )
        parts = wiring(graphs, self._digests(values))
        if is_opaque(graphs):
            parts.append(behaviour(lambda at: function(at[None], context), flat.initial_point))
        return digest(parts)

    def fingerprint(self, values: Values, reported: Iterable[str] = ()) -> str:
        """Digest the model, its simulator and these data, with how some variables are defined."""
        flat, source = self.flat, self.source
        observed, context = flat.dataset_of(values), flat.context_of(values)
        inputs = self._digests(values)
        named = {item.name: item for item in source.free + source.deterministics}
        extra = [*source.shifts.values(), *(named[name] for name in reported)]
        graphs = [*self._as_written, *flat.at_values(extra, source.free)]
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
        if self.options.simulator is not None or is_opaque(self._drawn.values()):
            seeds, code = (
                new_seeds(np.random.default_rng(0), 4),
                getattr(self.options.simulator, "__code__", None),
            )
            simulator = conditioned_on(self.simulator, observed)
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
        options = self.options
        simulator = getattr(options.simulator, "__qualname__", type(options.simulator).__name__)
        imputed = [str(rv.name) for rv in self.source.imputed if rv in self.source.redrawn]
        estimated = {"censoring": "independent", "guarantee": "approximate"}
        return {
            "jacobian": int(options.jacobian),
            "information": options.information,
            "latent": json.dumps(sorted({*options.latent, *imputed})),
            "simulator": "graph" if options.simulator is None else simulator,
            "prior_potentials": json.dumps(options.prior_potentials),
            **(estimated if self.is_approximate else {}),
        }

    def released_fingerprint(self, values: Values) -> str:
        """Return the weaker digest that results of the first release carry."""
        return released_digest(self.flat, self._as_written, values)

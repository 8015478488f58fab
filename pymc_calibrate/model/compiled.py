"""`CompiledModel`: a model's kernels, built once and bound to any data."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import as_list
from pymc_calibrate.model.derived.expressions import read_quantities
from pymc_calibrate.model.design import with_outcomes
from pymc_calibrate.model.front_end import front_end_of
from pymc_calibrate.model.graph.censoring import find_censoring
from pymc_calibrate.model.graph.expected import check_expected
from pymc_calibrate.model.graph.hierarchy import (
    asking_about,
    automatic,
    missing_predictors,
    with_latent,
)
from pymc_calibrate.model.graph.leaks import check_leaks
from pymc_calibrate.model.graph.observations import read_values
from pymc_calibrate.model.graph.refusals import check_continuous, check_structure
from pymc_calibrate.model.graph.source import Censoring, Values
from pymc_calibrate.model.latent.starts import with_starts
from pymc_calibrate.model.latent.states import check_finite
from pymc_calibrate.model.program import Program
from pymc_calibrate.model.simulation.simulator import UserSimulator

_log = logging.getLogger("pymc.calibrate")


@dataclass
class ModelOptions:
    """The arguments that say how a model is compiled, checked. `calibrate` documents them."""

    jacobian: bool = True
    information: str = "observed"
    latent: Any = None
    censoring: str | None = None
    simulator: Any = None
    prior_potentials: Any = None

    def __post_init__(self) -> None:
        jacobian, information = self.jacobian, self.information
        censoring, simulator = self.censoring, self.simulator
        if not isinstance(jacobian, bool | np.bool_):
            raise CalibrationError(f"jacobian must be True or False, not {jacobian!r}.")
        if not isinstance(information, str) or information not in ("observed", "expected"):
            raise CalibrationError(
                f"information must be 'observed' or 'expected', not {information!r}."
            )
        if not isinstance(censoring, str | None) or censoring not in (None, "independent"):
            raise CalibrationError(f"censoring must be 'independent' or None, not {censoring!r}.")
        if simulator is not None and not callable(simulator):
            raise CalibrationError(
                f"simulator must be a function simulator(rng, point), not {simulator!r}."
            )
        self.jacobian, self.latent = bool(jacobian), _names("latent", self.latent)
        self.prior_potentials = _names("prior_potentials", self.prior_potentials)


def _names(argument: str, names: Any) -> tuple[str, ...]:
    names = [] if names is None else as_list(names)
    texts = tuple(name if isinstance(name, str) else getattr(name, "name", None) for name in names)
    if not all(isinstance(text, str) for text in texts):
        raise CalibrationError(f"{argument} must be a list of names, not {names!r}.")
    return tuple(sorted(set(texts)))  # type: ignore[arg-type]


class PreparedModel:
    """`whole` is the model as it was written, and `source` has its latent variables set apart.

    `asked` are the names that a call asks about, and `held` those that it gives values to. A plan
    may name `outcomes` among the free variables.
    """

    def __init__(
        self,
        model: Any,
        options: ModelOptions,
        asked: Iterable[object] = (),
        quantities: Any = None,
        held: Sequence[object] = (),
        outcomes: tuple[str, ...] | None = None,
    ) -> None:
        self.front_end = front_end_of(model)
        source = self.front_end.source()
        source = source if outcomes is None else with_outcomes(source, outcomes)
        graphs = [expression.graph for expression in read_quantities(source, quantities)]
        self.whole = source = asking_about(source, [*asked, *held], graphs)
        check_structure(source, options.prior_potentials, options.simulator is not None)
        self._auto = options.latent == ("auto",) and "auto" not in map(str, source.free)
        if self._auto:
            options = replace(options, latent=automatic(source, bool(held)))
        missing = [rv.name for rv in missing_predictors(source)]
        if (options.latent or missing) and options.information == "expected":
            raise CalibrationError(
                "The expected information has no formula once "
                f"{listing(options.latent or missing)} is integrated out. Use "
                "information='observed'."
            )
        self.options = options
        self.source = with_latent(source, options.latent) if options.latent or missing else source
        if options.simulator is None:  # The user's own draws the whole series.
            self.source = with_starts(self.source, held)
        check_finite(self.source)
        check_continuous(self.source)
        if options.information == "expected":
            check_expected(self.source)
        self.programs: dict[tuple[Any, ...], Program] = {}

    def log(self) -> None:
        """Say which variables are no parameters."""
        if predictions := [rv.name for rv in self.whole.predictions]:
            _log.info("Leaving out %s: no observed variable depends on it.", listing(predictions))
        if self._auto:
            _log.info(
                "latent='auto' finds %s.", listing(self.options.latent) or "no random effects"
            )
        if starts := [rv.name for rv in self.source.starts.values()]:
            _log.info("The diffuse start of a latent series is a parameter: %s.", listing(starts))
        if missing := [rv.name for rv in missing_predictors(self.whole)]:
            _log.info("Integrating out the missing values %s.", listing(missing))

    def check_options(self, given: Mapping[str, Any]) -> None:
        """Refuse a call's options where they are not those that it was compiled with."""
        for name, own in vars(self.options).items():
            if given.get(name) is None:
                continue
            value = getattr(ModelOptions(**{name: given[name]}), name)
            if name == "latent" and value == ("auto",) and value != own:
                value = own if self._auto else ModelOptions(latent=automatic(self.whole)).latent
            if value != own:
                raise CalibrationError(
                    f"{name}={given[name]!r} differs from what the model was compiled with "
                    f"({own!r}). Pass it to compile_model."
                )

    def program(self, values: Values) -> Program:
        """Return the kernels for data of these shapes, after checking the data's roles."""
        censoring: tuple[Censoring, ...] = ()
        if self.options.simulator is None or self.options.censoring:
            censoring = find_censoring(self.source, values, bool(self.options.censoring))
        if self.options.simulator is None:
            check_leaks(replace(self.whole, censoring=censoring), values)
        return self.laid_out(values, censoring)

    def laid_out(self, values: Values, censoring: tuple[Censoring, ...]) -> Program:
        """Return the kernels for data of these shapes, with these bounds replaced by flags."""
        data = {*self.source.data.values(), *self.source.observed} - self.source.baked_in
        key = tuple(
            values[item].shape if item in data else values[item].tobytes()
            for item in [*self.source.values, *self.source.observed]
        )
        if (key, censoring) not in self.programs:
            source = replace(self.source, censoring=censoring)
            self.programs[key, censoring] = Program(self, source, values)
        return self.programs[key, censoring]

    def current_values(self) -> Values:
        """Return the data that the model holds now."""
        current = {item: np.array(item.get_value()) for item in self.source.values}  # type: ignore[attr-defined]
        return read_values(self.source, base=current)


class CompiledModel:
    """A model compiled for calibration. Make one with `compile_model`.

    It keeps the data that the model held at that moment, whatever `pm.set_data` does later. Pass
    other data as `data`: only data of a new shape cost another compilation.

    Attributes
    ----------
    jacobian, information, latent, censoring, simulator, prior_potentials
        The options that it was compiled with. For ``"auto"``, `latent` has the names found.
    """

    jacobian: bool
    information: str
    latent: tuple[str, ...]
    censoring: str | None
    simulator: UserSimulator | None
    prior_potentials: tuple[str, ...]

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
    ) -> None:
        given = jacobian, information, latent, censoring, simulator, prior_potentials
        self._prepared = PreparedModel(model, ModelOptions(*given))
        self._prepared.log()
        vars(self).update(vars(self._prepared.options))

    def __repr__(self) -> str:
        source = self._prepared.source
        return (
            f"CompiledModel(free: {listing(rv.name for rv in source.free)}; "
            f"observed: {listing(rv.name for rv in source.observed)})"
        )


def prepared_in(model: Any) -> PreparedModel | None:
    """Return what a compiled model stands for, or None for any other. Nothing else opens one."""
    return model._prepared if isinstance(model, CompiledModel) else None

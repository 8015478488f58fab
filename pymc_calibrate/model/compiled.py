"""`CompiledModel`: a model's kernels, built once and bound to any data."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import as_list
from pymc_calibrate.model.derived.expressions import read_quantities
from pymc_calibrate.model.front_ends.bambi import OwnFrame, find_bambi, intercept_shifts
from pymc_calibrate.model.front_ends.dims import source_of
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
from pymc_calibrate.model.graph.refusals import check_structure
from pymc_calibrate.model.graph.source import Censoring, Values
from pymc_calibrate.model.program import Program
from pymc_calibrate.model.simulation.simulator import (
    UserSimulator,
)

_log = logging.getLogger("pymc.calibrate")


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
        _quantities: Any = None,
        _held: Sequence[object] = (),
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

        self._bambi = bambi = find_bambi(model)
        self._model = resolved(bambi.backend.model if bambi else model)
        source = source_of(self._model)
        graphs = [expression.graph for expression in read_quantities(source, _quantities)]
        self._source = asking_about(source, [*_asked, *_held], graphs)
        self._frame = None if bambi is None else OwnFrame(bambi)
        if bambi is not None:
            self._source = replace(self._source, shifts=intercept_shifts(bambi))
        check_structure(self._source, self.prior_potentials, simulator is not None)
        if predictions := [rv.name for rv in self._source.predictions]:
            _log.info("Leaving out %s: no observed variable depends on it.", listing(predictions))
        self._whole = self._source
        self._auto = self.latent == ("auto",) and "auto" not in map(str, self._source.free)
        if self._auto:
            self.latent = _names("latent", automatic(self._source, bool(_held)))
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


def resolved(model: Any) -> pm.Model:
    """Return the model that was given, or else the one in context."""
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

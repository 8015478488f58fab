"""Which checks a model gets, and why any is left out."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import numpy as np

from pymc_calibrate.core.adequacy.discrepancies import USUAL
from pymc_calibrate.core.adequacy.statistic import (
    Adequacy,
    Discrepancy,
    Fitted,
    OfEffects,
    OfResiduals,
)
from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.native.kernels import Kernel
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.backend.graphs import family_of
from pymc_calibrate.model.derived.outcome import outcomes_of
from pymc_calibrate.model.derived.residuals import (
    Described,
    NoResidualsError,
    described,
    own_values,
    standardised,
)
from pymc_calibrate.model.graph.fingerprint import digest
from pymc_calibrate.model.graph.flat import FlatModel, Packing
from pymc_calibrate.model.graph.hierarchy import group_effects
from pymc_calibrate.model.graph.shrinkage import hyperparameters
from pymc_calibrate.model.program import Program
from pymc_calibrate.run.analysis import Analysis

_FEWEST = 5  # Rows or groups. Fewer have no shape to check.
_FITTED = 0.5  # Of a mean square's spread without a refit. The model fits one that varies less.
_STILL = 1e-6  # The usual checks have no units, and one that varies less says nothing.
_NEAR_NORMAL = ("NormalRV", "LogNormalRV", "ZeroSumNormalRV", "MvNormalRV")

_WIDER = {"Poisson": "NegativeBinomial", "Binomial": "BetaBinomial"}
_REMEDIES = {
    "overdispersion": "a free scale, a random effect, or a missing predictor",
    "underdispersion": "a family with less spread, or a check for repeated rows",
    "extra_zeros": "a zero-inflated or hurdle family",
    "skewness": "a skewed family, such as LogNormal or Gamma",
    "outliers": "a check of the extreme rows, or a family with heavy tails, such as StudentT",
    "curvature": "a curved term, such as a spline, or another link",
    "changing_spread": "a scale that depends on the predictors, or a log scale",
    "dependence": "a random effect for rows that belong together, or a time series",
    "effects": "StudentT effects, or a predictor of the groups",
}


class Check(NamedTuple):
    """A row of the table: its discrepancy, what it is of, and the usual remedy if it fails."""

    name: str
    discrepancy: Discrepancy
    remedy: str = ""
    left: float = 0.0  # For a mean square: the share of its rows that fitting the means leaves.


@dataclass(frozen=True, eq=False)
class _Own:
    """A user's function of the observations and the parameters, both by name."""

    function: Callable[[dict[str, Any], dict[str, Any]], Any]
    outcomes: Packing
    parameters: Packing
    kernel: Kernel
    faults: set[str] = field(default_factory=set)  # The first, if it has given no finite number.

    def each(self, fitted: Fitted) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        values = self.kernel(fitted.points, [0.0], fitted.problem.context)
        for rows in zip(fitted.datasets.copy(), values, strict=True):
            first, second = (
                {
                    name: row[at].reshape(packing.shapes[name])[()]
                    for name, at in packing.slices.items()
                }
                for row, packing in zip(rows, (self.outcomes, self.parameters), strict=True)
            )
            yield first, second

    def __call__(self, fitted: Fitted) -> Array:
        found = np.full(len(fitted.points), np.nan)
        for row, arguments in enumerate(self.each(fitted)):
            try:
                found[row] = np.asarray(self.function(*arguments)).item()
                fault = None if np.isfinite(found[row]) else f"returned {found[row]}"
            except Exception as error:  # noqa: BLE001 - counted as a failed refit
                fault = f"raised {type(error).__name__}: {error}"
            if fault and not self.faults:
                self.faults.add(fault)
        return found


def checked_functions(discrepancies: Any) -> dict[str, Any]:
    """Refuse what is no mapping of names to functions."""
    given = {} if discrepancies is None else discrepancies
    if not isinstance(given, Mapping) or not all(
        isinstance(k, str) and callable(f) for k, f in given.items()
    ):
        raise CalibrationError(
            "discrepancies must be {name: function}, where function(observations, point) is large "
            f"for a poor fit, not {discrepancies!r}."
        )
    return dict(given)


def _observations(flat: FlatModel) -> Packing:
    """Name the parts of a data set: the outcomes, and the flags of independent censoring."""
    names = {rv: name for name, rv in outcomes_of(flat.source).items()}
    shapes, sides = flat.outcomes.shapes, flat.source.censoring
    parts = {names[rv]: shape for rv, shape in shapes.items()}
    for side in sides:
        both = sum(other.rv is side.rv for other in sides) > 1
        ending = ("_above" if side.sign > 0 else "_below") * both
        parts[f"{names[side.rv]}_censored{ending}"] = shapes[side.rv]
    return Packing(parts)


def _own(program: Program, fit: Fit, functions: Mapping[str, Any]) -> Iterator[Check]:
    flat, reported = program.flat, [program.reported(name) for name in program.free_names]
    parameters = Packing({item.name: item.shape for item in reported})
    outcomes = _observations(flat)
    kernel = own_values(flat, [item.graph for item in reported], parameters.size)
    for name, function in functions.items():
        own = _Own(function, outcomes, parameters, kernel)
        [arguments] = own.each(Fitted(fit.problem, fit.point[None], fit.problem.observed[None]))
        try:
            value = np.asarray(function(*arguments))
        except Exception as error:
            raise CalibrationError(
                f"The discrepancy '{name}' raised {type(error).__name__}: {error}. It gets a dict "
                f"of the observations, {listing(outcomes.shapes)}, and one of the parameters, "
                f"{listing(parameters.shapes)}."
            ) from error
        if value.size != 1 or value.dtype.kind not in "fiub" or not np.isfinite(value).all():
            raise CalibrationError(
                f"The discrepancy '{name}' must return one finite number, and returned "
                f"{value!r:.60}. Reduce it, as with a sum or a maximum."
            )
        yield Check(name, own)


def _reason(check: str, found: Described, means: Array) -> str | None:
    """Say why a usual check does not apply. Zeros are for counts alone, which needs no saying."""
    rows, levels = means.size, np.unique(means).size
    if found.kind == "binary" and check not in ("outliers", "curvature", "dependence"):
        return "a binary outcome's mean fixes its shape"
    if found.kind == "categorical" and check != "dependence":
        return "categories have no scale"
    if rows < _FEWEST and check not in (
        "overdispersion",
        "underdispersion",
        "extra_zeros",
        "outliers",
    ):
        return "there are too few rows"
    if check in ("curvature", "changing_spread") and levels < 2:
        return "all rows have one mean"
    saturated = check == "curvature" and levels <= max(found.freedom, 2)
    return "the model fits each of the distinct means" if saturated else None


def _usual(analysis: Analysis, fit: Fit, left_out: dict[str, str]) -> Iterator[Check]:
    program, inputs = analysis.program, digest(analysis.context)
    outcomes = outcomes_of(program.source)
    fitted = Fitted(fit.problem, fit.point[None], fit.problem.observed[None])
    for name, rv in outcomes.items():
        try:
            if program.residuals.get(rv, [None])[0] != inputs:
                program.residuals[rv] = inputs, described(program.flat, rv, analysis.values)
        except NoResidualsError as error:
            left_out[f"the residuals of '{name}'"] = str(error)
            continue
        found, ending = program.residuals[rv][1], f" ({name})" * (len(outcomes) > 1)
        [means] = fitted.residuals(found.outcome).means
        for check, function in USUAL.items():
            if check == "extra_zeros" and found.kind != "count":
                continue
            if reason := _reason(check, found, means):
                left_out[check + ending] = reason
                continue
            wider = _WIDER.get(found.family) if check in ("overdispersion", "outliers") else None
            remedy = f"a {wider} in place of the {found.family}" if wider else _REMEDIES[check]
            left = max(means.size - found.freedom, 1) / means.size
            own = OfResiduals(found.outcome, function).of
            yield Check(check + ending, own, remedy, left * (check == "overdispersion"))


def _of_effects(program: Program, left_out: dict[str, str]) -> Iterator[Check]:
    effects, groups = program.flat.effects, group_effects(program.owner.whole)
    for rv in program.source.latent:
        name, family = f"effects ({rv.name})", family_of(rv.owner.op)
        places = np.arange(effects.size)[effects.slices[rv]].reshape(effects.shapes[rv])
        transformed = program.source.transforms.get(rv) and family != "LogNormalRV"
        if rv not in groups or family not in _NEAR_NORMAL or transformed:
            left_out[name] = "only independent Normal effects of groups have a check"
        elif max(places.shape, default=0) < _FEWEST:
            left_out[name] = "there are too few groups"
        else:  # The longest axis runs over the groups, and each kind of effect has its own check.
            rows = np.moveaxis(places, int(np.argmax(places.shape)), -1).reshape(
                -1, max(places.shape)
            )
            if rv not in program.standardised:
                program.standardised[rv] = standardised(program.flat, rv)
            for at, row in enumerate(rows):
                own = name if len(rows) == 1 else f"effects ({rv.name}, {at})"
                yield Check(own, OfEffects(row, program.standardised[rv]).of, _REMEDIES["effects"])


def _refuse_useless(name: str, faults: set[str], value: float, spread: float) -> None:
    for fault in faults:
        raise CalibrationError(
            f"On a data set that was simulated from the model, the discrepancy '{name}' {fault}. "
            "Make it return a finite number for any data."
        )
    if not spread > 1e-9 * abs(value):
        raise CalibrationError(
            f"The discrepancy '{name}' is {value:g} in the observed and in all simulated data, so "
            "it checks nothing. Make it read the observations."
        )


def _none_applies(left_out: Mapping[str, str]) -> CalibrationError:
    reasons = "; ".join(f"{name}, since {why}" for name, why in left_out.items())
    return CalibrationError(
        f"No usual check applies. Left out: {reasons}. Pass your own in discrepancies."
    )


def choose(
    analysis: Analysis, fit: Fit, functions: Mapping[str, Any]
) -> tuple[list[Check], Adequacy, dict[str, str]]:
    """Return the checks, their statistic, and the reason for each that is left out."""
    left_out: dict[str, str] = {}
    own = list(_own(analysis.program, fit, functions)) if functions else []
    checks = [*_usual(analysis, fit, left_out), *_of_effects(analysis.program, left_out)]
    if taken := [name for name in [*left_out, *(c.name for c in checks)] if name in functions]:
        raise CalibrationError(f"'{taken[0]}' is the name of a usual check. Give yours another.")
    checks += own
    if not checks:
        raise _none_applies(left_out)
    trial = Adequacy(fit, [check.discrepancy for check in checks])
    for at, check in enumerate(checks):
        draws, value = trial.pilot[:, at], trial.values[at]
        spread = np.nanstd(np.append(draws, value))
        if isinstance(check.discrepancy, _Own):
            _refuse_useless(check.name, check.discrepancy.faults, value, spread)
        elif np.isnan(value):
            left_out[check.name] = "it could not be computed"
        elif spread < _STILL and np.isfinite(draws).any():
            left_out[check.name] = "it does not vary"
        elif np.nanvar(draws) < _FITTED**2 * check.left * np.nanvar(trial.unfitted[:, at]):
            pair = check.name, check.name.replace("over", "under", 1)
            left_out |= dict.fromkeys(pair, "the model fits the spread itself")
    if not (kept := [check for check in checks if check.name not in left_out]):
        raise _none_applies(left_out)
    if len(kept) < len(checks):
        trial = Adequacy(fit, [check.discrepancy for check in kept])
    return kept, trial, left_out


def check_freedom(program: Program) -> None:
    """Refuse a model that can fit any data."""
    flat = program.flat
    firm = sum(prod(flat.parameters.shapes[rv]) for rv in hyperparameters(program.source))
    cells = sum(
        prod(flat.outcomes.shapes[rv][:-1])
        for rv in flat.source.observed
        if "Multinomial" in family_of(rv.owner.op)
    )
    if (values := flat.outcomes.size - cells) <= (count := flat.parameters.size - firm):
        raise CalibrationError(
            f"The model has {count} parameters for {values} free observed values, so no degrees of "
            "freedom are left to check it with. Pass the data row by row, or check a simpler model."
        )

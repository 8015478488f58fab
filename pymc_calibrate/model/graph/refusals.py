"""Forms of model that cannot be calibrated, recognised before anything is compiled."""

from collections.abc import Sequence
from typing import Any

from pytensor.graph.traversal import ancestors

from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import may_name
from pymc_calibrate.model.backend.graphs import family_of, is_real, value_ancestors
from pymc_calibrate.model.graph.censoring import REWRITE
from pymc_calibrate.model.graph.hierarchy import latent_advice, with_latent
from pymc_calibrate.model.graph.source import Source

MOST_PARAMETERS = 500

_CENSORED = f"For censored times, write one {REWRITE}. Interval censoring is not supported."

_INEXACT = {
    "MinibatchRandomVariable": ("total_size", "Drop total_size and use all the data"),
    "MinibatchOp": ("pm.Minibatch", "Use all the data in place of the minibatches"),
    "MinibatchIndexRV": ("pm.Minibatch", "Use all the data in place of the minibatches"),
    "SimulatorRV": ("pm.Simulator", "Write the model with a distribution that has a logp"),
    "BARTRV": ("BART", "Use a parametric mean, such as a spline"),
}


def check_structure(source: Source, prior_potentials: Sequence[str], simulated: bool) -> None:
    """Refuse a model by name. `simulated` says that the user brings a simulator."""
    potentials = [str(potential.name) for potential in source.potentials]
    if not source.observed:
        hint = f" A Potential cannot be simulated in its place. {_CENSORED}" if potentials else ""
        raise CalibrationError(
            "The model has no observed variable, so there is nothing to simulate. "
            f"Give the outcome's distribution its data with observed=.{hint}"
        )
    _check_exact(source)
    if not source.free and source.predictions:
        raise CalibrationError(
            f"No observed variable depends on {listing(source.left_out)}, so there is nothing to "
            "calibrate. Use the parameters in the outcome's distribution."
        )
    if not source.free:
        raise CalibrationError(
            "The model has no free variable, so there is nothing to calibrate. "
            "Give its parameters priors."
        )
    if not any(map(is_real, source.free)):
        raise CalibrationError(
            f"The free variables {listing(rv.name for rv in source.free)} are discrete, and only "
            "continuous parameters can be calibrated. Report their posterior."
        )
    if single := [rv.name for rv in source.free if is_real(rv) and rv.dtype != "float64"]:
        raise CalibrationError(
            f"The free variables {listing(single)} are not float64, which is too coarse for "
            "refitting. Build the model with pytensor.config.floatX = 'float64'."
        )
    _check_potentials(source, prior_potentials)
    _check_imputed(source)
    _check_priors(source)
    if not simulated:
        _check_random(source)


def check_continuous(source: Source) -> None:
    """Refuse discrete variables that are left among the parameters."""
    if discrete := [str(rv.name) for rv in source.free if not is_real(rv)]:
        with_latent(source, discrete)  # It refuses those that the remedy would not help.
        raise CalibrationError(
            f"The free variables {listing(discrete)} are discrete, and refitting needs a gradient. "
            "Pass latent='auto', or name them in latent. They are then summed out of the fit, and "
            "drawn anew with each simulated data set."
        )


def explain_left_out(source: Source, name: str) -> None:
    """Refuse a prediction, a Deterministic of one, or an element of either."""
    for variable in source.predictions + source.predicted:
        if may_name(name, variable.name):
            causes = [rv.name for rv in source.predictions if rv in set(ancestors([variable]))]
            cause = (
                "" if variable in source.predictions else f" depends on {listing(causes)}, which"
            )
            raise CalibrationError(
                f"'{variable.name}'{cause} feeds no observed variable, so it is a prediction and "
                "no parameter: it has no true value behind the data for an interval to cover. "
                "Ask prediction_intervals for it, or calibrate a Deterministic of the parameters "
                f"({listing(rv.name for rv in source.free)}), such as a mean."
            )


def check_size(source: Source, sizes: dict[str, int]) -> None:
    """Refuse a model with too many free scalars."""
    if (total := sum(sizes.values())) > MOST_PARAMETERS:
        largest = max(sizes, key=sizes.__getitem__)
        guess = f"If those are random effects, integrate them out with latent=['{largest}']."
        raise CalibrationError(
            f"The model has {total} free scalars, of which '{largest}' has {sizes[largest]}, and "
            f"the limit is {MOST_PARAMETERS}. {latent_advice(source) or guess}"
        )


def _operations(graphs: Sequence[Any], source: Source, own: Any) -> list[Any]:
    others = [rv for rv in source.free + source.observed if rv is not own]
    return [
        item.owner.op for item in ancestors(graphs, others) if item.owner and item not in others
    ]


def _check_exact(source: Source) -> None:
    for rv in source.free + source.observed:
        for op in _operations([rv, source.observations.get(rv, rv)], source, rv):
            for kind in type(op).__mro__:
                if kind.__name__ in _INEXACT:
                    cause, remedy = _INEXACT[kind.__name__]
                    raise CalibrationError(
                        f"'{rv.name}' uses {cause}, so there is no exact likelihood to refit. "
                        f"{remedy}."
                    )


def _check_potentials(source: Source, declared: Sequence[str]) -> None:
    names = [str(potential.name) for potential in source.potentials]
    if unknown := [name for name in declared if name not in names]:
        raise CalibrationError(
            f"prior_potentials has {listing(unknown)}, which is no Potential of the model. "
            f"It has {listing(names) or 'none'}."
        )
    if undeclared := [name for name in names if name not in declared]:
        raise CalibrationError(
            f"The Potential {listing(undeclared)} may be part of the likelihood, as censored rows "
            "usually are, and a Potential cannot be simulated. If it is a prior term, pass "
            f"prior_potentials={undeclared!r}. {_CENSORED} Write any other likelihood with "
            "pm.CustomDist."
        )
    for potential in source.potentials:
        inputs = set(value_ancestors([potential], source.free))
        for rv, data in source.observations.items():
            holders = set(value_ancestors([data])) & set(source.values)
            if inputs & {rv, data, *holders}:
                raise CalibrationError(
                    f"The Potential '{potential.name}' depends on the observations of "
                    f"'{rv.name}', so it is no prior term. Rewrite it as part of that variable, "
                    f"with pm.CustomDist. {_CENSORED}"
                )


def _check_imputed(source: Source) -> None:
    for name, hidden in zip(source.missing, source.imputed, strict=True):
        whole = hidden.owner.inputs[0].owner
        if whole and family_of(whole.op) == "CensoredRV" and any(b.ndim for b in whole.inputs[1:]):
            raise CalibrationError(
                f"'{name}' has missing values, and censoring bounds that vary by row. Drop the "
                "rows with no outcome: they say nothing of the parameters."
            )


def _check_priors(source: Source) -> None:
    for rv in source.free:
        if outcomes := [y.name for y in source.observed if y in set(value_ancestors([rv]))]:
            raise CalibrationError(
                f"The prior of '{rv.name}' depends on the observed variable {listing(outcomes)}, "
                "so data cannot be simulated at a fixed parameter. Give it a prior without the "
                "data."
            )


def _check_random(source: Source) -> None:
    for rv in source.observed:
        for op in _operations([rv], source, rv):
            draw = getattr(op, "_random_fn", None)
            if type(op).__name__ in ("FlatRV", "HalfFlatRV", "ICARRV") or (
                "default_not_implemented" in getattr(draw, "__qualname__", "")
            ):
                raise CalibrationError(
                    f"'{rv.name}' has a logp but no way to draw from it, so data cannot be "
                    "simulated. Give its CustomDist random= or dist=, or pass simulator=."
                )

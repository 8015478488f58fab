"""Makes random effects latent: those that a user names, or with "auto" those that are found."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from scipy.sparse.csgraph import connected_components

from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import may_name
from pymc_calibrate.model.backend.graphs import family_of, is_real, value_ancestors
from pymc_calibrate.model.graph.coordinates import RunningSums, ScalesAndAngles
from pymc_calibrate.model.graph.effects import (
    is_cholesky,
    is_ordered,
    parents,
    random_effects,
    shrunk_coefficients,
    varies_by_group,
)
from pymc_calibrate.model.graph.fields import FieldSums
from pymc_calibrate.model.graph.source import Source, evaluate

_KINKED = ("LaplaceRV", "AsymmetricLaplaceRV", "TriangularRV")

COEFFICIENTS = object()
"""Stands among a call's labels for the regression coefficients under a shrinkage prior."""


def asking_about(source: Source, labels: Iterable[object], graphs: Sequence[Variable]) -> Source:
    """Record the free variables behind the labels and expressions that a call asks about."""
    texts = [str(getattr(label, "name", label)) for label in labels]
    if str(COEFFICIENTS) in texts:
        texts += [str(rv.name) for rv in shrunk_coefficients(source, _KINKED)]
    named = [
        item
        for item in source.free + source.deterministics
        if any(may_name(text, item.name) for text in texts)
    ]
    return replace(
        source, asked=frozenset(value_ancestors([*named, *graphs])).intersection(source.free)
    )


def group_effects(source: Source) -> list[Variable]:
    """Return the random effects that vary by group or by row, and are no shrunk coefficients."""
    inputs = [item for rv in source.observed for item in rv.owner.inputs]
    return [
        rv
        for rv in random_effects(source)
        if any(varies_by_group(source, rv, item) for item in inputs)
    ]


def automatic(source: Source, held: bool = False) -> list[str]:
    """Name the discrete variables, and the random effects but for those that the call asks about.

    Unless their values are `held`, asking about a group does not leave all the groups fixed. They
    stay latent, so that the question is refused.
    """
    effects, groups = random_effects(source), group_effects(source)
    kept = groups if not held and source.asked.issuperset(groups) else []
    chosen = [rv for rv in effects if rv in kept or rv not in source.asked]
    return [str(rv.name) for rv in source.free if rv in chosen or not is_real(rv)]


def missing_predictors(source: Source) -> list[TensorVariable]:
    """Return the imputed values that the likelihood of the observed ones is an integral over."""
    read = set(value_ancestors([*source.observed, *source.potentials]))
    # One entry of a multivariate row tells of the others.
    return [
        hidden
        for (seen, _), hidden in zip(source.missing.values(), source.imputed, strict=True)
        if hidden in read or (seen.owner is hidden.owner and seen.owner.op.ndim_supp)
    ]


def latent_advice(source: Source) -> str | None:
    """Say how to integrate out the random effects that are still parameters, if any are."""
    if not (effects := random_effects(source)):
        return None
    others = [str(rv.name) for rv in effects if rv not in source.asked]
    names = others or [str(rv.name) for rv in effects]
    try:
        with_latent(source, names)
    except CalibrationError as error:
        return f"As it stands, {listing(names)} cannot be integrated out. {error}"
    argument = f"latent={[*(rv.name for rv in source.redrawn), *names]!r}"
    if others:
        return f"Pass {argument} to integrate the random effects out."
    return (
        f"The call asks about {listing(names)}, but a random effect has no fixed true value. "
        f"Use prediction_intervals for it, or ask about the other parameters and pass {argument}."
    )


def _find(source: Source, name: str) -> Variable:
    free = {str(rv.name): rv for rv in source.free}
    derived = {str(item.name): item for item in source.deterministics}
    # Bambi's posterior shows a term, and hides the offsets that it is made of.
    if name in free or (name in derived and f"{name}_offset" in free):
        return free[name if name in free else f"{name}_offset"]
    suggested = automatic(source)
    remedy = (
        f"Pass latent={suggested!r}."
        if suggested
        else f"Its free variables are {listing(free, 12)}."
    )
    kind = "a Deterministic and no" if name in derived else "no"
    raise CalibrationError(
        f"latent has '{name}', which is {kind} free variable of the model. {remedy}"
    )


def _neighbours(source: Source, rv: Any) -> Any:
    return np.squeeze(evaluate([rv.owner.op.dist_params(rv.owner)[0]], source.values)[0])


def _check_proper(source: Source, rv: Any) -> None:
    """Refuse an `ICAR` whose density, as PyMC has it, is that of no distribution."""
    read = parents(rv.owner.op.dist_params(rv.owner)[1:], source.random)
    if above := [item.name for item in source.random if item in read]:
        raise CalibrationError(
            f"The scale of '{rv.name}' depends on {listing(above)}, but PyMC's ICAR density leaves "
            "out the term that normalises it, which also biases that posterior. Keep its scales "
            "fixed, and multiply: sigma * pm.ICAR(name, W=W)."
        )
    if (parts := connected_components(_neighbours(source, rv))[0]) > 1:
        raise CalibrationError(
            f"The map of '{rv.name}' has {parts} parts with no neighbour between them, so their "
            "levels have no distribution to be drawn from. Link them in W, or give each part an "
            "ICAR of its own."
        )


def with_latent(source: Source, names: Sequence[str]) -> Source:
    """Move these free variables and any missing predictors into the process behind the data."""
    missing = [rv for rv in missing_predictors(source) if rv not in source.redrawn]
    # These are integrated out, whether they are named or not.
    apart = {*source.missing, *(rv.name for rv in source.predictions + source.imputed)}
    chosen = {_find(source, name) for name in names if name not in apart}
    latent = source.redrawn + [rv for rv in source.free if rv in chosen] + missing
    free = [rv for rv in source.free if rv not in chosen]
    if not free:
        raise CalibrationError(
            f"latent has every free variable ({listing(names)}), so no parameter is left to "
            "calibrate. List the random effects alone."
        )
    feeding = set(value_ancestors(source.observed))
    for rv in latent[len(source.redrawn) :]:
        below = [item for item in free + source.potentials if rv in set(value_ancestors([item]))]
        if below and not is_real(rv):
            raise CalibrationError(
                f"The prior term '{below[0].name}' depends on the discrete variable '{rv.name}', "
                "which can only be summed out of the likelihood. Write that prior with pm.Mixture, "
                "which sums it out of the prior."
            )
        if below:
            raise CalibrationError(
                f"'{below[0].name}' depends on the latent variable '{rv.name}', which is drawn "
                "afresh in each simulation. Declare the random effects latent, and not the "
                "parameters of their distribution; a Potential cannot act on them."
            )
        if rv not in feeding and rv not in missing:
            raise CalibrationError(
                f"The latent variable '{rv.name}' does not affect any observed variable. Remove it "
                "from the model, or from latent."
            )
        if is_ordered(source, rv) or family_of(rv.owner.op) in ("FlatRV", "HalfFlatRV"):
            raise CalibrationError(
                f"The latent variable '{rv.name}' is improper or ordered, so it cannot be drawn "
                "with the data. Give it a proper distribution, or leave it among the parameters."
            )
        if family_of(rv.owner.op) == "ICARRV":
            _check_proper(source, rv)
        if family_of(rv.owner.op) in _KINKED:
            raise CalibrationError(
                f"The density of the latent variable '{rv.name}' has a kink, so the Laplace "
                "approximation cannot integrate it out. Use a smooth one, such as StudentT."
            )
    transforms = dict(source.transforms)
    for rv in free:
        if is_cholesky(source, rv):
            length = rv.type.shape[-1] or evaluate([rv.shape[-1]], source.values)[0]
            transforms[rv] = ScalesAndAngles(int(length))
    for rv in latent:
        if axes := getattr(transforms.get(rv), "zerosum_axes", None):
            transforms[rv] = RunningSums(axes)
        elif family_of(rv.owner.op) == "ICARRV" and rv.ndim == 1 and not transforms.get(rv):
            transforms[rv] = FieldSums(_neighbours(source, rv))
    summed, latent = [rv for rv in latent if not is_real(rv)], list(filter(is_real, latent))
    return replace(source, free=free, latent=latent, summed=summed, transforms=transforms)


def latent_names(source: Source) -> list[str]:
    """Name the latent variables and the Deterministics that change with them."""
    variables = [*source.redrawn, *source.deterministics] if source.redrawn else []
    return [str(item.name) for item in variables if parents([item], source.redrawn)]


def explain_latent(source: Source, name: str) -> None:
    """Refuse a variable, or one of its elements, that changes with the random effects."""
    for variable in [*source.redrawn, *source.deterministics]:
        if may_name(name, variable.name) and (effects := parents([variable], source.redrawn)):
            cause = (
                "is" if variable in effects else f"depends on {listing(e.name for e in effects)},"
            )
            smooth = all(map(is_real, effects))
            other = (
                "ask prediction_intervals for single groups" if smooth else "report its posterior"
            )
            raise CalibrationError(
                f"'{variable.name}' {cause} a latent variable: it is drawn afresh with each data "
                "set, so it has no fixed true value to test or for an interval to cover. Choose "
                f"among the parameters ({listing(rv.name for rv in source.free)}), and {other}."
            )

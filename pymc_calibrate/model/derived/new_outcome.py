"""An observed variable's distribution at new rows, in a new group."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor import shared
from pytensor.tensor.random.op import RandomVariable

from pymc_calibrate.errors import CalibrationError
from pymc_calibrate.model.backend.graphs import family_of, name_of
from pymc_calibrate.model.derived.means import centre_of
from pymc_calibrate.model.derived.outcome import NewRows, Probe, is_level
from pymc_calibrate.model.graph.effects import parents
from pymc_calibrate.model.graph.source import Source

Build = Callable[[list[Any], tuple[int, ...]], Any]
"""Makes a distribution of a size, taking its parameters from the front of a list."""

_MIXTURES = ("MixtureRV", "MarginalMixtureRV", "_HurdleRV")
_OWN = "add the new value to the model, with no observed=, and name it in var_names"


def _refusal(rv: Any) -> CalibrationError:
    if family_of(rv.owner.op) in ("CategoricalRV", "MultinomialRV"):
        return CalibrationError(
            f"'{rv.name}' is categorical, so its values make no interval. Calibrate the chance of "
            "a category, with expected_outcome(model, new_data, category=...) in intervals."
        )
    return CalibrationError(
        f"A new row of '{rv.name}' ({name_of(rv.owner.op).removesuffix('RV')}) cannot be simulated "
        "on its own. Add the value that you want to the model, as a variable with no observed=, "
        "and name it in var_names."
    )


def taken_apart(rv: Any, masked: bool = False) -> tuple[list[Any], Build]:
    """Return the parameters of each entry's distribution before any censoring, and its maker.

    A `masked` variable is the part of an outcome that is not missing.
    """

    def whole(item: Any) -> Any:
        picked = masked and item.owner and name_of(item.owner.op).startswith("AdvancedSubtensor")
        return item.owner.inputs[0] if picked else item

    def plain(op: Any, parameters: Sequence[Any]) -> tuple[list[Any], Build]:
        kinds = [item.dtype for item in parameters]

        def build(given: list[Any], size: tuple[int, ...]) -> Any:
            own = [given.pop(0).astype(kind) for kind in kinds]
            if isinstance(op, RandomVariable):
                return op.make_node(shared(np.random.default_rng(0)), size, *own).outputs[1]
            return op.rv_op(*own, size=size)

        return [whole(item) for item in parameters], build

    def of(item: Any) -> tuple[list[Any], Build]:
        op, inputs, family = item.owner.op, item.owner.inputs, family_of(item.owner.op)
        if family == "CensoredRV":
            return of(inputs[0])
        if family == "TruncatedRV":
            own, base = plain(op.base_rv_op, inputs[-2 - len(op.base_rv_op.ndims_params) : -2])
            ends = [
                None if np.isinf(getattr(x, "data", 0)).all() else whole(x) for x in inputs[-2:]
            ]

            def truncated(given: list[Any], size: tuple[int, ...]) -> Any:
                dist, limits = (
                    base(given, size),
                    (None if x is None else given.pop(0) for x in ends),
                )
                return pm.Truncated.dist(dist, *limits, max_n_steps=op.max_n_steps)

            return [*own, *(end for end in ends if end is not None)], truncated
        if family in _MIXTURES and not op.ndim_supp:
            parts = [of(component) for component in inputs[2:]]
            if len(parts) == 1:  # Its components lie along the last axis.
                [(own, base)], count = parts, int(inputs[1].shape[-1].eval(mode="FAST_COMPILE"))
                parts = [([_entry(x, at) for x in own], base) for at in range(count)]

            def mixed(given: list[Any], size: tuple[int, ...]) -> Any:
                weights = pt.stack(pt.broadcast_arrays(*(given.pop(0) for _ in parts)), axis=-1)
                draws = [build(given, size).astype("float64") for _, build in parts]
                chosen, found = pm.Categorical.dist(weights, size=size), draws[0]
                for at, draw in enumerate(draws[1:], 1):
                    found = pt.switch(pt.eq(chosen, at), draw, found)
                return found

            weights = [whole(inputs[1])[..., at] for at in range(len(parts))]
            return [*weights, *(x for own, _ in parts for x in own)], mixed
        if not hasattr(op, "dist_params") or op.ndim_supp or any(op.ndims_params or ()):
            raise _refusal(rv)
        return plain(op, op.dist_params(item.owner))

    return of(rv)


def _entry(parameter: Any, at: int) -> Any:
    if not parameter.ndim:
        return parameter
    return parameter[..., 0 if parameter.type.broadcastable[-1] else at]


def remade(rv: Any, build: Build, parameters: list[Any], size: tuple[int, ...]) -> Any:
    """Call the maker of a variable's distribution."""
    try:
        return build(list(parameters), size)
    except (TypeError, ValueError, AttributeError):
        raise _refusal(rv) from None


def _as_one_group(probe: Probe, effect: Any) -> Any:
    """Return values off an effect's centre, which differ only where its groups' laws do."""
    shape, centre = probe.values[effect].shape, probe.values[effect].flat[0]
    with suppress(CalibrationError):
        centre = probe(centre_of(effect))
    offset = np.zeros(shape)
    for parameter in (
        effect.owner.op.dist_params(effect.owner) if not effect.owner.op.ndim_supp else ()
    ):
        with suppress(ValueError):
            offset = offset + np.broadcast_to(probe(parameter), shape)
    return 0.97 * centre + 0.01 * (1.5 + np.tanh(offset / (1.0 + np.abs(offset).max())))


def outcome_at(source: Source, name: str, rv: Any, new_data: Any, groups: Sequence[Any]) -> Any:
    """Return a new outcome. Where it reads the effects `groups`, they are yet to be drawn anew."""
    parameters, build = taken_apart(rv, name in source.missing)
    packed, slots = pt.zeros(len(parameters)), np.eye(len(parameters), dtype=bool)
    for parameter, slot in zip(parameters, slots, strict=True):
        packed = pt.switch(slot, parameter.astype("float64")[..., None], packed)
    if others := [
        y.name for y in source.observed + source.imputed if y in parents([packed], source.random)
    ]:
        raise CalibrationError(
            f"'{name}' depends on the outcome '{others[0]}', which a new row does not have. Add "
            "new values of both to the model, with no observed=, and name one in var_names."
        )
    probe = Probe(source)
    for effect in groups:
        probe.values[effect] = _as_one_group(probe, effect)
    shape = source.missing[name][1].shape if name in source.missing else probe.values[rv].shape
    packed = pt.shape_padleft(packed, max(len(shape), 1) + 1 - packed.ndim)
    if new_data is not None:
        rows = NewRows(f"distribution of '{name}'", probe, packed, new_data, (*shape, 1)[0], _OWN)
        packed, shape = rows.graph(), (rows.count, *shape[1:])
    elif is_level(probe(packed)):
        packed, shape = packed[:1], (1, *shape[1:])
    packed = pt.specify_shape(packed, probe(packed).shape)
    drawn = remade(rv, build, [packed[..., at] for at in range(len(parameters))], shape or (1,))
    return drawn[0] if new_data is None and shape[:1] in ((), (1,)) else drawn

"""The scalars that a call can ask about: the model's own, and those of `quantities=`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.errors import CalibrationError, listing, warn
from pymc_calibrate.labels import Scalar, VarNames, as_list, may_name, select_coords, select_names
from pymc_calibrate.model.derived.expressions import (
    check_expression,
    has_kink,
    not_smooth,
    read_quantities,
)
from pymc_calibrate.model.derived.together import together
from pymc_calibrate.model.graph.hierarchy import explain_latent, latent_names
from pymc_calibrate.model.graph.quantities import Quantity, Reported
from pymc_calibrate.model.graph.refusals import explain_left_out
from pymc_calibrate.model.graph.source import Values
from pymc_calibrate.model.program import Program

MOST_SCALARS = 50_000


def _check_count(sizes: Mapping[str, int]) -> None:
    if (total := sum(sizes.values())) > MOST_SCALARS:
        largest = max(sizes, key=sizes.__getitem__)
        raise CalibrationError(
            f"The call asks about {total:,} scalars, of which '{largest}' has {sizes[largest]:,}, "
            f"and the limit is {MOST_SCALARS:,}. Choose fewer: 50 points draw a smooth band."
        )


class Catalogue:
    """Finds scalars by name or label, and works out how they depend on the point.

    Attributes
    ----------
    added
        The call's quantities, by name.
    """

    def __init__(self, program: Program, values: Values, quantities: Any = None) -> None:
        self._program, self._values = program, values
        self._expressions = read_quantities(program.source, quantities)
        for expression in self._expressions:
            check_expression(program.source, expression)
        self.added = {item.name: program.added(item) for item in self._expressions}
        self.names = [*program.names, *self.added]
        _check_count({name: prod(item.shape) for name, item in self.added.items()})
        for name, reported in self.added.items():
            if not reported.scalars:
                raise CalibrationError(f"The quantity '{name}' is empty. Give it some values.")
            if others := [s for s in self._called(name) if s.variable != name]:
                raise CalibrationError(
                    f"The quantity '{name}' has the label of an element of "
                    f"'{others[0].variable}'. Give it another name."
                )

    @cached_property
    def definitions(self) -> dict[str, str]:
        """A digest of each quantity's expression."""
        return {e.name: self._program.definition(e, self._values) for e in self._expressions}

    @property
    def added_scalars(self) -> list[Scalar]:
        """The elements of the call's quantities."""
        return [scalar for reported in self.added.values() for scalar in reported.scalars]

    def reported(self, name: str) -> Reported:
        """Return a parameter, a Deterministic or a quantity."""
        return self.added[name] if name in self.added else self._program.reported(name)

    def values(self, scalars: Sequence[Scalar], points: Array, context: Array) -> Array:
        """Return the scalars on their own scales, at each row of points."""
        columns: dict[Scalar, Array] = {}
        for name in dict.fromkeys(scalar.variable for scalar in scalars):
            own, rows = self.reported(name).scalars, self.reported(name).values(points, context)
            columns |= dict(zip(own, np.broadcast_to(rows, (len(points), len(own))).T, strict=True))
        return np.column_stack([columns[scalar] for scalar in scalars])

    def select(
        self,
        var_names: VarNames = None,
        filter_vars: str | None = None,
        coords: Mapping[str, Any] | None = None,
    ) -> list[Scalar]:
        """Return the chosen scalars. Labels may stand among the names.

        The quantities join them, unless `var_names` picks among those too.
        """
        program = self._program
        alone = self.added and var_names is None
        default = list(self.added) if alone else [*program.free_names, *self.added]
        var_names = None if var_names is None else as_list(var_names)
        listed = var_names or []
        needless = [f"~{name}" for name in latent_names(program.source) + program.source.left_out]
        if kept := [name for name in listed if not (isinstance(name, str) and name in needless)]:
            var_names = kept if len(kept) < len(listed) else var_names
        elif listed:
            var_names = None
        texts = [name for name in listed if isinstance(name, str) and name not in self.names]
        for text in texts:
            self._explain(text)
        stripped = [name.removeprefix("~") for name in texts if "[" in name and not filter_vars]
        labels = [name for name in stripped if name not in self.names]
        singles = dict(zip(labels, self.labelled(labels), strict=True))
        excluded = {scalar for label, scalar in singles.items() if f"~{label}" in texts}
        names = select_names([*self.names, *singles], default, var_names, filter_vars)
        picked = {singles[name].variable if name in singles else name for name in names}
        if picked.isdisjoint(self.added) and not all(str(name)[:1] == "~" for name in listed):
            names += [name for name in self.added if f"~{name}" not in texts]
        whole = [name for name in names if name not in singles]
        _check_count({} if coords else {name: prod(self.reported(name).shape) for name in whole})
        chosen = [
            scalar
            for name in names
            for scalar in ([singles[name]] if name in singles else self.reported(name).scalars)
        ]
        chosen = select_coords([s for s in dict.fromkeys(chosen) if s not in excluded], coords)
        _check_count(Counter(scalar.variable for scalar in chosen))
        return chosen

    def chosen_for(
        self, kinds: Sequence[type[Statistic]], selection: Mapping[str, Any]
    ) -> list[Scalar]:
        """Return the scalars of these statistics. Joint ones have none, and say so if given any."""
        selected = [name for name, value in selection.items() if value is not None]
        focused = any(kind.scope != "joint" for kind in kinds)
        scalars = self.select(**selection) if focused or selected else []
        if selected and not focused:
            warn(
                f"{listing(selected)} chooses scalars for the marginal and simultaneous "
                "statistics only, and is ignored: a joint region covers every parameter. Use "
                "statistic='marginal_pdr' for single ones."
            )
        return scalars if focused else []

    def _explain(self, text: str) -> None:
        """Refuse a variable that the model has, but that is no function of the parameters."""
        if not any(may_name(text, name) for name in self.added):
            explain_latent(self._program.source, text)
            explain_left_out(self._program.source, text)

    def _near(self, text: str) -> list[Scalar]:
        return [
            s for name in self.names if may_name(text, name) for s in self.reported(name).scalars
        ]

    def _called(self, text: str) -> list[Scalar]:
        scalars = self._near(text)
        return [s for s in scalars if s.label == text] or [s for s in scalars if s.is_called(text)]

    def labelled(self, labels: Sequence[Any]) -> list[Scalar]:
        """Return the scalars that have these labels."""
        found = []
        for label in labels:
            self._explain(text := str(label))
            if not (matches := self._called(text)):
                known = [scalar.label for scalar in self._near(text)] or self.names
                raise CalibrationError(
                    f"{label!r} is not the label of a scalar in the model. Write a name with its "
                    f"coordinates as ArviZ prints them. The model has {listing(known, 12)}."
                )
            found.append(matches[0])
        return found

    def quantities(
        self, scalars: Sequence[Scalar], fit: Fit, joined: bool = False
    ) -> list[Quantity]:
        """Return how each scalar depends on the point. `joined` ones share their kernels."""
        found: dict[Scalar, tuple[Reported, Quantity]] = {}
        for name in dict.fromkeys(scalar.variable for scalar in scalars):
            reported = self.reported(name)
            outlines = reported.outlines([s for s in scalars if s.variable == name], fit)
            if name in self.added:
                self._check(reported, outlines, fit)
            found |= {item.scalar: (reported, item) for item in outlines}
        pairs = [found[scalar] for scalar in scalars]
        if joined:
            quantities = together(pairs, fit.problem.context, self._program.joined)
        else:
            quantities = [reported.compiled(item) for reported, item in pairs]
        return [quantity.at_limit(fit) for quantity in quantities]

    @staticmethod
    def _check(reported: Reported, outlines: Sequence[Quantity], fit: Fit) -> None:
        if has_kink(reported.graph, reported.values, fit):
            raise not_smooth(reported.name, "it has a kink or a jump at values that the data allow")
        if all(item.focus is None for item in outlines):
            raise CalibrationError(
                f"The quantity '{reported.name}' is constant or undefined near the estimate, so it "
                "has no interval. Choose a smooth function that changes with the parameters."
            )

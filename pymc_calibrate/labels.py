"""Names of single scalars, and their selection by `var_names`, `filter_vars` and `coords`."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pymc_calibrate.errors import CalibrationError, listing

VarNames = str | Iterable[str] | None


def as_list(names: Any) -> list[Any]:
    """Return one name, or any collection of them such as a pandas `Index`, as a list."""
    single = isinstance(names, str) or getattr(names, "ndim", 1) == 0
    if single or hasattr(names, "owner") or not isinstance(names, Iterable):
        return [names]  # A model's variable is iterable, and stands for its name.
    return [str(name) if isinstance(name, str) else name for name in names]


@dataclass(frozen=True)
class Scalar:
    """One element of a variable. `coords` pairs each dimension with the element's coordinate."""

    variable: str
    coords: tuple[tuple[str, str], ...] = ()
    position: tuple[int, ...] = ()

    @property
    def stored(self) -> str:
        """The scalar as JSON, so that a saved result can be selected from without its model."""
        return json.dumps([self.variable, self.coords, self.position])

    @classmethod
    def from_stored(cls, text: str) -> "Scalar":
        """Invert `stored`."""
        variable, coords, position = json.loads(text)
        return cls(variable, tuple((dim, value) for dim, value in coords), tuple(position))

    @property
    def label(self) -> str:
        """The name that ArviZ prints, such as `beta[age]`."""
        if not self.coords:
            return self.variable
        return f"{self.variable}[{', '.join(value for _, value in self.coords)}]"

    def is_called(self, label: str) -> bool:
        """Tell whether a label means this scalar, whatever its spacing or its dates' midnights."""
        return _loose(label) == _loose(self.label)


def may_name(label: str, variable: object) -> bool:
    """Tell whether a label is a variable's name, or has the form of one of its elements'."""
    return label == variable or label.startswith(f"{variable}[")


def _loose(label: str) -> str:
    return re.sub(r"[ T]00:00:00(\.0+)?", "", label).replace(", ", ",")


def respelled(name: Any, known: Sequence[str]) -> Any:
    """Return the known label that a name means, with its `~`, or else the name itself."""
    if not isinstance(name, str) or name in known or name.removeprefix("~") in known:
        return name
    spellings = (f"{sign}{label}" for label in known for sign in ("", "~"))
    return next((label for label in spellings if _loose(label) == _loose(name)), name)


def coordinate_text(value: object) -> str:
    """Spell a coordinate, giving every type of date one spelling."""
    if isinstance(value, date | np.datetime64):
        return str(pd.Timestamp(value))
    if isinstance(value, tuple):
        return str(tuple(part.item() if isinstance(part, np.generic) else part for part in value))
    return str(value)


def scalars_of(variable: str, axes: Mapping[str, Iterable[object]]) -> list[Scalar]:
    """List a variable's elements in C order, given each dimension's coordinates."""
    columns = []
    for dim, values in axes.items():
        texts = [coordinate_text(value) for value in values]
        if len(set(texts)) < len(texts):  # Repeated coordinates would give two scalars one name.
            texts = [str(index) for index in range(len(texts))]
        columns.append([(dim, text) for text in texts])
    positions = product(*(range(len(column)) for column in columns))
    return [Scalar(variable, *pair) for pair in zip(product(*columns), positions, strict=True)]


def select_names(
    available: Sequence[str], default: Sequence[str], var_names: VarNames, filter_vars: str | None
) -> list[str]:
    """Resolve names as ArviZ does: `~` excludes, and `filter_vars` makes them patterns."""
    if filter_vars not in (None, "like", "regex"):
        raise CalibrationError(f"filter_vars must be None, 'like' or 'regex', not {filter_vars!r}.")
    if var_names is None:
        return list(default)
    patterns = as_list(var_names)
    if not all(isinstance(name, str) for name in patterns):
        raise CalibrationError(f"var_names must be a name or a list of names, not {var_names!r}.")

    def matches(pattern: str) -> list[str]:
        try:
            expression = re.compile(pattern if filter_vars == "regex" else re.escape(pattern))
        except re.error as error:
            raise CalibrationError(f"'{pattern}' is no regular expression: {error}.") from None
        test = expression.search if filter_vars else expression.fullmatch
        found = [name for name in available if test(name)]
        if not found and not filter_vars:
            raise CalibrationError(
                f"var_names has '{pattern}', which is unknown. Choose from "
                f"{listing(available, 20)}."
            )
        return found

    negated = [name for name in patterns if name.startswith("~") and name not in available]
    excluded = {name for pattern in negated for name in matches(pattern[1:])}
    wanted = [name for pattern in patterns if pattern not in negated for name in matches(pattern)]
    names = default if negated and len(negated) == len(patterns) else wanted
    if not (chosen := [name for name in dict.fromkeys(names) if name not in excluded]):
        raise CalibrationError(
            f"var_names={var_names!r} selects nothing. Choose from {listing(available, 20)}."
        )
    return chosen


def select_scalars(
    scalars: Sequence[Scalar],
    var_names: VarNames,
    filter_vars: str | None,
    coords: Mapping[str, Any] | None,
) -> list[Scalar]:
    """Choose among scalars that are all at hand. Labels may stand among the names."""
    variables = list(dict.fromkeys(scalar.variable for scalar in scalars))
    labels = [] if filter_vars else [scalar.label for scalar in scalars]
    known = list(dict.fromkeys(variables + labels))
    listed = [] if var_names is None else as_list(var_names)
    listed = listed if filter_vars else [respelled(name, known) for name in listed]
    names = select_names(known, variables, None if var_names is None else listed, filter_vars)
    chosen = [s for name in names for s in scalars if name in (s.variable, s.label)]
    chosen = [scalar for scalar in dict.fromkeys(chosen) if f"~{scalar.label}" not in listed]
    return select_coords(chosen, coords)


def select_coords(scalars: Sequence[Scalar], coords: Mapping[str, Any] | None) -> list[Scalar]:
    """Keep the scalars at these coordinates, and those that lack the dimension."""
    if coords is not None and not isinstance(coords, Mapping):
        raise CalibrationError(f"coords must map dimensions to values, not be {coords!r}.")
    chosen = list(scalars)
    for dim, wanted in (coords or {}).items():
        present = [value for scalar in scalars for name, value in scalar.coords if name == dim]
        if not present:
            dims = [name for scalar in scalars for name, _ in scalar.coords]
            raise CalibrationError(
                f"coords has '{dim}', which is no dimension of the chosen variables. "
                f"They have {listing(dims) or 'none'}."
            )
        kept = _coordinates(dim, wanted, list(dict.fromkeys(present)))
        chosen = [
            scalar for scalar in chosen if dict(scalar.coords).get(dim, None) in {*kept, None}
        ]
    if coords and not chosen:
        raise CalibrationError(f"coords={coords!r} selects nothing.")
    return chosen


def _coordinates(dim: str, wanted: Any, present: list[str]) -> list[str]:
    def find(value: object) -> str:
        text = coordinate_text(value)
        for spelling in (text, f"{text} 00:00:00"):
            if spelling in present:
                return spelling
        raise CalibrationError(
            f"coords has {value!r} for '{dim}', whose values are {listing(present)}."
        )

    if isinstance(wanted, slice):
        start = None if wanted.start is None else present.index(find(wanted.start))
        stop = None if wanted.stop is None else present.index(find(wanted.stop)) + 1
        return present[start : stop : wanted.step]
    wanted = getattr(wanted, "values", wanted)
    if isinstance(wanted, np.ndarray):
        wanted = list(wanted.ravel())
    single = isinstance(wanted, str) or not isinstance(wanted, Iterable)
    if single or (isinstance(wanted, tuple) and coordinate_text(wanted) in present):
        return [find(wanted)]
    return [find(value) for value in wanted]

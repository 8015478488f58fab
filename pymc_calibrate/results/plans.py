"""What the planning calls return."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_calibrate.results.printing import Table, decimals_for, number_text, wrapped

COLUMNS = ("power", "mcse", "failed")


def rate_text(value: float, mcse: float) -> str:
    """Write a share with the digits that its error supports, and that error."""
    decimals = decimals_for(100.0 * mcse / 4.0)
    texts = [f"{number_text(100.0 * share, decimals)}%" for share in (value, mcse)]
    return "{} (Monte Carlo error {})".format(*texts)


def power_table(
    values: Mapping[str, Any], rows: Sequence[Sequence[float]], caption: Sequence[str]
) -> Table:
    """Return rows of `COLUMNS`, after the values that they belong to."""
    names = [f"true {name}" if name in COLUMNS else name for name in values]
    columns = [*values.values(), *np.transpose(rows)]
    table = Table(dict(zip([*names, *COLUMNS], columns, strict=True)))
    decimals = max(3, decimals_for(float(table["mcse"].max())))
    shown = {
        name: {at: (x, f"{x:.{decimals + (name == 'mcse')}f}") for at, x in table[name].items()}
        for name in COLUMNS
    }
    table.attrs = {"caption": list(caption), "shown": shown}
    return table


def _point_text(point: Mapping[str, Any]) -> str:
    def text(value: Any) -> str:
        return np.array2string(np.asarray(value), formatter={"float": "{:z.3g}".format})

    return ", ".join(f"{name} = {text(value)}" for name, value in point.items())


@dataclass(frozen=True, repr=False)
class RuleCalibration:
    """The worst type I error of a `PosteriorRule`, and the rule that holds it to `alpha`.

    Attributes
    ----------
    worst_error, mcse
        The given rule's largest chance of a false success, and its Monte Carlo error.
    worst_case
        The parameters at which that was found. They can serve as the `truth` of `power`.
    failed
        The share of the data sets drawn there that had no answer. They count as false successes.
    alpha
        The error that was asked for.
    rule
        The rule with the least threshold that holds the error to `alpha`, or None if none does.
    calibrated_error, calibrated_mcse, calibrated_worst_case
        The same as the first three, for `rule`.
    ranges
        What was searched, as ``{label: (low, high)}``.
    notes
        What the call found or assumed, such as the ranges that come from the prior.
    """

    worst_error: float
    mcse: float
    worst_case: dict[str, Any]
    failed: float
    alpha: float
    rule: Any
    calibrated_error: float
    calibrated_mcse: float
    calibrated_worst_case: dict[str, Any]
    ranges: dict[str, tuple[float, float]]
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        second = f"No threshold holds the error to {100 * self.alpha:g}%."
        if self.rule is not None:
            second = (
                f"With prob={self.rule.prob} it is "
                f"{rate_text(self.calibrated_error, self.calibrated_mcse)}, at "
                f"{_point_text(self.calibrated_worst_case)}."
            )
        first = f"{rate_text(self.worst_error, self.mcse)}, at {_point_text(self.worst_case)}"
        return wrapped([f"The worst type I error is {first}.", second, *self.notes])


@dataclass(frozen=True, repr=False)
class SampleSize:
    """The least sample size that reaches a power.

    Attributes
    ----------
    n
        That size.
    power, mcse
        The power there, and its Monte Carlo error.
    wanted
        The power that was asked for.
    curve
        A data frame with a row for each size that was simulated.
    notes
        What the call found, such as larger sizes that fall short.
    """

    n: int
    power: float
    mcse: float
    wanted: float
    curve: pd.DataFrame = field(compare=False)
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        first = f"n = {self.n} has a power of {rate_text(self.power, self.mcse)}."
        return wrapped([first, *self.notes])

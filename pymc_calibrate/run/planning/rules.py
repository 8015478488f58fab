"""The rules by which a study will be called a success."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from pymc_calibrate.core.statistics import MarginalFAB
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.run.questions.hypotheses import check_hypothesis, range_of, ranges_of


def checked_share(name: str, value: Any, example: float) -> float:
    """Return an argument that must be a probability."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise CalibrationError(
            f"{name} must lie between 0 and 1, as {example} does, not be {value!r}."
        )
    return float(value)


def _by_name(given: Mapping[Any, Any]) -> dict[str, Any]:
    return {str(getattr(key, "name", key)): value for key, value in given.items()}


@dataclass(frozen=True)
class PosteriorRule:
    """Success when the posterior probability of a region exceeds `prob`.

    Parameters
    ----------
    region
        ``{label: (low, high)}`` for one parameter, Deterministic or quantity, with None for an open
        end. For several conditions that must all hold, use a list of rules.
    prob
        The threshold.

    Examples
    --------
    >>> pm_calibrate.PosteriorRule({"effect": (0, None)}, prob=0.975)
    PosteriorRule(region={'effect': (0, None)}, prob=0.975)
    """

    region: Mapping[str, tuple[float | None, float | None]]
    prob: float = 0.975

    def __post_init__(self) -> None:
        if not isinstance(self.region, Mapping) or len(self.region) != 1:
            raise CalibrationError(
                f"region must be {{label: (low, high)}} for one scalar, not {self.region!r}. For "
                "several conditions that must all hold, pass a list of rules."
            )
        object.__setattr__(self, "region", _by_name(self.region))
        object.__setattr__(self, "prob", checked_share("prob", self.prob, 0.975))
        [(label, ends)] = self.region.items()
        low, high = range_of(label, ends, "region")
        if low == high:
            raise CalibrationError(
                f"The region for '{label}' is a single value, which has no posterior probability. "
                f"Give a range, such as ({low:g}, None)."
            )


@dataclass(frozen=True)
class SignificanceRule:
    """Success when `hypothesis_test` rejects a hypothesis at `alpha`.

    Parameters
    ----------
    hypothesis, one_sided
        As in `hypothesis_test`: values for any scalars, or a range for one.
    alpha
        The level.

    Examples
    --------
    >>> pm_calibrate.SignificanceRule({"effect": 0}).alpha
    0.05
    """

    hypothesis: Mapping[str, Any]
    alpha: float = 0.05
    one_sided: bool = False

    def __post_init__(self) -> None:
        check_hypothesis(self.hypothesis)
        ranges_of(dict.fromkeys(self.hypothesis, 0), self.one_sided, MarginalFAB)
        object.__setattr__(self, "hypothesis", _by_name(self.hypothesis))
        object.__setattr__(self, "alpha", checked_share("alpha", self.alpha, 0.05))


Rules = list[PosteriorRule] | SignificanceRule


def checked_rules(rule: Any) -> Rules:
    """Return one test, or the posterior rules that must all hold."""
    rules = list(rule) if isinstance(rule, list | tuple) else [rule]
    if len(rules) == 1 and isinstance(rules[0], SignificanceRule):
        return rules[0]
    if not rules or not all(isinstance(item, PosteriorRule) for item in rules):
        raise CalibrationError(
            "rule must be a PosteriorRule, a list of them, or one SignificanceRule, not "
            f"{listing(type(item).__name__ for item in rules) or 'an empty list'}."
        )
    return rules


def labels_of(rules: Rules) -> list[str]:
    """Name what the rules are about."""
    if isinstance(rules, SignificanceRule):
        return list(rules.hypothesis)
    return [label for rule in rules for label in rule.region]

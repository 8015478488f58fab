"""The settings of the search: ours by default, or the paper's."""

from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from pymc_calibrate.errors import CalibrationError, listing

_MAY_BE_ZERO = {"smoothing", "learning_decay", "perturbation_decay", "burn_in"}


@dataclass(frozen=True, kw_only=True)
class SPRSA:
    """Settings of the search for the worst-case parameter. The defaults need no tuning.

    Parameters
    ----------
    iterations
        The most steps that one start may take.
    burn_in
        Steps taken before averaging begins.
    batch_size
        Perturbations averaged in a step. Each costs two refits.
    starts
        Starts that are climbed after screening. With 1 nothing is screened. An adaptive search
        climbs up to twice as many, as `draws` allows, and half as many beside a solved point.
    tolerance
        A gain in the p-value that counts as none, in Monte Carlo errors of the reported value.
    learning_rate, learning_decay
        Step ``k`` has the rate ``learning_rate * k ** -learning_decay``.
    marginal_learning_rate
        Replaces `learning_rate` for the marginal statistics.
    perturbation, perturbation_decay
        Step ``k`` differences over ``perturbation * k ** -perturbation_decay``.
    smoothing
        The width of the logistic curve that stands in for the indicator, in standard deviations
        of the statistic's root. 0 keeps the hard indicator.
    whiten
        Search in coordinates whitened by the Hessian at the MAP.
    tangent
        Perturb within the tangent space and keep the threshold fixed. Otherwise perturb every
        coordinate and compare with the observed statistic at the perturbed point.
    adaptive
        Scale steps by the manifold's radius over the gradient's size, let batches grow, and stop
        on evidence of convergence. Otherwise take exactly `iterations` plain steps.

    Examples
    --------
    >>> thorough = SPRSA(starts=8, tolerance=0.1)
    >>> SPRSA.published(iterations=20_000).batch_size
    1
    """

    iterations: int = 160
    burn_in: int = 3
    batch_size: int = 32
    starts: int = 4
    tolerance: float = 0.4
    learning_rate: float = 0.6
    learning_decay: float = 0.5
    marginal_learning_rate: float = 0.6
    perturbation: float = 0.8
    perturbation_decay: float = 0.1
    smoothing: float = 0.6
    whiten: bool = True
    tangent: bool = True
    adaptive: bool = True

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is bool:
                valid, wanted = isinstance(value, bool | np.bool_), "True or False"
            else:
                kind, noun = (Integral, "integer") if field.type is int else (Real, "number")
                zero = field.name in _MAY_BE_ZERO
                valid = isinstance(value, kind) and not isinstance(value, bool)
                valid = valid and np.isfinite(value) and (value > 0 or (zero and value == 0))
                wanted = f"a {'non-negative' if zero else 'positive'} {noun}"
            if not valid:
                raise CalibrationError(f"SPRSA's {field.name} must be {wanted}, not {value!r}.")

    @classmethod
    def published(cls, **changes: Any) -> "SPRSA":
        """Return the paper's Algorithm 1 with the constants of its simulation studies.

        Parameters
        ----------
        **changes
            Settings to replace. `burn_in` follows `iterations` as one fifth of them, and
            `marginal_learning_rate` follows `learning_rate` as one hundredth of it.
        """
        names = [field.name for field in fields(cls)]
        if unknown := set(changes) - set(names):
            raise CalibrationError(
                f"SPRSA has no setting {listing(sorted(unknown))}. It has {listing(names, 20)}."
            )
        paper = cls(
            iterations=changes.get("iterations", 50_000),
            batch_size=1,
            starts=1,
            learning_rate=changes.get("learning_rate", 1.0),
            learning_decay=0.651,
            perturbation=0.5,
            perturbation_decay=0.15,
            smoothing=0.0,
            whiten=False,
            tangent=False,
            adaptive=False,
        )
        derived: dict[str, Any] = {
            "burn_in": paper.iterations // 5,
            "marginal_learning_rate": paper.learning_rate / 100,
        }
        return replace(paper, **(derived | changes))

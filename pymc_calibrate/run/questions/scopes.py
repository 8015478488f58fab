"""Which of a call's scalars a statistic is one of, by its scope."""

from collections.abc import Sequence

import numpy as np

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.problem import Focus, evaluate_foci
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import Scalar
from pymc_calibrate.model.graph.quantities import Quantity
from pymc_calibrate.run.questions.catalogue import Catalogue


def varying(quantities: Sequence[Quantity], strict: bool = False) -> list[Quantity]:
    """Leave out constant scalars, such as a correlation matrix's diagonal."""
    constant = [quantity.label for quantity in quantities if quantity.focus is None]
    if constant and (strict or len(constant) == len(quantities)):
        raise CalibrationError(
            f"{listing(constant)} does not change with the parameters, so it has no interval. "
            "Choose a scalar that does."
        )
    return [quantity for quantity in quantities if quantity.focus is not None]


def foci_of(quantities: Sequence[Quantity]) -> tuple[Focus, ...]:
    """Return the scalars that vary, on their working scales."""
    return tuple(quantity.focus for quantity in quantities if quantity.focus is not None)


def check_smooth(quantities: Sequence[Quantity], fit: Fit) -> None:
    """Refuse scalars that have no standard error at the MAP."""
    for quantity in quantities:
        assert quantity.focus is not None
        row = quantity.focus(fit.point, fit.problem.context)[0]
        if not np.isfinite(row).all() or not row[1:].any() or _on_a_pole(quantity.focus, row, fit):
            raise CalibrationError(
                f"'{quantity.label}' has no finite, non-zero gradient at the MAP, so no interval "
                "can be built around it. Choose a smooth function of the parameters, such as the "
                "reciprocal of a ratio whose denominator is estimated as zero."
            )


def _on_a_pole(focus: Focus, row: Array, fit: Fit) -> bool:
    """Tell whether a scalar's slope at the MAP is infinite but for rounding."""
    slope = fit.frame.basis @ row[1:]
    beside = fit.frame.to_point(1e-4 * slope / np.linalg.norm(slope))
    return bool(np.abs(focus(beside, fit.problem.context)[0, 1:]).max() < np.abs(row[1:]).max() / 4)


class Scope:
    """Picks the scalars of a statistic. This base class serves joint ones, which need none."""

    def __init__(self, catalogue: Catalogue, fit: Fit) -> None:
        self._catalogue, self._fit = catalogue, fit

    def covered(self, scalars: Sequence[Scalar]) -> list[Quantity]:
        """Return those of the chosen scalars that it is a statistic of."""
        return []

    def hypothesised(self, scalars: Sequence[Scalar]) -> list[Quantity]:
        """Return the scalars of a hypothesis, followed by any that its test must also cover."""
        return self._catalogue.quantities(scalars, self._fit)

    def targets(self, quantities: list[Quantity]) -> list[tuple[Scalar | None, list[Quantity]]]:
        """Divide covered scalars among its contours, each with the scalar that it is named for."""
        return [(None, quantities)]

    def tested(self, quantities: Sequence[Quantity]) -> tuple[Focus, ...]:
        """Return scalars that are tested at once, and refuse any that the others determine."""
        check_smooth(quantities, fit := self._fit)
        foci = foci_of(quantities)
        slopes = evaluate_foci(foci, fit.point, fit.problem.context)[1] @ fit.frame.basis.T
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True)
        if foci and np.linalg.matrix_rank(slopes, tol=1e-7) < len(foci):
            raise CalibrationError(
                f"The scalars {listing(quantity.label for quantity in quantities)} determine one "
                "another, so they cannot be tested as a block. Leave out the redundant ones."
            )
        return foci


class _Simultaneous(Scope):
    def covered(self, scalars: Sequence[Scalar]) -> list[Quantity]:
        return self._catalogue.quantities(scalars, self._fit, joined=True)

    def hypothesised(self, scalars: Sequence[Scalar]) -> list[Quantity]:
        others = [scalar for scalar in self._catalogue.added_scalars if scalar not in scalars]
        return self.covered([*scalars, *others])

    def tested(self, quantities: Sequence[Quantity]) -> tuple[Focus, ...]:
        check_smooth(quantities, self._fit)
        return foci_of(quantities)


class _Marginal(Scope):
    covered = Scope.hypothesised

    def targets(self, quantities: list[Quantity]) -> list[tuple[Scalar | None, list[Quantity]]]:
        return [(quantity.scalar, [quantity]) for quantity in quantities]


def scope_of(kind: type[Statistic], catalogue: Catalogue, fit: Fit) -> Scope:
    """Return a statistic's scope."""
    scopes = {"joint": Scope, "simultaneous": _Simultaneous, "marginal": _Marginal}
    return scopes[kind.scope](catalogue, fit)

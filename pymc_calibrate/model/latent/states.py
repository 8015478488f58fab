"""The values that a discrete latent variable can take."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray

from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.model.backend.graphs import family_of, is_real, value_ancestors
from pymc_calibrate.model.graph.source import Source, Values, evaluate

MOST_STATES = 1_000

_ENDS: dict[str, Callable[..., tuple[Any, Any]]] = {
    "BernoulliRV": lambda _: (0, 1),
    "CategoricalRV": lambda chances: (0, chances.shape[-1] - 1),
    "DiscreteUniformRV": lambda lower, upper: (lower, upper),
    "BinomialRV": lambda trials, _: (0, trials),
    "BetaBinomialRV": lambda trials, *_: (0, trials),
}


def _ends(rv: Any) -> list[Any]:
    op = rv.owner.op
    return [pt.as_tensor(end) for end in _ENDS[family_of(op)](*op.dist_params(rv.owner))]


def check_finite(source: Source) -> None:
    """Refuse the discrete variables whose values cannot be listed beforehand."""
    for rv in source.free + source.summed:
        if not is_real(rv):
            _check_ends(source, rv)


def _check_ends(source: Source, rv: Any) -> None:
    if family_of(rv.owner.op) not in _ENDS:
        raise CalibrationError(
            f"The discrete variable '{rv.name}' can be summed out only if it is Bernoulli, "
            "Categorical, DiscreteUniform, Binomial or BetaBinomial. For a count, give "
            "pm.Categorical its probabilities up to a value that it practically never passes."
        )
    read = set(value_ancestors(_ends(rv)))
    if unknown := [item.name for item in source.random if item in read]:
        raise CalibrationError(
            f"The range of the discrete variable '{rv.name}' depends on {listing(unknown)}, so its "
            "values cannot be listed. Write it as pm.Categorical over all that it can ever take, "
            "with a probability of zero outside that range."
        )


def states_of(rv: Any, shape: tuple[int, ...], values: Values) -> NDArray[np.int64]:
    """List each element's values along a first axis. One with fewer repeats its last."""
    lower, upper = evaluate(_ends(rv), values)
    if (count := int(np.max(upper - lower.astype(np.int64))) + 1) > MOST_STATES:
        raise CalibrationError(
            f"The discrete variable '{rv.name}' has {count:,} values, and at most "
            f"{MOST_STATES:,} can be summed over. Narrow its range, or take it in coarser steps."
        )
    rising = np.add.outer(np.arange(count), np.broadcast_to(lower, shape))
    return np.minimum(rising, upper).astype(rv.dtype)

"""Small p-values, for which the error of the search's bound shrinks in steps with the level.

The test at α uses the first of the shrinking shares β with 2β ≤ α, and is valid. So is the least α
from which on all of these tests reject.
"""

from collections.abc import Sequence

_STEP = 10.0
_LEAST_EXCEEDANCES = 5  # Fewer could not place a bound.


def shares(first: float, draws: int) -> list[float]:
    """Return the values of `outside_prob` that these draws can show, starting with one's own."""
    found = [first]
    while (share := float(f"{found[-1] / _STEP:.12g}")) * draws >= _LEAST_EXCEEDANCES:
        found.append(share)
    return found


def share_at(level: float, first: float) -> tuple[float, int]:
    """Return the `outside_prob` of the test at a level, and the least draws that it takes."""
    share = first
    while 2.0 * share > level:
        share = float(f"{share / _STEP:.12g}")
    return share, 1 if share == first else round(_LEAST_EXCEEDANCES / share)


def p_value(supremum: float, added: float, steps: Sequence[float], most: float) -> float:
    """Return the least level at which the tests of these steps reject, or `most` if that is less.

    The supremum is within the last step's bound, whose error is `added`. That bound holds those of
    the earlier steps, so it serves for them too.
    """
    for share in steps[:-1]:
        if (value := supremum + max(share, added)) > 2.0 * share:
            return min(value, most)
        most = min(most, 2.0 * share)
    return min(supremum + added, most)

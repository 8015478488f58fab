"""The search for a sample size. Each size costs a compilation, so it tries few."""

from collections.abc import Callable
from math import ceil

import numpy as np
from scipy.special import ndtri

_FINEST = 0.01  # Of a size. Power differs by less than its Monte Carlo error over such a step.
_MOST_TEETH = 12  # The sizes that are tried below a crossing.
_SHORT = 3  # So many in a row must fall short by more than a tooth.


def _guess(powers: dict[int, float], low: int, high: int, wanted: float) -> float:
    """Interpolate on the scales on which a Normal test's power is straight."""
    below, above, aim = ndtri(
        np.clip([powers.get(low, 0.025), powers[high], wanted], 1e-3, 1 - 1e-3)
    )
    start = np.sqrt(low) if low in powers else 0.0
    share = (aim - below) / (above - below) if above > below else 0.5
    return float((start + share * (np.sqrt(high) - start)) ** 2)


def least_size(
    power: Callable[[int], float], low: int, high: int, wanted: float, sawtooth: bool
) -> int | None:
    """Return the least size found to have the power, or None if the largest ones lack it."""
    powers: dict[int, float] = {}

    def reaches(size: int) -> bool:
        if size not in powers:
            powers[size] = power(size)
        return powers[size] >= wanted

    def stride(size: int) -> int:
        return max(1, int(_FINEST * size))

    def past_the_teeth(size: int) -> int | None:
        """Go down from a size until no tooth could reach, and return the least that did."""
        least, short, tooth = size if reaches(size) else None, 0, 0.0
        for _ in range(_MOST_TEETH):
            above, size = size, size - stride(size)
            if size < low or short >= _SHORT:
                break
            least = size if reaches(size) else least
            tooth = max(tooth, abs(powers[size] - powers[above]))
            short = short + 1 if powers[size] + tooth < wanted else 0
        return least

    top = high if reaches(high) else past_the_teeth(high) if sawtooth else None
    if top is None:
        return None
    bottom, turn = low - 1, 0
    while top - bottom > (stride(top) if bottom >= low else 1):
        # Interpolation creeps where the curve is flat, so every fourth step halves the bracket.
        turn += 1
        guess = _guess(powers, bottom, top, wanted) if turn % 4 else np.sqrt((bottom + 1) * top)
        size = int(np.clip(ceil(guess), bottom + 1, max(top - stride(top), bottom + 1)))
        bottom, top = (bottom, size) if reaches(size) else (size, top)
    return past_the_teeth(top) if sawtooth else top

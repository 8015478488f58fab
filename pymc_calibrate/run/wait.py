"""How long a run will take, and what to do if that is long."""

import logging
from collections.abc import Sequence

from pymc_calibrate.run.options import Options

LONG_SECONDS = 600.0

_STEADY = 20  # Reports of progress, after which the pace is known.
_WELL_UNDER_WAY = 0.1  # Or this share, where whole jobs report seldom.
_EXPLORING_DRAWS = 1_000

_log = logging.getLogger("pymc.calibrate")


class Forecast:
    """Extrapolates the share of a run that is done. It tells of a long wait once."""

    def __init__(self, now: float, remedies: Sequence[str]) -> None:
        self._history, self._remedies, self._told = [(now, 0.0)], remedies, False

    def seconds_left(self, now: float, share: float) -> float | None:
        """Record progress. Return the time left, or None while the pace is unknown."""
        if share > self._history[-1][1]:
            self._history.append((now, share))
        steady = len(self._history) > _STEADY
        if not steady and share < _WELL_UNDER_WAY:
            return None
        # The first reports may have waited for a compiler.
        (began, before), (last, after) = (
            self._history[len(self._history) // 4 * steady],
            self._history[-1],
        )
        left = (1.0 - after) * (last - began) / (after - before)
        if left > LONG_SECONDS and not self._told:
            self._told = True
            _log.warning(
                "This will take about %s more. To shorten it:\n- %s",
                f"{left / 60:.0f} minutes" if left < 7_200 else f"{left / 3_600:.0f} hours",
                "\n- ".join(self._remedies),
            )
        return left


def remedies(options: Options, searches: bool = True) -> list[str]:
    """List the options that would shorten a run, and what each costs."""
    found = []
    if options.draws > _EXPLORING_DRAWS:
        found.append(f"draws={_EXPLORING_DRAWS} is as valid, with more Monte Carlo error.")
    if searches and options.search != "plugin":
        found.append("search='plugin' gives a first look, without the guarantee.")
    more = (
        "More workers" if options.executor else "executor=, with a Dask Client or a process pool,"
    )
    return [*found, f"{more} can share the refits."]

"""Validation of the arguments that say how to run."""

import secrets
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from joblib import cpu_count

from pymc_calibrate.core.geometry.space import Plan
from pymc_calibrate.core.search.settings import SPRSA
from pymc_calibrate.core.statistics import STATISTICS
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import as_list

RandomSeed = int | np.integer | np.random.Generator | None

DEFAULT_METHOD = SPRSA()
MOST_DRAWS = 10_000_000  # Each searched point keeps all of its draws in memory.
_SEARCHES = ("bounded", "unbounded", "plugin")


def statistics_of(statistic: Any) -> list[type[Statistic]]:
    """Resolve one name or a list of names."""
    names = as_list(statistic)
    if not names or any(not isinstance(name, str) or name not in STATISTICS for name in names):
        raise CalibrationError(
            f"statistic must be one of {listing(STATISTICS)}, not {statistic!r}."
        )
    return [STATISTICS[name] for name in dict.fromkeys(names)]


def by_estimator(kinds: Sequence[type[Statistic]]) -> list[list[type[Statistic]]]:
    """Gather the statistics that share a fit. The likelihood's come first."""
    estimators = sorted({kind.estimator for kind in kinds})
    return [[kind for kind in kinds if kind.estimator == one] for one in estimators]


def one_statistic(statistic: Any) -> type[Statistic]:
    """Resolve the name of a single statistic."""
    kind, *others = statistics_of(statistic)
    if others:
        raise CalibrationError(f"Pass one statistic at a time here, not {statistic!r}.")
    return kind


def count_of(name: str, value: Any, most: float = np.inf) -> int:
    """Return an argument that must be a whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise CalibrationError(f"{name} must be an integer of at least 1, not {value!r}.")
    if int(value) > most:
        raise CalibrationError(f"{name} must be at most {most:,}, not {value:,}. Pass fewer.")
    return int(value)


def _seed(random_seed: Any) -> int:
    if random_seed is None:
        return secrets.randbits(63)
    if isinstance(random_seed, np.random.Generator):
        return int(random_seed.integers(2**63))
    whole = isinstance(random_seed, Integral) and not isinstance(random_seed, bool)
    if not whole or random_seed < 0:
        raise CalibrationError(
            "random_seed must be a non-negative integer, a numpy Generator or None, "
            f"not {random_seed!r}."
        )
    return int(random_seed)


@dataclass
class Options:
    """The arguments that say how to run, checked. `calibrate` documents them."""

    search: str = "bounded"
    outside_prob: float = 0.005
    draws: int = 10_000
    method: SPRSA = DEFAULT_METHOD
    random_seed: RandomSeed = None
    cores: int | None = None
    executor: Any = None
    progressbar: bool = True

    def __post_init__(self) -> None:
        search, outside_prob = self.search, self.outside_prob
        method, executor = self.method, self.executor
        if not isinstance(search, str) or search not in _SEARCHES:
            raise CalibrationError(f"search must be one of {listing(_SEARCHES)}, not {search!r}.")
        if not isinstance(outside_prob, Real) or not 0 < float(outside_prob) < 1:
            raise CalibrationError(
                f"outside_prob must lie between 0 and 1, not be {outside_prob!r}. "
                "For no bound at all, pass search='unbounded'."
            )
        if not isinstance(method, SPRSA):
            raise CalibrationError(
                f"method must be SPRSA(...) or SPRSA.published(...), not {method!r}."
            )
        if isinstance(executor, type):
            raise CalibrationError(
                f"executor must be an instance, not the class {executor.__name__}. Write "
                f"`with {executor.__name__}() as executor:` and pass that."
            )
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise CalibrationError(
                "executor must be a concurrent.futures.Executor or a Dask Client, not "
                f"{executor!r}."
            )
        self.outside_prob, self.progressbar = float(outside_prob), bool(self.progressbar)
        self.draws = count_of("draws", self.draws, most=MOST_DRAWS)
        self.threads: int = cpu_count() if self.cores is None else count_of("cores", self.cores)
        self.seed: int = _seed(self.random_seed)
        self.plan: Plan = Plan(self.draws, method, search, self.outside_prob)

    @property
    def attrs(self) -> dict[str, Any]:
        """The settings that decide the numbers, in types that netCDF can hold."""
        method = {
            f"method_{name}": int(value) if isinstance(value, Integral | np.bool_) else float(value)
            for name, value in asdict(self.method).items()
        }
        return {
            "search": self.search,
            "outside_prob": self.outside_prob,
            "draws": self.draws,
            "random_seed": self.seed if self.seed < 2**63 else str(self.seed),
            **method,
        }

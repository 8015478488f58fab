"""The differences between ArviZ 0's `InferenceData` and ArviZ 1's `DataTree`."""

from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import arviz as az
import xarray as xr

from pymc_calibrate.errors import CalibrationError

_OLD_ARVIZ = az.__version__.startswith("0.")


def is_result(value: object) -> bool:
    """Tell whether a value is of a type that `pm.sample` returns."""
    return isinstance(value, xr.DataTree) or (_OLD_ARVIZ and isinstance(value, az.InferenceData))


def is_group(value: object) -> bool:
    """Tell whether a value is one group of a `DataTree`, such as `idata.posterior`."""
    return isinstance(value, xr.DataTree) and value.has_data and not value.children


def require_result(value: Any, argument: str = "idata") -> Any:
    """Return the result that a value is or is the posterior of, and refuse anything else."""
    if is_group(value) and value.name == "posterior" and value.parent is not None:
        return value.parent
    if not is_result(value):
        raise CalibrationError(
            f"{argument} must be the result of pm.sample or of this package (an InferenceData or "
            f"a DataTree), not a {type(value).__name__}."
        )
    return value


def group_names(result: Any) -> list[str]:
    """Name a result's groups."""
    return list(result.children if isinstance(result, xr.DataTree) else result.groups())


def get_group(result: Any, name: str) -> xr.Dataset | None:
    """Return a group of a result, or None if it has none of that name."""
    if result is None or name not in group_names(result):
        return None
    return result[name].to_dataset() if isinstance(result, xr.DataTree) else result[name]


def new_result(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return the groups in the type that the installed `pm.sample` returns."""
    return az.InferenceData(**groups) if _OLD_ARVIZ else xr.DataTree.from_dict(dict(groups))


def default_ci_prob() -> float:
    """Return ArviZ's default probability of an interval."""
    return float(az.rcParams["stats.ci_prob"])


@cache
def package_version() -> str:
    """Return this package's version."""
    try:
        return version("pymc-calibrate")
    except PackageNotFoundError:
        return "unknown"


def provenance() -> dict[str, str]:
    """Return the attributes with which ArviZ records where a group came from."""
    return {
        "created_at": datetime.now(UTC).isoformat(),
        "creation_library": "ArviZ",
        "creation_library_version": az.__version__,
        "creation_library_language": "Python",
        "arviz_version": az.__version__,
        "inference_library": "pymc_calibrate",
        "inference_library_version": package_version(),
    }

"""What becomes of a result's groups when a later call adds to it."""

import json
import logging
from collections.abc import Iterable, Sequence
from typing import Any

import xarray as xr

from pymc_calibrate.errors import listing, warn
from pymc_calibrate.results.groups import (
    FORMAT_VERSION,
    Parameter,
    marginal_group,
    names_in,
    parameters_of,
    rows_of,
)

_log = logging.getLogger("pymc.calibrate")
_VARIES = {
    *("random_seed", "n_refits", "calibration_time", "created_at", "bound_threshold"),
    *("partial", "unfinished", "superseded", "scope", "fitted", "title", "ci_prob"),
}


def merged(old: xr.Dataset | None, new: xr.Dataset) -> xr.Dataset:
    """Add a marginal call's scalars to an earlier group, if the two belong together.

    What an interrupted call left unfinished replaces nothing that was finished.
    """
    if old is None or not {"calibrated", "possibility"} & set(new):  # Others are just replaced.
        return new
    changed = [
        name
        for name, value in new.attrs.items()
        if name not in _VARIES and not name.endswith("version") and old.attrs.get(name) != value
    ]
    changed += ["posterior draws"] * (("posterior" in old) != ("posterior" in new))
    changed += ["format_version"] * bool(old.attrs.get("format_version") != FORMAT_VERSION)
    if "point" in new.dims and not changed:
        return _joined(old, new)
    if "replication" in new.dims:
        fewer = new.sizes["replication"] < old.sizes.get("replication", 0)
        return _kept(old, "coverage") if new.attrs["partial"] and fewer else new
    name, held = f"calibrated_{new.attrs['statistic']}", old["parameter"].values.tolist()
    if new.attrs.get("partial") and set(held) - set(_unfinished(old)):
        return _kept(old, name)
    if "ci_prob" in old.attrs and "ci_prob" in new.attrs:
        return new  # Whoever repeats `intervals` has its tables, and expects plots of the latest.
    if "point" in new.dims:
        reasons = ["model or data" if item == "fingerprint" else item for item in changed]
        warn(
            f"The group {name}, which held {listing(held)}, was replaced: this call differs from "
            f"the earlier one in {listing(reasons)}."
        )
    elif lost := sorted(set(held) - set(new["parameter"].values), key=held.index):
        _log.info(
            "The group %s, which held %s, was replaced. For intervals that hold together, ask for "
            "them in one call.",
            *(name, listing(lost)),
        )
    return new


def _kept(old: xr.Dataset, name: str) -> xr.Dataset:
    warn(f"The group {name} keeps the earlier call's values, since this one was interrupted.")
    return old


def _unfinished(group: xr.Dataset) -> list[str]:
    if not group.attrs.get("partial"):
        return []
    return names_in(group, "unfinished") or group["parameter"].values.tolist()


def _with_names(group: xr.Dataset, attribute: str, names: Iterable[str]) -> xr.Dataset:
    """Return a group with a list of names as an attribute, or without it if there are none."""
    group, listed = group.copy(), sorted(names)
    group.attrs = {key: value for key, value in group.attrs.items() if key != attribute}
    return group.assign_attrs({attribute: json.dumps(listed)}) if listed else group


def _joined(old: xr.Dataset, new: xr.Dataset) -> xr.Dataset:
    before = {p.scalar.label: (p, row) for p, row in _still_meant(old, parameters_of(new)).items()}
    stopped = set(_unfinished(new))
    finished = set(before) - set(_unfinished(old))
    after = {
        p.scalar.label: (p, row)
        for p, row in rows_of(new).items()
        if p.scalar.label not in stopped & finished
    }
    group = marginal_group(dict((before | after).values())).assign_attrs(new.attrs)
    if kept := set(before) - set(after):
        for name in ("n_refits", "calibration_time"):
            group.attrs[name] += old.attrs[name]
    unfinished = (kept - finished) | (stopped & set(after))
    group.attrs["partial"] = int(bool(unfinished))
    group = _with_names(group, "unfinished", unfinished)
    return _with_names(group, "superseded", names_in(old, "superseded"))


def _still_meant(old: xr.Dataset, new: Sequence[Parameter]) -> dict[Parameter, Any]:
    """Drop every element of a name that now stands for another expression."""
    rows, stale = rows_of(old), _redefined(old, new)
    if stale:
        warn(
            f"{listing(stale)} now names another expression, so its earlier intervals in this "
            "group were replaced. To keep both, use two names."
        )
    return {p: row for p, row in rows.items() if p.scalar.variable not in stale}


def _redefined(group: xr.Dataset, new: Sequence[Parameter]) -> list[str]:
    meant = {parameter.scalar.variable: parameter.definition for parameter in new}
    held = {parameter.scalar.variable: parameter.definition for parameter in parameters_of(group)}
    return [name for name, definition in held.items() if meant.get(name, definition) != definition]


def with_meanings(group: xr.Dataset, name: str, new: Sequence[Parameter]) -> xr.Dataset:
    """Mark the names in a group to which the latest call's scalars give another meaning."""
    before, stale = set(names_in(group, "superseded")), set(_redefined(group, new))
    if fresh := sorted(stale - before):
        warn(
            f"{listing(fresh)} now names another expression, and the group {name} still holds the "
            "earlier one. Tables and plots prefer the later group. To keep both, use two names."
        )
    names = stale | (before - {parameter.scalar.variable for parameter in new})
    return group if names == before else _with_names(group, "superseded", names)

"""What a later call does to the groups of an earlier one."""

import json

import numpy as np
import pytest
import xarray as xr
from support import QUICK, group, model_of, regression

import pymc_calibrate as pc
from pymc_calibrate.results.container import new_result
from pymc_calibrate.results.merging import merged

PLUGIN = {**QUICK, "search": "plugin"}


def calibrated(statistic, *names, **options):
    options |= {"var_names": list(names)} if names else {}
    return group(pc.calibrate(regression(), None, statistic, **PLUGIN | options), statistic)


def test_an_interrupted_call_keeps_finished_intervals_and_adds_its_own():
    old = calibrated("marginal_pdr", "sigma", "beta[age]")
    new = calibrated("marginal_pdr", "sigma", "beta[age]", "beta[dose]", random_seed=2)
    stopped = new.assign_attrs(partial=1, unfinished=json.dumps(["sigma", "beta[dose]"]))
    both = merged(old, stopped)
    for label, source in (("sigma", old), ("beta[age]", new), ("beta[dose]", new)):
        ours, theirs = (g.value.sel(parameter=label).dropna("point") for g in (both, source))
        np.testing.assert_array_equal(ours, theirs)
    assert (both.attrs["partial"], both.attrs["unfinished"]) == (1, '["beta[dose]"]')
    mended = merged(both, calibrated("marginal_pdr", "beta[dose]"))
    assert (mended.attrs["partial"], "unfinished" in mended.attrs) == (0, False)


@pytest.mark.parametrize(("statistic", "names"), [("pdr", ()), ("marginal_pdr", ("sigma",))])
def test_an_interrupted_call_replaces_no_finished_group(statistic, names):
    old = calibrated(statistic, *names)
    with pytest.warns(pc.CalibrationWarning, match="keeps the earlier call's values"):
        assert merged(old, old.assign_attrs(partial=1, draws=9)) is old


def test_a_name_that_is_redefined_under_another_statistic_shows_its_new_values():
    beta = model_of(regression())["beta"]
    result = pc.calibrate(regression(), None, "marginal_pdr", quantities={"q": beta[1]}, **PLUGIN)
    before = pc.summary(result)["map"].item()
    with pytest.warns(pc.CalibrationWarning, match="'q' now names another expression"):
        pc.calibrate(regression(), result, "max_wald", quantities={"q": beta[1] + 10}, **PLUGIN)
    assert pc.summary(result)["map"].item() == pytest.approx(before + 10)
    with pytest.warns(pc.CalibrationWarning, match="those of the earlier one"):
        assert pc.summary(result, "marginal_pdr")["map"].item() == before


def test_a_users_own_group_is_not_taken_for_a_statistics():
    result = new_result({"calibrated_predictions": xr.Dataset({"mean": ("row", [1.0, 2.0])})})
    with pytest.raises(pc.CalibrationError, match="has no calibrated group"):
        pc.summary(result)

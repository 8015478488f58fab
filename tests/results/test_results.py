"""Stored groups, `summary`, labels and the progress bar."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from support import QUICK, TESTS, group, regression, regression_result

import pymc_calibrate as pc
from pymc_calibrate.labels import scalars_of, select_scalars
from pymc_calibrate.results.container import get_group, new_result

STATISTICS = ["marginal_pdr", "marginal_wald", "pdr", "wald"]
FIXTURE = TESTS / "fixtures" / "format_v1.nc"
PER_POINT = {
    "calibrated",
    "calibrated_raw",
    "mcse",
    "asymptotic",
    "posterior",
    "failed",
    "searched",
}
ADDED = {"at_edge", "no_mode", "levels_off"}  # The first release stored none of these.


def test_a_result_survives_netcdf(tmp_path):
    options = {**QUICK, "draws": 1000, "random_seed": 2**70}
    idata = pc.calibrate(regression(), regression_result(), STATISTICS, **options)
    idata.to_netcdf(tmp_path / "result.nc")
    loaded = az.from_netcdf(tmp_path / "result.nc")
    for statistic in STATISTICS:
        found = group(loaded, statistic)
        assert found.identical(group(idata, statistic))
        dims = ("parameter", "point") if "marginal" in statistic else ("threshold",)
        assert all(found[name].dims == dims for name in PER_POINT | ADDED)
        assert found.attrs["random_seed"] == str(2**70)
        assert (found.attrs["format_version"], found.attrs["partial"]) == (1, 0)
        before, after = (pc.summary(result, statistic, ci_prob=0.8) for result in (idata, loaded))
        pd.testing.assert_frame_equal(before, after)


def test_a_file_of_format_version_1_opens_whole():
    stored = az.from_netcdf(FIXTURE)
    for statistic in STATISTICS:
        assert set(group(stored, statistic)) >= PER_POINT
        assert np.isfinite(pc.summary(stored, statistic, ci_prob=0.8)).all(axis=None)
    table = pc.summary(stored, ci_prob=0.9, round_to=3)
    expected = pd.read_csv(FIXTURE.with_suffix(".csv"), index_col=0)
    np.testing.assert_array_equal(table.index, expected.index)
    np.testing.assert_array_equal(table.columns, expected.columns)
    np.testing.assert_allclose(table, expected, atol=1e-3)
    assert pc.coverage_summary(stored, 0.9)["replications"].eq(8).all()


def test_a_group_of_the_first_release_takes_more_scalars():
    options = {"statistic": "marginal_pdr", **QUICK}
    whole = group(pc.calibrate(regression(), var_names="beta[age]", **options), "marginal_pdr")
    older = new_result({"calibrated_marginal_pdr": whole.drop_vars(ADDED)})
    before = pc.summary(older, ci_prob=0.9)
    pc.calibrate(regression(), idata=older, var_names="sigma", **options)
    pd.testing.assert_frame_equal(pc.summary(older, ci_prob=0.9).loc[["beta[age]"]], before)
    shares = group(older, "marginal_pdr").at_edge.max("point")
    np.testing.assert_array_equal(shares.sel(parameter=["beta[age]", "sigma"]), [np.nan, 0])


def test_summary_says_which_group_it_took_and_follows_arviz_defaults():
    stored = az.from_netcdf(FIXTURE)
    with az.rc_context({"stats.ci_prob": 0.5}):
        table = pc.summary(stored, var_names="~sigma", coords={"term": ["dose", "age"]})
    assert table.columns.name == "marginal_pdr, 50%"
    assert list(table.index) == ["beta[age]", "beta[dose]"]


def test_rounding_by_the_monte_carlo_error():
    stored = az.from_netcdf(FIXTURE)
    whole, rounded = (pc.summary(stored, ci_prob=0.9, round_to=way) for way in (None, "auto"))
    errors = whole[["lower_mcse", "upper_mcse"]].min(axis=1)
    assert ((whole.lower - rounded.lower).abs() <= errors / 20).all()
    assert (whole.lower != rounded.lower).all()


def test_an_end_that_failed_refits_set_has_their_error():
    found = group(az.from_netcdf(FIXTURE), "marginal_pdr")
    lifted = found.assign(
        calibrated=(found.calibrated + 0.05).clip(max=1), failed=found.failed + 0.05
    )
    clean, row = (
        pc.summary(new_result({"calibrated_marginal_pdr": g}), ci_prob=0.9).iloc[0]
        for g in (found, lifted)
    )
    assert row.upper_mcse == pytest.approx((row.upper - clean.upper) / 2, rel=0.05)


def test_summary_refuses_what_it_cannot_read():
    with pytest.raises(pc.CalibrationError, match=r"calibrate\(model, idata, statistic='wald'\)"):
        pc.summary(regression_result(9), "wald")
    stored = az.from_netcdf(FIXTURE)
    with pytest.raises(pc.CalibrationError, match="ci_prob must lie between 0 and 1"):
        pc.summary(stored, ci_prob=95)
    stored["calibrated_pdr"] = get_group(stored, "calibrated_pdr").assign_attrs(format_version=2)
    with pytest.raises(pc.CalibrationError, match="Upgrade"):
        pc.summary(stored, "pdr")


def test_selection_follows_arviz():
    days = pd.date_range("2024-03-01", periods=3)
    scalars = [
        *scalars_of("rate", {"day": days}),
        *scalars_of("r[x]", {"cell": [("a", 1), ("b", 2)]}),
    ]

    def labels(names=None, filter_vars=None, **coords):
        return [scalar.label for scalar in select_scalars(scalars, names, filter_vars, coords)]

    assert labels("r[x]", cell=("b", 2)) == ["r[x][('b', 2)]"]
    assert labels("at", "like", day="2024-03-02") == ["rate[2024-03-02 00:00:00]"]
    assert labels("^ra", "regex", day=slice(days[1], None)) == labels("rate", day=days.values[1:])
    assert labels("~rate") == labels("r[x]")


def test_the_progress_bar_shows_the_time_left_and_can_be_silenced(capsys):
    pc.calibrate(regression(), grid=[3], draws=200)
    printed = capsys.readouterr().err
    assert all(part in printed for part in ("Calibrating", "100%", "refits", "left"))
    pc.calibrate(regression(), grid=[3], **QUICK)
    assert capsys.readouterr() == ("", "")

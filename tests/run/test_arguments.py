"""Every form of `data`, and bad arguments refused before the long run."""

import copy
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from support import (
    QUICK,
    X,
    Y,
    analysis_of,
    as_result,
    group,
    least_squares,
    model_of,
    regression,
    regression_model,
    regression_result,
    shrinkage,
)

import pymc_calibrate as pc
from pymc_calibrate.results.container import get_group, is_result
from pymc_calibrate.run.request import Request

PLUGIN = {**QUICK, "search": "plugin", "grid": [5.0]}
OTHER = Y[::-1].round(1)


def fitted(*arguments, **options):
    return group(pc.calibrate(*arguments, **(PLUGIN | options)), "pdr")


@pytest.mark.parametrize(
    "data",
    [
        OTHER,
        list(OTHER),
        pd.Series(OTHER, index=range(10, 0, -1)),
        pd.Series(OTHER, dtype="Float64"),
        {"y": OTHER, "X": pd.DataFrame(X)},
        pd.DataFrame({"y": OTHER}),
        xr.Dataset({"y": ("row", OTHER)}),
        xr.DataArray(OTHER),
        np.ma.masked_array(OTHER),
    ],
)
def test_every_form_of_observations_gives_the_same_fit(data):
    result = pc.calibrate(regression(), data, **PLUGIN)
    assert is_result(result)
    np.testing.assert_allclose(
        group(result, "pdr")["map"][:3], least_squares(y=OTHER)[0], rtol=1e-6
    )
    np.testing.assert_array_equal(get_group(result, "observed_data")["y"], OTHER)


def test_labelled_predictors_are_put_in_the_models_order(interpreted):
    with pm.Model(coords={"town": ["a", "b", "c"]}) as model:
        size = pm.Data("size", [1.0, 2, 3], dims="town")
        pm.Normal("y", pm.Flat("slope") * size, 1, observed=[0.0, 1, 5], dims="town")
    shuffled = pd.Series([5.0, 0, 1], index=["c", "a", "b"])
    with pytest.warns(pc.CalibrationWarning, match="labels of 'town' in another order"):
        assert fitted(model, shuffled, draws=20)["map"].item() == pytest.approx(17 / 14)
    longer = {"size": [1, 2, 3, 4], "y": [0, 1, 5, 4]}
    assert fitted(model, longer, draws=20)["map"].item() == pytest.approx(33 / 30)
    with pytest.raises(pc.CalibrationError, match="'y' have the shape"):
        fitted(model, {"size": [1, 2, 3, 4]})


def test_a_variable_may_be_named_like_a_data_type(interpreted):
    with pm.Model() as model:
        pm.Normal("long", pm.Flat("short"), 1, observed=[1.0, 2.0])
    found = pc.pvalue(model, None, {"short": 1.5}, **QUICK | {"draws": 9})
    assert found.asymptotic == pytest.approx(1, abs=1e-5)


def test_row_numbers_are_no_labels(interpreted):
    table = pd.DataFrame({"x": [3.0, 1, 2], "y": [6.1, 1.9, 4.0]}).sort_values("x")
    with pm.Model(coords={"row": np.arange(3)}) as model:
        pm.Normal("y", pm.Flat("slope") * table.x.to_numpy(), 1, observed=table.y, dims="row")
    assert fitted(model, table.y, draws=20).equals(fitted(model, draws=20))


def test_data_that_only_a_logp_closes_over_can_change(interpreted):
    with pm.Model() as model:
        x = pm.Data("x", [1.0, 2.0])
        pm.CustomDist(
            "y", pm.Flat("b"), logp=lambda y, b: -((y - b * x) ** 2) / 2, observed=[2.0, 4]
        )
    design = np.array([2.0, 4.0])
    compiled = pc.CompiledModel(
        model, simulator=lambda rng, at: {"y": rng.normal(at["b"] * design)}
    )
    analysis_of(compiled, None)
    assert fitted(compiled, {"x": design}, draws=20)["map"].item() == pytest.approx(1)


def test_labels_select_and_order_scalars():
    analysis = analysis_of(regression(), None)
    chosen = analysis.catalogue.select(["~beta[age]", "~sigma"])
    assert [scalar.label for scalar in chosen] == ["beta[const]", "beta[dose]"]
    point = {"beta": pd.Series({"dose": 3, "const": 1, "age": 2}), "sigma": 1}
    np.testing.assert_allclose(analysis.read_point(point, "point"), [1, 2, 3, 0])


def test_extra_columns_of_a_table_are_ignored_with_a_warning():
    with pytest.warns(pc.CalibrationWarning, match="'notes'.*ignored"):
        found = fitted(regression(), pd.DataFrame({"y": Y, "notes": "text"}))
    assert found.equals(fitted(regression()))


def test_a_result_is_extended_unless_told_otherwise():
    idata = regression_result(100)
    fresh = pc.calibrate(regression(), idata, extend_inferencedata=False, **PLUGIN)
    assert group(idata, "pdr") is None
    assert get_group(fresh, "posterior") is None
    assert type(fresh) is type(idata)
    assert pc.calibrate(regression(), {"y": Y}, idata=idata, **PLUGIN) is idata
    assert group(idata, "pdr").equals(group(fresh, "pdr"))
    assert pc.calibrate(regression(), idata, **(PLUGIN | {"grid": [1, 2]})) is idata
    assert group(idata, "pdr").sizes["threshold"] == 2


def test_a_sampled_model_in_context_is_read_and_left_as_it_was():
    with regression_model() as model:
        idata = pm.sample(300, tune=300, chains=1, random_seed=1, progressbar=False)
        before = {
            name: variable.owner and list(variable.owner.inputs)
            for name, variable in model.named_vars.items()
        }
        compiled = pc.compile_model()
        first = fitted(None, idata)
    assert 0 < first.posterior.item() < 1
    assert before == {
        name: v.owner and list(v.owner.inputs) for name, v in model.named_vars.items()
    }
    np.testing.assert_array_equal(model["X"].get_value(), X)

    pm.set_data({"X": X[::-1]}, model=model)
    assert fitted(compiled, idata).equals(first)
    with pytest.raises(pc.CalibrationError, match="constant_data has other values for 'X'"):
        fitted(model, idata)
    del idata["constant_data"]["X"]
    with pytest.raises(pc.CalibrationError, match="come from another model or other data"):
        fitted(compiled, {"X": X[::-1]}, idata=idata)


def test_a_generator_seeds_the_run_and_the_recorded_seed_repeats_it():
    first = fitted(regression(), random_seed=np.random.default_rng(3))
    assert first.equals(fitted(regression(), random_seed=first.attrs["random_seed"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "score"}, "statistic must be one of 'marginal_fab'.*'pdr'.*'score'"),
        ({"statistic": []}, "statistic must be"),
        ({"search": "wide"}, "search must be one of"),
        ({"draws": 0}, "draws must be an integer of at least 1, not 0"),
        ({"draws": 1e4}, "draws must be an integer"),
        ({"outside_prob": 0}, "outside_prob must lie between"),
        ({"cores": -1}, "cores must be"),
        ({"random_seed": "one"}, "random_seed must be"),
        ({"method": "sprsa"}, "method must be SPRSA"),
        ({"executor": 4}, "executor must be"),
        ({"executor": ThreadPoolExecutor}, "an instance, not the class ThreadPoolExecutor"),
        ({"draws": 10**10}, "draws must be at most 10,000,000"),
        ({"jacobian": False}, "differs from what the model was compiled with"),
        ({"idata": {}}, "idata must be the result"),
        ({"grid": [-1]}, "none is negative"),
        ({"grid": [np.nan]}, "finite numbers"),
        ({"grid": {"sigma": [1]}}, "list of thresholds for a joint"),
        ({"statistic": "marginal_pdr", "grid": [1]}, "label: values"),
        ({"statistic": "marginal_pdr", "grid": {"sigma": [-1]}}, "'sigma' lies strictly between"),
        ({"statistic": "marginal_pdr", "grid": {"beta[7]": [1]}}, r"'beta\[7\]' is not the label"),
        (
            {"statistic": "marginal_pdr", "var_names": ["sigma_log__"]},
            "'sigma_log__', which is unk",
        ),
        ({"statistic": "marginal_pdr", "coords": {"term": "sex"}}, "'sex' for 'term'"),
        ({"statistic": "marginal_pdr", "coords": {"town": "a"}}, "'town', which is no dimension"),
        ({"statistic": "marginal_pdr", "filter_vars": "glob"}, "filter_vars must be"),
    ],
)
def test_a_bad_argument_is_refused_with_the_result_untouched(options, message, monkeypatch):
    monkeypatch.delattr(Request, "run")
    idata = regression_result(50)
    before = copy.deepcopy(get_group(idata, "posterior"))
    with pytest.raises(pc.CalibrationError, match=message):
        pc.calibrate(regression(), idata, **options)
    assert get_group(idata, "posterior").identical(before)
    assert group(idata, "pdr") is None


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"z": Y}, "'z', which is no observed variable"),
        (Y[:9], r"'y' has the shape \(10,\) in the model, but its data have the shape \(9,\)"),
        (Y[:, None], r"'y' have the shape \(10, 1\)"),
        ({"X": X[:, :2]}, "inputs of 'y' do not fit"),
        (np.append(Y[:9], np.inf), "'y' have 1 infinite"),
        (np.append(Y[:9], np.nan), "'y' have 1 missing"),
        ({"X": X * np.inf}, "'X'"),
        (["a"] * 10, "'y' are not a rectangular array"),
        ([], "'y' are empty"),
        (as_result({"beta": np.ones((9, 3))}, {"y": Y}), "no draws of 'sigma'"),
        (as_result({"beta": np.ones((9, 2))}, {"y": Y}), r"'beta' has the shape \(2,\)"),
        (as_result({"beta": np.ones((9, 3)), "sigma": -np.ones(9)}, {"y": Y}), "'sigma' that the"),
        (as_result({"beta": np.full((99, 3), 9), "sigma": np.ones(99)}, {"y": Y}), "another model"),
        (as_result({}, {"y": OTHER}), "observed_data has other values for 'y'"),
    ],
)
def test_bad_data_are_refused(data, message):
    with pytest.raises(pc.CalibrationError, match=message):
        pc.calibrate(regression(), data, **QUICK)


def test_a_result_from_other_data_is_refused_as_idata():
    with pytest.raises(pc.CalibrationError, match="from other data"):
        pc.calibrate(regression(), OTHER, idata=regression_result(50))


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ({"beta": 0}, "lacks 'sigma'"),
        ({"beta": 0, "sigma": 1, "tau": 1}, "has 'tau'"),
        ({"beta": [0, 1], "sigma": 1}, r"shape \(2,\) for 'beta'"),
        ({"beta": 0, "sigma": -1}, "'sigma' that is not strictly inside"),
    ],
)
def test_a_bad_point_is_refused(point, message):
    with pytest.raises(pc.CalibrationError, match=message):
        pc.pvalue(regression(), None, point)


def test_an_option_that_contradicts_the_compiled_model_is_refused_though_it_is_the_default():
    with pytest.raises(pc.CalibrationError, match="jacobian=True differs from what the model"):
        pc.calibrate(pc.CompiledModel(regression_model(), jacobian=False), jacobian=True)


def test_var_names_under_a_joint_statistic_is_never_ignored_in_silence():
    point, options = {"beta": 0, "sigma": 1}, {"statistic": "pdr", "var_names": "sigma"}
    with pytest.raises(pc.CalibrationWarning, match="'var_names' chooses scalars"):
        pc.pvalue(regression(), None, point, **options)
    with pytest.raises(pc.CalibrationWarning, match="'var_names' chooses scalars"):
        pc.check_coverage(regression(), truth=point, **options)


def test_labels_count_from_arvizs_index_origin():
    with az.rc_context({"data.index_origin": 1}):
        compiled = pc.CompiledModel(model_of(shrinkage(2)))
        [scalar] = analysis_of(compiled, None).catalogue.select("theta[2]")
    assert scalar.position == (1,)


def test_no_model_or_swapped_arguments_are_explained():
    with pytest.raises(pc.CalibrationError, match="none is in context"):
        pc.calibrate()
    with pytest.raises(pc.CalibrationError, match="The model comes first"):
        pc.calibrate(regression_result(50), shrinkage(1))

"""Bambi models, whose posterior's intercept is not their graph's."""

from functools import cache

import bambi as bmb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import QUIET, X, Y, analysis_of, least_squares, slow

import pymc_calibrate as pc
from pymc_calibrate.core.statistics import PDR
from pymc_calibrate.results.container import get_group

FRAME = pd.DataFrame({"y": Y, "age": 40 + 10 * X[:, 1], "arm": list("aabbccabca"), "w": 4.0})
DESIGN = np.column_stack([np.ones(10), FRAME.age, FRAME.arm == "b", FRAME.arm == "c"])
FLAT = {"Intercept": bmb.Prior("Flat"), "common": bmb.Prior("Flat"), "sigma": bmb.Prior("HalfFlat")}


@cache
def fitted():
    model = bmb.Model("y ~ age + arm", FRAME, priors=FLAT)
    return model, model.fit(500, 500, chains=2, cores=1, random_seed=1, progressbar=False)


@pytest.mark.parametrize("given", [lambda model: model, slow(lambda model: model.backend.model)])
def test_the_intercept_is_on_the_scale_of_bambis_posterior(given):
    model, idata = fitted()
    result = pc.calibrate(
        given(model),
        idata,
        "marginal_pdr",
        var_names=["Intercept", "arm"],
        search="plugin",
        **QUIET,
    )
    table, (beta, covariance, _, _) = pc.summary(result, ci_prob=0.9), least_squares(DESIGN)
    assert list(table.index) == ["Intercept", "arm[b]", "arm[c]"]
    np.testing.assert_allclose(table["map"], beta[[0, 2, 3]], rtol=1e-6)
    row, half = table.loc["Intercept"], 1.943 * np.sqrt(covariance[0, 0])
    assert row["upper"] == pytest.approx(beta[0] + half, abs=4 * row["upper_mcse"])
    draws = idata["posterior"]["Intercept"].values
    inside = (row["posterior_lower"] < draws) & (draws < row["posterior_upper"])
    assert inside.mean() == pytest.approx(0.9, abs=0.01)


def test_weights_are_refused(interpreted):
    with pytest.raises(pc.CalibrationError, match="weights"):
        pc.calibrate(bmb.Model("weighted(y, w) ~ age", FRAME))


def outcome(model, data):
    analysis = analysis_of(model, data)
    return analysis.program.flat.outcomes.pack(analysis.values)


def test_a_frame_is_followed_or_refused():
    model = pc.CompiledModel(fitted()[0])
    for same in (FRAME, pl.DataFrame(FRAME.to_dict("list")), dict(FRAME), FRAME[["y"]]):
        np.testing.assert_array_equal(outcome(model, same), Y)
    np.testing.assert_array_equal(outcome(model, FRAME.assign(y=2 * Y)), 2 * Y)
    np.testing.assert_array_equal(outcome(model, {"y": 2 * Y}), 2 * Y)
    for other, names in [
        (FRAME[::-1], "'age', 'arm'"),
        (FRAME[:8], "'age', 'arm'"),
        (FRAME.assign(arm=list("abcabcabca")), "'arm'"),
        ({"y": Y, "age": FRAME.age + 1}, "'age'"),
    ]:
        with pytest.raises(pc.CalibrationError, match=f"for {names} than.*bmb.Model"):
            outcome(model, other)


def test_a_response_that_is_not_its_columns_numbers_is_never_read_as_them():
    frame = FRAME.assign(y=np.exp(Y), grade=pd.Categorical([1, 2, 3] * 3 + [1]))
    logged = pc.CompiledModel(bmb.Model("np.log(y) ~ age", frame))
    np.testing.assert_allclose(outcome(logged, frame), Y)
    with pytest.raises(pc.CalibrationError, match="for 'y' than"):
        outcome(logged, frame.assign(y=frame.y + 1))
    coded = pc.CompiledModel(bmb.Model("grade ~ age", frame, family="categorical"))
    np.testing.assert_array_equal(outcome(coded, frame), frame.grade.cat.codes)
    with pytest.raises(pc.CalibrationError, match="for 'grade' than"):
        outcome(coded, frame.assign(grade=[1, 2] * 5))


def test_rows_that_bambi_dropped_are_dropped_again():
    frame = FRAME.assign(age=FRAME.age.where(FRAME.index > 0))
    model = pc.CompiledModel(bmb.Model("y ~ age", frame, dropna=True))
    np.testing.assert_array_equal(outcome(model, frame.assign(y=-Y)), -Y[1:])


def test_a_model_that_is_not_built_is_built_on_a_copy(interpreted):
    model = bmb.Model("y ~ age + arm", FRAME, priors=FLAT)
    fit = analysis_of(pc.CompiledModel(model), fitted()[1]).fit([PDR])
    assert fit.point[-3:] == pytest.approx(least_squares(DESIGN)[0][1:], rel=1e-5)
    assert model.backend is None
    model.build()
    model.set_priors({"age": bmb.Prior("Normal", mu=7, sigma=1e-4)})
    assert analysis_of(pc.CompiledModel(model), None).fit([PDR]).point[-3] == pytest.approx(7, 1e-3)


def test_draws_with_the_graphs_own_intercept_give_the_same_points():
    model, idata = fitted()
    compiled, posterior = pc.CompiledModel(model), get_group(idata, "posterior")
    slopes = np.dstack([posterior["age"], posterior["arm"]])
    raw = posterior.assign(Intercept=posterior["Intercept"] + slopes @ DESIGN[:, 1:].mean(axis=0))
    expected = analysis_of(compiled, idata).draws.points
    for unmarked in (raw.drop_attrs(), posterior.drop_attrs()):
        np.testing.assert_allclose(analysis_of(compiled, unmarked).draws.points, expected)


def test_aliases_name_the_terms(interpreted):
    model = bmb.Model("y ~ age + (1|arm)", FRAME)
    model.set_alias({"1|arm": "u", "sigma": "sd", "y": "score", "Intercept": "a"})
    idata = model.fit(60, 60, chains=1, random_seed=1, progressbar=False, omit_offsets=False)
    kept = get_group(idata, "posterior")
    compiled = pc.CompiledModel(model)
    np.testing.assert_allclose(
        analysis_of(compiled, kept.drop_vars("u_offset")).draws.points,
        analysis_of(compiled, kept).draws.points,
    )
    np.testing.assert_array_equal(outcome(compiled, FRAME.assign(y=-Y)), -Y)
    assert "u_offset" not in repr(pc.CompiledModel(model, latent=["u"]))


def test_a_release_with_other_internals_is_refused_with_a_way_round():
    model = bmb.Model("y ~ age", FRAME)
    model.build()
    for built in model.backend.components.values():
        vars(built).pop("output", None)
    with pytest.raises(pc.CalibrationError, match=r"cannot read.*pip install 'bambi<0\.22'"):
        pc.calibrate(model)

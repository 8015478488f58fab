"""Bambi models, whose posterior's intercept is not their graph's."""

from functools import cache

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from support import QUIET, X, Y, least_squares

import pymc_calibrate as pc

FRAME = pd.DataFrame({"y": Y, "age": 40 + 10 * X[:, 1], "arm": list("aabbccabca"), "w": 4.0})
DESIGN = np.column_stack([np.ones(10), FRAME.age, FRAME.arm == "b", FRAME.arm == "c"])


@cache
def fitted():
    flat = bmb.Prior("Flat")
    priors = {"Intercept": flat, "common": flat, "sigma": bmb.Prior("HalfFlat")}
    model = bmb.Model("y ~ age + arm", FRAME, priors=priors)
    return model, model.fit(500, 500, chains=2, cores=1, random_seed=1, progressbar=False)


@pytest.mark.parametrize("given", [lambda model: model, lambda model: model.backend.model])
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


def test_weights_and_unbuilt_models_are_refused(interpreted):
    model = bmb.Model("weighted(y, w) ~ age", FRAME)
    with pytest.raises(pc.CalibrationError, match="not built yet"):
        pc.calibrate(model)
    model.build()
    with pytest.raises(pc.CalibrationError, match="weights"):
        pc.calibrate(model)

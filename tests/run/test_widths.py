"""An open or very wide interval warns with its cause, and the remedy works."""

import numpy as np
import pymc as pm
import pytest
from hierarchies import schools_model
from support import QUICK, QUIET, interval, regression, relative_width

import pymc_calibrate as pc
from pymc_calibrate.core.jobs.contours import ContourJob


def test_the_prior_that_pulls_is_named():
    with pm.Model() as model:
        effect, sigma = pm.Normal("effect", 0, 10), pm.HalfNormal("sigma", pm.Data("scale", 0.7))
        pm.Normal("change", effect, sigma, observed=[3.1, -0.9, 4.6, 1.8, -2.3, 5.2, 0.4, 3.9])
    compiled = pc.compile_model(model)
    with pytest.warns(pc.CalibrationWarning, match="The prior of 'sigma' pulls.*wider") as caught:
        tight = interval(compiled, "effect")
    assert f"'effect' is {relative_width(tight):.1f} times as wide" in str(caught[0].message)
    wide = interval(compiled, "effect", {"scale": 7.0})
    assert wide.upper - wide.lower < 0.8 * (tight.upper - tight.lower)


def test_too_few_data_are_not_blamed_on_a_prior():
    data = {"X": [[1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1], [1, 2, 1]], "y": [0, 1, 3, 2, 5]}
    with pytest.warns(pc.CalibrationWarning, match="too few data.*Report it"):
        assert relative_width(interval(regression(), "beta[age]", data)) > 2


@pytest.mark.slow
def test_unnamed_random_effects_are_named():
    with (
        pytest.warns(pc.CalibrationWarning, match="looks hierarchical"),
        pytest.warns(pc.CalibrationWarning, match=r"'mu' is its whole range.*Pass latent=\['"),
    ):
        pc.calibrate(schools_model(False), None, "marginal_pdr", var_names="mu", **QUICK)


@pytest.mark.slow
def test_a_tight_prior_on_a_plateau_is_not_taken_for_a_lack_of_data():
    with pm.Model() as model:
        rate = pm.Normal("rate", 12, 0.2)
        pm.Normal("y", pm.math.sigmoid(rate), 0.1, observed=[0.55, 0.4, 0.62, 0.47])
    with pytest.warns(pc.CalibrationWarning) as caught:
        pc.calibrate(model, None, "marginal_pdr", **QUICK)
    assert not [item for item in caught if "do not identify" in str(item.message)]
    row = pc.summary(pc.calibrate(model, None, "marginal_fab", **QUICK), ci_prob=0.9).iloc[0]
    assert -1 < row.lower < 0 < row.upper < 1


def test_a_useless_bound_is_announced_before_the_long_run(monkeypatch):
    monkeypatch.setattr(ContourJob, "run", lambda *_: pytest.fail("The long run came first."))
    options = {"statistic": "marginal_pdr", "var_names": "beta[age]", **QUIET}
    with pytest.raises(pc.CalibrationWarning, match=r"No 95% interval can close.*Pass more draws"):
        pc.calibrate(regression(), draws=15, **options)


def test_a_costly_outside_prob_is_named():
    with pytest.warns(pc.CalibrationWarning, match="bound adds 0.06 to.*lower outside_prob"):
        pc.calibrate(
            regression(), None, "marginal_pdr", var_names="sigma", outside_prob=0.06, **QUICK
        )


def test_failed_refits_are_named(interpreted):
    def simulate(rng, point):
        lost = abs(point["mean"]) > 0.5 and rng.random() < 0.2
        return {"y": np.full(4, np.nan) if lost else rng.normal(point["mean"], size=4)}

    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mean"), observed=[-1.0, -0.5, 0.5, 1.0])
    with (
        pytest.warns(pc.CalibrationWarning, match="raises the calibrated values"),
        pytest.warns(pc.CalibrationWarning, match="of the refits at its end failed"),
    ):
        pc.calibrate(model, None, "marginal_pdr", simulator=simulate, **QUIET | {"draws": 200})

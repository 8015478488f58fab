"""When failed refits are worth a warning, and what a refusal may blame."""

import numpy as np
import pymc as pm
import pytest
from support import fit_of, shrinkage

from pymc_calibrate import CalibrationError, CalibrationWarning, calibrate
from pymc_calibrate.core.levels import Anchor, Tally
from pymc_calibrate.run.diagnostics import warn_of_anchors


@pytest.mark.parametrize(
    ("exceedances", "failures", "warns"),
    [(200, 20, True), (9_800, 20, False), (9_800, 2_000, True), (10_000, 10_000, True)],
)
def test_failures_warn_if_leaving_them_out_would_move_the_value(
    exceedances, failures, warns, recwarn
):
    anchors = {"x": [Anchor(1.0, Tally(exceedances, failures, 10_000))]}
    warn_of_anchors(anchors, 0.0, fit_of(shrinkage(1)))
    assert [item.category for item in recwarn] == [CalibrationWarning] * warns


@pytest.mark.parametrize("statistic", ["marginal_fab", "marginal_pdr"])
def test_a_kink_in_the_likelihood_is_not_blamed_on_the_parameters_number(statistic, interpreted):
    with pm.Model() as model:  # A kink of the user's own is not rounded.
        pm.CustomDist(
            "y",
            pm.Normal("median", 0, 10),
            logp=lambda value, median: -abs(value - median) - np.log(2),
            random=lambda median, rng, size: rng.laplace(median, size=size),
            observed=np.sin(np.arange(21)),
        )
    with pytest.raises(CalibrationError, match="no smooth mode in 'median'") as caught:
        calibrate(model, None, statistic)
    assert "observations" not in str(caught.value)
    assert "statistic=" not in str(caught.value)  # The other one would fail too.

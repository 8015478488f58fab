"""A prior's bound that the data reject is warned of, and a natural one is not."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import analysis_of, slow
from untidy import NORMAL

import pymc_calibrate as pc
from pymc_calibrate.core.statistics import PDR, MarginalFAB

pytestmark = pytest.mark.usefixtures("interpreted")


def fit(mean, scale, y, kind=MarginalFAB):
    with pm.Model() as model:
        pm.Normal("y", mean(), scale(), observed=y)
    return analysis_of(pc.CompiledModel(model), None).fit([kind])


@pytest.mark.parametrize("kind", [PDR, slow(MarginalFAB)])
def test_a_scale_that_is_capped_too_low(kind):
    y = 1.5 * NORMAL
    exact = stats.chi2.sf(y.size * (y.var() - 1 - np.log(y.var())), 1)
    message = f"bound on 's'.*higher at {y.std():.3g} than at the bound, 1 .p = {exact:.1g}"
    with pytest.warns(pc.CalibrationWarning, match=message):
        fit(lambda: pm.Normal("mu", 0, 100), lambda: pm.Uniform("s", 0, 1), y, kind)


def test_a_mean_that_is_held_positive():
    with pytest.warns(pc.CalibrationWarning, match="bound on 'mu'.*higher at -1 than"):
        fit(lambda: pm.HalfNormal("mu", 5), lambda: 1.0, -NORMAL, PDR)


def test_a_bound_that_the_data_allow_gets_no_warning():
    assert fit(lambda: pm.HalfNormal("mu", 5), lambda: 1.0, NORMAL - 1.1, PDR).point[0] < 0


def test_a_scale_of_zero_gets_no_warning():
    def scale():
        return pm.math.sqrt(4 + pm.HalfNormal("extra") ** 2)

    assert fit(lambda: 1.0, scale, NORMAL, PDR).point[0] < 0

"""One tail of a marginal statistic, against exact tests."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import QUICK, QUIET, as_result, regression, shrinkage, tolerance

import pymc_calibrate as pc

CHANGES = np.array([3.1, -0.9, 4.6, 1.8, -2.3, 5.2, 0.4, 3.9])
STATISTICS = ["marginal_pdr", "marginal_wald", "marginal_fab"]


@cache
def changes():
    with pm.Model() as model:
        effect, sigma = pm.Flat("effect"), pm.HalfFlat("sigma")
        pm.Deterministic("precision", sigma**-2)
        pm.Normal("y", effect, sigma, observed=CHANGES)
    return pc.compile_model(model)


def one_sided(model, hypothesis, statistic="marginal_pdr", data=None, **options):
    return pc.possibility(model, data, hypothesis, statistic, one_sided=True, **QUIET | options)


@pytest.mark.parametrize("statistic", STATISTICS)
def test_each_tail_is_the_t_tests(statistic):
    exact = stats.ttest_1samp(CHANGES, 0, alternative="greater").pvalue
    assert exact == pytest.approx(0.0390, abs=1e-4)
    at_most, at_least = (
        one_sided(changes(), {"effect": ends}, statistic) for ends in ((None, 0), (0, None))
    )
    assert at_most.value - 0.005 == pytest.approx(exact, abs=tolerance(exact, 10_000))
    assert at_least.value - 0.005 == pytest.approx(1 - exact, abs=tolerance(exact, 10_000))
    assert at_most.asymptotic + at_least.asymptotic == pytest.approx(1)
    both = pc.possibility(changes(), None, {"effect": (None, 0)}, statistic, **QUIET)
    assert both.value - 0.005 == pytest.approx(2 * exact, abs=tolerance(2 * exact, 10_000))
    assert both.asymptotic == pytest.approx(2 * at_most.asymptotic)


@pytest.mark.parametrize("hypothesis", [{"sigma": (0, 2)}, {"precision": (0.25, None)}])
def test_a_scale_gets_the_chi_square_tests_tail_also_through_a_falling_function(hypothesis):
    exact = stats.chi2.sf(8 * CHANGES.var() / 4, 7)
    value = one_sided(changes(), hypothesis).value
    assert value - 0.005 == pytest.approx(exact, abs=tolerance(exact, 10_000))


@pytest.mark.parametrize("statistic", STATISTICS)
def test_a_prior_neither_helps_nor_hurts_one_tail(statistic):
    draws = np.random.default_rng(0).normal(0.25, np.sqrt(0.5), (4000, 1))
    result = as_result({"theta": draws}, {"y": np.array([0.5])})
    for end in (-1.2, 0.35, 2.0):  # The second lies between the MAP and the data.
        test = one_sided(shrinkage(1), {"theta[0]": (None, end)}, statistic, result)
        exact = stats.norm.sf(0.5 - end)
        assert test.value == pytest.approx(exact, abs=tolerance(exact, 10_000))
        assert test.posterior == np.mean(draws <= end)


def test_a_count_gets_the_exact_binomial_tail_with_its_tie():
    with pm.Model() as model:
        pm.Binomial("y", 12, pm.Beta("p", 2, 2), observed=9)
    compiled = pc.compile_model(model)
    for ends, exact in (
        ((None, 0.5), stats.binom.sf(8, 12, 0.5)),
        ((0.9, None), stats.binom.cdf(9, 12, 0.9)),
        ((0.6, None), stats.binom.cdf(9, 12, 0.6)),
    ):
        assert one_sided(compiled, {"p": ends}).value == pytest.approx(exact, abs=2e-3)


def test_an_end_beyond_the_bound_gives_all_or_nothing():
    assert one_sided(changes(), {"effect": (None, 50)}).value == 1
    assert one_sided(changes(), {"effect": (50, None)}).value == 0.005


@pytest.mark.parametrize(
    ("hypothesis", "options", "message"),
    [
        ({"beta[age]": (None, 0), "sigma": (1, None)}, {}, "the block .* has no sign"),
        ({"beta[age]": (None, 0)}, {"statistic": "pdr"}, "needs a marginal statistic"),
        ({"beta[age]": (None, 0)}, {"statistic": "max_wald"}, "needs a marginal statistic"),
        ({"beta[age]": 0}, {}, "needs a half-line"),
        ({"beta[age]": (0, 1)}, {}, "needs a half-line"),
        ({"sigma": (0, None)}, {}, "needs a half-line"),
        ({"beta[age]": (None, 0)}, {"one_sided": "greater"}, "True or False"),
    ],
)
def test_what_has_no_side_is_refused(hypothesis, options, message):
    with pytest.raises(pc.CalibrationError, match=message):
        pc.possibility(regression(), None, hypothesis, **{"one_sided": True, **QUICK, **options})

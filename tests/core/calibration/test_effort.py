"""Where the refits go, and whether the reported errors cover what is left."""

import warnings
from functools import cache

import numpy as np
import pytest
from gallery import ROWS
from scipy import stats
from support import QUIET, group, least_squares, regression, tolerance

import pymc_calibrate as pc
from pymc_calibrate.core.calibration.decision import is_above
from pymc_calibrate.core.calibration.precision import BoundBudget, TailBudget
from pymc_calibrate.core.levels import Tally

ENDS, ERRORS = ["lower", "upper"], ["lower_mcse", "upper_mcse"]


def called(model, name, seed, **options):
    options |= {**QUIET, "random_seed": seed}
    return pc.calibrate(model, None, "marginal_fab", var_names=name, **options)


@pytest.mark.parametrize("seed", range(20))
def test_no_value_gets_more_than_draws_and_more_draws_never_give_less(seed):
    rng = np.random.default_rng(seed)
    fewer, more = np.sort(10 ** rng.uniform(1, 6, 2)).astype(int)
    for level in 10 ** rng.uniform(-4, 0, 20):
        for budget in (TailBudget, lambda draws: BoundBudget(draws, 0.005)):
            assert 0 < budget(fewer).at(level).draws <= min(fewer, budget(more).at(level).draws)


@cache
def repeats():
    return [called(regression(), "beta[age]", seed) for seed in range(12)]


@pytest.mark.parametrize("ci_prob", [0.5, 0.8, 0.95, 0.98])
def test_the_ends_errors_are_their_spread_around_the_t_interval(ci_prob):
    beta, covariance, _, freedom = least_squares()
    half = stats.t.isf((0.995 - ci_prob) / 2, freedom) * np.sqrt(covariance[1, 1])
    rows = [pc.summary(result, ci_prob=ci_prob).iloc[0] for result in repeats()]
    scores = np.array([(row[ENDS] - beta[1] - [-half, half]).values / row[ERRORS] for row in rows])
    least, most = stats.chi2.ppf([1e-4, 1 - 1e-4], scores.size)
    assert least / 1.5**2 < np.sum(scores**2) < most


def test_an_interval_takes_few_refits_and_more_draws_buy_precision():
    usual, more = repeats()[0], called(regression(), "beta[age]", 0, draws=160_000)
    assert group(usual, "marginal_fab").attrs["n_refits"] < 35_000
    errors = [pc.summary(result, ci_prob=0.95).iloc[0][ERRORS].mean() for result in (usual, more)]
    assert errors[1] < errors[0] / 2.5


def test_a_searchs_error_adds_to_that_of_the_draws():
    assert Tally(49, 0, 999, 1 / np.sqrt(999)).mcse == pytest.approx(
        2**0.5 * Tally(49, 0, 999).mcse
    )


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.2])
def test_a_level_of_alpha_is_hardly_ever_settled_as_above_it(alpha):
    looks, rng = 32 * 2 ** np.arange(9), np.random.default_rng(0)

    def stopped(level):
        counts = np.cumsum(rng.binomial(np.diff(looks, prepend=0), level, (2_000, 9)), axis=1)
        tallies = ([Tally(k, 0, n) for k, n in zip(row, looks, strict=True)] for row in counts)
        return np.mean([any(is_above(tally, alpha) for tally in row) for row in tallies])

    assert stopped(alpha) < 0.005 + tolerance(0.005, 2_000)
    assert stopped(2 * alpha) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(("name", "end"), [("mtcars", -7.3), ("tobit", -7.6)])
def test_a_rough_surface_is_searched_to_its_end(name, end):
    """The ends are where the largest p-value that long searches found falls to 0.05."""
    row = ROWS[name]
    model = pc.compile_model(row.model(), **row.options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.CalibrationWarning)
        rows = [pc.summary(called(model, row.focus, seed), ci_prob=0.95) for seed in range(5)]
    lower, upper = np.array([table.iloc[0][["lower", "upper"]] for table in rows]).T
    print(name, lower.round(2))
    # The contour is nearly level there, so one seed's end is skewed, and the median is judged.
    assert np.median(lower) == pytest.approx(end, abs=0.05 * np.mean(upper - lower))

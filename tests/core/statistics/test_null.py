"""Monte Carlo p-values, against their definitions."""

import numpy as np
import pytest
from scipy import stats

from pymc_calibrate.core.levels import Tally


def test_ties_failures_and_the_observed_data_all_count():
    tally = Tally.of(np.array([0.5, 1.9, 2.0, 7.0, np.nan, 0.0, 1.0]), 2.0)
    assert (tally.value, tally.failed) == (4 / 8, 1 / 7)


@pytest.mark.parametrize("draws", [1, 19, 200])
def test_the_p_value_is_exactly_uniform_over_the_ranks(draws):
    """Any of the draws is as likely as any other to be the observed one."""
    sample = np.random.default_rng(draws).exponential(size=draws + 1)
    values = [Tally.of(np.delete(sample, row), sample[row]).value for row in range(draws + 1)]
    np.testing.assert_allclose(np.sort(values), np.arange(1, draws + 2) / (draws + 1))


@pytest.mark.parametrize("exceedances", [49, 499, 949])
def test_mcse_is_the_binomial_error(exceedances):
    tally = Tally(exceedances, 0, 999)
    assert tally.mcse == pytest.approx(stats.binom.std(999, (exceedances + 1) / 1000) / 999)

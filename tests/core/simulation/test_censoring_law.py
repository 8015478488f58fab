"""The conditional bootstrap of censoring times."""

import numpy as np
import pytest
from statsmodels.duration.survfunc import SurvfuncRight
from support import tolerance

from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.simulation.censoring import CensoringSimulator, Law, Side


@pytest.mark.parametrize("seed", range(5))
def test_the_law_is_the_reverse_kaplan_meier_estimate(seed):
    rng = np.random.default_rng(seed)
    times, censored = rng.exponential(size=30), rng.random(30) < 0.4
    law, theirs = Law.of(times, censored), SurvfuncRight(times, censored)
    np.testing.assert_allclose(law.times[:-1], theirs.surv_times)
    np.testing.assert_allclose(law.beyond, theirs.surv_prob)
    drawn = law.draw(rng.random((200, 30)))
    assert (drawn[:, censored] == times[censored]).all()
    assert (drawn[:, ~censored] > times[~censored]).all()


def test_each_row_draws_given_its_own_time_and_an_event_precedes_a_tied_censoring():
    law = Law.of(np.array([1.0, 2, 2, 3, 4, 5]), np.array([0, 0, 1, 0, 1, 0], dtype=bool))
    drawn = law.draw((np.arange(800)[:, None] + 0.5) / 800 * np.ones(6))
    shares = np.array([(drawn == time).mean(axis=0) for time in (2, 4, np.inf)]).T
    early = [1 / 4, 3 / 8, 3 / 8]
    wanted = [early, early, [1, 0, 0], [0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]
    np.testing.assert_allclose(shares, wanted)


def test_both_sides_are_censored_and_flagged_and_a_failed_draw_stays_one():
    def uncensored(points, seeds, _context):
        rows = np.array([np.random.default_rng(seed).uniform(0, 10, 5) for seed in seeds])
        return rows * points

    sides = Side(slice(0, 4), slice(4, 8), -1, None), Side(slice(0, 4), slice(8, 12), 1, 8.0)
    observed = np.array([1.0, 3, 5, 8, 1, 1, 0, 0, 0, 0, 0, 1])
    simulator = CensoringSimulator(uncensored, sides).conditioned_on(observed)
    seeds = new_seeds(np.random.default_rng(0), 4000)
    drawn = simulator(np.ones(1), seeds, None)
    y, left, right, extra = np.split(drawn, [4, 8, 12], axis=1)
    np.testing.assert_array_equal(extra, uncensored(1, seeds, None)[:, 4:])
    np.testing.assert_array_equal(left, np.isin(y, [1, 3]))
    np.testing.assert_array_equal(right, y == 8)
    # From above, two rows are left at the limit 3, so it has half the chance.
    for found, chance in zip(left.mean(axis=0), [0.1, 0.3, 0.2, 0.2], strict=True):
        assert found == pytest.approx(chance, abs=tolerance(chance, 4000))
    np.testing.assert_array_equal(simulator(np.ones(1), seeds[7:9], None), drawn[7:9])
    assert np.isnan(simulator(np.full(1, np.nan), seeds[:2], None)[:, :4]).all()

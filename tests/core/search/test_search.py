"""SPRSA on surfaces whose supremum is known, with no model to compile."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pymc_calibrate import SPRSA, CalibrationError
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.search import sensitivity
from pymc_calibrate.core.search.manifolds import LevelSet
from pymc_calibrate.core.search.race import Surface
from pymc_calibrate.core.search.sprsa import State, riemannian_gradient, sprsa
from pymc_calibrate.core.search.supremum import find_supremum
from pymc_calibrate.core.simulation.noise import draw_noise
from pymc_calibrate.core.workers import Workers

SIZE, CUTOFF = 6, 9.0
SPHERE = LevelSet(lambda x: (x @ x, 2 * x), CUTOFF, SIZE)
AXES = [SPHERE.place(sign * axis) for axis in np.eye(SIZE) for sign in (1, -1)]
PEAK = np.array([1, 2, -1, 0.5, 1, -2]) / np.sqrt(11.25)


def surface(scale, failing=lambda x: False):
    """T is a chi-square times `scale(x)`, so the p-value is known everywhere."""

    def sample(points, seeds):
        squares = np.sum(draw_noise(seeds, SIZE, 0) ** 2, axis=1)
        return np.where(failing(points), np.nan, scale(points) * squares)

    return Surface(sample, CUTOFF, lambda points: np.sum(points**2, axis=1))


def level(scale, point):
    return stats.chi2.sf(CUTOFF / scale(point), SIZE)


def tilted(x):
    return np.exp(0.15 * x @ PEAK)


def two_peaks(x):
    return np.exp(0.05 * (x @ PEAK) ** 2 + 0.05 * x @ PEAK)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("scale", [tilted, two_peaks])
def test_the_default_search_finds_the_highest_peak(scale, seed):
    rng = np.random.default_rng(seed)
    found = find_supremum(surface(scale), SPHERE, [], AXES, SPRSA(), 10_000, rng)
    assert found.converged
    assert level(scale, 3 * PEAK) - level(scale, found.point) < 0.002


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("draws", [500, 2_000])
def test_with_fewer_draws_the_shortfall_stays_below_their_error(draws, seed):
    rng, peak = np.random.default_rng(seed), level(two_peaks, 3 * PEAK)
    found = find_supremum(surface(two_peaks), SPHERE, [], AXES, SPRSA(), draws, rng)
    assert peak - level(two_peaks, found.point) < np.sqrt(peak * (1 - peak) / draws)


def searched(target, seed):
    """Return a default search's result, and its refits."""
    counts = []

    def sample(points, seeds):
        counts.append(seeds.size)
        return target.sample(points, seeds)

    rng = np.random.default_rng(seed)
    found = find_supremum(replace(target, sample=sample), SPHERE, [], AXES, SPRSA(), 10_000, rng)
    return found, sum(counts)


def unrelated(points, seeds):
    """T is a chi-square everywhere, but each direction reads other noise."""
    noise = draw_noise(seeds, SIZE * SIZE, 0).reshape(-1, SIZE, SIZE)
    return np.sum((noise @ np.broadcast_to(points, (seeds.size, SIZE))[..., None]) ** 2, (1, 2)) / 9


@pytest.mark.parametrize("seed", range(3))
def test_effort_and_error_follow_how_much_the_starts_differ(seed):
    flat, few = searched(surface(lambda _: 1.0), seed)
    rough, many = searched(replace(surface(tilted), sample=unrelated), seed)
    assert flat.error == pytest.approx(0, abs=1e-9)
    assert few < 2_000 < 5 * few < many
    assert rough.discord > 0.7
    assert rough.error > 0


@pytest.mark.parametrize("seed", range(4))
def test_a_peak_is_found_from_starts_where_no_draw_exceeds(seed):
    def scale(x):
        return np.exp(1.5 * (x @ PEAK - 3))

    start, rng = AXES[1], np.random.default_rng(seed)
    assert level(scale, start) < 1e-100
    found = find_supremum(surface(scale), SPHERE, [], [start], SPRSA(), 10_000, rng)
    assert found.point @ PEAK > 2.9


def test_starts_raced_side_by_side_end_where_they_do_in_turn():
    plain, found = surface(two_peaks), []
    for workers in (Workers(1), Workers(3)):
        target = replace(plain, fork=lambda: plain.sample, together=workers.together)
        rng = np.random.default_rng(0)
        with workers.job():
            found.append(find_supremum(target, SPHERE, [], AXES, SPRSA(), 10_000, rng).point)
        workers.close()
    np.testing.assert_array_equal(*found)
    assert level(two_peaks, 3 * PEAK) - level(two_peaks, found[0]) < 0.002


def linear_payoff(scales, turn):
    """Each data set is linear in the point. Its slopes have the mean PEAK and these spreads."""

    def payoff(points, seeds):
        return np.sum(points * (PEAK + (draw_noise(seeds, SIZE, 0) * scales) @ turn), axis=1)

    return payoff


def split_of(payoff, rng):
    seeds = new_seeds(rng, sensitivity.PROBES)
    rows = sensitivity.slopes(lambda *both: (1e3 + payoff(*both)) ** 2, SIZE, seeds)
    return sensitivity.split(rows, np.eye(SIZE))


@pytest.mark.parametrize("seed", range(3))
def test_a_split_lowers_the_gradients_noise_and_leaves_its_mean(seed):
    rng = np.random.default_rng(seed)
    turn = stats.ortho_group.rvs(SIZE, random_state=rng)
    payoff = linear_payoff([10, 10, 0.1, 0.1, 0.1, 0.1], turn)
    split, point, count = split_of(payoff, rng), AXES[0], 1_000
    assert split.sensitive == 2
    options = {"width": 0.5, "count": 32, "tangent": True, "rng": rng}
    plain, divided = (
        np.array(
            [riemannian_gradient(payoff, SPHERE, point, split=s, **options) for _ in range(count)]
        )
        for s in (None, split)
    )
    errors = divided.mean(axis=0) - SPHERE.project(point, PEAK)
    assert (np.abs(errors) <= 4 * divided.std(axis=0) / np.sqrt(count) + 1e-12).all()
    assert divided.var(axis=0).sum() < plain.var(axis=0).sum()


@pytest.mark.parametrize("seed", range(3))
def test_directions_that_are_alike_are_not_split(seed):
    payoff = linear_payoff(np.full(SIZE, 10.0), np.eye(SIZE))
    assert split_of(payoff, np.random.default_rng(seed)) is None


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_a_statistic_that_never_moves_or_always_fails_is_not_split(value):
    assert split_of(lambda _, seeds: np.full(seeds.size, value), np.random.default_rng(0)) is None


def test_a_warm_start_on_the_lower_peak_is_overtaken():
    rng = np.random.default_rng(0)
    found = find_supremum(surface(two_peaks), SPHERE, [-3 * PEAK], AXES, SPRSA(), 10_000, rng)
    assert found.point @ PEAK > 2.9


def test_a_higher_peak_along_a_direction_that_seemed_dead_still_wins():
    def scale(x):
        return np.exp(0.05 * x[..., -1] ** 2 + 0.05 * x[..., -1])

    target = replace(surface(scale), split=sensitivity.Split(np.eye(SIZE), 2, 2, 0.5))
    rng = np.random.default_rng(0)
    assert (
        find_supremum(target, SPHERE, [AXES[-1]], AXES[-2:], SPRSA(), 10_000, rng).point[-1] > 2.9
    )


def test_the_published_algorithm_climbs_the_same_surface():
    method = SPRSA.published(iterations=24_000, learning_rate=3.0)
    found = find_supremum(
        surface(tilted), SPHERE, [], AXES, method, 10_000, np.random.default_rng(0)
    )
    assert level(tilted, 3 * PEAK) - level(tilted, found.point) < 0.02


def test_failed_refits_do_not_attract_the_search():
    target = surface(tilted, failing=lambda x: x @ PEAK < -1)
    found = find_supremum(target, SPHERE, [], AXES, SPRSA(), 10_000, np.random.default_rng(0))
    assert found.point @ PEAK > 2.9


def test_a_search_cut_short_is_not_converged():
    method = SPRSA(iterations=2)
    found = find_supremum(
        surface(tilted), SPHERE, [], AXES, method, 10_000, np.random.default_rng(0)
    )
    assert not found.converged


@pytest.mark.parametrize("iterations", [1, 2, 3])
def test_a_published_search_may_be_too_short_for_a_last_round(iterations):
    method, rng = SPRSA.published(iterations=iterations), np.random.default_rng(0)
    point = find_supremum(surface(tilted), SPHERE, [], AXES, method, 500, rng).point
    assert point @ point == pytest.approx(CUTOFF)


@pytest.mark.parametrize("parts", [[7], [2, 5]])
def test_the_published_loop_is_the_papers_on_a_sphere(parts):
    state, rng = State(AXES[0], AXES[0]), np.random.default_rng(5)
    method = SPRSA.published(burn_in=2)
    for steps in parts:
        state = sprsa(lambda points, _: np.sin(points @ PEAK), SPHERE, state, method, steps, 1, rng)

    point, rng = AXES[0], np.random.default_rng(5)
    for k in range(1, 8):
        signs, width = 2.0 * rng.integers(2, size=SIZE) - 1, 0.5 * k**-0.15
        new_seeds(rng, 1)
        rise = np.sin((point + width * signs) @ PEAK) - np.sin((point - width * signs) @ PEAK)
        gradient = rise / (2 * width * signs)
        point = point + k**-0.651 * (gradient - point * (point @ gradient) / CUTOFF)
        point *= 3 / np.linalg.norm(point)
        if k <= 3:
            average = point
        else:
            average = average + (CUTOFF / (point @ average) * point - average) / (k - 2)
            average *= 3 / np.linalg.norm(average)
    np.testing.assert_allclose([state.point, state.average], [point, average], atol=1e-8)


@pytest.mark.parametrize(
    "bad", [{"iterations": 0}, {"batch_size": 1.5}, {"smoothing": -1}, {"whiten": "yes"}]
)
def test_bad_settings_are_refused_by_name(bad):
    with pytest.raises(CalibrationError, match=next(iter(bad))):
        SPRSA(**bad)

"""SPRSA on surfaces whose supremum is known, with no model to compile."""

import numpy as np
import pytest
from scipy import stats

from pymc_calibrate import SPRSA, CalibrationError
from pymc_calibrate.core.manifolds import LevelSet
from pymc_calibrate.core.noise import draw_noise
from pymc_calibrate.core.search import Surface, find_supremum
from pymc_calibrate.core.sprsa import State, step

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


def test_a_warm_start_on_the_lower_peak_is_overtaken():
    rng = np.random.default_rng(0)
    found = find_supremum(surface(two_peaks), SPHERE, [-3 * PEAK], AXES, SPRSA(), 10_000, rng)
    assert found.point @ PEAK > 2.9


def test_the_published_algorithm_climbs_the_same_surface():
    method = SPRSA.published(iterations=6_000, learning_rate=3.0)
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


def test_a_published_step_is_the_papers_update():
    method, start = SPRSA.published(burn_in=0), AXES[0]
    state = step(
        State(start, start, steps=3),
        lambda points, seeds: points @ PEAK,
        SPHERE,
        method,
        1,
        np.random.default_rng(5),
    )
    signs = 2.0 * np.random.default_rng(5).integers(2, size=SIZE) - 1
    gradient = (signs @ PEAK) / signs
    moved = start + 4**-0.651 * (gradient - start * (start @ gradient) / CUTOFF)
    np.testing.assert_allclose(state.point, 3 * moved / np.linalg.norm(moved))


@pytest.mark.parametrize(
    "bad", [{"iterations": 0}, {"batch_size": 1.5}, {"smoothing": -1}, {"whiten": "yes"}]
)
def test_bad_settings_are_refused_by_name(bad):
    with pytest.raises(CalibrationError, match=next(iter(bad))):
        SPRSA(**bad)

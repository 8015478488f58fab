"""Identities of the geometry, on seeded random level sets and slices."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from pymc_calibrate.core.search.box import Box
from pymc_calibrate.core.search.manifolds import LevelSet, Plane, Restricted, Slice

SEEDS = range(12)


def skewed_bowl(rng, size):
    """Return a convex function that is not quadratic, with its minimum of 0 at the origin."""
    rows = rng.normal(size=(2 * size + 2, size)) / np.sqrt(size)

    def height(x):
        return 2 * np.sum(np.expm1(rows @ x) - rows @ x), 2 * np.expm1(rows @ x) @ rows

    return height


def curved_constraints(rng, size, count):
    rows = rng.normal(size=(count, size))
    return lambda x: (rows @ x + 0.05 * (x @ x), rows + 0.1 * x)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_retraction_lands_on_the_level_set_and_the_inverse_undoes_it(seed):
    rng = np.random.default_rng(seed)
    size, threshold = rng.integers(2, 12), rng.uniform(0.01, 40)
    height = skewed_bowl(rng, size)
    manifold = LevelSet(height, threshold, size)
    point = manifold.place(rng.normal(size=size) * 10.0 ** rng.integers(-3, 2))
    tangent = manifold.project(point, 0.3 * rng.normal(size=size))
    moved = manifold.retract(point, tangent)

    assert height(point)[0] == pytest.approx(threshold, rel=1e-7)
    assert height(moved)[0] == pytest.approx(threshold, rel=1e-7)
    assert tangent @ height(point)[1] == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(manifold.project(point, tangent), tangent, atol=1e-12)
    np.testing.assert_allclose(manifold.inverse_retract(point, moved), tangent, atol=1e-7)
    np.testing.assert_allclose(manifold.retract(point, 0 * tangent), point, atol=1e-8)


def test_a_level_that_a_ray_never_reaches_has_no_point():
    manifold = LevelSet(lambda x: (x @ x / (1 + x @ x), 2 * x / (1 + x @ x) ** 2), 2.0, 2)
    assert manifold.place(np.ones(2)) is None


@pytest.mark.parametrize("seed", SEEDS)
def test_a_retraction_stays_on_a_curved_slice_and_the_inverse_undoes_it(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(4, 10)
    constraints = curved_constraints(rng, size, rng.integers(1, 3))
    manifold = Slice(constraints, np.zeros(size), 1.0)
    point = manifold.place(0.5 * rng.normal(size=size))
    tangent = manifold.project(point, 0.2 * rng.normal(size=size))
    moved = manifold.retract(point, tangent)

    np.testing.assert_allclose(constraints(moved)[0], 0, atol=1e-9)
    np.testing.assert_allclose(constraints(point)[1] @ tangent, 0, atol=1e-9)
    np.testing.assert_allclose(manifold.inverse_retract(point, moved), tangent, atol=1e-8)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_step_leaves_a_bounded_slice(seed):
    rng = np.random.default_rng(seed)
    height, constraints = skewed_bowl(rng, 5), curved_constraints(rng, 5, 1)
    manifold = Restricted(Slice(constraints, np.zeros(5), 2.0), height, 4.0, np.zeros(5))
    point, heights = manifold.place(3 * rng.normal(size=5)), []
    for _ in range(10):
        point = manifold.retract(point, manifold.project(point, rng.normal(size=5)))
        heights.append(height(point)[0])
        np.testing.assert_allclose(constraints(point)[0], 0, atol=1e-7)
    assert 3.9 < max(heights) <= 4.0


@pytest.mark.parametrize("seed", SEEDS)
def test_a_plane_agrees_with_newtons_method_on_the_same_constraints(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 12)
    rows = rng.normal(size=(rng.integers(1, size), size))
    centre, start, step = rng.normal(size=(3, size))
    plane, general = (
        kind(lambda x: (rows @ (x - centre), rows), centre, 3.0) for kind in (Plane, Slice)
    )
    point = plane.place(start)
    np.testing.assert_allclose(point, general.place(start), atol=1e-9)
    np.testing.assert_allclose(plane.retract(point, step), general.retract(point, step), atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_a_point_outside_a_box_goes_to_the_nearest_point_of_it(seed):
    rng = np.random.default_rng(seed)
    normals, point = rng.normal(size=(7, 3)) @ np.eye(3, 5), 4 * rng.normal(size=5)

    def height(at):
        row = normals[np.abs(normals @ at).argmax()]
        return (row @ at) ** 2, 2 * (row @ at) * row

    box = Box(height, lambda at: (normals @ at, normals), 1.0, np.eye(3, 5), 3.0)
    within = LinearConstraint(normals, -1, 1)
    nearest = minimize(
        lambda at: np.sum((at - point) ** 2), 0 * point, constraints=within, tol=1e-12
    )
    np.testing.assert_allclose(box.place(point), nearest.x, atol=1e-5)
    inside = nearest.x * [0.3, 0.3, 0.3, 1, 1]
    np.testing.assert_allclose(box.place(inside), nearest.x, atol=1e-5)

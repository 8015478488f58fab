"""The sparse algebra of the Laplace approximation, against dense NumPy."""

import numpy as np
import pytest
from scipy import sparse

from pymc_calibrate.core.latent import envelope, products
from pymc_calibrate.core.latent.sparsity import TooDenseError, colour, find_pattern


def in_python(function, monkeypatch):
    """Return a compiled loop as plain Python, in which NumPy checks every index."""

    def add(target, start, scale, step):
        target[:] = start[: target.size] + scale * step[: target.size]

    for module in (envelope, products):
        monkeypatch.setattr(module, "dot", lambda left, right: left @ right[: left.size])
    monkeypatch.setattr(envelope, "add", add)
    monkeypatch.setattr(envelope, "keep_small", lambda: None)
    noise = envelope.colour_noise
    monkeypatch.setattr(envelope, "colour_noise", getattr(noise, "py_func", noise))
    return function.py_func


def indicators(rng, rows, sizes):
    return np.hstack([np.eye(size)[rng.integers(size, size=rows)] for size in sizes])


@pytest.mark.parametrize("seed", range(10))
def test_a_pattern_is_found_and_no_row_has_a_colour_twice(seed):
    rng = np.random.default_rng(seed)
    matrix = sparse.random_array(rng.integers(1, 40, 2), density=rng.uniform(0, 0.5), rng=rng)
    found = find_pattern(lambda vector: matrix @ vector != 0, matrix.shape)
    if matrix.shape[1] > 1:
        np.testing.assert_array_equal(found.toarray(), matrix.toarray() != 0)
    colours = colour(found)
    assert (found @ np.eye(colours.max() + 1)[colours]).max() <= 1


def test_the_products_that_find_one_factor_grow_with_the_logarithm_of_its_groups():
    group, calls = np.repeat(np.arange(2000), 3), []
    found = find_pattern(lambda vector: calls.append(1) or vector[group] != 0, (6000, 2000))
    np.testing.assert_array_equal(found.indices, group)
    assert len(calls) == 2 * 11


def test_a_row_that_is_too_long_is_refused():
    with pytest.raises(TooDenseError):
        find_pattern(lambda vector: np.array([vector.any()]), (1, 50), most=20)


@pytest.mark.parametrize("seed", range(5))
def test_the_smaller_of_two_crossed_factors_is_the_border(seed):
    rng = np.random.default_rng(seed)
    many, few = rng.integers([40, 2], [400, 8])
    design = indicators(rng, 5 * many, [many, few])
    order, ends = envelope.arrange(sparse.csr_array(design.T @ design + np.eye(many + few) != 0))
    assert sorted(order) == list(range(many + few))
    assert ends[-1] <= (many + few) * (1 + few)


@pytest.mark.parametrize("seed", range(10))
def test_the_determinant_its_slopes_and_the_solution(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    design = np.vstack([np.eye(12), indicators(rng, 20, [7, 3, 2])]) * rng.normal(size=(32, 12))
    links = sparse.random_array((32, 32), density=0.01 * (seed % 3), rng=rng).toarray()
    weights = -(links + links.T + np.diag(rng.uniform(3, 5, 32)))
    order, ends = envelope.arrange(sparse.csr_array(design.T @ weights @ design != 0))
    design, pattern = design[:, order], sparse.csr_array(weights != 0)
    of_design, of_weights = colour(design != 0), colour(pattern, symmetric=True)
    rows, columns = design.nonzero()
    stored = np.full((of_design.max() + 1, 32), -1)
    stored[of_design[columns], rows] = columns
    places = products.design_places(len(stored), [0, 32])
    runs = products.hessian_runs(stored, places, pattern, of_weights, ends)

    def packed(matrix, colours):
        return (matrix @ np.eye(colours.max() + 1)[colours]).T.ravel()

    def half_log_determinant(step):
        moved = design + step * change
        return np.linalg.slogdet(-moved.T @ (weights + step * bend) @ moved)[1] / 2

    a, w = packed(design, of_design), packed(weights, of_weights)
    (factor, slopes), vector = np.empty((2, ends[-1])), rng.normal(size=12)
    in_python(products.assemble, monkeypatch)(runs, a, w, np.empty(32), factor)
    assert in_python(envelope.factorise, monkeypatch)(ends, factor)
    expected = np.linalg.solve(-design.T @ weights @ design, vector)
    in_python(envelope.divide, monkeypatch)(ends, factor, vector)
    np.testing.assert_allclose(vector, expected, rtol=1e-8)

    change, bend = (design != 0) * rng.normal(size=design.shape), np.sin(weights)
    found = in_python(envelope.half_log_determinant, monkeypatch)(ends, factor, slopes)
    assert found == pytest.approx(half_log_determinant(0.0))
    in_a, in_w = np.zeros(a.size), np.zeros(w.size)
    in_python(products.disassemble, monkeypatch)(runs, a, w, slopes, in_a, in_w)
    slope = (half_log_determinant(1e-6) - half_log_determinant(-1e-6)) / 2e-6
    ours = in_a @ packed(change, of_design) + in_w @ packed(bend, of_weights)
    assert -ours == pytest.approx(slope, rel=1e-5, abs=1e-6)

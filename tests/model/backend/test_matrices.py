"""The loops that stand in for LAPACK, against SciPy."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import linalg

from pymc_calibrate.model.backend.matrices import Loop
from pymc_calibrate.model.backend.native import jit

ORDER, WIDTH = 4, 7


def operations(library, positive, square, wide):
    """Apply SciPy's or PyTensor's routines. `square` is full, so a wrong triangle shows."""
    solve = library.solve_triangular
    return [
        library.cholesky(positive, lower=True),
        library.cholesky(2 * positive, lower=False),
        solve(square, wide, lower=True),
        solve(square, wide, lower=False),
        solve(square.T, wide[:, 1], lower=True),
        solve(square, wide, lower=True, trans=1),
        wide.T @ square,
    ]


@pytest.fixture(scope="module")
def compiled():
    inputs = [pt.tensor(dtype="float64", shape=(ORDER, n)) for n in (ORDER, ORDER, WIDTH)]
    return jit(inputs, pt.concatenate([out.ravel() for out in operations(pt.linalg, *inputs)]))[0]


def example(seed):
    rng = np.random.default_rng(seed)
    root, square, wide = (rng.normal(size=(ORDER, n)) for n in (WIDTH, ORDER, WIDTH))
    return root @ root.T, square, wide


def test_no_small_operation_is_left_to_lapack(compiled):
    names = [type(node.op).__name__ for node in compiled.maker.fgraph.apply_nodes]
    assert Loop.__name__ in names
    assert not {"Cholesky", "SolveTriangular", "Dot", "Blockwise"} & set(names)


@pytest.mark.parametrize("seed", range(5))
def test_the_loops_agree_with_scipy(compiled, seed):
    expected = np.concatenate([out.ravel() for out in operations(linalg, *example(seed))])
    np.testing.assert_allclose(compiled(*example(seed)), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("corner", [-1.0, 0.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_has_no_factor(compiled, corner):
    _, square, wide = example(0)
    found = compiled(np.diag([1.0, 1.0, 1.0, corner]), square, wide)
    assert np.isnan(found[: 2 * ORDER**2]).all()
    assert np.isfinite(found[2 * ORDER**2 :]).all()


def test_a_singular_triangle_has_no_solution(compiled):
    positive, square, wide = example(0)
    square[2, 2] = 0.0
    assert np.isnan(compiled(positive, square, wide)[2 * ORDER**2 : -ORDER * WIDTH]).all()


@pytest.mark.slow
def test_a_unit_diagonal_and_a_batch_keep_their_meaning():
    _, square, wide = example(0)
    stack = np.stack([example(seed)[0] for seed in (1, 2)])
    inputs = [pt.tensor(dtype="float64", shape=value.shape) for value in (square, wide, stack)]
    solved = pt.linalg.solve_triangular(*inputs[:2], lower=True, unit_diagonal=True)
    function = jit(inputs, pt.concatenate([solved.ravel(), pt.linalg.cholesky(inputs[2]).ravel()]))
    expected = linalg.solve_triangular(square, wide, lower=True, unit_diagonal=True)
    np.testing.assert_allclose(
        function[0](square, wide, stack), np.append(expected, np.linalg.cholesky(stack))
    )

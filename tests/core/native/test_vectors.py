"""The emitted loops against NumPy, at lengths around their stride of four."""

import numba
import numpy as np
import pytest

from pymc_calibrate.core.native.vectors import add, copy, dot


@numba.njit
def apply_all(left, right, copied):
    copy(copied, left)
    product = dot(left, right)
    add(left, left, -0.3, right)
    return product


@pytest.mark.parametrize("size", [0, 1, 3, 4, 5, 8, 11, 103])
def test_the_loops_match_numpy_and_keep_within_their_vectors(size):
    given = np.random.default_rng(size).normal(size=(3, size + 5))
    found, exact, inside = given.copy(), given.copy(), slice(1, size + 1)
    product = apply_all(*found[:, inside])
    left, right, _ = given[:, inside]
    exact[0, inside], exact[2, inside] = left - 0.3 * right, left
    assert product == pytest.approx(left @ right, abs=1e-12)
    np.testing.assert_allclose(found, exact, atol=1e-15)

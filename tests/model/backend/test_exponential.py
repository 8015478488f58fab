import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_calibrate.model.backend.native import jit


@pytest.fixture(scope="module")
def compiled():
    """Return exp with arithmetic around it, which the compiler is free to rearrange."""
    x = pt.dvector("x")
    return jit([x], -pt.exp(-x))[0]


def test_the_inline_exponential_is_within_two_rounding_errors(compiled):
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-745, 709.7, 100_000), rng.normal(size=100_000)])
    np.testing.assert_array_max_ulp(-compiled(-x), np.exp(x), maxulp=2)


def test_the_inline_exponential_keeps_the_special_values(compiled):
    x = np.array([0.0, -0.0, 709.79, 1e300, np.inf, -745.0, -746.0, -1e300, -np.inf, np.nan] * 7)
    with np.errstate(over="ignore"):
        np.testing.assert_array_equal(-compiled(-x), np.exp(x))

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_calibrate.model.backend.exponential import LesserOdds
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


def test_the_logistic_functions_are_within_a_few_rounding_errors():
    x, rng = pt.dmatrix("x"), np.random.default_rng(0)
    both = [function(signed) for function in (pt.sigmoid, pt.softplus) for signed in (x, -x)]
    compiled = jit([x], pt.stack(both))[0]
    assert sum(isinstance(node.op, LesserOdds) for node in compiled.maker.fgraph.apply_nodes) == 1
    logits = np.array([rng.uniform(-700, 700, 50_000), rng.normal(0, 3, 50_000)]).T
    logits[:6, 0] = 0.0, np.inf, -np.inf, 1e300, -1e300, 1e-300
    expected = [special.expit(logits), special.expit(-logits), *np.logaddexp(0, [logits, -logits])]
    np.testing.assert_allclose(compiled(logits), expected, rtol=1e-15)
    assert np.isnan(compiled(np.full((2, 2), np.nan))).all()

"""Every recipe far into its tails: each draw is right, or NaN."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import analysis_of, is_compiled, slow

import pymc_calibrate as pc
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.model.simulation.recipes import RECIPES

DRAWS = 2000
NAN, INF = np.nan, np.inf


def simulator_of(build, count, shape, repeats):
    """Return a function that draws at any values of `count` unconstrained parameters."""
    with pm.Model() as model:
        theta = pm.Flat("theta", shape=count)
        outcome = build(*(theta[at] for at in range(count)), shape=shape)
        model.register_rv(outcome, "y", observed=np.ones(shape))
    analysis = analysis_of(pc.CompiledModel(model), None)
    seeds = new_seeds(np.random.default_rng(0), repeats)

    def simulate(*parameters):
        point = np.array(parameters, dtype=float)
        with np.errstate(all="ignore"):
            return analysis.program.simulator(point, seeds, analysis.context)

    simulate.simulator = analysis.program.simulator
    return simulate


def assert_follows(drawn, cdf, discrete=False):
    """Bound the distance between distribution functions (Dvoretzky-Kiefer-Wolfowitz, at 1e-6)."""
    assert not np.isnan(drawn).any()
    at = np.quantile(drawn, np.linspace(0.01, 0.99, 50), method="inverted_cdf")
    # What rounds onto the end of the representable range stands for all that lies beyond it.
    at = at[np.isfinite(at) & (discrete | ((np.abs(at) > 1e-290) & (np.abs(at - 1) > 1e-15)))]
    if not discrete:
        at = np.append(at, np.clip([0.01, 0.5, 0.99], drawn.min(), drawn.max()))
        at = at[(np.abs(at) > 1e-290) & (np.abs(at - 1) > 1e-15)]
    with np.errstate(all="ignore"):
        gaps = np.abs((drawn <= at[:, None]).mean(axis=1) - cdf(at))
    assert gaps.max() < np.sqrt(np.log(2e6) / (2 * drawn.size))


def truncated_normal(mean, scale, lower, upper):
    def cdf(y):
        grid = np.linspace(
            max(lower, y.min() - 9 * np.ptp(y)), min(upper, y.max() + 9 * np.ptp(y)), 10**5
        )
        logs = -(grid - grid[0]) / scale * (grid + grid[0] - 2 * mean) / scale / 2
        mass = np.cumsum(np.exp(logs - logs.max()))
        return np.interp(y, grid, mass / mass[-1])

    return cdf


def negative_binomial(mean, alpha):
    return (
        stats.poisson(mean) if alpha > 1e9 * mean else stats.nbinom(alpha, alpha / (alpha + mean))
    ).cdf


def above(cdf, low):
    return lambda y: (cdf(y) - cdf(low - 1)) / (1 - cdf(low - 1))


def of(family):
    return lambda *parameters: family(*parameters).cdf


SCALES = [(0, 1e-200), (1e6, 1e200)], [(0, -1), (NAN, 1), (0, NAN)]
# Each has how to build it, its distribution function, parameters at which the draws must be right,
# and parameters at which they must be NaN.
FAMILIES = {
    "NormalRV": (pm.Normal.dist, of(stats.norm), *SCALES),
    "CauchyRV": (pm.Cauchy.dist, of(stats.cauchy), *SCALES),
    "LogisticRV": (pm.Logistic.dist, of(stats.logistic), *SCALES),
    "GumbelRV": (pm.Gumbel.dist, of(stats.gumbel_r), *SCALES),
    "LaplaceRV": (pm.Laplace.dist, of(stats.laplace), *SCALES),
    "HalfNormalRV": (
        pm.HalfNormal.dist,
        lambda scale: stats.halfnorm(0, scale).cdf,
        [(1e-200,), (1e200,)],
        [(-1,), (NAN,)],
    ),
    "LogNormalRV": (
        pm.LogNormal.dist,
        lambda mean, scale: lambda y: stats.norm.cdf(np.log(y), mean, scale),
        [(600, 10), (-600, 1e-6), (0, 500)],
        [(0, -1)],
    ),
    "StudentTRV": (
        lambda nu, scale, shape: pm.StudentT.dist(nu, sigma=scale, shape=shape),
        lambda nu, scale: stats.t(nu, 0, scale).cdf,
        [(0.03, 1), (1e16, 1), (1e25, 1), (INF, 1)],
        [(0, 1), (-2, 1), (NAN, 1), (3, NAN)],
    ),
    "SkewNormalRV": (
        lambda alpha, shape: pm.SkewNormal.dist(alpha, 0, 1, shape=shape),
        lambda alpha: stats.skewnorm(np.clip(alpha, -1e6, 1e6)).cdf,
        [(1e200,), (-1e200,), (2,)],
        [(NAN,)],
    ),
    "TruncatedNormalRV": (
        lambda mean, scale, low, high, shape: pm.TruncatedNormal.dist(
            mean, scale, lower=low, upper=high, shape=shape
        ),
        truncated_normal,
        [
            *[(-far, 1, 0, top) for far in (8, 29, 31, 38, 1e3, 1e9) for top in (0.02, 50, INF)],
            *[(far, 1, bottom, 0) for far in (29, 38, 1e9) for bottom in (-0.02, -INF)],
            *[(mean, scale, 0, 2) for mean, scale in ((0, 1e6), (1, 1e18), (-1e18, 1e9))],
        ],
        [(0, -1, 0, 1), (0, 1, 2, 1), (NAN, 1, 0, 1)],
    ),
    "UniformRV": (
        pm.Uniform.dist,
        lambda low, high: stats.uniform(low, high - low).cdf,
        [(-1e300, 1e300), (0, 1e-200), (1e9, 1e9 + 1)],
        [(2, 1), (1e16, 1e16 + 2)],
    ),
    "ExponentialRV": (
        pm.Exponential.dist,
        lambda rate: stats.expon(0, 1 / rate).cdf,
        [(1e-200,), (1e200,)],
        [(-1,)],
    ),
    "WeibullRV": (
        pm.Weibull.dist,
        lambda shape, scale: stats.weibull_min(shape, 0, scale).cdf,
        [(0.005, 1), (1e9, 3)],
        [(-1, 1), (0, 1)],
    ),
    "ParetoRV": (
        pm.Pareto.dist,
        lambda shape, scale: stats.pareto(shape, 0, scale).cdf,
        [(0.005, 2), (1e9, 3)],
        [(-1, 1), (1, -1)],
    ),
    "GammaRV": (
        pm.Gamma.dist,
        lambda shape, rate: (
            (
                stats.norm(shape / rate, shape**0.5 / rate)
                if shape > 1e9
                else stats.gamma(shape, 0, 1 / rate)
            ).cdf
        ),
        [(0.001, 1), (1e8, 1), (1e16, 1e-3), (1e22, 1e5)],
        [(0, 1), (1, -1), (INF, 1)],
    ),
    "InvGammaRV": (
        pm.InverseGamma.dist,
        lambda shape, scale: lambda y: special.gammaincc(shape, scale / y),
        [(0.001, 1), (1e7, 1e-100)],
        [(-1, 1), (1, -1)],
    ),
    "BetaRV": (
        lambda a, b, shape: pt.random.beta(a, b, size=shape),
        of(stats.beta),
        [(1e-5, 3e-5), (0.01, 1e9), (1e9, 3e9)],
        [(0, 1), (1, NAN)],
    ),
    "BetaClippedRV": (pm.Beta.dist, of(stats.beta), [(3e-8, 1e-8), (1e4, 0.5)], [(-1, 1)]),
    "BernoulliRV": (
        pm.Bernoulli.dist,
        of(stats.bernoulli),
        [(0,), (1,), (0.3,)],
        [(-0.1,), (1.1,), (NAN,)],
    ),
    "GeometricRV": (
        pm.Geometric.dist,
        of(stats.geom),
        [(1e-15,), (1,)],
        [(1e-30,), (0,), (-0.1,), (1.1,)],
    ),
    "DiscreteUniformRV": (
        pm.DiscreteUniform.dist,
        lambda low, high: stats.randint(low, high + 1).cdf,
        [(-2, 3), (4, 4), (0, 10**12)],
        [(3, 1), (NAN, 1)],
    ),
    "PoissonRV": (
        pm.Poisson.dist,
        lambda mean: (stats.norm(mean, mean**0.5) if mean > 1e8 else stats.poisson(mean)).cdf,
        [(0,), (1e-300,), (2e6,), (3e9,)],
        [(-1,), (NAN,), (1e19,), (INF,)],
    ),
    "BinomialRV": (
        pm.Binomial.dist,
        of(stats.binom),
        [(1e11, 3e-11), (1e11, 1 - 3e-11), (1e9, 0.4), (5, 1 - 1e-16), (0, 0.5)],
        [(5, 1.5), (5, NAN), (-2, 0.5), (NAN, 0.5)],
    ),
    "NegBinomialRV": (
        pm.NegativeBinomial.dist,
        negative_binomial,
        [(5, 1e7), (5, 1e11), (5, 1e13), (1e4, 1e14), (3e6, 40), (5, 1e-3), (1e-9, 1)],
        [(5, 1e16), (5, 1e30), (5, INF), (-1, 3), (5, 0), (1e15, 1)],
    ),
    "BetaBinomialRV": (
        lambda a, b, shape: pm.BetaBinomial.dist(a, b, 20, shape=shape),
        lambda a, b: (stats.binom(20, a / (a + b)) if a > 1e9 else stats.betabinom(20, a, b)).cdf,
        [(1e-6, 3e-6), (1e15, 3e15)],
        [(-1, 1), (NAN, 1)],
    ),
    "CategoricalRV": (
        lambda a, b, shape: pm.Categorical.dist(pt.stack([a, b, 0.5]), shape=shape),
        lambda a, b: lambda y: np.cumsum([a, b, 0.5])[y.astype(int)],
        [(0, 0.5), (0.5, 1e-300)],
        [(NAN, 0.5), (-0.5, 1), (2, 2)],
    ),
    "truncated counts": (
        lambda mean, alpha, shape: pm.Truncated.dist(
            pm.NegativeBinomial.dist(mean, alpha), lower=1, shape=shape
        ),
        lambda mean, alpha: above(negative_binomial(mean, alpha), 1),
        [(1e-6, 1), (2, 1e12), (1e-6, 1e-8)],
        [(1, 1e-10), (NAN, 1)],
    ),
    "truncated by inversion": (
        lambda rate, shape: pm.Truncated.dist(pm.Exponential.dist(rate), lower=2, shape=shape),
        lambda rate: stats.expon(2, 1 / rate).cdf,
        [(1e-9,), (10,)],
        [(18,), (1e3,)],
    ),
    "a cast inside PyMC's graph": (
        pm.DiscreteWeibull.dist,
        lambda q, beta: lambda y: 1 - q ** ((y + 1) ** beta),
        [(0.9, 0.2)],
        [(0.999, 0.01), (NAN, 1)],
    ),
}
# The first entry of each draw is compared.
VECTORS = {
    "DirichletRV": (
        lambda a, b, shape: pm.Dirichlet.dist(pt.stack([a, b]), shape=shape),
        of(stats.beta),
        [(1e-5, 3e-5), (1e9, 3e9)],
        [(-1, 1)],
    ),
    "MultinomialRV": (
        lambda n, a, b, shape: pm.Multinomial.dist(n, pt.stack([a, b]), shape=shape),
        lambda n, a, _: stats.binom(n, a).cdf,
        [(1e11, 3e-11, 1 - 3e-11), (5, 1, 0)],
        [(5, NAN, 0.5), (5, -0.5, 1.5), (5, 0.1, 0.1)],
    ),
    "MvNormalRV": (
        lambda a, b, shape: pm.MvNormal.dist(0, pt.stack([[a, b], [b, a]]), shape=shape),
        lambda a, _: stats.norm(0, a**0.5).cdf,
        [(1e-200, 0), (1e200, 0.999999e200)],
        [(1, 2), (-1, 0), (NAN, 0)],
    ),
}
MATRICES = {
    "WishartRV": (
        lambda nu, a, shape: pm.Wishart.dist(nu, a * np.eye(2), shape=shape),
        lambda nu, a: stats.chi2(nu, 0, a).cdf,
        [(2, 1e-200), (10**8, 1)],
        [(3, -1)],
    )
}
ALL = FAMILIES | VECTORS | MATRICES


def check(name):
    build, cdf, right, invalid = ALL[name]
    shape = (2, 2) if name in MATRICES else (DRAWS, 2) if name in VECTORS else (DRAWS,)
    simulate = simulator_of(build, len(right[0]), shape, DRAWS if name in MATRICES else 1)
    discrete = build(*map(pt.as_tensor, right[0]), shape=shape).dtype.startswith("int")
    for parameters in right:
        drawn = simulate(*parameters).reshape(DRAWS, -1)[:, 0]
        assert_follows(drawn, cdf(*parameters), discrete)
    for parameters in invalid:
        assert np.isnan(simulate(*parameters)).all(), parameters
    return simulate.simulator


def test_every_recipe_is_listed():
    assert set(RECIPES) <= set(ALL)


@pytest.mark.parametrize("name", [slow(name) if name == "NegBinomialRV" else name for name in ALL])
def test_each_draw_is_right_or_nan(name, request):
    if name not in ("NegBinomialRV", "PoissonRV"):  # Their loops run longer than they compile.
        request.getfixturevalue("interpreted")
    check(name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL)
def test_the_same_in_compiled_code(name):
    assert is_compiled(check(name))

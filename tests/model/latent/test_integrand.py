"""Each form of random effect, against a dense Laplace approximation in PyMC's own coordinates."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hierarchies import fitted
from pytensor.graph import Op, graph_replace
from scipy import optimize, special, stats
from support import QUIET, analysis_of, slow

import pymc_calibrate as pc

RNG = np.random.default_rng(0)
A, B, X = RNG.integers(5, size=24), RNG.integers(3, size=24), RNG.normal(size=24)
COUNTS = RNG.poisson(2, 24) * (RNG.random(24) < 0.8)
TIMES = np.linspace(-1, 1, 8)[:, None]


def league(mu, tau):
    attack = pm.ZeroSumNormal("u", tau, shape=5)
    pm.Poisson(
        "y", pt.exp(mu + attack[A] - tau * pm.ZeroSumNormal("v", shape=3)[B]), observed=COUNTS
    )


def table_of_zero_sums(mu, tau):
    cells = pm.ZeroSumNormal("u", tau, n_zerosum_axes=2, shape=(5, 3))
    pm.Bernoulli("y", logit_p=mu + cells[A, B], observed=COUNTS > 1)


def zero_inflation(mu, tau):
    share = pm.math.sigmoid(1 + pm.Normal("u", 0, tau, shape=5)[A])
    rate = pt.exp(mu + tau * pm.Normal("v", shape=3)[B])
    pm.ZeroInflatedPoisson("y", share, rate, observed=COUNTS)


def discrimination(mu, tau):
    logit = pm.LogNormal("v", 0, 0.3, shape=3)[B] * (pm.Normal("u", mu, tau, shape=4)[A % 4] - 0.5)
    pm.Bernoulli("y", logit_p=logit, observed=COUNTS > 1)


def scalar_beside_a_vector(mu, tau):
    mean = pm.Normal("u", mu, tau, shape=4)[A % 4] * pt.exp(0.2 * pm.Normal("v", 0, tau))
    pm.Normal("y", mean, 1, observed=X)


def latent_gp(mu, tau):
    curve = pm.gp.Latent(cov_func=pm.gp.cov.Matern52(1, tau)).prior("f", TIMES)
    pm.Poisson("y", pt.exp(mu + curve), observed=COUNTS[:8])


def basis_that_underflows_at_the_start(mu, tau):
    curve = pm.gp.HSGP([12], L=[1.5], cov_func=pm.gp.cov.ExpQuad(1, 5 * tau**6)).prior("f", TIMES)
    pm.Normal("y", mu + curve, 0.3, observed=X[:8])


def random_walk(mu, tau):
    walk = pm.GaussianRandomWalk("u", sigma=tau, init_dist=pm.Normal.dist(), shape=24)
    pm.StudentT("y", 8, mu=mu + walk, sigma=2, observed=X)


def dirichlet(mu, tau):
    shares = pm.Dirichlet("u", 5 * tau * pt.exp(mu * np.arange(3)), shape=(4, 3))
    pm.Multinomial("y", 10, shares, observed=[[2, 3, 5], [0, 4, 6], [7, 2, 1], [3, 3, 4]])


def knot_that_starts_beyond_the_data(mu, tau):
    hinge = pt.maximum(X + 10 * (mu - 0.3), 0)
    slopes = pm.Normal("v", shape=5)[A]
    pm.Normal("y", pm.Normal("u", 0, tau, shape=5)[A] + slopes * hinge, observed=X**2)


def step_that_starts_beyond_the_data(mu, tau):
    step = pt.switch(X + 1_000 * (mu - 0.3) > 0, pm.Normal("v", shape=3)[B], 0)
    pm.Normal("y", pm.Normal("u", 0, tau, shape=5)[A] + step, observed=X**2)


def rows_with_no_exposure(mu, tau):
    offset = np.where((COUNTS == 0) & (COUNTS[::-1] == 0), -np.inf, 0.0)
    assert np.isinf(offset).any()
    effects = pm.Normal("u", 0, tau, shape=5)[A] + pm.Normal("v", shape=3)[B]
    pm.Poisson("y", pt.exp(offset + mu + effects), observed=COUNTS)


def zero_inflation_by_rows(mu, tau):
    share = pm.math.sigmoid(1 + pm.Normal("u", 0, tau, shape=5)[A])
    rows = pm.StudentT("v", 30, shape=24)  # The zeros of Normal effects are not left to Laplace.
    pm.ZeroInflatedPoisson("y", share, pt.exp(mu + rows), observed=COUNTS)


def two_steps(mu, tau):
    first = pm.math.sigmoid(mu + pm.Normal("u", 0, tau, shape=5)[A])
    second = pm.math.sigmoid(pm.Normal("v", shape=3)[B])
    chances = pt.stack([first * second, 0.5 - first / 2, 0.5 + first / 2 - first * second], axis=1)
    pm.Categorical("y", chances / 2 + 1 / 6, observed=COUNTS % 3)


def correlated_outcomes(mu, tau):
    mean = mu + pm.Normal("u", 0, tau, shape=5)[A] + pm.Normal("v", shape=3)[B]
    pm.MvNormal("y", mean, np.eye(24) + np.outer(X, X), observed=X**2)


class Exp(Op):
    """A user's own operation, with just so many derivatives."""

    __props__ = ("derivatives",)
    itypes = otypes = (pt.dvector,)

    def __init__(self, derivatives):
        self.derivatives = derivatives

    def perform(self, _node, inputs, outputs):
        outputs[0][0] = np.exp(inputs[0])

    def pullback(self, inputs, _outputs, weights):
        if not self.derivatives:
            raise NotImplementedError
        return [weights[0] * Exp(self.derivatives - 1)(*inputs)]

    L_op = pullback  # PyTensor 2 knows it by this name.


def two_derivatives_alone(mu, tau):
    pm.Poisson("y", Exp(2)(mu + pm.Normal("u", 0, tau, shape=5)[A]), observed=COUNTS)


def dense_laplace(model, latent):
    """Return the integrated log density as a function of (mu, log tau, outcomes)."""
    values = [model.rvs_to_values[model[name]] for name in latent]
    start = model.initial_point()
    logp, flat, outcomes = model.logp(), pt.vector(), model.rvs_to_values[model["y"]]
    ends = np.cumsum([0, *(start[value.name].size for value in values)])
    parts = {
        value: flat[low:high].reshape(start[value.name].shape)
        for value, low, high in zip(values, ends, ends[1:], strict=False)
    }
    given = pt.tensor(dtype=outcomes.dtype, shape=outcomes.type.shape)
    logp = graph_replace(logp, parts | {outcomes: given})
    inputs = [flat, *model.value_vars[:2], given]
    mode = pytensor.compile.mode.Mode("py", "fast_compile")
    function = pytensor.function(inputs, [-logp, -pt.grad(logp, flat)], mode=mode)

    def integral(point, y):
        def slope(u):
            return function(u, *point, y)[1]

        def hessian(u):
            return np.array([slope(u + e) - slope(u - e) for e in 1e-4 * np.eye(u.size)]) / 2e-4

        u = optimize.minimize(lambda u: function(u, *point, y), np.zeros(ends[-1]), jac=True).x
        u = u - np.linalg.solve(hessian(u), slope(u))
        return -function(u, *point, y)[0] - np.linalg.slogdet(hessian(u) / (2 * np.pi))[1] / 2

    return integral


FORMS = [league, table_of_zero_sums, zero_inflation, discrimination, scalar_beside_a_vector]
FORMS += [latent_gp, basis_that_underflows_at_the_start, random_walk, dirichlet, two_steps]
FORMS += [knot_that_starts_beyond_the_data, step_that_starts_beyond_the_data]
FORMS += [rows_with_no_exposure, zero_inflation_by_rows, correlated_outcomes, two_derivatives_alone]


@pytest.mark.parametrize("compiled", [False, slow(True)])
@pytest.mark.parametrize("form", FORMS)
def test_the_integral_and_its_gradient(form, compiled, request):
    if not compiled:
        request.getfixturevalue("interpreted")
    with pm.Model() as model:
        form(pm.Normal("mu"), pm.LogNormal("tau"))
    latent = [rv.name for rv in model.free_RVs[2:]]
    problem = analysis_of(pc.CompiledModel(model, latent=latent), None).problem([])
    assert problem.density.compiled == (compiled and form is not two_derivatives_alone)
    assert len(problem.density.layout.probes) <= 8
    # Other outcomes than the observed ones, which may hide an entry of the Hessian.
    outcomes = model.rvs_to_values[model["y"]].eval()[::-1]
    point, y = np.array([0.3, -0.6]), outcomes.ravel().astype(float)
    [row] = problem.log_density(point, y)
    assert row[0] == pytest.approx(dense_laplace(model, latent)(point, outcomes), abs=2e-6)
    ahead, behind = (problem.log_density(point + e * np.eye(2), y)[:, 0] for e in (1e-5, -1e-5))
    np.testing.assert_allclose(row[1:], (ahead - behind) / 2e-5, atol=1e-7)


@pytest.mark.parametrize(("family", "quadratic"), [(pm.Normal, True), (pm.Laplace, False)])
def test_one_newton_step_is_trusted_for_a_normal_likelihood_alone(family, quadratic, interpreted):
    with pm.Model() as model:
        effects = pm.ZeroSumNormal("u", pm.HalfNormal("tau"), shape=5)[A]
        family("y", effects + pm.Normal("v", shape=3)[B], 1, observed=X)
    program = analysis_of(pc.CompiledModel(model, latent=["u", "v"]), None).program
    assert program.hierarchy.quadratic == quadratic


def grouped(family, groups):
    with pm.Model() as model:
        effects = pm.HalfNormal("tau") * family("z", shape=groups)
        pm.Normal("y", effects[np.arange(2 * groups) // 2], observed=np.zeros(2 * groups))
    return model


@pytest.mark.parametrize(("family", "each"), [(pm.Normal, 1), (pm.ZeroSumNormal, 2)])
def test_the_hessian_of_one_factor_grows_linearly(family, each, interpreted):
    analysis = analysis_of(pc.CompiledModel(grouped(family, 2000), latent="auto"), None)
    assert analysis.problem([]).density.layout.ends[-1] <= each * 2000


def test_too_many_linked_values_are_refused_before_any_run(interpreted):
    def centred_by_hand(name, shape):
        return (z := pm.Normal(name, shape=shape)) - z.mean()

    with pytest.raises(pc.CalibrationError, match=r"values of 'z' depend on one another.*ZeroSum"):
        pc.compile_model(grouped(centred_by_hand, 400), latent="z")


def beta_effects(integrated):
    wins = np.random.default_rng(1).binomial(40, 0.3, 16)
    with pm.Model() as model:
        mean, size = pm.Uniform("mean"), pt.exp(pm.Exponential("log_size", 1.5))
        shapes = {"alpha": mean * size, "beta": (1 - mean) * size}
        if integrated:
            pm.BetaBinomial("wins", n=40, **shapes, observed=wins)
        else:
            pm.Binomial("wins", 40, pm.Beta("rates", **shapes, shape=16), observed=wins)
    return model


@pytest.mark.slow
def test_rounding_does_not_lift_concentrated_effects(interpreted):
    _, fit, own = fitted(pc.CompiledModel(beta_effects(False), latent="auto"))
    assert 2 < own["log_size"] < 6
    points = np.column_stack([np.full(60, fit.point[0]), np.log(np.linspace(12, 200, 60))])
    heights = fit.problem.log_likelihood(points, fit.problem.observed)[:, 0]
    assert not (heights > heights[0] + 0.01).any()  # The likelihood is level from the first on.


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_calibrate.CalibrationWarning")
def test_beta_effects_give_the_beta_binomial_interval():
    options = {"var_names": "mean", "latent": "auto", **QUIET}
    ours, exact = (
        pc.summary(pc.calibrate(beta_effects(form), None, "marginal_pdr", **options), ci_prob=0.95)
        .loc["mean", ["lower", "upper"]]
        .to_numpy(float)
        for form in (False, True)
    )
    np.testing.assert_allclose(ours, exact, atol=0.1 * np.ptp(exact))


def test_newton_steps_that_swing_to_and_fro_still_reach_the_mode(interpreted):
    counts, mu, tau = np.array([10, 0, 10]), 5.5, 7.3
    with pm.Model() as model:
        odds = pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("z", shape=3)
        pm.Binomial("y", pm.Data("trials", 10), logit_p=odds, observed=counts)  # Not tabulated.
    problem = analysis_of(pc.CompiledModel(model, latent="auto")).problem([])
    z = np.linspace(-3, 3, 600_001)[:, None]
    chances = special.expit(mu + tau * z)
    heights = stats.binom.logpmf(counts, 10, chances) - z**2 / 2
    top = chances[heights.argmax(axis=0), 0]
    expected = np.sum(heights.max(axis=0) - np.log1p(10 * tau**2 * top * (1 - top)) / 2)
    found = problem.log_likelihood([mu, np.log(tau)], problem.observed)[0, 0]
    assert found == pytest.approx(expected, abs=1e-3)

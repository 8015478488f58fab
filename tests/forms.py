"""Forms of model that users bring, each with an independent account of it written in SciPy.

A form builds its model in the current context and returns a `Reference`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.op import Op
from scipy import special, stats

N = 40
x = np.linspace(-1, 1, N)
FORMS = {}


@dataclass
class Reference:
    """`law(*parameters)` is the outcome's distribution, with `logpdf` or `logpmf`, and `rvs`."""

    law: Callable
    truth: dict
    outcome: np.ndarray
    log_prior: Callable = lambda *_: 0.0

    def log_density(self, parameters):
        law = self.law(*parameters)
        density = getattr(law, "logpmf", None) or law.logpdf
        return np.sum(density(self.outcome)) + self.log_prior(*parameters)


@dataclass
class Law:
    logpdf: Callable
    sample: Callable

    def rvs(self, random_state):
        return self.sample(random_state)


def form(function):
    FORMS[function.__name__] = function
    return function


def draw(law, truth):
    return law(*truth.values()).rvs(random_state=np.random.default_rng(7))


def regression(name, build, law, **extra):
    """Register a form with flat priors on an intercept `a`, a slope `b` and positive extras."""

    def function():
        def full(a, b, *rest):
            return law(a + b * x, *rest)

        truth = {"a": 0.5, "b": 0.8, **extra}
        outcome = draw(full, truth)
        mean = pm.Flat("a") + pm.Flat("b") * x
        build(mean, *(pm.HalfFlat(key) for key in extra), name="y", observed=outcome)
        return Reference(full, truth, outcome)

    FORMS[name] = function


def mixed(zero, rest, hurdle):
    """A zero with the chance `zero`, and otherwise `rest`, kept from zero behind a hurdle."""
    discrete = hasattr(rest.dist, "pmf")
    low = rest.cdf(0) * hurdle

    def logpdf(y):
        other = (rest.pmf(y) if discrete else rest.pdf(y)) / (1 - low)
        return np.log(
            np.where(y == 0, zero + (0 if hurdle else (1 - zero) * other), (1 - zero) * other)
        )

    return Law(
        logpdf, lambda rng: (rng.random(N) > zero) * rest.ppf(low + (1 - low) * rng.random(N))
    )


def truncated(base, low, high):
    mass = base.cdf(high) - base.cdf(low)
    return Law(
        lambda y: base.logpdf(y) - np.log(mass),
        lambda rng: base.ppf(base.cdf(low) + mass * rng.random(N)),
    )


def censored(base, high):
    return Law(
        lambda y: np.where(y >= high, base.logsf(high), base.logpdf(y)),
        lambda rng: np.minimum(base.rvs(random_state=rng), high),
    )


def categorical(chances):
    return Law(
        lambda y: np.log(chances[np.arange(N), y]),
        lambda rng: (chances.cumsum(axis=1) < rng.random((N, 1))).sum(axis=1),
    )


exp, expit, FOLLOW_UP = pt.exp, special.expit, np.resize([1.5, 2.0, 3.0], N)
# fmt: off
regression("normal", lambda m, s, **k: pm.Normal(mu=m, sigma=s, **k), stats.norm, s=0.7)
regression("student_t", lambda m, s, **k: pm.StudentT(nu=4, mu=m, sigma=s, **k),
           lambda m, s: stats.t(4, m, s), s=0.7)
regression("log_normal", lambda m, s, **k: pm.LogNormal(mu=m, sigma=s, **k),
           lambda m, s: stats.lognorm(s, scale=np.exp(m)), s=0.7)
regression("gamma", lambda m, s, **k: pm.Gamma(alpha=s, beta=s / exp(m), **k),
           lambda m, s: stats.gamma(s, scale=np.exp(m) / s), s=3.0)
regression("exponential", lambda m, **k: pm.Exponential(lam=exp(m), **k),
           lambda m: stats.expon(scale=np.exp(-m)))
regression("weibull", lambda m, s, **k: pm.Weibull(alpha=s, beta=exp(m), **k),
           lambda m, s: stats.weibull_min(s, scale=np.exp(m)), s=1.5)
regression("beta", lambda m, s, **k: pm.Beta(mu=pt.sigmoid(m), nu=s, **k),
           lambda m, s: stats.beta(expit(m) * s, expit(-m) * s), s=8.0)
regression("bernoulli", lambda m, **k: pm.Bernoulli(logit_p=m, **k),
           lambda m: stats.bernoulli(expit(m)))
regression("binomial", lambda m, **k: pm.Binomial(n=np.arange(1, N + 1), logit_p=m, **k),
           lambda m: stats.binom(np.arange(1, N + 1), expit(m)))
regression("poisson", lambda m, **k: pm.Poisson(mu=FOLLOW_UP * exp(m), **k),
           lambda m: stats.poisson(FOLLOW_UP * np.exp(m)))
regression("negative_binomial", lambda m, s, **k: pm.NegativeBinomial(mu=5 * exp(m), alpha=s, **k),
           lambda m, s: stats.nbinom(s, s / (s + 5 * np.exp(m))), s=2.0)
regression("categorical",
           lambda m, **k: pm.Categorical(logit_p=m[:, None] * np.arange(3), **k),
           lambda m: categorical(special.softmax(m[:, None] * np.arange(3), axis=1)))
regression("ordinal",
           lambda m, s, **k: pm.OrderedLogistic(eta=m, cutpoints=pt.stack([0, s]), **k),
           lambda m, s: categorical(np.diff(expit(np.array([-99, 0, s, 99]) - m[:, None]))), s=1.0)
regression("zero_inflated",
           lambda m, s, **k: pm.ZeroInflatedPoisson(psi=1 / (1 + s), mu=3 * exp(m), **k),
           lambda m, s: mixed(s / (1 + s), stats.poisson(3 * np.exp(m)), False), s=0.5)
regression("hurdle_poisson",
           lambda m, s, **k: pm.HurdlePoisson(psi=1 / (1 + s), mu=exp(m), **k),
           lambda m, s: mixed(s / (1 + s), stats.poisson(np.exp(m)), True), s=0.5)
regression("hurdle_gamma",
           lambda m, s, **k: pm.HurdleGamma(psi=0.7, alpha=s, beta=exp(m), **k),
           lambda m, s: mixed(0.3, stats.gamma(s, scale=np.exp(-m)), True), s=2.0)
regression("nonlinear_mean", lambda m, s, **k: pm.Normal(mu=4 / (1 + exp(-3 * m)), sigma=s, **k),
           lambda m, s: stats.norm(4 * expit(3 * m), s), s=0.3)
regression("truncated_normal",
           lambda m, s, **k: pm.TruncatedNormal(mu=m, sigma=s, lower=0, upper=2, **k),
           lambda m, s: truncated(stats.norm(m, s), 0, 2), s=0.5)
regression("truncated_by_inversion",
           lambda m, s, **k: pm.Truncated(dist=pm.Logistic.dist(m, s), lower=-0.5, upper=3, **k),
           lambda m, s: truncated(stats.logistic(m, s), -0.5, 3), s=0.3)
regression("truncated_by_rejection",
           lambda m, **k: pm.Truncated(dist=pm.Moyal.dist(m, 0.4), upper=2.5, **k),
           lambda m: truncated(stats.moyal(m, 0.4), -np.inf, 2.5))
regression("censored",
           lambda m, s, **k: pm.Censored(
               dist=pm.Weibull.dist(s, exp(m)), lower=None, upper=FOLLOW_UP, **k),
           lambda m, s: censored(stats.weibull_min(s, scale=np.exp(m)), FOLLOW_UP), s=1.5)
regression("custom_dist",
           lambda m, s, name, **k: pm.CustomDist(
               name, m, s, dist=lambda m, s, size: exp(pm.Logistic.dist(m, s, size=size)), **k),
           lambda m, s: stats.fisk(1 / s, scale=np.exp(m)), s=0.4)
regression("custom_random",
           lambda m, s, name, **k: pm.CustomDist(
               name, m, s, logp=lambda y, m, s: pm.logp(pm.Gumbel.dist(m, s), y),
               random=lambda m, s, rng, size: rng.gumbel(m, s, size), **k),
           stats.gumbel_r, s=0.6)
regression("von_mises", lambda m, s, **k: pm.VonMises(mu=m, kappa=s, **k),
           lambda m, s: stats.vonmises(s, m), s=4.0)
regression("python_op", lambda m, s, **k: pm.Normal(mu=Sinh()(m), sigma=s, **k),
           lambda m, s: stats.norm(np.sinh(m), s), s=0.5)
regression("float32_list",
           lambda m, s, observed, **k: pm.Normal(
               mu=m + pm.Data("z", np.zeros(N, "float32")), sigma=s, observed=list(observed), **k),
           stats.norm, s=0.7)
# fmt: on


class Sinh(Op):
    itypes = otypes = (pt.dvector,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.sinh(inputs[0])

    def grad(self, inputs, gradients):
        return [gradients[0] * pt.cosh(inputs[0])]


def finish(law, truth, build, **more):
    outcome = draw(law, truth)
    build(outcome)
    return Reference(law, truth, outcome, **more)


def rows(law, count):
    return Law(law.logpdf, lambda rng: law.rvs(size=count, random_state=rng))


@form
def multivariate_normal():
    def law(mean, rho):
        return rows(stats.multivariate_normal(mean, [[1, rho], [rho, 2]]), 20)

    mean, rho = pm.Flat("mean", shape=2), pm.Uniform("rho", -1.4, 1.4)
    covariance = np.diag([1.0, 2]) + rho * (1 - np.eye(2))
    truth = {"mean": [0.0, 1], "rho": 0.6}
    return finish(law, truth, lambda y: pm.MvNormal("y", mean, covariance, observed=y))


@form
def cholesky_covariance():
    def law(packed):
        factor = np.array([[packed[0], 0], packed[1:]])
        return rows(stats.multivariate_normal([0, 0], factor @ factor.T), 30)

    def log_prior(packed):  # PyMC's density of the factor, with flat priors on the scales.
        return -np.log(np.hypot(*packed[1:])) * 2 + np.log(packed[2])

    factor = pm.LKJCholeskyCov("L", n=2, eta=1, sd_dist=pm.Uniform.dist(0, 50))[0]
    return finish(
        law,
        {"L": [1.0, 0.5, 0.8]},
        lambda y: pm.MvNormal("y", np.zeros(2), chol=factor, observed=y),
        log_prior=log_prior,
    )


@form
def wishart():
    def law(a, s):
        return stats.wishart(30, a * np.ones((3, 3)) + s * np.eye(3))

    scale = pm.HalfFlat("a") * np.ones((3, 3)) + pm.HalfFlat("s") * np.eye(3)
    return finish(law, {"a": 1.0, "s": 0.5}, lambda y: pm.Wishart("y", 30, scale, observed=y))


@form
def gaussian_process():
    def law(length, noise):
        kernel = np.exp(-0.5 * (np.subtract.outer(x, x) / length) ** 2)
        return stats.multivariate_normal(cov=kernel + (noise**2 + 1e-6) * np.eye(N))

    process = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, pm.LogNormal("length", -1, 0.3)))
    noise = pm.HalfFlat("noise")
    return finish(
        law,
        {"length": 0.4, "noise": 0.3},
        lambda y: process.marginal_likelihood("y", x[:, None], y, sigma=noise),
        log_prior=lambda length, _: stats.lognorm.logpdf(length, 0.3, scale=np.exp(-1)),
    )


@form
def ordered_mixture():
    def law(means, weight):
        return Law(
            lambda y: np.log(stats.norm.pdf(y[:, None], means) @ [weight, 1 - weight]),
            lambda rng: rng.normal(np.where(rng.random(N) < weight, *means)),
        )

    ordered = pm.distributions.transforms.ordered
    means = pm.Normal("means", 0, 5, transform=ordered, initval=[-1, 1], shape=2)
    weight = pm.Uniform("weight")
    return finish(
        law,
        {"means": [-2.0, 2.0], "weight": 0.4},
        lambda y: pm.NormalMixture("y", pt.stack([weight, 1 - weight]), means, 1, observed=y),
        log_prior=lambda means, _: stats.norm.logpdf(means, 0, 5).sum(),
    )


@form
def multinomial_simplex():
    def law(share):
        exact = stats.multinomial(15, np.divide(share, np.sum(share)))
        return Law(exact.logpmf, lambda rng: exact.rvs(6, random_state=rng))

    share = pm.Dirichlet("share", np.ones(3))
    return finish(
        law,
        {"share": [0.2, 0.3, 0.5]},
        lambda y: pm.Multinomial("y", 15, share, observed=y),
        log_prior=lambda share: -((np.sum(share) - 1) ** 2),
    )


@form
def zero_sum_with_dates():
    days = pd.date_range("2024-03-01", periods=4)
    pm.modelcontext(None).add_coords({"day": days, "cell": [("a", 1), ("b", 2)]})
    with pm.Model("inner"):
        effects = pm.ZeroSumNormal("effect", 2.0, dims="day")
    return finish(
        lambda effect: stats.norm(np.tile(effect - np.mean(effect), (2, 1)), 1),
        {"inner::effect": [1.0, -1, 0.5, -0.5]},
        lambda y: pm.Normal("y", effects, 1, observed=y, dims=("cell", "day")),
        log_prior=lambda effect: stats.norm.logpdf(effect, 0, 2).sum(),
    )


@form
def one_outcome_feeds_another():
    def law(a, b):
        def sample(rng):
            first = rng.normal(a * x)
            return np.append(first, rng.poisson(np.exp(b * first)))

        return Law(
            lambda y: (
                stats.norm.logpdf(y[:N], a * x) + stats.poisson.logpmf(y[N:], np.exp(b * y[:N]))
            ),
            sample,
        )

    def build(y):
        first = pm.Normal("first", pm.Flat("a") * x, 1, observed=y[:N])
        pm.Poisson("second", exp(pm.Flat("b") * first), observed=y[N:])

    return finish(law, {"a": 1.0, "b": 0.7}, build)


@form
def autoregression():
    def law(rho, s):
        def sample(rng):
            series = [3.0]
            for _ in range(N - 1):
                series.append(rng.normal(rho[0] + rho[1] * series[-1], s))
            return np.array(series)

        return Law(lambda y: stats.norm.logpdf(y[1:], rho[0] + rho[1] * y[:-1], s), sample)

    rho, s, start = pm.Flat("rho", shape=2), pm.HalfFlat("s"), pm.Normal.dist(0, 100)
    return finish(
        law,
        {"rho": [0.3, 0.6], "s": 0.5},
        lambda y: pm.AR("y", rho, s, constant=True, init_dist=start, observed=y),
    )


def markov(start, law_of_next):
    """Return the law of a series that starts at a fixed value, given each step's Normal law."""

    def sample(rng):
        series = [start]
        for _ in range(N - 1):
            series.append(rng.normal(*law_of_next(series)))
        return np.array(series)

    def logpdf(y):
        return stats.norm.logpdf(y[1:], *np.transpose([law_of_next(y[:t]) for t in range(1, N)]))

    return Law(logpdf, sample)


@form
def euler_maruyama():
    def law(k, s):
        return markov(4.0, lambda y: (y[-1] + 0.5 * k * (1 - y[-1]), s * np.sqrt(0.5)))

    def drift(y, k, s):
        return k * (1 - y), s

    parameters, start = (pm.Flat("k"), pm.HalfFlat("s")), pm.Normal.dist(0, 100)
    return finish(
        law,
        {"k": 0.6, "s": 0.4},
        lambda y: pm.EulerMaruyama("y", 0.5, drift, parameters, init_dist=start, observed=y),
    )


@form
def euler_maruyama_with_known_noise():
    def law(k):
        return markov(4.0, lambda y: ((1 - k) * y[-1], 0.4))

    def build(y):
        start, parameters = pm.Normal.dist(0, 100), [pm.Flat("k")]
        pm.EulerMaruyama(
            "y", 1.0, lambda y, k: (-k * y, 0.4), parameters, init_dist=start, observed=y
        )

    return finish(law, {"k": 0.3}, build)


@form
def garch():
    def law(omega):
        def law_of_next(y):
            variance = 0.2**2
            for value in y:
                variance = omega + 0.3 * value**2 + 0.4 * variance
            return 0.0, np.sqrt(variance)

        return markov(3.0, law_of_next)

    omega = pm.HalfFlat("omega")
    return finish(law, {"omega": 0.5}, lambda y: pm.GARCH11("y", omega, 0.3, 0.4, 0.2, observed=y))


@form
def predictions():
    def law(mu, s):
        return rows(stats.norm(mu, s), N)

    def build(y):
        mu, s = pm.Flat("mu"), pm.HalfFlat("s")
        pm.Normal("y", mu, s, observed=y)
        new = pm.Normal("y_new", mu, s, shape=600)
        pm.Poisson("count", pm.Deterministic("rate", pt.exp(new[0])))

    return finish(law, {"mu": 1.0, "s": 2.0}, build)


@form
def random_walk():
    def law(drift, s):
        return Law(
            lambda y: stats.norm.logpdf(np.diff(y), drift, s),
            lambda rng: np.cumsum(np.append(5.0, rng.normal(drift, s, N - 1))),
        )

    drift, s, start = pm.Flat("drift"), pm.HalfFlat("s"), pm.Normal.dist(0, 100)
    return finish(
        law,
        {"drift": 0.2, "s": 0.5},
        lambda y: pm.GaussianRandomWalk("y", drift, s, init_dist=start, observed=y),
    )


@form
def missing_counts():
    seen = np.arange(N) % 5 > 0

    def build(y):
        whole = np.full(N, np.nan)
        whole[seen] = y
        pm.Poisson("y", exp(pm.Flat("a") + pm.Flat("b") * x), observed=np.ma.masked_invalid(whole))

    return finish(lambda a, b: stats.poisson(np.exp(a + b * x[seen])), {"a": 1.0, "b": 0.5}, build)


@form
def wild_scales():
    design = np.column_stack([np.ones(N), 1e6 * x, 1e-6 * np.cos(4 * x)])
    return finish(
        lambda beta, s: stats.norm(design @ beta, s),
        {"beta": [5e3, 2e-3, 1e9], "s": 1e3},
        lambda y: pm.Normal("y", design @ pm.Flat("beta", shape=3), pm.HalfFlat("s"), observed=y),
    )

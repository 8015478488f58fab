"""Discrete latent variables are summed out of the fit, and drawn with the data."""

import warnings
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats
from support import QUICK, QUIET, analysis_of, slow, tolerance

import pymc_calibrate as pc
from pymc_calibrate.core.problem import new_seeds

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

ROWS = np.arange(12)
X, SITE = np.linspace(-1, 1, 12), np.array([2, 0, 1, 3, 3, 0, 1, 2, 2, 0, 1, 1])
COUNTS = np.array([4, 2, 5, 3, 6, 1, 0, 2, 0, 1, 0, 0])
SEEN = np.array([1, 0, 0, 0, 0, 0, 1, 0, 1, 0, 0, 1])
FORMS = {}


def form(build):
    """Register a model of `a` and `b`. It returns its likelihood, summed by brute force."""
    FORMS[build.__name__] = build
    return build


def over(*ranges, joint):
    return sum(joint(np.array(states)) for states in product(*ranges))


def poisson(y, log_rate):
    return stats.poisson.pmf(y, np.exp(log_rate)).prod()


def bernoulli(y, chance):
    return np.where(y, chance, 1 - chance).prod()


@form
def change_point(a, b):
    pm.Poisson("y", pt.exp(pt.where(pm.DiscreteUniform("z", 1, 10) >= ROWS, a, b)), observed=COUNTS)
    return lambda a, b, y: np.mean([poisson(y, np.where(z >= ROWS, a, b)) for z in range(1, 11)])


@form
def two_change_points(a, b):
    first, second = pm.DiscreteUniform("z", 1, 3), pm.DiscreteUniform("w", 2, 11)
    pm.Poisson("y", pt.exp(a * (first >= ROWS) + b * (second >= ROWS)), observed=COUNTS)
    return lambda a, b, y: over(
        range(1, 4),
        range(2, 12),
        joint=lambda z: poisson(y, a * (z[0] >= ROWS) + b * (z[1] >= ROWS)) / 30,
    )


@form
def occupancy_by_index(a, b):
    present = pm.Bernoulli("z", logit_p=a, shape=4)[pm.Data("site", SITE)]
    pm.Bernoulli("y", present * pt.sigmoid(b + X), observed=SEEN)
    return lambda a, b, y: over(
        *[(0, 1)] * 4,
        joint=lambda z: (
            bernoulli(z, special.expit(a)) * bernoulli(y, z[SITE] * special.expit(b + X))
        ),
    )


@form
def occupancy_by_row(a, b):
    present = pm.Bernoulli("z", logit_p=a, shape=4)
    pm.Bernoulli("y", present[:, None] * pt.sigmoid(b), observed=SEEN.reshape(4, 3))
    return lambda a, b, y: over(
        *[(0, 1)] * 4,
        joint=lambda z: (
            bernoulli(z, special.expit(a)) * bernoulli(y, z.repeat(3) * special.expit(b))
        ),
    )


@form
def nested_indicators(a, b):
    present = pm.Bernoulli("z", logit_p=a, shape=2)
    active = pm.Bernoulli("w", 0.7 * present[[0, 0, 1, 1]])
    pm.Poisson("y", active[SITE] * pt.exp(b), observed=SEEN * (SITE > 1))
    return lambda a, b, y: over(
        *[(0, 1)] * 6,
        joint=lambda z: (
            bernoulli(z[:2], special.expit(a))
            * bernoulli(z[2:], 0.7 * z[:2].repeat(2))
            * stats.poisson.pmf(y, z[2:][SITE] * np.exp(b)).prod()
        ),
    )


@form
def mixture(a, b):
    shares = np.array([0.2, 0.3, 0.5])
    means = pt.stack([0.0, a, b])[pm.Categorical("z", shares, shape=12)]
    pm.Poisson("y", pt.exp(means), observed=COUNTS)
    return lambda a, b, y: (stats.poisson.pmf(y[:, None], np.exp([0, a, b])) @ shares).prod()


@form
def counts_of_counts(a, b):
    present = pm.Binomial("z", 9, pt.sigmoid(a), shape=4)
    pm.Binomial("y", present[SITE], pt.sigmoid(b), observed=COUNTS)

    def site(a, b, y):
        seen = stats.binom.pmf(y[:, None], np.arange(10), special.expit(b)).prod(axis=0)
        return seen @ stats.binom.pmf(np.arange(10), 9, special.expit(a))

    return lambda a, b, y: np.prod([site(a, b, y[at == SITE]) for at in range(4)])


@form
def missing_indicator(a, b):
    gone = ROWS % 4 == 1
    x = pm.Bernoulli("x", pt.sigmoid(a), observed=np.ma.array(SEEN, mask=gone))
    pm.Poisson("y", pt.exp(b * x), observed=COUNTS)

    def joint(a, b, data, z):
        x = np.empty(12)
        x[gone], x[~gone] = z, data[:9]
        return bernoulli(x, special.expit(a)) * poisson(data[9:], b * x)

    return lambda a, b, data: over(*[(0, 1)] * 3, joint=lambda z: joint(a, b, data, z))


@form
def unequal_ranges(a, b):
    trials = np.array([2, 5, 3])
    pm.Binomial(
        "y", trials - pm.Binomial("z", trials, pt.sigmoid(a)), pt.sigmoid(b), observed=[1, 0, 2]
    )
    return lambda a, b, y: stats.binom.pmf(y, trials, special.expit(-a) * special.expit(b)).prod()


@form
def hidden_by_the_outcomes(a, b):
    x = pm.Bernoulli("x", pt.sigmoid(a), observed=SEEN)
    pm.Poisson("y", pt.exp(b * x * pm.Bernoulli("z", 0.4, shape=12)), observed=COUNTS)

    def likelihood(a, b, data):
        x, y = data[:12], data[12:]
        rows = 0.6 * stats.poisson.pmf(y, 1) + 0.4 * stats.poisson.pmf(y, np.exp(b * x))
        return bernoulli(x, special.expit(a)) * rows.prod()

    return likelihood


def built(name):
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # PyMC casts the missing values.
        likelihood = FORMS[name](pm.Flat("a"), pm.Flat("b"))
    return pc.compile_model(model, latent="auto"), likelihood


def check(name):
    compiled, likelihood = built(name)
    problem, point = analysis_of(compiled, None).problem([]), np.array([0.6, -0.3])
    drawn = problem.simulate(point, new_seeds(np.random.default_rng(0), 400))
    for dataset in [problem.observed, *drawn[:3]]:

        def exact(at, dataset=dataset):
            return np.log(likelihood(*at, dataset))

        slopes = [(exact(point + step) - exact(point - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
        found = problem.log_density(point, dataset)[0]
        np.testing.assert_allclose(found, [exact(point), *slopes], rtol=1e-5, atol=1e-6)
    scores = problem.log_density(point, drawn)[:, 1:]
    assert (np.abs(scores.mean(axis=0)) < 4 * scores.std(axis=0) / 20).all()
    return problem


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("name", FORMS)
def test_the_density_is_the_sum_by_hand_and_the_data_follow_it(name):
    check(name)


@pytest.mark.parametrize("name", [slow(name) for name in FORMS])
def test_the_same_in_compiled_code(name):
    assert check(name).density.compiled


@pytest.mark.usefixtures("interpreted")
def test_a_change_point_is_drawn_anew_over_its_whole_range():
    problem = analysis_of(built("change_point")[0], None).problem([])
    drawn = problem.simulate(np.array([5.0, -30.0]), new_seeds(np.random.default_rng(0), 1000))
    shares = np.bincount((drawn > 0).sum(axis=1) - 1, minlength=12) / 1000
    np.testing.assert_allclose(shares[1:11], 0.1, atol=tolerance(0.1, 1000))
    assert shares[0] == shares[11] == 0


@pytest.mark.usefixtures("interpreted")
def test_other_indices_of_one_shape_get_their_own_sums():
    compiled, likelihood = built("occupancy_by_index")
    analysis_of(compiled, None).problem([])
    order = np.array([1, 3, 0, 2])  # Other names for the same sites.
    problem = analysis_of(compiled, {"site": order[SITE], "y": SEEN}).problem([])
    assert problem.log_density(np.ones(2))[0, 0] == pytest.approx(np.log(likelihood(1, 1, SEEN)))
    problem = analysis_of(compiled, {"site": 0 * SITE, "y": SEEN}).problem([])
    exact = special.expit(1) * bernoulli(SEEN, special.expit(1 + X))
    assert problem.log_density(np.ones(2))[0, 0] == pytest.approx(np.log(exact))
    with pytest.raises(pc.CalibrationError, match="truth sets 'site', but the sum over 'z'"):
        pc.check_coverage(compiled, truth={"a": 0, "b": 0, "site": order[SITE]}, **QUICK)


@pytest.mark.slow
def test_indicators_beside_random_effects():
    with pm.Model() as model:
        sites = pm.Normal("sites", pm.Flat("mu"), pm.HalfFlat("tau"), shape=4)
        pm.Normal("y", sites[SITE] + pm.Bernoulli("z", 0.3, shape=12), 1, observed=X)
    compiled = pc.compile_model(model, latent="auto", jacobian=False)
    assert compiled.latent == ("sites", "z")

    def joint(effect, y):
        rows = 0.7 * stats.norm.pdf(y - effect) + 0.3 * stats.norm.pdf(y - effect - 1)
        return rows.prod() * stats.norm.pdf(effect, 0.2, 0.5)

    exact = sum(np.log(integrate.quad(joint, -6, 6, (X[at == SITE],))[0]) for at in range(4))
    analysis = analysis_of(compiled, None)
    point = analysis.read_point({"mu": 0.2, "tau": 0.5}, "point")
    # The rest is the error of Laplace's approximation, in nearly Normal integrands.
    assert analysis.problem([]).log_density(point)[0, 0] == pytest.approx(exact, abs=0.01)


@pytest.mark.slow
def test_a_sampled_model_gets_the_table_of_its_summed_form():
    rng = np.random.default_rng(0)
    y = rng.binomial(1, 0.7, 60) * rng.poisson(2.5, 60)
    with pm.Model() as model:
        present = pm.Bernoulli("z", pm.Beta("psi", 1, 1), shape=60, initval=np.ones(60, int))
        pm.Deterministic("total", present.sum())
        pm.Poisson("y", present * pm.Gamma("mu", 2, 1), observed=y)
        idata = pm.sample(300, tune=300, chains=2, cores=1, **QUIET)
    with pm.Model() as summed:
        pm.ZeroInflatedPoisson("y", pm.Beta("psi", 1, 1), pm.Gamma("mu", 2, 1), observed=y)
    ours, theirs = pc.intervals(model, idata, **QUIET), pc.intervals(summed, **QUIET)
    assert list(ours.index) == ["psi", "mu"]
    assert "Discrete unknowns, drawn anew in each repetition: 'z'." in ours.attrs["caption"]
    np.testing.assert_allclose(ours.estimate, theirs.estimate, rtol=1e-4)
    for name in ours.index:
        gaps = (ours.loc[name] - theirs.loc[name])[["lower", "upper"]].abs()
        assert (gaps < 4 * np.hypot(ours.attrs["mcse"][name], theirs.attrs["mcse"][name])).all()
    for options in ({"var_names": "z"}, {"var_names": "total"}, {"quantities": {"q": present[0]}}):
        with pytest.raises(pc.CalibrationError, match="latent variable"):
            pc.intervals(model, idata, **options, **QUIET)


def chain(a):
    z = pm.Bernoulli("z", 0.5, shape=13)
    return a * pt.eq(z[1:], z[:-1])


REFUSED = {
    "several elements of the discrete variable 'z'": chain,
    "several elements": lambda a: a * np.vander(np.cos(ROWS), 3) @ pm.Bernoulli("z", 0.5, shape=3),
    "'z' can be summed out only if.*pm.Categorical": lambda a: a * pm.Poisson("z", 3),
    "range of the discrete variable 'w' depends on 'z'": lambda a: (
        a * pm.DiscreteUniform("w", pm.DiscreteUniform("z", 0, 3), 5)
    ),
    "'z' has 5,001 values": lambda a: a * pm.DiscreteUniform("z", 0, 5000),
    "'b' depends on the discrete variable 'z'.*pm.Mixture": lambda a: (
        a + pm.Normal("b", 0, 0.1 + pm.Bernoulli("z", 0.5))
    ),
}


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_summed_is_refused(message):
    with pm.Model() as model:
        pm.Normal("y", REFUSED[message](pm.Normal("a")), observed=X)
    with pytest.raises(pc.CalibrationError, match=message):
        pc.calibrate(model, latent="auto", **QUICK)

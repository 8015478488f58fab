"""`expected_outcome`, against formulas, simulation and Bambi's own predictions."""

import warnings
from functools import cache
from inspect import signature

import bambi as bmb
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import ancestors
from scipy import stats
from scipy.special import expit, softmax
from support import QUICK, as_result, slow

import pymc_calibrate as pc
from pymc_calibrate.model.backend.native import interpret
from pymc_calibrate.results.container import get_group

_rng = np.random.default_rng(0)
DOSE, AGE, GROUP = np.linspace(0, 2, 12), _rng.normal(size=12), np.arange(12) % 4
Y, NEW = _rng.normal(size=12), np.array([0.5, 1.5, 3.0])


def at(model, expression, **point):
    """Evaluate an expression at values of the model's variables."""
    variables = [model[name] for name in point]
    arrays = [np.asarray(value, float) for value in point.values()]
    return interpret(variables, expression)(*arrays)


def regression(mean=lambda a, b, dose, age: a + b * dose + age, y=Y):
    with pm.Model(coords={"row": range(12)}) as model:
        dose, age = pm.Data("dose", DOSE, dims="row"), pm.Data("age", AGE, dims="row")
        mu = pm.Deterministic("mu", mean(pm.Normal("a"), pm.Normal("b"), dose, age), dims="row")
        observed = y if np.isnan(y).any() else pm.Data("seen", y, dims="row")
        pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=observed, dims="row")
    return model


@pytest.mark.parametrize(
    "new_data",
    [
        {"dose": NEW, "age": [2, 2, 2]},
        {"dose": list(NEW), "age": 2, "seen": np.full(3, np.nan)},
        pd.DataFrame({"age": 2, "dose": NEW, "note": "any"}, index=[7, 8, 9]),
        pl.DataFrame({"age": [2, 2, 2], "dose": NEW}),
    ],
)
def test_new_rows_take_the_place_of_the_data_and_leave_the_model_alone(new_data):
    model = regression()
    before = dict(model.named_vars)
    mean = pc.expected_outcome(model, new_data)
    np.testing.assert_allclose(at(model, mean, a=1, b=2), 3 + 2 * NEW)
    np.testing.assert_allclose(at(model, pc.expected_outcome(model), a=1, b=2), 1 + 2 * DOSE + AGE)
    np.testing.assert_array_equal(model["dose"].get_value(), DOSE)
    assert (dict(model.named_vars), model.dim_lengths["row"].eval()) == (before, 12)


def test_an_outcome_with_missing_values_has_a_mean_at_every_row():
    with warnings.catch_warnings(action="ignore"):
        model = regression(y=np.where(GROUP == 1, np.nan, Y))
    mean = pc.expected_outcome(model, {"dose": NEW, "age": 0}, var_name="y")
    np.testing.assert_allclose(at(model, mean, a=1, b=2), 1 + 2 * NEW)
    assert at(model, pc.expected_outcome(model), a=1, b=2).shape == (12,)


def test_a_design_matrix_and_one_of_two_outcomes():
    with pm.Model() as model:
        beta = pm.Normal("beta", shape=2)
        pm.Binomial(
            "k", np.full(12, 5), logit_p=pm.Data("X", np.vander(DOSE, 2)) @ beta, observed=GROUP
        )
        pm.Normal("y", beta[0], observed=Y)
    mean = pc.expected_outcome(model, {"X": np.vander(NEW, 2)}, var_name="k")
    np.testing.assert_allclose(at(model, mean, beta=[1, -2]), 5 * expit(NEW - 2))
    mean = pc.expected_outcome(model, var_name="y")
    np.testing.assert_array_equal(at(model, mean, beta=[1, -2]), np.ones(12))
    with pytest.raises(pc.CalibrationError, match="one of the observed variables, 'k', 'y'"):
        pc.expected_outcome(model)
    with pytest.raises(
        pc.CalibrationError, match=r"the shape \(3,\) for 'X', which needs \(3, 2\)"
    ):
        pc.expected_outcome(model, {"X": NEW}, var_name="k")


def test_replicates_of_each_row_share_its_mean():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("dose", DOSE), observed=np.tile(Y, (5, 1)))
    mean = pc.expected_outcome(model, {"dose": NEW})
    np.testing.assert_allclose(at(model, mean, b=2), 2 * NEW)


EFFECTS = {
    "centred": lambda a, s, index: pm.Normal("u", a, s, shape=4)[index],
    "non-centred": lambda a, s, index: a + s * pm.Normal("u", shape=4)[index],
    "zero-sum": lambda a, s, index: a + pm.ZeroSumNormal("u", s, shape=4)[index],
    "log-normal": lambda a, s, index: pm.math.log(pm.LogNormal("u", a, s, shape=4))[index],
    "nested": lambda a, s, index: pm.Normal(
        "v", pm.Normal("u", a, s, shape=2)[[0, 0, 1, 1]], pm.HalfNormal("t"), shape=4
    )[index],
    "constant index": lambda a, s, _: a + pm.Normal("u", 0, s, shape=4)[GROUP],
    "indicators": lambda a, s, _: a + np.eye(4)[GROUP] @ pm.Normal("u", 0, s, shape=4),
    "for each row": lambda a, s, _: a + pm.Normal("u", 0, s, shape=12),
}


@pytest.mark.parametrize("form", EFFECTS)
def test_random_effects_are_at_their_centre(form):
    with pm.Model() as model:
        level = EFFECTS[form](pm.Normal("a"), pm.HalfNormal("s"), pm.Data("group", GROUP))
        pm.Poisson("y", pm.math.exp(level + pm.Normal("b") * pm.Data("dose", DOSE)), observed=GROUP)
    for new_data in ({"dose": NEW}, {"dose": NEW, "group": [0, 1, 3]}):
        if "group" in new_data and form not in list(EFFECTS)[:5]:
            continue
        mean = pc.expected_outcome(model, new_data)
        assert model["u"] not in ancestors([mean])
        np.testing.assert_allclose(at(model, mean, a=0.3, b=2, s=5), np.exp(0.3 + 2 * NEW))


def with_effect(effect):
    with pm.Model() as model:
        level = effect(pm.Normal("a", 50, 10), pm.HalfNormal("s"))[GROUP]
        pm.Normal("y", level + pm.Normal("b") * pm.Data("dose", DOSE), observed=50 + Y)
    return model


@pytest.mark.parametrize(("lower", "upper"), [(0, None), (0, 500), (51, None), (None, 30)])
def test_a_truncated_effects_centre_is_its_mean(lower, upper):
    model = with_effect(
        lambda a, s: pm.TruncatedNormal("u", a, s, lower=lower, upper=upper, shape=4)
    )
    ends = (np.array([-np.inf if lower is None else lower, upper or np.inf]) - 50) / 2
    found = at(model, pc.expected_outcome(model, {"dose": [0.0]}), a=50, s=2, b=1)
    np.testing.assert_allclose(found, stats.truncnorm.mean(*ends, 50, 2))


def test_an_effect_with_no_known_centre_is_refused():
    def logp(value, a, s):
        return pm.logp(pm.Normal.dist(a, s), value)

    def random(a, s, rng=None, size=None):
        return rng.normal(a, s, size)

    model = with_effect(lambda a, s: pm.CustomDist("u", a, s, logp=logp, random=random, shape=4))
    with pytest.raises(pc.CalibrationError, match="'u' has no formula for its centre"):
        pc.expected_outcome(model, {"dose": NEW})


def test_correlated_effects_are_at_their_centre_and_rows_that_differ_in_vain_are_warned_of():
    with pm.Model() as model:
        chol = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist())[0]
        lines = pm.Normal("beta", shape=2) + (chol @ pm.Normal("u", shape=(2, 4))).T
        group, dose = pm.Data("group", GROUP), pm.Data("dose", DOSE)
        pm.Normal("y", lines[group, 0] + lines[group, 1] * dose, observed=Y)
    mean = pc.expected_outcome(model, {"dose": NEW})
    np.testing.assert_allclose(at(model, mean, beta=[1, 2], chol=[1, 2, 3]), 1 + 2 * NEW)
    for given, rows in ((model, {"group": [0, 1]}), (bambi_model("groups"), {"site": [0, 1]})):
        with pytest.warns(pc.CalibrationWarning, match="Every row gets the same mean"):
            pc.expected_outcome(given, {"dose": 1, **rows})


CURVES = {
    "spline": lambda s: np.vander(DOSE, 4) @ pm.Normal("u", 0, s, shape=4),
    "summed": lambda s: (np.vander(DOSE, 4) * pm.Normal("u", 0, s, shape=4)).sum(1),
    "slopes": lambda s: (u := pm.Normal("u", 0, s, shape=4))[0] * DOSE + u[1] * AGE,
    "walk": lambda s: pm.GaussianRandomWalk("u", 0, s, init_dist=pm.Normal.dist(), shape=4)[GROUP],
    "steps": lambda s: (s * pm.Normal("u", shape=4)).cumsum()[GROUP],
    "process": lambda s: pt.linalg.cholesky(s * np.eye(4) + 1).dot(pm.Normal("u", shape=4))[GROUP],
}


@pytest.mark.parametrize("form", CURVES)
def test_a_penalised_curve_has_no_groups(form):
    with pm.Model() as model:
        curve = CURVES[form](pm.HalfNormal("s"))
        pm.Normal("y", curve, observed=Y)
    point = {"s": 2, "u": [1, 2, 3, 4]}
    np.testing.assert_allclose(
        at(model, pc.expected_outcome(model), **point), at(model, curve, **point)
    )


def test_a_scale_that_the_mean_does_not_read_needs_no_new_values():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("dose", DOSE), 1 + DOSE, observed=Y)
    np.testing.assert_allclose(at(model, pc.expected_outcome(model, {"dose": NEW}), b=2), 2 * NEW)
    model = bmb.Model(bmb.Formula("y ~ dose", "sigma ~ age"), FRAME)
    model.build()
    mean = pc.expected_outcome(model, {"dose": NEW})
    np.testing.assert_allclose(at(model.backend.model, mean, Intercept=1, dose=2), 1 + 2 * NEW)


FIXED = {
    "Gamma": lambda m: {"mu": m, "sigma": 1 + DOSE},
    "Beta": lambda m: {"mu": m, "nu": 1 + DOSE},
    "NegativeBinomial": lambda m: {"mu": m, "alpha": pm.Data("sizes", 1 + DOSE)},
    "StudentT": lambda m: {"mu": m, "nu": 4, "sigma": pm.HalfNormal("s") * (1 + DOSE)},
    "MvNormal": lambda m: {"mu": m, "cov": np.eye(12) + 1},
    "MvStudentT": lambda m: {"nu": 4, "mu": m, "scale": pm.HalfNormal("s") * np.eye(12)},
}


@pytest.mark.parametrize("name", FIXED)
def test_fixed_scales_and_covariances_need_no_new_values(name):
    with pm.Model() as model:
        mean = pm.math.sigmoid(pm.Normal("b") * pm.Data("dose", DOSE))
        getattr(pm, name)("y", **FIXED[name](mean), observed=np.ones(12) / (1 + (name == "Beta")))
    found = at(model, pc.expected_outcome(model, {"dose": NEW}), b=2)
    np.testing.assert_allclose(found, expit(2 * NEW))


@pytest.mark.parametrize("centre", [pt.mean, pt.max, pt.std])
def test_an_array_that_centres_a_predictor_keeps_all_its_rows(centre):
    with pm.Model() as model:
        line = pm.Normal("b") * (pm.Data("dose", DOSE) - centre(pm.Data("first", AGE)))
        pm.Normal("y", line, observed=Y)
    found = at(model, pc.expected_outcome(model, {"dose": NEW}), b=1)
    np.testing.assert_allclose(found, NEW - at(model, centre(pt.constant(AGE))))


def test_a_truncated_mean_keeps_its_digits_far_in_a_tail():
    counts = stats.poisson.pmf(np.arange(8), 55)
    for whole, lower, upper, exact in (
        (lambda b: pm.Exponential.dist(scale=1.5 * b), 65, None, 66.5),
        (lambda b: pm.Poisson.dist(55 * b), None, 7, counts @ np.arange(8) / counts.sum()),
        (lambda b: pm.Normal.dist(-32 * b), 0, None, stats.truncnorm.mean(32, np.inf, -32)),
    ):
        with pm.Model() as model:
            pm.Truncated(
                "y", whole(pm.HalfNormal("b")), lower, upper, observed=[upper or lower + 1]
            )
        np.testing.assert_allclose(at(model, pc.expected_outcome(model), b=1), exact, rtol=1e-6)


def test_fixed_scales_that_the_mean_does_read_are_refused():
    with pm.Model() as model:
        pm.LogNormal("y", pm.Normal("b") * pm.Data("dose", DOSE), 1 + DOSE, observed=np.exp(Y))
    with pytest.raises(pc.CalibrationError, match="fixed at the model's 12 rows"):
        pc.expected_outcome(model, {"dose": DOSE[::-1]})


TRUNCATED = {
    "Normal": (lambda m: pm.Normal.dist(m, 2), lambda m: stats.norm(m, 2)),
    "LogNormal": (lambda m: pm.LogNormal.dist(m, 0.5), lambda m: stats.lognorm(0.5, 0, np.exp(m))),
    "Exponential": (pm.Exponential.dist, lambda m: stats.expon(0, 1 / m)),
    "Gamma": (lambda m: pm.Gamma.dist(3, m), lambda m: stats.gamma(3, 0, 1 / m)),
    "Weibull": (lambda m: pm.Weibull.dist(1.5, m), lambda m: stats.weibull_min(1.5, 0, m)),
    "Poisson": (pm.Poisson.dist, stats.poisson),
    "NegativeBinomial": (
        lambda m: pm.NegativeBinomial.dist(m, 2),
        lambda m: stats.nbinom(2, 2 / (2 + m)),
    ),
}


@pytest.mark.parametrize("name", TRUNCATED)
@pytest.mark.parametrize(("lower", "upper"), [(1, None), (None, 4), (1, 5), (2, 5)])
def test_a_truncated_outcomes_mean_is_within_its_bounds(name, lower, upper):
    ours, theirs = TRUNCATED[name]
    with pm.Model() as model:
        whole = ours(pm.HalfNormal("b") * pm.Data("dose", DOSE + 1))
        pm.Truncated("y", whole, lower, upper, observed=np.full(12, 3))
    mean = pc.expected_outcome(model, {"dose": NEW})

    def exact(b):
        return np.array([theirs(m).expect(lb=lower, ub=upper, conditional=True) for m in b * NEW])

    np.testing.assert_allclose(at(model, mean, b=0.8), exact(0.8), rtol=1e-6)
    slope = (exact(0.801) - exact(0.799)).sum() / 0.002
    assert at(model, pt.grad(mean.sum(), model["b"]), b=0.8) == pytest.approx(slope, rel=1e-3)


CATEGORIES = {
    "softmax": (
        lambda line: pm.Categorical("y", logit_p=line[:, None] * np.arange(4), observed=GROUP),
        lambda line: softmax(np.outer(line, np.arange(4)), axis=1),
    ),
    "counts": (
        lambda line: pm.Multinomial(
            "y", 4, pm.math.softmax(line[:, None] * np.arange(4), axis=1), observed=np.ones((12, 4))
        ),
        lambda line: softmax(np.outer(line, np.arange(4)), axis=1),
    ),
    "logistic": (
        lambda line: pm.OrderedLogistic("y", line, [0, 1, 2.0], observed=GROUP),
        lambda line: np.diff(expit([-np.inf, 0, 1, 2, np.inf] - line[:, None])),
    ),
    "probit": (
        lambda line: pm.OrderedProbit("y", line, [0, 1, 2.0], observed=GROUP),
        lambda line: np.diff(stats.norm.cdf([-np.inf, 0, 1, 2, np.inf] - line[:, None])),
    ),
}


@pytest.mark.parametrize("form", CATEGORIES)
def test_a_categorys_probability(form):
    observe, exact = CATEGORIES[form]
    with pm.Model() as model:
        observe(pm.Normal("b") * pm.Data("dose", DOSE))
    for code in range(4):
        found = at(model, pc.expected_outcome(model, {"dose": NEW}, category=code), b=0.7)
        np.testing.assert_allclose(found, exact(0.7 * NEW)[:, code])
    for wrong in (4, -1, "a", True):
        with pytest.raises(pc.CalibrationError, match="a code of 'y', from 0 to 3"):
            pc.expected_outcome(model, category=wrong)
    with pytest.raises(pc.CalibrationError, match="has no categories"):
        pc.expected_outcome(regression(), category=0)


def indexed(a, b, dose, _):
    return pm.Normal("arms", shape=4)[pm.Data("arm", GROUP)] + a + b * dose


@pytest.mark.parametrize(
    ("mean", "new_data", "message"),
    [
        (None, {"dose": NEW}, "new_data lacks 'age'"),
        (None, {"dose": DOSE + 1}, "new_data lacks 'age'"),
        (lambda a, b, x, z: a * x + pt.exp(-1e6 * b * z**2), {"dose": NEW}, "lacks 'age'"),
        (None, {"dose": [1.0]}, "new_data lacks 'age'"),
        (None, {"dose": NEW, "age": [1, 2]}, "must have one length"),
        (
            None,
            {"dose": NEW, "Age": 1},
            "new_data has 'Age'. The mean of 'y' reads .*'dose', 'age'",
        ),
        (None, {}, "new_data has nothing"),
        (None, NEW, "must map the names of pm.Data to values"),
        (None, {"dose": [1, np.nan], "age": 1}, "'dose' have 1 missing values"),
        (None, {"dose": ["low"], "age": 1}, "'dose' are not a rectangular array of real numbers"),
        (None, {"dose": [], "age": 1}, "are empty"),
        (lambda a, b, *_: a + b * DOSE, {"dose": NEW}, "reads no pm.Data"),
        (lambda a, b, x, _: a * AGE + b * x, {"dose": DOSE}, "fixed at the model's 12 rows"),
        (lambda a, b, x, _: a + b * (x - x.mean()), {"dose": [1.5]}, "depends on the other rows"),
        (lambda a, b, x, _: a + b * x / x.max(), {"dose": NEW}, "depends on the other rows"),
        (lambda a, b, x, _: a + b * (x - x[0]), {"dose": NEW}, "depends on the other rows"),
        (lambda a, b, x, _: a + b * x.cumsum(), {"dose": NEW}, "depends on the other rows"),
        (indexed, {"dose": 1, "arm": [0, 4]}, "level of 'arm' that the model has not seen"),
        (indexed, {"dose": 1, "arm": [0, -1]}, "'arm' give the index -1"),
        (indexed, {"dose": 1, "arm": [0.5]}, "'arm' takes whole numbers"),
    ],
)
def test_new_data_that_do_not_fit_are_refused(mean, new_data, message):
    model = regression(mean) if mean else regression()
    with pytest.raises(pc.CalibrationError, match=message):
        pc.expected_outcome(model, new_data)


FAMILIES = {
    "Normal": lambda m: {"mu": m, "sigma": 2},
    "StudentT": lambda m: {"mu": m, "nu": 5},
    "LogNormal": lambda m: {"mu": m, "sigma": 0.5},
    "Gamma": lambda m: {"alpha": 3, "beta": m},
    "Weibull": lambda m: {"alpha": 2, "beta": m},
    "Exponential": lambda m: {"lam": m},
    "Beta": lambda m: {"alpha": m, "beta": 2},
    "ExGaussian": lambda m: {"mu": m, "sigma": 0.5, "nu": 2},
    "Wald": lambda m: {"mu": m, "lam": 2, "alpha": 0.5},
    "Rice": lambda m: {"nu": m, "sigma": 2},
    "SkewStudentT": lambda m: {"a": 6, "b": 3, "mu": m, "sigma": 2},
    "SkewNormal": lambda m: {"mu": m, "sigma": 2, "alpha": 3},
    "NegativeBinomial": lambda m: {"mu": m, "alpha": 2},
    "BetaBinomial": lambda m: {"n": 7, "alpha": m, "beta": 2},
    "ZeroInflatedPoisson": lambda m: {"psi": 0.7, "mu": m},
    "HurdlePoisson": lambda m: {"psi": 0.7, "mu": m},
    "HurdleNegativeBinomial": lambda m: {"psi": 0.7, "mu": m, "alpha": 2},
    "HurdleGamma": lambda m: {"psi": 0.7, "mu": m, "sigma": 1},
    "NormalMixture": lambda m: {"w": [0.3, 0.7], "mu": pm.math.stack([m, -2 * m], axis=-1)},
}


SLOW_TO_DRAW = ("HurdlePoisson", "HurdleNegativeBinomial")


@pytest.mark.parametrize("name", [slow(n) if n in SLOW_TO_DRAW else n for n in FAMILIES])
def test_a_familys_mean_is_that_of_its_draws(name):
    family, parameters = getattr(pm, name), FAMILIES[name]
    with pm.Model() as model:
        location = pm.HalfNormal("b") * pm.Data("dose", DOSE + 1)
        family("y", **parameters(location), observed=np.ones(12) / (1 + (name == "Beta")))
    mean = at(model, pc.expected_outcome(model, {"dose": NEW}), b=0.8)
    rv = family.dist(**parameters(np.tile(0.8 * NEW, (20_000, 1))))
    draws = pm.draw(rv, random_seed=1, mode="FAST_COMPILE")
    assert (np.abs(mean - draws.mean(0)) < 4 * draws.std(0) / np.sqrt(len(draws))).all()


def test_a_censored_outcomes_mean_is_before_censoring():
    with pm.Model() as model:
        times = pm.Exponential.dist(scale=pm.math.exp(pm.Normal("b") * pm.Data("dose", DOSE)))
        pm.Censored("y", times, None, np.full(12, 2.0), observed=DOSE)
    np.testing.assert_allclose(
        at(model, pc.expected_outcome(model, {"dose": NEW}), b=1), np.exp(NEW)
    )


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (lambda b: pm.Cauchy("y", b, 1, observed=Y), r"'y' \(Cauchy\) has no mean"),
        (lambda b: pm.StudentT("y", nu=1, mu=b, observed=Y), "has no mean"),
        (lambda b: pm.OrderedLogistic("y", b, [0, 1, 2.0], observed=GROUP), "category=0"),
        (
            lambda b: pm.Truncated("y", pm.Laplace.dist(b, 1), lower=-9, observed=Y),
            "no formula for its mean",
        ),
        (
            lambda b: pm.Cauchy("y", pm.Deterministic("line", b * DOSE), 1, observed=Y),
            r"quantities={'at_first_row': model\['line'\]\[0\]}",
        ),
        (lambda b: pm.AR("y", [b], init_dist=pm.Normal.dist(), observed=Y), "no formula"),
        (lambda b: pm.CustomDist("y", b, logp=lambda y, b: -((y - b) ** 2), observed=Y), "formula"),
        (lambda b: pm.Normal("y", pm.Normal("x", b, observed=AGE), observed=Y), "depends on 'x'"),
    ],
)
def test_an_outcome_without_a_mean_is_refused(observe, message):
    with pm.Model() as model:
        observe(pm.Normal("b"))
    with pytest.raises(pc.CalibrationError, match=message):
        pc.expected_outcome(model, var_name="y")


def test_a_model_with_named_dimensions_takes_both_kinds_of_expression(interpreted):
    pmd = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"row": range(12), "term": ["slope", "level"]}) as model:
        beta, design = pmd.Flat("beta", dims="term"), np.vander(DOSE, 2)
        line = (pmd.Data("X", design, dims=("row", "term")) * beta).sum("term")
        pmd.Normal("y", line, 1, observed=pmd.as_xtensor(Y, dims=("row",)))
    mean = pc.expected_outcome(model, {"X": np.vander(NEW, 2)})
    quantities = {"mean": mean, "total": beta.sum("term")}
    result = pc.calibrate(model, None, "max_wald", quantities=quantities, search="plugin", **QUICK)
    fitted = np.polyval(np.polyfit(DOSE, Y, 1), [*NEW, 1])
    np.testing.assert_allclose(pc.summary(result)["map"], fitted, atol=1e-6)


FRAME = pd.DataFrame(
    {
        "dose": 1 + DOSE,
        "age": 40 + 9 * AGE,
        "arm": list("abc") * 4,
        "site": GROUP,
        "grade": pd.Categorical(list("lmhmhhllmlhm"), list("lmh"), ordered=True),
        "y": Y,
        "k": GROUP,
        "n": 5 + GROUP,
        "dead": Y > 0,
        "size": np.exp(Y),
        "status": "none",
    }
)
ROWS = pd.DataFrame({"dose": [1.2, 2.0, 2.9], "age": [30, 41, 45], "arm": list("cac"), "site": 2})
FORMULAS = {
    "factors": (["y ~ scale(age) * arm + I(dose ** 2)"], {}),
    "no intercept": (["y ~ 0 + arm + dose + C(site)"], {}),
    "spline": (["y ~ bs(dose, df=4) + poly(age, 2)", "sigma ~ age"], {"family": "t"}),
    "logit": (["dead ~ dose + arm"], {"family": "bernoulli"}),
    "probit": (["dead ~ dose"], {"family": "bernoulli", "link": "probit"}),
    "trials": (["p(k, n) ~ dose"], {"family": "binomial", "link": "cloglog"}),
    "offset": (["k ~ arm + offset(np.log(dose))"], {"family": "negativebinomial"}),
    "groups": (["k ~ dose + (dose | site)"], {"family": "poisson"}),
    "groups alone": (["y ~ 1 + (1 | site)"], {}),
    "not centred": (
        ["size ~ dose"],
        {"family": "gamma", "link": "log", "center_predictors": False},
    ),
    "categorical": (["grade ~ dose + arm + (1 | site)"], {"family": "categorical"}),
    "cumulative": (["grade ~ dose + arm"], {"family": "cumulative"}),
    "stopping": (["grade ~ dose"], {"family": "sratio", "link": "probit"}),
    "process": (["y ~ age + hsgp(dose, m=5, c=1.5)"], {}),
    "processes": (["y ~ hsgp(dose, by=arm, m=4, c=2)"], {}),
    "survival": (["censored(size, status) ~ dose"], {"family": "weibull", "link": "log"}),
}


@cache
def bambi_model(form):
    formulas, options = FORMULAS.get(form, (["y ~ I(age - np.mean(age))"], {}))
    if "hsgp" in formulas[0] and "drop_first" not in signature(pm.gp.HSGP).parameters:
        pytest.skip("Bambi cannot build hsgp() on this PyMC.")
    model = bmb.Model(bmb.Formula(*formulas), FRAME, **options)
    if form == "logit":
        model.set_alias({"dose": "slope", "Intercept": "level"})
    model.build()
    return model


@pytest.mark.parametrize("form", FORMULAS)
def test_bambis_own_predictions_draw_by_draw(form):
    model, rng = bambi_model(form), np.random.default_rng(0)
    built = model.backend.model
    shapes = {
        rv.name: [len(built.coords[d]) for d in built.named_vars_to_dims.get(rv.name, ())]
        for rv in built.free_RVs
    }
    draws = {name: rng.uniform(0.01, 0.2, (5, *shape)) for name, shape in shapes.items()}
    if "threshold" in draws:
        draws["threshold"].sort()
    for weights in (item for item in built.deterministics if item.name.endswith("_weights")):
        points = [{name: value[row] for name, value in draws.items()} for row in range(5)]
        draws[weights.name] = np.array([at(built, weights, **point) for point in points])
    dims = {name: list(built.named_vars_to_dims.get(name, ())) for name in draws}
    result = as_result(draws, {})
    posterior = get_group(result, "posterior")
    renamed = {f"{name}_dim_{i}": dim for name in draws for i, dim in enumerate(dims[name])}
    posterior = posterior.map(lambda a: a.rename({d: renamed[d] for d in a.dims if d in renamed}))
    coords = {dim: list(built.coords[dim]) for dim in renamed.values()}
    result["posterior"] = posterior.assign_coords(chain=[0], draw=range(5), **coords)
    for rows in (ROWS, None):
        category = "m" if FORMULAS[form][0][0].startswith("grade") else None
        mean = pc.expected_outcome(model, rows, category=category)
        theirs = model.predict(result, data=rows, inplace=False, include_group_specific=False)
        theirs = theirs["posterior"][model.family.likelihood.parent]
        theirs = (theirs.sel(grade_dim=category) if category else theirs).values[0]
        ours = [at(built, mean, **{k: v[row] for k, v in draws.items()}) for row in range(5)]
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_bambis_group_terms_keep_their_mean():
    prior = bmb.Prior(
        "Normal", mu=bmb.Prior("Normal", mu=50, sigma=10), sigma=bmb.Prior("HalfNormal", sigma=1)
    )
    priors = {"1|site": prior, "dose|site": prior}
    model = bmb.Model("y ~ 0 + age + (dose|site)", FRAME, priors=priors, noncentered=False)
    model.build()
    point = {"age": 1, "1|site_mu": 50, "dose|site_mu": 2}
    found = at(model.backend.model, pc.expected_outcome(model, ROWS), **point)
    np.testing.assert_allclose(found, ROWS.age + 50 + 2 * ROWS.dose)


@pytest.mark.parametrize(
    "term", ["C(rank)", "C(arm, levels=order)", "B(arm, 'a')", "S(arm)", "T(arm, 'c')"]
)
def test_new_rows_need_not_have_every_level(term):
    frame = FRAME.assign(rank=pd.Categorical(FRAME.arm, list("cba"), ordered=True))
    model = bmb.Model(f"y ~ {term}", frame, extra_namespace={"order": list("cba")})
    model.build()
    built = model.backend.model
    point = {name: 1.0 + value.cumsum().reshape(value.shape) for name, value in sizes(built)}
    one, every = (at(built, pc.expected_outcome(model, r), **point) for r in (frame[1:2], None))
    np.testing.assert_allclose(one, every[1])


def sizes(model):
    return [(rv.name, np.ones(rv.shape.eval(mode="FAST_COMPILE"))) for rv in model.free_RVs]


def test_bambis_intercept_is_the_posteriors_in_every_expression():
    flat = {"Intercept": bmb.Prior("Flat"), "age": bmb.Prior("Flat")}
    model = bmb.Model("y ~ age", FRAME, priors=flat)
    with pytest.raises(pc.CalibrationError, match=r"Call model.fit\(\) or model.build\(\) first"):
        pc.expected_outcome(model)
    idata = model.fit(200, 200, chains=1, random_seed=1, progressbar=False)
    built, age = model.backend.model, FRAME["age"][0]
    quantities = {
        "predicted": pc.expected_outcome(model, {"age": age})[0],
        "written": built["Intercept"] + age * built["age"],
        "own": built["mu"][0],
    }
    pc.calibrate(model, idata, "max_wald", quantities=quantities, search="plugin", **QUICK)
    table = pc.summary(idata, ci_prob=0.8)
    np.testing.assert_allclose(table["map"], np.polyval(np.polyfit(FRAME["age"], Y, 1), age), 1e-6)
    draws = (idata["posterior"]["Intercept"] + age * idata["posterior"]["age"]).values
    for _, row in table.iterrows():
        inside = (row["posterior_lower"] < draws) & (draws < row["posterior_upper"])
        assert inside.mean() == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize(
    ("form", "rows", "message"),
    [
        ("factors", ROWS.drop(columns="age"), "new_data lacks 'age'"),
        ("factors", ROWS.assign(arm="z"), "the level 'z' of 'arm', which the model has not seen"),
        ("no intercept", ROWS.assign(site=9), "Use levels that the model has seen"),
        ("factors", ROWS.assign(age=np.nan), "values for 'age' that are missing"),
        ("factors", ROWS.assign(age="old"), "values for 'age' that are missing, or not numbers"),
        ("factors", ROWS[:0], "no rows"),
        ("centred in place", ROWS, "depends on the other rows"),
        ("offset", ROWS.assign(dose=0.0), "is not finite"),
        ("process", ROWS.assign(dose=9.0), "beyond the boundary"),
    ],
)
@pytest.mark.filterwarnings("ignore:divide by zero")
def test_a_frame_that_bambi_cannot_use_is_refused(form, rows, message):
    with pytest.raises(pc.CalibrationError, match=message):
        pc.expected_outcome(bambi_model(form), rows)


def test_bambis_multinomial_gives_shares():
    model = bmb.Model("c(k, n) ~ dose", FRAME, family="multinomial")
    model.build()
    found = at(model.backend.model, pc.expected_outcome(model, ROWS), Intercept=[-1], dose=[1])
    np.testing.assert_allclose(found, expit(np.outer(ROWS.dose - 1, [-1, 1])))


def test_bambis_truncated_response_and_unknown_category():
    model = bmb.Model("truncated(size, lb=0.05) ~ dose", FRAME)
    model.build()
    found = at(model.backend.model, pc.expected_outcome(model, ROWS), Intercept=-1, dose=1, sigma=2)
    location = ROWS.dose - 1
    np.testing.assert_allclose(found, stats.truncnorm.mean((0.05 - location) / 2, 99, location, 2))
    model = bmb.Model("truncated(size, lb=low) ~ dose", FRAME.assign(low=-DOSE))
    model.build()
    with pytest.raises(pc.CalibrationError, match="bounds that differ by row"):
        pc.expected_outcome(model, FRAME[::-1])
    with pytest.raises(pc.CalibrationError, match="one of 'l', 'm', 'h', not 1"):
        pc.expected_outcome(bambi_model("cumulative"), ROWS, category=1)

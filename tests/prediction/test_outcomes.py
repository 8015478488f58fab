"""New outcomes, against exact prediction intervals."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import QUICK, QUIET, analysis_of, as_result, tolerance

import pymc_calibrate as pc
from pymc_calibrate.core.prediction.predictor import Support
from pymc_calibrate.core.prediction.statistic import Moments, Prediction
from pymc_calibrate.core.statistics import PDR
from pymc_calibrate.run.prediction.targets import choose

pytestmark = pytest.mark.filterwarnings("error::pymc_calibrate.CalibrationWarning")

X = np.linspace(0, 2, 12)
Y, NEW = np.random.default_rng(0).normal(1 + 0.5 * X, 0.6), np.array([0.0, 1.0, 4.0])


@cache
def line(family="Normal"):
    with pm.Model() as model:
        mean = pm.Flat("base") + pm.Flat("slope") * pm.Data("x", X)
        observed = Y if family == "Normal" else np.exp(Y)
        getattr(pm, family)("y", mean, pm.HalfFlat("sigma"), observed=observed)
    return pc.compile_model(model)


def t_ends(new, level):
    design, rows = np.vander(X, 2), np.vander(new, 2)
    beta, [squares], *_ = np.linalg.lstsq(design, Y)
    leverage = np.sum(rows @ np.linalg.inv(design.T @ design) * rows, axis=1)
    half = stats.t.isf(level, 10) * np.sqrt(squares / 10 * (1 + leverage))
    return np.column_stack([rows @ beta - half, rows @ beta + half])


@pytest.mark.parametrize(("family", "scale"), [("Normal", np.asarray), ("LogNormal", np.log)])
def test_a_regression_gives_the_t_interval(family, scale):
    table = pc.prediction_intervals(line(family), None, {"x": NEW}, **QUIET)
    exact = t_ends(NEW, 0.045 / 2)
    assert list(table.index) == ["y[0]", "y[1]", "y[2]"]
    assert (np.abs(scale(table[["lower", "upper"]]) - exact) < 0.03 * np.diff(exact)).all(axis=None)


@pytest.mark.parametrize(("side", "column"), [("lower", 0), ("upper", 1)])
def test_one_sided_bounds(side, column):
    table = pc.prediction_intervals(line("LogNormal"), None, {"x": NEW}, side=side, **QUIET)
    exact = t_ends(NEW, 0.045)
    assert (np.abs(np.log(table[side]) - exact[:, column]) < 0.03 * np.ptp(exact, axis=1)).all()
    assert (table["upper"] == np.inf).all() if side == "lower" else (table["lower"] == 0).all()


@pytest.mark.parametrize("total", [2, 40, 400])
def test_a_count_agrees_with_enumeration(total):
    """The same statistic's worst quantile, summed over totals and counts on a grid of rates."""
    with pm.Model() as model:
        pm.Poisson("total", 8 * (rate := pm.Gamma("rate", 1, 0.01)), observed=total)
        pm.Poisson("next", rate)
    compiled = pc.compile_model(model)
    [row] = pc.prediction_intervals(compiled, **QUIET).itertuples()
    analysis = analysis_of(compiled)
    asked = dict.fromkeys(["var_names", "new_data", "filter_vars", "coords", "quantities"])
    statistic = Prediction(analysis.widened_fit([PDR]), choose(analysis, asked).predictor, 0)
    totals, counts = np.arange(2.0 * total + 40)[:, None], np.arange(total / 2 + 30)
    start = statistic.preconditioner(statistic.fit.point)
    modes = PDR(statistic.fit).refits(statistic.fit.point, totals, start).modes
    scores = np.abs(
        statistic.moments(modes, totals).score(statistic.support.to_working(counts[:, None]).T)
    )
    rates = np.linspace(*stats.gamma.ppf([0.003, 0.997], [total, total + 1], scale=1 / 8), 40)

    def misses(limit):
        return max(
            stats.poisson.pmf(totals.T, 8 * at) @ (scores > limit) @ stats.poisson.pmf(counts, at)
            for at in rates
        )

    slack, roots = tolerance(0.045, 10_000), np.linspace(0.5, 4, 141)
    inner, outer = (
        counts[scores[total] <= next(x for x in roots if misses(x) < 0.045 + s)]
        for s in (slack, -slack)
    )
    assert outer[0] <= row.lower <= inner[0]
    assert inner[-1] <= row.upper <= outer[-1]
    assert row.lower % 1 == row.upper % 1 == 0
    # Given their sum, the new count is binomial whatever the rate, which gives an exact interval.
    tails = (
        stats.binom.cdf(counts, counts + total, 1 / 9),
        stats.binom.sf(counts - 1, counts + total, 1 / 9),
    )
    assert row.upper - row.lower <= np.ptp(counts[np.minimum(*tails) > 0.025]) + 1


FAMILIES = {
    "binomial": (
        lambda mean, n: pm.Binomial.dist(n, logit_p=mean),
        lambda m: stats.binom(7, stats.logistic.cdf(m)),
    ),
    "gamma": (
        lambda mean, _: pm.Gamma.dist(3, 3 / pt.exp(mean)),
        lambda m: stats.gamma(3, scale=np.exp(m) / 3),
    ),
    "beta": (lambda mean, _: pm.Beta.dist(pt.exp(mean), 2), lambda m: stats.beta(np.exp(m), 2)),
    "t": (lambda mean, _: pm.StudentT.dist(4, mu=mean), lambda m: stats.t(4, m)),
    "censored": (lambda mean, _: pm.Censored.dist(pm.Normal.dist(mean), 0, None), stats.norm),
    "truncated": (
        lambda mean, _: pm.TruncatedNormal.dist(mean, lower=-2),
        lambda m: stats.truncnorm(-2 - m, np.inf, m),
    ),
    "positive count": (
        lambda mean, _: pm.Truncated.dist(pm.Poisson.dist(pt.exp(mean)), 1),
        lambda m: stats.rv_discrete(
            values=(
                np.arange(1, 40),
                stats.poisson.pmf(np.arange(1, 40), np.exp(m)) / -np.expm1(-np.exp(m)),
            )
        ),
    ),
    "inflated": (
        lambda mean, _: pm.ZeroInflatedPoisson.dist(0.7, pt.exp(mean)),
        lambda m: stats.rv_discrete(
            values=(
                np.arange(40),
                0.7 * stats.poisson.pmf(np.arange(40), np.exp(m)) + 0.3 * np.eye(40)[0],
            )
        ),
    ),
    "mixture": (
        lambda mean, _: pm.NormalMixture.dist(
            [0.3, 0.7], mean[:, None] + np.array([0, 3]), [1, 0.5]
        ),
        lambda m: stats.Mixture(
            [stats.Normal(mu=m), stats.Normal(mu=m + 3, sigma=0.5)], weights=[0.3, 0.7]
        ),
    ),
}
SUPPORTS = {"binomial": (0, 7), "gamma": (0, np.inf), "beta": (0, 1), "truncated": (-2, np.inf)}
SUPPORTS |= {"positive count": (1, np.inf), "inflated": (0, np.inf)}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_new_row_has_the_outcomes_law_and_support(interpreted, name):

    with pm.Model() as model:
        mean = pm.Normal("slope") * pm.Data("x", X)
        dist = FAMILIES[name][0](mean, pm.Data("n", np.arange(3, 15)))
        model.register_rv(dist, "y", observed=np.full(12, 0.5 if name == "beta" else 1))
    analysis, rng = analysis_of(pc.CompiledModel(model)), np.random.default_rng(0)
    asked = dict.fromkeys(["var_names", "filter_vars", "coords", "quantities"])
    predictor = choose(analysis, asked | {"new_data": {"x": [9.0, 3.0], "n": [30, 7]}}).predictor
    noise = predictor.noise(rng.standard_normal((1000, predictor.normals + predictor.uniforms)))
    drawn, law = (
        predictor([[0.4]], None, None, noise, analysis.context)[:, 1],
        FAMILIES[name][1](1.2),
    )
    for value in np.quantile(drawn, [0.1, 0.5, 0.9], method="lower"):
        assert abs(np.mean(drawn <= value) - law.cdf(value)) < tolerance(law.cdf(value), 1000)
    with np.errstate(all="ignore"):
        support = Support.of(
            predictor, np.array([0.4]), np.eye(1) / 10, np.zeros(12), analysis.context
        )
    assert (support.low[1], support.high[1]) == SUPPORTS.get(name, (-np.inf, np.inf))
    assert support.whole[1] == (name in ("binomial", "positive count", "inflated"))


@pytest.mark.parametrize("seed", range(10))
def test_scores_rise_with_the_value_and_are_inverted(seed):
    rng = np.random.default_rng(seed)
    draws = rng.gamma(rng.uniform(0.2, 9, 5), size=(1, 60, 5)) * rng.normal(size=5)
    moments, values = Moments.of(draws, np.zeros(5)), np.sort(rng.normal(0, 20, (50, 5)), axis=0)
    assert (np.diff(moments.score(values), axis=0) > 0).all()
    np.testing.assert_allclose(moments.value(moments.score(values)), values, atol=1e-7)


def with_draws():
    """Return the exact posterior under the flat priors."""
    rng, design = np.random.default_rng(1), np.vander(X, 2)
    beta, [squares], *_ = np.linalg.lstsq(design, Y)
    sigma = np.sqrt(squares / rng.chisquare(9, 8000))
    errors = rng.multivariate_normal([0, 0], np.linalg.inv(design.T @ design), 8000)
    slope, base = (beta + sigma[:, None] * errors).T
    return as_result({"base": base, "slope": slope, "sigma": sigma}, {"y": Y})


@pytest.mark.parametrize("backend", ["matplotlib", "bokeh", "plotly"])
def test_the_group_is_stored_and_shown(tmp_path, backend):
    pytest.importorskip(backend)
    idata = with_draws()
    pc.intervals(line(), idata, var_names="slope", **QUICK)
    table = pc.prediction_intervals(line(), idata, {"x": NEW}, **QUICK)
    exact = t_ends(NEW, stats.t.sf(stats.t.isf(0.025, 9) * np.sqrt(10 / 9), 10))
    assert (
        np.abs(table[["posterior_lower", "posterior_upper"]] - exact) < 0.03 * np.diff(exact)
    ).all(axis=None)
    idata.to_netcdf(tmp_path / "result.nc")
    loaded = az.from_netcdf(tmp_path / "result.nc")
    np.testing.assert_array_equal(loaded["calibrated_predictions"]["upper"], table["upper"])
    band, forest = (
        pc.plot_band(loaded, "y", x=NEW, backend=backend),
        pc.plot_intervals(loaded, backend=backend),
    )
    if backend == "matplotlib":
        for name, column in (("calibrated_upper", "upper"), ("posterior_lower", "posterior_lower")):
            np.testing.assert_array_equal(band.viz[name]["panel"].item().get_ydata(), table[column])
        assert "prediction" in forest.viz["xlabel"]["panel"].item().get_text()
    assert list(pc.summary(loaded).index) == ["slope"]
    assert (
        "calibrated" in pc.plot_intervals(loaded, var_names="slope", backend=backend).viz.children
    )
    with pytest.raises(pc.CalibrationError, match=r"calibrated at ci_prob=0\.95 alone"):
        pc.plot_intervals(loaded, ci_prob=0.8)


def test_one_seed_gives_one_table_and_a_checkpoint_resumes(tmp_path, monkeypatch):
    arguments, options = (line(), None, {"x": NEW}), {"checkpoint": tmp_path / "steps", **QUICK}
    first = pc.prediction_intervals(*arguments, cores=1, **options)
    assert first.equals(pc.prediction_intervals(*arguments, cores=2, **QUICK))
    monkeypatch.setattr(Prediction, "refits", None)
    assert first.equals(pc.prediction_intervals(*arguments, **options))
    with pytest.raises(pc.CalibrationError, match="differs in 'targets'"):
        pc.prediction_intervals(line(), None, {"x": NEW + 1}, **options)


def test_bad_input(interpreted):
    with pm.Model() as model:
        mean = (
            pm.Normal("slope") * pm.Data("x", X)
            + pm.Normal("arm", shape=2)[pm.Data("code", [0, 1] * 6)]
        )
        pm.Binomial("hits", pm.Data("n", np.arange(3, 15)), logit_p=mean, observed=np.ones(12))
        pm.Categorical("kind", logit_p=mean[:, None] * np.arange(3), observed=np.arange(12) % 3)
        pm.CustomDist("odd", mean[0], random=lambda mu, rng, size: rng.normal(mu, 1, size))
    rows = {"x": [1.0], "code": [0], "n": [5]}
    for new_data, options, message in [
        (None, {"var_names": "slope"}, "'slope' is not random"),
        (None, {"var_names": "odd"}, "'odd' cannot be simulated"),
        (None, {"var_names": "hit"}, "unknown"),
        (rows, {"var_names": "kind"}, "'kind' is categorical"),
        (rows, {"var_names": "odd"}, "names none"),
        (rows | {"code": [2]}, {"var_names": "hits"}, "has not seen"),
        ({"code": [0], "n": [5]}, {"var_names": "hits"}, "lacks 'x'"),
        ({"x": [1.0], "code": [0]}, {"var_names": "hits"}, "lacks 'n'"),
        (rows, {"search": "unbounded"}, "needs its bound"),
    ]:
        with pytest.raises(pc.CalibrationError, match=message):
            pc.prediction_intervals(model, None, new_data, **options, **QUICK)


def test_a_prediction_from_a_copy_of_the_outcome_is_refused(interpreted):
    with pm.Model() as model:
        process = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, pm.HalfNormal("length")))
        process.marginal_likelihood("y", X[:, None], Y, 0.5)
        process.conditional("curve", NEW[:, None])
    with pytest.raises(pc.CalibrationError, match="copy of the observed values of 'y'"):
        pc.prediction_intervals(model, **QUICK)


def test_a_forecast_reads_the_simulated_series():
    with pm.Model() as model:
        drift, start = pm.Flat("drift"), pm.Normal.dist(0, 100)
        walk = pm.GaussianRandomWalk("y", drift, 0.5, init_dist=start, observed=Y)
        pm.Normal("next", walk[-1] + drift, 0.5)
    [row] = pc.prediction_intervals(model, **QUIET).itertuples()
    half, centre = stats.norm.isf(0.045 / 2) * 0.5 * np.sqrt(1 + 1 / 11), Y[-1] + np.diff(Y).mean()
    np.testing.assert_allclose(
        [row.lower, row.upper], [centre - half, centre + half], atol=0.04 * half
    )


@pytest.mark.slow
def test_bambi():
    bmb = pytest.importorskip("bambi")
    frame = pd.DataFrame({"x": X, "y": Y, "hits": np.arange(12) // 2, "n": np.arange(6, 18)})
    table = pc.prediction_intervals(bmb.Model("y ~ x", frame), None, {"x": NEW}, **QUIET)
    exact = t_ends(NEW, 0.045 / 2)
    assert (np.abs(table[["lower", "upper"]] - exact) < 0.1 * np.diff(exact)).all(axis=None)
    counts = bmb.Model("p(hits, n) ~ x", frame, family="binomial")
    table = pc.prediction_intervals(counts, None, {"x": 2.0, "n": [1, 200]}, **QUICK)
    assert table.iloc[0, 1:].tolist() == [0, 1]
    assert 10 < table["lower"].iloc[1] < 200 * 5 / 17 < table["upper"].iloc[1] < 140
    with pytest.raises(pc.CalibrationError, match="number of trials"):
        pc.prediction_intervals(counts, None, {"x": NEW})

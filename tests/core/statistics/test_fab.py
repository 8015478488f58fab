"""`marginal_fab` against exact answers, and where the other statistics have no answer."""

import pickle
import warnings
from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats
from support import (
    QUICK,
    QUIET,
    analysis_of,
    as_result,
    group,
    least_squares,
    regression,
    shrinkage,
    slow,
    tolerance,
)

import pymc_calibrate as pc
from pymc_calibrate.core.fitting.estimators import outline
from pymc_calibrate.core.statistics import MarginalFAB
from pymc_calibrate.model.compiled import prepared_in
from pymc_calibrate.model.graph.shrinkage import hyperparameters

FAB = "marginal_fab"
_rng = np.random.default_rng(0)
DESIGN = _rng.normal(size=(30, 3))
OUTCOME = DESIGN @ [1.0, 0, 0.4] + _rng.normal(size=30)


def exact(y, theta, tau=1.0):
    tilt = np.clip(-theta / tau**2, -0.35, 0.35)
    shifted = abs(y - theta + tilt)
    return stats.norm.sf(shifted - tilt) + stats.norm.sf(shifted + tilt)


def normal_mean(y, tau=1.0, **options):
    return pc.calibrate(shrinkage(1), {"y": [y], "tau": tau}, FAB, **QUIET | options)


def t_ends(index, design=DESIGN, y=OUTCOME):
    beta, covariance, _, freedom = least_squares(design, y)
    return np.array(stats.t.interval(0.955, freedom, beta[index], covariance[index, index] ** 0.5))


@pytest.mark.parametrize(
    ("y", "ends", "peak"),
    [(0, (-1.724, 1.724), 0), (2, (0.020, 3.724), 1.65), (5, (2.576, 6.724), 4.65)],
)
def test_the_exact_normal_intervals(y, ends, peak):
    row = pc.summary(normal_mean(y, draws=100_000), ci_prob=0.95).iloc[0]
    for found in (row[["lower", "upper"]], row[["asymptotic_lower", "asymptotic_upper"]]):
        np.testing.assert_allclose(found, ends, atol=0.02 * np.ptp(ends))
    assert row["map"] == pytest.approx(peak, abs=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_the_whole_contour_is_exact_whatever_the_priors_strength_and_error(seed):
    rng = np.random.default_rng(seed)
    y, tau = rng.normal(0, 4), 10 ** rng.uniform(-2.5, 1)
    found = group(normal_mean(y, tau, draws=4000), FAB).isel(parameter=0)
    levels = exact(y, found["value"].values, tau)
    assert (abs(found["calibrated_raw"] - levels) < tolerance(levels, 4000) + 0.02).all()
    assert exact(y, found["map"].item(), tau) > 0.97


def test_flat_priors_give_the_t_interval_and_a_block_the_f_test():
    result = pc.calibrate(regression(), None, FAB, var_names=["beta[age]", "contrast"], **QUIET)
    table = pc.summary(result, ci_prob=0.95)
    beta, covariance, _, freedom = least_squares()
    for (_, row), weights in zip(table.iterrows(), np.array([[0, 1, 0], [0, 1, -1]]), strict=True):
        ends = stats.t.interval(
            0.955, freedom, weights @ beta, (weights @ covariance @ weights) ** 0.5
        )
        np.testing.assert_allclose(row[["lower", "upper"]], ends, atol=4 * row["upper_mcse"])
    block = pc.possibility(regression(), None, {"beta[age]": 0, "beta[dose]": 0}, FAB, **QUIET)
    wanted = stats.f.sf(beta[1:] @ np.linalg.solve(covariance[1:, 1:], beta[1:]) / 2, 2, freedom)
    assert block.value == pytest.approx(wanted + 0.005, abs=tolerance(wanted, 10_000))


def test_the_posterior_keeps_its_equal_tails_far_from_the_peak(tmp_path):
    draws = stats.norm.ppf((np.arange(4000) + 0.5) / 4000, 0.8, 0.2**0.5)
    idata = as_result({"theta": draws[:, None]}, {"y": np.array([4.0])})
    data = {"y": [4.0], "tau": 0.5}
    with pytest.warns(pc.CalibrationWarning, match=r"\(marginal_pdr\).*statistic='marginal_fab'"):
        pc.calibrate(shrinkage(1), data, [FAB, "marginal_pdr"], idata=idata, **QUIET)
    idata.to_netcdf(tmp_path / "result.nc")
    stored = az.from_netcdf(tmp_path / "result.nc")
    row, other = (pc.summary(stored, name, ci_prob=0.95).iloc[0] for name in (None, "marginal_pdr"))
    ends = ["posterior_lower", "posterior_upper"]
    np.testing.assert_allclose(row[ends], np.quantile(draws, [0.025, 0.975]), atol=0.01)
    assert row["posterior_coverage"] == 0
    assert (row["map"], other["map"]) == pytest.approx((3.65, 0.8), abs=0.03)
    for plot in (pc.plot_contour, pc.plot_intervals):
        assert plot(stored, backend="none") is not None
    for hypothesis, value in ((1.5, 1.5), ((None, 3), 3), ((3.5, 3.8), 3.65)):
        found = pc.possibility(
            shrinkage(1), data, {"theta[0]": hypothesis}, FAB, idata=idata, **QUIET
        )
        wanted = exact(4, value, 0.5)
        assert found.value == pytest.approx(wanted, abs=tolerance(wanted, 10_000) + 0.01)
    assert found.posterior == 0


def horseshoe(centred=False):
    scales = pm.HalfCauchy("overall", 0.5) * pm.HalfCauchy("each", 1, shape=3)
    if centred:
        return pm.Normal("b", 0, scales)
    return pm.Deterministic("b", pm.Normal("unit", shape=3) * scales)


PRIORS = {
    "lasso": lambda: pm.Laplace("b", 0, 0.05, shape=3),
    "horseshoe": horseshoe,
    "centred horseshoe": lambda: horseshoe(centred=True),
    "absurd": lambda: pm.Normal("b", 50, 0.1, shape=3),
}


@cache
def shrunk(name, rows=30):
    with pm.Model() as model:
        mean = DESIGN[:rows] @ PRIORS[name]()
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=OUTCOME[:rows])
    return pc.compile_model(model)


@pytest.mark.parametrize("name", ["lasso", "horseshoe", slow("centred horseshoe"), "absurd"])
@pytest.mark.filterwarnings("ignore:Up to .* of the refits")  # With the horseshoe, one seed in ten.
def test_no_prior_takes_the_interval_far_from_least_squares(name):
    result = pc.calibrate(shrunk(name), None, FAB, var_names="b[1]", draws=2000, **QUIET)
    row, ends = pc.summary(result, ci_prob=0.95).iloc[0], t_ends(1)
    # A full tilt moves an end by less than half a standard error.
    slack = np.ptp(ends) / 8 + 4 * row["upper_mcse"]
    np.testing.assert_allclose(row[["lower", "upper"]], ends, atol=slack)
    assert group(result, FAB)["failed"].median() < 0.001


def test_an_estimate_on_the_priors_kink_is_no_obstacle():
    y = OUTCOME - DESIGN[:, 1] * least_squares(DESIGN, OUTCOME)[0][1]
    result = pc.calibrate(shrunk("lasso"), y, FAB, var_names="b[1]", draws=2000, **QUIET)
    row = pc.summary(result, ci_prob=0.95).iloc[0]
    assert row["map"] == pytest.approx(0, abs=1e-3)
    wanted = 0.88 * t_ends(1, y=y)
    np.testing.assert_allclose(row[["lower", "upper"]], wanted, atol=4 * row["upper_mcse"])


def test_the_other_statistics_point_here_and_this_one_back():
    for name in ("lasso", "centred horseshoe"):
        with pytest.raises((pc.CalibrationError, pc.CalibrationWarning), match="'marginal_fab'"):
            pc.calibrate(shrunk(name), None, "marginal_pdr")
    with pytest.raises(pc.CalibrationError, match=r"4 parameters for 3 obs.*'marginal_pdr'"):
        pc.calibrate(shrunk("lasso", 3), None, FAB)


def test_a_scalar_that_only_the_prior_identifies_is_open():
    with pm.Model() as model:
        mean = pm.Normal("level", 0, 2) + pm.Normal("effects", shape=3)[np.arange(30) % 3]
        pm.Normal("y", mean, 1, observed=OUTCOME)
    with pytest.warns(pc.CalibrationWarning, match="data do not identify it"):
        result = pc.calibrate(model, None, FAB, var_names="level", **QUICK)
    with pytest.warns(pc.CalibrationWarning, match="levels off"):
        row = pc.summary(result, ci_prob=0.95).iloc[0]
    assert row[["lower", "asymptotic_lower"]].tolist() == [-np.inf] * 2
    assert row[["upper", "asymptotic_upper"]].tolist() == [np.inf] * 2


def test_a_coefficient_whose_scale_is_free_has_a_sign_and_no_size():
    compiled = shrunk("horseshoe")
    with pytest.warns(pc.CalibrationWarning, match="open above"):
        result = pc.calibrate(compiled, None, FAB, var_names="unit[0]", **QUICK)
    found = group(result, FAB).isel(parameter=0)
    assert (found["calibrated"][found["value"] > 0] == 1).all()
    with pytest.warns(pc.CalibrationWarning, match="levels off"):
        assert -np.inf < pc.summary(result, ci_prob=0.95)["lower"].item() <= 0
    for hypothesis in ({"unit[0]": 0.3}, {"overall": 0.51}, {"overall": 20}):
        estimate = pc.possibility(compiled, None, hypothesis, FAB, **QUICK)
        assert (estimate.value, estimate.asymptotic) == (1, 1)


def test_a_study_of_the_lasso_keeps_its_values_where_the_posterior_has_no_mode():
    options = {"truth": {"b": 0.0, "sigma": 1.0}, "replications": 3, "posterior": True, **QUICK}
    study = pc.check_coverage(shrunk("lasso"), None, FAB, var_names="b[0]", **options)
    values = study["coverage"]["possibility"].values[:, 0]
    assert np.isfinite(values[:, :3]).all()
    assert np.isnan(values[:, 3]).all()
    assert pc.coverage_summary(study, ci_prob=0.95)["coverage"].notna().sum() == 3


def test_a_count_has_the_p_value_of_a_full_enumeration():
    with pm.Model() as model:
        pm.Binomial("y", 12, logit_p=pm.Normal("logit", 0, 1), observed=9)
    counts = np.arange(13)

    def statistic(count, logit):
        def height(at):
            return count * at - 12 * np.logaddexp(0, at) - 1e-3 * at**2 / 2

        best = optimize.minimize_scalar(lambda at: -height(at), bracket=(-1, 1)).x
        root = np.sign(best - logit) * np.sqrt(2 * (height(best) - height(logit)))
        tilt = np.clip(-logit * (best - logit) / root, -0.35, 0.35)
        return -stats.norm.sf(abs(root + tilt) + np.array([-tilt, tilt])).sum()

    grid = [-0.3, 0.2, 2.0, 2.6]
    found = group(pc.calibrate(model, None, FAB, grid={"logit": grid}, **QUIET), FAB)
    for logit, value in zip(grid, found["calibrated_raw"].values[0], strict=True):
        null = np.array([statistic(count, logit) for count in counts])
        wanted = stats.binom.pmf(counts, 12, 1 / (1 + np.exp(-logit))) @ (null >= null[9])
        assert value == pytest.approx(wanted, abs=tolerance(wanted, 10_000))


def test_each_replication_of_a_study_has_the_exact_level_beside_the_posteriors():
    options = {"truth": {"theta": 1.5}, "replications": 24, "posterior": True, "draws": 2000}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.CalibrationWarning)
        study = pc.check_coverage(shrinkage(1), None, [FAB, "marginal_pdr"], **options, **QUIET)
    ours, theirs = study["coverage"]["possibility"].transpose("target", "method", ...).values
    assert (abs(ours[0] - ours[1]) < tolerance(ours[1], 2000)).all()
    # In this symmetric posterior, equal tails and the density ratio give the same contour.
    assert np.mean(abs(ours[3] - theirs[3])) < 0.03


def test_a_copy_for_another_process_gives_the_same_statistic():
    analysis = analysis_of(shrunk("horseshoe"), None)
    fit = analysis.fit([MarginalFAB])
    statistic = MarginalFAB(
        fit, (analysis.catalogue.quantities(analysis.catalogue.select("b[0]"), fit)[0].focus,)
    )
    values = statistic.peak + 0.3
    assert pickle.loads(pickle.dumps(statistic)).at(values) == pytest.approx(statistic.at(values))


def test_the_outline_is_exact_for_normal_priors_and_open_for_flat_ones():
    def log_prior(points):
        normal = stats.norm.logpdf(points[:, :2], [3.2, -1], [0.5, 400]).sum(axis=1)
        return normal - abs(points[:, 2]) / 0.1 + points[:, 3]

    centres, widths = outline(log_prior, np.array([3.0, 0, 0, 0, 0]))
    np.testing.assert_allclose(centres[:3], [3.2, -1, 0], atol=1e-8)
    np.testing.assert_allclose(widths[[0, 1, 3, 4]], [0.5, 400, np.inf, np.inf])
    assert 0.04 < widths[2] < 0.05


def test_a_coefficient_does_not_absorb_the_law_of_a_latent_factor():
    with pm.Model() as model:
        factor = pm.Normal("factor", pm.Normal("centre"), 1, shape=3)
        pm.Normal("y", DESIGN @ (pm.Normal("z", shape=3) * factor), 1, observed=OUTCOME)
    assert not hyperparameters(prepared_in(pc.CompiledModel(model, latent="factor")).source)


@pytest.mark.parametrize(
    ("mean", "kept"),
    [
        (lambda z, s, v: DESIGN @ (z * s * v), "sv"),
        (lambda z, s, v: (DESIGN @ z) * s + v[0], "s"),
        (lambda z, s, v: DESIGN @ pm.Normal("centred", z, v) + s, "vz"),
        (lambda z, s, v: DESIGN @ (z * s + z) + v[0], ""),
        (lambda z, s, v: z[0] * (DESIGN @ v) + s, ""),
        (lambda z, s, v: DESIGN @ (z * s) + s + v[0], ""),
    ],
)
def test_only_what_the_likelihood_cannot_see_keeps_its_whole_prior(mean, kept):
    with pm.Model() as model:
        parts = pm.Normal("z", shape=3), pm.HalfNormal("s"), pm.HalfNormal("v", shape=3)
        pm.Normal("y", mean(*parts), 1, observed=OUTCOME)
    assert {rv.name for rv in hyperparameters(prepared_in(pc.CompiledModel(model)).source)} == set(
        kept
    )

"""`check_coverage`, its checkpoints, and the expected information."""

import re
from functools import cache

import numpy as np
import pymc as pm
import pytest
from forms import FORMS
from scipy import stats
from support import QUICK, X, analysis_of, regression, regression_result, shrinkage, slow, tolerance
from untidy import tobit

import pymc_calibrate as pc
from pymc_calibrate.core.fitting.estimators import MAP
from pymc_calibrate.core.fitting.fit import curvature
from pymc_calibrate.core.geometry.base import Hypothesis
from pymc_calibrate.core.geometry.space import Plan
from pymc_calibrate.core.jobs.replication import ReplicationJob, Study, Target
from pymc_calibrate.core.problem import Focus, new_seeds
from pymc_calibrate.core.statistics import MarginalFAB, Wald
from pymc_calibrate.core.workers import Workers
from pymc_calibrate.model.compiled import prepared_in
from pymc_calibrate.results.container import get_group

TRUTH = {"theta": [2.5, -1.0]}


def coverage(*arguments, **options):
    return get_group(pc.check_coverage(*arguments, **(QUICK | options)), "coverage")


@cache
def study():
    return pc.check_coverage(shrinkage(2), truth=TRUTH, replications=200, posterior=True, **QUICK)


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_coverage_matches_the_exact_values_under_shrinkage(level):
    found = pc.coverage_summary(study(), level).loc["pdr"]
    credible = stats.ncx2.cdf(2 * stats.chi2.ppf(level, 2), 2, 2.5**2 + 1)
    for method, exact in (("asymptotic", credible), ("posterior", credible), ("pointwise", level)):
        assert found.loc[method, "coverage"] == pytest.approx(exact, abs=tolerance(exact, 200))
    assert found.loc["calibrated", "coverage"] > level - tolerance(level, 200, errors=2)
    assert (found["replications"] == 200).all()


def test_the_search_reaches_the_truths_own_p_value_and_the_sampler_the_posterior():
    found = get_group(study(), "coverage")
    calibrated, asymptotic, pointwise, posterior = found.possibility.values[:, 0].T
    errors = np.hypot(*found.mcse.values[:, 0, [0, 2]].T)
    assert np.mean(calibrated >= pointwise - 3 * errors) >= 0.99
    assert (np.abs(posterior - asymptotic) < tolerance(asymptotic, 500, errors=4.5)).all()


def test_a_study_of_one_level_decides_alike_from_far_fewer_refits():
    options = {"truth": TRUTH, "replications": 200, **QUICK}
    early, whole = pc.check_coverage(shrinkage(2), ci_prob=0.95, **options), study()
    quick, full = (get_group(result, "coverage") for result in (early, whole))
    assert quick.attrs["n_refits"] < full.attrs["n_refits"] / 3
    pair = {"method": ["calibrated", "pointwise"]}
    stopped, values = (found.possibility.sel(pair).values for found in (quick, full))
    clear = np.abs(values - 0.05) > tolerance(0.05, 500 / 2)
    np.testing.assert_array_equal((stopped > 0.05)[clear], (values > 0.05)[clear])
    assert pc.coverage_summary(early).equals(pc.coverage_summary(early, 0.95))
    assert pc.coverage_summary(early, 0.99)["coverage"].max() > 0.95
    axes = pc.plot_coverage(early, backend="matplotlib").viz["figure"].item().axes[0]
    assert axes.get_xlim() == pytest.approx((0, 0.05))
    for read in (pc.coverage_summary, pc.plot_coverage):
        with pytest.raises(pc.CalibrationError, match=r"cannot give ci_prob=0\.9\."):
            read(early, ci_prob=0.9)


def test_a_replication_can_test_a_hypothesis_that_is_false():
    """Each data set's p-value is the z test's, whatever the truth."""
    analysis, focus = analysis_of(shrinkage(2), None), Focus(1)
    problem, truth = analysis.problem([MarginalFAB]), np.array([0.0, 2.0])
    zero = Hypothesis((focus,), np.zeros(1), np.zeros(1))
    targets = Target(MarginalFAB, (focus,), zero), Target(MarginalFAB, (focus,))
    study = Study(problem, np.zeros(2), targets, Plan(2_000, pc.SPRSA()), False, 1)
    for index in range(4):
        job = ReplicationJob(study, index, truth, problem.context)
        of_zero, of_truth = job(Workers()).result
        exact = 2 * stats.norm.sf(abs(job.fit().problem.observed[1]))
        assert of_zero.possibility[:2] == pytest.approx([exact] * 2, abs=tolerance(exact, 2_000))
        assert of_truth.possibility[0] != of_zero.possibility[0]


def test_no_fit_starts_from_the_truth(monkeypatch):
    find_mode, starts = MAP.find, []

    def spy(problem, points, rng):
        starts.append(points)
        return find_mode(problem, points, rng)

    monkeypatch.setitem(vars(MAP), "find", spy)
    coverage(shrinkage(2), truth={"theta": [7.0, 7.0]}, replications=3)
    assert np.abs(starts).max() <= 1


def test_each_form_of_truth_and_changing_predictors_share_one_compilation():
    def truth(rng):
        return {"X": X * rng.uniform(1, 2, 3), "beta": rng.normal(size=3), "sigma": 0.5}

    options = {"var_names": "contrast", "replications": 3, "search": "plugin"}
    programs = len(prepared_in(regression()).programs)
    found = coverage(regression(), None, ["pdr", "marginal_pdr"], truth=truth, **options)
    assert len(prepared_in(regression()).programs) == programs
    assert list(found.target.values) == ["pdr", "marginal_pdr:contrast"]
    np.testing.assert_allclose(found.truth.sel(parameter="sigma"), 0.5)

    idata = regression_result(60)
    del options["var_names"]
    drawn = coverage(regression(), idata, truth="posterior", **options).truth.values[:, -1]
    assert np.isclose(drawn[:, None], idata["posterior"]["sigma"].values[0]).any(axis=1).all()
    prior = coverage(shrinkage(1), {"tau": 3.0}, truth="prior", replications=60, draws=5)
    assert stats.kstest(prior.truth.values.ravel(), stats.norm(0, 3).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ("prior", "cannot draw 'beta', 'sigma'"),
        ("posterior", "needs posterior draws"),
        ("map", "truth must be"),
        (lambda rng: {"beta": 0, "sigma": 1, "X": X[:5]}, "changes the shape of 'X'"),
    ],
)
def test_a_bad_truth_is_refused(truth, message):
    with pytest.raises(pc.CalibrationError, match=message):
        coverage(regression(), truth=truth)


def test_failed_replications_are_counted_and_shown():
    options = {**QUICK, "replications": 20, "search": "plugin", "draws": 50}
    with pytest.warns(pc.CalibrationWarning, match=r"of 20 replications failed \('no mode"):
        result = pc.check_coverage(tobit(False), truth={"b": [-1.5, 0, 0], "sigma": 1}, **options)
    with pytest.warns(pc.CalibrationWarning, match="replications failed"):
        row = pc.coverage_summary(result).iloc[0]
    assert row["failed"] > 0
    assert row["failed"] + row["replications"] == 20
    figure = pc.plot_coverage(result, backend="matplotlib").viz["figure"].item()
    assert f"{row['failed']:.0f} failed" in figure.axes[0].get_title()


def test_a_killed_run_resumes_and_another_run_is_refused(tmp_path):
    path, options = tmp_path / "new" / "study.jsonl", {"truth": "prior", "replications": 6}
    whole = coverage(shrinkage(2), checkpoint=path, **options)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:3]) + lines[3][:25])
    resumed = coverage(shrinkage(2), checkpoint=path, random_seed=None, cores=1, **options)
    assert resumed.equals(whole)
    assert len(path.read_text().splitlines()) == 7

    # The first release recorded no shares.
    shares = r'"(at_edge|no_mode)": \[[^]]*\], '
    path.write_text(re.sub(shares, "", "".join(lines[:3])))
    resumed = coverage(shrinkage(2), checkpoint=path, **options)
    assert resumed.possibility.equals(whole.possibility)
    assert resumed.at_edge.isnull().sum() == 2

    for change, name in (
        ({"draws": 400}, "draws"),
        ({"truth": TRUTH}, "truth"),
        ({"data": {"tau": 2.0}}, "model or data"),
    ):
        with pytest.raises(pc.CalibrationError, match=f"differs in '{name}'"):
            coverage(shrinkage(2), checkpoint=path, **(options | change))
    path.write_text("my notes")
    with pytest.raises(pc.CalibrationError, match="not a checkpoint"):
        coverage(shrinkage(2), checkpoint=path, **options)
    assert path.read_text() == "my notes"


@pytest.mark.parametrize(
    "name",
    [
        *("normal", "binomial"),
        *(
            slow(name)
            for name in (
                *("multivariate_normal", "gamma", "beta", "poisson", "bernoulli", "exponential"),
                *("log_normal", "categorical", "multinomial_simplex"),
                *("wishart", "negative_binomial"),
            )
        ),
    ],
)
def test_the_expected_information_is_the_mean_observed_one(name, interpreted):
    with pm.Model() as model:
        FORMS[name]()
    fit = analysis_of(pc.CompiledModel(model, information="expected"), None).fit([Wald])
    problem = fit.problem
    datasets = problem.simulate(fit.point, new_seeds(np.random.default_rng(0), 150))
    observed = np.array(
        [curvature(problem.density, fit.wald_frame, y, problem.context) for y in datasets]
    )
    errors = observed.std(axis=0) / np.sqrt(150)
    assert (np.abs(observed.mean(axis=0) - np.eye(problem.size)) < 4 * errors + 1e-5).all()


@pytest.mark.slow
def test_the_expected_information_reaches_the_refits():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.math.exp(pm.Normal("log_sd", 0, 0.3)), observed=[3.0, -4.0])
    found = pc.pvalue(
        model, None, {"log_sd": 0.3}, "wald", information="expected", **QUICK | {"draws": 10_000}
    )

    # The expected information is constant, so T is a distance, and the MAP is monotone in sum(y²).
    def squares(estimate):
        return np.exp(2 * estimate) * (2 + estimate / 0.09)

    estimate = 0.3 + np.sqrt(stats.chi2.isf(found.asymptotic, 1) / (4 + 1 / 0.09))
    assert squares(estimate) == pytest.approx(25)
    exact = stats.chi2.sf(25 / np.exp(0.6), 2) + stats.chi2.cdf(
        squares(0.6 - estimate) / np.exp(0.6), 2
    )
    assert found.value == pytest.approx(exact, abs=tolerance(exact, 10_000))


def test_a_family_without_a_formula_is_refused():
    with pm.Model() as model:
        FORMS["student_t"]()
    with pytest.raises(
        pc.CalibrationError, match=r"information of 'y' is not available.*'observed'"
    ):
        pc.compile_model(model, information="expected")


def test_an_ordered_positive_prior_cannot_be_drawn(interpreted):
    with pm.Model() as model:
        order = pm.distributions.transforms.ordered
        levels = pm.LogNormal("w", shape=2, transform=order, initval=[1, 2])
        pm.Normal("y", levels, observed=[1.0, 2.0])
    with pytest.raises(pc.CalibrationError, match="cannot draw 'w'"):
        pc.check_coverage(model, truth="prior")

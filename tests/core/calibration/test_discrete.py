"""Discrete outcomes against full enumeration."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, special, stats
from support import QUIET, analysis_of, group, slow, tolerance

import pymc_calibrate as pc
from pymc_calibrate.core.calibration import calibrator
from pymc_calibrate.core.checks.score import check_score
from pymc_calibrate.core.statistics import PDR
from pymc_calibrate.core.statistics.null import NullSampler

TRIALS = np.array([9, 12])
TIE = 1e-7


@cache
def proportions(groups):
    with pm.Model() as model:
        chance = pm.Beta("p", 1, 1, shape=groups)
        pm.Deterministic("log_odds_ratio", pm.math.logit(chance[0]) - pm.math.logit(chance[-1]))
        pm.Binomial("y", TRIALS[:groups], chance, observed=[2, 8][:groups])
    return pc.compile_model(model)


@cache
def rate():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=[1, 0, 3])
    return pc.compile_model(model)


def binomial_pdr(counts, chance, trials):
    """With the Jacobian, a uniform prior adds one success and one failure."""
    best = (counts + 1) / (trials + 2)
    return (
        2 * (trials + 2) * (special.rel_entr(best, chance) + special.rel_entr(1 - best, 1 - chance))
    )


def binomial_pvalue(chance):
    statistics = binomial_pdr(np.arange(10), chance, 9)
    return stats.binom.pmf(np.arange(10), 9, chance) @ (statistics >= statistics[2] - TIE)


def poisson_pdr(total, mean):
    return 2 * special.kl_div(total + 2, 4 * mean)


def poisson_pvalue(mean):
    statistics = poisson_pdr(np.arange(200), mean)
    return stats.poisson.pmf(np.arange(200), 3 * mean) @ (statistics >= statistics[4] - TIE)


def table_pvalue(chances):
    counts = np.ix_(np.arange(10), np.arange(13))
    statistics = sum(map(binomial_pdr, counts, chances, TRIALS))
    first, second = map(stats.binom.pmf, counts, TRIALS, chances)
    return np.sum(first * second * (statistics >= statistics[2, 8] - TIE))


def assert_close(found, exact, draws=10_000):
    np.testing.assert_array_less(
        np.abs(np.asarray(found) - exact), tolerance(np.array(exact), draws)
    )


def test_pvalue_counts_ties_as_enumeration_does():
    for chance in (0.05, 0.3, 0.5):
        assert_close(
            pc.pvalue(proportions(1), None, {"p": chance}, **QUIET).value, binomial_pvalue(chance)
        )
    for mean in (0.5, 2.0, 3.0):
        assert_close(pc.pvalue(rate(), None, {"rate": mean}, **QUIET).value, poisson_pvalue(mean))
    for chances in ([0.5, 0.5], [0.2, 0.4]):
        assert_close(
            pc.pvalue(proportions(2), None, {"p": chances}, **QUIET).value, table_pvalue(chances)
        )


@pytest.mark.parametrize(
    ("compiled", "pvalue"), [(lambda: proportions(1), binomial_pvalue), slow(rate, poisson_pvalue)]
)
def test_one_parameter_contours(compiled, pvalue):
    result = pc.calibrate(compiled(), None, ["pdr", "marginal_pdr"], **QUIET)
    marginal, joint = group(result, "marginal_pdr").isel(parameter=0), group(result, "pdr")
    assert marginal.attrs["stepped"]
    assert_close(marginal.calibrated_raw, [pvalue(value) for value in marginal.value.values])

    def statistic(value):
        return poisson_pdr(4, value) if compiled is rate else binomial_pdr(2, value, 9)

    estimate, exact = joint["map"].item(), []
    for threshold in joint.threshold.values[1:]:
        ends = [
            optimize.brentq(lambda at, level: statistic(at) - level, estimate, far, (threshold,))
            for far in (1e-12, 99 if compiled is rate else 1 - 1e-12)
        ]
        exact.append(max(map(pvalue, ends)))
    assert_close(joint.calibrated_raw[1:], exact)


@pytest.mark.slow
def test_the_joint_contour_of_a_two_by_two_table():
    thresholds, centre = [1.0, 3.0, 5.0, 8.0], special.logit([3 / 11, 9 / 14])

    def on_boundary(angle, threshold):
        def chances(radius):
            return special.expit(centre + radius * np.array([np.cos(angle), np.sin(angle)]))

        def excess(radius):
            return binomial_pdr(np.array([2, 8]), chances(radius), TRIALS).sum() - threshold

        return chances(optimize.brentq(excess, 0, 20))

    angles = np.linspace(0, 2 * np.pi, 720)
    exact = [
        max(table_pvalue(on_boundary(angle, level)) for angle in angles) for level in thresholds
    ]
    assert_close(
        group(pc.calibrate(proportions(2), grid=thresholds, **QUIET), "pdr").calibrated, exact
    )


def test_no_association_in_a_two_by_two_table_matches_berger_and_boos():
    result = pc.calibrate(
        proportions(2), None, "marginal_pdr", grid={"log_odds_ratio": [0]}, **QUIET
    )
    found, counts = group(result, "marginal_pdr"), np.ix_(np.arange(10), np.arange(13))
    pooled = (counts[0] + counts[1] + 2) / 25
    statistics = sum(
        binomial_pdr(count, pooled, n) for count, n in zip(counts, TRIALS, strict=True)
    )
    exact = max(
        np.sum(
            np.outer(stats.binom.pmf(np.arange(10), 9, p), stats.binom.pmf(np.arange(13), 12, p))
            * (statistics >= statistics[2, 8] - TIE)
        )
        for p in np.linspace(0.001, 0.999, 999)
        if 2 * np.diff(stats.binom.logpmf([2, 8], TRIALS, [[p, p], [3 / 11, 9 / 14]]).sum(axis=1))
        <= found.attrs["bound_threshold"]
    )
    assert_close(found.calibrated.item() - 0.005, exact)


@pytest.mark.parametrize(
    "mixed", [False, slow(True)], ids=["counts stored as floats", "beside a Normal"]
)
def test_ties_count_whatever_the_data_type(mixed, interpreted):
    with pm.Model() as model:
        chance = pm.Beta("p", 1, 1)
        if mixed:
            pm.Binomial("y", 9, chance, observed=2)
            pm.Normal("other", pm.Flat("mu"), observed=0.3)
        else:
            pm.CustomDist(
                "y",
                chance,
                logp=lambda y, p: y * pm.math.log(p) + (9 - y) * pm.math.log(1 - p),
                random=lambda p, rng, size: rng.binomial(9, p, size),
                observed=2.0,
            )
    for value in (0.4, 0.45):
        point = {"p": value} | ({"mu": 0} if mixed else {})
        found = pc.pvalue(model, None, point, "marginal_pdr", var_names="p", draws=400, **QUIET)
        assert_close(found.value, binomial_pvalue(value), 400)


DOSE = np.linspace(-2, 2, 24)
RESPONDED = (np.random.default_rng(1).random(24) < special.expit(DOSE)).astype(int)


@cache
def logistic():
    with pm.Model() as model:
        slope = pm.Flat("b") * pm.Data("dose", DOSE)
        pm.Bernoulli("y", logit_p=pm.Flat("a") + slope, observed=RESPONDED)
    return pc.compile_model(model)


def test_separated_replicates_are_counted_and_reported(caplog):
    found = pc.pvalue(logistic(), None, {"a": 0, "b": 6}, **QUIET)
    simulated = np.random.default_rng(0).random((20_000, 24)) < special.expit(6 * DOSE)
    separated = np.mean((np.diff(simulated.astype(int)) >= 0).all(axis=1))
    assert_close(found.at_edge, separated, 20_000 / 3)
    assert (found.failed, found.no_mode) == (0, 0)
    assert f"{found.at_edge:.1%} had their mode at a limit" in caplog.text


@pytest.mark.parametrize("seed", range(3))
def test_the_form_and_the_order_of_the_rows_do_not_matter(seed):
    def value(data):
        # Under flat priors, separation keeps the PDR contour above the default outside_prob.
        options = {"draws": 2000, "outside_prob": 0.05, **QUIET}
        found = pc.possibility(logistic(), data, {"b": 0.3}, "marginal_pdr", **options)
        return found.value, found.asymptotic

    order = np.random.default_rng(seed).permutation(24)
    forms = [
        pd.DataFrame({"dose": DOSE, "y": RESPONDED}).iloc[order],
        {"dose": DOSE[order].astype("float32"), "y": RESPONDED[order].astype("float32")},
        {"dose": pd.Series(DOSE[order]), "y": RESPONDED[order].astype(bool).tolist()},
    ]
    (expected, asymptotic), found = value(RESPONDED.astype("int8")), value(forms[seed])
    assert found[1] == pytest.approx(asymptotic, rel=1e-5)
    assert_close(found[0], expected, 1000)


@pytest.mark.parametrize("compiled", [lambda: proportions(2), rate, logistic])
def test_the_simulator_check_never_trips_on_a_correct_model(compiled):
    fit = analysis_of(compiled(), None).fit([PDR])
    for seed in range(200):
        found = check_score(fit, seed)
        assert (found.impossible, found.biased, found.variance_ratio) == (0, [], 1)


def test_rough_refits_lose_no_tie(monkeypatch):
    """One count in the thousands ties too seldom to leave a jump, so most refits are rough."""
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Flat("log_rate")), observed=[4_000])
    compiled, hypothesis, refits = pc.compile_model(model), {"log_rate": np.log(3_900)}, PDR.refits

    def value():
        return pc.possibility(compiled, None, hypothesis, "pdr", **QUIET).value

    def falling_short(statistic, *arguments):
        found = refits(statistic, *arguments)
        return found._replace(values=found.values - statistic.rough * statistic.tolerance)

    monkeypatch.setattr(PDR, "refits", falling_short)
    settled = value()
    monkeypatch.setattr(calibrator, "_NEAR_TIE", 0.0)
    assert value() < settled
    monkeypatch.setattr(NullSampler, "roughly", lambda sampler: sampler)
    assert value() == settled


def test_every_seed_finds_the_highest_peak_along_a_logistic_slice():
    """Nearly separated outcomes leave a line with several peaks, of which a climb finds one."""
    rng = np.random.default_rng(3)
    x, uniforms = rng.normal(size=25), rng.random((4, 25))
    with pm.Model() as model:
        logits = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * x
        pm.Bernoulli("y", logit_p=logits, observed=uniforms[-1] < special.expit(0.5 + 2 * x))
    model = pc.compile_model(model)
    quick = pc.calibrate(model, None, "marginal_fab", var_names="b", search="plugin", **QUIET)
    slope = pc.summary(quick, ci_prob=0.95)["upper"].item()
    y = uniforms[-1] < special.expit(0.5 + 2 * x)

    def deviance(a, b):
        return -2 * stats.bernoulli.logpmf(y, special.expit(a + b * x)).sum()

    least = optimize.minimize(lambda at: deviance(*at), [0.0, 0.0]).fun
    inside = [a for a in np.linspace(-6, 6, 25) if deviance(a, slope) - least < 10]
    options = {"var_names": "b", "draws": 4000, **QUIET}
    highest = max(
        pc.pvalue(model, None, {"a": a, "b": slope}, "marginal_fab", **options).value
        for a in inside
    )
    for seed in range(4):
        found = pc.possibility(
            model, None, {"b": slope}, "marginal_fab", **QUIET | {"random_seed": seed}
        )
        assert found.value - 0.005 > highest - tolerance(highest, 4000 / 1.4)

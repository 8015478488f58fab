"""`power`, against enumeration and classical formulas."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import pytest
from designs import (
    BETTER,
    HISTORICAL,
    chances,
    exact_rate,
    normal_trial,
    t_power,
    trial,
    trial_model,
    two_groups,
)
from scipy import stats
from support import QUIET, tolerance

import pymc_calibrate as pc
from pymc_calibrate.core.planning.probability import PosteriorScore

pytestmark = pytest.mark.filterwarnings("error::pymc_calibrate.CalibrationWarning")

FEW = {**QUIET, "replications": 1000}
POINT = {"control": 0.2, "treated": 0.5}


def assert_near(table, exact):
    assert (np.abs(table["power"] - exact) < 3.5 * table["mcse"]).all(), (table, exact)


def test_the_enumeration_gives_the_reference_values():
    errors = [exact_rate(HISTORICAL, rate, rate) for rate in (0.1, 0.4, 0.6)]
    np.testing.assert_allclose(errors, [0.0007, 0.1335, 0.4488], atol=5e-5)


def test_a_grid_has_the_enumerated_rates():
    grid = {"control": [0.1, 0.2, 0.3, 0.4], "treated": np.array([0.2, 0.4, 0.5, 0.6])}
    table = pc.power(trial(*HISTORICAL), BETTER, grid, **QUIET)
    assert list(table) == ["control", "treated", "gain", "power", "mcse", "failed"]
    assert table["treated"].tolist() == [0.2, 0.4, 0.5, 0.6] * 4
    assert_near(table, [exact_rate(HISTORICAL, *row[:2]) for row in table.to_numpy()])
    assert table["mcse"].max() < 0.0051
    assert not table["failed"].any()


def test_curves_share_their_random_numbers():
    grid = {"control": 0.2, "treated": np.linspace(0.4, 0.401, 5)}
    assert (np.diff(pc.power(trial(*HISTORICAL), BETTER, grid, **FEW)["power"]) >= 0).all()


def test_a_double_criterion():
    rules = [
        pc.PosteriorRule({"delta": (0, None)}, 0.95),
        pc.PosteriorRule({"delta": (50, None)}, 0.5),
    ]
    truth = {"placebo": -49, "treated": -49 - np.array([0, 40, 50, 60, 70])}
    table = pc.power(normal_trial(), rules, truth, **QUIET)
    assert_near(table, [0.011, 0.322, 0.500, 0.676, 0.822])


def test_a_region_with_two_ends():
    rule, truth = pc.PosteriorRule({"delta": (-60, 60)}, 0.9), {"placebo": -49, "treated": -69}
    posterior, spread = 88 * np.sqrt(1 / 30 + 1 / 20), 88 * np.sqrt(10 / 30**2 + 1 / 20)
    means = np.linspace(0, 60, 60_001)
    edge = means[np.diff(stats.norm.cdf([[-60], [60]], means, posterior), axis=0)[0] > 0.9].max()
    exact = np.diff(stats.norm.cdf([-edge, edge], 20, spread))
    assert_near(pc.power(normal_trial(), rule, truth, **QUIET), exact)


def test_assurance():
    # Under the prior, each count is beta-binomial.
    weights = stats.betabinom.pmf(np.arange(21), 20, 4, 16)
    exact = weights @ (chances(*HISTORICAL) > 0.975).mean(axis=1)
    assert_near(pc.power(trial(*HISTORICAL), BETTER, "prior", **FEW), exact)

    def either(rng):
        return {"control": 0.2, "treated": rng.choice([0.2, 0.5])}

    exact = np.mean([exact_rate(HISTORICAL, 0.2, rate) for rate in (0.2, 0.5)])
    assert_near(pc.power(trial(*HISTORICAL), BETTER, either, **FEW), exact)


def test_a_biased_approximation_is_corrected(monkeypatch):
    scores = PosteriorScore.scores
    monkeypatch.setattr(PosteriorScore, "scores", lambda *given: scores(*given) + 0.2)
    rule, truth = pc.PosteriorRule({"delta": (0, None)}), {"placebo": -49, "treated": -99}
    table = pc.power(normal_trial(), rule, truth, **QUIET)
    posterior, spread = 88 * np.sqrt(1 / 30 + 1 / 20), 88 * np.sqrt(10 / 30**2 + 1 / 20)
    assert_near(table, stats.norm.sf(1.96 * posterior, 50, spread))
    assert "corrected" in str(table)


def test_an_uneven_approximation_is_warned_of(monkeypatch):
    def noisy(self, points, datasets):
        return scores(self, points, datasets) + np.sin(1e3 * datasets[:, 0])

    scores = PosteriorScore.scores
    monkeypatch.setattr(PosteriorScore, "scores", noisy)
    rule, truth = pc.PosteriorRule({"delta": (0, None)}), {"placebo": -49, "treated": -99}
    with pytest.warns(pc.CalibrationWarning, match="amounts that vary"):
        pc.power(normal_trial(), rule, truth, **FEW)


def test_data_with_no_posterior_mode_count_as_no_success():
    with pm.Model() as model:
        pm.Binomial("y", 10, logit_p=pm.Flat("odds"), observed=5)
    with pytest.warns(pc.CalibrationWarning, match="no answer"):
        [row] = pc.power(
            model, pc.PosteriorRule({"odds": (0, None)}), {"odds": 2}, **QUIET
        ).itertuples()
    masses = stats.binom.pmf(np.arange(11), 10, 1 / (1 + np.exp(-2)))
    wins = [count for count in range(1, 10) if stats.beta.sf(0.5, count, 10 - count) > 0.975]
    assert abs(row.failed - masses[10]) < tolerance(masses[10], 10_000)
    assert abs(row.power - masses[wins].sum()) < 4 * row.mcse


@pytest.mark.parametrize(
    ("rule", "gaps", "exact"),
    [
        (pc.SignificanceRule({"gap": 0}), [0, 1], lambda gap: t_power(10, gap, 0.045)),
        (
            pc.SignificanceRule({"gap": (None, 0)}, 0.025, True),
            [-1, 1],
            lambda gap: t_power(10, gap, 0.02, 1),
        ),
        (
            pc.SignificanceRule({"gap": (0, None)}),
            [-1, 1],
            lambda gap: t_power(10, -gap, 0.0225, 1),
        ),
    ],
)
def test_a_test_has_the_t_tests_power(rule, gaps, exact):
    table = pc.power(two_groups(10), rule, {"base": 3, "gap": gaps, "sigma": 1}, **QUIET)
    assert_near(table, exact(np.array(gaps)))


def test_placeholders_and_workers_change_nothing():
    first = pc.power(trial(*HISTORICAL), BETTER, POINT, cores=1, **FEW)
    assert first.equals(pc.power(trial_model(*HISTORICAL, placeholder=99), BETTER, POINT, **FEW))
    with pm.Model() as unobserved:
        rates = pm.Beta("control", 4, 16), pm.Beta("treated", 1, 1)
        pm.Deterministic("gain", rates[1] - rates[0])
        pm.Binomial("y", pm.Data("n", [20, 40]), rates)
    assert first.equals(pc.power(unobserved, BETTER, POINT, outcomes="y", **FEW))
    with pytest.raises(pc.CalibrationError, match=r"outcomes=\['y'\]"):
        pc.power(unobserved, BETTER, POINT)


def test_a_series_starts_at_its_priors_centre():
    def table(placeholder):
        with pm.Model() as model:
            drift, start = pm.Normal("drift", 0, 10), pm.Normal.dist(5, 100)
            pm.AR(
                "y", [drift, 0.5], init_dist=start, constant=True, observed=np.full(9, placeholder)
            )
        return pc.power(model, pc.PosteriorRule({"drift": (0, None)}), {"drift": 0.7}, **FEW)

    found = table(50.0)
    assert table(0.0).equals(found)
    assert_near(found, stats.norm.cdf(0.7 * np.sqrt(8) - 1.96))


def test_labels_name_elements():
    with pm.Model(coords={"arm": ["old", "new"]}) as model:
        rates = pm.Beta("rate", [4, 1], [16, 1], dims="arm")
        pm.Binomial("y", [20, 40], rates, observed=[0, 0])
    options = {"quantities": {"gain": rates[1] - rates[0]}, **FEW}
    by_label = pc.power(model, BETTER, {"rate": 0.2, "rate[new]": [0.3, 0.5]}, **options)
    assert by_label.equals(pc.power(model, BETTER, {"rate": [[0.2, 0.3], [0.2, 0.5]]}, **options))
    assert_near(by_label, [exact_rate(HISTORICAL, 0.2, rate) for rate in (0.3, 0.5)])
    with pytest.raises(pc.CalibrationError, match=r"lacks 'rate\[old\]'"):
        pc.power(model, BETTER, {"rate[new]": 0.3}, **options)


def test_a_checkpoint_resumes_and_refuses_another_truth(tmp_path, monkeypatch):
    options = {"checkpoint": tmp_path / "power.jsonl", "replications": 500, "progressbar": False}
    first = pc.power(trial(*HISTORICAL), BETTER, POINT, **options)
    monkeypatch.setattr(PosteriorScore, "scores", None)
    assert first.equals(pc.power(trial(*HISTORICAL), BETTER, POINT, **options))
    with pytest.raises(pc.CalibrationError, match="differs in 'truth'"):
        pc.power(trial(*HISTORICAL), BETTER, POINT | {"treated": 0.4}, **options)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [BETTER, pc.SignificanceRule({"gain": 0})])
@pytest.mark.parametrize("rates", [0.5, [0.3, 0.4, 0.5, 0.6]])
def test_an_executor_gives_the_same_numbers(rule, rates):
    arguments = trial(*HISTORICAL), rule, {"control": 0.2, "treated": rates}
    with ProcessPoolExecutor(2) as executor:
        remote = pc.power(*arguments, executor=executor, cores=2, draws=1000, **FEW)
    assert remote.equals(pc.power(*arguments, draws=1000, **FEW))


@pytest.mark.parametrize(
    ("rule", "truth", "message"),
    [
        (BETTER, {"control": 0.2}, "lacks 'treated'"),
        (BETTER, POINT | {"treated": [0.5, 1.2]}, "'treated' that is not strictly inside"),
        (BETTER, POINT | {"treated": []}, "0 points"),
        (BETTER, POINT | {"gain": [0.3, 0.4]}, "'gain', which follows"),
        (BETTER, POINT | {"n": [5, 5]}, "part of the design"),
        (BETTER, "posterior", "truth must be"),
        (pc.PosteriorRule({"gian": (0, None)}), POINT, "not the label"),
        (pc.PosteriorRule({"control": (0, None)}), POINT, "always succeeds"),
        (pc.PosteriorRule({"control": (2, None)}), POINT, "between 0 and 1"),
        (pc.SignificanceRule({"gain": 0}, 1e-5), POINT, "needs at least"),
        ([BETTER, pc.SignificanceRule({"gain": 0})], POINT, "rule must be"),
    ],
)
def test_bad_input(rule, truth, message):
    with pytest.raises(pc.CalibrationError, match=message):
        pc.power(trial(*HISTORICAL), rule, truth, **FEW)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"a": 0},), "single value"),
        (({"a": (1, 0)},), "in that order"),
        (({"a": (0, 1), "b": (0, 1)},), "list of rules"),
        (({"a": (0, 1)}, 97.5), "prob must lie"),
    ],
)
def test_bad_rules(arguments, message):
    with pytest.raises(pc.CalibrationError, match=message):
        pc.PosteriorRule(*arguments)


def test_what_cannot_be_planned():
    with pm.Model() as grouped:
        effects = pm.Normal("effects", pm.Normal("mu"), pm.HalfNormal("tau"), shape=5)
        pm.Normal("y", effects, observed=np.zeros(5))
    with pytest.raises(pc.CalibrationError, match="latent variable"):
        pc.power(grouped, pc.PosteriorRule({"effects[0]": (0, None)}), {"mu": 0, "tau": 1})
    with pm.Model() as followed:
        times, ends = np.arange(1.0, 5.0), [np.inf, 2, np.inf, 4]
        pm.Censored("y", pm.Exponential.dist(pm.HalfNormal("rate")), None, ends, observed=times)
    with pytest.raises(pc.CalibrationError, match="written from its observed values"):
        pc.power(followed, pc.PosteriorRule({"rate": (1, None)}), {"rate": 1})
    with pm.Model() as lagged:
        series = pm.Data("series", np.zeros(9))
        pm.Normal("y", pm.Normal("memory") * series[:-1], observed=series[1:])
    with pytest.raises(pc.CalibrationError, match="holds the observations"):
        pc.power(lagged, pc.PosteriorRule({"memory": (0, None)}), {"memory": 0.5})


@pytest.mark.slow
def test_censoring_at_the_end_of_follow_up():
    with pm.Model() as model:
        times = pm.Exponential.dist(pm.Gamma("rate", 2, 2))
        pm.Censored("y", times, None, 1.0, observed=np.ones(30))
    table = pc.power(model, pc.PosteriorRule({"rate": (None, 1)}, 0.9), {"rate": 0.6}, **QUIET)
    times = np.random.default_rng(0).exponential(1 / 0.6, (200_000, 30))
    below = stats.gamma.cdf(2 + np.minimum(times, 1).sum(axis=1), 2 + (times < 1).sum(axis=1))
    assert_near(table, np.mean(below > 0.9))


@pytest.mark.slow
def test_bambi_needs_priors_of_its_own():
    bmb, pd = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    frame = pd.DataFrame({"y": np.arange(20.0) % 3, "x": np.repeat([0.0, 1.0], 10)})
    rule, truth = pc.SignificanceRule({"x": 0}), {"Intercept": 0, "x": 1, "sigma": 1}
    wide = bmb.Prior("Normal", mu=0, sigma=100)
    for some in (None, {"Intercept": wide, "x": wide}):
        with pytest.raises(pc.CalibrationError, match="auto_scale=False"):
            pc.power(bmb.Model("y ~ x", frame, priors=some), rule, truth)
    priors = {"Intercept": wide, "x": wide, "sigma": bmb.Prior("HalfNormal", sigma=10)}
    model = bmb.Model("y ~ x", frame, priors=priors, auto_scale=False)
    assert_near(pc.power(model, rule, truth, **QUIET), t_power(10, 1, 0.045))


@pytest.mark.parametrize("backend", ["matplotlib", "bokeh", "plotly"])
def test_the_plot_has_a_curve_for_each_other_value(backend):
    pytest.importorskip(backend)
    grid = {"control": [0.2, 0.3], "treated": [0.5, 0.3, 0.4]}
    table = pc.power(trial(*HISTORICAL), BETTER, grid, **FEW)
    plot = pc.plot_power(table, backend=backend)
    assert {"curve", "curve_1", "band", "band_1"} <= set(plot.viz.children)
    if backend == "matplotlib":
        drawn = plot.viz["curve_1"]["panel"].item().get_xydata()
        expected = table[table["control"] == 0.3].sort_values("treated")[["treated", "power"]]
        np.testing.assert_array_equal(drawn, expected)
    with pytest.raises(pc.CalibrationError, match="single truth"):
        pc.plot_power(table.iloc[:1])

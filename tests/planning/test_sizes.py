"""`sample_size`, and its search on curves that are known."""

import numpy as np
import pymc as pm
import pytest
from designs import t_power, two_groups
from scipy import stats
from support import QUIET

import pymc_calibrate as pc
from pymc_calibrate.core.planning.probability import PosteriorScore
from pymc_calibrate.run.planning.sizes import least_size

RULE = pc.PosteriorRule({"rate": (0.3, None)})


def single_arm(n):
    with pm.Model() as model:
        pm.Binomial("y", pm.Data("n", n), pm.Beta("rate", 1, 1), observed=0)
    return model


def single_arm_power(n, rate, null=0.3):
    counts = np.arange(n + 1)
    return stats.binom.pmf(counts, n, rate) @ (
        stats.beta.sf(null, 1 + counts, 1 + n - counts) > 0.975
    )


@pytest.mark.parametrize("seed", range(30))
def test_a_smooth_curve_takes_few_sizes(seed):
    gap, wanted = np.random.default_rng(seed).uniform([0.1, 0.6], [2.0, 0.95])
    tried = []
    found = least_size(lambda n: tried.append(n) or t_power(n, gap, 0.05), 3, 3000, wanted, False)
    exact = 3 + np.argmax(t_power(np.arange(3, 3001), gap, 0.05) >= wanted)
    assert exact <= found <= 1.01 * exact
    assert len(tried) <= 9


@pytest.mark.parametrize("seed", range(30))
def test_the_first_tooth_that_reaches_is_found(seed):
    null, gap = np.random.default_rng(seed).uniform([0.1, 0.15], [0.6, 0.3])
    powers = {n: single_arm_power(n, null + gap, null) for n in range(5, 151)}
    assert least_size(powers.get, 5, 150, 0.8, True) == min(n for n in powers if powers[n] >= 0.8)


def test_a_single_arm(tmp_path, monkeypatch):
    options = {"between": (5, 60), "checkpoint": tmp_path / "sizes", **QUIET}
    found = pc.sample_size(single_arm, RULE, {"rate": 0.6}, **options)
    exact = np.array([single_arm_power(n, 0.6) for n in range(61)])
    assert (
        np.abs(found.curve["power"] - exact[found.curve["n"]]) < 3.5 * found.curve["mcse"]
    ).all()
    assert exact[: found.n].max() - 3 * found.mcse < 0.8 < exact[found.n] + 3 * found.mcse
    assert f"n = {found.n} has" in str(found)
    assert "reference" in pc.plot_power(found).viz.children
    monkeypatch.setattr(PosteriorScore, "scores", None)
    assert pc.sample_size(single_arm, RULE, {"rate": 0.6}, **options) == found


@pytest.mark.slow
def test_a_t_test():
    truth = {"base": 0, "gap": 1, "sigma": 1}
    found = pc.sample_size(
        two_groups, pc.SignificanceRule({"gap": 0}), truth, between=(5, 40), **QUIET
    )
    assert abs(found.n - next(n for n in range(5, 40) if t_power(n, 1, 0.045) >= 0.8)) <= 1


def changing(n):
    with single_arm(n) as model:
        pm.Normal("z", pm.Normal("means", shape=n), observed=np.zeros(n))
    return model


@pytest.mark.parametrize(
    ("build", "truth", "options", "message"),
    [
        (single_arm, {"rate": 0.35}, {}, "n = 8 has"),
        (single_arm, {"rate": [0.5, 0.6]}, {}, "one truth"),
        (single_arm, {"rate": 0.6}, {"between": (8, 5)}, "between must be"),
        (single_arm, {"rate": 0.6}, {"power": 80}, "power must lie"),
        (changing, {"rate": 0.6, "means": 0}, {}, r"differ in 'means\[5\]', 'means\[8\]'"),
        (lambda _: None, {"rate": 0.6}, {}, "returned None"),
        (None, {"rate": 0.6}, {}, "build must be"),
    ],
)
def test_bad_input(build, truth, options, message):
    with pytest.raises(pc.CalibrationError, match=message):
        pc.sample_size(build, RULE, truth, **{"between": (5, 8), **QUIET, **options})

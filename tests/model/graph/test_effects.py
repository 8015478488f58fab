"""What counts as a random effect, and what `latent="auto"` does with it."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hierarchies import dyestuff_model, schools_model
from support import QUICK, group

import pymc_calibrate as pc
from pymc_calibrate.model.graph.hierarchy import automatic
from pymc_calibrate.model.graph.source import Source

T, ARM = np.linspace(0.1, 2, 12), np.arange(12) % 3
MEANS = {
    "scale": (lambda z, s, v: s * z[ARM], True),
    "log scale": (lambda z, s, v: pm.math.exp(v) * z[ARM], True),
    "design": (lambda z, s, v: s * (np.eye(3)[ARM] @ z), True),
    "variance": (lambda z, s, v: z[ARM] * pt.sqrt(s), True),
    "precision": (lambda z, s, v: z[ARM] / pt.sqrt(s), True),
    "softplus": (lambda z, s, v: pt.softplus(v) * z[ARM], True),
    "slopes": (lambda z, s, v: T * z[ARM] * s, True),
    "scaled predictor": (lambda z, s, v: s * T * z[ARM], True),
    "walk": (lambda z, s, v: (s * z.cumsum())[ARM], True),
    "decay": (lambda z, s, v: z[ARM] * pm.math.exp(-s * T), False),
    "power": (lambda z, s, v: z[0] + z[1] * T**s, False),
    "saturation": (lambda z, s, v: (np.eye(3)[ARM] / (T[:, None] + s)) @ z, False),
    "one element": (lambda z, s, v: z[0] + z[1] * s * T, False),
}


@pytest.mark.parametrize("name", MEANS)
def test_what_looks_hierarchical(name):
    mean, expected = MEANS[name]
    with pm.Model() as model:
        z, sigma = pm.Normal("z", shape=3), pm.HalfNormal("sigma")
        effect_sizes = sigma * pm.Normal("d", shape=3)[ARM]
        mu = mean(z, pm.HalfNormal("s"), pm.Normal("v")) + effect_sizes
        pm.Normal("y", mu, sigma, observed=T)
    assert automatic(Source.of(model)) == ["z"] * expected


ROWS = np.arange(120)
PERSON, ITEM, X = ROWS // 5, ROWS % 5, np.random.default_rng(0).normal(size=(120, 12))
WIDE = np.hstack([X, X**2])


def kernel():
    return pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern52(1, pm.LogNormal("length"))


def periodic():
    cycle = pm.gp.cov.Periodic(1, 1, pm.LogNormal("length"))
    return pm.gp.HSGPPeriodic(5, pm.HalfNormal("height"), cov_func=cycle).prior("f", X[:, :1])


def measured():
    true = pm.Normal("true", 0, 3, shape=120)
    pm.Normal("reading", true, 0.4, observed=X[:, 1])
    return pm.Normal("slope") * true


def lone_scalar(centred):
    mu, tau = pm.Normal("mu"), pm.HalfNormal("tau")
    sites, extra = (
        pm.Normal(name, mu, tau, shape=shape)
        if centred
        else mu + tau * pm.Normal(name, shape=shape)
        for name, shape in (("sites", 24), ("extra", ()))
    )
    pm.Normal("other", extra, observed=0.5)
    return sites[PERSON]


def nested():
    regions = pm.Normal("regions", pm.Normal("mu"), pm.HalfNormal("between"), shape=3)
    return pm.Normal("towns", regions[np.arange(24) % 3], pm.HalfNormal("within"))[PERSON]


def horseshoe():
    scales = pm.HalfCauchy("tau", 1) * pm.HalfCauchy("local", 1, shape=12)
    return X @ (pm.Normal("z", shape=12) * scales)


def items():
    return pm.Normal("items", shape=5)[ITEM]


def people():
    return pm.Normal("people", shape=24)[PERSON]


def correlated_items():
    factor, *_ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    both = (pm.Normal("z", shape=(5, 2)) @ factor.T)[ITEM]
    return pt.exp(both[:, 0]) * (people() - both[:, 1])


FORMS = {
    "gp": (lambda: pm.gp.Latent(cov_func=kernel()).prior("f", X[:, :1]), "f_rotated_"),
    "hsgp": (lambda: pm.gp.HSGP([6], c=2, cov_func=kernel()).prior("f", X[:, :1]), "f_hsgp_coeffs"),
    "periodic": (periodic, "f_hsgp_coeffs_"),
    "measurement error": (measured, "true"),
    "around a reading": (lambda: pm.Normal("slope") * pm.Normal("true", X[:, 1], 0.4), "true"),
    "rasch": (lambda: people() - items(), "people"),
    "two parameters": (lambda: pm.LogNormal("a", shape=5)[ITEM] * (people() - items()), "people"),
    "scaled abilities": (lambda: pm.HalfNormal("s") * people() - items(), "people"),
    "correlated items": (correlated_items, "z people"),
    "scores": (
        lambda: (pm.Normal("f", shape=(24, 2)) @ pm.Normal("l", shape=(2, 5))).ravel(),
        "f",
    ),
    "lone scalar": (lambda: lone_scalar(True), "sites extra"),
    "lone scalar, non-centred": (lambda: lone_scalar(False), "sites extra"),
    "nested": (nested, "regions towns"),
    "beta": (lambda: pm.Beta("p", pm.HalfNormal("a"), pm.HalfNormal("b"), shape=24)[PERSON], "p"),
    "a scale with a Beta prior": (lambda: pm.Beta("tau", 2, 2) * people(), "people"),
    "regression": (lambda: pm.Normal("a") + X @ pm.Normal("b", shape=12), ""),
    "regression by sums": (lambda: (X * pm.Normal("b", shape=12)).sum(1) + items(), ""),
    "levels and slopes": (lambda: people() + X[:, :3] @ pm.Normal("b", shape=3), ""),
    "levels and dummies": (lambda: people() + (X[:, :3] > 1) @ pm.Normal("b", shape=3), ""),
    "few levels": (
        lambda: pm.Normal("a", shape=4)[ROWS % 4] + pm.Normal("b", shape=3)[ROWS % 3],
        "",
    ),
    "months": (lambda: pm.Normal("months", shape=12)[ROWS % 12] + items(), ""),
    "vague levels": (lambda: pm.ZeroSumNormal("a", 10, shape=24)[PERSON] + items(), ""),
    "levels and single slopes": (lambda: people() + pm.Normal("b", shape=3)[0] * X[:, 1], ""),
    "shifted coefficients": (
        lambda: (WIDE * (pm.Normal("b", shape=24) + items()[:, None])).sum(1),
        "",
    ),
    "an amplitude": (lambda: pm.HalfNormal("top") * (X[:, :3] @ pm.Normal("b", shape=3)), ""),
    "horseshoe": (horseshoe, ""),
    "a scalar's own hierarchy": (lambda: pm.Normal("a", pm.Normal("m"), pm.HalfNormal("s")), ""),
}


@pytest.mark.parametrize("name", FORMS)
def test_what_is_found(name):
    mean, expected = FORMS[name]
    with pm.Model() as model:
        pm.Normal("y", mean(), pm.HalfNormal("sigma"), observed=X[:, 0])
    assert automatic(Source.of(model)) == expected.split()


def test_the_choice_is_logged_and_stored_and_gives_the_same_numbers(caplog):
    options = {"var_names": "mu", "search": "plugin", "grid": {"mu": [0]}, **QUICK}
    with caplog.at_level(logging.INFO, "pymc.calibrate"):
        auto, named = (
            group(
                pc.calibrate(schools_model(), None, "marginal_pdr", latent=latent, **options),
                "marginal_pdr",
            )
            for latent in ("auto", ["u"])
        )
    assert "latent='auto' finds 'u'." in caplog.text
    assert auto.attrs["latent"] == '["u"]'
    assert auto.equals(named)


@pytest.mark.parametrize("asked", ["means", "u[2]", ["mu", "u"]])
def test_asking_about_a_group_does_not_switch_the_integration_off(asked, interpreted):
    with pytest.raises(pc.CalibrationError, match="drawn afresh"):
        pc.calibrate(dyestuff_model(False), None, "marginal_pdr", var_names=asked, latent="auto")


def test_a_forgotten_latent_is_warned_of_in_a_likelihood_too(interpreted):
    with pytest.raises(pc.CalibrationWarning, match=r"looks hierarchical.*latent=\['u'\]"):
        pc.possibility(dyestuff_model(False), None, {"mu": 1500}, "marginal_fab")


def test_a_suggestion_leaves_out_what_the_call_asks_about(interpreted):
    with pm.Model() as model:
        mean = pm.HalfNormal("s") * people() + pm.HalfNormal("t") * items()
        pm.Normal("y", mean, observed=X[:, 0])
    with pytest.raises(pc.CalibrationWarning, match=r"latent=\['people'\]"):
        pc.possibility(model, None, {"items[0]": 0})


def test_a_variable_named_auto_wins_and_a_compiled_model_takes_its_own_choice():
    with pm.Model() as model:
        mean = pm.Normal("auto", shape=5)[ITEM] + pm.HalfNormal("s") * people()
        pm.Normal("y", mean, observed=X[:, 0])
    assert pc.CompiledModel(model, latent="auto").latent == ("auto",)
    compiled = pc.CompiledModel(schools_model(), latent="auto")
    for latent in ("auto", ["u"]):
        with pytest.raises(pc.CalibrationError, match="drawn afresh"):
            pc.calibrate(compiled, None, "marginal_pdr", var_names="u", latent=latent)
    with pytest.raises(pc.CalibrationError, match="differs from what the model was compiled with"):
        pc.calibrate(pc.CompiledModel(schools_model()), latent="auto")


def test_effects_that_cannot_be_integrated_out_are_refused_and_never_suggested(interpreted):
    with pm.Model() as model:
        u = pm.Normal("u", shape=24)
        pm.Potential("soft", -(u.sum() ** 2))
        pm.Normal("y", pm.HalfNormal("tau") * u[PERSON], observed=X[:, 0])
    with pytest.raises(pc.CalibrationError, match="'soft' depends on the latent variable 'u'"):
        pc.compile_model(model, latent="auto", prior_potentials="soft")
    with pytest.raises(pc.CalibrationWarning, match="'u' cannot be integrated out"):
        pc.calibrate(model, prior_potentials="soft")

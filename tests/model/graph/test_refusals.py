"""Models that cannot be calibrated are refused by name, with the cause and a remedy."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op
from support import QUICK, group

import pymc_calibrate as pc

pytestmark = pytest.mark.usefixtures("interpreted")

x = np.linspace(-1, 1, 12)
y = np.random.default_rng(0).normal(size=12)
REFUSED = {}
FEW = {**QUICK, "draws": 20, "search": "plugin", "grid": [2.0]}


def refused(message):
    def register(function):
        REFUSED[function.__name__] = function, message
        return function

    return register


def normal_logp(value, mean):
    return pm.logp(pm.Normal.dist(mean, 1), value)


@refused("no observed variable, so there is nothing to simulate")
def no_observed_variable():
    pm.Normal("mu")


@refused(
    r"Potential 'tail' may be part of the likelihood.*prior_potentials=\['tail'\].*pm.Censored"
)
def potential():
    mu = pm.Normal("mu")
    pm.Normal("y", mu, observed=y)
    pm.Potential("tail", -(mu**4))


@refused("'y' has a logp but no way to draw.*random=.*simulator=")
def logp_only():
    pm.CustomDist("y", pm.Normal("mu"), logp=normal_logp, observed=y)


@refused("pm.Data 'both' holds the observations of 'y' and is also an input")
def one_data_in_two_roles():
    both = pm.Data("both", y)
    pm.Normal("y", pm.Normal("mu") * both.mean(), observed=both)


@refused("pm.Data 'series' holds the observations of 'y' and is also an input")
def lag_sliced_from_one_data():
    series = pm.Data("series", y)
    pm.Normal("y", pm.Normal("b") * series[:-1], observed=series[1:])


@refused("equals a shifted copy of the outcome 'y'.*pm.AR")
def lag_by_hand():
    pm.Normal("y", np.column_stack([x[1:], y[:-1]]) @ pm.Normal("b", shape=2), observed=y[1:])


@refused("inputs of 'second' equals the outcome 'first'.*Use the variable 'first' itself")
def mediator_as_a_constant():
    pm.Normal("first", pm.Normal("a") * x, observed=y)
    pm.Normal("second", pm.Normal("b") * y, observed=np.sin(y + x))


@refused("free variables 'switch' are discrete, and only continuous parameters")
def only_a_discrete_variable():
    pm.Normal("y", pm.Bernoulli("switch", 0.5), observed=y)


@refused("free variables 'switch' are discrete.*Pass latent='auto'")
def discrete_parameter():
    pm.Normal("y", pm.Normal("mu") * pm.Bernoulli("switch", 0.5), observed=y)


@refused("'y' uses total_size, so there is no exact likelihood")
def total_size():
    pm.Normal("y", pm.Normal("mu"), observed=y, total_size=100)


@refused("'y' uses (pm.Minibatch|total_size), so there is no exact likelihood")
def minibatch():
    pm.Normal("y", pm.Normal("mu"), observed=pm.Minibatch(y, batch_size=4), total_size=12)


@refused("'y' uses pm.Simulator, so there is no exact likelihood")
def approximate_likelihood():
    pm.Simulator("y", lambda rng, mu, size: rng.normal(mu, size=size), pm.Normal("mu"), observed=y)


@refused("'trees' uses BART")
def bart():
    class BARTRV(type(pt.random.normal)):
        """Stands in for the class of pymc-bart, which is recognised by its name."""

    trees = pm.modelcontext(None).register_rv(BARTRV()(0, 1, size=12), "trees")
    pm.Normal("y", trees, observed=y)


@refused(r"no finite mode.*runs away.*latent=\['u'\]")
def collapsing_hierarchy():
    u = pm.Normal("u", pm.Normal("mu"), pm.HalfNormal("tau"), shape=4)
    pm.Normal("y", u, 10, observed=y[:4])


@refused("no finite mode.*'sigma'.*runs away.*proper prior")
def a_perfect_fit():
    pm.Normal("y", pm.Flat("slope") * x, pm.HalfFlat("sigma"), observed=2 * x)


@refused("'[wz]', '[wz]' are not identified")
def product_of_flat_parameters():
    pm.Normal("y", pm.Flat("w") * pm.Flat("z"), observed=y + 3)


@refused("no smooth mode in 'b'.*StudentT for Laplace")
def kink():
    pm.Normal("y", pm.Laplace("b", 0, 0.01) * x, observed=y)


@refused(r"501 free scalars.*limit is 500.*latent=\['u'\]")
def too_large():
    pm.Normal("y", pm.Normal("u", shape=501), observed=np.zeros(501))


@refused("log density of 'y' is not finite")
def data_outside_the_support():
    pm.Exponential("y", pm.HalfNormal("rate"), observed=y)


@refused(r"'y' has the shape \(12, 12\)|inputs of 'y' do not fit")
def column_against_row():
    pm.Normal("y", pm.Normal("b") * x, observed=y[:, None], shape=(12, 12))


@refused("'x_unobserved' can be summed out only if")
def missing_count_predictor():
    filled = pm.Poisson("x", 0.5, observed=np.where(x > 0.9, np.nan, x > 0))
    pm.Normal("y", pm.Normal("b") * filled, observed=y)


@refused("log density of 'y' has no gradient")
def op_without_a_gradient():
    class Opaque(Op):
        itypes = otypes = (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.array(inputs[0])

    pm.Normal("y", Opaque()(pm.Normal("mu")), observed=y)


@refused("simulated for 'y' do not follow the likelihood: the score of 'mu' does not average zero")
def random_off_by_half_a_standard_deviation():
    def shifted(mean, rng, size):
        return rng.normal(mean + 0.5, 1, size)

    pm.CustomDist("y", pm.Normal("mu"), logp=normal_logp, random=shifted, observed=y[:1])


@refused("score's variance is .* times what it implies, as with weights")
def weights_that_the_draws_ignore():
    pm.CustomDist(
        "y",
        pm.Normal("mu"),
        logp=lambda value, mean: 3 * normal_logp(value, mean),
        random=lambda mean, rng, size: rng.normal(mean, 1, size),
        observed=y,
    )


@refused("could not be drawn.*max_n_steps")
def rejection_sampler_at_its_limit():
    base = pm.Poisson.dist(pm.LogNormal("mu", 3, 0.01))
    pm.Truncated("y", base, upper=5, max_n_steps=3, observed=[4, 5, 5])


@pytest.mark.parametrize("name", REFUSED)
def test_the_message(name):
    build, message = REFUSED[name]
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        build()
    with pytest.raises(pc.CalibrationError, match=message):
        pc.calibrate(model, **FEW)


def test_one_table_may_hold_the_outcome_and_a_predictor():
    with pm.Model() as model:
        table = pm.Data("table", np.column_stack([x, y]))
        pm.Normal("y", pm.Flat("b") * table[:, 0], observed=table[:, 1])
    assert group(pc.calibrate(model, **FEW), "pdr")["map"].item() == pytest.approx(x @ y / (x @ x))


def test_a_declared_potential_is_part_of_the_prior():
    with pm.Model() as model:
        mu = pm.Flat("mu")
        pm.Normal("y", mu, observed=y)
        pm.Potential("ridge", -2 * mu**2)
    found = group(pc.calibrate(model, prior_potentials=["ridge"], **FEW), "pdr")
    assert found["map"].item() == pytest.approx(y.sum() / 16)
    with pytest.raises(pc.CalibrationError, match="'lasso', which is no Potential"):
        pc.compile_model(model, prior_potentials=["ridge", "lasso"])


def test_a_users_simulator_stands_in_for_random_and_is_checked_too():
    with pm.Model() as model:
        pm.CustomDist("y", pm.HalfFlat("mu"), logp=normal_logp, observed=y + 9)

    def calibrate(simulator, **options):
        return group(pc.calibrate(model, simulator=simulator, **(FEW | options)), "pdr")

    found = calibrate(lambda rng, point: {"y": rng.normal(point["mu"], 1, 12)}, draws=400)
    assert found.calibrated.item() == pytest.approx(0.157, abs=4 * found.mcse.item())
    with pytest.raises(pc.CalibrationError, match="Correct the simulator"):
        calibrate(lambda rng, point: {"y": rng.normal(np.log(point["mu"]), 1, 12)})
    with pytest.raises(pc.CalibrationError, match=r"shape \(12,\) for 'y'.*shape \(3,\)"):
        calibrate(lambda rng, point: {"y": np.ones(3)})


def test_two_modes_give_a_warning_and_a_saddle_start_is_left():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("w") * pm.Normal("z"), observed=y + 3)
    with pytest.warns(pc.CalibrationWarning, match="several modes.*'w', 'z'"):
        found = group(pc.calibrate(model, **FEW), "pdr")
    np.testing.assert_allclose(np.abs(found["map"]), np.sqrt((y + 3).mean() - 1 / 12), rtol=1e-6)


def test_observe_do_and_broadcasting():
    with pm.Model() as generative:
        pm.Normal("y", pm.Flat("mu"), pm.HalfNormal("sigma"), shape=12)
    model = pm.observe(pm.do(generative, {"sigma": 2.0}), {"y": y})
    found = group(pc.calibrate(model, **FEW), "pdr")
    assert found.upper.item() == pytest.approx(y.mean() + np.sqrt(2 * 4 / 12))


def test_fractional_counts_and_another_mask_are_refused():
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pm.Poisson("y", pm.HalfNormal("rate"), observed=[1, np.nan, 3])
    assert group(pc.calibrate(model, [2, np.nan, 5], **FEW), "pdr").sizes["parameter"] == 1
    with pytest.raises(pc.CalibrationError, match=r"fractional value 2\.5"):
        pc.calibrate(model, [2.5, np.nan, 5])
    with pytest.raises(pc.CalibrationError, match="missing where the model's are"):
        pc.calibrate(model, [np.nan, 2, 5])

"""The compiled optimiser on closed-form densities written in Python."""

import numpy as np
import pytest
from scipy import optimize, special

from pymc_calibrate.core.fitting.fit import Fit, Frame, climb
from pymc_calibrate.core.fitting.mode import NoModeError, find_mode
from pymc_calibrate.core.fitting.rescue import AT_EDGE, AT_MODE, MISSED, NO_MODE
from pymc_calibrate.core.levels import Tally
from pymc_calibrate.core.native.kernels import python_kernel
from pymc_calibrate.core.problem import Focus, Problem
from pymc_calibrate.core.statistics import PDR, MarginalPDR, MarginalWald, Wald

DESIGN = np.column_stack([np.ones(12), np.linspace(-1, 1, 12), np.cos(np.arange(12))])
OUTCOME = np.array([0, 0, 1, 0, 0, 1, 0, 1, 1, 0, 1, 1.0])


def kernel(function, size, data=1):
    return python_kernel(lambda x, y, _: np.hstack(function(x, y)), (size, data, 1), size + 1)


def logistic(x, y):
    eta = DESIGN @ x
    return y @ eta - np.logaddexp(0, eta).sum(), (y - special.expit(eta)) @ DESIGN


def fit_of(function, size, data, starts=None):
    problem = Problem(kernel(function, size, data.size), None, data, np.ones(1), discrete=True)
    starts = np.zeros((1, size)) if starts is None else starts
    with np.errstate(all="ignore"):
        return find_mode(problem, starts, np.random.default_rng(0))


def test_every_statistic_matches_scipy():
    fit, _ = fit_of(logistic, 3, OUTCOME)
    point, data = np.array([0.2, 0.5, -0.4]), OUTCOME[::-1].copy()
    best = optimize.minimize(lambda x: -logistic(x, data)[0], point, tol=1e-12)
    chance = special.expit(DESIGN @ best.x)
    information = DESIGN.T * (chance * (1 - chance)) @ DESIGN
    offset = best.x - point

    def curved(x):
        return x[1] * np.exp(x[0]), [x[1] * np.exp(x[0]), np.exp(x[0]), 0]

    def held(function):
        constraint = {"type": "eq", "fun": lambda x: function(x) - function(point)}
        found = optimize.minimize(
            lambda x: -logistic(x, data)[0], point, constraints=constraint, tol=1e-14
        )
        return 2 * (found.fun - best.fun)

    focus, slope = Focus(0, kernel(lambda x, _: curved(x), 3)), np.array(curved(best.x)[1])
    block = np.linalg.inv(np.linalg.inv(information)[1:, 1:])
    expected = {
        PDR(fit): -2 * (logistic(point, data)[0] + best.fun),
        Wald(fit): offset @ information @ offset,
        MarginalWald(fit, (Focus(1), Focus(2))): offset[1:] @ block @ offset[1:],
        MarginalWald(fit, (focus,)): (curved(best.x)[0] - curved(point)[0]) ** 2
        / (slope @ np.linalg.solve(information, slope)),
        MarginalPDR(fit, (Focus(1),)): held(lambda x: x[1]),
        MarginalPDR(fit, (focus,)): held(lambda x: curved(x)[0]),
    }
    for statistic, value in expected.items():
        object.__setattr__(fit.problem, "simulator", lambda *_: data[None])
        found = statistic.replicated(point, data, statistic.preconditioner(point))
        assert found[0] == pytest.approx(value, rel=1e-5), type(statistic)


def test_data_sets_of_very_uneven_information_get_their_exact_statistics():
    """Each data set is two means, and the precision of their sum. That of their difference is 1."""

    def density(x, y):
        total, difference = (y[:2] - x) @ [[1, 1], [1, -1]]
        slope = y[2] * total + np.array([difference, -difference])
        return -(y[2] * total**2 + difference**2) / 2, slope

    rng = np.random.default_rng(0)
    precision, noise = 10 ** rng.uniform(-3, 7, 50), rng.normal(size=(2, 50))
    offsets = np.column_stack([noise[0] / np.sqrt(precision), noise[1]]) @ [[1, 1], [1, -1]] / 2
    points = rng.normal(size=(50, 2))
    datasets = np.column_stack([points + offsets, precision])
    fit, _ = fit_of(density, 2, np.array([0.0, 0.0, 1.0]))
    object.__setattr__(fit.problem, "simulator", lambda *_: datasets[:12])
    object.__setattr__(fit.problem, "discrete", False)
    joint, first = (noise**2).sum(axis=0), 4 * offsets[:, 0] ** 2 / (1 + 1 / precision)
    for statistic, exact in {
        PDR(fit): joint,
        Wald(fit): joint,
        MarginalWald(fit, (Focus(0),)): first,
        MarginalPDR(fit, (Focus(0),)): first,
    }.items():
        shared = statistic.preconditioner(fit.point)
        found = statistic.replicated(points, datasets, shared)
        np.testing.assert_allclose(found, exact, rtol=1e-4, atol=1e-6, err_msg=statistic.name)
        singly = [statistic.replicated(*row, shared) for row in zip(points, datasets, strict=True)]
        np.testing.assert_array_equal(found, np.ravel(singly))


def test_a_separated_data_set_gets_the_statistics_limit():
    fit, _ = fit_of(logistic, 3, OUTCOME)
    datasets = np.array([OUTCOME, DESIGN[:, 1] > 0], dtype=float)
    found = PDR(fit).refits(fit.point, datasets, fit.frame)
    assert found.endings.tolist() == [AT_MODE, AT_EDGE]
    np.testing.assert_allclose(
        found.values, [0, -2 * logistic(fit.point, datasets[1])[0]], atol=1e-6
    )


def test_observed_data_may_have_their_mode_at_infinity():
    fit, _ = fit_of(logistic, 3, 1.0 * (DESIGN[:, 1] > 0))
    assert fit.log_density == pytest.approx(0, abs=1e-6)
    assert fit.heading(Focus(1)) == 1


def collapsing(x, y):
    """The Normal likelihood in the mean and the log scale, which is unbounded if all y agree."""
    z = (y - x[0]) * np.exp(-x[1])
    return -y.size * x[1] - z @ z / 2, [z.sum() * np.exp(-x[1]), z @ z - y.size]


def test_only_an_unbounded_density_has_no_mode_and_doubt_counts_as_an_exceedance():
    fit, _ = fit_of(collapsing, 2, np.array([0.0, 1.0, 3.0]))
    datasets = np.array([[0, 1, 3], [2, 2, 2], [2, 2, 2.001], [2, 2, np.nan]])
    with np.errstate(all="ignore"):
        found = PDR(fit).refits(fit.point, datasets, fit.frame)
    assert found.endings.tolist() == [AT_MODE, NO_MODE, AT_MODE, MISSED]
    tally = Tally.of(found.values[[0, 3]], 1.0)
    assert tally == Tally(exceedances=1, failures=1, draws=2)
    assert tally.value == 2 / 3


def test_the_trust_region_rescues_a_valley_that_outlasts_bfgs():
    def valley(x, _):
        return -optimize.rosen(x), -optimize.rosen_der(x)

    start = Frame(np.full(20, -1.5) * (-1) ** np.arange(1, 21), 0.03 * np.eye(20))
    [value], _, [point] = climb(kernel(valley, 20), np.zeros(1), np.ones(1), start)
    np.testing.assert_allclose(point, 1, atol=1e-5)
    assert value == pytest.approx(0, abs=1e-9)


def test_a_step_that_raises_is_rejected():
    def guarded(x, _):
        if x[0] >= 1:
            raise ValueError
        return 9 * x[0] + np.log(1 - x[0]), 9 - 1 / (1 - x[0])

    [point] = climb(
        kernel(guarded, 1), np.zeros(1), np.ones(1), Frame(np.zeros(1), np.eye(1))
    ).modes
    assert point[0] == pytest.approx(8 / 9)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_the_mode_is_found_on_any_scale(scale):
    scales = np.array([1.0, scale, 1 / scale])

    def rescaled(x, y):
        value, gradient = logistic(x * scales, y)
        return value, gradient * scales

    np.testing.assert_allclose(
        fit_of(rescaled, 3, OUTCOME)[0].point * scales, fit_of(logistic, 3, OUTCOME)[0].point, 1e-5
    )


def test_a_saddle_is_left_and_both_modes_are_reported():
    def double_well(x, _):
        return -((x[0] ** 2 - 1) ** 2) - x[1] ** 2, [-4 * x[0] * (x[0] ** 2 - 1), -2 * x[1]]

    fit, rivals = fit_of(double_well, 2, np.zeros(1), np.array([[0, 0], [0.3, 1], [-0.3, 1.0]]))
    assert abs(fit.point[0]) == pytest.approx(1)
    np.testing.assert_allclose(rivals[0].frame.origin, -fit.point, atol=1e-5)


@pytest.mark.parametrize(
    ("function", "defect", "coordinates"),
    [
        (lambda x, _: (x[1] - x[::2] @ x[::2], [-2 * x[0], 1, -2 * x[2]]), "runaway", {1}),
        (
            lambda x, _: (
                -((x[0] + x[1] - 1) ** 2) - x[2] ** 2,
                [-2 * (x[0] + x[1] - 1)] * 2 + [-2 * x[2]],
            ),
            "unidentified",
            {0, 1},
        ),
        (
            lambda x, _: (
                -abs(x[0] - 0.3) - x[1:] @ x[1:],
                np.append(-np.sign(x[0] - 0.3), -2 * x[1:]),
            ),
            "rough",
            {0},
        ),
    ],
)
def test_a_missing_mode_is_diagnosed(function, defect, coordinates):
    with pytest.raises(NoModeError) as caught:
        fit_of(function, 3, np.zeros(1))
    assert caught.value.defect == defect
    assert coordinates <= set(caught.value.coordinates)


@pytest.mark.parametrize("origin", [0.0, 1e5, 1e10])
def test_wald_statistics_keep_their_digits_far_from_the_origin(origin):
    """Times in seconds since 1970 put a parameter billions of standard errors from zero."""
    precision = np.array([[2.0, 0.7], [0.7, 1.0]])

    def density(x, y):
        return -(y - x) @ precision @ (y - x) / 2, precision @ (y - x)

    point = np.array([origin, 0.0])
    datasets = point + np.random.default_rng(0).normal(size=(20, 2))
    problem = Problem(kernel(density, 2, 2), None, point, np.ones(1))
    frame = Frame(point, np.linalg.inv(np.linalg.cholesky(precision)))
    fit, offsets = Fit(problem, 0.0, frame, frame), datasets - point
    for statistic, exact in {
        Wald(fit): (offsets @ precision * offsets).sum(axis=1),
        MarginalWald(fit, (Focus(0),)): offsets[:, 0] ** 2 / np.linalg.inv(precision)[0, 0],
    }.items():
        found = statistic.replicated(point, datasets, frame)
        np.testing.assert_allclose(found, exact, rtol=2e-3, atol=1e-5, err_msg=statistic.name)

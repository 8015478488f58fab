"""Results of different models are never mixed, and those of one model always are."""

import json
import os
import subprocess
import sys
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor import scan
from pytensor.graph.op import Op
from support import QUIET, TESTS, analysis_of, group

import pymc_calibrate as pc

pytestmark = pytest.mark.usefixtures("interpreted")

x = np.linspace(0, 3, 12)
y = 1 + x + np.sin(7 * x)
OPERATIONS = [pt.sub, lambda a, b: a * pt.exp(b), lambda a, b: pt.sin(a) + b]
PRIORS = [pm.Normal, pm.Logistic, pm.Gumbel]
OUTCOMES = [pm.Normal, pm.Cauchy, pm.Laplace]
# Each gene has three values: two wires and an operation for each step, then priors and constants.
GENES = 3 * 3 + 3 + 2 + 1


def fingerprint(model, reported=(), **options):
    analysis = analysis_of(pc.CompiledModel(model, **options), None)
    return analysis.program.fingerprint(analysis.values, reported)


def random_model(genes):
    genes = iter(genes)
    with pm.Model() as model:
        free = [PRIORS[next(genes)](name, 0, 2) for name in "abc"]
        mean = x * free[0] + x**2 * free[1] + x**3 * free[2]
        for _ in range(3):
            step = OPERATIONS[next(genes)](free[next(genes)], free[next(genes)] * x)
            mean = pt.tanh(mean) * step
        shift, scale = 1e-9 * next(genes), np.where(x > 2.9, 2.0 + next(genes), 0.5)
        OUTCOMES[next(genes)]("y", mean + shift, scale, observed=y)
    return model


def fingerprints_of_mutants(seed):
    rng = np.random.default_rng(seed)
    genes = rng.integers(3, size=GENES)
    mutants = (genes + np.diag(rng.integers(1, 3, GENES))) % 3
    return [fingerprint(random_model(each)) for each in (genes, genes, *mutants)]


@pytest.mark.parametrize("seed", range(3))
def test_one_wire_constant_or_distribution_changes_the_fingerprint(seed):
    first, again, *mutants = fingerprints_of_mutants(seed)
    assert first == again
    assert len({first, *mutants}) == 1 + GENES


def series(drift):
    with pm.Model() as model:
        k, start = pm.Normal("k"), pm.Normal.dist()
        pm.EulerMaruyama("y", 0.1, drift, (k,), init_dist=start, observed=y)
    return model


def looped(step):

    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b")
        mean = scan(step, [pt.as_tensor(x)], [pt.zeros(())], [a, b], return_updates=False)
        pm.Normal("y", mean, 1, observed=y)
    return model


def through_python(factor):
    class Scaled(Op):
        itypes, otypes = (pt.dscalar,), (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(factor * inputs[0])

    with pm.Model() as model:
        pm.Normal("y", Scaled()(pm.Normal("a")), 1, observed=y)
    return model


def drawn_by(scale):
    with pm.Model() as model:
        pm.CustomDist(
            "y",
            pm.Normal("a"),
            logp=lambda value, a: -((value - a) ** 2) / 2,
            random=lambda a, rng, size: rng.normal(a, scale, size),
            observed=y,
        )
    return model


def line(swapped=False, derived=lambda a, b: a - b):
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 0.3), pm.Normal("b", 0, 10)
        pm.Deterministic("gap", derived(a, b))
        pm.Normal("y", b + a * x if swapped else a + b * x, 1, observed=y)
    return model


def simulated(scale):
    return fingerprint(line(), simulator=lambda rng, at: {"y": rng.normal(at["a"], scale, 12)})


def hidden_differences():
    return [
        fingerprint(series(lambda y, k: (k * y, 1.0))),
        fingerprint(series(lambda y, k: (k - y, 1.0))),
        fingerprint(looped(lambda x, last, a, b: a * last + b * x)),
        fingerprint(looped(lambda x, last, a, b: b * last + a * x)),
        *(fingerprint(build(at)) for build, at in product([through_python, drawn_by], [1, 2])),
        simulated(1.0),
        simulated(1.1),
        fingerprint(line(), ["gap"]),
        fingerprint(line(derived=lambda a, b: b - a), ["gap"]),
    ]


def test_loops_python_code_and_simulators_count_too():
    found = hidden_differences()
    assert len(set(found)) == len(found)
    assert hidden_differences() == found


def test_what_the_likelihood_never_reads_does_not_count():
    with line(derived=pt.add) as model:
        pm.Normal("y_new", model["a"] * pm.Data("x_new", [1.0, 2.0]))
    assert fingerprint(model) == fingerprint(line())


@pytest.mark.slow
def test_another_process_finds_the_same_fingerprints():
    code = (
        "import test_fingerprint as t; print(t.fingerprints_of_mutants(0), t.hidden_differences())"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", code],
        cwd=TESTS,
        text=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )
    assert printed.strip() == f"{fingerprints_of_mutants(0)} {hidden_differences()}"


def released(model):
    analysis = analysis_of(pc.CompiledModel(model), None)
    return analysis.program.released_fingerprint(analysis.values)


@pytest.mark.parametrize("first_release", [False, True])
def test_a_group_takes_scalars_of_its_own_model_alone(first_release):
    options = {"statistic": "marginal_pdr", "search": "plugin", "draws": 20, **QUIET}
    result = pc.calibrate(line(), grid={"a": [0.0, 1.0]}, **options)
    if first_release:
        old = group(result, "marginal_pdr").assign_attrs(fingerprint=released(line()))
        result["calibrated_marginal_pdr"] = old
    extended = pc.calibrate(line(), result.copy(), grid={"b": [1.0]}, **options)
    assert list(group(extended, "marginal_pdr").parameter) == ["a", "b"]
    with pytest.warns(pc.CalibrationWarning, match="was replaced.*model or data"):
        pc.calibrate(line(swapped=True), result, grid={"b": [1.0]}, **options)
    assert list(group(result, "marginal_pdr").parameter) == ["b"]


@pytest.mark.parametrize("first_release", [False, True])
def test_a_checkpoint_is_resumed_by_its_own_model_alone(first_release, tmp_path):
    path = tmp_path / "study.jsonl"
    options = {"truth": {"a": 1, "b": 1}, "replications": 3, "draws": 20, "search": "plugin"}
    options |= {"checkpoint": path, **QUIET}
    whole = pc.check_coverage(line(), **options)["coverage"]["possibility"]
    header, *records = path.read_text().splitlines(keepends=True)
    if first_release:
        header = json.dumps(json.loads(header) | {"model or data": released(line())}) + "\n"
    path.write_text(header + "".join(records[:2]))
    with pytest.raises(pc.CalibrationError, match="differs in 'model or data'"):
        pc.check_coverage(line(swapped=True), **options)
    assert pc.check_coverage(line(), **options)["coverage"]["possibility"].equals(whole)

"""Prints the table of speed and memory ratios: `python tests/benchmarks/run.py [PART ...]`.

Both sides of each ratio are measured in this run, in turn, because a machine's speed drifts.
"""

import argparse
import json
import logging
import os
import re
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from unittest.mock import patch

import numpy as np
import pymc as pm

sys.path += [str(Path(__file__).parents[2] / folder) for folder in ("examples", "tests")]

import designs
import ginzberg
import models
import peers
import releases
from gallery import ROWS

import pymc_calibrate as pc
from pymc_calibrate.core.problem import new_seeds
from pymc_calibrate.core.statistics import PDR, MarginalFAB, Wald
from pymc_calibrate.core.statistics.likelihood_ratio import LikelihoodRatio
from pymc_calibrate.core.statistics.null import NullSampler
from pymc_calibrate.model.compiled import prepared_in
from pymc_calibrate.model.latent import integrand
from pymc_calibrate.run.analysis import Analysis
from pymc_calibrate.run.process import one_blas_thread
from pymc_calibrate.run.saving import bounds

QUIET = {"progressbar": False, "random_seed": 1}
PARTS = {}


def analysis_of(compiled):
    return Analysis.of(prepared_in(compiled), None)


def part(function):
    PARTS[function.__name__] = function
    return function


def row(name, ratio, target, detail):
    print(f"| {name} | {ratio} | {target} | {detail} |", flush=True)


def seconds(function, *arguments, **options):
    bounds.forget()  # A repeated call would not have to find its bound.
    began = perf_counter()
    function(*arguments, **options)
    return perf_counter() - began


def paper_model():
    return ginzberg.build_model(*ginzberg.load())


@cache
def compiled(build, *arguments):
    return pc.compile_model(build(*arguments))


@cache
def fit_of(build, *arguments):
    return analysis_of(compiled(build, *arguments)).fit([PDR])


def refit_seconds(statistic, count):
    sampler, seeds = NullSampler(statistic), new_seeds(np.random.default_rng(0), count)
    sampler(statistic.fit.point, seeds[:4])
    return seconds(sampler, statistic.fit.point, seeds) / count


def sample(model):
    return pm.sample(model=model, chains=4, cores=2, nuts_sampler="pymc", **QUIET)


def interval(entry, model, **options):
    options |= {"var_names": [entry.focus], **entry.options, **QUIET}
    return pc.calibrate(model, None, "marginal_fab", **options)


def with_empty_cache(*arguments):
    with tempfile.TemporaryDirectory() as empty:
        flags = f"base_compiledir={empty}"
        return in_new_process(*arguments, PYTENSOR_FLAGS=flags, NUMBA_CACHE_DIR=empty)


def compare(name, timer, build, target):
    """Print the median of three ratios to `pm.sample`, each on a newly built model."""
    times = np.array([(timer(), seconds(sample, build())) for _ in range(3)])
    ratio, (ours, theirs) = np.median(times[:, 0] / times[:, 1]), np.median(times, axis=0)
    detail = f"{ours:.1f} s against {theirs:.1f}"
    row(f"{name}, over `pm.sample`", f"{ratio:.2f}×", f"{target}× or less", detail)


def in_new_process(*arguments, **environment):
    command = [sys.executable, __file__, "--child", *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def child(task, *arguments):
    """Measure in a process of its own, which has compiled nothing and allocated little."""
    if task == "call":
        model = paper_model()
        return seconds(pc.calibrate, model, **QUIET)
    if task in ("sample", "interval"):
        entry = ROWS[arguments[0]]
        return seconds(sample if task == "sample" else partial(interval, entry), entry.model())
    rows, draws = map(int, arguments)
    model = models.linear(rows, 5) if rows else paper_model()
    pc.calibrate(model, draws=draws, **QUIET)
    # Linux alone reports a peak that a new process does not inherit from its parent.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024e-9


@part
def refits():
    fit = fit_of(paper_model)
    baseline = peers.scipy_baseline(*ginzberg.load(), fit.point)
    for kind, target in ((PDR, 120), (Wald, 120)):
        times = np.array([(baseline(), refit_seconds(kind(fit), 5_000)) for _ in range(21)])
        ratio, (theirs, ours) = np.median(times[:, 0] / times[:, 1]), 1e6 * np.median(times, axis=0)
        name = f"Ginzberg {kind.__name__} refits a second on one core, over SciPy's"
        row(name, f"{ratio:.0f}×", f"{target}× or more", f"{ours:.0f} µs against {theirs:.0f}")


@part
def release():
    with releases.timer() as ours, releases.timer("336a722") as theirs:
        for statistic in ("pdr", "wald"):
            times = np.array([(ours(statistic), theirs(statistic)) for _ in range(12)])[1:]
            ratio, middle = np.median(times[:, 0] / times[:, 1]), 1e6 * np.median(times, axis=0)
            name = f"A Ginzberg `{statistic}` refit's time, over that of the first release"
            row(name, f"{ratio:.2f}×", "1.15× or less", "{:.0f} µs against {:.0f}".format(*middle))


@part
def others():
    fit, (design, outcome) = fit_of(paper_model), ginzberg.load()
    timers = {"a `pm.find_MAP` loop": lambda: peers.find_map(design, outcome, fit.point)}
    if find_spec("jax"):
        timers["`jax.vmap` of BFGS"] = lambda: peers.jax_vmap(design, fit.point, fit.frame.basis)
    for name, timer in timers.items():
        theirs, ours = 1e6 * timer(), 1e6 * refit_seconds(PDR(fit), 8_000)
        detail = f"{ours:.0f} µs against {theirs:,.0f}"
        row(f"Ginzberg PDR refits a second, over {name}", f"{theirs / ours:,.1f}×", "", detail)
    for name, key in (
        ("Logistic regression, 200 rows", (models.logistic,)),
        ("`MvNormal` factor model, m = 15", (models.factor, 15)),
    ):
        each, call = (
            refit_seconds(PDR(fit_of(*key)), 1_000),
            seconds(pc.calibrate, compiled(*key), **QUIET),
        )
        row(f"{name}: default joint call", f"{call:.1f} s", "", f"{1e6 * each:.0f} µs a refit")


def default_call(key, count=1):
    return seconds(pc.calibrate, compiled(*key), cores=count, **QUIET)


def stolen_seconds():
    """Return the CPU time that this virtual machine's host has withheld, which Linux counts."""
    stat = Path("/proc/stat")
    return int(stat.read_text().split()[8]) / os.sysconf("SC_CLK_TCK") if stat.exists() else np.nan


@part
def cores():
    for name, key, repeats in (
        ("Ginzberg", (paper_model,), 31),
        ("an `MvNormal` factor model", (models.factor, 5), 9),
    ):
        default_call(key)
        times = []
        with ProcessPoolExecutor(1, get_context("fork")) as pool:
            pool.submit(default_call, key).result()
            for _ in range(repeats):
                before = stolen_seconds()
                two, one = default_call(key, 2), default_call(key)
                stolen = (stolen_seconds() - before) / (2 * two + one)
                # What the hardware allows: the one-core call in two processes at once.
                other = pool.submit(default_call, key)
                times.append((one / two, one / default_call(key) + one / other.result(), stolen))
        ratio, ceiling, _ = np.median(times, axis=0)
        detail = f"two separate processes: {ceiling:.2f}×"
        if whole := [gain for gain, _, stolen in times if stolen < 0.05]:
            detail += f"; {np.median(whole):.2f}× in {len(whole)} of {repeats} with the host idle"
        row(f"Two cores over one, {name}", f"{ratio:.2f}×", "1.4× or more", detail)


@part
def calls():
    compiled(paper_model), sample(paper_model())  # These fill the disk cache for both sides.
    model = paper_model()
    everything = {"statistic": ["pdr", "wald", "marginal_wald"], "var_names": ginzberg.TRENDS}
    idata = sample(model)
    pc.calibrate(model, idata, **everything, search="plugin", draws=100, **QUIET)

    def ten():
        return seconds(pc.calibrate, model, idata, **everything, **QUIET)

    for name, timer, target in (
        ("Default joint call, warm disk cache", lambda: in_new_process("call"), 0.6),
        ("The same from a cold cache", lambda: with_empty_cache("call"), 4),
        ("The paper's ten contours", ten, 2),
    ):
        compare(name, timer, paper_model, target)


@part
def latent():
    from statsmodels.api import MixedLM

    warnings.simplefilter("ignore")  # Importing statsmodels turns its warnings back on.

    def call():
        options = {"var_names": "mu", "latent": ["batch"], **QUIET}
        return seconds(pc.calibrate, models.dyestuff(), None, "marginal_pdr", **options)

    call(), sample(models.dyestuff())
    compare("One marginal interval on Dyestuff", call, models.dyestuff, 5)

    def fitted(model):
        return analysis_of(pc.CompiledModel(model, latent=["batch"])).fit([PDR])

    fit, times = fitted(models.dyestuff()), []
    for y in fit.problem.simulate(fit.point, new_seeds(np.random.default_rng(0), 21)):
        peer = MixedLM(y, np.ones(30), np.repeat(np.arange(6), 5))
        times.append((seconds(peer.fit, reml=False), refit_seconds(PDR(fit), 500)))
    theirs, ours = 1e6 * np.median(times, axis=0)
    name = "Dyestuff refits a second, over statsmodels' `MixedLM`"
    row(name, f"{theirs / ours:.0f}×", "20× or more", f"{ours:.0f} µs against {theirs:,.0f}")
    fits = [fitted(models.grouped_logistic(groups)) for groups in (100, 1_000)]
    times = [[refit_seconds(PDR(fit), 50) for fit in fits] for _ in range(5)]
    few, many = 1e3 * np.median(times, axis=0)
    name = "A logistic refit at ten times the groups"
    row(name, f"{many / few:.1f}×", "Linear", f"{many:.1f} ms against {few:.2f}")


@part
def first_call():
    """Every twelfth model of the gallery. Each side starts from an empty disk cache."""
    names = list(ROWS)[3::12]
    times = np.array(
        [[with_empty_cache(task, at) for task in ("interval", "sample")] for at in names]
    )
    ratios = times[:, 0] / times[:, 1]
    detail = ", ".join(f"{name} {ratio:.1f}" for name, ratio in zip(names, ratios, strict=True))
    row(
        "A first interval, over a first `pm.sample`",
        f"{np.median(ratios):.1f}×",
        "2× or less",
        detail,
    )


@part
def lme4():
    for data, name in (("sleepstudy", "correlated_slopes"), ("cbpp", "non_centred")):
        if (theirs := peers.lme4_bootstrap(data)) is None:
            return
        entry = ROWS[name]
        interval(entry, entry.model(), search="plugin", draws=100)  # It fills the disk cache.
        ours = seconds(interval, entry, entry.model(), cores=1)
        title = f"An interval for `{data}` on one core, over lme4's bootstrap"
        row(title, f"{ours / theirs:.1f}×", "1× or less", f"{ours:.1f} s against {theirs:.1f}")


@part
def planning():
    """Each call is on a new model of the notebook's trial."""
    build, hoped = (
        partial(designs.trial_model, *designs.HISTORICAL, 5),
        {"control": 0.2, "treated": 0.5},
    )
    test = pc.SignificanceRule({"gain": (None, 0)}, 0.025, one_sided=True)
    within = {"control": (0.1, 0.4), "treated": (0, 1)}

    def power(rule, **options):
        return seconds(pc.power, build(), rule, hoped, **options, **QUIET)

    power(test), sample(build())
    compare(
        "`calibrate_rule`",
        lambda: seconds(pc.calibrate_rule, build(), designs.BETTER, within, **QUIET),
        build,
        5,
    )
    compare("A `SignificanceRule`'s power", lambda: power(test), build, 5)
    model, times = build(), []
    for _ in range(5):
        step = pm.NUTS(model=model)  # The loop would compile once.
        each = seconds(pm.sample, model=model, step=step, chains=4, cores=2, **QUIET)
        times.append((2_500 * each, power(designs.BETTER, replications=2_500)))
    theirs, ours = np.median(times, axis=0)
    name = "Power to a Monte Carlo error of 0.01, over a loop of `pm.sample`"
    row(
        name,
        f"{theirs / ours:,.0f}× as fast",
        "1,000× or more",
        f"{ours:.1f} s against {theirs:,.0f}",
    )
    peaks = []
    for count in (10_000, 50_000):
        tracemalloc.start()
        pc.power(
            designs.normal_trial(),
            pc.PosteriorRule({"delta": (0, None)}),
            {"placebo": -49, "treated": -99},
            replications=count,
            **QUIET,
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    row(
        "Peak memory of each further replication",
        f"{np.diff(peaks)[0] / 40_000:.0f} bytes",
        "",
        "",
    )


@part
def predictions():
    """Each call is on a new model, so it includes compiling from a warm disk cache."""
    for name, build, label, asked in (
        (
            "A logistic regression",
            models.dose_response,
            "slope",
            lambda n: {"new_data": {"x": np.linspace(-2, 2, n)}},
        ),
        (
            "A Normal one",
            models.line,
            "slope",
            lambda n: {"new_data": {"x": np.linspace(-2, 2, n)}},
        ),
        (
            "Logistic groups",
            partial(models.grouped_logistic, 30),
            "mu",
            lambda n: {"var_names": [f"batch[{at}]" for at in range(n)]},
        ),
    ):
        calls = [
            (pc.intervals, {"var_names": label}),
            *((pc.prediction_intervals, asked(n)) for n in (1, 30)),
        ]
        times = np.array(
            [[seconds(call, build(), **own, **QUIET) for call, own in calls] for _ in range(3)]
        )[1:]
        one, thirty = np.median(times[:, 1:] / times[:, :1], axis=0)
        detail = "{:.1f} s, {:.1f} and {:.1f}".format(*np.median(times, axis=0))
        row(
            f"{name}: one target and thirty, over an interval",
            f"{one:.1f}× and {thirty:.1f}×",
            "2× and 5×",
            detail,
        )


@part
def checks():
    """Each call is on a new model, so it includes compiling from a warm disk cache."""
    for name in ("cars", "breslow", "warpbreaks", "mtcars", "non_centred"):
        entry = ROWS[name]
        calls = partial(pc.check_fit, **QUIET), partial(interval, entry)
        times = np.array([[seconds(call, entry.model()) for call in calls] for _ in range(2)])[1]
        title = f"`check_fit` on `{entry.source}`, over an interval"
        row(
            title,
            f"{times[0] / times[1]:.1f}×",
            "3× or less",
            "{:.1f} s against {:.1f}".format(*times),
        )
    model, peaks = pc.compile_model(models.linear(1_000, 3)), []
    for draws in (500, 2_000, 20_000):
        tracemalloc.start()
        pc.check_fit(model, draws=draws, **QUIET)
        peaks.append(1e-6 * tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    detail = f"{peaks[2]:.0f} MB against {peaks[1]:.0f}"
    row(
        "Its peak memory on 1,000 rows, at ten times the `draws`",
        f"{peaks[2] / peaks[1]:.1f}×",
        "",
        detail,
    )


@part
def band():
    """Each call is on a new model, so it includes compiling from a warm disk cache."""

    def call(build, statistic, points, pick=slice(None)):
        model = build()
        curve = pc.expected_outcome(model, {"x": np.linspace(-2, 2, points)})[pick]
        return seconds(pc.calibrate, model, None, statistic, quantities={"curve": curve}, **QUIET)

    calls = [("marginal_fab", 30, 20), ("max_lr", 30), ("max_wald", 30), ("max_lr", 300)]
    for name, build in (("logistic", models.dose_response), ("Normal", models.line)):
        times = np.array([[call(build, *each) for each in calls] for _ in range(3)])[1:]
        for band, other, target in ((1, 0, "5× or less"), (2, 0, ""), (3, 1, "10× or less")):
            ratio, middle = np.median(times[:, band] / times[:, other]), np.median(times, axis=0)
            title = "A {} `{}` band of {} points, over `{}`".format(
                name, *calls[band], calls[other][0]
            )
            row(title, f"{ratio:.1f}×", target, f"{middle[band]:.1f} s against {middle[other]:.1f}")


def growth(model):
    """Return the seconds that finding the structure and one refit take, and the peak memory."""
    analysis_of(pc.CompiledModel(model, latent="auto")).fit([PDR])  # It fills the disk cache.
    analysis = analysis_of(pc.CompiledModel(model, latent="auto"))
    fit = analysis.fit([PDR])
    find = partial(fit.problem.density.hierarchy.patterns, fit.problem.observed, analysis.context)
    times = np.median([(seconds(find), refit_seconds(PDR(fit), 50)) for _ in range(5)], axis=0)
    tracemalloc.start()
    find()
    room = fit.problem.density.layout.room(fit.problem.size)
    peak = tracemalloc.get_traced_memory()[1] + 8 * room
    tracemalloc.stop()
    return np.array([*times, peak])


def compare_growth(name, few, many):
    small, large = growth(few), growth(many)
    ratios = "{:.1f}× to find the structure, {:.1f}× a refit, {:.1f}× the memory"
    detail = "{:.2f} s, {:.2f} ms and {:.1f} MB".format(*large * [1, 1e3, 1e-6])
    row(name, ratios.format(*large / small), "12× or less", detail)


@part
def groups():
    for family, few, many in (
        ("Normal", [200], [2_000]),
        ("ZeroSumNormal", [200], [2_000]),
        ("Normal", [200, 10], [2_000, 10]),
        ("Normal", [200, 10], [2_000, 100]),
    ):
        pair = (models.grouped_normal(family, *sizes) for sizes in (few, many))
        compare_growth(f"{family} effects, {many} over {few}", *pair)


@part
def series():
    for kind in ("walk", "AR"):
        pair = (models.latent_series(kind, length) for length in (300, 3_000))
        compare_growth(f"A latent {kind} of 3,000 steps over 300", *pair)


def likelihood_ratios(model, point):
    """Return those of 200 data sets drawn at a point, and the seconds that each took."""
    fit = analysis_of(pc.CompiledModel(model, latent="auto")).fit([MarginalFAB])
    sampler, began = NullSampler(LikelihoodRatio(fit).roughly()).near(point), perf_counter()
    return sampler(point, new_seeds(np.random.default_rng(0), 200)), (perf_counter() - began) / 200


@part
def products():
    for name, model, point in (
        ("item response", ROWS["two_parameter_items"].model(), np.log([1, 0.5, 1 / np.e, 1.5])),
        ("spreads by group", models.spreads_by_group(), np.log([1, 0.5])),
    ):
        with patch.object(integrand, "find_products", return_value={}):
            laplace, slow = likelihood_ratios(model, point)
        ratios, quick = likelihood_ratios(model, point)
        means = f"{np.nanmean(ratios):.1f} against {np.nanmean(laplace):.1f}"
        detail = f"a refit in {quick / slow:.2f} of the time"
        row(f"Mean likelihood ratio, {name}: variational and Laplace", means, point.size, detail)


@part
def dask():
    from distributed import Client

    model = pc.compile_model(models.grouped_logistic(200), latent="auto")
    call, times, found = partial(pc.calibrate, model, None, "marginal_pdr", var_names="mu"), [], []
    for count in (1, 2):
        with Client(n_workers=count, threads_per_worker=1, dashboard_address=None) as client:
            call(draws=500, executor=client, **QUIET)  # Each worker compiles.
            bounds.forget()
            result = call(executor=client, **QUIET)["calibrated_marginal_pdr"]
        times.append(result.attrs["calibration_time"])
        found.append(result["calibrated"].values)
    np.testing.assert_array_equal(*found)
    detail = f"{times[1]:.0f} s against {times[0]:.0f}, with the same numbers"
    row("One interval, two Dask workers over one", f"{times[0] / times[1]:.2f}×", "1.5×", detail)


@part
def size():
    small, large = (
        seconds(pc.calibrate, compiled(models.location_scale, rows), **QUIET)
        for rows in (100, 1_000)
    )
    row(
        "Time at ten times the rows",
        f"{large / small:.1f}×",
        "12× or less",
        f"{large:.1f} s against {small:.1f}",
    )
    model = models.linear(500, 99)
    (
        pc.compile_model(model),
        pm.sample(5, tune=5, model=model, chains=1, nuts_sampler="pymc", **QUIET),
    )
    sampling, call = seconds(sample, model), seconds(pc.calibrate, model, **QUIET)
    detail = f"{call:.1f} s against {sampling:.1f}"
    row(
        "100 parameters and 500 rows, over `pm.sample`",
        f"{call / sampling:.1f}×",
        "20× or less",
        detail,
    )


@part
def memory():
    compiled(paper_model)
    usual, more = (in_new_process("memory", 0, draws) for draws in (10_000, 100_000))
    row(
        "Peak memory at ten times the `draws`",
        f"{more / usual:.2f}×",
        "1.1× or less",
        f"{more:.2f} GB against {usual:.2f}",
    )
    peak = in_new_process("memory", 100_000, 500)
    row("Peak memory at 100,000 rows", f"{peak:.2f} GB", "under 1.5 GB", "500 draws")


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--child", nargs="+", help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.child:
        print(json.dumps(child(*flags.child)))
    else:
        print(f"PyMC {pm.__version__}\n\n| Measure | Result | Target | Detail |\n|---|---|---|---|")
        with one_blas_thread:
            for name in flags.parts or PARTS:
                PARTS[name]()

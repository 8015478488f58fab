"""Other ways to do the same refits. Each function returns seconds for one refit."""

import shutil
import subprocess
from time import perf_counter

import numpy as np
import pymc as pm
from scipy import optimize


def _with_outcome(design, outcome):
    with pm.Model() as model:
        beta = pm.StudentT("beta", nu=5, sigma=25, shape=design.shape[1])
        gamma = pm.StudentT("gamma", nu=5, sigma=25, shape=design.shape[1])
        y = pm.Data("outcome", outcome)
        pm.Normal("y", design @ beta, pm.math.exp(design @ gamma), observed=y)
    return model


def _simulate(design, point, rng, count):
    beta, gamma = np.split(point, 2)
    return rng.normal(design @ beta, np.exp(design @ gamma), (count, len(design)))


def scipy_baseline(design, outcome, point):
    """Return a timer of L-BFGS-B on `model.logp_dlogp_function()`, started at the point."""
    model, rng = _with_outcome(design, outcome), np.random.default_rng(0)
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})

    def loss(at):
        value, gradient = function(at)
        return -value, -gradient

    def timed(count=100):
        began = perf_counter()
        for y in _simulate(design, point, rng, count):
            model["outcome"].set_value(y)
            optimize.minimize(loss, point, jac=True, method="L-BFGS-B")
        return (perf_counter() - began) / count

    timed(2)
    return timed


def find_map(design, outcome, point, count=4):
    """Time the loop that a user would write today."""
    model = _with_outcome(design, outcome)
    start, times = dict(zip(("beta", "gamma"), np.split(point, 2), strict=True)), []
    for y in _simulate(design, point, np.random.default_rng(0), count + 1):
        began = perf_counter()
        pm.set_data({"outcome": y}, model=model)
        pm.find_MAP(start=start, model=model, progressbar=False)
        times.append(perf_counter() - began)
    return np.mean(times[1:])


def jax_vmap(design, point, basis, count=2000):
    """Time `jax.vmap` of JAX's BFGS, given our whitening and a tolerance as loose as ours."""
    import jax
    import jax.numpy as jnp
    from jax.scipy.optimize import minimize

    jax.config.update("jax_enable_x64", True)

    def loss(local, y):
        theta = point + local @ basis
        mean, log_sd = design @ theta[:5], design @ theta[5:]
        prior = 3 * jnp.log1p((theta / 25) ** 2 / 5).sum()
        return prior + jnp.sum(log_sd + (y - mean) ** 2 * jnp.exp(-2 * log_sd) / 2)

    def refit(y):
        return minimize(
            loss, jnp.zeros(point.size), (y,), method="BFGS", options={"gtol": 0.02}
        ).fun

    rng, times = np.random.default_rng(0), []
    batched = jax.jit(jax.vmap(refit))
    for size in (16, 128):  # A batch runs until its slowest member ends, so small ones can win.
        batched(_simulate(design, point, rng, size)).block_until_ready()
        began = perf_counter()
        for _ in range(count // size):
            batched(_simulate(design, point, rng, size)).block_until_ready()
        times.append((perf_counter() - began) / (count // size * size))
    return min(times)


_LME4 = {
    "sleepstudy": "lmer(Reaction ~ Days + (Days | Subject), sleepstudy)",
    "cbpp": "glmer(cbind(incidence, size-incidence) ~ I(period != 1) + (1|herd), cbpp, binomial)",
}


def lme4_bootstrap(data):
    """Time a whole `confint` of 500 simulations. None means that R or lme4 is not installed."""
    timed = "cat(system.time(confint(fit, 'beta_', method = 'boot'))[['elapsed']])"
    command = [shutil.which("Rscript"), "-e", f"library(lme4); fit <- {_LME4[data]}; {timed}"]
    done = command[0] and subprocess.run(command, capture_output=True, check=False)
    return float(done.stdout.split()[-1]) if done and not done.returncode else None

"""Coverage of prediction intervals, beside the posterior predictive's and Higgins's formula.

The data and the targets are drawn here with NumPy, apart from the package's simulator. So are the
posterior predictive draws, from a grid over each model's two parameters.
"""

import warnings
from functools import partial

import numpy as np
import pymc as pm
import study
from scipy import special, stats

import pymc_calibrate as pm_calibrate

DRAWS = 4_000


def grid_draws(rng, log_density, first, second):
    """Draw two parameters, whose log posterior is given on an even grid."""
    pairs = np.stack(np.meshgrid(first, second), axis=-1).reshape(-1, 2)
    return rng.choice(pairs, DRAWS, p=special.softmax(log_density(*pairs.T))).T


def higgins(y, errors):
    """Return the t interval with DerSimonian and Laird's estimate of the variance."""
    weights = errors**-2
    excess = weights @ (y - np.average(y, weights=weights)) ** 2 - (y.size - 1)
    variance = max(0, excess / (weights.sum() - weights @ weights / weights.sum()))
    weights = 1 / (errors**2 + variance)
    spread = np.sqrt(variance + 1 / weights.sum())
    return stats.t.interval(0.95, y.size - 2, np.average(y, weights=weights), spread)


def new_study(count, true_tau, true_mu=0.3, widths=(2, 1)):
    errors = np.linspace(0.1, 0.4, count)
    mu, tau = pm.Normal("mu", 0, widths[0]), pm.HalfNormal("tau", widths[1])
    pm.Normal("y", pm.Normal("effects", mu, tau, shape=count), errors, observed=np.zeros(count))
    pm.Normal("target", mu, tau)

    def draw(rng):
        y = rng.normal(true_mu, np.hypot(errors, true_tau))

        def log_density(mu, tau):
            prior = stats.norm.logpdf([mu, tau], 0, np.c_[[*widths]]).sum(axis=0)
            return prior + stats.norm.logpdf(y, mu[:, None], np.hypot(errors, tau[:, None])).sum(1)

        sample = rng.normal(
            *grid_draws(rng, log_density, np.linspace(-2, 3, 200), np.linspace(0.005, 3, 150))
        )
        return y, rng.normal(true_mu, true_tau), sample, {"Higgins": higgins(y, errors)}

    return draw, {}


def fitted_group():
    odds = pm.Normal("mu", 0, 1.5) + pm.HalfNormal("tau", 1) * pm.Normal("z", shape=8)
    pm.Binomial("y", 12, logit_p=odds, observed=np.zeros(8))
    pm.Deterministic("target", pm.math.sigmoid(odds[0]))
    nodes = np.linspace(-5, 5, 101)

    def draw(rng):
        chances = special.expit(rng.normal(-0.5, 1.2, 8))
        y = rng.binomial(12, chances)

        def joint(mu, tau, count):
            chance = special.expit(mu[:, None] + tau[:, None] * nodes)
            return chance**count * (1 - chance) ** (12 - count) * np.exp(-(nodes**2) / 2)

        def log_density(mu, tau):
            return (
                sum(np.log(joint(mu, tau, count).sum(1)) for count in y)
                - (mu**2 / 2.25 + tau**2) / 2
            )

        mu, tau = grid_draws(rng, log_density, np.linspace(-3, 2, 50), np.linspace(0.04, 3.5, 45))
        picked = np.argmax(
            np.log(joint(mu, tau, y[0])) + rng.gumbel(size=(DRAWS, nodes.size)), axis=1
        )
        return y, chances[0], special.expit(mu + tau * nodes[picked]), {}

    return draw, {"var_names": "target"}


def new_count():
    mean, size = pm.LogNormal("mean", 1, 2), pm.Exponential("size", 0.5)
    pm.NegativeBinomial("y", mu=mean, alpha=size, observed=np.ones(15))

    def draw(rng):
        *y, target = rng.negative_binomial(1.5, 1.5 / (1.5 + 12), 16)

        def log_density(first, second):
            mean, size = np.exp([first, second])[..., None]
            prior = stats.norm.logpdf(first, 1, 2) + second - size[:, 0] / 2
            return prior + stats.nbinom.logpmf(y, size, size / (size + mean)).sum(axis=1)

        mean, size = np.exp(
            grid_draws(rng, log_density, np.linspace(0.5, 4.5, 60), np.linspace(-2, 3, 60))
        )
        return np.array(y), target, rng.negative_binomial(size, size / (size + mean)), {}

    return draw, {}


CELLS = {
    **{
        f"{count}-studies-{tau}": partial(new_study, count, tau)
        for count in (5, 15)
        for tau in (0, 0.15, 0.6)
    },
    "fitted-group": fitted_group,
    "new-count": new_count,
    "conflict": partial(new_study, 10, 0.6, 1.0, (0.3, 0.15)),
}


def replicate(compiled, draw, options, flags, index):
    """Return whether each method's 95% interval covers, and its width."""
    y, target, sample, ends = draw(np.random.default_rng([flags.seed, index]))
    options = {"draws": flags.draws, "cores": flags.cores, "random_seed": index, **options}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pm_calibrate.CalibrationWarning)
        table = pm_calibrate.prediction_intervals(compiled, {"y": y}, progressbar=False, **options)
    ends["Posterior"] = np.quantile(sample, [0.025, 0.975], method="inverted_cdf")
    ends["Calibrated"] = table.iloc[0][["lower", "upper"]].to_numpy()
    covered = {name: 100.0 * (low <= target <= high) for name, (low, high) in ends.items()}
    widths = {f"{name} width": float(high - low) for name, (low, high) in ends.items()}
    return covered | widths | {"Warned": 100.0 * bool(caught)}


if __name__ == "__main__":
    parser = study.parser(__doc__)
    parser.add_argument("--cells", nargs="+", choices=CELLS, default=list(CELLS))
    parser.set_defaults(replications=256, draws=1000)
    flags = parser.parse_args()
    for name in flags.cells:
        with pm.Model() as model:
            draw, options = CELLS[name]()
        one = partial(
            replicate, pm_calibrate.compile_model(model, latent="auto"), draw, options, flags
        )
        records = study.repeated(one, f"prediction-{name}", flags)
        widths = records.filter(like="width")
        found = (
            records.drop(columns=widths).mean().round(1).to_dict()
            | widths.median().round(2).to_dict()
        )
        print(name, found, flush=True)

"""Study 1 of Liu, Williams and Hannig: coverage in Gaussian location-scale regression."""

import numpy as np
import pymc as pm
import study

ROWS = 100
PRIOR_SCALES = {"strong": 0.5, "weak": 25.0}


def draw_design(rng, m):
    """Return a constant beside Normal predictors that all correlate at 0.3."""
    correlated = np.sqrt(0.7) * rng.normal(size=(ROWS, m - 1))
    correlated += np.sqrt(0.3) * rng.normal(size=(ROWS, 1))
    return np.column_stack([np.ones(ROWS), correlated])


def build_model(m, prior):
    with pm.Model() as model:
        design = pm.Data("X", draw_design(np.random.default_rng(0), m))
        beta = pm.StudentT("beta", nu=5, sigma=PRIOR_SCALES[prior], shape=m)
        gamma = pm.StudentT("gamma", nu=5, sigma=PRIOR_SCALES[prior], shape=m)
        observations = pm.Data("observations", np.zeros(ROWS))
        pm.Normal("y", design @ beta, pm.math.exp(design @ gamma), observed=observations)
    return model


def scenario(number, m):
    """Return the function that draws a replication's design and coefficients."""

    def truth(rng):
        if number == 1:
            beta, gamma = rng.normal(0, 1, m), rng.normal(0, 0.2, m)
        elif number == 2:
            beta, gamma = np.ones(m), np.full(m, 0.2)
        else:
            beta, gamma = 0.5 * rng.standard_t(5, (2, m))
        return {"X": draw_design(rng, m), "beta": beta, "gamma": gamma}

    return truth


def main(arguments=None):
    parser = study.parser(__doc__)
    parser.add_argument("--m", type=int, default=3, help="design variables; the paper has 3 and 10")
    parser.add_argument("--scenario", type=int, choices=[1, 2, 3], default=2)
    parser.add_argument("--prior", choices=PRIOR_SCALES, default="weak")
    flags = parser.parse_args(arguments)
    study.run(
        f"study1-m{flags.m}-scenario{flags.scenario}-{flags.prior}",
        build_model(flags.m, flags.prior),
        scenario(flags.scenario, flags.m),
        ["beta[0]", "beta[1]", "gamma[0]", "gamma[1]"],
        flags,
    )


if __name__ == "__main__":
    main()

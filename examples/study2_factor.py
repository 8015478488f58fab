"""Study 2 of Liu, Williams and Hannig: coverage in a one-factor model.

The data are the cross-product matrix of 100 respondents. The paper's ζ and ω are the logarithms
of `first_loading` and `unique_sd`, which is the scale on which they are calibrated.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import study

RESPONDENTS = 100
PRIOR_SCALES = {"strong": 1.0, "weak": 25.0}


def build_model(m, prior):
    scale = PRIOR_SCALES[prior]
    with pm.Model() as model:
        first = pm.HalfStudentT("first_loading", nu=5, sigma=scale, initval=0.5)
        others = pm.StudentT(
            "loadings", nu=5, sigma=scale, shape=m - 1, initval=np.full(m - 1, 0.5)
        )
        unique = pm.HalfStudentT("unique_sd", nu=5, sigma=scale, shape=m, initval=np.ones(m))
        loadings = pt.concatenate([first[None], others])
        covariance = pt.outer(loadings, loadings) + unique**2 * np.eye(m)
        observations = pm.Data("observations", (RESPONDENTS - 1) * (0.3 + 0.7 * np.eye(m)))
        pm.Wishart("cross_products", RESPONDENTS - 1, covariance, observed=observations)
    return model


def scene(number, m):
    """Return the function that draws a replication's parameters from its communalities."""

    def truth(rng):
        communality = (
            rng.uniform(0.2, 0.8, m) if number == 1 else np.full(m, {2: 0.3, 3: 0.7}[number])
        )
        first, *others = np.sqrt(communality)
        return {"first_loading": first, "loadings": others, "unique_sd": np.sqrt(1 - communality)}

    return truth


def main(arguments=None):
    parser = study.parser(__doc__)
    parser.add_argument("--m", type=int, default=5, help="responses; the paper has 5 and 15")
    parser.add_argument("--scene", type=int, choices=[1, 2, 3], default=2)
    parser.add_argument("--prior", choices=PRIOR_SCALES, default="weak")
    flags = parser.parse_args(arguments)
    study.run(
        f"study2-m{flags.m}-scene{flags.scene}-{flags.prior}",
        build_model(flags.m, flags.prior),
        scene(flags.scene, flags.m),
        ["first_loading", "loadings[0]", "unique_sd[0]", "unique_sd[1]"],
        flags,
        information="expected",
    )


if __name__ == "__main__":
    main()

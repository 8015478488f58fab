"""Coverage in a logistic regression on 30 rows, whose prior pulls against a strong effect."""

import numpy as np
import pymc as pm
import study

ROWS = 30
DOSES = np.linspace(-2, 2, ROWS)
TRUTH = {"intercept": 0.5, "slope": 2.0}


def build_model():
    with pm.Model() as model:
        intercept, slope = pm.Normal("intercept", 0, 1.5), pm.Normal("slope", 0, 1)
        observations = pm.Data("observations", np.arange(ROWS) % 2)
        pm.Bernoulli("y", logit_p=intercept + slope * DOSES, observed=observations)
    return model


def main(arguments=None):
    flags = study.parser(__doc__).parse_args(arguments)
    study.run("logistic", build_model(), lambda _: dict(TRUTH), list(TRUTH), flags)


if __name__ == "__main__":
    main()

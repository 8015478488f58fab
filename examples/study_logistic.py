"""Coverage in a logistic regression on 30 rows, whose prior pulls against a strong effect."""

import numpy as np
import pymc as pm
import study

ROWS = 30


def build_model():
    dose = np.linspace(-2, 2, ROWS)
    with pm.Model() as model:
        intercept, slope = pm.Normal("intercept", 0, 1.5), pm.Normal("slope", 0, 1)
        observations = pm.Data("observations", np.arange(ROWS) % 2)
        pm.Bernoulli("y", logit_p=intercept + slope * dose, observed=observations)
    return model


def main(arguments=None):
    flags = study.parser(__doc__).parse_args(arguments)
    truth = {"intercept": 0.5, "slope": 2.0}
    study.run("logistic", build_model(), lambda _: dict(truth), list(truth), flags)


if __name__ == "__main__":
    main()

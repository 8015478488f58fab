"""Coverage of `marginal_fab` under priors that are right, that conflict, and that shrink."""

import numpy as np
import pymc as pm
import study
from study_untidy import conflict, separating

_rng = np.random.default_rng(7)
DESIGN = _rng.normal(size=(20, 4)) + 0.5 * _rng.normal(size=(20, 1))


def right_prior():
    mean = DESIGN @ pm.Normal("b", 0, 0.25, shape=4)
    pm.Normal("y", mean, pm.LogNormal("sigma", 0, 0.3), observed=np.zeros(20))
    return "prior", ["b[0]", "sigma"], {}


def horseshoe():
    scales = pm.HalfCauchy("overall", 0.5) * pm.HalfCauchy("each", 1, shape=4)
    weights = pm.Deterministic("b", scales * pm.Normal("unit", shape=4))
    pm.Normal("y", DESIGN @ weights, pm.HalfNormal("sigma", 2), observed=np.zeros(20))
    truth = {"overall": 0.5, "each": [4, 1, 1, 1], "unit": [1, 0, 0, 0.5], "sigma": 1.0}
    return truth, ["b[0]", "b[1]"], {}


def lasso():
    mean = DESIGN @ pm.Laplace("b", 0, 0.1, shape=4)
    pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=np.zeros(20))
    return {"b": [2, 0, 0, 0.25], "sigma": 1.0}, ["b[0]", "b[1]"], {}


CELLS = {cell.__name__: cell for cell in (right_prior, conflict, horseshoe, lasso, separating)}


if __name__ == "__main__":
    study.run_cells(__doc__, CELLS, "marginal_fab", "fab-")

"""Coverage where random effects multiply one another, so that the integral is variational."""

import numpy as np
import pymc as pm
import study

AUTO = {"latent": "auto"}


def raters():
    slopes = 1 + pm.HalfNormal("spread", 0.5) * pm.Normal("z", shape=(12, 1))
    quality = pm.Normal("quality", 0, pm.HalfNormal("scale", 3), shape=12)
    scores = np.outer(np.linspace(0.7, 1.3, 12), np.arange(12) - 5) + np.eye(12)
    pm.Normal("y", slopes * quality, 1, observed=scores)
    return {"spread": 0.25, "scale": 2.0}, ["spread", "scale"], AUTO


def items():
    slopes = pm.LogNormal("slope", 0, pm.HalfNormal("spread", 0.5), shape=(15, 1))
    ability = pm.Normal("ability", 0, pm.HalfNormal("scale", 3), shape=15)
    right = np.add.outer(np.arange(15) % 2, np.arange(15) % 5)
    pm.Binomial("y", 5, logit_p=slopes * ability, observed=right)
    return {"spread": 0.3, "scale": 1.0}, ["spread"], AUTO


def spreads_by_group():
    scales = pm.LogNormal("scales", pm.Normal("mean", 0, 2), pm.HalfNormal("spread", 1), shape=15)
    y = np.sin(np.arange(90).reshape(6, 15) ** 2) * np.arange(1, 16)
    pm.Normal("y", scales * pm.Normal("z", shape=(6, 15)), 0.5, observed=y)
    return {"mean": 0.0, "spread": 0.5}, ["mean", "spread"], AUTO


CELLS = {cell.__name__: cell for cell in (raters, items, spreads_by_group)}

if __name__ == "__main__":
    study.run_cells(__doc__, CELLS, "marginal_fab")

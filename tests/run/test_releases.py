"""What each release's own code writes is opened, extended and resumed."""

import io
import os
import subprocess
import sys
import tarfile

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support import QUICK, TESTS, group, regression, regression_model

import pymc_calibrate as pc

STUDY = {
    "statistic": ["pdr", "marginal_wald"],
    "var_names": "contrast",
    "replications": 6,
    "truth": {"beta": 1.0, "sigma": 1.0},
    **QUICK,
}
OPENING = """
import pickle, pymc_calibrate as pc
assert "release" in pc.__file__
model = pickle.load(open("model.pickle", "rb"))
"""
SCRIPT = f"""
result = pc.calibrate(model, None, "marginal_pdr", var_names="beta", **{QUICK})
result.to_netcdf("result.nc")
pc.summary(result, ci_prob=0.9).to_csv("summary.csv")
pc.check_coverage(model, checkpoint="study.jsonl", **{STUDY})
"""


def run_release(release, tmp_path, model, script):
    root = TESTS.parent
    archive = subprocess.run(
        ["git", "archive", release, "pymc_calibrate"], cwd=root, capture_output=True
    )
    if archive.returncode:
        pytest.skip("This copy has no git history.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path / "release", filter="data")
    (tmp_path / "model.pickle").write_bytes(cloudpickle.dumps(model))
    subprocess.run(
        [sys.executable, "-c", OPENING + script],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "release")},
        check=True,
    )


@pytest.mark.slow
@pytest.mark.parametrize("release", ["336a722", "957f6f0"])
def test_a_releases_result_and_checkpoint(release, tmp_path):
    run_release(release, tmp_path, regression_model(), SCRIPT)
    result = az.from_netcdf(tmp_path / "result.nc")
    pc.calibrate(regression(), result, "marginal_pdr", var_names="sigma", **QUICK)
    assert group(result, "marginal_pdr").sizes["parameter"] == 4
    before = pd.read_csv(tmp_path / "summary.csv", index_col=0)
    np.testing.assert_allclose(
        pc.summary(result, ci_prob=0.9).loc[before.index, before.columns], before
    )
    for plot in (pc.plot_contour, pc.plot_intervals):
        assert "calibrated" in plot(az.from_netcdf(tmp_path / "result.nc"), backend="none").viz

    path = tmp_path / "study.jsonl"
    kept = "".join(path.read_text().splitlines(keepends=True)[:4])
    path.write_text(kept)
    study = pc.check_coverage(regression(), checkpoint=path, **STUDY)
    assert path.read_text().startswith(kept)
    assert np.isfinite(study["coverage"]["possibility"]).all()
    assert study["coverage"].sizes["replication"] == 6


@pytest.mark.slow
def test_a_model_whose_fit_has_changed_still_owns_its_checkpoint(tmp_path):
    with pm.Model() as model:
        odds = pm.Normal("odds", pm.Normal("mu"), 1.0, shape=12)
        pm.Binomial("y", 5, logit_p=odds, observed=np.arange(12) % 6)
    options = {
        "statistic": "pdr",
        "latent": "auto",
        "replications": 3,
        "truth": {"mu": 0.0},
        **QUICK,
    }
    script = f"pc.check_coverage(model, checkpoint='study.jsonl', **{options})"
    run_release("957f6f0", tmp_path, model, script)
    kept = (path := tmp_path / "study.jsonl").read_text()
    assert (
        pc.check_coverage(model, checkpoint=path, **options)["coverage"].sizes["replication"] == 3
    )
    assert path.read_text() == kept

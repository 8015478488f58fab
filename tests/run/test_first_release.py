"""What the first release's own code writes is opened, extended and resumed."""

import io
import os
import subprocess
import sys
import tarfile

import arviz as az
import numpy as np
import pandas as pd
import pytest
from support import QUICK, TESTS, group, regression

import pymc_calibrate as pc

RELEASE = "336a722"
STUDY = {
    "statistic": ["pdr", "marginal_wald"],
    "var_names": "contrast",
    "replications": 6,
    "truth": {"beta": 1.0, "sigma": 1.0},
    **QUICK,
}
SCRIPT = f"""
import pymc_calibrate as pc, support
assert "release" in pc.__file__
result = pc.calibrate(support.regression(), None, "marginal_pdr", var_names="beta", **{QUICK})
result.to_netcdf("result.nc")
pc.summary(result, ci_prob=0.9).to_csv("summary.csv")
pc.check_coverage(support.regression(), checkpoint="study.jsonl", **{STUDY})
"""


@pytest.mark.slow
def test_the_first_releases_result_and_checkpoint(tmp_path):
    root = TESTS.parent
    archive = subprocess.run(
        ["git", "archive", RELEASE, "pymc_calibrate"], cwd=root, capture_output=True
    )
    if archive.returncode:
        pytest.skip("This copy has no git history.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path / "release", filter="data")
    paths = os.pathsep.join(map(str, [tmp_path / "release", root / "tests", root / "examples"]))
    subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": paths},
        check=True,
    )

    result = az.from_netcdf(tmp_path / "result.nc")
    pc.calibrate(regression(), result, "marginal_pdr", var_names="sigma", **QUICK)
    assert group(result, "marginal_pdr").sizes["parameter"] == 4
    before = pd.read_csv(tmp_path / "summary.csv", index_col=0)
    np.testing.assert_allclose(
        pc.summary(result, ci_prob=0.9).loc[before.index, before.columns], before
    )

    path = tmp_path / "study.jsonl"
    kept = "".join(path.read_text().splitlines(keepends=True)[:4])
    path.write_text(kept)
    study = pc.check_coverage(regression(), checkpoint=path, **STUDY)
    assert path.read_text().startswith(kept)
    assert np.isfinite(study["coverage"]["possibility"]).all()
    assert study["coverage"].sizes["replication"] == 6

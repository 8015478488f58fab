"""When failed refits are worth a warning."""

import pytest

from pymc_calibrate import CalibrationWarning
from pymc_calibrate.core.calibration.calibrator import Anchor
from pymc_calibrate.core.statistics.null import Tally
from pymc_calibrate.run.diagnostics import warn_of_anchors


@pytest.mark.parametrize(
    ("exceedances", "failures", "warns"),
    [(200, 20, True), (9_800, 20, False), (9_800, 2_000, True), (10_000, 10_000, True)],
)
def test_failures_warn_if_leaving_them_out_would_move_the_value(
    exceedances, failures, warns, recwarn
):
    warn_of_anchors({"x": [Anchor(1.0, Tally(exceedances, failures, 10_000))]}, 0.0)
    assert [item.category for item in recwarn] == [CalibrationWarning] * warns

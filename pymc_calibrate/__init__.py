"""Calibrate PyMC credible regions so that they cover the truth as often as they claim.

The method is that of Liu, Williams and Hannig, *Calibrating Bayesian Inference*.
"""

from pymc_calibrate.calibration import calibrate, compile_model
from pymc_calibrate.checking import check_fit
from pymc_calibrate.core.search.settings import SPRSA
from pymc_calibrate.coverage import check_coverage
from pymc_calibrate.errors import CalibrationError, CalibrationWarning
from pymc_calibrate.estimates import possibility, pvalue
from pymc_calibrate.everyday import hypothesis_test, intervals
from pymc_calibrate.model.compiled import CompiledModel
from pymc_calibrate.planning import calibrate_rule, power, sample_size
from pymc_calibrate.prediction import expected_outcome, prediction_intervals
from pymc_calibrate.results.container import package_version as _package_version
from pymc_calibrate.results.coverage import coverage_summary, plot_coverage
from pymc_calibrate.results.estimate import Estimate
from pymc_calibrate.results.plans import RuleCalibration, SampleSize
from pymc_calibrate.results.plots.band import plot_band
from pymc_calibrate.results.plots.contour import plot_contour
from pymc_calibrate.results.plots.fit import plot_fit
from pymc_calibrate.results.plots.intervals import plot_intervals
from pymc_calibrate.results.plots.power import plot_power
from pymc_calibrate.results.summary import summary
from pymc_calibrate.run.planning.rules import PosteriorRule, SignificanceRule

__version__ = _package_version()

__all__ = [
    "SPRSA",
    "CalibrationError",
    "CalibrationWarning",
    "CompiledModel",
    "Estimate",
    "PosteriorRule",
    "RuleCalibration",
    "SampleSize",
    "SignificanceRule",
    "calibrate",
    "calibrate_rule",
    "check_coverage",
    "check_fit",
    "compile_model",
    "coverage_summary",
    "expected_outcome",
    "hypothesis_test",
    "intervals",
    "plot_band",
    "plot_contour",
    "plot_coverage",
    "plot_fit",
    "plot_intervals",
    "plot_power",
    "possibility",
    "power",
    "prediction_intervals",
    "pvalue",
    "sample_size",
    "summary",
]

"""The statistics, one in each file, and their null distributions."""

from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.core.statistics.marginal_fab import MarginalFAB
from pymc_calibrate.core.statistics.marginal_pdr import MarginalPDR
from pymc_calibrate.core.statistics.marginal_wald import MarginalWald
from pymc_calibrate.core.statistics.max_lr import MaxLR
from pymc_calibrate.core.statistics.max_wald import MaxWald
from pymc_calibrate.core.statistics.one_tail import LowerBound, UpperBound
from pymc_calibrate.core.statistics.pdr import PDR
from pymc_calibrate.core.statistics.wald import Wald

STATISTICS: dict[str, type[Statistic]] = {
    statistic.name: statistic
    for statistic in (MarginalFAB, MarginalPDR, MarginalWald, MaxLR, MaxWald, PDR, Wald)
}
"""Those that users can name, in the order in which `summary` looks for their groups."""

BOUNDS: dict[str, type[Statistic]] = {kind.name: kind for kind in (LowerBound, UpperBound)}
"""Those behind one-sided bounds, which `intervals` chooses by its `side`."""

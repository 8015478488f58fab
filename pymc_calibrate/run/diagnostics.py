"""Puts what the numerical code found into words that name variables and remedies."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from pymc_calibrate.core.calibration.contour import LAST_LEVEL
from pymc_calibrate.core.checks.score import ScoreCheck
from pymc_calibrate.core.fitting.estimators import MLE, Estimator
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.fitting.mode import NoModeError
from pymc_calibrate.core.geometry.space import Bound
from pymc_calibrate.core.levels import Anchor
from pymc_calibrate.core.statistics.base import Statistic
from pymc_calibrate.errors import CalibrationError, listing, warn
from pymc_calibrate.model.bounds import rejected_bounds
from pymc_calibrate.model.graph.censoring import REWRITE
from pymc_calibrate.model.graph.hierarchy import group_effects, latent_advice
from pymc_calibrate.model.graph.leaks import survival_as_counts
from pymc_calibrate.model.graph.source import Source, Values
from pymc_calibrate.model.program import Program

LEVEL = 0.05
"""The level at which a result's usefulness is judged."""

COSTLY = LEVEL / 3.0
"""A share of that level whose loss shows plainly in an interval's width."""


_log = logging.getLogger("pymc.calibrate")


def _impossible_terms(program: Program, values: Values) -> list[str]:
    flat = program.flat
    try:
        with np.errstate(all="ignore"):
            terms = program.evaluate_terms(flat.dataset_of(values), flat.context_of(values))
    except (ValueError, IndexError, AssertionError, np.linalg.LinAlgError):
        return []
    return [
        str(key.name)
        for key, term in zip(program.terms, terms, strict=True)
        if not np.isfinite(term)
    ]


def failure_remedy(fit: Fit) -> str:
    """Say what makes refits fail, and what helps."""
    causes = (
        "Refits fail at kinks, in funnels, on numbers too large to fit and where a quantity is "
        "undefined, as a log is below zero."
    )
    if fit.is_mle:  # Its priors play no part.
        return f"{causes} A smoother or simpler likelihood or quantity helps."
    return (
        f"{causes} Smooth, proper priors with fixed scales help. With a shrinkage prior, such as a "
        "lasso or a horseshoe, use statistic='marginal_fab'."
    )


def no_mode_error(
    error: NoModeError, program: Program, values: Values, estimator: Estimator, other: bool
) -> CalibrationError:
    """Explain why the observed data have no regular mode, and whether the `other` fit finds one."""
    mle = estimator == MLE
    names = listing(program.flat.owners(error.coordinates) or program.free_names)
    if error.defect == "invalid":
        if impossible := _impossible_terms(program, values):
            return CalibrationError(
                f"The log density of {listing(impossible)} is not finite at any starting point. "
                "Check that the data lie within the distribution's support and that its "
                "parameters are valid, with model.debug(), or pass the result of pm.sample."
            )
        if program.has_effects:
            latent = listing(rv.name for rv in program.source.latent)
            return CalibrationError(
                f"The latent variables {latent} have no smooth mode at any starting point, so they "
                "cannot be integrated out. Give them a smooth distribution, such as Normal."
            )
        return CalibrationError(
            f"The log density has no finite gradient in {names} at any starting point. Look for a "
            "log, root or power of zero, also in the unused branch of a switch."
        )
    advice = latent_advice(program.source)
    hierarchy = f" {advice}" if advice else ""
    if program.source.latent and not program.options.jacobian:
        hierarchy += " With jacobian=True a group scale's mode stays above zero."
    density = "likelihood, which marginal_fab fits," if mle else "posterior"
    sizes = program.flat.parameters.size, program.flat.outcomes.size
    crowded = " It has {} parameters for {} observations.".format(*sizes) * (sizes[0] >= sizes[1])
    cause, remedy = {
        "runaway": (
            f"The {density} has no finite mode: its density keeps rising as {names} runs away, as "
            "with a scale that collapses.",
            "A proper prior that rules out the limit gives the posterior a mode.",
        ),
        "unidentified": (
            f"The parameters {names} are not identified: the Hessian is singular at the best "
            "point found from several starts.",
            "Remove the redundant parameter, or give it a proper prior.",
        ),
        "rough": (
            f"The {density} has no smooth mode in {names}: its highest point is a kink or lies on "
            "a bound, so there is no Hessian to refit with.",
            "Write a hinge as pm.math.maximum(x - knot, 0), which is rounded for the fits. "
            "Otherwise use smooth densities and functions (StudentT for Laplace, softplus for a "
            "hinge), and bounds that do not depend on the parameters.",
        ),
    }[error.defect]
    if other:
        remedy = (
            "The posterior has a mode, so call calibrate and use statistic='marginal_pdr'."
            if mle
            else f"{remedy} The likelihood has a mode, so statistic='marginal_fab' also works."
        )
    elif mle and error.defect != "rough":  # No prior helps the likelihood to a mode.
        remedy = (
            "Simplify the model, or call calibrate and use statistic='marginal_pdr' with smooth, "
            "proper priors."
        )
    return CalibrationError(f"{cause}{crowded * mle}{hierarchy} {remedy}")


def warn_of_hierarchy(source: Source, fit: Fit) -> None:
    """Say which argument a model that looks hierarchical lacks."""
    if advice := hierarchy_advice(source, fit):
        shrinkage = (
            " If they are coefficients under a shrinkage prior, use statistic='marginal_fab'."
        )
        warn(
            "This model looks hierarchical, but its random effects are being calibrated as fixed "
            "parameters, so whatever differs between groups alone gets a very wide interval, or "
            f"a p-value of 1. {advice}{'' if fit.is_mle else shrinkage}"
        )


def hierarchy_advice(source: Source, fit: Fit) -> str | None:
    """Return `latent_advice`, unless the effects are shrunk coefficients in a likelihood."""
    return None if fit.is_mle and not group_effects(source) else latent_advice(source)


def warn_of_data(program: Program, values: Values, fit: Fit) -> None:
    """Say where the data belie the model: beyond a prior's bound, or as survival times."""
    for label, bound, beyond, p_value in rejected_bounds(program, values, fit):
        warn(
            f"The data reject the prior's bound on '{label}': the likelihood is higher at "
            f"{beyond:.3g} than at the bound, {round(bound, 9) + 0.0:.3g} (p = {p_value:.1g}). The "
            "guarantee holds only if the truth lies within the prior's support, so the intervals "
            f"of other parameters may be wrong too. Give '{label}' a prior that allows such values."
        )
    drawn = program.options.simulator is None
    for name in survival_as_counts(program.flat, values, fit.point) if drawn else ():
        warn(
            f"'{name}' looks like survival data written as Poisson events: no count is above 1, "
            "and events go with short exposures. If an exposure ends at its event, it is part of "
            "the outcome, simulated subjects have several events, and the results have no "
            f"guarantee. Write the times as one {REWRITE}."
        )


def refuse_simulator(check: ScoreCheck, program: Program) -> None:
    """Refuse a simulator whose data do not follow the likelihood."""
    observed = listing(rv.name for rv in program.source.observed)
    own = program.options.simulator is not None
    remedy = (
        "Correct the simulator"
        if own
        else "Correct its random= or dist=, drop any weights, or pass simulator="
    )
    if check.impossible > 0.05:
        drawing = getattr(program.simulator, "complete", program.simulator)
        cause = getattr(getattr(drawing, "uncensored", drawing), "last_error", None)
        said = f" Drawing raised: {str(cause).splitlines()[0]}" if cause else ""
        raise CalibrationError(
            f"{check.impossible:.0%} of the data sets simulated for {observed} at the MAP could "
            f"not be drawn or are impossible under the likelihood. {remedy}. For pm.Truncated, "
            f"raise max_n_steps.{said}"
        )
    if check.biased:
        names = program.flat.owners(check.biased) or [rv.name for rv in program.source.latent]
        message = (
            f"The data simulated for {observed} do not follow the likelihood: the score of "
            f"{listing(names)} does not average zero."
        )
        if not (own and program.source.latent):
            raise CalibrationError(f"{message} {remedy}.")
        warn(f"{message} Either the simulator is wrong or the integral over the effects is poor.")
    elif check.variance_ratio != 1.0:
        message = (
            f"The data simulated for {observed} do not follow the likelihood: the score's variance "
            f"is {check.variance_ratio:.2g} times what it implies, as with weights or a wrong "
            "scale."
        )
        if not own:
            raise CalibrationError(f"{message} {remedy}.")
        warn(f"{message} The calibration holds for the simulator's process, so check that one.")


def refuse_vanishing(statistic: Statistic, labels: Sequence[str]) -> None:
    """Refuse a statistic whose standard error is infinite."""
    if statistic.vanishes:
        raise CalibrationError(
            f"The mode of {listing(labels)} is on the edge of the parameter space or at infinity. "
            f"The {statistic.abbreviation} statistic tends to zero there, so its interval is the "
            f"whole range. Use statistic='{statistic.alternative}'."
        )


def bound_remedy(bound: Bound, draws: int) -> str:
    """Say why the bound costs what it does, and how to lower that."""
    if bound.outside_prob <= bound.wanted:
        return "Pass a lower outside_prob."
    if bound.failed > bound.outside_prob / 2.0:
        remedy = failure_remedy(bound.likelihood.fit)
        return f"{bound.failed:.1%} of the refits on the bound failed. {remedy}"
    if bound.outside_prob * draws < 10.0:
        return f"{draws} draws cannot show a smaller chance. Pass more draws."
    return (
        "The likelihood ratio stays large in data simulated far from the estimate. Simplify the "
        "model, or use search='plugin', without the guarantee."
    )


def warn_of_bound(bound: Bound, asked: float, draws: int) -> None:
    """Say that the search's bound costs more than was asked. A smaller step's may be missed."""
    if bound.outside_prob > asked:
        useless = " No 95% interval can close, so you may want to stop this run."
        warn(
            f"The region that bounds the search does not reach outside_prob={asked:g}, so "
            f"that was raised to {bound.outside_prob:.3g}, which every bounded value includes."
            f"{useless * (bound.outside_prob >= LEVEL)} {bound_remedy(bound, draws)}"
        )


def warn_of_anchors(anchors: Mapping[str, Sequence[Anchor]], added: float, fit: Fit) -> None:
    """Warn of searches that cannot be trusted, naming the contours that they belong to."""

    def moved(anchor: Anchor) -> bool:
        if anchor.tally is None:
            return False
        value = np.clip(anchor.tally.value + added, LAST_LEVEL, 0.99)
        # A failure adds nothing where it would have been an exceedance anyway.
        failed, mcse = anchor.tally.failed, np.sqrt(value * (1.0 - value) / anchor.tally.draws)
        return bool(failed * (1.0 - value) > mcse * (1.0 - failed))

    if away := [name for name, found in anchors.items() if any(a.ran_away for a in found)]:
        warn(
            f"The unbounded search for {listing(away)} ran away, to parameters that the data rule "
            "out. The supremum may be larger still, and says little. Use search='bounded'."
        )
    if lost := [n for n, found in anchors.items() if any(a.unreached and a.tally for a in found)]:
        warn(
            f"No fit was found at some values of {listing(lost)}, and nothing shows that the data "
            "rule them out, so they count as possible. The interval stays valid, but may be too "
            "wide. Ask for a smoother function of the parameters, if one would serve."
        )
    stuck = [name for name, found in anchors.items() if not all(a.converged for a in found)]
    if stuck := [name for name in stuck if name not in away]:
        warn(
            f"The search for {listing(stuck)} has not converged, so the calibrated values may be "
            "too small. Raise the iterations or the batch_size in method=SPRSA(...)."
        )
    failing = {
        name: max(a.tally.failed for a in found if a.tally and moved(a))
        for name, found in anchors.items()
        if any(map(moved, found))
    }
    if failing:
        warn(
            f"Up to {max(failing.values()):.2%} of the refits for {listing(failing)} failed, which "
            "raises the calibrated values by more than their Monte Carlo error. They stay valid, "
            f"but conservative. {failure_remedy(fit)}"
        )


def _at_most(share: float) -> str:
    return f"up to {share:.1%}" if share >= 0.001 else "under 0.1%"


def log_shares(anchors: Mapping[str, Sequence[Anchor]]) -> None:
    """Report the simulated data sets that had no mode inside the parameter space."""
    for name, found in anchors.items():
        at_edge, no_mode = np.max([(0.0, 0.0), *(anchor.shares for anchor in found)], axis=0)
        if max(at_edge, no_mode) >= 0.001:
            _log.info(
                "Of the data sets simulated for '%s', %s had their mode at a limit, which is a "
                "valid fit, and %s had none and were drawn again, as they would be refused if "
                "observed. Of the refits, %s failed.",
                name,
                *map(_at_most, (at_edge, no_mode, max(anchor.failed for anchor in found))),
            )

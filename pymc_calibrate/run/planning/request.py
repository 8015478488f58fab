"""A call that is made before the data exist: its model, its rule's score, and its jobs."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.fitting.fit import Fit
from pymc_calibrate.core.jobs.base import Job
from pymc_calibrate.core.levels import UnreachableError
from pymc_calibrate.core.planning.jobs import Design
from pymc_calibrate.core.planning.probability import Criterion, PosteriorScore
from pymc_calibrate.core.planning.rates import Sample
from pymc_calibrate.core.planning.score import Score
from pymc_calibrate.core.planning.significance import SignificanceScore, Test
from pymc_calibrate.core.statistics import PDR, MarginalFAB
from pymc_calibrate.errors import CalibrationError, listing, warn
from pymc_calibrate.labels import as_list
from pymc_calibrate.model.compiled import PreparedModel
from pymc_calibrate.model.design import design_values
from pymc_calibrate.model.graph.fingerprint import digest
from pymc_calibrate.model.graph.hierarchy import COEFFICIENTS
from pymc_calibrate.run.analysis import Analysis
from pymc_calibrate.run.everyday.nulls import posed
from pymc_calibrate.run.everyday.request import outside_prob_at, redrawn_notes
from pymc_calibrate.run.options import count_of
from pymc_calibrate.run.planning.rules import (
    PosteriorRule,
    SignificanceRule,
    checked_rules,
    labels_of,
)
from pymc_calibrate.run.questions.catalogue import Catalogue
from pymc_calibrate.run.questions.hypotheses import range_of, working_range
from pymc_calibrate.run.questions.scopes import varying
from pymc_calibrate.run.questions.truths import trial_fit
from pymc_calibrate.run.request import Request
from pymc_calibrate.run.saving.checkpoint import MODEL, Checkpoint

_MOST_REPLICATIONS = 10_000_000
_UNEVEN = 0.25  # On the Normal scale. A correction that varies so much is no longer one number.


class PlanRequest(Request):
    """`named` are the labels that the call gives values or ranges to."""

    def __init__(self, arguments: Mapping[str, Any], named: Iterable[Any]) -> None:
        self.rules = rules = checked_rules(arguments["rule"])
        self.replications = count_of("replications", arguments["replications"], _MOST_REPLICATIONS)
        self.labels, kind = labels_of(rules), PDR
        outcomes = [] if arguments["outcomes"] is None else as_list(arguments["outcomes"])
        self.outcomes = tuple(str(getattr(item, "name", item)) for item in outcomes)
        if isinstance(rules, SignificanceRule):
            share = outside_prob_at(
                arguments, rules.alpha, f"alpha={rules.alpha:g}", "higher alpha"
            )
            arguments, kind = {**arguments, "outside_prob": share}, MarginalFAB  # type: ignore[assignment]
        super().__init__(arguments, [*self.labels, *named, COEFFICIENTS], [kind])

    def report_model(self, prepared: PreparedModel) -> None:
        pass

    def bind(self, prepared: PreparedModel, arguments: Mapping[str, Any]) -> Analysis:
        if prepared.front_end.has_priors_from_outcome:
            raise CalibrationError(
                "Bambi scaled its default priors to the response, which is a placeholder here, so "
                "they are not the priors that the study will have. Give each term and sigma its "
                "own with priors={...}, and pass auto_scale=False."
            )
        if prepared.options.censoring or not prepared.options.jacobian:
            raise CalibrationError(
                "A plan needs the model's own posterior and the design's own censoring bounds. "
                "Compile it without censoring= and jacobian=False."
            )
        if absent := set(self.outcomes or ()) - {rv.name for rv in prepared.source.observed}:
            raise CalibrationError(
                f"outcomes has {listing(absent)}, which the compiled model does not observe. Pass "
                "the model itself."
            )
        values = design_values(prepared.whole, prepared.options.simulator is not None)
        program = prepared.laid_out(values, ())
        return Analysis(program, values, None, Catalogue(program, values, arguments["quantities"]))

    def notes(self) -> list[str]:
        return redrawn_notes(self.analysis.program.source)

    def fit(self, points: Array) -> Fit:
        """Fit a data set that is drawn at a central one of some truths."""
        points = np.atleast_2d(points)
        middle, spread = np.median(points, axis=0), points.std(axis=0) + 1e-300
        order = np.argsort(np.linalg.norm((points - middle) / spread, axis=1), kind="stable")
        truths = [(point, self.analysis.context) for point in points[order[:30]]]
        return trial_fit(self.analysis, self.kinds, truths, 0)

    def criterion(self, rule: PosteriorRule, fit: Fit) -> Criterion:
        """Return a rule on the working scale."""
        [(label, given)], catalogue = rule.region.items(), self.analysis.catalogue
        [quantity] = varying(catalogue.quantities(catalogue.labelled([label]), fit), strict=True)
        low, high = working_range(quantity, range_of(label, given, "region"))
        if np.isinf([low, high]).all():
            raise CalibrationError(
                f"The region {given!r} holds every value of '{label}', so the rule always "
                "succeeds. Give it an end that the scalar can pass."
            )
        assert quantity.focus is not None
        return Criterion(quantity.focus, low, high, float(ndtri(rule.prob)))

    def check_labels(self) -> None:
        """Refuse a rule on what is no scalar of the model, before anything is compiled."""
        catalogue, test = self.analysis.catalogue, isinstance(self.rules, SignificanceRule)
        catalogue.labelled([at for at in self.labels if not (test and at in catalogue.names)])

    def _score(self, fit: Fit) -> Score:
        rules, analysis = self.rules, self.analysis
        if not isinstance(rules, SignificanceRule):
            exact = analysis.program.exact_density(analysis.values) or fit.problem.density
            return PosteriorScore(fit, tuple(self.criterion(rule, fit) for rule in rules), exact)
        trial, side, _ = posed(self, rules.hypothesis, rules.one_sided, lambda: fit)
        if len(trial.box.foci) > 1 and (trial.box.low < trial.box.high).any():
            raise CalibrationError(
                f"A plan can test a range of one scalar, or values of several, and {trial.name} "
                "has several with a range. Test a quantity that combines them."
            )
        try:
            return SignificanceScore(fit, Test(trial.box, side, rules.alpha, self.options.plan))
        except UnreachableError:
            raise CalibrationError(
                f"Data drawn at the truth have no fit where {rules.hypothesis!r} holds: those "
                "values are impossible, or very far from the truth. Check them."
            ) from None

    def design(self, fit: Fit) -> Design:
        """Return what the jobs share."""
        return Design(self._score(fit), self._key, self.replications, self.options.seed)

    @property
    def _key(self) -> str:
        analysis, defined = self.analysis, self.analysis.catalogue.definitions
        scalars = analysis.catalogue.select(self.labels)
        reported = dict.fromkeys(item.variable for item in scalars if item.variable not in defined)
        return analysis.program.fingerprint(analysis.values, reported)

    def settings(self, **own: Any) -> dict[str, Any]:
        """Return all that a checkpoint must share with this call."""
        return {
            "rule": repr(self.rules),
            "replications": self.replications,
            **self.options.attrs,
            **self.analysis.program.attrs,
            MODEL: self._key,
            "quantities": self.analysis.catalogue.definitions,
            **{name: digest(value) for name, value in own.items()},
        }

    def complete(self, description: str, jobs: Sequence[Job[Any]], saved: Checkpoint) -> None:
        """Run the jobs, from a checkpoint that is open."""
        savings = ["Fewer replications are quicker, with more Monte Carlo error."]
        self.finish(description, self.pipeline(jobs), savings, saved)

    def review(self, samples: Sequence[Sample]) -> list[str]:
        """Warn where the posterior probabilities are in doubt, and note any correction."""
        if isinstance(self.rules, SignificanceRule):
            return []
        names = listing(self.labels)
        remedy = (
            "Confirm the result with pm.sample on simulated data. The approximation suits one "
            "smooth peak, so more data or firmer priors help it."
        )
        if (unchecked := max(sample.unchecked for sample in samples)) > 0.25:
            warn(
                f"The posterior probabilities of {names} are approximate, and importance sampling "
                f"had too few effective draws to check {unchecked:.0%} of those tried. {remedy}"
            )
        elif (spread := max(sample.needed.std() for sample in samples)) > _UNEVEN:
            warn(
                f"The approximate posterior probabilities of {names} differ from importance "
                f"sampling's by amounts that vary, with a spread of {spread:.2g} on the Normal "
                f"scale. The rates are corrected, but may be off by more than their mcse. {remedy}"
            )
        corrected = any(sample.needed.size > 1 for sample in samples)
        return ["The posterior probabilities were corrected by importance sampling."] * corrected

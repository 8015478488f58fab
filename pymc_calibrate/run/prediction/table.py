"""Calibrates the chosen targets, and gives their rows and their stored group."""

from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_calibrate.core.arrays import Array
from pymc_calibrate.core.jobs.base import stream
from pymc_calibrate.core.jobs.panel import PanelJob, Tail, root_at
from pymc_calibrate.core.levels import Anchor
from pymc_calibrate.core.prediction.statistic import Prediction
from pymc_calibrate.errors import listing, warn
from pymc_calibrate.model.graph.flat import FlatModel
from pymc_calibrate.model.graph.quantities import Unconstrainer
from pymc_calibrate.results.groups import Parameter, interval_group
from pymc_calibrate.results.report import Row
from pymc_calibrate.run.analysis import Analysis
from pymc_calibrate.run.diagnostics import warn_of_anchors
from pymc_calibrate.run.everyday.request import EverydayRequest
from pymc_calibrate.run.everyday.table import Wanted
from pymc_calibrate.run.prediction.targets import Chosen
from pymc_calibrate.run.saving.checkpoint import Checkpoint

_PREDICTIVE_DRAWS = 20_000
_WIDE = 3.0  # Times the interval of the large-sample approximation.


def _latent_draws(analysis: Analysis, statistic: Prediction, points: Array) -> Array:
    """Return the posterior's own, or else draws from their Normal approximation."""
    flat, problem, draws = analysis.program.flat, statistic.fit.problem, analysis.draws
    source = flat.source
    if (
        draws is not None
        and not source.starts
        and all(rv.name in draws.own for rv in source.latent)
    ):
        whole = FlatModel(
            replace(source, free=source.free + source.latent, latent=[]), flat.values, True
        )
        return Unconstrainer(whole, draws.shifted)(draws.own, problem.context)[:, problem.size :]
    noise = np.random.default_rng(0).standard_normal((len(points), statistic.predictor.latent))
    return problem.density.conditional(
        points, np.tile(problem.observed, (len(points), 1)), noise, problem.context
    )


def predictive_draws(analysis: Analysis, statistic: Prediction, points: Array) -> Array:
    """Return the targets' posterior predictive draws, given those of the parameters."""
    predictor, problem = statistic.predictor, statistic.fit.problem
    latent = _latent_draws(analysis, statistic, points) if predictor.latent else np.empty((0, 0))
    size, rng = predictor.normals + predictor.uniforms, np.random.default_rng(1)
    noises = (
        rng.standard_normal((len(points), size))
        for _ in range(1 + bool(size) * _PREDICTIVE_DRAWS // len(points))
    )
    given = points, problem.observed[None], latent
    return np.vstack([predictor(*given, predictor.noise(x), problem.context) for x in noises])


def _ends(statistic: Prediction, anchors: list[Anchor], level: float) -> tuple[Array, Array]:
    """Return rows of the lower end, the centre and the upper end, and of the ends' errors."""

    def at(errors: float) -> Array:
        levels = (
            level + errors * anchor.tally.error_at(level) for anchor in anchors if anchor.tally
        )
        pairs = zip(anchors, levels, strict=True)
        return statistic.intervals(
            np.array([root_at(np.asarray(a.roots), max(x, 0.0)) for a, x in pairs])
        )

    return at(0.0), np.nan_to_num(np.abs(at(1.0) - at(-1.0))[[0, 2]] / 2.0, nan=0.0, posinf=np.nan)


def _review(statistic: Prediction, rows: dict[str, Row], wanted: Wanted) -> None:
    """Warn of ends that do not close, and of intervals that are very wide."""
    ends = np.array([row.ends for row in rows.values()])
    opened = np.isinf(ends[:, [wanted.sign >= 0, wanted.sign <= 0]]).any(axis=1)
    if opened.any():
        warn(
            f"The prediction interval of {listing(np.array(list(rows))[opened])} does not close: "
            "too many refits or predictions failed at parameters that the data allow. More "
            "groups or rows, or a simpler model, help."
        )
    usual = statistic.intervals(
        np.full(len(rows), np.sqrt(statistic.large_sample_threshold(wanted.level)))
    )
    widths = [
        np.ptp(statistic.support.to_working(x), axis=0) + statistic.support.whole
        for x in (ends.T, usual[[0, 2]])
    ]
    if (wide := ~opened & (widths[0] > _WIDE * widths[1])).any() and not wanted.sign:
        warn(
            f"The prediction interval of {listing(np.array(list(rows))[wide])} is over {_WIDE:g} "
            "times as wide as its large-sample one, since at some parameters that the data allow "
            "its fit predicts poorly. It is valid. More groups or rows would shorten it."
        )


def predict(
    request: EverydayRequest,
    wanted: Wanted,
    chosen: Chosen,
    statistic: Prediction,
    saved: Checkpoint,
) -> tuple[dict[str, Row], xr.Dataset]:
    """Return each target's row, and the group."""
    analysis, options = request.analysis, request.options
    job = PanelJob(statistic, options.plan, stream(options.seed, "predictions"), Tail(wanted.level))
    own = {"targets": chosen.key, "ci_prob": wanted.ci_prob, "side": wanted.side}
    pipeline = request.complete("Predicting", [job], saved, own)

    anchors, support = job.outcome.result, statistic.support
    values, errors = _ends(statistic, anchors, wanted.level - job.plan.added)
    draws = analysis.draws
    sample = None if draws is None else predictive_draws(analysis, statistic, draws.points)
    rows, parameters = {}, []
    for at, scalar in enumerate(chosen.scalars):
        (low, centre, high), bounds = values[:, at], (support.low[at], support.high[at])
        rows[scalar.label] = row = Row(
            (low, high), tuple(errors[:, at]), centre, whole=support.whole[at]
        )
        if sample is not None:
            row.posterior = wanted.posterior(sample[:, at], bounds, row.whole)
        parameters.append(Parameter(scalar, centre, bounds))
    warn_of_anchors(
        {label: [a] for label, a in zip(rows, anchors, strict=True)}, job.plan.added, statistic.fit
    )
    _review(statistic, rows, wanted)

    columns = {
        **dict(zip(("lower", "upper"), values[[0, 2]], strict=True)),
        **dict(zip(("lower_mcse", "upper_mcse"), errors, strict=True)),
        "failed": np.array([anchor.failed for anchor in anchors]),
    }
    if sample is not None:
        ends = np.transpose([row.posterior for row in rows.values()])
        columns |= dict(zip(("posterior_lower", "posterior_upper"), ends, strict=True))
    group = interval_group(parameters, columns)
    group.attrs = request.attrs() | ({"side": wanted.side} if wanted.side else {})
    group.attrs |= {"added_prob": job.plan.added, "n_refits": pipeline.n_refits}
    group.attrs["fingerprint"] = request.fingerprint
    return rows, group

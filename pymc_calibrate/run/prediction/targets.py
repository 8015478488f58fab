"""Which random values a call asks about."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pymc_calibrate.core.prediction.predictor import Predictor
from pymc_calibrate.errors import CalibrationError, listing
from pymc_calibrate.labels import Scalar, as_list, may_name, select_names, select_scalars
from pymc_calibrate.model.derived.expressions import read_quantities
from pymc_calibrate.model.derived.outcome import outcomes_of
from pymc_calibrate.model.derived.targets import Target, Targets
from pymc_calibrate.model.graph.hierarchy import latent_names
from pymc_calibrate.run.analysis import Analysis

_MOST_TARGETS = 1_000


class Chosen(NamedTuple):
    """The rows of the table, their kernel, what the caption must say of them, and a digest."""

    scalars: list[Scalar]
    predictor: Predictor
    notes: list[str]
    key: str


def _names(analysis: Analysis, added: list[str], arguments: Mapping[str, Any]) -> list[str]:
    """Return the variables behind the call's selection."""
    source, var_names = analysis.program.source, arguments["var_names"]
    outcomes, filter_vars = list(outcomes_of(source)), arguments["filter_vars"]
    random = [*source.left_out, *latent_names(source), *outcomes, *added]
    default = added or [str(rv.name) for rv in source.predictions] or outcomes
    if arguments["new_data"] is not None:
        default = outcomes + added
    listed = None if var_names is None else as_list(var_names)
    if listed is not None and not filter_vars:
        known = random + analysis.program.names
        texts = [str(getattr(name, "name", name)) for name in listed]
        listed = [
            text if text in known else next((x for x in known if may_name(text, x)), text)
            for text in texts
            if not (text.startswith("~") and "[" in text)
        ] or None
        random += [name for name in analysis.program.names if name in (listed or ())]
    names = select_names(random, default, listed, filter_vars)
    if arguments["new_data"] is not None and not set(names) & set(outcomes):
        raise CalibrationError(
            f"new_data asks for new rows of an outcome, and var_names names none. Add one of "
            f"{listing(outcomes)}, or leave out new_data."
        )
    return names + [name for name in added if not set(names) & set(added)]


def _notes(targets: list[Target], fitted: bool) -> list[str]:
    notes = []
    if anew := [rv.name for target in targets for rv in target.anew]:
        notes.append(f"Each new outcome is from a new group, with its own {listing(anew)}.")
    if fitted:
        notes.append(
            "For a fitted group the guarantee is on average over its possible effects. It does not "
            "hold for a group that was picked for being extreme."
        )
    if censored := [target.name for target in targets if target.uncensored]:
        notes.append(f"New values of {listing(censored)} are those before any censoring.")
    return notes


def choose(analysis: Analysis, arguments: Mapping[str, Any]) -> Chosen:
    """Check the targets, and compile them unless this program has done so before."""
    program, source = analysis.program, analysis.program.source
    added = {item.name: item.graph for item in read_quantities(source, arguments["quantities"])}
    variables = source.random + source.deterministics + source.predicted
    graphs = {str(item.name): source.as_reported(item) for item in variables} | added
    targets = [
        program.owner.front_end.new_outcome(
            program.owner.whole, source, name, arguments["new_data"]
        )
        if name in outcomes_of(source)
        else Target(name, graphs[name])
        for name in _names(analysis, list(added), arguments)
    ]
    found, listed = Targets(program.flat, targets), arguments["var_names"]
    listed = listed if listed is None else [getattr(x, "name", x) for x in as_list(listed)]
    if listed and not arguments["filter_vars"]:
        names = {target.name for target in targets}
        listed = [x for x in listed if not (x[:1] == "~" and "[" not in x)] or None
        listed = listed and listed + [
            x
            for x in added
            if x in names and not any(may_name(y, x) or y[:1] == "~" for y in listed)
        ]
    labels = None if arguments["filter_vars"] else listed
    scalars = select_scalars(found.scalars, labels, None, arguments["coords"])
    if len(scalars) > _MOST_TARGETS:
        raise CalibrationError(
            f"The call asks for {len(scalars):,} intervals, and the limit is {_MOST_TARGETS:,}. "
            "Choose fewer rows, with new_data, var_names or coords."
        )
    key = found.digest(scalars)
    if key not in program.predictors:
        program.predictors[key] = found.predictor(scalars)
    predictor = program.predictors[key]
    if predictor.latent and program.options.simulator is not None:
        raise CalibrationError(
            "The targets read fitted random effects, which your simulator draws and does not "
            "return. Leave out simulator=, or ask for a new group."
        )
    return Chosen(scalars, predictor, _notes(targets, found.reads_fitted), key)

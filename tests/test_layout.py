"""The package's rooms: each imports only those before it, and none is crowded."""

import ast
import re
from dataclasses import fields
from graphlib import TopologicalSorter
from inspect import signature
from pathlib import Path

import pytest

import pymc_calibrate as pc
from pymc_calibrate.core.statistics import STATISTICS
from pymc_calibrate.model.compiled import ModelOptions
from pymc_calibrate.run.options import Options

PACKAGE = Path(__file__).parents[1] / "pymc_calibrate"
ROOMS = [
    *("errors", "labels", "core.arrays", "core.native", "core.workers", "core.problem"),
    *("core.levels", "core.search", "core.simulation", "core.latent", "core.fitting"),
    *("core.geometry", "core.statistics", "core.checks", "core.calibration", "core.jobs"),
    *("core.planning", "core.prediction", "core.adequacy"),
    *("results", "model.backend", "model.graph", "model.front_ends", "model.latent"),
    *("model.simulation", "model.derived", "model", "run"),
]


def imports_of(path):
    """Yield what a module imports when it runs. Annotations may name a later room's types."""
    tree = ast.parse(path.read_text("utf-8"))
    tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECK")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in PATHS else node.module


PATHS = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
IMPORTS = {module: set(imports_of(path)) for module, path in PATHS.items()}


def floor_of(module):
    """Return the place of a module's room. The entry points lie above all."""
    inside = (f"{module}.".startswith(f"pymc_calibrate.{room}.") for room in ROOMS)
    return next((place for place, found in enumerate(inside) if found), len(ROOMS))


def test_imports_lead_to_earlier_rooms_and_never_in_a_circle():
    own = {module: names & set(PATHS) for module, names in IMPORTS.items()}
    assert len(list(TopologicalSorter(own).static_order())) == len(PATHS)
    pairs = [(module, name) for module, names in own.items() for name in names]
    assert not [(module, name) for module, name in pairs if floor_of(name) > floor_of(module)]


@pytest.mark.parametrize(
    ("libraries", "rooms"),
    [
        ({"pymc", "pytensor", "bambi"}, ("model",)),
        ({"numba", "llvmlite"}, ("core", "model.backend", "run.process")),
        ({"xarray", "pandas", "arviz_base", "arviz_plots"}, ("model", "results", "run")),
    ],
)
def test_libraries_keep_to_their_rooms(libraries, rooms):
    users = [
        module.removeprefix("pymc_calibrate.")
        for module, names in IMPORTS.items()
        if module.count(".") > 1 and libraries & {name.split(".")[0] for name in names}
    ]
    assert not [module for module in users if not module.startswith(rooms)]


def test_no_folder_is_crowded():
    folders = [path.parent for path in (*PATHS.values(), *Path(__file__).parent.rglob("*.py"))]
    assert max(map(folders.count, folders)) <= 16


def lines_that_match(pattern, apart_from):
    return [
        f"{module}: {line.strip()}"
        for module, path in PATHS.items()
        if not module.startswith(f"pymc_calibrate.{apart_from}")
        for line in path.read_text("utf-8").splitlines()
        if re.search(pattern, line)
    ]


def test_statistics_are_told_apart_by_their_parts():
    kinds = "|".join(["Statistic", "OneSided", *(kind.__name__ for kind in STATISTICS.values())])
    assert not lines_that_match(rf"is(instance|subclass)\(.*({kinds})\b", "nothing")
    flags = r"\.(scope|needs_bound|can_run_away|uses_information|centred|needs_outline)\b"
    assert len(lines_that_match(flags, "core.statistics")) <= 12


def test_no_module_reads_the_private_members_of_a_compiled_model():
    assert not lines_that_match(r"\._prepared\b", "model.compiled")


@pytest.mark.parametrize("options", [Options, ModelOptions])
def test_each_signature_has_the_defaults_that_the_options_declare(options):
    compiling = [pc.compile_model, pc.CompiledModel] * (options is ModelOptions)
    for function in (pc.intervals, pc.hypothesis_test):
        parameters = signature(function).parameters
        for field in fields(options):
            if field.name not in ("latent", "information"):
                assert parameters[field.name].default == field.default, (function, field.name)
    for function in (pc.calibrate, pc.possibility, pc.pvalue, pc.check_coverage, *compiling):
        parameters = signature(function).parameters
        for field in fields(options):
            if function is not pc.pvalue or field.name not in ("search", "outside_prob", "method"):
                assert parameters[field.name].default == field.default, (function, field.name)

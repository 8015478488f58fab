"""Runs the code that users copy: the README, the manual, the notebooks and the studies."""

import doctest
import re
import subprocess
import sys
from importlib import import_module
from itertools import product
from operator import attrgetter
from pathlib import Path

import gallery
import nbformat
import pytest
import study1_location_scale
import study2_factor
from nbclient import NotebookClient

import pymc_calibrate as pc
from pymc_calibrate.core.search import settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.filterwarnings(r"ignore:.*\(marginal_wald\).*The prior of 'sigma' pulls")
def test_the_code_in_the_readme_and_the_manual(tmp_path, monkeypatch):
    """The manual's code continues from the README's example."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for page in PAGES:
        for block in blocks(page):
            exec(compile(block, str(page), "exec"), names)
    row = pc.summary(names["idata"], "marginal_fab", ci_prob=0.95).loc["effect"]
    assert row["lower"] < 0 < row["posterior_lower"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"::: pymc_calibrate\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"))
    assert sorted(listed) == sorted(pc.__all__)
    assert doctest.testmod(settings) == (0, 2)


def test_the_table_of_equations_names_code_that_exists():
    page = (ROOT / "docs" / "method.md").read_text("utf-8")
    rows = re.findall(r"\| `([\w/]+)\.py` \| (.*) \|", page)
    assert rows
    for path, names in rows:
        module = import_module("pymc_calibrate.core." + path.replace("/", "."))
        for name in re.findall(r"`(.*?)`", names):
            assert callable(attrgetter(name)(module))


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebook(path):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": path.parent}}).execute()
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert any("image/png" in data for data in shown)
    assert any("refits" in data.get("text/html", "") for data in shown)


@pytest.mark.slow
def test_the_gallery_resumes_and_keeps_its_failures(tmp_path):
    command = [sys.executable, "-m", "gallery", "cars", "collinear", "--out", tmp_path]
    options = {"cwd": ROOT / "examples", "check": True, "capture_output": True, "text": True}
    first, second = (subprocess.run(command, **options).stdout for _ in range(2))
    assert first == second  # The timings too, so nothing ran again.
    cars, collinear = first.splitlines()[2:4]
    ends = map(float, re.search(r"([\d.]+) to ([\d.]+)", cars).groups())
    assert list(ends) == pytest.approx([3.07, 4.79], abs=0.05)  # Least squares, at 95.5%.
    assert collinear.endswith("Wide |")


def test_the_gallery_page_has_every_row():
    page = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    assert not [row.title for row in gallery.ROWS.values() if f"| {row.title} |" not in page]


CONDITIONS = [
    (study, ["--m", m, flag, number, "--prior", prior])
    for study, flag, sizes in (
        (study1_location_scale, "--scenario", ("3", "10")),
        (study2_factor, "--scene", ("5", "15")),
    )
    for m, number, prior in product(sizes, "123", ("strong", "weak"))
]


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.filterwarnings("default::pymc_calibrate.CalibrationWarning")  # So few draws warn.
@pytest.mark.parametrize(
    ("study", "flags"),
    CONDITIONS,
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_study_condition(study, flags, capsys):
    study.main([*flags, "--replications", "2", "--draws", "200", "--mcmc"])
    rows = capsys.readouterr().out.splitlines()[-6:]
    assert [row.split()[0].split(":")[0] for row in rows] == ["wald", "pdr"] + ["marginal_wald"] * 4

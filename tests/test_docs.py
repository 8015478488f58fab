"""Runs the code that users copy: the README, the manual, the notebooks and the studies."""

import doctest
import inspect
import re
import subprocess
import sys
import tomllib
from contextlib import redirect_stdout
from copy import deepcopy
from functools import cache, partial
from importlib import import_module
from io import StringIO
from itertools import product
from operator import attrgetter
from pathlib import Path

import gallery
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pymc as pm
import pytest
import study1_location_scale
import study2_factor
from nbclient import NotebookClient

import pymc_calibrate as pc
from pymc_calibrate.core.search import settings
from pymc_calibrate.run import execution
from pymc_calibrate.run.progress import ProgressBar

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


NUMBER = r"-?\d+\.?\d*(?:e-?\d+)?"
PRINTING = [page for page in PAGES[1:] if "```python" in page.read_text("utf-8")]


def blocks(page):
    """Return each block of code, with the text that the page says it prints."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def agree(shown, printed):
    """Tell whether two texts have the same words, and numbers that another seed could give."""
    texts = [re.sub(r" or less|, Monte Carlo error [^)]*", "", text) for text in (shown, printed)]
    lines = [[line for line in text.splitlines() if line.strip()] for text in texts]
    if len(lines[0]) != len(lines[1]):
        return False
    for pair in zip(*lines, strict=True):
        words = [re.sub(NUMBER, "#", line).split() for line in pair]
        first, second = (np.array(re.findall(NUMBER, line), float) for line in pair)
        if words[0] != words[1]:
            return False
        if (np.abs(first - second) > 0.02 + 0.1 * np.abs(first).max(initial=0)).any():
            return False
    return True


def run(page, names):
    for code, shown in blocks(page):
        with redirect_stdout(StringIO()) as printed:
            exec(compile(code, str(page), "exec"), names)
        assert not shown or agree(shown, printed.getvalue()), printed.getvalue()
    plt.close("all")
    return names


@pytest.fixture
def quietly(tmp_path, monkeypatch):
    """Keep progress bars out of what is printed, and files out of the checkout."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pm, "sample", partial(pm.sample, progressbar=False, chains=4, cores=1))
    monkeypatch.setattr(execution, "ProgressBar", lambda text, _: ProgressBar(text, False))


@cache
def names_of(page):
    return run(page, {"np": np})


@pytest.mark.slow
@pytest.mark.usefixtures("quietly")
@pytest.mark.parametrize("page", PRINTING, ids=lambda page: page.name)
def test_a_page_prints_what_it_shows(page):
    """Each goes on from the tutorial."""
    names = dict(names_of(ROOT / "docs" / "tutorial.md"))
    assert page.name == "tutorial.md" or run(page, names | {"idata": deepcopy(names["idata"])})


class Tolerant(doctest.OutputChecker):
    def check_output(self, want, got, _):
        return agree(want, got)


@pytest.mark.slow
@pytest.mark.usefixtures("quietly")
@pytest.mark.filterwarnings(r"ignore:.*\(pdr\).*The prior of 'sigma' pulls")
@pytest.mark.parametrize("name", [n for n in pc.__all__ if inspect.isfunction(getattr(pc, n))])
def test_a_docstrings_example(name):
    """Each goes on from the README."""
    names = dict(names_of(PAGES[0]))
    names["idata"] = deepcopy(names["idata"])
    example = doctest.DocTestParser().get_doctest(getattr(pc, name).__doc__, names, name, None, 0)
    failed, tried = doctest.DocTestRunner(Tolerant()).run(example)
    plt.close("all")
    assert (failed, tried) == (0, max(len(example.examples), 1))


def test_the_citation_has_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"version: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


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

"""The manual's examples run, its links hold, and its reference is complete and current."""

import dataclasses
import inspect
import os
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import rare_hpc as rh
from rare_hpc.engine.splitting import RULES
from rare_hpc.job.job import Job
from rare_hpc.job.method import NAMES
from rare_hpc.kernel.options import CLOCKS
from rare_hpc.models import BUILT_IN
from rare_hpc.models.air_traffic import TrafficSettings
from rare_hpc.models.free_flight import Settings
from rare_hpc.offline.paths import CriticalPath, CriticalPaths
from rare_hpc.results.findings import Confirmation, Encounter, Exposure, Moment, Slope
from rare_hpc.run.sweep import Point, Sensitivity
from tests.helpers import ROOT

REFERENCE = ROOT / "docs" / "reference"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
LONG = ("gallery", "nets", "safety-case", "tutorial")  # too many runs for the quick tests
PARTS = [rh.Level, Confirmation, Encounter, Exposure, Moment, Slope]
BLOCK = re.compile(r"^```(python|toml|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.stem, marks=[pytest.mark.studies] * (p.stem in LONG))
        for p in PAGES
        if BLOCK.search(p.read_text())
    ],
)
def test_examples(page, tmp_path):
    """A block whose first line is a file's name is that file. `console` blocks are not run."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    for language, code in BLOCK.findall(page.read_text()):
        if named := re.match(r"# (\w+\.(py|toml))\n", code):
            (tmp_path / named[1]).write_text(code)
        elif language == "toml":
            assert rh.Method.of(tomllib.loads(code)["method"]).name
        else:
            runner = [sys.executable, "-c"] if language == "python" else ["bash", "-ec"]
            subprocess.run([*runner, code], cwd=tmp_path, env=environment, check=True)


def names(kind):
    return [item.name for item in dataclasses.fields(kind)]


def test_the_reference_is_current():
    pages = runpy.run_path(str(REFERENCE / "generate.py"))["pages"]()
    assert sorted(pages) == sorted(REFERENCE.glob("*.md"))
    stale = [path.name for path, text in pages.items() if path.read_text() != text]
    assert stale == [], "run `make reference`"


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("reference/jobs", [*names(Job), *names(rh.Method), *NAMES, *RULES, *CLOCKS]),
        ("reference/models", [*BUILT_IN, *names(Settings), *names(TrafficSettings)]),
        ("reference/python", names(rh.Result) + [x for part in PARTS for x in names(part)]),
    ],
    ids=["jobs", "models", "results"],
)
def test_every_key_is_described(page, words):
    text = (ROOT / "docs" / f"{page}.md").read_text()
    assert [word for word in words if f"`{word}`" not in text] == []


def test_the_python_reference_has_every_public_name():
    code = " ".join(re.findall(r"`([^`\n]+)`", (REFERENCE / "python.md").read_text()))
    wanted = {*dir(rh), *names(CriticalPath), *names(Point), *names(Sensitivity)}
    for kind in (rh.Model, rh.Fleet, rh.Part, rh.Place, rh.LocalNet, rh.Run, CriticalPaths):
        wanted |= {name for name in dir(kind) if name[0] != "_"}
    wanted -= {"system", "frozen", "choices"}  # for the package's own use
    for function in (
        rh.estimate,
        rh.sweep,
        rh.compare,
        rh.solve,
        rh.Simulator,
        rh.Run.critical_paths,
    ):
        wanted |= inspect.signature(function).parameters.keys() - {"self"}
    assert sorted(wanted - set(re.findall(r"\w+", code))) == []


def test_the_readme_leads_to_every_page():
    linked = re.findall(r"\]\((docs/[^)#]*)", (ROOT / "README.md").read_text())
    assert set(PAGES[1:]) - {ROOT / name for name in linked} == set()


def test_the_source_names_only_pages_that_exist():
    files = [path for top in ("rare_hpc", "analysis") for path in (ROOT / top).rglob("*.py")]
    named = {x for path in files for x in re.findall(r"docs/[\w/-]+\.md", path.read_text())}
    assert [name for name in named if not (ROOT / name).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: str(p.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings], name

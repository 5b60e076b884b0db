import csv
import math
import os
import re
import shutil

import pytest

import rare_hpc as rh
from analysis.commands import JOBS, settings
from rare_hpc.cli.main import main
from rare_hpc.report import figures
from rare_hpc.report.tables import to_csv
from rare_hpc.results import words
from tests.helpers import ROOT, cli, write_job

NAME = "<img src=x onerror=document.title='pwned'>$x^$"


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    model = f"""
x, y = m.state({NAME!r}), m.state("y")
m.jump({NAME!r}, rate=1.0, then={{x: x + 1, y: y + rh.normal()}})
m.track({NAME!r}, x, y)
m.target(x >= 3)"""
    job = write_job(folder, model, "horizon = 1\n[method]\nlevels = [1, 2]")
    runs = [folder / NAME, folder / "carried", folder / "extinct", folder / "unstarted"]
    cli("run", job, "--out", runs[0])
    cli("run", JOBS / "car-carried-clock.toml", "--out", runs[1])
    cli(
        "run",
        JOBS / "car.toml",
        "--out",
        runs[2],
        *settings(params__scale=0.01, method__replicates=2),
    )
    cli("run", JOBS / "gbm.toml", "--out", runs[3], "--walltime=0", status=75)
    cli("report", *runs, "--replay", "--out", folder / "page.html", "--figures", folder / "figures")
    return folder / "page.html"


def test_the_answer_comes_first_and_names_stay_text(page):
    html = page.read_text()
    order = [
        "P = ",
        "Warning: with the carried clock",
        "<h2>Sample paths",
        "<h2>Probability per level",
        "<h2>Diversity",
        "<h2>Provenance",
    ]
    assert [html.index(part) for part in order] == sorted(map(html.index, order))
    assert "<img src=x" not in html
    assert "&lt;img src=x" in html
    assert "http" not in html.replace("http-equiv", "")
    files = {path.name for path in page.with_name("figures").iterdir()}
    assert files >= {"probability.png", "run1-tracks.png", "run2-genealogy.png", "run2-paths.png"}


def test_the_second_opinion_and_the_routes_stand_beside_the_answer(tmp_path):
    model = f"x = m.state({NAME!r}, rh.normal())\nm.target((x >= 5) | (x <= -5.2))"
    printed = cli("run", write_job(tmp_path, model, ""), "--out", tmp_path / "run").stdout
    cli("report", tmp_path / "run")
    html, run = (tmp_path / "run" / "report.html").read_text(), rh.load(tmp_path / "run")
    for shown in (printed, html):
        assert f"onfirmed: the second opinion, {run.confirmation.method}, gave" in shown
        assert all(f"{x.estimate / run.estimate:.0%}" in shown for x in run.routes)
        assert "auto chose it as" in shown
    assert [x.name for x in run.routes] == [f"{NAME} >= 5", f"{NAME} <= -5.2"]
    assert "<img src=x" not in html + run._repr_html_()
    assert "&gt;= 5 or &lt;img" in html.split('class="question"')[1].splitlines()[0]


def test_the_convergence_curve_ends_at_the_answer(page):
    run = rh.load(page.with_name(NAME))
    (axes,) = figures.convergence(run).axes
    assert axes.lines[0].get_xydata()[-1] == pytest.approx([run.replicates, run.estimate])
    x, y = axes.collections[0].get_paths()[0].vertices.T
    assert (y[x == x.max()].min(), y[x == x.max()].max()) == pytest.approx(run.ci95)


@pytest.mark.parametrize("name", ["format-1/finished", "format-1/interrupted", "format-2/run"])
def test_folders_of_older_formats(name, tmp_path, capsys):
    folder = shutil.copytree(ROOT / "tests" / "data" / name, tmp_path / "run")
    answer = words.answer(rh.load(folder))[0]
    for command in ("status", "analyze"):
        assert main([command, str(folder)]) == 0
        assert answer in capsys.readouterr().out
    assert main(["report", str(folder), "--paths=5"]) == 0
    assert answer in (folder / "report.html").read_text()


def test_a_fault_tree_has_its_cut_sequences_ranked(tmp_path, capsys):
    """Both pumps fail with the chance 1e-6, in either order, and the power with 2.5e-7."""
    (tmp_path / "t.dft").write_text(
        "toplevel T; T or P Power; P and A B; A lambda=1e-3; B lambda=1e-3; Power lambda=2.5e-7;"
    )
    (tmp_path / "t.toml").write_text('model = "t.dft"\nhorizon = 1\n')
    cli("run", tmp_path / "t.toml", "--out", tmp_path / "run")
    main(["report", str(tmp_path / "run"), "--paths=1000"])
    html = (tmp_path / "run" / "report.html").read_text()
    assert "reaches the top event by time 1." in html
    section = html.split("<h2>Cut sequences")[1].split("<h2>")[0]
    shares = {cut: int(x) for x, cut in re.findall(r"<td>(\d+)%</td><td>(.*?)</td>", section)}
    expected = {"A &gt; B": 40, "B &gt; A": 40, "Power": 20}
    assert shares == pytest.approx(expected, abs=4 * 100 * math.sqrt(0.4 * 0.6 / 1000))
    assert list(shares.values()) == sorted(shares.values(), reverse=True)


class Fragile:
    loads = 0

    def __init__(self):
        self.height = 0.0

    def __setstate__(self, state):
        Fragile.loads += 1
        vars(self).update(state)


def test_objects_are_not_unpickled(tmp_path):
    def step(state, rng):
        state.height += rng.normal()

    walk = rh.Simulator(lambda rng: Fragile(), step, lambda state: state.height, 4.0)
    method = {"levels": [2.0], "particles": 50, "replicates": 4}
    rh.estimate(walk, 5, method=method, out=tmp_path)
    before = Fragile.loads
    assert [main([command, str(tmp_path)]) for command in ("status", "analyze", "report")] == [
        0
    ] * 3
    assert Fragile.loads == before > 0
    assert "a model given in Python" in (tmp_path / "report.html").read_text()


def test_formulas_stay_text_in_csv():
    rows = list(csv.reader(to_csv((["=1+1", "a,b"], [["@x", -1.5]])).splitlines()))
    assert rows == [["'=1+1", "a,b"], ["'@x", "-1.5"]]


@pytest.mark.browser
@pytest.mark.parametrize("width", [1300, 400])
def test_in_a_real_browser(page, width):
    from playwright.sync_api import sync_playwright

    path = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert path, "install Chromium, or set CHROMIUM"
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=path).new_page()
        requests = []
        tab.on("request", lambda request: requests.append(request.url))
        tab.set_viewport_size({"width": width, "height": 900})
        tab.goto(page.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [page.as_uri()]
        assert tab.title().startswith(f"rare-hpc: {NAME}")
        assert tab.locator(".answer").first.bounding_box()["y"] < 900
        images = tab.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth)")
        assert len(images) >= 10
        assert min(images) > 300
        assert tab.evaluate("document.documentElement.scrollWidth") <= width

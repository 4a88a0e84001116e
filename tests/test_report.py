import csv
import os
import re
import shutil
from html.parser import HTMLParser

import matplotlib.style
import pytest
from matplotlib.text import Text

from stheta.files import read_json
from stheta.report import tables
from stheta.report.figures import in_step, style
from stheta.report.results import Results
from tests.helpers import contents, run_stages, scalar, study_of, study_text, summary

NAME = "<script>=1+1 $x_1$ 5%"
OBSERVABLES = {"<script>alert(1)</script>": "x", "=1+1": "x^2", "$a_b$ 5% & \\input{x}": "abs(x)"}
FIVE = [f"u{i}" for i in range(5)]
SHAPES = {  # changes to the small study, and the figures that apply
    "one cell": (
        {"h": 0.125, "x0": 5},
        "mixing second-moment densities-over-time kolmogorov-smirnov",
    ),
    "five states": (
        {
            "model": {
                "state": FIVE,
                "drift": [f"{FIVE[i - 1]} - 2*{u} - {u}^3" for i, u in enumerate(FIVE)],
                "diffusion": [0.5] * 5,
            },
            "x0": [[3] * 5, [-1] * 5],
        },
        "rate contraction mixing second-moment strong-error densities-over-time "
        "densities-by-start pairs kolmogorov-smirnov",
    ),
    "all fail": (
        {"model": scalar("x^2", 0.1), "x0": [50, 60], "observables": {"x": "x"}},
        "failures",
    ),
    "one path, no noise": ({"model": scalar("-x", 0), "paths": 1, "x0": 0, "h": 0.125}, None),
}


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    study = study_of(study_text(observables=OBSERVABLES), NAME)
    return study, run_stages(tmp_path_factory.mktemp("hostile"), study, "report")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_in_the_page(hostile):
    page = Page(hostile[1] / "report.html")
    assert all(name in page.text for name in (NAME, *OBSERVABLES))
    assert "script" not in {tag for tag, _ in page.tags}
    links = [
        attributes[key]
        for _, attributes in page.tags
        for key in ("src", "href")
        if key in attributes
    ]
    assert len(links) > 5
    assert all(link.startswith("data:") for link in links)


def test_names_stay_text_in_csv_and_latex(hostile):
    with (hostile[1] / "tables/observables.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {row["name"] for row in rows} == {name.replace("=", "'=") for name in OBSERVABLES}
    assert {row["x0"] for row in rows} == {"5", "-5"}
    latex = (hostile[1] / "tables/observables.tex").read_text()
    assert r"\$a\_b\$ 5\% \& \textbackslash{}input\{x\}" in latex
    assert r"\textless{}script\textgreater{}" in latex
    assert r"\toprule" in latex


def test_names_stay_text_in_figures(hostile):
    study, out = hostile
    with matplotlib.style.context(style.SETTINGS):
        parts = read_json(out / "reduced/verdicts.json")["tables"]
        drawing = in_step.observables(Results(study, {}, *tables.joined(parts)))
    literal = {
        text.get_text() for text in drawing.figure.findobj(Text) if not text.get_parse_math()
    }
    assert literal == set(OBSERVABLES)


def test_the_page_says_what_the_data_say_and_reproduces_the_study(hostile):
    study, out = hostile
    page = Page(out / "report.html")
    assert all(check["reason"] in page.text for check in summary(out)["checks"])
    printed = re.search(r"^model:.*?compare_at: \S+", page.text, re.DOTALL | re.MULTILINE)[0]
    assert [cell.key() for cell in study_of(printed).ensembles()] == [
        cell.key() for cell in study.ensembles()
    ]


def test_a_second_run_from_scratch_gives_the_same_bytes(hostile, tmp_path):
    again = run_stages(tmp_path, hostile[0], "report")
    patterns = ("tables/*", "summary.json", "figures/*", "report.html")
    assert contents(again, *patterns) == contents(hostile[1], *patterns)


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_of_study_gets_the_figures_that_apply(tmp_path, shape):
    changes, expected = SHAPES[shape]
    out = run_stages(tmp_path, until="report", **changes)
    drawn = {path.stem for path in out.glob("figures/*.png")}
    assert drawn == {path.stem for path in out.glob("figures/*.pdf")}
    assert expected is None or drawn == set(expected.split())
    assert not re.search(r"\bnan\b", Page(out / "report.html").text)


@pytest.mark.browser
@pytest.mark.parametrize("width", [1280, 375])
def test_a_browser_shows_the_report_offline(hostile, width):
    from playwright.sync_api import sync_playwright

    events, requests = [], []
    with sync_playwright() as playwright:
        chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": width, "height": 800})
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, lambda event: events.append(event))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address := (hostile[1] / "report.html").as_uri())
        assert page.inner_text("h1") == NAME
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("math").first.bounding_box()["width"] > 100
        browser.close()
    assert not events
    assert [url for url in requests if not url.startswith("data:")] == [address]

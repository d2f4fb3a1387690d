"""What people see: the report in a real browser, its Markdown and its CSV."""

import csv
import io
import re
from xml.etree import ElementTree

import pytest
from markdown_it import MarkdownIt

from cmma.report.files import run_files
from cmma.report.markdown import render_markdown
from cmma.report.model import Report
from cmma.report.sections.candidate import candidate_key
from cmma.result.model import Quantity
from cmma.result.numbers import with_interval
from helpers import analyze, source, unit_rows

NAMES = {"gmv": "<b>gmv</b>", "mrr": "m|rr $x_$", "ndcg": "_\"é'*[a](b)&amp;"}

SEARCH = "input[type=search]"


@pytest.fixture(scope="module")
def odd():
    units = unit_rows().rename(columns=NAMES)
    units["experiment"] = "=" + units.experiment
    units["team"] = units.team.map({"ranking": "<script>alert(1)</script>", "ads": "_$a^$", "design": "設計"})
    units.loc[units.experiment == "=e01", "arm"] = "<i>|"
    return Report(
        analyze(source("units", units), kpi=NAMES["gmv"], candidates=[NAMES["mrr"], NAMES["ndcg"]], covariates=["team"])
    )


@pytest.mark.parametrize("width", [1200, 375])
def test_the_report_opens_with_no_error_and_no_request(odd, browser, tmp_path, width):
    path = tmp_path / "report.html"
    path.write_text(run_files(odd)["report.html"], encoding="utf-8")
    page, seen = browser.new_page(viewport={"width": width, "height": 800}), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda happening: seen.append(happening))
    page.on("request", lambda request: request.url == path.as_uri() or seen.append(request.url))
    page.goto(path.as_uri())
    assert seen == []
    assert page.inner_text("h1").startswith(f"Steer by {NAMES['mrr']}: improving it 10% raises {NAMES['gmv']} by")
    assert [page.locator(tags).count() for tags in ("b, i", "script")] == [0, 1]
    assert page.eval_on_selector_all("svg", "all => all.map(svg => svg.ariaLabel.length > 20)") == [True] * 11
    assert page.locator("svg:visible").count() == 4
    page.click("text=Candidate: m|rr")
    assert page.locator("svg:visible").count() >= 7
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.set_viewport_size({"width": 680, "height": 800})  # A4, within its margins
    page.emulate_media(media="print")
    assert page.evaluate("document.documentElement.scrollWidth") <= 680


def test_a_trial_can_be_looked_up_sorted_and_reached_from_its_point(odd, browser, tmp_path):
    odd.result.to_html(path := tmp_path / "report.html")
    page, effects = browser.new_page(color_scheme="dark"), odd.result.effects_table()
    page.goto(path.as_uri())
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(20, 20, 20)"
    page.click("nav >> text=Experiments")
    names = page.locator(".lookup tbody tr:visible td:first-child")
    page.fill(SEARCH, "E04")
    assert names.all_inner_texts() == ["=e04/b", "=e04/c"]
    page.fill(SEARCH, page.locator(".lookup tbody tr:visible td.r").first.inner_text())
    assert names.count() == 0  # figures are not searched
    page.fill(SEARCH, "")
    page.dblclick(f".lookup button:has-text('on {NAMES['gmv']}')")
    best = effects[effects.metric == NAMES["gmv"]].nlargest(1, "effect").iloc[0]
    assert names.first.inner_text() == f"{best.experiment}/{best.arm}"
    page.fill(SEARCH, "no such trial")
    page.locator("#trials svg a").first.focus()
    page.keyboard.press("ArrowRight")
    second = effects[effects.metric == NAMES["mrr"]].nsmallest(2, "effect").iloc[1]
    assert page.inner_text("#trials output") == f"{second.experiment}/{second.arm}"
    page.keyboard.press("Enter")
    assert page.locator("tr:target:visible td").first.inner_text() == f"{second.experiment}/{second.arm}"


def test_the_report_reads_whole_without_its_script(odd, browser, tmp_path):
    odd.result.to_html(path := tmp_path / "report.html")
    page = browser.new_page(java_script_enabled=False)
    page.goto(path.as_uri())
    page.click("summary >> text=Experiments")
    assert page.locator(".lookup tbody tr:visible").count() == odd.result.quality.trials
    assert "Left out: " in page.inner_text(".lookup tr:has-text('=e01')")
    assert not page.locator("input:visible").count()


def test_names_stay_text_in_markdown(odd):
    markdown = MarkdownIt("commonmark").enable("table")
    markdown.validateLink = lambda url: True  # as in Prefect's UI, which shows SVG images
    html = markdown.render(render_markdown(*odd.sections))
    page = ElementTree.fromstring(f"<body>{html}</body>")
    assert not {"b", "i", "em", "a", "script"} & {element.tag for element in page.iter()}
    assert [row[0].text for row in page.findall("table/tbody")[1]] == [NAMES["mrr"], NAMES["ndcg"]]
    assert page.find("table/tbody/tr/td").text == NAMES["mrr"]
    assert len(page.findall(".//img")) == 11


def test_names_stay_text_in_figures(odd):
    figures = re.findall(r"<svg.*?</svg>", run_files(odd)["report.html"])
    labels = {text for svg in figures for text in ElementTree.fromstring(svg).itertext()}
    assert {NAMES["mrr"], NAMES["ndcg"], f"effect on {NAMES['gmv']}", "_$a^$", "設計"} <= labels


def test_a_leading_equals_sign_is_no_formula_in_the_csv(odd):
    rows = list(csv.DictReader(io.StringIO(run_files(odd)["effects.csv"])))
    assert {row["experiment"][:3] for row in rows} == {"'=e"}
    assert [float(row["effect"]) for row in rows] == [row["effect"] for row in odd.result.effects]


def test_names_that_collapse_to_one_key_stay_distinct():
    keys = {candidate_key(name) for name in ("ndcg@10", "ndcg 10", "ndcg-10", "NDCG_10", "点击", "转化")}
    assert len(keys) == 6
    assert all(re.fullmatch("[a-z0-9-]+", key) for key in keys)


@pytest.mark.parametrize(
    ("values", "percent", "text"),
    [
        ((0.06123, 0.05213, 0.07034), True, "6.1% (5.2% to 7.0%)"),
        ((0.0912, -0.0004, 0.1833), True, "9% (0% to 18%)"),
        ((0.032, 0.004, 0.06), True, "3.2% (0.4% to 6.0%)"),
        ((-0.09, -0.18, -0.0003), True, "−9.00% (−18.00% to −0.03%)"),
        ((14058.2, 12031.9, 16084.5), False, "14,100 (12,000 to 16,100)"),
        ((-4.00123, -4.00234, -4.00012), False, "−4.0012 (−4.0023 to −4.0001)"),
        ((3.1234e-9, 2.9e-9, 3.35e-9), False, "3.12e-09 (2.9e-09 to 3.35e-09)"),
        ((0, 0, 0), False, "0 (0 to 0)"),
    ],
)
def test_numbers_are_rounded_to_what_their_intervals_support(values, percent, text):
    assert with_interval(Quantity(estimate=values[0], ci=values[1:]), percent=percent) == text


def test_a_result_shows_itself_in_a_notebook(clean):
    assert "Steer by mrr" in clean._repr_html_()
    assert list(clean.ranking_table().outcome) == ["winner", "explained_away"]
    assert list(clean.excluded_table()) == ["experiment", "arm", "metric", "reason", "detail"]

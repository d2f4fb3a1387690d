"""The report as an owner and someone in finance use it, in a real browser."""

import re
import runpy
from datetime import date, timedelta

import launches
import numpy as np
import pandas as pd
import pytest

import cmma
from cmma.result.numbers import percent, with_interval
from cmma.result.wording import as_share, impact_in_words
from helpers import ROOT, analyze, source, unit_rows


@pytest.fixture(scope="module")
def shop():
    """With a launch that has a fault, a trial that lacks the KPI, and a running test with a guardrail."""
    arms, tests, _ = launches.simulate()
    tests = tests.assign(reach=0.05 + tests.index % 7 / 10, start="2023-12-01", team=tests.team.replace("a", "ads"))
    tests.loc[119, ["start", "end", "shipped"]] = [str(date.today() + timedelta(days)) for days in (-12, 9)] + [None]
    broken = tests.experiment[tests.shipped.notna()].iloc[1]
    arms = arms[(arms.experiment != broken) | (arms.metric != "gmv")]
    settings = {"covariates": ["team"], "impact": {"kpi_per_year": 5e7}, "guardrails": {"mrr": 0.05}}
    return analyze(source("arms", arms), source("experiments", tests), candidates=["mrr"], **settings)


@pytest.fixture
def opened(browser, tmp_path):
    def open_report(result, width=1280):
        result.to_html(path := tmp_path / "report.html")
        page = browser.new_page(viewport={"width": width, "height": 900})
        page.goto(path.as_uri())
        return page

    return open_report


def funnel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "examples" / "funnel").mkdir(parents=True)
    for name in ("simulate.py", "cmma.toml"):
        (folder / name).write_text((ROOT / "examples" / "funnel" / name).read_text())
    runpy.run_path(str(folder / "simulate.py"), run_name="__main__")
    return cmma.analyze(folder / "cmma.toml")


def test_the_what_if_equals_a_plan(opened, tmp_path, monkeypatch):
    rows = unit_rows(60, 400)
    curved = analyze(source("units", rows.assign(gmv=rows.gmv + rows.mrr**2)))
    assert "mrr^2" in curved.slopes.terms
    steps = funnel(tmp_path, monkeypatch)
    for result, typed in (
        (curved, {"mrr": -12.5}),
        (steps, {"clicks": 10}),
        (steps, {"clicks": 4, "orders": -1}),
        (steps, {"clicks": 4, "carts": 0.5}),
    ):
        page = opened(result)
        for name, change in typed.items():
            page.locator("#what-if").get_by_label(name).fill(str(change))
        plan = result.plan({name: change / 100 for name, change in typed.items()})
        expected = f"by {with_interval(plan.kpi_change)}, which is {as_share(plan.kpi_change_relative)}."
        assert expected in page.inner_text("#what-if output")
    diagram = page.locator("#verdict svg").get_attribute("aria-label")
    assert re.search("carts leads to orders.*clicks leads to carts.*Only following: reviews", diagram)


def test_a_period_has_the_figures_of_the_command(shop, opened):
    page = opened(shop)
    for since, until in (("2024-01-01", "2024-12-31"), ("2024-07-01", ""), ("", "2024-03-15")):
        for field, day in zip(page.locator("#period input").all(), (since, until), strict=True):
            field.fill(day)
        impact, shown = shop.impact_between(since, until), page.inner_text("#period output")
        assert re.search(r"changed the company's.*a year", impact_in_words(impact, shop))[0] in shown
        assert f"The {impact.trials} launch" in shown
        ads = sum(period.by_covariate.get("ads", 0) for period in impact.company.by_year.values())
        assert f"ads\t{percent(ads)}" in shown
        assert f"Through mrr\t{percent(impact.company.by_driver['mrr'])}" in shown
    page.get_by_role("button", name="2025").click()
    assert as_share(shop.impact_between("2025-01-01").company) in page.inner_text("#period output")


def test_running_tests_and_experiments_can_be_read_and_searched(shop, opened):
    page = opened(shop, 1920)
    row = page.locator("#forecasts tbody td").all_inner_texts()
    assert row[2:5] == ["12 days", str(date.today() + timedelta(9)), "mrr holds"]
    assert not re.search(r"[a-z]_[a-z]|\bp = ", page.inner_text("main"))
    page.click("nav >> text=Experiments")
    assert "nan" not in page.inner_text(".lookup")
    rows = page.locator(".lookup tbody tr:visible")
    for words, count in (("ads", 60), ("2024-02", 5), ("shipped", shop.impact.trials + len(shop.impact.left_out))):
        page.fill("input[type=search]", words)
        assert rows.count() == count
    launch = shop.impact.launches[0]
    page.fill("input[type=search]", launch.trial)
    assert rows.locator("td").all_inner_texts()[3:5] == [percent(launch.raw), as_share(launch.effect)]
    for width in (1920, 1024, 390):
        page.set_viewport_size({"width": width, "height": 900})
        page.wait_for_function(
            "() => [...document.querySelectorAll('.table')]"
            ".every(b => b.closest('details:not([open])') || b.scrollWidth <= b.clientWidth + 1)"
        )
        assert page.locator(".cards .lookup").count() == (width == 390)
    page.emulate_media(media="print")
    assert launch.trial in page.locator("#found:visible").inner_text()


def test_the_nearest_point_is_named_and_its_row_has_headings(shop, opened):
    page = opened(shop)
    page.locator("#trials svg").scroll_into_view_if_needed()
    centres = page.eval_on_selector_all(
        "#trials svg a",
        """all => all.map(link => {
            const box = link.lastChild.getBoundingClientRect();
            return [link.textContent, box.x + box.width / 2, box.y + box.height / 2];
        })""",
    )
    points = pd.DataFrame(centres, columns=["name", "x", "y"])
    for x, y in points[["x", "y"]].round()[::3].itertuples(index=False):
        page.mouse.move(x, y)
        assert page.inner_text("#trials output") == (name := points.name[np.hypot(points.x - x, points.y - y).idxmin()])
    page.mouse.click(x, y)
    target, header = page.locator("tr:target"), page.locator(".lookup thead").bounding_box()
    assert target.locator("td").first.inner_text() == name
    assert 0 <= header["y"] <= target.bounding_box()["y"] - header["height"]

"""What a list of experiments says of their results: when they end, which are running, and which are selected."""

from datetime import date

import pandas as pd
import pytest
from event_logs import in_database, joined
from extracting import summarized

from helpers import DAY, METRICS, as_arms, as_effects, assert_same_effects, raw_tables, reasons, source, unit_rows

UNITS = unit_rows(6, 160).drop(columns="team")
UNITS = UNITS.assign(week=UNITS.unit % 4)
FIRST = pd.Timestamp("2026-01-01")
TESTS = pd.DataFrame({"experiment": sorted(set(UNITS.experiment)), "start": FIRST, "end": FIRST + 14 * DAY})


def weekly(summary, *, cumulative=True, weeks=range(4), first=FIRST):
    """The last day of each week. The tests end a day after their second."""
    parts = ((week, UNITS[UNITS.week <= week] if cumulative else UNITS[UNITS.week == week]) for week in weeks)
    return pd.concat(summary(rows).assign(snapshot=first + (7 * week + 6) * DAY) for week, rows in parts)


def plain(rows):
    return rows[["experiment", "arm", "unit", *METRICS]]


FORMS = {
    "cumulative": source("arms", weekly(as_arms)),
    "numbered": source("arms", weekly(as_arms).assign(snapshot=lambda rows: (rows.snapshot - FIRST).dt.days + 1)),
    "additive": source("arms", weekly(as_arms, cumulative=False), rows="additive"),
    "effects": source("effects", weekly(as_effects), columns={"snapshot": "snapshot"}),
    "user-days": source("units", weekly(plain, cumulative=False), rows="additive"),
    "running totals": source("units", weekly(plain), rows="cumulative"),
}


@pytest.mark.parametrize("form", [*FORMS, "in a database"])
def test_results_are_cut_at_the_end(form, tmp_path):
    results = FORMS.get(form) or in_database(tmp_path)("units", FORMS["user-days"]["data"], rows="additive")
    found = summarized(results, source("experiments", TESTS))
    assert_same_effects(found, as_effects(UNITS[UNITS.week < 2]))
    assert found.notes("after_end")


def test_a_download_after_the_end_counts_where_nothing_nearer_has_every_metric():
    long_before = weekly(as_arms, weeks=[0, 3])
    late_kpi = weekly(as_arms).query("metric != 'gmv' or snapshot == snapshot.max()")
    for rows in (weekly(as_arms, weeks=[3]), long_before, late_kpi):
        assert_same_effects(summarized(source("arms", rows), source("experiments", TESTS)), as_effects(UNITS))


@pytest.mark.parametrize("listed", ["new\xa0page - B", "New  page – B", "new page\u200b - B"])
def test_names_that_look_the_same_match(listed):
    tests = TESTS.assign(end=TESTS.end.mask(TESTS.experiment == "e01", pd.Timestamp("2200-01-01")))
    rows = as_arms(UNITS).replace("e01", "new page - B")
    found = summarized(source("arms", rows), source("experiments", tests.replace("e01", listed)))
    assert reasons(found) == {("new page - B", None, None): "still_running"}
    assignments, log, ends = raw_tables(experiments=2)
    assignments = assignments.replace("e1", "new page - B")
    clean = ends.replace("e1", "new page - B")
    joined(assignments, log, ends.replace("e1", listed)).assert_joined(assignments, log, clean)


@pytest.mark.parametrize(("kind", "summary"), [("arms", as_arms), ("units", plain)])
def test_a_test_with_no_row_is_running_while_its_data_grow(kind, summary):
    recent = weekly(summary, first=pd.Timestamp(date.today()) - 29 * DAY).query("experiment == 'e01'")
    rows = pd.concat([weekly(summary).query("experiment != 'e01'"), recent])
    found = summarized(source(kind, rows, rows="cumulative"), source("experiments", TESTS[3:]))
    assert reasons(found) == {("e01", None, None): "still_running"}


def test_the_date_of_a_download_makes_no_test_a_running_one():
    rows = as_arms(UNITS).assign(snapshot=pd.Timestamp(date.today()))
    assert not summarized(source("arms", rows), source("experiments", TESTS[3:])).excluded


@pytest.mark.parametrize("covariates", [[], ["team"]])
def test_where_selects_experiments(covariates):
    tests = TESTS.assign(team=["ads", "search", "mail"] * 2, shipped="b")[:5]
    chosen = source("experiments", tests, where={"team": ["ads", "mail"]})
    found = summarized(source("arms", as_arms(UNITS)), chosen, covariates=covariates)
    assert reasons(found) == {(name, None, None): "not_selected" for name in ("e01", "e04", "e05")}
    assert (found.quality.faulty, found.quality.trials, len(found.shipped)) == (0, found.quality.kept, 3)

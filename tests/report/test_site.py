"""The server of reports gives the runs' own files, and nothing else."""

import http.client
import shutil
from datetime import timedelta

import pytest

import cmma
from cmma.cli import main
from cmma.config import load_config
from cmma.report import site
from cmma.store.failures import recording
from cmma.store.output import Output
from helpers import free_port, project, stored_run, unit_rows


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    config = project(tmp_path_factory.mktemp("project"), unit_rows(experiments=10, units=30))
    run, output = stored_run(config).run.id, Output(load_config(config))
    (old := output.runs / "20200101-000000-0000").mkdir()
    (old / "effects.csv").symlink_to(config)
    (old / "result.json").write_text((output.latest / "result.json").read_text().replace(run, old.name))
    shutil.copy(config, output.runs / run)
    with site.serving_reports(output, None, free_port()) as address:
        assert output.report_link(run) == f"{address}/runs/{run}/report.html"

        def ask(path, method="GET", **headers):
            connection = http.client.HTTPConnection(address.removeprefix("http://"))
            connection.request(method, path, headers=headers)
            response = connection.getresponse()
            return response.status, response.read()

        yield ask, run, output


def test_the_index_and_the_runs_files(served, monkeypatch):
    ask, run, output = served
    for name in ("report.html", "result.json", "effects.csv"):
        assert ask(f"/runs/{run}/{name}") == ask(f"/latest/{name}") == (200, (output.latest / name).read_bytes())
    assert ask("/")[1].count(b"/report.html") == 3
    assert [ask(path)[0] for path in ("/latest", "/latest/", f"/runs/{run}/")] == [302] * 3
    monkeypatch.setattr(site, "_RUNS_A_PAGE", 1)
    assert f"?before={run}".encode() in ask("/")[1]
    assert b"runs/20200101-000000-0000/report.html" in ask(f"/?before={run}")[1]


def test_nothing_else_is_served(served):
    ask, run, _ = served
    paths = [
        "/warehouse.duckdb",
        "/../cmma.toml",
        f"/runs/{run}/../../warehouse.duckdb",
        "/runs/%2e%2e/serve.log",
        "/runs/",
    ]
    paths += [f"/runs/{run}/cmma.toml", f"/recovery/{run}/summary.json", "/runs/20200101-000000-0000/effects.csv"]
    assert {ask(path)[0] for path in paths} == {404}
    assert (ask("/latest/report.html", "PUT")[0], ask("/", Host="other.example")[0]) == (501, 403)


def test_the_index_shows_failures_overrides_changes_and_a_late_run(tmp_path, monkeypatch):
    config = project(tmp_path, unit_rows(experiments=8, units=30))
    output = Output(load_config(config))
    stored_run(config), stored_run(config, covariates=[], leave_out=["e01"])
    for error in (cmma.InputError("<b>no such column</b>"), KeyError("s3cret"), KeyboardInterrupt()):
        with pytest.raises(type(error)), recording(config, {}, ad_hoc=False):
            raise error
    with recording(config, {}, ad_hoc=False):
        assert "<strong>crashed" in site.index_page(output)  # as it would be left by a kill
    config.write_text(f"kpi = [\n{config.read_text()}")
    assert main(["run", str(config)]) == 2
    page = site.index_page(output, prefect_ui="http://127.0.0.1:4200")
    assert "crashed" not in page
    for words in ("<strong>cancelled", "not valid TOML", 'href="http://127.0.0.1:4200"'):
        assert words in page
    for words in ("covariates = none; leave_out = e01", "&lt;b&gt;no such column", "verdict is", 'href="latest/'):
        assert words in page
    assert ("s3cret" in page, "overdue" in page) == (False, False)
    monkeypatch.setattr(site, "longest_wait", lambda _: timedelta(0))
    assert "overdue" in site.index_page(output)

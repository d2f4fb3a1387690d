"""Pulling from a server on loopback that answers as GrowthBook's API documents."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

import pandas as pd
import pytest
from extracting import extracted

import cmma
from cmma.common.errors import PassingError
from cmma.sources.summaries import growthbook_api
from helpers import analyze, as_arms, as_effects, assert_same_effects, source, unit_rows

KEY, UNITS = "secret_readonly_abc123", unit_rows(experiments=14, units=120)


def result_of(name, arms):
    def variation(row):
        analysis = {"engine": "bayesian", "numerator": row.n * row.mean, "mean": row.mean, "stddev": row.variance**0.5}
        return {"variationId": f"var_{row.arm}", "users": row.n, "analyses": [analysis]}

    first_control = arms.sort_values("arm", key=lambda labels: labels != "control")
    metrics = [
        {"metricId": m, "variations": list(map(variation, rows.itertuples()))}
        for m, rows in first_control.groupby("metric")
    ]
    dates = {"dateStart": "2025-01-01T09:00:00.000Z", "dateEnd": "2025-01-15T09:00:00.000Z"}
    return {"experimentId": name, "phase": "0", **dates, "results": [{"dimension": "", "metrics": metrics}]}


def experiment_of(name):
    is_running = name == "e13"
    summary = {
        "e01": {"status": "won", "winner": "var_b", "releasedVariationId": ""},
        "e04": {"status": "won", "winner": "var_b", "releasedVariationId": "var_c"},
        "e05": {"status": "lost", "winner": "var_b", "releasedVariationId": "var_control"},
    }
    return {
        "id": name,
        "status": "running" if is_running else "stopped",
        "variations": [{"variationId": f"var_{arm}", "name": arm} for arm in ("control", "b", "c")],
        "phases": [
            {"dateStarted": "2025-01-01T09:00:00.000Z", "dateEnded": "" if is_running else "2025-01-20T09:00:00.000Z"}
        ],
        "resultSummary": summary.get(name),
    }


RESULTS = {name: result_of(name, arms) for name, arms in as_arms(UNITS).groupby("experiment")}
NAMES = [*(f"draft{number}" for number in range(6)), *RESULTS]


@pytest.fixture
def server(monkeypatch):
    """`faults` has the statuses that it gives for the page at an offset before it answers rightly."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            url = urlsplit(self.path)
            limit, offset = (int(parse_qs(url.query)[name][0]) for name in ("limit", "offset"))
            names, more = NAMES[offset : offset + limit], offset + limit < len(NAMES)
            key, items = "experiments", list(map(experiment_of, names))
            if url.path == "/api/v1/experiments/results":
                key, items = "experimentResults", [RESULTS[name] for name in names if name in RESULTS]
            page = {
                "count": len(items),
                "total": len(NAMES),
                "hasMore": more,
                "nextOffset": offset + limit if more else None,
            }
            status = (
                next(api.faults.get(offset, iter(())), 200) if self.headers["Authorization"] == f"Bearer {KEY}" else 401
            )
            self.send_response(status)
            if status == 429:
                self.send_header("Retry-After", "7")
            self.end_headers()
            self.wfile.write(
                json.dumps(
                    {key: items, **page} if status == 200 else {"message": self.headers["Authorization"]}
                ).encode()
            )

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as api:
        api.faults, api.pauses = {}, []
        api.source = {"kind": "growthbook", "api": f"http://127.0.0.1:{api.server_port}/api/v1", "key_env": "GB_KEY"}
        monkeypatch.setenv("GB_KEY", KEY)
        monkeypatch.setattr(growthbook_api, "_PAGE", 5)
        monkeypatch.setattr(growthbook_api, "sleep", api.pauses.append)
        monkeypatch.setattr("urllib3.util.retry.time", SimpleNamespace(sleep=api.pauses.append))
        threading.Thread(target=api.serve_forever, args=[0.01], daemon=True).start()
        yield api
        api.shutdown()


def test_every_page_is_read_with_its_dates_and_launches(server, monkeypatch):
    server.faults = {10: iter([429, 503])}
    monkeypatch.setattr(growthbook_api, "_A_MINUTE", 7)
    result = analyze(server.source)
    assert_same_effects(result, as_effects(UNITS[UNITS.experiment != "e13"]))
    assert [forecast.experiment for forecast in result.forecasts] == ["e13"]
    launches = [(row.experiment, row.arm, str(row.day)) for row in (*result.impact.launches, *result.impact.left_out)]
    assert sorted(launches) == [("e01", "b", "2025-01-20"), ("e04", "c", "2025-01-20")]
    assert server.pauses == [7, 6, pytest.approx(60, abs=10)]
    assert KEY not in result.to_json()
    assert not any("not complete" in text for text in result.warnings)


def test_a_teams_own_dates_overrule(server):
    own = source("experiments", pd.DataFrame({"experiment": ["e02"], "end": "2999-01-01"}))
    assert [forecast.experiment for forecast in analyze(server.source, own).forecasts] == ["e02", "e13"]


@pytest.mark.parametrize(("status", "fault"), [(500, PassingError), (403, cmma.InputError), (404, cmma.InputError)])
def test_a_failed_page_stops_the_run_without_the_key(server, status, fault):
    server.faults = {10: iter([status] * 9)}
    with pytest.raises(fault, match=f"HTTP {status}") as raised:
        extracted(server.source)
    assert KEY not in str(raised.value)


def test_the_key_has_to_be_in_the_environment(server):
    for key_env, words in (("UNSET_KEY", "UNSET_KEY is not set"), (KEY, "not the key itself")):
        with pytest.raises(cmma.InputError, match=words) as raised:
            extracted(server.source | {"key_env": key_env})
        assert KEY not in str(raised.value)

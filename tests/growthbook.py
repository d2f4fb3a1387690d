"""A server on loopback that answers as GrowthBook's back end does.

Its fields are those of `toExperimentApiInterface` and `toSnapshotApiInterface` in services/experiments.ts. As in
ExperimentSnapshotModel.ts, the list of results has each experiment's newest snapshot, and its own address no report.
"""

import json
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import pandas as pd

KEY = "secret_readonly_abc123"
START, END = "2025-01-01T09:00:00.000Z", "2025-01-20T09:00:00.000Z"


@dataclass
class Snapshot:
    arms: pd.DataFrame
    created: str = END
    type: str = "standard"
    segment: str = ""


@dataclass
class Experiment:
    snapshots: list[Snapshot] = field(default_factory=list)
    variations: tuple[str, ...] = ("control", "b")
    weights: tuple[float, ...] = ()
    status: str = "stopped"
    type: str = "standard"
    archived: bool = False
    cuped: bool = False
    results: str | None = None
    released: str = ""

    @property
    def ended(self):
        return END if self.status == "stopped" else ""

    def to_api(self, name):
        weights = self.weights or [round(1 / len(self.variations), 4)] * len(self.variations)
        split = [{"variationId": f"var_{index}", "weight": weight} for index, weight in enumerate(weights)]
        summary = {"status": self.results, "winner": "var_1", "releasedVariationId": self.released}
        return {
            "id": name,
            "type": self.type,
            "status": self.status,
            "archived": self.archived,
            "variations": [
                {"variationId": f"var_{i}", "key": str(i), "name": n} for i, n in enumerate(self.variations)
            ],
            "phases": [{"dateStarted": START, "dateEnded": self.ended, "trafficSplit": split}],
            "settings": {"segmentId": "", "queryFilter": "", "regressionAdjustmentEnabled": self.cuped},
            **({"resultSummary": summary} if self.status == "stopped" and self.results else {}),
        }

    def snapshot_to_api(self, name, snapshot):
        def variation(index, row):
            figures = {
                "numerator": row.n * row.mean,
                "denominator": row.n,
                "mean": row.mean,
                "stddev": row.variance**0.5,
            }
            return {"variationId": f"var_{index}", "users": row.n, "analyses": [{"engine": "bayesian", **figures}]}

        first_control = snapshot.arms.sort_values("arm", key=lambda labels: labels.replace("control", ""))
        metrics = [
            {"metricId": metric, "variations": [variation(*both) for both in enumerate(rows.itertuples())]}
            for metric, rows in first_control.groupby("metric")
        ]
        return {
            "dateUpdated": snapshot.created,
            "experimentId": name,
            "phase": "0",
            "dimension": {"type": "none"},
            "dateStart": START,
            "dateEnd": self.ended or snapshot.created,
            "settings": {"segmentId": snapshot.segment, "queryFilter": ""},
            "results": [{"dimension": "", "metrics": metrics}],
        }


def answer(experiments, path, query):
    if path.endswith("/results") and (own := experiments.get(name := path.split("/")[-2])):
        if snapshots := [snapshot for snapshot in own.snapshots if snapshot.type != "report"]:
            return 200, {"result": own.snapshot_to_api(name, snapshots[-1])}
        return 400, {"message": "No results found for that experiment"}
    limit, offset = (int(query[name][0]) for name in ("limit", "offset"))
    page, more = list(experiments.items())[offset : offset + limit], offset + limit < len(experiments)
    items = {"experiments": [own.to_api(name) for name, own in page]}
    if path.endswith("/results"):
        items = {"experimentResults": [own.snapshot_to_api(n, own.snapshots[-1]) for n, own in page if own.snapshots]}
    return 200, items | {"total": len(experiments), "hasMore": more, "nextOffset": offset + limit if more else None}


@contextmanager
def serving_growthbook(experiments):
    """The server's `faults` has the statuses that it gives at a path before it answers rightly."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            url, key = urlsplit(self.path), self.headers["Authorization"]
            fault = next(api.faults.get(url.path, iter(())), None) if key == f"Bearer {KEY}" else 401
            status, body = (fault, {"message": key}) if fault else answer(experiments, url.path, parse_qs(url.query))
            self.send_response(status)
            if status == 429:
                self.send_header("Retry-After", "7")
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as api:
        api.faults, api.experiments = {}, experiments
        api.source = {"kind": "growthbook", "api": f"http://127.0.0.1:{api.server_port}/api/v1", "key_env": "GB_KEY"}
        threading.Thread(target=api.serve_forever, args=[0.01], daemon=True).start()
        yield api
        api.shutdown()

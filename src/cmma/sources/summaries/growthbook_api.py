"""Fetching GrowthBook's results, dates and launches from its REST API, into a file that its JSON reader takes."""

import json
import os
from collections import deque
from pathlib import Path
from time import monotonic, sleep
from typing import Any
from uuid import uuid4

import httpx
import pandas as pd

from cmma.common.errors import InputError, PassingError
from cmma.config import Source

# GrowthBook's limits: the largest page, and the requests in a minute.
_PAGE, _A_MINUTE = 100, 60
_PAUSES, _LONGEST_PAUSE, _TIMEOUT = (1.0, 4.0, 15.0), 120.0, 60.0


def download(source: Source, scratch: Path) -> Path:
    """A file with every experiment's latest results. It is all of them, or an error."""
    if not (key := os.environ.get(source.key_env or "", "").strip()):
        raise InputError(
            f"{source.location}: the environment variable {source.key_env} is not set. Put an API key in it."
        )
    if not (key.isascii() and key.isprintable()):
        raise InputError(f"{source.location}: {source.key_env} holds characters that no API key has.")
    with httpx.Client(base_url=source.location, headers={"Authorization": f"Bearer {key}"}, timeout=_TIMEOUT) as client:
        api = _Api(client, source)
        results, experiments = (
            api.list_all("experiments/results", "experimentResults"),
            api.list_all("experiments", "experiments"),
        )
    try:
        facts = _facts(results, experiments)
    except (KeyError, TypeError, AttributeError, ValueError):
        raise InputError(
            f"{source.location}: its experiments are not laid out as GrowthBook's API documents."
        ) from None
    if not results:
        raise InputError(f"{source.location}: no experiment has results yet.")
    path = scratch / f"{uuid4().hex}.json"
    path.write_text(json.dumps({"experimentResults": results}), encoding="utf-8")
    path.with_suffix(".facts").write_text(json.dumps(facts), encoding="utf-8")
    return path


def downloaded_facts(path: Path) -> pd.DataFrame:
    """Rows for `experiment_facts`, from the `download` that gave this file."""
    return pd.DataFrame(
        json.loads(path.with_suffix(".facts").read_bytes()), columns=["experiment", "fact", "value", "number"]
    )


class _Api:
    def __init__(self, client: httpx.Client, source: Source) -> None:
        self._client, self._source = client, source
        self._sent: deque[float] = deque(maxlen=_A_MINUTE)

    def list_all(self, path: str, key: str) -> list[Any]:
        """The items of every page. A page of results lacks the experiments that have none, so it may be short."""
        items, offset, totals = [], 0, set()
        while True:
            page = self._get(path, offset)
            if not (isinstance(page, dict) and isinstance(page.get(key), list) and "hasMore" in page):
                raise InputError(
                    f"{self._source.location}/{path}: this is not GrowthBook's API. Its address ends in /api/v1."
                )
            items += page[key]
            totals.add(page.get("total"))
            if len(totals) > 1:
                raise PassingError(f"{self._source.location}: experiments were added or removed between two pages.")
            if not page["hasMore"]:
                return items
            if not (isinstance(page.get("nextOffset"), int) and page["nextOffset"] > offset):
                raise PassingError(
                    f"{self._source.location}/{path}: it has more after offset {offset}, and no next page."
                )
            offset = page["nextOffset"]

    def _get(self, path: str, offset: int) -> Any:
        """One page. Only a status or an error's kind is passed on, as any other text may repeat the key."""
        place = f"{self._source.location}/{path}"
        for pause in (*_PAUSES, None):
            if len(self._sent) == _A_MINUTE:
                sleep(max(self._sent[0] + 60 - monotonic(), 0))
            self._sent.append(monotonic())
            asked = ""
            try:
                response = self._client.get(path, params={"limit": _PAGE, "offset": offset})
                if response.is_success:
                    return response.json()
                status, asked = response.status_code, response.headers.get("Retry-After", "")
                if status in (401, 403):
                    raise InputError(
                        f"{place}: access is denied (HTTP {status}). Check the key in {self._source.key_env}."
                    )
                if status < 500 and status not in (408, 429):
                    raise InputError(f"{place}: it answers with HTTP {status}. Check `api`, which ends in /api/v1.")
                cause = f"HTTP {status}"
            except (httpx.HTTPError, json.JSONDecodeError, UnicodeDecodeError) as error:
                cause = type(error).__name__
            if pause is not None:
                sleep(min(float(asked), _LONGEST_PAUSE) if asked.isdigit() else pause)
        raise PassingError(f"{place}: the page at offset {offset} could not be fetched ({cause}), so nothing was read.")


def _facts(results: list[Any], experiments: list[Any]) -> list[list[Any]]:
    """Each experiment's dates, status and launch. It also gives the results' variations their names."""
    by_id, rows = {experiment["id"]: experiment for experiment in experiments}, []
    for result in results:
        experiment = by_id.get(name := result["experimentId"], {})
        labels = {arm["variationId"]: arm.get("name") or arm["variationId"] for arm in experiment.get("variations", ())}
        for arm in (arm for part in result["results"] for metric in part["metrics"] for arm in metric["variations"]):
            if "variationId" in arm:
                labels[arm["variationId"]] = arm["variationName"] = (
                    arm.get("variationName") or labels.get(arm["variationId"]) or arm["variationId"]
                )
        phase, is_running = (experiment.get("phases") or [{}])[-1], experiment.get("status") == "running"
        end = None if is_running else phase.get("dateEnded") or result.get("dateEnd")
        for fact, day in (("start", phase.get("dateStarted") or result.get("dateStart")), ("end", end)):
            rows.append([name, fact, day or None, pd.Timestamp(day).timestamp() if day else None])
        summary = experiment.get("resultSummary") or {}
        shipped = summary.get("releasedVariationId") or (summary.get("status") == "won" and summary.get("winner"))
        rows.append([name, "shipped", labels.get(shipped, shipped) or None, None])
        rows += [[name, "is_running", "true", None]] * is_running
    return rows

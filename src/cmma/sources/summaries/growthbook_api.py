"""Fetching GrowthBook's results, dates and launches from its REST API, into a file that its JSON reader takes."""

import json
import os
from collections import deque
from pathlib import Path
from time import monotonic, sleep
from typing import Any
from uuid import uuid4

import pandas as pd
import requests
from requests.adapters import HTTPAdapter
from urllib3.util import Retry

from cmma.common.errors import InputError, PassingError
from cmma.config import Source

# GrowthBook's limits: the largest page, and the requests in a minute.
_PAGE, _A_MINUTE = 100, 60
_TIMEOUT = 60.0
_BUSY = (408, 429, *range(500, 600))
_RETRY = Retry(3, status_forcelist=_BUSY, backoff_factor=3, retry_after_max=120, raise_on_status=False)


def download(source: Source, scratch: Path) -> Path:
    """A file with every experiment's latest results, and its `facts`. It is all of them, or an error."""
    if not (key := os.environ.get(source.key_env or "", "").strip()):
        raise InputError(
            f"{source.location}: the environment variable {source.key_env} is not set. Put an API key in it."
        )
    if not (key.isascii() and key.isprintable()):
        raise InputError(f"{source.location}: {source.key_env} holds characters that no API key has.")
    with requests.Session() as session:
        session.mount(source.location, HTTPAdapter(max_retries=_RETRY))
        api = _Api(session, source, key)
        results = api.list_all("experiments/results", "experimentResults")
        experiments = api.list_all("experiments", "experiments")
    try:
        facts = _facts(results, experiments)
    except (KeyError, TypeError, AttributeError, ValueError):
        raise InputError(
            f"{source.location}: its experiments are not laid out as GrowthBook's API documents."
        ) from None
    if not results:
        raise InputError(f"{source.location}: no experiment has results yet.")
    path = scratch / f"{uuid4().hex}.json"
    path.write_text(json.dumps({"experimentResults": results, "facts": facts}), encoding="utf-8")
    return path


class _Api:
    def __init__(self, session: requests.Session, source: Source, key: str) -> None:
        self._session, self._source, self._key = session, source, key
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
        if len(self._sent) == _A_MINUTE:
            sleep(max(self._sent[0] + 60 - monotonic(), 0))
        self._sent.append(monotonic())
        url, page = f"{self._source.location}/{path}", {"limit": _PAGE, "offset": offset}
        trusted = os.environ.get("SSL_CERT_FILE") or True
        try:
            response = self._session.get(
                url, params=page, auth=self._signed, timeout=_TIMEOUT, allow_redirects=False, verify=trusted
            )
            if (status := response.status_code) < 300:
                return response.json()
            if status in (401, 403):
                raise InputError(f"{url}: access is denied (HTTP {status}). Check the key in {self._source.key_env}.")
            if status not in _BUSY:
                raise InputError(f"{url}: it answers with HTTP {status}. Check `api`, which ends in /api/v1.")
            cause = f"HTTP {status}"
        except requests.RequestException as error:
            cause = type(error).__name__
        raise PassingError(f"{url}: the page at offset {offset} could not be fetched ({cause}), so nothing was read.")

    def _signed(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        """As `auth`, the key is not replaced by a password in ~/.netrc."""
        request.headers["Authorization"] = f"Bearer {self._key}"
        return request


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

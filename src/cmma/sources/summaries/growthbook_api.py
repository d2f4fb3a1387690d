"""Fetching GrowthBook's results, dates and launches from its REST API, into a file that its JSON reader takes."""

import json
import os
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote
from uuid import uuid4

import pandas as pd
import requests
from requests.adapters import HTTPAdapter
from urllib3.util import Retry

from cmma.common.errors import KNOWN_FAULTS, InputError, PassingError
from cmma.config import Source
from cmma.sources.snapshots import SECONDS_A_DAY
from cmma.sources.summaries.growthbook_json import SEGMENT_KEYS, results_in

_PAGE = 100
# A snapshot is stale if it lacks more than this share of its experiment's run, and more than these days.
_STALE_SHARE, _STALE_DAYS = 0.25, 2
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
        experiments = api.list_all("experiments", "experiments")
        try:
            pairs = [(result, own) for own in experiments for result in api.results_of(own["id"])]
            facts = [[own["id"], *fact] for result, own in pairs for fact in _facts(result, own)]
        except KNOWN_FAULTS:
            raise
        except (KeyError, TypeError, AttributeError, ValueError):
            raise InputError(
                f"{source.location}: its experiments are not laid out as GrowthBook's API documents."
            ) from None
    if not (results := [result for result, _ in pairs]):
        raise InputError(f"{source.location}: no experiment has results yet.")
    path = scratch / f"{uuid4().hex}.json"
    path.write_text(json.dumps({"experimentResults": results, "facts": facts}), encoding="utf-8")
    return path


class _Api:
    def __init__(self, session: requests.Session, source: Source, key: str) -> None:
        self._session, self._source, self._key = session, source, key

    def results_of(self, experiment: str) -> list[Any]:
        """The experiment's own latest result, if it has one. The list of all results may give a report in its place."""
        answer = self._get(f"experiments/{quote(experiment, safe='')}/results")
        return [result for result in results_in(answer or []) if result["experimentId"] == experiment]

    def list_all(self, path: str, key: str) -> list[Any]:
        """The items of every page."""
        items, offset, totals = [], 0, set()
        while True:
            page = self._get(path, limit=_PAGE, offset=offset)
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

    def _get(self, path: str, **page: int) -> Any:
        """The answer, or None for "no results". An error's text is not passed on, as it may repeat the key."""
        url = f"{self._source.location}/{path}"
        trusted = os.environ.get("SSL_CERT_FILE") or True
        try:
            response = self._session.get(
                url, params=page, auth=self._signed, timeout=_TIMEOUT, allow_redirects=False, verify=trusted
            )
            if (status := response.status_code) < 300:
                return response.json()
            if status in (400, 404) and "no results" in response.text.lower():
                return None
            if status in (401, 403):
                raise InputError(f"{url}: access is denied (HTTP {status}). Check the key in {self._source.key_env}.")
            if status not in _BUSY:
                raise InputError(f"{url}: it answers with HTTP {status}. Check `api`, which ends in /api/v1.")
            cause = f"HTTP {status}"
        except requests.RequestException as error:
            cause = type(error).__name__
        raise PassingError(f"{url}: it could not be fetched ({cause}), so nothing was read.")

    def _signed(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        """As `auth`, the key is not replaced by a password in ~/.netrc."""
        request.headers["Authorization"] = f"Bearer {self._key}"
        return request


def _facts(result: Any, experiment: Any) -> Iterator[tuple[str, str | None, float | None]]:
    """An experiment's dates, plan, status and launch. The result gets its variations' names, and the CUPED setting."""
    labels, settings = _name_variations(result, experiment), experiment.get("settings") or {}
    if settings.get("regressionAdjustmentEnabled"):  # today's setting, so being off proves nothing
        result["settings"] = {"regressionAdjustmentEnabled": True} | (result.get("settings") or {})
    phase, status = (experiment.get("phases") or [{}])[-1], experiment.get("status")
    start = phase.get("dateStarted") or result.get("dateStart") or None
    end = None if status == "running" else phase.get("dateEnded") or result.get("dateEnd") or None
    for fact, day in (("start", start), ("end", end)):
        yield fact, day, _seconds(day) if day else None
    weights = {
        labels[part["variationId"]]: part["weight"]
        for part in phase.get("trafficSplit") or ()
        if part["variationId"] in labels
    }
    if weights and all(weights.values()) and experiment.get("type") != "multi-armed-bandit":
        yield "planned_split", json.dumps(weights, ensure_ascii=False), None
    summary = experiment.get("resultSummary") or {}
    shipped = summary.get("releasedVariationId") or (summary.get("status") == "won" and summary.get("winner"))
    yield "shipped", labels.get(shipped or ""), None
    if shipped and shipped not in labels:
        yield "release_unknown", shipped, None
    # These three are empty where they don't hold, so that `keep_vanished` brings back no earlier state.
    is_archived = status == "running" and experiment.get("archived")
    yield "is_running", "true" if status == "running" else None, None
    yield (
        "withdrawn",
        "it is a draft" if status == "draft" else "it was archived while it ran" if is_archived else None,
        None,
    )
    yield "stale", _why_stale(result, settings, start, end), None


def _name_variations(result: Any, experiment: Any) -> dict[str, str]:
    """Give each of the result's variations a name of its own. Returns those by id."""
    names = {arm["variationId"]: arm.get("name") for arm in experiment.get("variations", ())}
    arms = [
        arm
        for part in result["results"]
        for metric in part["metrics"]
        for arm in metric["variations"]
        if "variationId" in arm
    ]
    names = {
        arm["variationId"]: arm.get("variationName") or names.get(arm["variationId"]) or arm["variationId"]
        for arm in arms
    }
    times = Counter(name.lower() for name in names.values())
    labels = {key: f"{name} ({key})" if times[name.lower()] > 1 else name for key, name in names.items()}
    for arm in arms:
        arm["variationName"] = labels[arm["variationId"]]
    return labels


def _why_stale(result: Any, settings: Any, start: str | None, end: str | None) -> str | None:
    """Only a running experiment refreshes by itself, so its last snapshot may be old, or of other settings."""
    mend = "update its results in GrowthBook"
    if any(((result.get("settings") or {}).get(key) or "") != (settings.get(key) or "") for key in SEGMENT_KEYS):
        return f"its result is for another segment or filter than the experiment has; {mend}"
    if start and (taken := result.get("dateUpdated")):
        last = _seconds(end) if end else time.time()
        if last - _seconds(taken) > max(_STALE_SHARE * (last - _seconds(start)), _STALE_DAYS * SECONDS_A_DAY):
            return f"its result is from {taken[:10]}, and it ran {f'until {end[:10]}' if end else 'on'}; {mend}"
    return None


def _seconds(moment: str) -> float:
    return float(pd.Timestamp(moment).timestamp())

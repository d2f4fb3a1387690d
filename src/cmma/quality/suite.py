"""Running a suite of checks on a DataFrame with Great Expectations."""

import logging
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cmma.result.model import CheckCount

# A context that threads share gives wrong results without an error.
_ONE_AT_A_TIME = threading.Lock()
_RESULT_FORMAT = {"result_format": "COMPLETE", "return_unexpected_index_query": False}


@dataclass(frozen=True)
class Check:
    """An expectation, and the reason and detail that a row which fails it is excluded with."""

    description: str
    expectation: tuple[str, Mapping[str, Any]]
    reason: str | Callable[[Any], str]
    detail: Callable[[Any], str]


def present(column: str) -> tuple[str, dict[str, Any]]:
    return "ExpectColumnValuesToNotBeNull", {"column": column}


def absent(column: str) -> tuple[str, dict[str, Any]]:
    return "ExpectColumnValuesToBeNull", {"column": column}


def false(column: str) -> tuple[str, dict[str, Any]]:
    return "ExpectColumnValuesToBeInSet", {"column": column, "value_set": [False]}


def between(column: str, low: float | None = None, high: float | None = None) -> tuple[str, dict[str, Any]]:
    """Passes a null: check for those separately."""
    return "ExpectColumnValuesToBeBetween", {"column": column, "min_value": low, "max_value": high}


def run_suite(name: str, frame: pd.DataFrame, checks: Sequence[Check]) -> tuple[pd.DataFrame, list[CheckCount]]:
    """The failing rows, each with the `reason` and `detail` of the first check it fails, and each check's count."""
    frame = frame.reset_index(drop=True)
    failures = _failing_rows(name, frame, checks) if len(frame) else [[] for _ in checks]
    found: dict[int, tuple[str, str]] = {}
    for check, rows in zip(checks, failures, strict=True):
        first_failures = [index for index in rows if index not in found]
        for row in frame.loc[first_failures].itertuples() if first_failures else ():
            found[row.Index] = (
                check.reason if isinstance(check.reason, str) else check.reason(row),
                check.detail(row),
            )
    verdicts = pd.DataFrame(list(found.values()), index=list(found), columns=["reason", "detail"], dtype=object)
    counts = [
        CheckCount(expectation=check.description, checked=len(frame), failed=len(rows))
        for check, rows in zip(checks, failures, strict=True)
        if len(frame)
    ]
    return frame.drop(columns="detail", errors="ignore").loc[verdicts.index].join(verdicts), counts


def run_in_parts(
    name: str, frames: Iterable[pd.DataFrame], checks: Sequence[Check]
) -> tuple[pd.DataFrame, list[CheckCount]]:
    """`run_suite` on rows that may be too many to hold at once. There is at least one frame."""
    rows, counts = zip(*(run_suite(name, frame, checks) for frame in frames), strict=True)
    totals = [
        CheckCount(
            expectation=parts[0].expectation,
            checked=sum(part.checked for part in parts),
            failed=sum(part.failed for part in parts),
        )
        for parts in zip(*counts, strict=True)
    ]
    return pd.concat(rows, ignore_index=True), totals


def _failing_rows(name: str, frame: pd.DataFrame, checks: Sequence[Check]) -> list[list[int]]:
    import great_expectations as gx  # takes seconds to load
    from great_expectations.data_context.types import base

    logging.getLogger("great_expectations").setLevel(logging.ERROR)
    columns = list(dict.fromkeys(check.expectation[1]["column"] for check in checks))
    with _ONE_AT_A_TIME:
        settings = base.DataContextConfig(
            store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
            progress_bars=base.ProgressBarsConfig(globally=False),
            analytics_enabled=False,
        )
        context = gx.get_context(mode="ephemeral", project_config=settings)
        asset = context.data_sources.add_pandas("cmma").add_dataframe_asset(name)
        batch = asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": frame[columns]})
        expectations = [
            getattr(gx.expectations, check.expectation[0])(**check.expectation[1], meta={"position": position})
            for position, check in enumerate(checks)
        ]
        outcome = batch.validate(gx.ExpectationSuite(name, expectations), result_format=_RESULT_FORMAT)
    results = {result.expectation_config.meta["position"]: result for result in outcome.results}
    failures = []
    for position, check in enumerate(checks):
        details = results[position].result if position in results else {}
        rows = details.get("unexpected_index_list") or []
        # A check that crashed has no count, and must not pass for clean data.
        if details.get("unexpected_count") != len(rows):
            raise RuntimeError(f'the check "{check.description}" did not run: {results.get(position)}')
        failures.append(list(rows))
    return failures

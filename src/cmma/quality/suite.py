"""Running a suite of checks on a DataFrame with Great Expectations."""

import logging
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cmma.common.text import quoted
from cmma.result.model import CheckCount

# Great Expectations does not promise to be safe in threads, and what they share can give wrong results silently.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Check:
    """An expectation, and the reason and detail that a row which fails it is excluded with."""

    description: str
    expectation: tuple[str, Mapping[str, Any]]
    reason: str | Callable[[Any], str]
    detail: Callable[[Any], str]

    @property
    def column(self) -> str:
        return str(self.expectation[1]["column"])


# Each check, with the positions of the rows that fail it.
Failures = list[tuple[Check, list[int]]]


def present(column: str) -> tuple[str, dict[str, Any]]:
    return "expect_column_values_to_not_be_null", {"column": column}


def absent(column: str) -> tuple[str, dict[str, Any]]:
    return "expect_column_values_to_be_null", {"column": column}


def false(column: str) -> tuple[str, dict[str, Any]]:
    return "expect_column_values_to_be_in_set", {"column": column, "value_set": [False]}


def between(column: str, low: float | None = None, high: float | None = None) -> tuple[str, dict[str, Any]]:
    """The expectation of a value within these bounds. It passes a null: check for those separately."""
    return "expect_column_values_to_be_between", {"column": column, "min_value": low, "max_value": high}


def run_suite(name: str, frame: pd.DataFrame, checks: Sequence[Check]) -> tuple[pd.DataFrame, list[CheckCount]]:
    """The `first_faults` of the failing rows, and each check's count."""
    failures = run_checks(name, frame, checks)
    return first_faults(frame, failures), check_counts(name, frame, failures)


def run_checks(name: str, frame: pd.DataFrame, checks: Sequence[Check]) -> Failures:
    return list(zip(checks, _failing_rows(name, frame, checks), strict=True)) if len(frame) else []


def first_faults(frame: pd.DataFrame, failures: Failures) -> pd.DataFrame:
    """The failing rows, each with the `reason` and `detail` of the first check that it fails."""
    frame = frame.reset_index(drop=True)
    faults: dict[int, tuple[str, str]] = {}
    for check, rows in failures:
        first_failures = [index for index in rows if index not in faults]
        for row in frame.loc[first_failures].itertuples() if first_failures else ():
            faults[row.Index] = (
                check.reason if isinstance(check.reason, str) else check.reason(row),
                check.detail(row),
            )
    reasons, details = (pd.Series([fault[part] for fault in faults.values()], list(faults), object) for part in (0, 1))
    return frame.take(list(faults)).assign(reason=reasons, detail=details)


def check_counts(name: str, frame: pd.DataFrame, failures: Failures) -> list[CheckCount]:
    return [
        CheckCount(
            expectation=check.description,
            checked=len(frame),
            failed=len(rows),
            suite=name,
            type=check.expectation[0],
            kwargs=dict(check.expectation[1]),
        )
        for check, rows in failures
    ]


def run_in_parts(
    name: str, frames: Iterable[pd.DataFrame], checks: Sequence[Check]
) -> tuple[pd.DataFrame, list[CheckCount]]:
    """`run_suite` on rows that may be too many to hold at once. There is at least one frame."""
    rows, counts = zip(*(run_suite(name, frame, checks) for frame in frames), strict=True)
    totals = [
        parts[0].model_copy(update={key: sum(getattr(part, key) for part in parts) for key in ("checked", "failed")})
        for parts in zip(*counts, strict=True)
    ]
    return pd.concat(rows, ignore_index=True), totals


def _failing_rows(name: str, frame: pd.DataFrame, checks: Sequence[Check]) -> list[list[int]]:
    """The rows that fail each check.

    An expectation takes milliseconds however few the rows, and twice that to list them. So the columns that share
    one are checked end to end, and rows are listed only if some fail.
    """
    alike: dict[str, list[int]] = {}
    for place, check in enumerate(checks):
        kind, settings = check.expectation
        alike.setdefault(repr((kind, {**settings, "column": frame[check.column].dtype})), []).append(place)
    failures: list[list[int]] = [[] for _ in checks]
    for places in alike.values():
        first = checks[places[0]]
        values = pd.concat([frame[checks[place].column] for place in places], ignore_index=True).to_frame(first.column)
        if validate_frame(values, *first.expectation, "BOOLEAN_ONLY").success:
            continue
        outcome = validate_frame(values, *first.expectation, "COMPLETE")
        unexpected = outcome.result.get("unexpected_index_list")
        # A check that crashed has no count, and must not pass for clean data.
        if not unexpected or outcome.result.get("unexpected_count") != len(unexpected):
            names = quoted((checks[place].description for place in places), last="or")
            raise RuntimeError(f"the check {names} of the {name} did not run: {outcome}")
        for index in unexpected:
            failures[places[index // len(frame)]].append(index % len(frame))
    return failures


def validate_frame(frame: pd.DataFrame, kind: str, settings: Mapping[str, Any], result_format: str) -> Any:
    """Great Expectations' result for one expectation, from an engine that no other call shares.

    A data context would add nothing but its stores, which take longer to set up than a small suite takes to run.
    """
    from great_expectations.core.batch import Batch  # takes seconds to load
    from great_expectations.execution_engine import PandasExecutionEngine
    from great_expectations.expectations.expectation_configuration import ExpectationConfiguration
    from great_expectations.validator.validator import Validator

    class QuietValidator(Validator):  # type: ignore[misc]
        def _determine_progress_bars(self) -> bool:
            return False

    logging.getLogger("great_expectations").setLevel(logging.ERROR)
    options = {"result_format": {"result_format": result_format, "return_unexpected_index_query": False}}
    with _ONE_AT_A_TIME:
        validator = QuietValidator(PandasExecutionEngine(), batches=[Batch(data=frame)])
        (outcome,) = validator.graph_validate([ExpectationConfiguration(kind, dict(settings))], options)
    return outcome

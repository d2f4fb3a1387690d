"""Running a suite of checks on a DataFrame with Great Expectations."""

import logging
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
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


class Failure(NamedTuple):
    """A row as a named tuple, with the reason and detail of the first check that it fails."""

    row: Any
    reason: str
    detail: str


def present(column: str) -> tuple[str, dict[str, Any]]:
    return "expect_column_values_to_not_be_null", {"column": column}


def absent(column: str) -> tuple[str, dict[str, Any]]:
    return "expect_column_values_to_be_null", {"column": column}


def false(column: str) -> tuple[str, dict[str, Any]]:
    return "expect_column_values_to_be_in_set", {"column": column, "value_set": [False]}


def between(column: str, low: float | None = None, high: float | None = None) -> tuple[str, dict[str, Any]]:
    """The expectation of a value within these bounds. It passes a null: check for those separately."""
    return "expect_column_values_to_be_between", {"column": column, "min_value": low, "max_value": high}


def run_suite(
    name: str, frames: Iterable[pd.DataFrame], checks: Sequence[Check]
) -> tuple[list[Failure], list[CheckCount]]:
    """The rows that fail, in the order of the checks, and each check's count. Many rows come in several `frames`.

    Where there is a column `is_counted`, the counts are only of the rows that it marks.
    """
    failures, checked, failed = [], 0, np.zeros(len(checks), int)
    for frame in filter(len, frames):
        is_counted, seen = np.asarray(frame.get("is_counted", np.ones(len(frame), bool))), set[int]()
        checked += int(is_counted.sum())
        for index, (check, positions) in enumerate(zip(checks, _failing_rows(name, frame, checks), strict=True)):
            failed[index] += is_counted[positions].sum()
            first_failures = [position for position in positions if position not in seen]
            seen.update(positions)
            for row in frame.take(first_failures).itertuples() if first_failures else ():
                reason = check.reason if isinstance(check.reason, str) else check.reason(row)
                failures.append(Failure(row, reason, check.detail(row)))
    counts = [
        CheckCount(
            expectation=check.description,
            checked=checked,
            failed=int(rows),
            suite=name,
            type=check.expectation[0],
            kwargs=dict(check.expectation[1]),
        )
        for check, rows in zip(checks, failed, strict=True)
    ]
    return failures, counts if checked else []


def _failing_rows(name: str, frame: pd.DataFrame, checks: Sequence[Check]) -> list[list[int]]:
    """The rows that fail each check.

    An expectation takes milliseconds however few the rows, and twice that to list them. So the columns that share
    one are checked end to end, and rows are listed only if some fail.
    """
    alike: dict[str, list[int]] = {}
    for index, check in enumerate(checks):
        kind, settings = check.expectation
        alike.setdefault(repr((kind, {**settings, "column": frame[check.column].dtype})), []).append(index)
    failures: list[list[int]] = [[] for _ in checks]
    for group in alike.values():
        first = checks[group[0]]
        values = pd.concat([frame[checks[index].column] for index in group], ignore_index=True).to_frame(first.column)
        if validate_frame(values, *first.expectation, "BOOLEAN_ONLY").success:
            continue
        outcome = validate_frame(values, *first.expectation, "COMPLETE")
        unexpected = outcome.result.get("unexpected_index_list")
        # A check that crashed has no count, and must not pass for clean data.
        if not unexpected or outcome.result.get("unexpected_count") != len(unexpected):
            names = quoted((checks[index].description for index in group), last="or")
            raise RuntimeError(f"the check {names} of the {name} did not run: {outcome}")
        for position in unexpected:
            failures[group[position // len(frame)]].append(position % len(frame))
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

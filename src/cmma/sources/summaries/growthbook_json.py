"""The results of GrowthBook's REST API, rewritten in the layout of its CSV."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cmma.common.errors import InputError, ambiguous
from cmma.config import Source
from cmma.sources.extracted import ExtractedRows
from cmma.sources.summaries.growthbook import COLUMNS
from cmma.tables.delimited import write_table
from cmma.tables.files import SourceFile
from cmma.tables.nested.documents import load_json, refusing_depth
from cmma.tables.table import Table
from cmma.tables.workbook import cell_text

# Each user has one value of such a dimension, so its slices add up to the whole. Dates and activation don't.
_PARTITIONS = ("experiment", "user")
# A later phase outranks any later download of an earlier one.
_SECONDS_A_PHASE = 1e10
SEGMENT_KEYS = ("segmentId", "queryFilter")
_FIGURES = ("users", "numerator", "denominator", "mean", "stddev")


@dataclass(frozen=True)
class _Arm:
    """`n` is what the standard deviation is scaled to."""

    metric: str
    arm: str
    n: float | None
    mean: float | None
    sd: float | None
    problem: str | None = None


def open_results(
    file: SourceFile, source: Source, metrics: Collection[str], scratch: Path
) -> tuple[Table | None, ExtractedRows]:
    """The table if there are results, and what else the file tells. A metric goes by its id if `metrics` has that."""
    document, extracted = load_json(file.path, file.label, source.encoding, scratch, _with_numbers), ExtractedRows()
    reader = _Reader(file.label, {metric.lower() for metric in metrics}, source.ratio_metrics)
    try:
        with refusing_depth(file.label):
            every = results_in(document)
        results = _of_experiments(every)
        rows = [list(map(cell_text, row)) for result in results for row in reader.rows(result)]
        for response in document if isinstance(document, list) else [document]:
            if isinstance(response, dict) and (response.get("total") or response.get("hasMore")):
                reason = "page" if response.get("hasMore") else "last_page"
                extracted.note(reason, _page_size(response), response.get("total") or 0)
        reports = sum(result.get("type") == "report" for result in every)
        lacks_settings = any(_cuped(result) is None for result in results)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{file.label}: this is not GrowthBook's results JSON ({error}). Save the response of "
            "/experiments/results or /experiments/:id/results."
        ) from None
    if not rows:  # its page still has to be counted
        why = "only reports, which have settings of their own" if reports else "no results"
        extracted.why_empty = f"{file.label}: it has {why}. Export the experiments' standard results."
        extracted.note("empty_file", 1)
        return None, extracted
    extracted.note("growthbook_report", reports)
    extracted.note("growthbook_segment", 0 if source.api else sum(map(_is_of_segment, results)))
    extracted.note("growthbook_cuped", lacks_settings)
    for experiment, fact, value, number in document["facts"] if source.api else ():
        extracted.add_row("experiment_facts", experiment=experiment, fact=fact, value=value, number=number)
        extracted.note("growthbook_release_unknown", fact == "release_unknown", experiment=experiment)
    header = ["dimension", "experiment", "phase", *COLUMNS.values(), "cmma_problem"]
    return write_table([header, *rows], file.label, scratch), extracted


def _page_size(response: Any) -> int:
    """How many of the `total` a page covers. Its `count` leaves out the experiments that have no results yet."""
    if response.get("total") and response.get("limit") and "offset" in response:
        return int(max(0, min(response["limit"], response["total"] - response["offset"])))
    return int(response.get("count") or len(results_in(response)))


def _of_experiments(results: Sequence[Any]) -> list[Any]:
    """Without reports, which have settings of their own, and without the slices of a snapshot that is there whole."""
    results = [result for result in results if result.get("type") != "report"]
    whole = {result.get("snapshotId") for result in results if _split(result) == "none"} - {None}
    return [result for result in results if _split(result) == "none" or result.get("snapshotId") not in whole]


def _is_of_segment(result: Any) -> bool:
    return any(map((result.get("settings") or {}).get, SEGMENT_KEYS))


def _split(result: Any) -> str:
    return (result.get("dimension") or {}).get("type") or "none"


def _cuped(result: Any, metric_id: str | None = None) -> bool | None:
    """Whether CUPED was on for a result, and for this metric of it; None where the file does not say."""
    settings = result.get("settings") or {}
    if not (is_on := settings.get("regressionAdjustmentEnabled")):
        return is_on
    metrics = (metric for role in ("goals", "secondaryMetrics", "guardrails") for metric in settings.get(role) or ())
    effective = next((m.get("effectiveSettings") for m in metrics if m.get("metricId") == metric_id), None)
    return bool((effective or {}).get("regressionAdjustmentEnabled", True))


def _with_numbers(fields: dict[str, Any]) -> dict[str, Any]:
    """Figures that were saved as text become numbers, or null if they are none."""
    for name in (name for name in _FIGURES if isinstance(fields.get(name), str)):
        try:
            fields[name] = float(fields[name])
        except ValueError:
            fields[name] = None
    return fields


def results_in(document: Any) -> list[Any]:
    if isinstance(document, list):  # several responses in one file
        return [result for part in document for result in results_in(part)]
    if "experimentId" in document:
        return [document]
    for key in ("experimentResults", "results"):
        if key in document:
            return list(document[key])
    return [document["result"]]


@dataclass(frozen=True)
class _Reader:
    label: str
    wanted: set[str]
    ratio_metrics: Sequence[str] | None

    def rows(self, result: Any) -> Iterator[list[object]]:
        updated = result.get("dateUpdated") or result.get("dateCreated")
        moment = datetime.fromisoformat(updated) if updated else datetime.fromtimestamp(0, UTC)
        snapshot = (
            float(result.get("phase") or 0) * _SECONDS_A_PHASE + moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        )
        # Such a result may cover only some metrics or users, so any standard one outranks it.
        if result.get("type") == "exploratory" or _is_of_segment(result):
            snapshot -= _SECONDS_A_PHASE / 2
        split = _split(result)
        parts = [
            (
                part.get("dimension") or part.get("dimensionValue") or "",
                [arm for metric in part["metrics"] for arm in self._arms(result, metric)],
            )
            for part in result["results"]
        ]
        if split in _PARTITIONS and self._are_plain_means(result) and "All" not in dict(parts):
            parts = [("", _pooled([arm for _, arms in parts for arm in arms]))]
        elif split != "none":
            parts = [(name or "(empty)", arms) for name, arms in parts]
        for name, arms in parts:
            for arm in arms:
                sd = "null" if arm.sd is None else arm.sd  # in the CSV's layout, an empty one means 0
                yield [name, result["experimentId"], snapshot, arm.metric, arm.arm, arm.n, arm.mean, sd, arm.problem]

    def _name(self, metric: Any) -> str:
        by_id = metric["metricId"].lower() in self.wanted
        return metric["metricId"] if by_id else metric.get("metricName") or metric["metricId"]

    def _are_plain_means(self, result: Any) -> bool:
        metrics = (m for part in result["results"] for m in part["metrics"] if self._name(m).lower() in self.wanted)
        return not any(self._is_ratio(metric) for metric in metrics)

    def _arms(self, result: Any, metric: Any) -> list[_Arm]:
        name, arms = self._name(metric), []
        is_ratio = name.lower() in self.wanted and self._is_ratio(metric)
        for arm in sorted(metric["variations"], key=lambda arm: arm.get("variationIndex") or 0):
            analysis = _analysis(arm)
            n = arm.get("users") if is_ratio else _averaged_over(arm)
            label = arm.get("variationName") or arm.get("variationId") or str(arm["variationKey"])
            arms.append(_Arm(name, label, n, analysis.get("mean"), analysis.get("stddev")))
        if _cuped(result, metric["metricId"]):
            problem = (
                f"{name} was analysed with CUPED (regressionAdjustmentEnabled), so its stddev understates the noise of "
                "its mean. Turn CUPED off, update the results, and export them again"
            )
            return [replace(arm, problem=problem) for arm in arms]
        # What failed to compute is written as 0. A true 0 stands beside arms in which the event is rare too.
        is_rare = any(arm.mean and arm.sd and arm.n and abs(arm.mean) < 5 * arm.sd / math.sqrt(arm.n) for arm in arms)
        problem = f"{name} has a mean and a stddev of 0, which GrowthBook writes for a metric that failed"
        return [
            replace(arm, problem=problem) if arm.n and arm.mean == arm.sd == 0 and not is_rare else arm for arm in arms
        ]

    def _is_ratio(self, metric: Any) -> bool:
        """Whether the metric is a ratio.

        A ratio's stddev is scaled to all users. A funnel's, or one that ignores nulls, is among fewer users.
        """
        name = self._name(metric)
        measured = [arm for arm in metric["variations"] if arm.get("users") and _analysis(arm).get("mean")]
        counts = [(_averaged_over(arm) or 0, arm["users"], _analysis(arm)) for arm in measured]
        if counts and all(_is_no_mean(analysis, users) for _, users, analysis in counts):
            raise InputError(
                f"{self.label}: {name} is a quantile, as its `mean` is not its numerator over its users or its "
                "denominator. cmma can't use quantiles, so take it out of the config."
            )
        if self.ratio_metrics is not None and name.lower() in map(str.lower, self.ratio_metrics):
            return True
        if any(n > 1.001 * users for n, users, _ in counts):
            return True
        is_binary = all(
            math.isclose((a.get("stddev") or 0) ** 2, a["mean"] * (1 - a["mean"]), rel_tol=0.01 + 2 / max(n, 1))
            for n, _, a in counts
        )
        if self.ratio_metrics is None and not is_binary and any(n < 0.9 * users for n, users, _ in counts):
            _, users, analysis = counts[0]
            raise ambiguous(
                self.label,
                f"{name} has a numerator of {analysis['numerator']:g} and a mean of {analysis['mean']:g}, so it "
                f"divides by less than its {users:,} users. Its stddev means one thing for a ratio, and another for a "
                "mean",
                ("every such metric is a funnel or ignores nulls", {"ratio_metrics": []}),
                ("it is a ratio", {"ratio_metrics": [name]}),
            )
        return False


def _analysis(arm: Any) -> dict[str, Any]:
    return next((analysis for analysis in arm["analyses"] if analysis.get("mean") is not None), {})


def _is_no_mean(analysis: Any, users: float) -> bool:
    """A quantile's numerator is the sum of its events, and its denominator is their number."""
    if not analysis.get("denominator") or analysis.get("numerator") is None:
        return False
    n = analysis["numerator"] / analysis["mean"]
    return not any(math.isclose(n, known, rel_tol=0.02) for known in (users, analysis["denominator"]))


def _averaged_over(arm: Any) -> float | None:
    """The number of units that the metric's mean is over.

    `users` is the largest count over all metrics, and `denominator` may be 0, so the mean itself has to tell.
    """
    analysis, users = _analysis(arm), arm.get("users")
    if not (analysis.get("mean") and analysis.get("numerator")):
        return users
    n = analysis["numerator"] / analysis["mean"]
    return next(
        (known for known in (users, analysis.get("denominator")) if known and math.isclose(n, known, rel_tol=1e-3)),
        round(n),
    )


def _pooled(slices: Sequence[_Arm]) -> list[_Arm]:
    by_arm: dict[tuple[str, str], list[_Arm]] = {}
    for part in slices:
        if part.n:
            by_arm.setdefault((part.metric, part.arm), []).append(part)
    pooled = []
    for (metric, arm), parts in by_arm.items():
        figures = [(p.n, p.mean, p.sd) for p in parts if p.n and p.mean is not None and p.sd is not None]
        n = sum(part.n or 0 for part in parts)
        if len(figures) < len(parts) or n < 2:
            pooled.append(_Arm(metric, arm, n, None, None))
            continue
        mean = sum(size * part_mean for size, part_mean, _ in figures) / n
        squares = sum((size - 1) * sd**2 + size * (part_mean - mean) ** 2 for size, part_mean, sd in figures)
        problem = parts[0].problem if all(part.problem for part in parts) else None
        pooled.append(_Arm(metric, arm, n, mean, math.sqrt(squares / (n - 1)), problem))
    return pooled

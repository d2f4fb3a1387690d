"""Checks on the figures of each trial: the rows of checked_arms.sql and checked_covariances.sql."""

from typing import Any

from cmma.common.text import listing
from cmma.quality.suite import Check, absent, between, false, present

# Squares of larger values overflow.
_LARGEST = 1e150
# Exports round their figures, so a perfect correlation can come out a little above 1.
_ROUNDED_ONE = 1.001


def _cell(row: Any) -> str:
    side = "" if row.side == "effect" else f" in the {row.side}"
    return f"{row.metric}{side}" + (f" ({row.file})" if isinstance(row.file, str) else "")


def _count(row: Any) -> str:
    return f"the count for {_cell(row)} is {row.n:g}"


def _estimate(row: Any) -> str:
    return f"the {'effect on' if row.side == 'effect' else 'mean of'} {_cell(row)}"


def _conflict(row: Any) -> str:
    files = listing(sorted({name for name in (row.file, row.other_file) if isinstance(name, str)}))
    return f"{row.metric} is given more than once in {files or 'its sources'}, with different figures"


ARM_CHECKS = [
    Check("has every metric", false("is_absent"), "missing_metric", lambda row: f"it has no results for {row.metric}"),
    Check("has no empty or unreadable cell", absent("fault"), lambda row: row.fault, lambda row: row.detail),
    Check("repeated rows agree", false("conflicts"), "conflicting_rows", _conflict),
    Check("has a count of units", present("n"), "missing_value", lambda row: f"there is no count for {_cell(row)}"),
    Check("each arm has two units or more", between("n", 2), "too_few_units", _count),
    Check("counts are finite", between("n", high=_LARGEST), "infinite_value", _count),
    Check("has a mean or effect", present("mean"), "missing_value", lambda row: f"{_estimate(row)} is empty or NaN"),
    Check(
        "means and effects are finite",
        between("mean", -_LARGEST, _LARGEST),
        "infinite_value",
        lambda row: f"{_estimate(row)} is {row.mean:g}",
    ),
    Check(
        "has a variance",
        false("lacks_variance"),
        "missing_variance",
        lambda row: f"the spread of {_cell(row)} is empty or NaN",
    ),
    Check(
        "variances are not negative",
        between("variance", 0),
        "negative_variance",
        lambda row: f"the variance of {_cell(row)} is {row.variance:g}",
    ),
    Check(
        "variances are finite",
        between("variance", high=_LARGEST),
        "infinite_value",
        lambda row: f"the spread of {_cell(row)} is infinite, or too large to square",
    ),
]

COVARIANCE_CHECKS = [
    Check("covariances can be read", absent("detail"), "unreadable_value", lambda row: row.detail),
    Check(
        "repeated covariances agree",
        false("conflicts"),
        "conflicting_rows",
        lambda row: f"the covariance of {row.metric} and {row.other_metric} is given with different figures",
    ),
    Check(
        "covariances imply a possible correlation",
        between("correlation", -_ROUNDED_ONE, _ROUNDED_ONE),
        "impossible_covariance",
        lambda row: (
            f"the covariance of {row.metric} and {row.other_metric} is {row.covariance:g}, more than "
            f"their spreads allow"
        ),
    ),
]

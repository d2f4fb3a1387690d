"""The names that columns usually go by, in exports and in R's and Python's packages."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations

from cmma.common.text import name_key, words_of

# By role, the likeliest first.
USUAL = {
    role: [name_key(name) for name in (role, *names.split())]
    for role, names in {
        "experiment": "experiment_id experiment_name experiment_key exp_id exp_name exp test_id test_name "
        "ab_test ab_test_id "
        "flag_name flag_key feature_flag flag study study_id trial trial_id clickability_test_id test "
        "campaign campaign_id",
        "arm": "variant variant_id variant_name variant_key variation variation_id variation_name variation_key group "
        "experiment_group test_group ab_group group_name bucket branch cell condition assignment treatment version key",
        "unit": "unit_id user_id user subject subject_id visitor_id visitor customer_id account_id device_id client_id "
        "member_id player_id participant_id distinct_id anonymous_id stable_id cookie_id uid uuid id",
        "metric": "metric_name metric_id metric_key measure outcome goal",
        "other_metric": "metric_2 metric_b second_metric with_metric",
        "value": "metric_value numerator",
        "denominator": "",
        "snapshot": "time_since_start snapshot_date as_of as_of_date date day ds dt week",
        "exposure": "exposed_at first_exposure first_exposure_utc exposure_time",
        "time": "timestamp event_time event_timestamp ts datetime occurred_at created_at exposed_at assigned_at "
        "exposure_time assignment_time first_exposure first_exposure_utc received_at event_date date day ds dt",
        "start": "start_date started started_at start_time launch_date",
        "end": "end_date ended ended_at end_time stop_date",
        "control": "control_arm control_variant control_group",
        "shipped": "shipped_arm shipped_variant launched_arm launched_variant",
        "reach": "",
        "holdout": "",
        "planned_split": "split allocation traffic_split",
        "n": "users visitors sample_size number_of_samples participants subjects n_users num_users user_count "
        "unique_users unique_visitors total_users n_obs units count size samples exposures exposed",
        "mean": "average avg emmean",
        "sum": "main_sum total_sum total conversions successes converted converters",
        "sum_squares": "main_sum_squares sum_of_squares total_sum_of_squares sum_sq sumsq ss",
        "variance": "var vi sampling_variance",
        "sd": "std stddev stdev std_dev standard_deviation",
        "se": "stderr std_err std_error standard_error sem bse sei se_te",
        "se_squared": "variance_of_mean",
        "margin": "moe margin_of_error half_width ci_half_width",
        "covariance": "cov",
        "effect": "effect_size ate estimate treatment_effect delta difference diff mean_diff coef coefficient beta yi "
        "te lift uplift change",
        "statistic": "t_value t_stat t_statistic t_ratio z_value z_score z_stat t z",
        "p_value": "p pval",
        "denominator_sum": "",
        "denominator_sum_squares": "",
        "sum_products": "numerator_denominator_sum_product main_denominator_sum_product",
    }.items()
}
SIDES = {
    "control": ("control", "ctrl", "baseline", "c", "a"),
    "treatment": ("treatment", "test", "treat", "treated", "variant", "variation", "t", "b"),
}
_ENDS = {
    "ci_lower": {"lower", "low", "lo", "lb", "lcl", "ll", "lwr", "lci", "l", "left", "min"},
    "ci_upper": {"upper", "high", "hi", "ub", "ucl", "ul", "upr", "uci", "u", "right", "max"},
}
_INTERVAL = {"ci", "conf", "confint", "confidence", "interval", "int", "cl", "credible", "cri", "hdi", "hpd"}
_FILLER = {
    "bound",
    "limit",
    "asymp",
    "mean",
    "of",
    "effect",
    "size",
    "estimate",
    "diff",
    "difference",
    "delta",
    "lift",
    "uplift",
    "ate",
    "change",
    "abs",
    "absolute",
}
_PERCENT = {"pct", "percent", "percentage", "perc", "%"}
_RELATIVE = {"rel", "relative", *_PERCENT}
_DATES = {"date", "day", "timestamp", "datetime", "ts", "ds", "dt", "at"}
_TIMES = {"week", "month", "time", *_DATES}
_SLICES = {
    "segment",
    "platform",
    "country",
    "device",
    "region",
    "city",
    "market",
    "browser",
    "os",
    "channel",
    "locale",
    "cohort",
}
_RATIOS = {
    *("hr", "or", "rr", "irr", "ahr", "aor", "expcoef", "relativerisk", "incidencerateratio"),
    *(f"{of}ratio{s}" for of in ("hazard", "odds", "risk", "rate") for s in ("", "s")),
}
_OF_RATIOS = {"hr", "or", "rr", "irr", "ahr", "aor", "hazard", "odds", "risk", "ratio"}
_ADJUSTED = {"adj", "adjusted", "crude", "unadjusted", "estimate", "est"}
_QUANTILES = (0.005, 0.025, 0.05, 0.1)
_LIKE_A_SPREAD = re.compile(
    r"\b(se|sd|sem|std\w*|sigma|err|errors?|var|variance|dev|deviation|ci\d*|conf\w*|interval|credible|lower|upper|lwr|"
    r"upr|margin|moe|precision|uncertainty|p ?val\w*|[tz] ?(stat\w*|value|score))\b|^p$|^p [tz]$"
)


@dataclass(frozen=True)
class Meaning:
    """What a header says of its column. A lower `rank` is a likelier match, and `level` is an interval's, if given."""

    role: str
    rank: int = 0
    level: float | None = None
    is_relative: bool = False
    in_percent: bool = False
    is_ratio: bool = False


def meaning(header: str, roles: Sequence[str]) -> Meaning | None:
    """Which of `roles` a header names. "interval" stands for both ends in one cell."""
    words = words_of(header)
    if any(role.endswith("_control") for role in roles) and (sided := _sided(words, roles)):
        return sided
    for role in roles:
        if name_key("".join(words)) in USUAL.get(role, ()):
            return Meaning(role, USUAL[role].index(name_key("".join(words))))
    if "effect" in roles and (of_ratio := _of_ratio(words)):
        return of_ratio
    if "ci_lower" in roles and (end := _interval(header, words)):
        return end
    marks = _RELATIVE.intersection(words)
    for skipped in (_RELATIVE | {"abs", "absolute"}, _RELATIVE | _FILLER):
        rest = "".join(word for word in words if word not in skipped)
        for role in ("effect", "se", "variance", "margin") if "effect" in roles else ():
            if rest in USUAL[role]:
                return Meaning(role, USUAL[role].index(rest), None, bool(marks), bool(marks & _PERCENT))
    return None


def relative_marks(header: str) -> Meaning:
    """Whether the header of an effect, whatever it is, says that it is a share, and in percent."""
    marks = set() if _of_ratio(words_of(header)) else _RELATIVE.intersection(words_of(header))
    is_points = bool({"points", "point", "pp", "pts"}.intersection(words_of(header)))
    return Meaning("effect", 0, None, bool(marks) and not is_points, bool(marks & _PERCENT))


def looks_like_a_spread(header: str) -> bool:
    return bool(_LIKE_A_SPREAD.search(" ".join(words_of(header))))


def names_a_time(header: str) -> bool:
    return not _TIMES.isdisjoint(words_of(header))


def names_a_date(header: str) -> bool:
    """Whether a large number in a column is a date, and can't be the time that has passed."""
    return not _DATES.isdisjoint(words_of(header)) or name_key(header) == "asof"


def names_a_slice(header: str) -> bool:
    """Whether a column is likely to divide the units, as their country does."""
    return not _SLICES.isdisjoint(words_of(header))


def without_metric(header: str, metric: str) -> str | None:
    """The rest of a header that names this metric, such as "mean" for `gmv_mean`; or None."""
    return stems_of(header).get(stem_key(metric))


@lru_cache(maxsize=10_000)
def stem_key(metric: str) -> str:
    """What is compared when a metric is looked for within a header."""
    return name_key("".join(words_of(metric)))


@lru_cache(maxsize=10_000)
def stems_of(header: str) -> Mapping[str, str]:
    """The rest of a header, by the `stem_key` of each run of its words."""
    words, stems = words_of(header), dict[str, str]()
    for start, end in combinations(range(len(words) + 1), 2):
        stems.setdefault(name_key("".join(words[start:end])), " ".join([*words[:start], *words[end:]]))
    return stems


def _of_ratio(words: list[str]) -> Meaning | None:
    """Such as `HR`, `adjusted_odds_ratio`, `log_hr`, `OR_lower` or `HR (95% CI)`. A plain effect is likelier."""
    name, last = "".join(word for word in words if word not in _ADJUSTED), len(USUAL["effect"])
    if name in _RATIOS:
        return Meaning("effect", last, is_ratio=True)
    if re.sub(r"^(log|ln)", "", name) in _RATIOS:
        return Meaning("effect", last + 1)
    if _OF_RATIOS.isdisjoint(words):
        return None
    rest = [word for word in words if word not in _OF_RATIOS | _ADJUSTED]
    end = _interval(" ".join(rest), rest)
    return end and replace(end, rank=1, is_ratio=True)


def _sided(words: list[str], roles: Sequence[str]) -> Meaning | None:
    figures = [role.removesuffix("_control") for role in roles if role.endswith("_control")]
    for side, marks in SIDES.items():
        for place in (0, -1):
            if words and words[place] in marks:
                rest = " ".join(words[1:] if place == 0 else words[:-1])
                figure = Meaning("mean", 9) if rest in ("", "value", "rate") else meaning(rest, figures)
                if figure:
                    return Meaning(f"{figure.role}_{side}", figure.rank, figure.level)
    return None


def _interval(header: str, words: list[str]) -> Meaning | None:
    """Such as `conf.low`, `ci95_upper`, R's `2.5 %` or statsmodels' `[0.025`."""
    if quantile := re.fullmatch(r"\W*(?:[xq]|hdi_?)?(\d*\.?\d+)\W*", header.strip().lower()):
        share = float(quantile[1]) / (100 if float(quantile[1]) > 1 or "%" in header else 1)
        for tail in _QUANTILES if re.search(r"[.%]", header) else ():
            for role, end in (("ci_lower", tail), ("ci_upper", 1 - tail)):
                if abs(share - end) < 1e-9:
                    return Meaning(role, 0, 1 - 2 * tail)
    parts = [part for word in words for part in re.findall(r"\d+|\D+", word)]
    levels = [int(part) / 100 for part in parts if part in ("80", "90", "95", "99")]
    rest = {part for part in parts if not part.isdigit()} - ({"%"} if levels else set())
    marks, named = rest & _RELATIVE, rest & _INTERVAL
    rest -= _RELATIVE | _INTERVAL | _FILLER
    side = next((role for role, ends in _ENDS.items() if len(rest) == 1 and rest <= ends), None)
    if side and not (named or levels) and rest & {"l", "u", "min", "max", "left", "right"}:
        return None
    if side or (named - {"confidence", "conf", "int"} and not rest):
        return Meaning(side or "interval", 0, levels[0] if levels else None, bool(marks), bool(marks & _PERCENT))
    return None

"""What the launched tests added to the KPI, and how that adds up for any period. docs/impact.md describes it."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import date

import numpy as np

from cmma.common.limits import Z_95
from cmma.common.text import count, listing
from cmma.stats.impact import additive_weights, compound
from cmma.stats.parts import Part, Quantity, standard_error


class Launch(Part):
    """A shipped trial. Its effects are shares of its control's level of the KPI.

    Attributes:
        day: The experiment's end, or else its start.
        raw: Its measured effect, if it has one.
        effect: Its true effect, given all that is known. It is null where `reason` says why the trial is not counted.
        possible: What a launch that is not counted may have done, which widens the totals. That is its measured
            effect if it `is_set_aside`, and else what a usual launch does.
        reach: The share of the company's KPI that it can affect, if that is known.
        reruns: The other experiments of its family, whose evidence it has too.
        group: Its level of the first covariate.
        routes: The part of `effect` that runs through each driver.
        loadings: Of the errors that it shares with other launches. Their products are covariances.
    """

    experiment: str
    arm: str
    day: date | None = None
    raw: float | None = None
    effect: Quantity | None = None
    reason: str | None = None
    possible: Quantity | None = None
    is_set_aside: bool = False
    reach: float | None = None
    reruns: list[str] = []
    group: str | None = None
    routes: dict[str, float] = {}
    loadings: list[float] = []

    @property
    def trial(self) -> str:
        """Its name, such as exp-088/b."""
        return f"{self.experiment}/{self.arm}"


class Total(Quantity):
    """The product of 1 + the true effect of each of `trials` launches, less 1. `raw` is that of measured effects."""

    raw: float
    trials: int


class Period(Part):
    """A period's part of the company's total, and how that divides among the levels of the first covariate."""

    estimate: float
    by_covariate: dict[str, float]


class Company(Total):
    """The total in which each launch counts by its reach. The parts of each breakdown add up to `estimate`.

    Attributes:
        per_year, per_year_ci: As an amount, if the config gives `kpi_per_year`.
        by_driver, other_routes: What the launches added through each driver, and in all other ways.
    """

    per_year: float | None
    per_year_ci: tuple[float, float] | None
    by_year: dict[str, Period]
    by_quarter: dict[str, Period]
    by_driver: dict[str, float]
    other_routes: float
    by_test: dict[str, float]


class Holdout(Part):
    """What a holdout `measured`, beside what the launches in its period claim. `gap` is the first less the second.

    `reason` says why any of them is null.
    """

    experiment: str
    start: date | None = None
    end: date | None = None
    measured: Quantity | None = None
    claimed: Quantity | None = None
    gap: Quantity | None = None
    reason: str | None = None


class Basis(Part):
    """What totals need beside the launches. `level_sign` is −1 for a KPI whose level is below zero."""

    covariate: str | None
    warnings: list[str]
    level_sign: int = 1
    kpi_per_year: float | None = None
    holdouts: list[Holdout] = []


class Impact(Total, Basis):
    """The total of the `launches`, the earliest first, as measured in their own tests. Those `left_out` only widen it.

    Attributes:
        by_covariate: The total of the launches at each level of the `covariate`.
        by_driver, other_routes: What the launches added through each driver, and in all other ways.
        company: The total for the whole company. `company_reason` says why there is none.
        borne_out: The share of the launches' claims that the `holdouts` together measured.
    """

    launches: list[Launch]
    left_out: list[Launch]
    by_covariate: dict[str, Total]
    by_driver: dict[str, float]
    other_routes: float
    company: Company | None = None
    company_reason: str | None = "an earlier release stored this result. Run the analysis again"
    borne_out: Quantity | None = None


def add_up(shipped: Sequence[Launch], basis: Basis) -> Impact:
    """The totals and their breakdowns, from all shipped trials, counted or not."""
    ordered = sorted(shipped, key=lambda launch: (launch.day or date.min, launch.experiment))
    launches, sign = [launch for launch in ordered if launch.effect], basis.level_sign
    total, by_driver = total_of(ordered, sign), _by_driver(launches, _parts(launches, sign, lambda _: 1))
    groups = sorted({launch.group for launch in launches if launch.group is not None})
    reason = why_no_reach(ordered)
    return Impact(
        **dict(total),
        **{name: getattr(basis, name) for name in Basis.model_fields},
        launches=launches,
        left_out=[launch for launch in ordered if not launch.effect],
        by_covariate={group: total_of([own for own in launches if own.group == group], sign) for group in groups},
        by_driver=by_driver,
        other_routes=total.estimate - sum(by_driver.values()),
        company=None if reason else _company(ordered, basis),
        company_reason=reason,
        borne_out=_borne_out(basis.holdouts),
    )


def by_reach(launch: Launch) -> float:
    return launch.reach or 0.0


def total_of(shipped: Sequence[Launch], sign: int, share: Callable[[Launch], float] = lambda _: 1) -> Total:
    """Each launch counts by its `share`. The interval holds whether or not those left out did what they may have.

    Changes compound on the size of the KPI's level, so where its `sign` is negative, a rise is a fall in that size.
    """
    counted = [(sign * share(launch), launch.effect, launch.loadings) for launch in shipped if launch.effect]
    doubted = [(sign * share(launch), launch.possible) for launch in shipped if launch.possible]
    log, se = compound(
        np.array([factor * effect.estimate for factor, effect, _ in counted]),
        np.array([(factor * standard_error(effect)) ** 2 for factor, effect, _ in counted]),
        np.array([factor * np.array(loadings) for factor, _, loadings in counted] or np.zeros((0, 1))),
    )
    low, high = log, log
    for factor, possible in doubted:
        own, own_se = compound(*np.array([[factor * possible.estimate], [(factor * standard_error(possible)) ** 2]]))
        low, high, se = low + min(own, 0), high + max(own, 0), math.hypot(se, own_se)
    ends = sign * math.expm1(low - Z_95 * se), sign * math.expm1(high + Z_95 * se)
    raw = math.prod(1 + sign * share(launch) * (launch.raw or 0) for launch in shipped if launch.effect) - 1
    return Total(estimate=sign * math.expm1(log), ci=(min(ends), max(ends)), raw=sign * raw, trials=len(counted))


def why_no_reach(shipped: Sequence[Launch]) -> str | None:
    """What to add, if a launch that bears on the total has no reach."""
    if not (unknown := [own.experiment for own in shipped if own.reach is None and (own.effect or own.possible)]):
        return None
    return (
        f"the reach of {count(len(unknown), 'launch', 'launches')} is unknown ({listing(unknown, 3)}). Add a column "
        '"reach" to an experiments source, with the share of the KPI that each change can affect. If the others '
        "affect all of it, add the line `reach = 1` under [impact]"
    )


def _parts(launches: Sequence[Launch], sign: int, share: Callable[[Launch], float]) -> list[float]:
    """What each counted launch's effect is multiplied by, for its part of the total."""
    shares = np.array([share(launch) for launch in launches], float)
    effects = np.array([launch.effect.estimate for launch in launches if launch.effect])
    return list(shares * additive_weights(sign * shares * effects))


def _by_driver(launches: Sequence[Launch], weights: Sequence[float]) -> dict[str, float]:
    names = dict.fromkeys(name for launch in launches for name in launch.routes)
    return {name: float(np.dot(weights, [launch.routes[name] for launch in launches])) for name in names}


def _company(shipped: Sequence[Launch], basis: Basis) -> Company:
    total, launches = total_of(shipped, basis.level_sign, by_reach), [launch for launch in shipped if launch.effect]
    weights = _parts(launches, basis.level_sign, by_reach)
    parts = {
        own.trial: weight * own.effect.estimate for own, weight in zip(launches, weights, strict=True) if own.effect
    }

    def by_period(name: Callable[[date], str]) -> dict[str, Period]:
        sums: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        for launch in launches:
            sums[name(launch.day) if launch.day else "undated"][launch.group or ""] += parts[launch.trial]
        return {
            period: Period(
                estimate=sum(own.values()), by_covariate=dict(sorted(own.items())) if basis.covariate else {}
            )
            for period, own in sums.items()
        }

    by_driver, amount = _by_driver(launches, weights), basis.kpi_per_year and abs(basis.kpi_per_year)
    return Company(
        **dict(total),
        per_year=amount and amount * total.estimate,
        per_year_ci=(amount * total.ci[0], amount * total.ci[1]) if amount else None,
        by_year=by_period(lambda day: str(day.year)),
        by_quarter=by_period(lambda day: f"{day.year} Q{(day.month + 2) // 3}"),
        by_driver=by_driver,
        other_routes=total.estimate - sum(by_driver.values()),
        by_test=parts,
    )


def with_claim(holdout: Holdout, shipped: Sequence[Launch], sign: int) -> Holdout:
    """A holdout sees each launch of its period only on the days after it, so the launch counts by those."""
    if not (holdout.measured and (start := holdout.start) and (end := holdout.end)):
        return holdout.model_copy(update={"reason": holdout.reason or "it has no start, so its period is unknown"})
    within = [own for own in shipped if (own.effect or own.possible) and (not own.day or start <= own.day < end)]
    if reason := why_no_reach(within) or (None if all(own.day for own in within) else "some launches have no date"):
        return holdout.model_copy(update={"reason": reason})
    total = total_of(within, sign, lambda own: by_reach(own) * (end - (own.day or end)).days / ((end - start).days + 1))
    measured, (low, high) = holdout.measured.estimate, total.ci
    noise, gap = Z_95 * standard_error(holdout.measured), measured - total.estimate
    ci = gap - math.hypot(noise, high - total.estimate), gap + math.hypot(noise, total.estimate - low)
    claimed = Quantity(estimate=total.estimate, ci=total.ci)
    return holdout.model_copy(update={"claimed": claimed, "gap": Quantity(estimate=gap, ci=ci)})


def _borne_out(holdouts: Sequence[Holdout]) -> Quantity | None:
    """By weighted least squares through the origin, so that several holdouts make one test."""
    pull = information = 0.0
    for holdout in holdouts:
        if (gap := holdout.gap) and (claimed := holdout.claimed):
            variance = ((gap.ci[gap.estimate < 0] - gap.estimate) / Z_95) ** 2  # on its side towards 0
            pull += claimed.estimate * gap.estimate / variance
            information += claimed.estimate**2 / variance
    return Quantity.around(1 + pull / information, information**-0.5) if information else None


def between(impact: Impact, since: date | None, until: date | None) -> Impact:
    """The impact of the launches on or between these days. One without a date is left out, and listed."""
    if not (since or until):
        return impact
    first, last, undated = since or date.min, until or date.max, {"effect": None, "possible": None}
    within = [
        launch if launch.day else launch.model_copy(update=undated | {"reason": launch.reason or "it has no date"})
        for launch in (*impact.launches, *impact.left_out)
        if launch.day is None or first <= launch.day <= last
    ]
    holdouts = [own for own in impact.holdouts if (own.start or first) <= last and (own.end or last) >= first]
    return add_up(within, impact.model_copy(update={"holdouts": holdouts}))

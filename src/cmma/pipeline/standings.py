"""One candidate's outcome in plain words."""

from cmma.common.text import in_prose, listing, toml_value
from cmma.result.numbers import with_interval
from cmma.stats.estimators.fit import spanning
from cmma.stats.lift import IMPROVEMENT
from cmma.stats.screen.screening import Screening
from cmma.stats.verdict.candidate import Assessment
from cmma.stats.verdict.decision import Decision
from cmma.stats.verdict.routes import Routes

_MOST_NAMES = 6


def standing_in_words(assessment: Assessment, decision: Decision, routes: Routes, screening: Screening) -> str:
    name, kpi, standing = assessment.name, in_prose(screening.archive.kpi), decision.standings[assessment.name]
    alike = [other for driver in decision.drivers if name in driver.metrics for other in driver.metrics]
    alike = [in_prose(other) for other in alike if other != name]
    if standing.outcome == "harmful":
        others = f", or {listing(alike, _MOST_NAMES, 'or')} in its place," if alike else ""
        return (
            f"If the other metrics stay as they are, improving it{others} makes "
            f"{kpi} worse. If lower is better for it, list it in lower_is_better."
        )
    if routes.routes.get(name) == "upstream":
        return _upstream(name, routes, kpi)
    if standing.outcome in ("no_benefit", "explained_away") and name in [drift.metric for drift in screening.drifts]:
        return f"Its link to {kpi} has changed, and recent tests show no clear benefit."
    if standing.outcome == "explained_away":
        return _explained_away(name, standing.by, routes, screening)
    if standing.outcome == "no_benefit" and name in decision.linked:
        return f"It goes with {kpi} in past tests, but they don't clearly show that improving it helps."
    reason = assessment.reason or screening.model_reason or "too few trials measure it"
    return {
        "winner": "The north star.",
        "contender": "In the tie: the data don't rule it out.",
        "smaller_lift": f"It{', or a metric that moves with it,' * bool(alike)} is a cause too, and gains clearly "
        f"less than {in_prose(standing.by or '')}.",
        "no_benefit": f"No clear benefit to {kpi}, by itself or with what moves along with it.",
        "not_fitted": f"It can't be fitted: {reason}.",
        "not_relevant": f"It can't be judged: {assessment.relevance.plain_reason or reason}.",
    }[standing.outcome]


def _upstream(name: str, routes: Routes, kpi: str) -> str:
    steps = f"It acts on {kpi} through {listing(map(in_prose, routes.through(name)), _MOST_NAMES)}."
    if not (lift := routes.total_lifts.get(name)):
        return steps
    return f"{steps} Improving it {IMPROVEMENT:.0%} gains {with_interval(spanning(lift), percent=True)} by that route."


def _explained_away(name: str, driver: str | None, routes: Routes, screening: Screening) -> str:
    archive, kpi = screening.archive, in_prose(screening.archive.kpi)
    if after := next((own for own in (archive.kpi, driver) if own in archive.declared_before(name)), None):
        return f"It only follows {in_prose(after)}, as the funnel says."
    if driver and name in archive.declared_before(driver):
        return f"The funnel puts it before {in_prose(driver)}, but it adds nothing clear to the other steps there."
    if routes.routes.get(name) == "follower":
        followed = in_prose(driver) if driver else f"{kpi} or a cause of it"
        return f"It is only a follower of {followed}: tests that moved it alone gained nothing."
    if not driver:
        return f"It moves along with something that is no candidate, which explains its link to {kpi}."
    return (
        f"It either follows {in_prose(driver)} or acts through it, and the tests can't say which. If you know, set "
        f"funnel = {toml_value([driver, name])} where it follows, or {toml_value([name, driver])} where it comes first."
    )

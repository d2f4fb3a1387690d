"""The sections about what the launched tests added to the KPI. The terminal prints the same blocks."""

from cmma.common.limits import Z_95
from cmma.common.text import count, in_prose, listing
from cmma.report.blocks import Block, Bullets, Calculator, Figures, Heading, Section, Table, Text
from cmma.report.figures.impact import over_time
from cmma.result.impact import Company, Impact
from cmma.result.model import Result
from cmma.result.numbers import number, percent
from cmma.result.wording import as_share, impact_in_words

_MOST_GROUPS = 8


def impact(result: Result) -> Section:
    if (total := result.impact) is None:
        return Section("impact", "Impact of launches", [Text(f"There is no total, as {result.impact_reason}.")])
    figure = over_time(total, in_prose(result.kpi))
    first, *rest = overview(total, result)
    blocks = [first, *filter(None, [_period(total, result)]), *rest, *([Figures([figure])] if figure else [])]
    return Section("impact", "Impact of launches", blocks)


def _period(impact: Impact, result: Result) -> Calculator | None:
    """What `between` needs for the company's total."""
    if not any(launch.day and launch.reach is not None for launch in impact.launches):
        return None
    fields = {"experiment", "day", "raw", "effect", "possible", "reach", "group", "routes", "loadings"}
    model = {
        "kpi": in_prose(result.kpi),
        "covariate": impact.covariate,
        "sign": impact.level_sign,
        "amount": abs(impact.kpi_per_year or 0),
        "launches": [own.model_dump(mode="json", include=fields) for own in (*impact.launches, *impact.left_out)],
        "z": Z_95,
    }
    intro = "Choose a period, to see the total of just the launches whose tests ended in it."
    return Calculator("period", "date", [("From", ""), ("to", "")], model, intro)


def breakdown(result: Result) -> list[Section]:
    """One section, or none unless a launch is counted."""
    if not (result.impact and result.impact.launches):
        return []
    title = "Impact by period, driver and test" if result.impact.company else "Each launch's effect in its own test"
    return [Section("impact-breakdown", title, details(result.impact))]


def overview(impact: Impact, result: Result) -> list[Block]:
    blocks: list[Block] = [Text(impact_in_words(impact, result)), *(Text(text, "alert") for text in impact.warnings)]
    if checked := [holdout for holdout in impact.holdouts if holdout.measured]:
        rows = [
            [own.experiment, f"{own.start or '–'} to {own.end}", *map(as_share, (own.claimed, own.measured, own.gap))]
            for own in checked
        ]
        blocks.append(Table(["Holdout", "Period", "Its launches claim", "It measured", "Gap"], rows, "llrrr"))
    blocks += [Text(f"{own.experiment} checks nothing, as {own.reason}.") for own in impact.holdouts if own.reason]
    if impact.left_out:
        items = [
            (own.trial, f"{own.reason}." + (f" It measured {percent(own.raw)}." if own.raw else ""))
            for own in impact.left_out
        ]
        blocks += [Text(f"The estimate does not count {count(len(items), 'launch', 'launches')}:"), Bullets(items)]
    assumed = (
        "Measured effects mislead, because lucky tests get shipped, so each is corrected for that. The total weighs "
        "each by its reach, and assumes that effects last and don't interact. Only a holdout can check that."
    )
    return [*blocks, Text(assumed, "aside")]


def details(impact: Impact) -> list[Block]:
    company, launches = impact.company, impact.launches
    columns = {
        "Trial": [own.trial + (f", with {listing(own.reruns, 2)}" if own.reruns else "") for own in launches],
        "Date": [str(launch.day or "–") for launch in launches],
        "Measured": [percent(launch.raw) for launch in launches],
        "Effect in its test": [as_share(launch.effect) for launch in launches],
        "Reach": [percent(launch.reach) for launch in launches],
    }
    if not company:
        return [Table.of(columns, left=2)]
    routes = {f"Through {name}": part for name, part in company.by_driver.items()}
    routes["By other routes"] = company.other_routes
    by_driver: list[Block] = [
        Heading("By driver, over all these launches"),
        Table.of({"Route": list(routes)} | _parts(impact, [*routes.values()]), left=1),
    ]
    return [
        *_by_period(impact, company),
        *(by_driver if company.by_driver else ()),
        Heading("By test"),
        Table.of(columns | _parts(impact, [company.by_test[launch.trial] for launch in launches]), left=2),
        Text(
            "In each table the parts add up to the company's total, as what compounding adds is shared out. So a "
            "year's part differs a little from the total of that year's launches alone.",
            "aside",
        ),
    ]


def _by_period(impact: Impact, company: Company) -> list[Block]:
    """By year and by quarter, each with the levels of the first covariate if they are few."""
    groups = list(impact.by_covariate) if len(impact.by_covariate) <= _MOST_GROUPS else []
    blocks: list[Block] = []
    for title, periods in (("Year", company.by_year), ("Quarter", company.by_quarter)):
        columns = {title: list(periods)} | _parts(impact, [period.estimate for period in periods.values()])
        columns |= {
            f"Of it, {own}": [percent(part.by_covariate.get(own)) for part in periods.values()] for own in groups
        }
        blocks += [
            Heading(f"By {title.lower()}" + f" and {impact.covariate}" * bool(groups)),
            Table.of(columns, left=1),
        ]
    return blocks


def _parts(impact: Impact, parts: list[float]) -> dict[str, list[str]]:
    columns = {"Part of the total": [percent(part) for part in parts]}
    if impact.kpi_per_year:
        columns["A year"] = [number(float(f"{part * abs(impact.kpi_per_year):.3g}")) for part in parts]
    return columns

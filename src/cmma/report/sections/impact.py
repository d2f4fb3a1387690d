"""The section about what the launched tests added to the KPI. The terminal prints the same blocks."""

from cmma.common.text import count, in_prose
from cmma.report.blocks import Block, Bullets, Figures, Heading, Section, Table, Text
from cmma.report.figures.impact import over_time
from cmma.result.impact import Impact
from cmma.result.model import Result
from cmma.result.numbers import percent
from cmma.result.wording import as_share, impact_in_words


def impact(result: Result) -> Section:
    if (total := result.impact) is None:
        return Section("impact", "Impact of launches", [Text(f"There is no total, as {result.impact_reason}.")])
    figure = over_time(total, in_prose(result.kpi))
    return Section(
        "impact", "Impact of launches", [*overview(total, result.kpi), *([Figures([figure])] if figure else [])]
    )


def breakdown(result: Result) -> list[Section]:
    """One section, or none unless a launch is counted."""
    if not (result.impact and result.impact.launches):
        return []
    return [Section("impact-breakdown", "Impact by driver, group and test", details(result.impact))]


def overview(impact: Impact, kpi: str) -> list[Block]:
    blocks: list[Block] = [Text(impact_in_words(impact, kpi)), *(Text(text, "alert") for text in impact.warnings)]
    if impact.left_out:
        items = [
            (
                f"{omission.experiment}/{omission.arm}",
                f"{omission.reason}." + (f" It measured {percent(omission.raw)}." if omission.raw else ""),
            )
            for omission in impact.left_out
        ]
        blocks += [Text(f"Neither total counts {count(len(items), 'more launch', 'more launches')}:"), Bullets(items)]
    assumed = (
        "Raw effects mislead, because lucky tests get shipped. The total corrects for that. It assumes that effects "
        "last, that they don't interact, and that each reaches all users."
    )
    return [*blocks, Text(assumed, "aside")]


def details(impact: Impact) -> list[Block]:
    routes = [[f"Through {name}", percent(part)] for name, part in impact.by_driver.items()]
    blocks: list[Block] = []
    if routes:
        rows = [*routes, ["By other routes", percent(impact.other_routes)]]
        blocks += [Heading("By driver"), Table(["Route", "Impact"], rows, "lr")]
    if impact.covariate:
        rows = [
            [name, f"{total.trials:,}", as_share(total), percent(total.raw)]
            for name, total in impact.by_covariate.items()
        ]
        blocks += [
            Heading(f"By {impact.covariate}"),
            Table([impact.covariate, "Launches", "Impact", "Raw"], rows, "lrrr"),
        ]
    rows = [
        [f"{launch.experiment}/{launch.arm}", str(launch.day or "–"), as_share(launch.effect), percent(launch.raw)]
        for launch in impact.launches
    ]
    blocks += [Heading("By test"), Table(["Trial", "Date", "Impact", "Raw"], rows, "llrr")]
    return [*blocks, Text("Effects multiply, so the parts of a total add up to a little less than it.", "aside")]

"""The first screen: the verdict, what to do, what has changed and what to check, without the terms of the details."""

from cmma.common.text import count, listing
from cmma.report.blocks import Block, Bullets, Figures, Heading, Headline, Section, Table, Text
from cmma.report.figures.forest import gains
from cmma.report.sections.candidate import candidate_key
from cmma.result.model import Result
from cmma.result.notices import Notice
from cmma.result.wording import (
    area_columns,
    driver_columns,
    featured,
    how_to_read_drivers,
    overrides_in_words,
    replay_in_words,
    the_rest,
)

_PLAIN = {
    "Driver": "Metric",
    "Holds a direct cause": "Chance that it is a direct cause",
    "Lift held fixed": "Gain if 10% better",
    "Lift": "Gain if 10% better",
}
_MOST_NAMES = 5


def answer(result: Result) -> Section:
    verdict, run = result.verdict, result.run
    blocks: list[Block] = [Headline(verdict.headline, verdict.status)]
    rest = verdict.explanation.removeprefix(verdict.headline).strip()
    if result.drivers or result.areas or result.drift or verdict.north_star:
        rest += " Figures in brackets are 95% intervals: the truth very likely lies between them."
    blocks += [Text(rest.strip())] if rest else []
    if run and run.ad_hoc:
        shown = overrides_in_words(run.overrides)
        blocks.append(Text(f"An ad-hoc run, with {shown}. It does not replace the weekly verdict.", "aside"))
    blocks += [Text(text, "alert") for text in (run.warnings if run else ())]
    if steps := _steps(result):
        blocks += [Heading("What to do next"), Bullets.of(steps)]
    if run and run.changes:
        blocks += [Heading("Since the last weekly run"), Bullets.of(run.changes)]
    blocks += [Text(alert.message, "alert", _section(alert)) for alert in result.notices if alert.rank == "alert"]
    blocks += [
        Heading("How it has done on your tests"),
        Bullets.of({replay_in_words(result): "replay" if result.replay else None}),
    ]
    figure = None if result.areas else gains(result)
    blocks += [Heading("What each metric is worth")] if result.drivers or result.areas or figure else []
    if result.areas:
        blocks.append(Table.of(columns := area_columns(result), left=2 + ("Driver" in columns)))
    elif result.drivers:
        columns = {_PLAIN.get(title, title): cells for title, cells in driver_columns(result).items()}
        blocks += [Table.of(columns, left=1), Text(how_to_read_drivers(result), "aside")]
    if figure:
        blocks.append(Figures([figure]))
    if (others := _others(result)).items:
        blocks += [Heading("Why not the others" if verdict.contenders else "The candidates"), others]
    caveats = {told.message: _section(told) for told in result.notices if told.rank in ("prominent", "assumption")}
    caveats[f"{_basis(result)} {result.scale_reason}".strip()] = "experiments"
    return Section("verdict", "Verdict", [*blocks, Heading("Keep in mind"), Bullets.of(caveats)])


def _steps(result: Result) -> dict[str, str | None]:
    steps: dict[str, str | None] = {}
    for decision in ("ship", "stop"):
        if names := [test.trial for test in result.forecasts if test.decision == decision]:
            steps[f"{decision.capitalize()} {listing(names, _MOST_NAMES)}."] = "forecasts"
    if result.forecasts and not steps:
        steps["No running test is ready to ship or stop."] = "forecasts"
    return steps | dict.fromkeys(step.detail for step in result.next_steps)


def _others(result: Result) -> Bullets:
    names = [name for name in featured(result) if name not in result.verdict.contenders]
    others, rest = [(name, result.candidates[name].explanation) for name in names], the_rest(result)
    return Bullets(others + [("", rest)] * bool(rest), {rest: "all-candidates"})


def _section(notice: Notice) -> str | None:
    """The key of the section in which to check it."""
    if notice.section == "candidate":
        return candidate_key(metric) if (metric := notice.values["metric"]) else None
    return notice.section


def _basis(result: Result) -> str:
    """The trials behind the verdict, in counts that add up to those of the other sections."""
    quality, aside = result.quality, len(result.discordant)
    lost = quality.trials - quality.kept
    parts = [f"This rests on {count(quality.kept - aside, 'trial')}, each one variant against its control"]
    parts += [f"{aside:,} more passed the checks and {'was' if aside == 1 else 'were'} set aside"] * bool(aside)
    parts += [f"{lost:,} more had data faults"] * bool(lost)
    partly = quality.faulty - lost
    return "; ".join(parts) + "." + f" Of those that passed, {partly:,} can't be used for every metric." * (partly > 0)

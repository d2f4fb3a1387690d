"""The first screen: the verdict, what to do, what has changed and what to check, without the terms of the details."""

from cmma.common.text import count, in_prose, listing
from cmma.report.blocks import Block, Bullets, Figures, Heading, Headline, Section, Table, Text
from cmma.report.figures.forest import gains
from cmma.report.sections.candidate import candidate_key
from cmma.result.model import Result
from cmma.result.wording import (
    discordant_warning,
    driver_columns,
    featured,
    how_to_read_drivers,
    loss_warnings,
    overrides_in_words,
    the_rest,
)

_PLAIN = {
    "Driver": "Metric",
    "Holds a cause": "Chance that it is a cause",
    "Lift held fixed": "Gain if 10% better",
    "Lift": "Gain if 10% better",
}
_MOST_NAMES = 5


def answer(result: Result) -> Section:
    verdict, run = result.verdict, result.run
    blocks: list[Block] = [Headline(verdict.headline, verdict.status)]
    rest = verdict.explanation.removeprefix(verdict.headline).strip()
    if result.drivers or result.drift or verdict.north_star:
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
    alerts = _alerts(result)
    blocks += [Text(text, "alert", see) for text, see in alerts.items()]
    figure = gains(result)
    blocks += [Heading("What each metric is worth")] if result.drivers or figure else []
    if result.drivers:
        columns = {_PLAIN.get(title, title): cells for title, cells in driver_columns(result).items()}
        blocks += [Table.of(columns, left=1), Text(how_to_read_drivers(result), "aside")]
    if figure:
        blocks.append(Figures([figure]))
    if (others := _others(result)).items:
        blocks += [Heading("Why not the others" if verdict.contenders else "The candidates"), others]
    told = tuple(text.partition(". ")[0] for text in alerts)  # an earlier release may have ended them otherwise
    caveats = {text: _where_to_check(text, result) for text in result.caveats if not text.startswith(told)}
    caveats[f"{_basis(result)} {result.scale_reason}".strip()] = "experiments"
    return Section("verdict", "Verdict", [*blocks, Heading("Keep in mind"), Bullets.of(caveats)])


def _steps(result: Result) -> dict[str, str | None]:
    steps: dict[str, str | None] = {}
    for decision in ("ship", "stop"):
        if names := [f"{one.experiment}/{one.arm}" for one in result.forecasts if one.decision == decision]:
            steps[f"{decision.capitalize()} {listing(names, _MOST_NAMES)}."] = "forecasts"
    if result.forecasts and not steps:
        steps["No running test is ready to ship or stop."] = "forecasts"
    return steps | dict.fromkeys(step.detail for step in result.next_steps)


def _alerts(result: Result) -> dict[str, str]:
    """The caveats that can overturn the verdict, each with the section that shows them."""
    alerts = dict.fromkeys(loss_warnings(result.quality, result.candidates), "data-quality")
    if result.estimator == "paper":
        alerts |= {text: "provenance" for text in result.caveats if "no standard errors" in text}
    if with_them := result.verdict.with_discordant:
        alerts[discordant_warning(result.discordant, with_them)] = "discordant"
    return alerts


def _others(result: Result) -> Bullets:
    names = [name for name in featured(result) if name not in result.verdict.contenders]
    others, rest = [(name, result.candidates[name].explanation) for name in names], the_rest(result)
    return Bullets(others + [("", rest)] * bool(rest), {rest: "all-candidates"})


def _where_to_check(caveat: str, result: Result) -> str | None:
    """A section's key. A result stores its caveats as bare text, so they are told apart by how they begin."""
    leaders = result.verdict.contenders
    places = {
        **{note.message: "data-quality" for note in result.quality.notes},
        **{f"What {in_prose(name)} is worth": candidate_key(name) for name in leaders},
        "No data can verify": candidate_key(leaders[0]) if leaders else None,
        "A 10% improvement": "trials",
        "The verdict is fragile": "ranking",
        **dict.fromkeys(("There are only", "Trials scatter", "The archive seems"), "experiments"),
        **dict.fromkeys(("The sources", "Where the sources", "There is no standard error"), "provenance"),
    }
    return next((key for opening, key in places.items() if caveat.startswith(opening)), None)


def _basis(result: Result) -> str:
    """The trials behind the verdict, in counts that add up to those of the other sections."""
    quality, aside = result.quality, len(result.discordant)
    lost = quality.trials - quality.kept
    parts = [f"This rests on {count(quality.kept - aside, 'trial')}, each one variant against its control"]
    parts += [f"{aside:,} more passed the checks and {'was' if aside == 1 else 'were'} set aside"] * bool(aside)
    parts += [f"{lost:,} more had data faults"] * bool(lost)
    partly = quality.faulty - lost
    return "; ".join(parts) + "." + f" Of those that passed, {partly:,} can't be used for every metric." * (partly > 0)

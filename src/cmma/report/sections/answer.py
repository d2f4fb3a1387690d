"""The first screen, in the order in which people ask, and the caveats that follow it."""

from cmma.common.text import count, in_prose, listing
from cmma.report.blocks import Block, Bullets, Figures, Heading, Headline, Section, Text
from cmma.report.figures.routes import route_diagrams
from cmma.report.sections.candidate import candidate_key
from cmma.result.model import Result
from cmma.result.notices import Notice
from cmma.result.wording import impact_in_words, overrides_in_words, replay_in_words

_MOST_NAMES = 5


def answer(result: Result) -> Section:
    verdict, run = result.verdict, result.run
    blocks: list[Block] = [Headline(verdict.headline, verdict.status)]
    blocks += [Figures(diagrams)] if (diagrams := route_diagrams(result)) else []
    rest = verdict.explanation.removeprefix(verdict.headline).strip()
    if result.drivers or result.areas or result.drift or verdict.north_star:
        rest += " Figures in brackets are 95% intervals: the truth very likely lies between them."
    blocks += [Text(rest.strip())] if rest else []
    if run and run.ad_hoc:
        shown = overrides_in_words(run.overrides)
        blocks.append(Text(f"An ad-hoc run, with {shown}. It does not replace the weekly verdict.", "aside"))
    blocks += [Text(text, "alert") for text in (run.warnings if run else ())]
    blocks += [Text(alert.message, "alert", _section(alert)) for alert in result.notices if alert.rank == "alert"]
    launches = "No total can be given yet." if result.impact is None else impact_in_words(result.impact, result)
    blocks += [
        *(Heading("What to do this week"), Bullets.of(_steps(result))),
        *(Heading("What changed"), Bullets.of(_changes(result))),
        *(Heading("What the launches added"), Text(launches, see="impact")),
        *(Heading("How cmma has done on these tests"), Text(replay_in_words(result), see="replay")),
    ]
    return Section("verdict", "Verdict", blocks)


def caveats(result: Result) -> Section:
    told = {own.message: _section(own) for own in result.notices if own.rank in ("prominent", "assumption")}
    told[f"{_basis(result)} {result.scale_reason}".strip()] = "experiments"
    return Section("caveats", "Keep in mind", [Bullets.of(told)])


def _steps(result: Result) -> dict[str, str | None]:
    steps: dict[str, str | None] = {}
    for decision in ("ship", "stop"):
        if names := [test.trial for test in result.forecasts if test.decision == decision]:
            steps[f"{decision.capitalize()} {listing(names, _MOST_NAMES)}."] = "forecasts"
    if not steps:
        steps = (
            {"No running test is ready to ship or stop.": "forecasts"}
            if result.forecasts
            else {"This run has no running test to decide.": "forecasts"}
        )
    steps |= dict.fromkeys(step.detail for step in result.next_steps)
    if result.verdict.status == "tie" and any(tie.reason != "both_drivers" for tie in result.verdict.ties):
        tied = listing(map(in_prose, result.verdict.contenders), _MOST_NAMES)
        meanwhile = (
            f"Until the tie is settled, watch {tied} together, and make none of them a target alone. Judge each test "
            f"by its forecast for {in_prose(result.kpi)}, which allows for the tie."
        )
        steps[meanwhile] = None
    return steps


def _changes(result: Result) -> dict[str, str | None]:
    """Lost data and new decisions come first."""
    if not (result.run and result.run.changes):
        return {"There is no earlier weekly run to compare with.": None}
    run = result.run
    sentences: dict[str, str | None] = dict.fromkeys([*run.urgent, *run.changes])
    return sentences | ({list(sentences)[-1]: "changes"} if run.added or run.vanished or run.new_faults else {})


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

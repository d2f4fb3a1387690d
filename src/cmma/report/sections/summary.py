"""The sections about all candidates: the answer, the ranking and the relevance condition."""

from collections.abc import Iterator, Mapping, Sequence

from cmma.common.text import count, in_prose, listing
from cmma.report.blocks import Block, Bullets, Figure, Figures, Heading, Headline, Section, Table, Text
from cmma.report.figures.forest import forest, gains
from cmma.result.candidates import RelevanceSummary
from cmma.result.model import Result, Stability
from cmma.result.numbers import number, p_value, percent
from cmma.result.wording import (
    candidate_columns,
    discordant_warning,
    driver_columns,
    featured,
    how_to_read_drivers,
    loss_warnings,
    overrides_in_words,
    the_rest,
)

# For the first screen, which does without the terms of the details.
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
    if result.drivers:
        rest += " Figures in brackets are 95% intervals: the truth very likely lies between them."
    blocks += [Text(rest.strip())] if rest else []
    if run and run.ad_hoc:
        shown = overrides_in_words(run.overrides)
        blocks.append(Text(f"An ad-hoc run, with {shown}. It does not replace the weekly verdict.", "aside"))
    blocks += [Text(text, "alert") for text in (run.warnings if run else ())]
    if steps := [*_to_act_on(result), *(step.detail for step in result.next_steps)]:
        blocks += [Heading("What to do next"), Bullets.of(steps)]
    if run and run.changes:
        blocks += [Heading("Since the last weekly run"), Bullets.of(run.changes)]
    alerts: dict[str, str | None] = dict.fromkeys(loss_warnings(result.quality, result.candidates), "data-quality")
    alerts |= {text: None for text in result.caveats if result.estimator == "paper" and "no standard errors" in text}
    if verdict.with_discordant:
        alerts[discordant_warning(result.discordant, verdict.with_discordant)] = "discordant"
    blocks += [Text(text, "alert", see) for text, see in alerts.items()]
    if result.drivers:
        columns = {_PLAIN.get(title, title): cells for title, cells in driver_columns(result).items()}
        blocks += [Table.of(columns, left=1), Text(how_to_read_drivers(result), "aside")]
    if figure := gains(result):
        blocks.append(Figures([figure]))
    others = [
        (name, result.candidates[name].explanation) for name in featured(result) if name not in verdict.contenders
    ]
    if summary := the_rest(result):
        others.append(("", f"{summary} They are listed under All candidates."))
    if others:
        blocks += [Heading("Why not the others" if verdict.contenders else "The candidates"), Bullets(others)]
    told = tuple(text.partition(". ")[0] for text in alerts)  # an earlier release may have ended them otherwise
    caveats = [text for text in result.caveats if not text.startswith(told)]
    caveats.append(f"{_basis(result)} {result.scale_reason}".strip())
    blocks += [Heading("Keep in mind"), Bullets.of(caveats)]
    return Section("verdict", "Verdict", blocks)


def _to_act_on(result: Result) -> Iterator[str]:
    for decision in ("ship", "stop"):
        if names := [f"{one.experiment}/{one.arm}" for one in result.forecasts if one.decision == decision]:
            yield f"{decision.capitalize()} {listing(names, _MOST_NAMES)}."


def _basis(result: Result) -> str:
    """The trials behind the verdict, in counts that add up to those of the other sections."""
    quality, aside = result.quality, len(result.discordant)
    lost = quality.trials - quality.kept
    parts = [f"This rests on {count(quality.kept - aside, 'trial')}"]
    parts += [f"{aside:,} more passed the checks and {'was' if aside == 1 else 'were'} set aside"] * bool(aside)
    parts += [f"{lost:,} more had data faults"] * bool(lost)
    partly = quality.faulty - lost
    return "; ".join(parts) + "." + f" Of those that passed, {partly:,} lost some other metric." * (partly > 0)


def ranking(result: Result) -> Section:
    names = featured(result)
    blocks = _ranks(result, names)
    if any(result.candidates[name].lift_held_fixed for name in names) and (figure := forest(result)):
        blocks.append(Figures([figure]))
    if result.verdict.stability:
        blocks.append(Text(_stability(result.verdict.stability)))
    return Section("ranking", "Ranking", [*blocks, *_usefulness(result, names)])


def all_candidates(result: Result) -> list[Section]:
    """One section, or none if the ranking already has every candidate."""
    if not the_rest(result):
        return []
    names = list(dict.fromkeys([*featured(result), *result.candidates]))
    note = Text("result.json has every candidate's fits and evidence.", "aside")
    return [Section("all-candidates", "All candidates", [*_ranks(result, names), note])]


def _ranks(result: Result, names: Sequence[str]) -> list[Block]:
    columns, kpi = candidate_columns(result, names), in_prose(result.kpi)
    columns.pop("F", None)  # the relevance condition's section has it
    notes = []
    if "Is a cause" in columns:
        notes.append(f"“Is a cause” is the chance that moving the candidate itself moves {kpi}, for better or worse.")
    if columns.keys() & {"Lift held fixed", "Lift alone"}:
        notes.append(
            f"A lift is the gain in {kpi} if every unit's value of the candidate improved by 10%, with its 95% "
            "interval. Fitted alone, a candidate also gets the credit or the blame for whatever moves along with it."
        )
    if "Lift held fixed" in columns and result.slopes:
        notes.append("Outcomes and plans go by the lift with the other candidates held fixed.")
    counted = ", and those set aside are counted" if result.discordant else ""
    notes.append(f"A trial is one treatment arm against its control{counted}.")
    return [Table.of(columns, left=2), Text(" ".join(notes), "aside")]


def _usefulness(result: Result, names: Sequence[str]) -> list[Block]:
    daily = [
        [
            name,
            percent(use.detectable),
            number(use.typical_effect, 2)
            if use.typical_effect_relative is None
            else percent(use.typical_effect_relative),
            "–" if use.proxy_correlation is None else f"{round(use.proxy_correlation, 2) + 0.0:.2f}".replace("-", "−"),
        ]
        for name in names
        if (use := result.candidates[name].evidence.usefulness)
    ]
    if not daily:
        return []
    kpi = in_prose(result.kpi)
    return [
        Heading("Usefulness day to day"),
        Table(["Candidate", "Trials that move it", "Typical true effect", f"Tracks {kpi}"], daily, "lrrr"),
        Text(
            "A lift is of little use if nobody can move the metric. Chance alone moves it detectably in 5% of trials. "
            f"Tracking is the correlation of its measured effect with the true effect on {kpi}, in a trial of "
            "typical size.",
            "aside",
        ),
    ]


def leaders(result: Result, scatters: Mapping[str, Figure | None]) -> list[Section]:
    """The trials behind the winner, or behind the first two in a tie. There is no such section without a contender."""
    figures = [figure for name in result.verdict.contenders[:2] if (figure := scatters[name])]
    return [Section("trials", "The trials behind it", [Figures(figures)])] if figures else []


def relevance(results: Mapping[str, RelevanceSummary]) -> Section:
    rows = [
        [
            name,
            "fails" if not r.passed else "untested" if r.f is None else "passes",
            number(r.f),
            percent(r.signal_share),
            p_value(r.p_value),
        ]
        for name, r in results.items()
    ]
    blocks: list[Block] = [
        Text(
            "A candidate can be judged only if experiments with the same covariates truly move it by different amounts."
        ),
        Table(["Candidate", "Condition", "F", "Signal", "p"], rows, "llrrr"),
        Text(
            "F is the variance of its effects over what noise would give. Signal is the share that is not noise.",
            "aside",
        ),
    ]
    if failed := [(name, f"Not ranked: {r.reason}.") for name, r in results.items() if not r.passed]:
        blocks.append(Bullets(failed))
    return Section("relevance", "Relevance condition", blocks)


def _stability(stability: Stability) -> str:
    how = f"all {stability.screened:,} were screened, and the {stability.refitted:,} closest calls refitted"
    if stability.refitted == stability.screened:
        how = f"all {stability.screened:,} were refitted"
    if stability.survives:
        return f"The verdict survives leaving out any one experiment ({how})."
    cases = (
        f"without {flip.experiment} it is {flip.status}" + (f" ({listing(flip.contenders)})" if flip.contenders else "")
        for flip in stability.flips[:5]
    )
    return f"The verdict does not survive leaving out every single experiment ({how}): {'; '.join(cases)}."

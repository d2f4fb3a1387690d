"""The sections about all candidates: the answer, the ranking and the relevance condition."""

from collections.abc import Mapping

from cmma.common.text import count, in_prose, listing
from cmma.report.blocks import Block, Bullets, Figure, Figures, Heading, Headline, Section, Table, Text
from cmma.report.figures import plots
from cmma.result.model import RelevanceSummary, Result, Stability
from cmma.result.numbers import number, p_value, percent, with_interval
from cmma.result.wording import OUTCOMES, discordant_warning, loss_warnings


def answer(result: Result) -> Section:
    verdict = result.verdict
    blocks: list[Block] = [Headline(verdict.headline, verdict.status)]
    if rest := verdict.explanation.removeprefix(verdict.headline).strip():
        blocks.append(Text(rest))
    if result.run and result.run.ad_hoc:
        shown = (
            f"{key} = {listing(value) or 'none' if isinstance(value, list) else value}"
            for key, value in result.run.overrides.items()
        )
        blocks.append(Text(f"An ad-hoc run, with {'; '.join(shown)}. It does not replace the weekly verdict.", "aside"))
    alerts = loss_warnings(result.quality, result.candidates)
    alerts += [text for text in result.caveats if result.estimator == "paper" and "no standard errors" in text]
    if verdict.with_discordant:
        alerts.append(discordant_warning(result.discordant, verdict.with_discordant))
    blocks += [Text(text, "alert") for text in alerts]
    if forest := plots.forest(result):
        blocks.append(Figures([forest]))
    if others := [(name, c.explanation) for name, c in result.candidates.items() if name not in verdict.contenders]:
        blocks += [Heading("Why not the others" if verdict.contenders else "The candidates"), Bullets(others)]
    caveats = [text for text in result.caveats if text not in alerts]
    quality = result.quality
    lost = f"; {quality.trials - quality.kept:,} more had data faults" if quality.kept < quality.trials else ""
    used = count(quality.kept - len(result.discordant), "trial")
    caveats.append(f"This rests on {used}{lost}. {result.scale_reason}".strip())
    blocks += [Heading("Keep in mind"), Bullets.of(caveats)]
    return Section("verdict", "Verdict", blocks)


def ranking(result: Result) -> Section:
    rows = [
        [
            name,
            OUTCOMES[c.outcome],
            *(with_interval(v, percent=True) if v else "–" for v in (c.lift, c.lift_held_fixed)),
            f"{c.trials:,}",
        ]
        for name, c in result.candidates.items()
    ]
    blocks: list[Block] = [
        Table(["Candidate", "Outcome", "Lift (95% interval)", "Others held fixed", "Trials"], rows, "llrrr"),
        Text(
            f"The lift is the gain in {in_prose(result.kpi)} if every unit's value of the candidate improved by 10%. "
            "Fitted alone, a candidate also gets the credit for whatever moves along with it. A trial is one "
            f"treatment arm against its control{', and those set aside are counted' if result.discordant else ''}.",
            "aside",
        ),
    ]
    if result.verdict.stability:
        blocks.append(Text(_stability(result.verdict.stability)))
    daily = [
        [
            name,
            percent(use.detectable),
            number(use.typical_effect, 2)
            if use.typical_effect_relative is None
            else percent(use.typical_effect_relative),
            "–" if use.proxy_correlation is None else f"{round(use.proxy_correlation, 2) + 0.0:.2f}".replace("-", "−"),
        ]
        for name, c in result.candidates.items()
        if (use := c.evidence.usefulness)
    ]
    if daily:
        blocks += [
            Heading("Usefulness day to day"),
            Table(
                ["Candidate", "Trials that move it", "Typical true effect", f"Tracks {in_prose(result.kpi)}"],
                daily,
                "lrrr",
            ),
            Text(
                "A lift is of little use if nobody can move the metric. Chance alone moves it detectably in 5% of "
                "trials. Tracking is the correlation of its measured effect with the true effect on "
                f"{in_prose(result.kpi)}, in a trial of typical size.",
                "aside",
            ),
        ]
    return Section("ranking", "Ranking", blocks)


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

"""The sections about all candidates: the ranking and the relevance condition."""

from collections.abc import Mapping, Sequence

from cmma.common.text import in_prose, listing
from cmma.report.blocks import Block, Bullets, Figure, Figures, Heading, Section, Table, Text
from cmma.report.figures.forest import forest
from cmma.result.model import Result
from cmma.result.numbers import number, p_value, percent
from cmma.result.wording import candidate_columns, featured, the_rest
from cmma.stats.estimators.relevance import Relevance
from cmma.stats.evidence.stability import Stability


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
    if "Direct cause" in columns:
        notes.append(f"“Direct cause” is the chance that the candidate moves {kpi} while the others stay as they are.")
    if columns.keys() & {"Lift held fixed", "Lift alone"}:
        notes.append(
            f"A lift is the gain in {kpi} if every unit's value of the candidate improved by 10%, with its 95% "
            "interval. Fitted alone, a candidate also gets the credit or the blame for whatever moves along with it."
        )
    if "Lift held fixed" in columns and result.slopes:
        notes.append("The verdict goes by the lift with the other candidates held fixed.")
    if "Total lift" in columns:
        notes.append("The total lift lets the later steps of a funnel follow, as plans do.")
    if result.areas:
        notes.append(f"These are averages over all tests, though links differ by {result.areas[0].covariate}.")
    if responses := next(
        (candidate.responses for candidate in result.candidates.values() if len(candidate.responses) > 1), None
    ):
        low, high = (response.noise_correlation for response in responses)
        notes.append(f"A lift alone assumes a noise correlation of {low:g}, and its interval also allows for {high:g}.")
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


def relevance(results: Mapping[str, Relevance]) -> Section:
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

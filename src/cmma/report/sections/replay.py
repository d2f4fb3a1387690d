"""The sections on how cmma would have done on past tests, and on the score. The terminal prints the same blocks."""

from cmma.common.text import count, in_prose
from cmma.report.blocks import Block, Heading, Section, Table, Text
from cmma.result.model import Result
from cmma.result.notices.verdict import verdict_in_words
from cmma.result.numbers import number, percent, with_interval
from cmma.result.replay import Replay
from cmma.result.score import Weighted
from cmma.result.wording import replay_in_words
from cmma.stats.parts import Quantity

_TITLE = "How cmma would have done on past tests"


def replay(result: Result) -> Section:
    if not (found := result.replay):
        return Section("replay", _TITLE, [Text(replay_in_words(result))])
    kpi = in_prose(result.kpi)
    names = {
        "cmma": "cmma's decision",
        "kpi": f"{kpi} alone",
        "north_star": "The north star of the time alone",
        "shipped": "What the team shipped",
    }
    rules = [[names[own.rule], f"{own.ships:,}", *_gains(found, own.gain, own.over_kpi)] for own in found.rules]
    method = (
        f"At {count(len(found.verdicts), 'date')}, everything was fitted afresh on the tests that had ended, and "
        "decided those that came next."
        if found.since
        else f"The tests lack dates, so each of {len(found.verdicts)} folds was decided by a fit to the others."
    )
    blocks: list[Block] = [
        Text(replay_in_words(result)),
        Table(["Rule", "Ships", f"Gain in {kpi}", f"Lead over {kpi} alone"], rules, "lrrr"),
        Text(
            f"{method} A gain is the sum of the true effects of what a rule ships, each in its own test, and is scored "
            "on noise that the rule did not see. The team saw it all, so its launches go by corrected effects.",
            "aside",
            "replay-details",
        ),
    ]
    return Section("replay", _TITLE, blocks)


def behind_replay(result: Result) -> list[Section]:
    """One section, or none without a replay."""
    if not (found := result.replay):
        return []
    kpi, choice = in_prose(result.kpi), "No other threshold is ahead by more than luck."
    if found.better_z is not None:
        choice = f"Setting ship_z = {found.better_z:g} would have gained more, by more than luck."
    thresholds = [
        [f"{own.z:g}", f"{own.ships:,}", *_gains(found, own.gain, own.over_ship_z)] for own in found.thresholds
    ]
    verdicts = [
        [str(own.day or f"Without fold {index}"), verdict_in_words(own.status, own.contenders), f"{own.trials:,}"]
        for index, own in enumerate(found.verdicts, 1)
    ]
    blocks: list[Block] = [
        Heading("How sure to be before shipping"),
        Text(f"{choice} A lower one ships more tests that do harm, and a gain counts no cost of launching."),
        Table(["ship_z", "Ships", f"Gain in {kpi}", "Lead over today's"], thresholds, "lrrr"),
        Heading("What it would have said"),
        Table(["As of", "Verdict", "Trials"], verdicts, "llr"),
        Text(f"From the candidates alone, {percent(found.coverage)} of the 95% intervals held the measured {kpi}."),
    ]
    return [Section("replay-details", "The replay by threshold and date", blocks)]


def _gains(found: Replay, *gains: Quantity) -> list[str]:
    return [with_interval(gain, percent=found.is_relative) if any(gain.ci) else "–" for gain in gains]


def score(result: Result) -> list[Section]:
    """One section, or none where there is no driver."""
    if not result.score:
        return []
    blocks: list[Block] = [Text(f"{score_in_words(result)} `cmma score` prints it as SQL.")]
    for area, own in result.score.offered.items():
        rows = [[name, with_interval(Quantity(estimate=own.weights[name], ci=ci))] for name, ci in own.ci.items()]
        blocks += [Heading(area)] if area else []
        blocks += [Table(["Metric", "Weight"], rows, "lr"), *map(Text, filter(None, [traffic_in_words(own, result)]))]
    return [Section("score", "A score for your platform", blocks)]


def score_in_words(result: Result) -> str:
    since = result.run and result.run.score and result.run.score.since
    return (
        f"The score is the direct drivers' weighted sum for a unit, in the units of {in_prose(result.kpi)}. It is a "
        "metric and no rule for shipping, as it misses whatever a test does by other routes."
    ) + (f" Renew it if yours is from before {since}: the weights have not moved enough since." if since else "")


def traffic_in_words(score: Weighted, result: Result) -> str:
    if not score.traffic:
        return ""
    times = f"{number(score.traffic, 2)} times the units"
    return f"To show an effect through these metrics as clearly, {in_prose(result.kpi)} needs {times}."

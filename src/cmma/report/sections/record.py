"""The sections for the record: data quality, past runs and provenance."""

from collections.abc import Sequence

from cmma.common.text import count, listing
from cmma.report.blocks import Block, Bullets, Figures, Heading, Section, Table, Text
from cmma.report.figures import plots
from cmma.result.history import summary_of, trials_of, verdict_of
from cmma.result.model import Exclusion, Quality, Result, Run
from cmma.result.notices import lost_trials

_LISTED_RUNS, _LISTED_TRIALS = 8, 100


def data_quality(quality: Quality, excluded: Sequence[Exclusion], run: Run | None = None) -> Section:
    """The `run` says what got worse since the last weekly one."""
    new = run.new_faults if run else ()
    blocks: list[Block] = [Text(f"{quality.kept:,} of {count(quality.trials, 'trial')} are kept for the KPI.")]
    blocks += [Text(lost.message, "alert") for lost in lost_trials(quality.trials, quality.kept, {})]
    if new:
        worse = f"The data got worse: {count(len(trials_of(new)), 'trial')} got a new fault since the last weekly run."
        blocks.append(Text(worse, "alert"))
    if run and run.vanished:
        blocks.append(Text(f"The data got worse: {listing(run.vanished, len(run.vanished))} vanished.", "alert"))
    if excluded:
        blocks += [Heading("Exclusions"), _exclusions(excluded, new)]
    if quality.notes:
        notes = [
            f"{own.message} It concerns {', '.join(own.names)}." if own.names else own.message for own in quality.notes
        ]
        blocks += [Heading("Notes"), Bullets.of(notes)]
    failed = [
        [check.expectation, f"{check.checked:,}", f"{check.failed:,}"] for check in quality.checks if check.failed
    ]
    blocks += [
        Heading("Expectations"),
        Text(f"{len(quality.checks) - len(failed)} of {len(quality.checks)} hold for every row."),
    ]
    if failed:
        blocks.append(Table(["Expectation", "Rows", "Failing"], failed, "lrr"))
    return Section("data-quality", "Data quality", blocks)


def _exclusions(excluded: Sequence[Exclusion], new: Sequence[Exclusion]) -> Table:
    """A row for each trial and reason, the new ones first."""
    groups: dict[tuple[str, str, str], list[Exclusion]] = {}
    are_new = {tuple(row.values()) for row in new}
    for row in (*new, *(row for row in excluded if tuple(row.values()) not in are_new)):
        status = "new: " * (tuple(row.values()) in are_new)
        groups.setdefault((trials_of([row])[0], status, row["reason"]), []).append(row)
    rows = [
        [trial, status + reason, ", ".join(row["metric"] or "all" for row in own), own[0]["detail"]]
        for (trial, status, reason), own in groups.items()
    ]
    return Table(["Trial", "Reason", "Metrics", "Detail"], rows, "llll")


def changes(result: Result) -> list[Section]:
    """One section with the whole of each list that the first screen shortens, if the run has a past."""
    run, told = result.run, {own.code: own.values.get("experiments", ()) for own in result.notices}
    if not (run and run.changes):
        return []
    lists = {
        "Vanished": run.vanished,
        "With a new data fault": trials_of(run.new_faults),
        "New": run.added,
        "Kept from the warehouse": told.get("experiments_kept", ()),
    }
    items = [(title, ", ".join(names)) for title, names in lists.items() if names]
    return [Section("changes", "All that changed", [Bullets([*items, *(("", text) for text in run.changes)])])]


def discordant(result: Result) -> list[Section]:
    """One section, or none if no trial was set aside."""
    if not result.discordant:
        return []
    blocks: list[Block] = [
        Text(
            "These trials passed every check of the data, but their effects are far from what the other "
            "trials predict. Look each one up. If it was broken, add its experiment to leave_out. If it was sound, "
            "it shows a way to move a metric that the verdict does not cover; robust = false keeps every trial."
        ),
        Bullets(
            [(f"{row['experiment']}/{row['arm']}", f"{row['detail']}.") for row in result.discordant[:_LISTED_TRIALS]]
        ),
    ]
    if len(result.discordant) > _LISTED_TRIALS:
        blocks.append(Text(f"{len(result.discordant) - _LISTED_TRIALS:,} more are in result.json.", "aside"))
    return [Section("discordant", "Trials set aside", blocks)]


def unread_quality(cause: str) -> Section:
    return Section("data-quality", "Data quality", [Text(f"The run stopped before validation. {cause}", "alert")])


def trend(result: Result) -> list[Section]:
    """One section, or none for a result that has no past."""
    if not (result.run and result.run.history):
        return []
    runs = list(result.run.history)
    if not result.run.ad_hoc:
        runs.append(summary_of(result))
    blocks: list[Block] = []
    comparable = [run for run in runs if run.kpi == result.kpi]
    if len(comparable) > 1 and (figure := plots.trend(comparable)):
        blocks.append(Figures([figure]))
    rows = [[f"{run.started:%Y-%m-%d %H:%M}", verdict_of(run), f"{run.trials:,}"] for run in runs[::-1][:_LISTED_RUNS]]
    blocks.append(Table(["Weekly run (UTC)", "Verdict", "Trials that passed the checks"], rows, "llr"))
    return [Section("trend", "Past weekly runs", blocks)]


def provenance(result: Result) -> Section:
    config, run = result.provenance.config, result.run
    items = [
        (
            "Method",
            "Causal Meta-Mediation Analysis (Wang, Yin, Li and Hong, KDD 2020)"
            + (", corrected for sampling noise." if result.estimator == "corrected" else "."),
        ),
        (
            "Settings",
            f"Covariates: {listing(config['covariates']) or 'none'}. Lower is better: "
            f"{listing(result.lower_is_better) or 'none'}. Highest degree: {config['max_degree']}.",
        ),
        *((f"Source, {s.kind}", f"{s.location} ({count(s.files, 'file')})") for s in result.provenance.sources),
        ("Made by", f"cmma {result.provenance.version}" + (f", in run {run.id}" if run else "")),
    ]
    return Section("provenance", "Provenance", [Bullets(items)])

"""The commands of an analyst. Each loads what it needs when it runs."""

import json
import math
import textwrap
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cmma.cli import terminal
from cmma.cli.terminal import say, table
from cmma.common.errors import InputError
from cmma.common.text import count, in_prose, listing
from cmma.config import chosen_overrides, load_config
from cmma.result.model import Result
from cmma.result.numbers import number, percent, with_interval
from cmma.result.wording import as_share, forecast_rows, outcome_in_words
from cmma.store.failures import recording
from cmma.store.output import Output
from cmma.tasks.support.environment import DEMO_TAG, prepare_prefect

if TYPE_CHECKING:
    from cmma import api
    from cmma.sources.context import Hooks


def demo(options: Namespace) -> None:
    from cmma.simulation.demo import write_demo

    with terminal.progress(f"Simulating a marketplace's experiments in {options.folder}"):
        truth = write_demo(options.folder)
    result, report = _run_flow(options.folder / "cmma.toml", {}, DEMO_TAG)
    terminal.show_result(result)
    say("\nThe planted truth, beside what the flow found in the data alone:\n", "bold")
    rows = [
        [
            name,
            role,
            percent(truth.lifts[name]),
            as_share(one.total_lift),
            as_share(one.lift),
            outcome_in_words(one),
        ]
        for name, role in truth.roles.items()
        for one in [result.candidates[name]]
    ]
    table(["candidate", "planted as", "true lift", "total lift", "lift alone", "found"], rows)
    say(f"\nEffects were planted in proportion to each experiment's level. The flow chose the {result.scale} scale.\n")
    found = {
        row["experiment"]: row["reason"] for row in result.excluded if row["reason"] not in ("still_running", "holdout")
    }
    found |= {row["experiment"]: "set aside as discordant" for row in result.discordant}
    rows = [
        [name, truth.broken.get(name, "none: a chance alarm"), found.get(name, "nothing")]
        for name in sorted({*found, *truth.broken})
    ]
    table(["experiment", "planted fault", "found"], rows)
    say()
    rows = [
        [trial, percent(truth.running[trial.partition("/")[0]]), forecast, decision]
        for trial, decision, forecast, *_ in forecast_rows(result)
    ]
    table(["running trial", "planted effect", "forecast", "decision"], rows)
    if result.impact and (company := result.impact.company):
        planted = math.prod(1 + reach * truth.effects[trial] for trial, reach in truth.launches.items()) - 1
        say(f"\nThe launches' planted total is {percent(planted)}, and the flow found {as_share(company)}.")
    say(f"\nReport: {report}")


def init(options: Namespace) -> None:
    from cmma.cli.init.report import show_outcome
    from cmma.cli.init.write import write_config

    given = {"sheet": options.sheet, "encoding": options.encoding}
    outcome = write_config(options.path, options.config, options.kpi, given)
    show_outcome(outcome, options.config)
    if outcome.fault:
        raise InputError(f"{options.config} is not ready yet. {outcome.fault}")


def check(options: Namespace) -> None:
    from cmma.pipeline.stages import open_analysis

    config = load_config(options.config)
    with open_analysis(config) as analysis:
        extraction, validation, summary = analysis.read(_hooks())
    archive = summary.archive
    table(
        ["source", "kind", "files"],
        [[s.location, s.kind, str(extraction.files[key])] for key, s in extraction.sources.items()],
    )
    say()
    rows = [
        [
            name,
            "KPI" if name == config.kpi else "candidate",
            f"{archive.rows(name).sum():,}",
            number(archive.baselines.get(name), 4),
            "yes" if archive.has_noise(name) else "no",
        ]
        for name in analysis.config.analysed
    ]
    table(["metric", "role", "trials", "baseline", "standard errors"], rows)
    say()
    for name, values in archive.covariates.items():
        say(f"Covariate {name}: {'a number' if values.dtype.kind == 'f' else count(len(set(values)), 'level')}.")
    complete = not (archive.lacks_covariances or archive.noiseless)
    say(f"Covariances between metrics: {'given' if complete else 'not all given'}.")
    terminal.show_exclusions(validation.excluded, validation.quality.notes)
    quality, experiments = validation.quality, count(summary.trials["experiment"].nunique(), "experiment")
    say(f"{quality.kept:,} of {count(quality.trials, 'trial')} can be used, from {experiments}.", "bold")


def run(options: Namespace) -> None:
    result, report = _run_flow(options.config, chosen_overrides(vars(options)))
    terminal.show_result(result)
    say(f"\nReport: {report}")


def analyze(options: Namespace) -> None:
    config = load_config(options.config, chosen_overrides(vars(options)))
    from cmma.pipeline.stages import open_analysis

    with open_analysis(config) as analysis:
        result = analysis.complete(_hooks())
    if options.json:
        print(result.to_json())
    else:
        terminal.show_result(result)


def plan(options: Namespace) -> None:
    result = _latest(options.config)
    asked = {}
    for text in options.change:
        named, _, change = text.rpartition("=")
        if not (name := named or options.candidate or result.verdict.north_star):
            raise InputError("the latest run has no north star. Name a metric, as in --change clicks=2%.")
        asked[name] = change
    if options.candidate and options.candidate not in asked:
        raise InputError(f"no --change is for {options.candidate}. Add one, or leave out --candidate.")
    found = result.plan({name: _in_own_units(result, name, change) for name, change in asked.items()}, relative=False)
    share = f", which is {with_interval(found.kpi_change_relative, percent=True)}" if found.kpi_change_relative else ""
    expected = with_interval(found.kpi_change)
    changes = listing((f"{in_prose(name)} changes by {change}" for name, change in asked.items()), len(asked))
    say(f"If {changes}, mean {in_prose(result.kpi)} should change by {expected}{share}.")
    if found.units_on_kpi or found.units_with_forecast:
        alone, forecast = (
            f"about {n:,} units an arm" if n else "more than any test has"
            for n in (found.units_on_kpi, found.units_with_forecast)
        )
        say(
            f"To be decided four times in five, a test of it needs {alone} on {in_prose(result.kpi)} alone, and "
            f"{forecast} with the forecast."
        )
    for warning in found.warnings:
        say(f"Warning: {warning}", "yellow")


def _in_own_units(result: "api.Result", name: str, text: str) -> float:
    relative = text.endswith("%")
    try:
        change = float(text.removesuffix("%")) / (100 if relative else 1)
    except ValueError:
        raise InputError(f'--change: "{text}" is not a number or a percentage.') from None
    return result.plan(name, change, relative=relative).changes[name]


def forecast(options: Namespace) -> None:
    from cmma.result.forecasting import Forecaster

    result = _latest(options.config)
    if not result.forecasts:
        Forecaster.of(result)  # says so if the result can't forecast at all
    if options.json:
        print(json.dumps(result.to_dict()["forecasts"], indent=1))
    elif result.forecasts:
        terminal.show_forecasts(result, result.forecast_warnings)
    else:
        say("No test was running in the latest run. One is while its `end` in an experiments source is after today.")


def impact(options: Namespace) -> None:
    from cmma.report.sections.impact import details, overview

    result = _latest(options.config)
    found = result.impact_between(options.since, options.until)
    if options.json:
        print(found.model_dump_json(indent=1))
    else:
        terminal.show_blocks([*overview(found, result), *(details(found) if found.launches else ())])


def replay(options: Namespace) -> None:
    from cmma.report.sections.replay import behind_replay, replay

    result = _latest(options.config)
    if options.json:
        print(json.dumps(result.to_dict()["replay"], indent=1))
    else:
        terminal.show_blocks([block for own in (replay(result), *behind_replay(result)) for block in own.blocks])


def score(options: Namespace) -> None:
    """All that it prints is SQL, with the words and the plain weights as comments."""
    from cmma.report.sections.replay import score_in_words, traffic_in_words
    from cmma.sources.export import weighted_sum

    result, config = _latest(options.config), load_config(options.config)
    if not result.score:
        raise InputError(f"there is no score, as {result.score_reason}.")

    def comment(text: str) -> None:
        for line in textwrap.wrap(" ".join(text.split()), 100):
            say(f"-- {line}")

    comment(score_in_words(result))
    for area, own in result.score.offered.items():
        say()
        comment(f"For tests in {area}:" if area else "")
        for name, weight in own.weights.items():
            comment(f"{name}: {weight:.6g}")
        comment(traffic_in_words(own, result))
        if ratios := [name for name in own.weights if name in config.metrics and config.metrics[name].ratio]:
            comment(f"There is no SQL, as a ratio has no value for one unit: {listing(ratios)}.")
        else:
            print(weighted_sum(config, own.weights, options.dialect))


def sql(options: Namespace) -> None:
    from cmma.sources.export import export_query
    from cmma.sources.patterns.candidates import with_named_candidates

    config = load_config(options.config)
    if config.patterns:
        config = with_named_candidates(config)
    print(export_query(config, options.dialect, options.table, has_unit=not options.no_unit))


def simulate(options: Namespace) -> None:
    prepare_prefect(quiet=True)
    with terminal.progress("Starting the flow"):
        from cmma.flows.local import run_here
        from cmma.flows.simulate import simulate

        tables = run_here(simulate, replicates=options.replicates, seed=options.seed)
    print(tables, end="")


def _run_flow(path: Path, overrides: dict[str, Any], *tags: str) -> tuple[Result, str]:
    """The run's result, and where its report is."""
    with recording(path, overrides, ad_hoc=bool(overrides)):
        config = load_config(path, overrides)  # a fault here should not have to wait for Prefect
    prepare_prefect(quiet=True)
    with terminal.progress("Starting the flow"):
        from cmma.api import load_result
        from cmma.flows.local import run_here
        from cmma.flows.north_star import north_star

        folder = run_here(north_star, config.name, *tags, config=str(path), **overrides)
    return load_result(folder), f"{folder if overrides else Output(config).where(None)}/report.html"


def _latest(path: Path) -> "api.Result":
    from cmma.api import load_result

    output = Output(load_config(path))
    result = load_result(f"{output.where(None)}/result.json")
    output.require_owner(result.provenance.config.get("name"))
    return result


def _hooks() -> "Hooks":
    from cmma.sources.context import Hooks

    def read_secret(name: str) -> str:
        prepare_prefect(quiet=True)
        from cmma.tasks.support.server import read_secret

        return read_secret(name)

    return Hooks(read_secret=read_secret)

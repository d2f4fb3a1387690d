"""The commands and their flags."""

from argparse import ArgumentParser
from datetime import date
from pathlib import Path

from cmma.common.version import __version__


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _add_overrides(command: ArgumentParser) -> None:
    group = command.add_argument_group("overrides of the config, which make a run ad hoc")
    group.add_argument("--kpi", help="another KPI")
    lists = {
        "--candidates": "other candidates",
        "--covariates": "other covariates; '' for none",
        "--leave-out": "ids of experiments to leave out",
    }
    for flag, text in lists.items():
        group.add_argument(flag, type=_names, action="extend", metavar="A,B", help=text)
    for flag, text in (("--since", "started on or after"), ("--until", "ended on or before")):
        group.add_argument(
            flag, type=date.fromisoformat, metavar="YYYY-MM-DD", help=f"only experiments that {text} this day"
        )


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="cmma", description="Find the metric that causes your KPI to rise, from past A/B tests."
    )
    parser.add_argument("--version", action="version", version=f"cmma {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, text: str, *, config: bool = True) -> ArgumentParser:
        command = commands.add_parser(name, help=text, description=text[0].upper() + text[1:] + ".")
        if config:
            command.add_argument("config", nargs="?", type=Path, default=Path("cmma.toml"), help="default: cmma.toml")
        return command

    demo = add("demo", "simulate an archive with a known answer, and run the flow on it", config=False)
    demo.add_argument("folder", nargs="?", type=Path, default=Path("cmma-demo"), help="default: cmma-demo")

    init = add("init", "look at data files, and write a config for them", config=False)
    init.add_argument("path", nargs="+", help="files, folders or quoted globs: results, and any list of experiments")
    init.add_argument("--kpi", help="the metric that the business cares about")
    init.add_argument("--sheet", help="the sheet of a workbook")
    init.add_argument("--encoding", help="of text that is not UTF-8, such as cp1252 or utf-16")
    init.add_argument("--config", type=Path, default=Path("cmma.toml"), help="where to write; default: cmma.toml")

    add("check", "validate a config and its sources, and show what was read")
    _add_overrides(add("run", "run the Prefect flow, and write the report"))

    analyze = add("analyze", "analyse without Prefect, and store nothing")
    analyze.add_argument("--json", action="store_true", help="print result.json alone")
    _add_overrides(analyze)

    serve = add("serve", "serve the Prefect UI, the reports, the weekly schedule and ad-hoc runs")
    serve.add_argument("--port", type=int, default=4200, help="of the server, if one has to be started; default: 4200")
    serve.add_argument("--report-port", type=int, help="of the reports; default: the last one used, or --port + 1")
    serve.add_argument("--reports-only", action="store_true", help="serve nothing else, as beside a work pool")

    alerts = add("alerts", "set up the alerts of the config on the Prefect server")
    alerts.add_argument("--test", action="store_true", help="also send a test message")

    history = add("history", "list past verdicts")
    history.add_argument("--all", action="store_true", help="list ad-hoc runs too")
    history.add_argument("--rebuild", metavar="RUN", help="write that run's files again, from the warehouse")
    history.add_argument("--repair", action="store_true", help="rebuild a damaged or missing warehouse")
    history.add_argument("--take-over", action="store_true", help="make the output belong to this config")
    history.add_argument(
        "--forget", nargs="*", metavar="EXPERIMENT", help="list the kept experiments to delete; default: all"
    )
    history.add_argument("--yes", action="store_true", help="with --forget, delete them for good")
    history.add_argument("--move-from", type=Path, metavar="FOLDER", help="copy that output into the config's bucket")

    plan = add("plan", "estimate what changes in candidates do to the KPI, from the latest run")
    plan.add_argument("--candidate", help="the metric of a --change that names none; default: the north star")
    plan.add_argument(
        "--change",
        required=True,
        action="append",
        metavar="[METRIC=]CHANGE",
        help="such as 5%%, or 0.002 in its own units; a fall is --change=-5%%. "
        "Repeat it for several metrics: --change clicks=2%% --change latency=-1%%",
    )

    forecast = add("forecast", "print the forecasts of running tests, from the latest run")
    forecast.add_argument("--json", action="store_true", help="print them as in result.json")

    impact = add("impact", "add up what the shipped tests did to the KPI, from the latest run")
    for flag, text in (("--since", "after"), ("--until", "before")):
        impact.add_argument(
            flag, type=date.fromisoformat, metavar="YYYY-MM-DD", help=f"only tests that ended on or {text} this day"
        )
    impact.add_argument("--json", action="store_true", help="print it as in result.json")

    replay = add("replay", "show how rules for shipping would have done on past tests, from the latest run")
    replay.add_argument("--json", action="store_true", help="print it as in result.json")

    score = add("score", "print the direct drivers' weighted sum for a unit, from the latest run")
    score.add_argument("--dialect", default="duckdb", help="such as postgres, snowflake or bigquery; default: duckdb")

    sql = add("sql", "print the query that computes arm moments inside a database")
    sql.add_argument("--dialect", required=True, help="such as postgres, snowflake, bigquery or databricks")
    sql.add_argument("--table", help="the table of unit rows; default: the config's")
    sql.add_argument("--no-unit", action="store_true", help="the table has no unit id, so repeats can't be dropped")

    simulate = add("simulate", "run the Monte Carlo study", config=False)
    simulate.add_argument("--replicates", type=int, default=1000, help="default: 1000")
    simulate.add_argument("--seed", type=int, default=0, help="default: 0")
    return parser

"""The commands of an operator. Like the others, each loads what it needs when it runs."""

import signal
import sys
import threading
from argparse import Namespace
from contextlib import suppress

from cmma.cli.terminal import say, table
from cmma.common.errors import InputError
from cmma.common.text import count, listing
from cmma.config import Config, load_config
from cmma.result.numbers import with_interval
from cmma.store.output import Output
from cmma.tasks.support.environment import prepare_prefect


def serve(options: Namespace) -> None:
    config = load_config(options.config)
    if options.reports_only:
        prepare_prefect(quiet=True)
        from cmma.report.site import serving_reports
        from cmma.tasks.support.server import ui_address

        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with (
            suppress(KeyboardInterrupt),
            serving_reports(Output(config), options.report_port, options.port + 1, ui_address()) as url,
        ):
            say(f"Reports: {url}\nPress Ctrl-C to stop.")
            threading.Event().wait()
        return
    from cmma.flows.serve import serve

    serve(options.config, options.port, options.report_port, say)


def alerts(options: Namespace) -> None:
    config = load_config(options.config)
    if options.test and not config.alerts:
        raise InputError(f'{config.label}: there is no [alerts] table. Add one, with block = "slack-webhook/NAME".')
    prepare_prefect(quiet=True)
    from cmma.tasks.alerts import notify, set_up
    from cmma.tasks.support.server import require_server

    require_server()
    set_up(config)
    say(f"Alerts go to {config.alerts.block}." if config.alerts else "The config has no [alerts], so none are set up.")
    if options.test:
        notify(config, "a test message", "Alerts from cmma will arrive here.", Output(config).report_link(None))
        say("The test message was delivered.")


def history(options: Namespace) -> None:
    from cmma.pipeline.run import forget, move_to_bucket, past_runs, rebuild, take_over
    from cmma.result.history import verdict_of

    config = load_config(options.config)
    if options.repair:
        _repair(config)
        return
    if options.take_over:
        take_over(config, _notify)
        say(f'The output now belongs to {config.label}, which is named "{config.name}".')
        return
    if options.forget is not None:
        names = forget(config, options.forget, _notify, for_good=options.yes)
        what = f"{count(len(names), 'kept experiment')}: {listing(names, len(names)) or 'there are none'}."
        say(f"Deleted {what}" if options.yes else f"With --yes, this deletes for good {what}")
        return
    if options.move_from:
        moved = count(move_to_bucket(config, options.move_from, _notify), "run")
        say(f"{config.output} now has all of {options.move_from}, with {moved}. That folder is no longer used.")
        return
    if options.rebuild:
        say(f"Report: {rebuild(config, options.rebuild, _notify)}/report.html")
        return
    runs = [past for past in past_runs(config, _notify) if options.all or not past.ad_hoc]
    rows = [
        [
            past.id,
            "ad hoc" if past.ad_hoc else "weekly",
            past.kpi,
            verdict_of(past),
            with_interval(past.lifts[past.north_star], percent=True) if past.north_star in past.lifts else "–",
            f"{past.trials:,}",
        ]
        for past in runs
    ]
    if rows:
        table(["run (UTC)", "kind", "KPI", "verdict", "lift alone", "trials"], rows)
    else:
        say("There are no weekly runs yet. `cmma run` makes one.")


def _repair(config: Config) -> None:
    from cmma.pipeline.run import repair

    if (done := repair(config, _notify)) is None:
        say("Nothing is damaged, so nothing was changed.")
        return
    if done.aside:
        say(f"The damaged file is kept as {done.aside}.")
    say(f"The warehouse is rebuilt, with {count(len(done.runs), 'run')}.", "bold")
    losses = []
    if done.lost:
        losses.append(f"{count(len(done.lost), 'run')} with no readable folder: {listing(done.lost, len(done.lost))}.")
    if ids := done.without_moments:
        losses.append(f"The arm moments of {count(len(ids), 'run')}, whose results are back: {listing(ids, len(ids))}.")
    if last := done.current_lost:
        losses.append("What the last weekly run had read. The next run reads every source again.")
        if last.provenance.config.get("keep_vanished"):
            kept = [found.message for found in last.notices if found.code == "experiments_kept"]
            losses.append(
                " ".join(["Any experiment that keep_vanished kept, and that the sources no longer have.", *kept])
            )
    for loss in losses:
        say(f"Not brought back: {loss}", "yellow")
    if not losses:
        say("Nothing that a folder names is lost.")


def _notify(message: str) -> None:
    print(message, file=sys.stderr)

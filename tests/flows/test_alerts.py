"""Alerts, from a real Prefect server to a webhook on loopback."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from cmma.cli import main
from helpers import api, http, post, project, stored_run, unit_rows, wait_for


@pytest.fixture
def webhook(connected, request):
    """Has the `messages` that it took, the `status` that it answers with, and the `top` of a config that uses it."""
    from prefect.blocks.notifications import CustomWebhookNotificationBlock

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            text = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["text"]
            if hook.status == 200:
                hook.messages.append(text)
            self.send_response(hook.status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as hook:
        hook.name, hook.status, hook.messages = f"shop-{hook.server_port}", 200, []
        hook.top = f"""max_degree = 1\nname = "{hook.name}"\nreport_url = "https://reports.example/cmma/"
            alerts.block = "custom-webhook/{hook.name}"\n"""
        hook.having = lambda words: [text for text in hook.messages if words in text]
        url, body = f"http://127.0.0.1:{hook.server_port}/s3cret", {"text": "{{subject}} | {{body}}"}
        CustomWebhookNotificationBlock(name=hook.name, url=url, json_data=body).save(hook.name)
        threading.Thread(target=hook.serve_forever, daemon=True).start()
        yield hook
        for automation in automations(connected, hook):
            http().delete(f"{connected}/api/automations/{automation['id']}")
        hook.shutdown()


def automations(server, hook):
    return [one for one in api(server, "automations") if one["name"].startswith(hook.name)]


def test_setting_up_is_done_once_and_a_test_message_arrives(connected, webhook, tmp_path):
    config = str(project(tmp_path, unit_rows(experiments=2), top=webhook.top))
    assert main(["alerts", config]) == 0
    first = automations(connected, webhook)
    assert main(["alerts", config, "--test"]) == 0
    assert (len(first), automations(connected, webhook), len(webhook.having("a test message"))) == (2, first, 1)
    project(tmp_path, unit_rows(experiments=2), top=f'name = "{webhook.name}"')
    assert (main(["alerts", config]), automations(connected, webhook)) == (0, [])


def test_an_alert_outlives_a_kill_after_the_commit_and_a_webhook_that_is_down(
    connected, webhook, units, tmp_path, capsys
):
    config = project(tmp_path, units, top=webhook.top)
    stored_run(config)
    project(tmp_path, units.assign(gmv=np.random.default_rng(0).normal(20, 1, len(units))), top=webhook.top)
    (tmp_path / "units" / "e01.parquet").unlink()
    killed = stored_run(config)  # it commits and tells nobody, as a run does that dies at that point
    webhook.status = 500
    assert main(["run", str(config)]) == 0
    assert ("kept for the next run" in (shown := capsys.readouterr().err), "s3cret" in shown) == (True, False)
    webhook.status = 200
    assert main(["run", str(config)]) == 0
    link = f"https://reports.example/cmma/runs/{killed.run.id}/report.html"
    assert len(webhook.messages) == len(webhook.having(link)) == 2
    assert (len(webhook.having("the verdict changed")), len(webhook.having("1 experiment vanished"))) == (1, 1)
    assert list((tmp_path / "cmma-output" / "outbox").iterdir()) == []


def test_runs_that_fail_crash_or_never_come_are_heard(connected, webhook, tmp_path):
    top = webhook.top + 'alerts.overdue_hours = 0.0003\nschedule.cron = "*/10 * * * * *"'
    assert main(["run", str(project(tmp_path, unit_rows(experiments=2), top=top, tail='control = "base"'))]) == 2
    flow = post(connected, "flows/", name="north-star")["id"]
    for tag in ("another-config", webhook.name):
        run = post(connected, "flow_runs/", flow_id=flow, tags=[tag], state={"type": "RUNNING"})
        post(
            connected,
            f"flow_runs/{run['id']}/set_state",
            state={"type": "CRASHED", "message": f"{tag} lost its worker"},
        )
    for words in ("no_control", f"Crashed: {webhook.name} lost its worker", "is overdue"):
        (text, *_) = wait_for(lambda words=words: webhook.having(words), words, 60)
        assert "https://reports.example/cmma/latest/report.html" in text
    assert webhook.having("another-config") == []

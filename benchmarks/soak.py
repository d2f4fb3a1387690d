"""`make soak`: seeded runs over an archive that keeps changing, with real faults. It stops at the first broken promise.

After every run, faulted or not: the warehouse opens, latest/ is a complete run, and no finished run is lost. Each run
that finishes equals a fresh analysis. At the end, every change of the verdict has been delivered as an alert.
Every second lane keeps its state in a bucket, on a moto server on loopback.
"""

import argparse
import json
import logging
import multiprocessing
import os
import random
import resource
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import pairwise
from pathlib import Path
from typing import Any

import duckdb
import httpx
import numpy as np
import pandas as pd

import cmma
from cmma.common.errors import BlockedError, PassingError
from cmma.config import load_config
from cmma.pipeline.run import open_run, past_runs
from cmma.result.history import verdict_changed
from cmma.sources.context import Hooks
from cmma.store.output import Output
from cmma.tasks.support.environment import prepare_prefect

FAULTS = {"SIGKILL": 26, "full disk": 8, "overlap": 6, "changing file": 10}
CHILDREN = multiprocessing.get_context("forkserver")
CONFIG = """kpi = "gmv"
candidates = ["mrr"]
max_degree = 1
keep_runs = 20
name = "{name}"
output = "{output}"
alerts.block = "custom-webhook/{name}"
sources = [{{ kind = "units", path = "units" }}]
"""


class Lane:
    """One project and its history."""

    def __init__(self, folder: Path, seed: int) -> None:
        self.folder, self.config, self.rng = folder, folder / "cmma.toml", random.Random(seed)
        self.tally: Counter[str] = Counter()
        self.finished: set[str] = set()
        self.fresh: cmma.Result | None = None
        self.seconds = {False: 1.0, True: 5.0}
        (folder / "units").mkdir(parents=True)
        self.config.write_text(
            CONFIG.format(name=folder.name, output=f"s3://soak/{folder.name}" if seed % 2 else "out")
        )
        self.output = Output(load_config(self.config))
        for number in range(12):
            self.write(number, linked=True)

    def write(self, number: int, *, linked: bool) -> None:
        rng, treated = np.random.default_rng(self.rng.getrandbits(32)), np.arange(60) % 2
        mrr = 5 + rng.normal() * treated + rng.normal(size=60)
        gmv = 20 + (3 if linked else -6) * (mrr - 5) + rng.normal(size=60)
        rows = pd.DataFrame(
            {"experiment": f"e{number}", "arm": np.where(treated, "b", "control"), "gmv": gmv, "mrr": mrr}
        )
        rows.rename_axis("unit").to_csv(self.folder / "units" / f"e{number}.csv")
        self.fresh = None

    def change(self) -> None:
        if len(files := sorted((self.folder / "units").iterdir())) > 12:
            self.rng.choice(files).unlink()
        self.write(self.rng.randrange(16), linked=self.rng.random() < 0.9)

    def step(self, fault: str, *, in_flow: bool) -> None:
        """One run with this fault, or two for an overlap."""
        if fault == "none":
            self.record(self.timed(in_flow) if not in_flow else self.outcome(self.start(in_flow), in_flow), in_flow)
        elif fault == "changing file":
            self.while_changing()
        elif fault == "overlap":
            ids = [self.outcome(child, in_flow) for child in [self.start(in_flow), self.start(in_flow)]]
            assert any(ids)
            for run_id in ids:  # in a bucket, the later of the two stops with a message
                self.record(run_id, in_flow, may_fail=self.output.in_bucket)
        elif fault == "full disk":
            self.record(
                self.outcome(self.start(in_flow, room=int(10 ** self.rng.uniform(2, 6.5))), None),
                in_flow,
                may_fail=True,
            )
        else:
            # Half the kills fall in the short time in which a run is stored.
            when = (
                ("store", self.rng.uniform(0, 0.25))
                if self.rng.random() < 0.5
                else ("start", self.rng.uniform(0, 1.5 * self.seconds[in_flow]))
            )
            self.record(self.outcome(self.start(in_flow, kill=when), None), in_flow, may_fail=True)
        self.tally[f"with {fault}"] += 1 + (fault == "overlap")
        self.require_whole()

    def timed(self, in_flow: bool) -> str:
        started = time.monotonic()
        run_id = run(self.config, in_flow)
        self.seconds[in_flow] = time.monotonic() - started
        return run_id

    def start(self, in_flow: bool, **faults: Any) -> tuple[Any, Any, float]:
        ours, theirs = CHILDREN.Pipe()
        process = CHILDREN.Process(target=child, args=(self.config, in_flow, theirs), kwargs=faults)
        process.start()
        return process, ours, time.monotonic()

    def outcome(self, started: tuple[Any, Any, float], timed_as: bool | None) -> str | None:
        process, pipe, since = started
        process.join()
        assert process.exitcode in (0, -signal.SIGKILL), process.exitcode
        if timed_as:
            self.seconds[True] = (time.monotonic() - since) / 1.5
        with suppress(EOFError):
            return pipe.recv() if pipe.poll() else None
        return None

    def while_changing(self) -> None:
        """A file is cut short and then written anew, from when the run starts to read."""
        path = self.rng.choice(sorted((self.folder / "units").iterdir()))
        self.write(int(path.stem[1:]), linked=True)
        text, pause = path.read_text(), self.rng.uniform(0, 0.05)

        def rewrite() -> None:
            path.write_text(text[: len(text) // 2])
            time.sleep(pause)
            path.write_text(text)

        writer = threading.Thread(target=rewrite)
        try:
            found = run(self.config, False, Hooks(progress=lambda *_: writer.ident or writer.start()))
        except PassingError:
            found = None
        writer.join()
        self.record(found, False, may_fail=True)

    def record(self, run_id: str | None, in_flow: bool, *, may_fail: bool = False) -> None:
        assert run_id or may_fail
        self.tally["with state in a bucket"] += self.output.in_bucket
        self.tally.update(["runs", "finished" if run_id else "stopped", *(["through the flow"] if in_flow else [])])
        if run_id:
            self.finished.add(run_id)
            self.fresh = self.fresh or cmma.analyze(self.config)
            found = cmma.load_result(self.output.where(run_id))
            assert (found.verdict.headline, found.excluded) == (self.fresh.verdict.headline, self.fresh.excluded)
            pd.testing.assert_frame_equal(found.effects_table(), self.fresh.effects_table(), rtol=1e-9)

    def require_whole(self) -> None:
        output = self.output
        latest = cmma.load_result(output.where(None))
        assert output.read("latest/report.html").endswith(b"</html>")
        assert len(output.read("latest/effects.csv").splitlines()) == 1 + len(latest.effects)
        with output.opened(), duckdb.connect(output.warehouse, read_only=True) as db:
            runs, with_moments = (
                {row[0] for row in db.sql(f"select run_id from {t}").fetchall()} for t in ("runs", "run_moments")
            )
        assert {*self.finished, latest.run.id} <= runs == with_moments

    def require_alerts(self, messages: list[str]) -> None:
        log = self.folder / "delivered"
        heard = "\n".join([*messages, log.read_text() if log.exists() else ""])
        for before, now in pairwise(past_runs(load_config(self.config), print)):
            if verdict_changed(now, before):
                assert any(now.id in text and "verdict" in text for text in heard.splitlines()), now.id
                self.tally["changes of the verdict, all delivered"] += 1


def run(config: Path, in_flow: bool, hooks: Hooks | None = None) -> str:
    """Outside the flow, an alert is delivered by adding it to a file."""
    if in_flow:
        from cmma.flows.local import run_here
        from cmma.flows.north_star import north_star

        return Path(run_here(north_star, config.parent.name, config=str(config))).name
    with open_run(load_config(config), {}, lambda message: None) as opened:
        opened.store(opened.analysis.complete(hooks))
        for alert in opened.waiting_alerts():
            with (config.parent / "delivered").open("a") as stream:
                stream.write(f"\n{alert.event} {alert.payload['run']}\n")
            opened.outbox.remove(alert)
        return opened.id


def child(
    config: Path, in_flow: bool, pipe: Any, room: int | None = None, kill: tuple[str, float] | None = None
) -> None:
    from cmma.pipeline.run import Run

    def arm() -> None:
        subprocess.Popen(
            ["sh", "-c", f"sleep {kill[1]:.3f}; [ $(ps -o ppid= -p $$) = {os.getpid()} ] && kill -9 {os.getpid()}"],
            stderr=subprocess.DEVNULL,
        )

    if room:  # to the writer, a file that can't grow is a full disk
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    if kill and kill[0] == "start":
        arm()
    elif kill:
        store = Run.store
        Run.store = lambda *arguments: arm() or store(*arguments)
    try:
        pipe.send(run(config, in_flow))
    except BlockedError as error:
        if not (room or "Another run committed" in str(error)):
            raise
    os._exit(0)


def soak(folder: Path, seed: int, runs: int, flows: int) -> Counter[str]:
    from prefect.blocks.notifications import CustomWebhookNotificationBlock

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            messages.append(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["text"].replace("\n", " "))
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_: Any) -> None:
            pass

    CHILDREN.set_forkserver_preload(["__main__", "great_expectations", "cmma.flows.north_star"])
    lane, messages, hook = Lane(folder, seed), [], ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=hook.serve_forever, daemon=True).start()
    url, body = f"http://127.0.0.1:{hook.server_port}", {"text": "{{subject}} {{body}}"}
    CustomWebhookNotificationBlock(name=folder.name, url=url, json_data=body).save(folder.name)
    fault = "none"
    while lane.tally["runs"] < runs or fault != "none":
        is_due = lane.tally["through the flow"] < flows * lane.tally["runs"] / runs + 0.5
        lane.step(fault, in_flow=is_due and fault not in ("changing file", "full disk"))
        # A fault is followed by a plain run on the same archive, which has to equal a fresh analysis.
        if fault == "none":
            lane.change()
        fault = lane.rng.choices(*zip(*FAULTS.items(), strict=True))[0] if fault == "none" else "none"
    lane.step("none", in_flow=True)
    lane.require_alerts(messages)
    return lane.tally


@contextmanager
def bucket_server() -> Iterator[None]:
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    url = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    settings = {"ENDPOINT_URL": url, "ACCESS_KEY_ID": "id", "SECRET_ACCESS_KEY": "key", "EC2_METADATA_DISABLED": "true"}
    os.environ |= {f"AWS_{name}": value for name, value in (settings | {"DEFAULT_REGION": "us-east-1"}).items()}
    httpx.put(f"{url}/soak").raise_for_status()
    try:
        yield
    finally:
        server.stop()


@contextmanager
def prefect_server(home: Path) -> Iterator[None]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    for name in [name for name in os.environ if name.startswith("PREFECT_")]:
        del os.environ[name]
    os.environ |= {"PREFECT_HOME": str(home), "PREFECT_API_URL": f"http://127.0.0.1:{port}/api"}
    prepare_prefect(quiet=True)
    arguments = ["-m", "prefect", "--no-prompt", "server", "start", "--host", "127.0.0.1", "--port", str(port)]
    with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            while server.poll() is None:
                with suppress(httpx.HTTPError):
                    httpx.get(f"{os.environ['PREFECT_API_URL']}/health").raise_for_status()
                    break
                time.sleep(0.5)
            yield
        finally:
            server.terminate()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (("--runs", 1000), ("--flows", 50), ("--lanes", 2), ("--seed", 0)):
        parser.add_argument(flag, type=int, default=default)
    options, started = parser.parse_args(), time.monotonic()
    each = [-(-total // options.lanes) for total in (options.runs, options.flows)]
    with (
        tempfile.TemporaryDirectory() as scratch,
        bucket_server(),
        prefect_server(Path(scratch, "prefect")),
        ProcessPoolExecutor(options.lanes, multiprocessing.get_context("spawn")) as pool,
    ):
        lanes = [
            pool.submit(soak, Path(scratch, f"lane-{n}"), 100 * options.seed + n, *each) for n in range(options.lanes)
        ]
        tally = sum((lane.result() for lane in lanes), Counter())
    print("| What | Count |\n|:--|--:|", *(f"| {what} | {n:,} |" for what, n in sorted(tally.items())), sep="\n")
    print(f"Every promise held, in {(time.monotonic() - started) / 60:.0f} minutes.")

"""Serving the runs' reports on loopback, read-only. Nothing else in the output folder can be asked for."""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qs, urlsplit

from cmma.common.errors import KNOWN_FAULTS, BlockedError, InputError
from cmma.config.schedule import longest_wait
from cmma.report.html import render_index
from cmma.result.history import summary_of
from cmma.result.model import Result, RunSummary
from cmma.store.failures import failure_ids, read_failure
from cmma.store.output import Output

_RUN_ID = r"\d{8}-\d{6}-[0-9a-f]{4}"
_TYPES = {"report.html": "text/html", "result.json": "application/json", "effects.csv": "text/csv"}
_RUNS_A_PAGE = 50


@contextmanager
def serving_reports(output: Output, port: int | None, usual_port: int, prefect_ui: str | None = None) -> Iterator[str]:
    """Yields the address. With no `port`, the last one is tried first, so that old links go on working."""
    ports = [usual_port, 0]
    with suppress(OSError, ValueError):
        ports.insert(0, urlsplit(output.served_at.read_text()).port or usual_port)
    for attempt in ports if port is None else [port]:
        with suppress(OSError, OverflowError):
            server = ThreadingHTTPServer(("127.0.0.1", attempt), _handler(output, prefect_ui))
            break
    else:
        raise BlockedError(f"Port {port} is not free; choose another with --report-port.")
    with server:
        output.folder.mkdir(parents=True, exist_ok=True)
        output.served_at.write_text(address := f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield address
        finally:
            server.shutdown()


def index_page(output: Output, before: str | None = None, prefect_ui: str | None = None) -> str:
    """The newest runs, failed ones too. It reads their folders, and never the warehouse, which a reader would block."""
    stored, read = _run_ids(output), output.bucket.get if output.in_bucket else output.read
    names = sorted((name for name in {*stored, *failure_ids(output)} if re.fullmatch(_RUN_ID, name)), reverse=True)
    names = [name for name in names if not before or name < before]
    runs = (_summary(read, name) if name in stored else read_failure(output, name) for name in names[:_RUNS_A_PAGE])
    summaries = (_summary(read, name) for name in sorted(stored, reverse=True))
    latest = next((run for run in summaries if run and not run.ad_hoc), None)
    is_overdue = False
    with suppress(InputError):  # a bad schedule is for `cmma serve` to name
        is_overdue = bool(latest and datetime.now(UTC) - latest.started > longest_wait(output.config))
    older = names[_RUNS_A_PAGE - 1] if len(names) > _RUNS_A_PAGE else None
    # Runs queue, so only one that started after the last to finish can still be running.
    may_run_since = max(stored, default="") if output.may_be_running else None
    status = {"older": older, "latest": latest, "is_overdue": is_overdue, "may_run_since": may_run_since}
    return render_index([run for run in runs if run], prefect_ui=prefect_ui, **status)


def _run_ids(output: Output) -> set[str]:
    if output.in_bucket:
        return {path.split("/")[1] for path in output.bucket.manifest().objects if path.startswith("runs/")}
    return {path.name for path in output.runs.glob("*") if not (output.pending / path.name).exists()}


def _summary(read: Callable[[str], bytes | None], name: str) -> RunSummary | None:
    with suppress(ValueError):
        return RunSummary.model_validate_json(read(f"recovery/{name}/summary.json") or b"")
    with suppress(ValueError):
        result = Result.model_validate_json(read(f"runs/{name}/result.json") or b"")
        return summary_of(result) if result.run else None
    return None


def _run_file(output: Output, path: str) -> bytes | None:
    if not (match := re.fullmatch(rf"/(latest|runs/{_RUN_ID})/({'|'.join(map(re.escape, _TYPES))})", path)):
        return None
    if output.in_bucket:
        return output.read(path[1:])
    file = (output.folder / match[1] / match[2]).resolve()
    # A link must not lead out of the runs. `latest` is a copy where links can't be made.
    is_own = file.parent.parent == output.runs.resolve() or file.parent == output.folder.resolve() / "latest"
    with suppress(OSError):
        return file.read_bytes() if is_own and file.name == match[2] else None
    return None


def _handler(output: Output, prefect_ui: str | None) -> type[BaseHTTPRequestHandler]:
    class Handler(BaseHTTPRequestHandler):
        timeout = 30

        def do_GET(self) -> None:
            try:
                self._answer()
            except KNOWN_FAULTS as error:  # of a bucket
                self.send_error(HTTPStatus.BAD_GATEWAY, explain=str(error))

        def _answer(self) -> None:
            path, _, query = self.path.partition("?")
            host = re.sub(r":\d+$", "", self.headers.get("Host", "")).lower()
            # Another site could point its own name at this machine, and read the reports through a browser.
            if host not in ("127.0.0.1", "localhost", "[::1]", urlsplit(output.address).hostname):
                self.send_error(HTTPStatus.FORBIDDEN, "Set report_url to serve the reports under this name")
            elif path == "/":
                before = parse_qs(query).get("before", [None])[0]
                self._send(index_page(output, before, prefect_ui).encode(), "text/html")
            elif folder := re.fullmatch(rf"/(latest|runs/{_RUN_ID})/?", path):
                self.send_response(HTTPStatus.FOUND)
                self.send_header("Location", "report.html" if path.endswith("/") else f"/{folder[1]}/report.html")
                self.end_headers()
            elif (body := _run_file(output, path)) is not None:
                self._send(body, _TYPES[path.rpartition("/")[2]])
            else:
                self.send_error(
                    HTTPStatus.NOT_FOUND, explain="If the run was pruned, cmma history --rebuild brings it back"
                )

        do_HEAD = do_GET

        def _send(self, body: bytes, kind: str) -> None:
            self.send_response(HTTPStatus.OK)
            headers = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
            for name, value in (headers | {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache"}).items():
                self.send_header(name, value)
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            pass

    return Handler

"""Alerts wait here, as files, from before their run is committed until they have been delivered."""

import json
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from cmma.store.output import Output


@dataclass(frozen=True)
class Alert:
    """`event` is the name of a Prefect event. Its `payload` has the `run` and a `message`."""

    event: str
    payload: dict[str, str]


@dataclass(frozen=True)
class Outbox:
    output: Output

    def add(self, alerts: Sequence[Alert]) -> None:
        for alert in alerts:
            draft = self.output.staging / self._path(alert).name
            draft.write_text(json.dumps(asdict(alert)), encoding="utf-8")
            self.output.place(draft, self._path(alert))

    def waiting(self, committed: Collection[str]) -> list[Alert]:
        """The oldest first. An alert of a run that was never committed is dropped: the next run raises it anew."""
        paths = sorted(self.output.outbox.glob("*.json"), key=lambda path: (path.stat().st_mtime_ns, path.name))
        alerts = [Alert(**json.loads(path.read_bytes())) for path in paths]
        for alert in alerts:
            if alert.payload["run"] not in committed:
                self.remove(alert)
        return [alert for alert in alerts if alert.payload["run"] in committed]

    def remove(self, alert: Alert) -> None:
        self._path(alert).unlink()
        if self.output.in_bucket:
            self.output.bucket.remove([f"outbox/{self._path(alert).name}"])

    def _path(self, alert: Alert) -> Path:
        return self.output.outbox / f"{alert.payload['run']}-{alert.event}.json"

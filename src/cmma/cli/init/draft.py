"""The config that `cmma init` is working on, and its text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from cmma.cli.init.guess import Guess
from cmma.common.text import toml_key, toml_lines, toml_value
from cmma.config.model import candidate_limit

CHECK = "# CHECK"
_GIVEN = ("path", "exclude", "sheet", "encoding", "name")
_LIKELY_BAD = re.compile(r"latency|bounce|churn|error|crash|refund|unsubscribe", re.IGNORECASE)


@dataclass
class DraftSource:
    """`doubts` has, for each setting that is only the likeliest of several, the message that names the others."""

    guess: Guess
    labels: list[str]
    settings: dict[str, Any]
    doubts: dict[str, str] = field(default_factory=dict)

    def settle(self, settings: dict[str, Any], why: str) -> bool:
        """Take these settings over. False if that changes nothing."""
        before = dict(self.settings)
        for key, value in settings.items():
            if key == "columns":  # a column plays one role
                kept = {role: name for role, name in before.get(key, {}).items() if name not in value.values()}
                self.settings[key] = kept | value
                self.doubts |= {f"columns.{role}": why for role in value}
            else:
                self.settings[key] = before.get(key, {}) | value if key == "where" else value
                self.doubts[key] = why
        return self.settings != before


@dataclass
class Draft:
    kpi: str
    is_kpi_guessed: bool
    metrics: list[str]
    sources: list[DraftSource]

    @property
    def candidates(self) -> list[str]:
        return [metric for metric in self.metrics if metric != self.kpi]

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(name for source in self.sources for name in source.guess.covariates))

    @property
    def text(self) -> str:
        most = candidate_limit(source.settings["kind"] for source in self.sources)
        candidates, rest = self.candidates[:most], self.candidates[most:]
        lines = [
            "# Written by `cmma init`. Check each line marked GUESS or CHECK, then give this file to `cmma run`.",
            "",
            "# The metric that the business cares about.",
            f"kpi = {toml_value(self.kpi)}{f'  {CHECK}' if self.is_kpi_guessed else ''}",
            "# The metrics that a team could steer by. Remove any that is part of the KPI's own definition.",
            "# Does any happen after the KPI, as returns or reviews do? Remove it: it can look like a perfect cause.",
            f"candidates = {toml_value(candidates)}  # GUESS: every other metric",
        ]
        if rest:
            lines.append(f"# Past the limit of {most}: {toml_value(rest)}")
        lines += [
            "# What describes an experiment, such as its team. Good covariates make the verdict more credible.",
            f"covariates = {toml_value(self.covariates)}  # GUESS",
            f"lower_is_better = {toml_value(list(filter(_LIKELY_BAD.search, [self.kpi, *candidates])))}  # GUESS",
        ]
        for source in self.sources:
            lines += ["", "[[sources]]", *_source_lines(source)]
        defined = {}
        for source in self.sources:
            for name, own in source.guess.definitions.items():
                defined[name] = own if "ratio" in own else {"events": source.settings["name"]} | own
        if defined:
            lines += ["", "# Each metric may also take window_days, and adjust_days for CUPED."]
        for name, own in defined.items():
            lines += [f"[metrics.{toml_key(name)}]  # GUESS", *toml_lines(own), ""]
        return "\n".join(lines).rstrip() + "\n"


def _source_lines(source: DraftSource) -> list[str]:
    def marked(settings: dict[str, Any], prefix: str = "") -> Iterator[str]:
        for key, line in zip(settings, toml_lines(settings), strict=True):
            if doubt := source.doubts.get(prefix + key):
                yield from (f"# {' '.join(doubt.split())}", f"{line}  {CHECK}")
            else:
                yield line if prefix + key in _GIVEN else f"{line}  # GUESS"

    lines = list(marked({key: value for key, value in source.settings.items() if key != "columns"}))
    if source.guess.kind == "units":
        lines.append('# empty_cells = "zero"  # if an empty cell means 0; by default it excludes the trial')
    if columns := source.settings.get("columns"):
        lines += ["", "[sources.columns]  # role = the file's column", *marked(columns, "columns.")]
    return lines

"""The top-level keys of cmma.toml, and what must hold among its tables."""

import re
from collections.abc import Iterable
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from cmma.common import limits
from cmma.common.terms import all_terms
from cmma.common.text import listing, quoted
from cmma.config.recipe import Recipe, make_recipe, ratio_parts
from cmma.config.sections import Alerts, Cap, Engine, Label, Metric, Name, Names, Schedule, Section, Source


class Config(Section):
    kpi: Label
    candidates: Names = Field(min_length=1)
    covariates: Names = ()
    lower_is_better: Names = ()
    max_degree: int = Field(default=3, ge=1, le=3)
    scale: Literal["auto", "absolute", "relative"] = "auto"
    robust: bool = True
    ship_z: float = Field(default=1.96, ge=0, le=10)
    family: Name | None = None
    output: Annotated[Name, BeforeValidator(str)] = "cmma-output"
    noise_correlation: float | None = Field(default=None, gt=-1, lt=1)
    baselines: dict[str, float] = Field(default_factory=dict)
    caps: dict[str, Annotated[Cap, BeforeValidator(lambda v: {"value": v} if isinstance(v, int | float) else v)]] = (
        Field(default_factory=dict)
    )
    since: date | None = None
    until: date | None = None
    leave_out: Names = ()
    keep_vanished: bool = False
    metrics: dict[Name, Metric] = Field(default_factory=dict)
    name: str = Field(default="cmma", pattern=r"^[a-z0-9]+(-[a-z0-9]+)*$", max_length=40)
    keep_runs: int | None = Field(default=None, ge=1)
    report_url: str | None = None
    alerts: Alerts | None = None
    schedule: Schedule = Schedule()
    engine: Engine = Engine()
    sources: tuple[Source, ...] = Field(min_length=1)

    _folder: Path = Path()
    _label: str = "the config"

    @property
    def label(self) -> str:
        return self._label

    @property
    def analysed(self) -> tuple[str, ...]:
        return (self.kpi, *self.candidates)

    @property
    def descriptors(self) -> tuple[str, ...]:
        """The columns that describe experiments."""
        return (
            (*self.covariates, self.family) if self.family and self.family not in self.covariates else self.covariates
        )

    @property
    def terms(self) -> dict[str, tuple[str, int]]:
        return all_terms(self.kpi, self.candidates, self.max_degree)

    @cached_property
    def recipe(self) -> Recipe:
        return make_recipe(self.kpi, self.candidates, self.max_degree, self.metrics)

    def with_ratios(self, names: Iterable[str]) -> Self:
        """The config in which these metrics are ratios of the two parts that an export gives for each."""
        ratios = {
            name: self.metrics.get(name, Metric.model_construct()).model_copy(update={"ratio": ratio_parts(name)})
            for name in names
        }
        changed = self.model_copy(update={"metrics": self.metrics | ratios})
        del changed.recipe
        return changed

    def log_of(self, metric: Metric) -> Source:
        logs = [source for source in self.sources if source.kind == "events"]
        found = [log for log in logs if metric.events in (None, log.name)]
        if len(found) != 1:
            names = quoted(filter(None, (log.name for log in logs)), last="or")
            raise ValueError(
                f"`events` must be the name of one events source: {names or 'give each a `name`'}"
                if logs
                else 'a metric with an aggregate needs a source of the kind "events"'
            )
        return found[0]

    @property
    def folder(self) -> Path:
        return self._folder

    def resolve(self, path: str) -> Path:
        return self._folder / Path(path).expanduser()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.candidates) > limits.CANDIDATES:
            raise ValueError(f"there are {len(self.candidates)} candidates; the limit is {limits.CANDIDATES}")
        names = [name.lower() for name in (*self.analysed, *self.descriptors)]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"{listing(twice)} may stand only once among kpi, candidates, covariates and family")
        if power := next((name for name in self.analysed if re.search(r"\^\d$", name)), None):
            raise ValueError(f'"{power}" is how a power is named; name the metric itself')
        if self.since and self.until and self.since > self.until:
            raise ValueError("since lies after until")
        if self.report_url and not re.fullmatch(r"https?://[^\s@?#<>{}\\]+", self.report_url):
            raise ValueError("report_url must start with http:// or https://, and have no credentials, query or spaces")
        kinds = [source.kind for source in self.sources]
        if ("assignments" in kinds) != ("events" in kinds):
            raise ValueError('the kinds "assignments" and "events" go together; add the other')
        if "events" in kinds and not self.recipe.events:
            raise ValueError(
                "no metric is made from the events; define the KPI and the candidates under [metrics.NAME]"
            )
        if "searches" in kinds and not {"units", "assignments"} & set(kinds):
            raise ValueError('a search log is joined to a source of the kind "units" or "assignments"; add one')
        if "units" in kinds and any(source.kind == "searches" and source.timezone for source in self.sources):
            raise ValueError(
                "a search log that is joined to unit rows takes no timezone; write its times as theirs are"
            )
        if set(kinds) == {"experiments"}:
            raise ValueError("no source gives results; add one of the kind units, arms, comparisons or effects")
        for metric in self.recipe.events.values():
            self.log_of(metric.definition)
        for name, own in self.metrics.items():
            if own.ratio and (name in self.caps or own.ratio[0] == own.ratio[1]):
                raise ValueError(f'the ratio "{name}" needs two different metrics, and can be capped only through them')
            if own.adjust_by in self.analysed:
                raise ValueError(f'"{own.adjust_by}" is measured in the experiment, so it can\'t adjust "{name}"')
            if (other := self.metrics.get(own.adjust_by or "")) and other.aggregate:
                raise ValueError(f'"{own.adjust_by}" counts events after exposure; adjust "{name}" with adjust_days')
        if kinds.count("searches") > 1:
            raise ValueError("there may be one searches source; its path can list several files")
        return self

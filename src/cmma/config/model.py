"""The top-level keys of cmma.toml, and what must hold among its tables."""

import re
from collections.abc import Iterable, Mapping
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from cmma.common import limits
from cmma.common.errors import InputError
from cmma.common.terms import all_terms, metric_of
from cmma.common.text import listing, name_key, quoted
from cmma.config.kinds import KINDS
from cmma.config.recipe import Recipe, make_recipe, ratio_parts
from cmma.config.references import Reference, expand, hint, is_pattern
from cmma.config.sections import (
    WEB_ADDRESS,
    Alerts,
    Cap,
    Engine,
    Funnels,
    Ids,
    Impact,
    Label,
    Metric,
    Name,
    Names,
    Quality,
    Schedule,
    Section,
    Source,
    is_bucket,
)


def candidate_limit(kinds: Iterable[str]) -> int:
    """The most candidates that sources of these kinds may have."""
    return limits.UNIT_CANDIDATES if any(KINDS[kind].has_units for kind in kinds) else limits.CANDIDATES


class Config(Section):
    kpi: Label
    candidates: Names = Field(min_length=1)
    covariates: Names = ()
    lower_is_better: Names = ()
    higher_is_better: Names = ()
    funnel: Funnels = ()
    max_degree: int = Field(default=3, ge=1, le=3)
    scale: Literal["auto", "absolute", "relative"] = "auto"
    robust: bool = True
    ship_z: float = Field(default=1.96, ge=0, le=10)
    guardrails: dict[Name, Annotated[float, Field(ge=0, le=1)]] = Field(default_factory=dict)
    family: Name | None = None
    output: Annotated[Name, BeforeValidator(str)] = "cmma-output"
    noise_correlation: float | None = Field(default=None, gt=-1, lt=1)
    baselines: dict[str, float] = Field(default_factory=dict)
    caps: dict[str, Annotated[Cap, BeforeValidator(lambda v: {"value": v} if isinstance(v, int | float) else v)]] = (
        Field(default_factory=dict)
    )
    since: date | None = None
    until: date | None = None
    leave_out: Ids = ()
    keep_vanished: bool = False
    metrics: dict[Name, Metric] = Field(default_factory=dict)
    name: str = Field(default="cmma", pattern=r"^[a-z0-9]+(-[a-z0-9]+)*$", max_length=40)
    keep_runs: int | None = Field(default=None, ge=1)
    report_url: str | None = None
    alerts: Alerts | None = None
    impact: Impact = Impact()
    schedule: Schedule = Schedule()
    quality: Quality = Quality()
    engine: Engine = Engine()
    sources: tuple[Source, ...] = Field(min_length=1)

    _folder: Path = Path()
    _label: str = "the config"
    _file_name: str = ""
    # What can be checked only against the sources' metrics.
    _pending: tuple[Reference, ...] = ()
    _matched: frozenset[str] | None = None
    _overrides: Mapping[str, Any] = {}

    @property
    def label(self) -> str:
        return self._label

    @property
    def file_name(self) -> str:
        """Of the config's file, or empty if it is a mapping."""
        return self._file_name

    def overriding(self, name: str) -> str | None:
        """The key of the override that gives this name, if one does."""
        given = ((key, value if isinstance(value, list | tuple) else [value]) for key, value in self._overrides.items())
        return next((key for key, values in given if name in map(str, values)), None)

    @property
    def analysed(self) -> tuple[str, ...]:
        """The KPI and the candidates."""
        return (self.kpi, *self.candidates)

    @property
    def watched(self) -> tuple[str, ...]:
        """The guardrails that are neither the KPI nor a candidate."""
        return tuple(name for name in self.guardrails if name not in self.analysed)

    @property
    def patterns(self) -> list[str]:
        """The candidates that may be patterns, until `with_metrics` has put names in their place."""
        if self._matched is not None:
            return []
        named = {*self.metrics, *(name for source in self.sources for name in source.columns)}
        return [name for name in self.candidates if is_pattern(name) and name not in named]

    @property
    def needs_metrics(self) -> bool:
        """Whether the sources' metrics have to be listed before the config is complete."""
        return bool(self.patterns or self._pending)

    @property
    def matched(self) -> frozenset[str]:
        """The candidates that came by a pattern alone."""
        return self._matched or frozenset()

    def sources_of(self, *kinds: str) -> list[Source]:
        return [source for source in self.sources if source.kind in kinds]

    def mapped_metrics(self, source: Source) -> list[str]:
        """The metrics among the keys of a source's `columns`."""
        return [name for name in source.columns if name not in (*source.traits.roles, *self.descriptors)]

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
        return make_recipe(self.kpi, self.candidates, self.max_degree, self.metrics, self.watched)

    def parts_of(self, *names: str) -> set[str]:
        """The metrics that are read to make these, without what only adjusts them."""
        recipe = make_recipe(names[0], (), 1, self.metrics, names[1:])
        return set(recipe.metrics) - recipe.adjusters

    def with_watched(self) -> Self:
        """The config that validates its guardrails as it does its candidates, from the same recipe."""
        changed = self.model_copy(update={"candidates": (*self.candidates, *self.watched)})
        vars(changed)["recipe"] = self.recipe
        return changed

    def with_ratios(self, names: Iterable[str]) -> Self:
        """The config in which these metrics are ratios of the two parts that an export gives for each."""
        ratios = {
            name: self.metrics.get(name, Metric.model_construct()).model_copy(update={"ratio": ratio_parts(name)})
            for name in names
        }
        return self._with(metrics=self.metrics | ratios)

    def with_metrics(self, offered: Iterable[str]) -> Self:
        """The config with sorted names in place of each pattern, out of the sources' metrics and its own."""
        defined = (name for name, own in self.metrics.items() if own.aggregate or own.ratio)
        metrics = sorted({*offered, *defined}, key=lambda name: (name.casefold(), name))
        for reference in self._pending:
            reference.require(self.label, metrics)
        others, adjusters = {self.kpi, *self.guardrails, *self.descriptors}, set(map(name_key, self._adjusters()))
        eligible = [m for m in metrics if m not in others and name_key(m) not in adjusters and metric_of(m) == m]
        chosen = {entry: expand(entry, eligible) for entry in self.patterns}
        if entry := next((entry for entry, names in chosen.items() if not names), None):
            place = "the override of" if self.overriding(entry) else f"{self.label},"
            raise InputError(
                f'{place} candidates: "{entry}" matches no metric that can be a candidate.'
                f"{hint(entry, eligible, 'The sources have')}"
            )
        candidates = dict.fromkeys(name for entry in self.candidates for name in chosen.get(entry, [entry]))
        changed = self._with(candidates=tuple(candidates))
        changed._pending, changed._matched = (), frozenset(candidates.keys() - set(self.candidates))
        try:
            changed._check_together()
        except ValueError as error:
            raise InputError(f"{self.label}: with the metrics that its patterns match, {error}.") from None
        return changed.with_directions()

    def with_directions(self) -> Self:
        """The config with names for the patterns in `lower_is_better` and `higher_is_better`."""
        known = [*self.recipe.names, *self.metrics]
        lower, higher = (
            tuple(dict.fromkeys(name for entry in entries for name in expand(entry, known) or [entry]))
            for entries in (self.lower_is_better, self.higher_is_better)
        )
        if both := [name for name in lower if name in higher]:
            raise InputError(f"{self.label}: {listing(both)} can't be in both lower_is_better and higher_is_better.")
        return self.model_copy(update={"lower_is_better": lower, "higher_is_better": higher})

    def _with(self, **changes: object) -> Self:
        changed = self.model_copy(update=changes)
        vars(changed).pop("recipe", None)
        return changed

    def _adjusters(self) -> set[str]:
        """What any `adjust_by` names, and its parts if it is a ratio."""
        names = [own.adjust_by for own in self.metrics.values() if own.adjust_by]
        for name in names:
            ratio = self.metrics[name].ratio if name in self.metrics else None
            names += [part for part in ratio or () if part not in names]
        return set(names)

    def log_of(self, metric: Metric) -> Source:
        """The events source that a defined metric reads."""
        logs = self.sources_of("events")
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
        """A path from the config, relative to the config's folder."""
        return self._folder / Path(path).expanduser()

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_together()
        return self

    def _check_together(self) -> None:
        kinds = [source.kind for source in self.sources]
        if len(self.candidates) > (most := candidate_limit(kinds)):
            where = f" with unit rows or events, and {limits.CANDIDATES} with summaries" * (most < limits.CANDIDATES)
            raise ValueError(f"there are {len(self.candidates)} candidates; the limit is {most}{where}")
        names = [name.lower() for name in (*self.analysed, *self.watched, *self.descriptors)]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(
                f"{listing(twice)} may stand only once among kpi, candidates, guardrails, covariates and family"
            )
        if power := next((name for name in (*self.analysed, *self.watched) if re.search(r"\^\d$", name)), None):
            raise ValueError(f'"{power}" is how a power is named; name the metric itself')
        if "://" in self.output and not is_bucket(self.output):
            raise ValueError(
                f'output can\'t be kept in "{self.output.partition("://")[0]}://" like this. Give a folder, or a '
                "bucket such as s3://bucket/cmma without credentials"
            )
        if self.since and self.until and self.since > self.until:
            raise ValueError("since lies after until")
        if self.report_url and not re.fullmatch(WEB_ADDRESS, self.report_url):
            raise ValueError("report_url must start with http:// or https://, and have no credentials, query or spaces")
        if ("assignments" in kinds) != ("events" in kinds):
            raise ValueError('the kinds "assignments" and "events" go together; add the other')
        if "identities" in kinds and "events" not in kinds:
            raise ValueError('the kind "identities" joins events to assignments; add those, or leave it out')
        if "events" in kinds and not (self.recipe.events or self.patterns):
            raise ValueError(
                "no metric is made from the events; define the KPI and the candidates under [metrics.NAME]"
            )
        if "searches" in kinds and not any(source.traits.has_units for source in self.sources):
            raise ValueError('a search log is joined to a source of the kind "units" or "assignments"; add one')
        if "units" in kinds and any(source.timezone for source in self.sources_of("searches")):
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
            if own.adjust_by in (*self.analysed, *self.watched):
                raise ValueError(f'"{own.adjust_by}" is measured in the experiment, so it can\'t adjust "{name}"')
            if (other := self.metrics.get(own.adjust_by or "")) and other.aggregate:
                raise ValueError(f'"{own.adjust_by}" counts events after exposure; adjust "{name}" with adjust_days')
        if kinds.count("searches") > 1:
            raise ValueError("there may be one searches source; its path can list several files")

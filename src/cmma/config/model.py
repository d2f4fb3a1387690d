"""The keys of cmma.toml."""

import codecs
import re
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import available_timezones

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StrictBool, StrictFloat, StrictInt, model_validator

from cmma.common import limits
from cmma.common.terms import all_terms
from cmma.common.text import listing, suggestion
from cmma.config.kinds import KindName

_Name = Annotated[str, Field(min_length=1)]
_Names = Annotated[tuple[_Name, ...], BeforeValidator(lambda v: [v] if isinstance(v, str | int) else v)]
_Paths = Annotated[
    tuple[_Name, ...],
    BeforeValidator(lambda v: [str(p) for p in (v if isinstance(v, list | tuple) else [v])]),
]


def _as_list(value: object) -> list[object]:
    values = value if isinstance(value, list | tuple) else [value]
    return [one.isoformat() if isinstance(one, date) else one for one in values]


_Where = dict[
    _Name,
    Annotated[tuple[StrictBool | StrictInt | StrictFloat | str, ...], BeforeValidator(_as_list), Field(min_length=1)],
]


class _Section(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        coerce_numbers_to_str=True,
        str_strip_whitespace=True,
        allow_inf_nan=False,
    )


class Source(_Section):
    kind: KindName
    path: _Paths = ()
    data: Any = Field(default=None, exclude=True, repr=False)
    url_env: _Name | None = None
    url_secret: _Name | None = None
    table: _Name | None = None
    query: _Name | None = None
    control: _Names = ("control",)
    columns: dict[str, _Name] = Field(default_factory=dict)
    where: _Where = Field(default_factory=dict)
    ignore_arms: _Names = ()
    exclude: _Paths = ()
    rows: Literal["whole", "additive", "cumulative"] | None = None
    relative: bool | None = None
    confidence: float | None = Field(default=None, gt=0.5, lt=1)
    spread_checked: bool = False
    ratio_metrics: _Names | None = None
    empty_cells: Literal["exclude", "zero", "drop"] = "exclude"
    decimal: Literal[".", ","] | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    encoding: _Name | None = None
    sheet: _Name | None = None
    cutoff: int = Field(default=48, ge=1)
    first_position: Literal[0, 1] = 1
    min_relevance: float | None = Field(default=None, gt=0)

    @property
    def in_database(self) -> bool:
        return bool(self.table or self.query)

    @property
    def location(self) -> str:
        """Where the source is, in words that are safe to show and store."""
        if self.data is not None:
            return f"the {self.kind} DataFrame"
        place = ", ".join(self.path) or (f"${self.url_env}" if self.url_env else f"secret {self.url_secret}")
        return f"{self.table or 'a query'} in {place}" if self.in_database else place

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(map(bool, (self.path, self.url_env, self.url_secret, self.data is not None))) != 1:
            raise ValueError("give exactly one of path, url_env and url_secret")
        if any("://" in text for text in (*self.path, self.url_env or "", self.url_secret or "")):
            raise ValueError(
                "a URL does not belong in the config. Download files first; put a database URL in an "
                "environment variable, and that variable's name in url_env"
            )
        if (self.table and self.query) or ((self.url_env or self.url_secret) and not self.in_database):
            raise ValueError("a database source needs either table or query")
        if self.in_database and (len(self.path) > 1 or self.data is not None):
            raise ValueError("table and query go with one DuckDB file, url_env or url_secret")
        if self.encoding:
            try:
                codecs.lookup(self.encoding)
            except LookupError:
                raise ValueError(f'there is no encoding "{self.encoding}"; try "utf-8" or "cp1252"') from None
        return self


class Cap(_Section):
    value: float | None = None
    quantile: float | None = Field(default=None, gt=0, lt=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.value is None) == (self.quantile is None):
            raise ValueError("give either value or quantile")
        return self


class Schedule(_Section):
    cron: _Name = "0 7 * * 1"
    timezone: _Name = "UTC"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.timezone != "UTC" and self.timezone not in (known := sorted(available_timezones())):
            raise ValueError(f'there is no time zone "{self.timezone}".{suggestion(self.timezone, known)}')
        return self


class Engine(_Section):
    threads: int | None = Field(default=None, ge=1)
    memory_limit: str = Field(default="1GB", pattern=r"(?i)^\d+(\.\d+)? ?[MGT]i?B$")
    spill: _Name | None = None
    dask_scheduler: _Name | None = None
    wait_seconds: float = Field(default=120, ge=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if "@" in (self.dask_scheduler or ""):
            raise ValueError("dask_scheduler must not hold credentials")
        return self


class Config(_Section):
    kpi: _Name
    candidates: _Names = Field(min_length=1)
    covariates: _Names = ()
    lower_is_better: _Names = ()
    max_degree: int = Field(default=3, ge=1, le=3)
    scale: Literal["auto", "absolute", "relative"] = "auto"
    robust: bool = True
    family: _Name | None = None
    output: Annotated[_Name, BeforeValidator(str)] = "cmma-output"
    noise_correlation: float | None = Field(default=None, gt=-1, lt=1)
    baselines: dict[str, float] = Field(default_factory=dict)
    caps: dict[str, Annotated[Cap, BeforeValidator(lambda v: {"value": v} if isinstance(v, int | float) else v)]] = (
        Field(default_factory=dict)
    )
    since: date | None = None
    until: date | None = None
    leave_out: _Names = ()
    keep_vanished: bool = False
    name: str = Field(default="cmma", pattern=r"^[a-z0-9]+(-[a-z0-9]+)*$", max_length=40)
    schedule: Schedule = Schedule()
    engine: Engine = Engine()
    sources: tuple[Source, ...] = Field(min_length=1)

    _folder: Path = Path()
    _label: str = "the config"

    @property
    def label(self) -> str:
        return self._label

    @property
    def metrics(self) -> tuple[str, ...]:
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

    @property
    def folder(self) -> Path:
        return self._folder

    def resolve(self, path: str) -> Path:
        return self._folder / Path(path).expanduser()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.candidates) > limits.CANDIDATES:
            raise ValueError(f"there are {len(self.candidates)} candidates; the limit is {limits.CANDIDATES}")
        names = [name.lower() for name in (*self.metrics, *self.descriptors)]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"{listing(twice)} may stand only once among kpi, candidates, covariates and family")
        if power := next((name for name in self.metrics if re.search(r"\^\d$", name)), None):
            raise ValueError(f'"{power}" is how a power is named; name the metric itself')
        if self.since and self.until and self.since > self.until:
            raise ValueError("since lies after until")
        kinds = [source.kind for source in self.sources]
        if set(kinds) <= {"experiments", "searches"} or ("searches" in kinds and "units" not in kinds):
            raise ValueError("no source gives results; add one of the kind units, arms, comparisons or effects")
        if kinds.count("searches") > 1:
            raise ValueError("there may be one searches source; its path can list several files")
        return self

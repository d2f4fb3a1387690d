"""The tables of cmma.toml: sources, defined metrics, caps, the schedule, alerts and the engine."""

import re
import unicodedata
from datetime import date
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Annotated, Any, Literal, Self
from zoneinfo import available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    StrictFloat,
    StrictInt,
    model_validator,
)

from cmma.common.text import suggestion
from cmma.config.kinds import KINDS, Kind, KindName

Name = Annotated[str, Field(min_length=1)]
# What is compared with cells, whose accents are all put in one form.
Label = Annotated[Name, AfterValidator(lambda text: unicodedata.normalize("NFC", text))]
Names = Annotated[tuple[Label, ...], BeforeValidator(lambda v: [v] if isinstance(v, str | int) else v)]


def _as_funnels(value: object) -> object:
    """One list of names is one funnel."""
    is_flat = isinstance(value, list | tuple) and not any(isinstance(step, list | tuple) for step in value)
    return [value] if value and is_flat else value


def _in_one_order(funnels: tuple[tuple[str, ...], ...]) -> tuple[tuple[str, ...], ...]:
    order: TopologicalSorter[str] = TopologicalSorter()
    for funnel in funnels:
        if len(funnel) < 2:
            raise ValueError('a funnel needs two steps or more, such as ["clicks", "orders"]')
        for first, second in pairwise(funnel):
            order.add(second, first)
    try:
        order.prepare()
    except CycleError as error:
        raise ValueError(f"the steps go in a circle: {' → '.join(error.args[1])}") from None
    return funnels


Funnels = Annotated[tuple[Names, ...], BeforeValidator(_as_funnels), AfterValidator(_in_one_order)]


def as_cell(name: str) -> str:
    """A name as it is read from a cell, where 7.0 is 7."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", name)


# Names of arms and experiments.
Ids = Annotated[Names, AfterValidator(lambda names: tuple(map(as_cell, names)))]
Paths = Annotated[
    tuple[Name, ...],
    BeforeValidator(lambda v: [str(p) for p in (v if isinstance(v, list | tuple) else [v])]),
]


def _as_list(value: object) -> list[object]:
    values = value if isinstance(value, list | tuple) else [value]
    return [one.isoformat() if isinstance(one, date) else one for one in values]


Where = dict[
    Name,
    Annotated[tuple[StrictBool | StrictInt | StrictFloat | str, ...], BeforeValidator(_as_list), Field(min_length=1)],
]


def _known_zone(name: str) -> str:
    if name != "UTC" and name not in (known := sorted(available_timezones())):
        raise ValueError(f'there is no time zone "{name}".{suggestion(name, known)}')
    return name


_Zone = Annotated[Name, AfterValidator(_known_zone)]


# By a bucket's scheme, the extra that reads it.
BUCKET_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs", "az": "azure", "abfs": "azure", "abfss": "azure"}


WEB_ADDRESS = r"https?://[^\s@?#<>{}\\]+"


def is_bucket(path: str) -> bool:
    """Whether a path is in object storage, and carries neither a password nor a signature."""
    scheme, _, rest = path.partition("://")
    return scheme in BUCKET_EXTRAS and bool(rest) and not re.search(r"^[^/]*:|:[^@]*@|\?[^/]*=", rest)


class Section(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        coerce_numbers_to_str=True,
        str_strip_whitespace=True,
        allow_inf_nan=False,
    )


class Source(Section):
    kind: KindName
    name: Name | None = None
    path: Paths = ()
    data: Any = Field(default=None, exclude=True, repr=False)
    url_env: Name | None = None
    url_secret: Name | None = None
    api: Name | None = None
    key_env: Name | None = None
    table: Name | None = None
    query: Name | None = None
    control: Ids = ("control",)
    columns: dict[str, Name] = Field(default_factory=dict)
    where: Where = Field(default_factory=dict)
    ignore_arms: Ids = ()
    exclude: Paths = ()
    rows: Literal["whole", "additive", "cumulative"] | None = None
    relative: bool | None = None
    confidence: float | None = Field(default=None, gt=0.5, lt=1)
    spread_checked: bool = False
    split_checked: bool = False
    ratio_metrics: Names | None = None
    empty_cells: Literal["exclude", "zero", "drop"] = "exclude"
    decimal: Literal[".", ","] | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    timezone: _Zone | None = None
    complete_windows: bool = False
    duplicates: Literal["drop", "keep"] | None = None
    bad_times: Literal["drop"] | None = None
    unknown_units: Literal["ignore"] | None = None
    encoding: Name | None = None
    sheet: Name | None = None
    cutoff: int = Field(default=48, ge=1)
    first_position: Literal[0, 1] = 1
    min_relevance: float | None = Field(default=None, gt=0)

    @property
    def traits(self) -> Kind:
        return KINDS[self.kind]

    @property
    def in_database(self) -> bool:
        return bool(self.table or self.query)

    @property
    def is_files(self) -> bool:
        return bool(self.path) and not self.in_database

    @property
    def location(self) -> str:
        """Where the source is, in words that are safe to show and store."""
        if self.data is not None:
            return f"the {self.kind} DataFrame"
        if self.api:
            return self.api.rstrip("/")
        place = ", ".join(self.path) or (f"${self.url_env}" if self.url_env else f"secret {self.url_secret}")
        return f"{self.table or 'a query'} in {place}" if self.in_database else place

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(map(bool, (self.path, self.url_env, self.url_secret, self.api, self.data is not None))) != 1:
            raise ValueError("give exactly one of path, url_env, url_secret and api")
        if (self.api or self.key_env) and not (self.api and self.key_env and self.kind == "growthbook"):
            raise ValueError('api and key_env go together, on a source of the kind "growthbook"')
        if self.api and not re.fullmatch(WEB_ADDRESS, self.api):
            raise ValueError("api must start with http:// or https://, and have no credentials, query or spaces")
        if self.key_env and (not self.key_env.isidentifier() or self.key_env.startswith("secret_")):
            raise ValueError("key_env is the name of an environment variable, and not the key itself")
        places = [path for path in self.path if self.in_database or not is_bucket(path)]
        if any("://" in text for text in (*places, self.url_env or "", self.url_secret or "")):
            raise ValueError(
                "such a URL does not belong in the config. A path may be in a bucket, such as s3://bucket/exports, "
                "without credentials. Put a database URL in an environment variable, and that "
                "variable's name in url_env"
            )
        if (self.table and self.query) or ((self.url_env or self.url_secret) and not self.in_database):
            raise ValueError("a database source needs either table or query")
        if self.in_database and (len(self.path) > 1 or self.data is not None):
            raise ValueError("table and query go with one DuckDB file, url_env or url_secret")
        if self.timezone and (self.in_database or "time" not in self.traits.roles):
            raise ValueError(
                "timezone is for assignments, events and searches in files; in a database, convert times in a query"
            )
        if self.complete_windows and self.kind != "assignments":
            raise ValueError("complete_windows belongs on the assignments source")
        if (self.duplicates or self.unknown_units) and self.kind != "events":
            raise ValueError("duplicates and unknown_units belong on an events source")
        if self.bad_times and "time" not in self.traits.roles:
            raise ValueError("bad_times is for assignments, events and searches")
        if self.encoding:
            try:
                "a".encode(self.encoding)
            except LookupError:
                raise ValueError(f'there is no encoding "{self.encoding}"; try "utf-8" or "cp1252"') from None
        return self


class Metric(Section):
    """A metric made from events, or as a ratio of two others. Any metric may be adjusted."""

    events: Name | None = None
    where: Where = Field(default_factory=dict)
    aggregate: Literal["sum", "count", "any", "max", "distinct"] | None = None
    value: Name | None = None
    window_days: float | None = Field(default=None, gt=0, le=36_500)
    adjust_days: float | None = Field(default=None, gt=0, le=36_500)
    adjust_by: Name | None = None
    ratio: tuple[Name, Name] | None = None
    one_currency: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.aggregate and (self.events or self.where or self.value or self.window_days or self.one_currency):
            raise ValueError("a metric from events needs an aggregate: sum, count, any, max or distinct")
        if self.aggregate and self.ratio:
            raise ValueError("give either aggregate or ratio")
        if self.aggregate in ("sum", "max", "distinct") and not self.value:
            raise ValueError(f'aggregate = "{self.aggregate}" needs value, the column to aggregate')
        if self.adjust_days and self.adjust_by:
            raise ValueError("give either adjust_days or adjust_by")
        if not (self.aggregate or self.ratio or self.adjust_by):
            raise ValueError("give aggregate, ratio or adjust_by; adjust_days alone has no events to look back on")
        return self


class Cap(Section):
    value: float | None = None
    quantile: float | None = Field(default=None, gt=0, lt=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.value is None) == (self.quantile is None):
            raise ValueError("give either value or quantile")
        return self


def _as_share(value: object) -> object:
    return float(value[:-1]) / 100 if isinstance(value, str) and value.endswith("%") else value


class Impact(Section):
    reach: Annotated[float, BeforeValidator(_as_share), Field(ge=0, le=1)] | None = None
    kpi_per_year: float | None = None


class Schedule(Section):
    cron: Name = "0 7 * * 1"
    timezone: _Zone = "UTC"


class Alerts(Section):
    block: str = Field(pattern=r"^[a-z0-9-]+/[a-z0-9-]+$")
    overdue_hours: float | None = Field(default=None, gt=0)


class Quality(Section):
    suite: Name | None = None


class Engine(Section):
    threads: int | None = Field(default=None, ge=1)
    memory_limit: str = Field(default="1GB", pattern=r"(?i)^\d+(\.\d+)? ?[MGT]i?B$")
    spill: Name | None = None
    dask_scheduler: Name | None = None
    wait_seconds: float = Field(default=120, ge=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if "@" in (self.dask_scheduler or ""):
            raise ValueError("dask_scheduler must not hold credentials")
        return self

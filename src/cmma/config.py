"""cmma.toml: its keys, and clear errors for its faults. The keys are public; this module is private."""

import codecs
import re
import tomllib
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import available_timezones

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from cmma import _limits
from cmma._errors import InputError
from cmma._kinds import KINDS, KindName
from cmma._terms import all_terms
from cmma._text import listing, suggestion

__all__: list[str] = []

_Name = Annotated[str, Field(min_length=1)]
_Names = Annotated[tuple[_Name, ...], BeforeValidator(lambda v: [v] if isinstance(v, str | int) else v)]
_Paths = Annotated[
    tuple[_Name, ...],
    BeforeValidator(lambda v: [str(p) for p in (v if isinstance(v, list | tuple) else [v])]),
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
    def terms(self) -> dict[str, tuple[str, int]]:
        return all_terms(self.kpi, self.candidates, self.max_degree)

    @property
    def folder(self) -> Path:
        return self._folder

    def resolve(self, path: str) -> Path:
        return self._folder / Path(path).expanduser()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.candidates) > _limits.CANDIDATES:
            raise ValueError(f"there are {len(self.candidates)} candidates; the limit is {_limits.CANDIDATES}")
        names = [name.lower() for name in (*self.metrics, *self.covariates)]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"{listing(twice)} may stand only once among kpi, candidates and covariates")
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


def load_config(config: str | Path | Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> Config:
    """Read a file or a mapping. `overrides` replace top-level keys, except that `leave_out` adds to its own."""
    if isinstance(config, Mapping):
        settings, folder, label = dict(config), Path.cwd(), "the config"
    else:
        settings, folder, label = _read(Path(config)), Path(config).resolve().parent, str(config)
    loaded = _validate(settings, label)
    _check_references(loaded, label)
    if overrides:
        # Overrides may leave out a metric that other keys still name, so references are not checked again.
        candidates = [name for name in loaded.candidates if name != str(overrides.get("kpi"))]
        changed = _validate({**settings, "candidates": candidates, **overrides}, f"{label} with overrides")
        loaded = changed.model_copy(update={"leave_out": tuple(sorted({*loaded.leave_out, *changed.leave_out}))})
    loaded._folder, loaded._label = folder, label
    return loaded


def chosen_overrides(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters that override the config. A form leaves fields empty, and only no covariates is a choice."""
    chosen = {key: parameters.get(key) for key in ("kpi", "candidates", "covariates", "since", "until", "leave_out")}
    return {
        key: value.isoformat() if isinstance(value, date) else value
        for key, value in chosen.items()
        if value or (key == "covariates" and value is not None)
    }


def _read(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        return tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. `cmma init DATA_FILE` writes a config.") from None
    except OSError as error:
        raise InputError(f"{path}: can't be read: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: this is not UTF-8 text. Save the config as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: this is not valid TOML: {error}.") from None


def _validate(settings: dict[str, Any], label: str) -> Config:
    try:
        return Config.model_validate(settings)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the better message.
        fault = min(error.errors(include_input=False), key=lambda e: e["type"] != "extra_forbidden")
    place = "".join(f" #{part + 1}" if isinstance(part, int) else f", {part}" for part in fault["loc"])
    if fault["type"] == "extra_forbidden":
        sections: dict[object, type[BaseModel]]
        sections = {"sources": Source, "schedule": Schedule, "engine": Engine, "caps": Cap}
        section = sections.get(fault["loc"][0], Config) if len(fault["loc"]) > 1 else Config
        key = str(fault["loc"][-1])
        misplaced = section is not Config and key in Config.model_fields
        hint = " Move it above the first [section]." if misplaced else suggestion(key, list(section.model_fields))
        message = f"unknown key.{hint}"
    elif fault["type"] == "missing":
        message = "this key is required."
    else:
        message = fault["msg"].removeprefix("Value error, ").replace("tuple", "list").replace("Tuple", "List")
    raise InputError(f"{label}{place}: {message}{'' if message[-1] in '.?' else '.'}")


def _check_references(config: Config, label: str) -> None:
    references: list[tuple[str, list[str], list[str]]] = [
        ("lower_is_better", list(config.lower_is_better), list(config.metrics)),
        ("caps", list(config.caps), list(config.metrics)),
        ("baselines", list(config.baselines), list(all_terms(config.kpi, config.candidates, 3))),
    ]
    for number, source in enumerate(config.sources, 1):
        known = [*KINDS[source.kind].roles, *config.covariates, *(config.metrics * (source.kind == "units"))]
        references.append((f"sources #{number}, columns", list(source.columns), known))
    for place, names, known in references:
        for name in names:
            if name not in known:
                hint = suggestion(name, known) or f" It takes {listing(known, 20, 'or')}."
                raise InputError(f'{label}, {place}: unknown name "{name}".{hint}')

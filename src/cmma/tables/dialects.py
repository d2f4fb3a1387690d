"""Writing our portable SQL for one database, and what each database needs said in its own way.

Portable SQL is DuckDB's, with five functions of our own: `cmma_exact(text)` compares byte by byte,
`cmma_number(cell)` reads a cell of any type, `cmma_is_whole(text)` tests for a whole number written as 7.0, and
`cmma_micros(time)` gives Unix microseconds, as does `cmma_zoned_micros(time)` for a time that carries its zone.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import sqlglot
from sqlglot import exp

from cmma.common.errors import InputError
from cmma.common.text import suggestion

# No real figure is this large, and its square overflows. So a cell that is no number can't pass for one.
POISON = "1e300"
_PLAIN_NUMBER = "'^ *[-+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]+)? *$'"
_WHOLE = "^-?[0-9]+[.]0+$"


@dataclass(frozen=True)
class Dialect:
    """Each field of text is SQL in that dialect, around `$x`. `ending` closes a whole query."""

    exact: str = "$x"
    number: str | None = None
    micros: str | None = None
    zoned_micros: str | None = None
    is_whole: str | None = None
    ending: str = ""
    partitions_by_floats: bool = True


_POSTGRES = Dialect(
    number="case cast($x as text) when 'true' then 1 when 'false' then 0 "
    "else cast(cast($x as text) as double precision) end",
    micros="cast(extract(epoch from $x) * 1000000 as bigint)",
)
_SPARK = Dialect(
    number=f"case when trim(cast($x as string)) <> '' then coalesce(try_cast($x as double), {POISON}) end",
    micros="unix_micros(cast($x as timestamp))",
)
# A plain timestamp would be taken in the session's zone, which the client sets to the machine's.
_TRINO = Dialect(
    micros="cast(to_unixtime(with_timezone(cast($x as timestamp(6)), 'UTC')) * 1000000 as bigint)",
    zoned_micros="cast(to_unixtime($x) * 1000000 as bigint)",
)
_DIALECTS = {
    "duckdb": Dialect(micros="epoch_us($x)"),
    "postgres": _POSTGRES,
    "redshift": Dialect(micros="datediff(microsecond, timestamp '1970-01-01', cast($x as timestamp))"),
    "sqlite": Dialect(
        number=f"case when cast($x as numeric) = $x then cast($x as real) when trim($x) <> '' then {POISON} end",
        micros="cast(round((julianday($x) - 2440587.5) * 86400000) as integer) * 1000",
        is_whole="$x glob '*[0-9].0*' and rtrim(ltrim($x, '-0123456789'), '0') = '.'",
    ),
    "mysql": Dialect(
        exact="(convert($x using utf8mb4) collate utf8mb4_bin)",
        number=f"case when $x regexp {_PLAIN_NUMBER} then cast($x as double) when trim($x) <> '' then {POISON} end",
        micros="timestampdiff(microsecond, '1970-01-01', $x)",
        is_whole=f"$x regexp '{_WHOLE}'",
    ),
    "tsql": Dialect(
        exact="($x collate Latin1_General_100_BIN2)",
        micros="datediff_big(microsecond, '1970-01-01', $x)",
        is_whole="$x like '%[0-9].0%' and $x not like '%[^-0-9.]%' and $x not like '%.%[^0]%'",
    ),
    # By default, an alias replaces a column of its name in the rest of its select, and an outer join gives 0 for null.
    "clickhouse": Dialect(
        number="case when trim(toString($x)) <> '' then "
        f"coalesce(accurateCastOrNull($x, 'Float64'), toFloat64OrNull(trim(toString($x))), {POISON}) end",
        micros="toUnixTimestamp64Micro(toDateTime64($x, 6, 'UTC'))",
        ending="\nSETTINGS prefer_column_name_to_alias = 1, join_use_nulls = 1",
    ),
    "spark": _SPARK,
    "databricks": _SPARK,
    "snowflake": Dialect(
        micros="date_part(epoch_microsecond, to_timestamp_ntz($x))", zoned_micros="date_part(epoch_microsecond, $x)"
    ),
    "bigquery": Dialect(micros="unix_micros(cast($x as timestamp))", partitions_by_floats=False),
    "trino": _TRINO,
    "athena": _TRINO,
}


# What a column holds, by the name of its type.
_KINDS = {
    "boolean": r"bool(ean)?",
    "zoned time": r"timestamp(\(\d+\))? with time zone",
    "time": r"date(32)?|datetime(64)?(\(.*\))?|timestamp(_\w+|\(\d+\))?",
    "number": r"u?(tiny|small|big|huge)?int(eger|\d+)?|float\d*|double|real|(decimal|(big)?numeric)(\(.*\))?",
    "text": r"string|(var)?char(\(\d+\))?",
}
_POSTGRES_CODES = {
    "boolean": (16,),
    "zoned time": (1184,),
    "time": (1082, 1114),
    "number": (20, 21, 23, 700, 701, 1700),
    "text": (25, 1042, 1043),
}
# These drivers give a number for a type.
_CODES = {
    "postgres": _POSTGRES_CODES,
    "redshift": _POSTGRES_CODES,
    "snowflake": {"boolean": (13,), "zoned time": (6, 7), "time": (3, 8), "number": (0, 1), "text": (2,)},
}


def kind_of_type(code: object, dialect: str) -> str | None:
    """One of `_KINDS` for a driver's type code, or None if it does not tell."""
    if isinstance(code, int):
        return next((kind for kind, codes in _CODES.get(dialect, {}).items() if code in codes), None)
    name = re.sub(r"^nullable\((.*)\)$", r"\1", str(code).lower())
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, name)), None)


def poisons_text(dialect: str) -> bool:
    """Whether `cmma_number` gives POISON for text that is no number. Other databases raise an error themselves."""
    return POISON in (_DIALECTS.get(dialect, Dialect()).number or "")


def known_dialect(name: str) -> str:
    known = [member.value for member in sqlglot.Dialects if member.value]
    if (name := {"postgresql": "postgres", "mariadb": "mysql"}.get(name, name)) not in known:
        raise InputError(f'--dialect: there is no dialect "{name}".{suggestion(name, known)}')
    return name


def translate(sql: str, dialect: str, relations: Mapping[str, str], *, pretty: bool = False) -> str:
    """`relations` replace the names that stand for the user's tables. They are in that dialect already."""
    overrides = _DIALECTS.get(dialect, Dialect())

    def write(node: exp.Expression) -> str:
        return node.sql(dialect, pretty=pretty, comments=False, unsupported_level=sqlglot.ErrorLevel.RAISE)

    try:
        tree = sqlglot.parse_one(sql, read="duckdb")
        for column in list(tree.find_all(exp.Column)):
            # After a join, ClickHouse would call the result `units.arm`, and not `arm`.
            if (
                column.table
                and not column.is_star
                and column.arg_key == "expressions"
                and isinstance(column.parent, exp.Select)
            ):
                column.replace(exp.alias_(column.copy(), column.name))
        for window in () if overrides.partitions_by_floats else list(tree.find_all(exp.Window)):
            for key in window.args.get("partition_by") or ():
                key.replace(exp.cast(key.copy(), "text"))
        for call in reversed(list(tree.find_all(exp.Anonymous))):
            if (name := call.name.lower().removeprefix("cmma_")) == call.name.lower():
                continue
            (argument,) = call.expressions
            if template := getattr(overrides, name) or getattr(overrides, name.removeprefix("zoned_")):
                call.replace(exp.Var(this=template.replace("$x", write(argument))))
            elif name == "is_whole":
                call.replace(exp.RegexpLike(this=argument, expression=exp.Literal.string(_WHOLE)))
            elif name == "number":
                call.replace(exp.cast(argument, "double"))
            else:
                raise InputError(f"cmma does not know how {dialect} counts time. Give the times as Unix seconds.")
        text = write(tree)  # type: ignore[arg-type]
    except sqlglot.errors.SqlglotError as error:
        raise InputError(f"the query can't be written for {dialect}: {str(error).splitlines()[0]}") from None
    if overrides.ending:
        text = f"SELECT * FROM (\n{text}\n){overrides.ending}"
    return re.sub(r"\bcmma_table_\d+\b", lambda match: relations.get(match[0], match[0]), text)

"""SQL that follows a dotted path into a nested cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cmma.common.text import name_key
from cmma.store.queries import literal

TEXT_TYPES = ("VARCHAR", "JSON")
# GA4 and Firebase keep a parameter's value in whichever of these fields fits its type.
TYPED_VALUES = ("string_value", "int_value", "double_value", "float_value")


@dataclass(frozen=True)
class Shape:
    """A DuckDB type, with the named `parts` of a struct, a list or a map."""

    type: str
    id: str = ""
    parts: tuple[tuple[str, "Shape"], ...] = ()

    @classmethod
    def of(cls, kind: Any) -> "Shape":
        children = kind.children if kind.id in ("struct", "list", "map") else ()
        return cls(str(kind), kind.id, tuple((name, cls.of(child)) for name, child in children))

    def part(self, name: str) -> tuple[str, "Shape"] | None:
        alike = [part for part in self.parts if name_key(part[0]) == name_key(name)]
        return next((part for part in alike if part[0] == name), alike[0] if len(alike) == 1 else None)


def follow(cell: str, shape: Shape, steps: Sequence[str]) -> tuple[str, str] | None:
    """The SQL and the type of what lies at the end of `steps`, or None if the type has no such part."""
    if not steps:
        return _leaf(cell, shape)
    if shape.type in TEXT_TYPES:
        return _in_json(cell, steps), "VARCHAR"
    for used in range(1, len(steps) + 1):  # a name may itself have dots
        if (child := _child(cell, shape, ".".join(steps[:used]))) and (end := follow(*child, steps[used:])):
            return end
    return None


def without_nan(cell: str, kind: str) -> str:
    """SQL in which NaN, which pandas and Spark write for a missing number, is an empty cell."""
    return f"nullif({cell}, 'nan'::{kind})" if kind in ("FLOAT", "DOUBLE") else cell


def _child(cell: str, shape: Shape, name: str) -> tuple[str, Shape] | None:
    if shape.id == "struct" and (field := shape.part(name)):
        return _field(cell, field[0]), field[1]
    if shape.id == "map":
        return _value_of(f"map_entries({cell})", Shape("", "struct", shape.parts), name)
    if shape.id == "list":
        item = shape.parts[0][1]
        is_place = name.isdecimal() and not item.part("key")
        return (f"list_extract({cell}, {int(name) + 1})", item) if is_place else _value_of(cell, item, name)
    return None


def _value_of(pairs: str, pair: Shape, name: str) -> tuple[str, Shape] | None:
    """The value under one key, in a list of keys and values."""
    if pair.id != "struct" or not (key := pair.part("key")) or not (value := pair.part("value")):
        return None
    matches = f"list_filter({pairs}, lambda pair: {_field('pair', key[0])}::text = {literal(name)})"
    return _field(f"{matches}[1]", value[0]), value[1]


def _leaf(cell: str, shape: Shape) -> tuple[str, str]:
    if shape.id == "struct" and (fields := [field for field in map(shape.part, TYPED_VALUES) if field]):
        texts = (f"{without_nan(_field('typed', name), field.type)}::text" for name, field in fields)
        return f"list_transform([{cell}], lambda typed: coalesce({', '.join(texts)}))[1]", "VARCHAR"
    return without_nan(cell, shape.type), shape.type


def _field(cell: str, name: str) -> str:
    return f"struct_extract({cell}, {literal(name)})"


def _in_json(cell: str, steps: Sequence[str]) -> str:
    def child(parent: str, key: str) -> str:
        return f"json_child({parent}, {literal(key)}, {json_pointer(key)})"

    end = cell = f"{cell}::text"
    for step in steps:
        end = child(end, step)
    if len(steps) > 1:  # a key may itself have dots
        end = f"coalesce({end}, {child(cell, '.'.join(steps))})"
    return f"json_leaf({end})"


def json_pointer(key: str) -> str:
    return literal("/" + key.replace("~", "~0").replace("/", "~1"))

"""What the releases offered is still there. Adding to the interface passes; removing or renaming fails.

tests/stored/0.1.0 has that release's interface, a line for each promise, a deployment as it registered it,
and a result on simulated data.
Each later release has its additions in a folder beside it. Never edit those files.
"""

import dataclasses
import inspect
import typing
from ast import literal_eval
from importlib import import_module

import duckdb
import pydantic

import cmma
from cmma.cli.parser import build_parser
from cmma.config import Config
from helpers import ROOT, api

STORED = ROOT / "tests" / "stored"
FLOWS = ("cmma.flows.north_star.north_star", "cmma.flows.simulate.simulate")


def signature(name, function):
    parameters = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    named = [one for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    yield f"{name} requires {[one.name for one in named if one.default is one.empty]}"
    for position, one in enumerate(parameters):
        if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD):
            yield f"{name} takes {one.name} at position {position}"
        if one.kind != one.POSITIONAL_ONLY:
            yield f"{name} takes {'any setting' if one.kind == one.VAR_KEYWORD else one.name} by name"
        if one.default is not one.empty:
            yield f"{name} defaults {one.name} to {one.default!r}"


def members(name, kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    fields += getattr(kind, "model_fields", ())
    for member in {*dir(kind), *fields} - set(dir(pydantic.BaseModel)) - set(dir(ValueError)):
        if not member.startswith("_") or member == "_repr_html_":
            yield f"{name} has {member}"
            if inspect.isfunction(method := getattr(kind, member, None)):
                yield from signature(f"{name}.{member}", method)


def python_names():
    for name in cmma.__all__:
        found = getattr(cmma, name)
        yield f"cmma exports {name}"
        yield from (members if inspect.isclass(found) else signature)(f"cmma.{name}", found)
        if inspect.isclass(found) and issubclass(found, ValueError):
            yield f"cmma.{name} is a ValueError"
    for name in ("fit", "relevance"):
        yield from members(f"the result of cmma.{name}", typing.get_type_hints(getattr(cmma, name))["return"])
    yield from keys("plan", typing.get_type_hints(cmma.Result.plan)["return"].model_json_schema())
    for path in FLOWS:
        module, _, name = path.rpartition(".")
        flow = getattr(import_module(module), name)
        yield f"{path} is the flow {flow.name}"
        yield from signature(path, flow.fn)


def commands():
    parser = build_parser()
    yield from (f"cmma takes {flag}" for action in parser._actions for flag in action.option_strings)
    for name, own in parser._subparsers._group_actions[0].choices.items():
        yield f"cmma {name} requires {[action.dest for action in own._actions if action.required]}"
        for action in own._actions:
            yield from (f"cmma {name} takes {flag}" for flag in action.option_strings or [action.dest])


def keys(path, schema, definitions=None):
    """Every key of a JSON schema by its path, and every value that a key may choose from."""
    definitions = definitions or schema.get("$defs", {})
    if path.count(".guardrails") > 1:  # a guardrail's blend is a blend again
        return
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    yield from (f"{path} may be {value!r}" for value in schema.get("enum", ()))
    if path.startswith("config") and "properties" in schema:
        yield f"{path} requires {schema.get('required', [])}"
    for key, inner in schema.get("properties", {}).items():
        yield f"{path} has {key}"
        yield from keys(f"{path}.{key}", inner, definitions)
    for inner in (*schema.get("anyOf", ()), schema.get("items"), schema.get("additionalProperties")):
        if isinstance(inner, dict):
            yield from keys(path, inner, definitions)


def what_runs_leave(server, weeks):
    for event in weeks.events:
        yield from (f"the event {event['event']} has {key}" for key in event["payload"])
    for prefix in ("pinned-", "cmma-simulation-"):
        yield from (
            f"there is the artifact {a['key']}" for a in api(server, "artifacts", artifacts={"key": {"like_": prefix}})
        )
    yield from (f"a run leaves {path.name}" for path in (weeks.output / "latest").iterdir())
    with duckdb.connect(weeks.output / "warehouse.duckdb", read_only=True) as db:
        columns = db.sql("select table_name, column_name, data_type from information_schema.columns").fetchall()
    yield from (f"the table {table} has {column}, a {kind}" for table, column, kind in columns)


def interface(server, weeks):
    return {
        *python_names(),
        *commands(),
        *keys("config", Config.model_json_schema()),
        *keys("result", cmma.Result.model_json_schema(mode="serialization")),
        *what_runs_leave(server, weeks),
    }


def requires_less(promise, offered):
    """An argument that was required may become optional."""
    name, _, required = promise.partition(" requires ")
    now = [literal_eval(line.partition(" requires ")[2]) for line in offered if line.startswith(f"{name} requires ")]
    return bool(required and now) and all(set(own) <= set(literal_eval(required)) for own in now)


def test_the_released_interface_is_whole(server, weeks, study):
    promised = {line for path in STORED.glob("*/interface.txt") for line in path.read_text().splitlines()}
    assert len(promised) > 500
    offered = interface(server, weeks)
    assert sorted(line for line in promised - offered if not requires_less(line, offered)) == []

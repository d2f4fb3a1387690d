"""Reading cmma.toml, with overrides, and clear errors for its faults."""

import tomllib
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from cmma.common.errors import InputError
from cmma.common.terms import all_terms, metric_of
from cmma.common.text import suggestion
from cmma.config.model import Config
from cmma.config.references import Reference


def load_config(
    config: str | Path | Mapping[str, Any], overrides: Mapping[str, Any] | None = None, *, folder: Path | None = None
) -> Config:
    """Read a file or a mapping. `overrides` replace top-level keys, except that `leave_out` adds to its own.

    A mapping's paths are relative to `folder`, or else to the working directory.
    """
    if isinstance(config, Mapping):
        settings, folder, label = dict(config), folder or Path.cwd(), "the config"
    else:
        settings, folder, label = _read(Path(config)), Path(config).resolve().parent, str(config)
    loaded = _validate(settings, label)
    pending = _check_references(loaded, label)
    if overrides:
        # Overrides may leave out a metric that other keys still name, so references are not checked again.
        candidates = [name for name in loaded.candidates if name != str(overrides.get("kpi"))]
        changed = _validate({**settings, "candidates": candidates, **overrides}, "the overrides")
        loaded = changed.model_copy(update={"leave_out": tuple(sorted({*loaded.leave_out, *changed.leave_out}))})
    loaded._folder, loaded._label, loaded._pending = folder, label, pending
    loaded._file_name = "" if isinstance(config, Mapping) else Path(config).resolve().name
    loaded._overrides = dict(overrides or {})
    return loaded if loaded.needs_metrics else loaded.with_directions()


def chosen_overrides(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters that override the config. A form leaves fields empty, and only no covariates is a choice."""
    if parameters.get("no_covariates"):
        if parameters.get("covariates"):
            raise InputError("the overrides: give either covariates or no_covariates.")
        parameters = {**parameters, "covariates": []}
    chosen = {key: parameters.get(key) for key in ("kpi", "candidates", "covariates", "since", "until", "leave_out")}
    return {
        key: value.isoformat() if isinstance(value, date) else value
        for key, value in chosen.items()
        if value or (key == "covariates" and value is not None)
    }


def _read(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_utf8(path, str(path)))
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. `cmma init DATA_FILE` writes a config.") from None
    except OSError as error:
        raise InputError(f"{path}: can't be read: {error.strerror}.") from None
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
        section = _section_in(Config.model_fields[str(fault["loc"][0])].annotation) if fault["loc"][1:] else Config
        key = str(fault["loc"][-1])
        misplaced = section is not Config and key in Config.model_fields
        hint = " Move it above the first [section]." if misplaced else suggestion(key, list(section.model_fields))
        message = f"unknown key.{hint}"
    elif fault["type"] == "missing":
        message = "this key is required."
    else:
        message = fault["msg"].removeprefix("Value error, ").replace("tuple", "list").replace("Tuple", "List")
    raise InputError(f"{label}{place}: {message}{'' if message[-1] in '.?' else '.'}")


def _section_in(annotation: Any) -> Any:
    """The model that a type holds, such as `Source` for a tuple of them."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def _check_references(config: Config, label: str) -> tuple[Reference, ...]:
    """Returns the references that have to wait for the metrics that patterns bring."""
    metrics = list(dict.fromkeys([*config.recipe.names, *config.metrics]))
    references: list[tuple[str, list[str], list[str]]] = [
        ("lower_is_better", list(config.lower_is_better), metrics),
        ("higher_is_better", list(config.higher_is_better), metrics),
        ("funnel", [step for funnel in config.funnel for step in funnel], list(config.analysed)),
        ("caps", list(config.caps), metrics),
        ("baselines", list(config.baselines), [*all_terms(config.kpi, config.candidates, 3), *config.watched]),
    ]
    # A definition that nothing uses is harmless if it makes a metric, and a misspelling if it only adjusts one.
    adjusting = [name for name, own in config.metrics.items() if not (own.aggregate or own.ratio)]
    references.append(("metrics", adjusting, [*config.analysed, *config.watched]))
    for number, source in enumerate(config.sources, 1):
        roles = source.traits.roles
        known = [*roles, *config.descriptors, *(metrics if "metric" in roles else ())]
        references.append((f"sources #{number}, columns", list(source.columns), known))
    pending, patterns = [], config.patterns
    for place, names, known in references:
        real = tuple(name for name in known if metric_of(name) not in patterns)
        for reference in (Reference(place, name, real) for name in names):
            if not reference.is_met() and reference.may_come_from(patterns):
                pending.append(reference)
            else:
                reference.require(label)
    return tuple(pending)


def read_utf8(path: Path, label: str) -> str:
    """A file of settings, which has no source to name another encoding."""
    try:
        return path.read_text(encoding="utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"{label}: this is not UTF-8 text. Save it as UTF-8.") from None

"""`cmma init`: a commented cmma.toml for a data file."""

import json
import os
import re
import tempfile
from pathlib import Path

from cmma.common import limits
from cmma.common.errors import InputError
from cmma.common.text import listing, suggestion
from cmma.config import Engine, Source
from cmma.sources.guess import Guess, guess_control, guess_file
from cmma.store.queries import Resources, connect
from cmma.tables.files import matching_files

_SAMPLED_FILES = 30
_LIKELY_KPI = re.compile(r"revenue|gmv|gms|sales|profit|bookings|spend", re.IGNORECASE)
_LIKELY_BAD = re.compile(r"latency|bounce|churn|error|crash|refund|unsubscribe", re.IGNORECASE)


def write_config(data: str, target: Path, kpi: str | None, sheet: str | None) -> Guess:
    if os.path.lexists(target):
        raise InputError(f"{target}: this exists already, and is never overwritten. Move it, or use --config.")
    if not (labels := matching_files(data, Path())):
        raise InputError(f"{data}: no file matches.")
    source = Source(kind="units", path=(data,), sheet=sheet)
    with tempfile.TemporaryDirectory() as scratch, connect(Resources(Engine(), Path(scratch))) as db:
        sample = labels[:: -(-len(labels) // _SAMPLED_FILES)]
        guess, *others = (guess_file(db, Path(label).resolve(), label, source, Path(scratch)) for label in sample)
    for index, other in enumerate(other for other in others if other.kind == guess.kind):
        guess.metrics += [name for name in other.metrics if name.lower() not in map(str.lower, guess.metrics)]
        guess.arms |= {f"{index}/{name}": arms for name, arms in other.arms.items()}
    if len(guess.metrics) < 2:
        raise InputError(
            f"{data}: cmma needs a KPI and a candidate, and found only {listing(guess.metrics) or 'no metric'}."
        )
    path = data if Path(data).is_absolute() else os.path.relpath(data, target.parent)
    text = _text(guess, Path(path).as_posix(), _kpi(guess, kpi, data), kpi is None, sheet)
    try:
        with target.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except OSError as error:
        raise InputError(f"{target}: can't be written: {error.strerror}.") from None
    return guess


def _kpi(guess: Guess, named: str | None, data: str) -> str:
    if named is None:
        return next(filter(_LIKELY_KPI.search, guess.metrics), guess.metrics[-1])
    for metric in guess.metrics:
        if metric.lower() == named.strip().lower():
            return metric
    raise InputError(
        f'{data}: there is no metric "{named}".{suggestion(named, guess.metrics)} It has {listing(guess.metrics, 30)}.'
    )


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _text(guess: Guess, path: str, kpi: str, is_guessed: bool, sheet: str | None) -> str:
    candidates = [metric for metric in guess.metrics if metric != kpi]
    rest = candidates[limits.CANDIDATES :]
    candidates = candidates[: limits.CANDIDATES]
    lower = list(filter(_LIKELY_BAD.search, [kpi, *candidates]))
    lines = [
        "# Written by `cmma init`. Check each line marked GUESS, then run `cmma check` and `cmma run`.",
        "",
        "# The metric that the business cares about.",
        f"kpi = {_toml(kpi)}" + "  # GUESS" * is_guessed,
        "# The metrics that a team could steer by. Remove any that is part of the KPI's own definition.",
        "# Does any of them happen AFTER the KPI, as returns or reviews do? Remove it: it would look "
        "like a perfect cause.",
        f"candidates = {_toml(candidates)}  # GUESS: every other metric",
        *[f"# Past the limit of {limits.CANDIDATES}: {_toml(rest)}"] * bool(rest),
        "# What describes an experiment, such as its team. Good covariates make the verdict more credible.",
        f"covariates = {_toml(guess.covariates)}" + "  # GUESS" * bool(guess.covariates),
        f"lower_is_better = {_toml(lower)}  # GUESS",
        "",
        "[[sources]]",
        f"kind = {_toml(guess.kind)}  # GUESS",
        f"path = {_toml(path)}",
        *[f"sheet = {_toml(sheet)}"] * bool(sheet),
    ]
    if controls := guess_control(guess.arms):
        arms = sorted({arm for names in guess.arms.values() for arm in names})[:12]
        lines.append(
            f"control = {_toml(controls[0] if len(controls) == 1 else controls)}  # GUESS, among {_toml(arms)}"
        )
    if guess.kind == "units":
        lines.append('# empty_cells = "zero"  # if an empty cell means 0; by default it excludes the trial')
    if guess.columns:
        lines += ["", "[sources.columns]  # role = the file's column"]
        lines += [f"{role} = {_toml(name)}  # GUESS" for role, name in guess.columns.items()]
    return "\n".join(lines) + "\n"

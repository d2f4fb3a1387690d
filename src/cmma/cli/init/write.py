"""`cmma init`: guess a config for some files, try it, and settle what the readers find ambiguous."""

import glob
import os
import re
import tempfile
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cmma.cli.init.draft import Draft, DraftSource
from cmma.cli.init.guess import Guess, guess_file
from cmma.cli.init.logs import log_name
from cmma.cli.init.values import CONTROL_WORDS, shared_id
from cmma.common.errors import AmbiguityError, EmptyTableError, InputError
from cmma.common.text import listing, quoted, suggestion, words_of
from cmma.config import Config, Engine, Source, load_config
from cmma.config.sections import is_bucket
from cmma.pipeline.stages import open_analysis
from cmma.pipeline.summarize import Summary
from cmma.quality.validate import Validation
from cmma.result.numbers import percent
from cmma.sources.context import Hooks
from cmma.sources.design.outside import is_not_randomised
from cmma.store.queries import Resources, connect
from cmma.tables.files import SourceFile, list_files, matching_files

_SAMPLED_FILES, _MOST_TRIES = 30, 6
_MOST_IN_TWO_ARMS = 0.25
_LIKELY_KPIS = ("revenue|gmv|gms|sales|profit|bookings|spend|amount", "order|purchase|conver")
_CONTROLS = ("control", "default", "holdout", "off", "a", "0", "false", "c")


@dataclass(frozen=True)
class Outcome:
    """What the config reads, or else the `fault` that it still meets."""

    draft: Draft
    read: tuple[Validation, Summary] | None
    fault: InputError | None = None


def write_config(paths: Sequence[str], target: Path, kpi: str | None, given: Mapping[str, Any]) -> Outcome:
    """`given` has the settings of a source that the files are read with."""
    if os.path.lexists(target):
        raise InputError(f"{target}: this exists already, and is never overwritten. Move it, or use --config.")
    if missing := [path for path in paths if not (is_bucket(path) or matching_files(path, Path()))]:
        raise InputError(f"{missing[0]}: no file matches.")
    own = {"kind": "units", "path": [_as_seen_from(target.parent, path) for path in paths], **given}
    config = load_config({"kpi": "a", "candidates": ["b"], "sources": [own]}, folder=target.resolve().parent)
    sources = _sources(config, kpi)
    found: dict[str, str] = {}
    for metric in (metric for source in sources for metric in source.guess.metrics):
        found.setdefault(metric.lower(), metric)
    metrics, files = list(found.values()), listing(paths, 3)
    if len(metrics) < 2:
        left = [f"{name} ({why})" for source in sources for name, why in source.guess.unused.items()]
        raise InputError(
            f"{files}: cmma needs a KPI and a candidate, and found {f'only {metrics[0]}' if metrics else 'no metric'}. "
            f"Left unused: {listing(left, 20) or 'nothing'}."
        )
    outcome = _try(Draft(_kpi(metrics, kpi, files), kpi is None, metrics, sources), target)
    if question := next((source.guess.question for source in sources if source.guess.question), None):
        outcome = Outcome(outcome.draft, None, InputError(question))
    try:
        with target.open("x", encoding="utf-8") as stream:
            stream.write(outcome.draft.text)
    except OSError as error:
        raise InputError(f"{target}: can't be written: {error.strerror}.") from None
    return outcome


def _as_seen_from(folder: Path, path: str) -> str:
    return path if Path(path).is_absolute() or is_bucket(path) else Path(os.path.relpath(path, folder)).as_posix()


def _try(draft: Draft, target: Path) -> Outcome:
    """Read the files with the draft. Where a reader can't tell, take its likeliest way, mark that, and try again."""
    for _ in range(_MOST_TRIES):
        try:
            config = load_config(tomllib.loads(draft.text), folder=target.resolve().parent)
            with open_analysis(config) as analysis:
                validation = analysis.validate(analysis.extract(Hooks()))
                _require_one_arm_each(validation)
                return Outcome(draft, (validation, analysis.summarize(validation)))
        except InputError as error:
            fault = error
        if not isinstance(fault, AmbiguityError):
            break
        about = [
            s for s, own in zip(draft.sources, config.sources, strict=True) if fault.label in (*s.labels, own.location)
        ]
        if not (about and about[0].settle(fault.settings, str(fault).removeprefix(f"{fault.label}: "))):
            break
    return Outcome(draft, None, fault)


def _require_one_arm_each(validation: Validation) -> None:
    """Some units cross arms in real tests. Where a large share of them do in most, the roles are wrong."""
    notes = {note.reason: note for note in validation.quality.notes}
    crossed, many = notes.get("unit_in_two_arms"), notes.get("many_in_two_arms")
    if crossed and many and (crossed.share or 0) > _MOST_IN_TWO_ARMS and 2 * many.count > len(validation.times):
        raise InputError(
            f"Read like this, {percent(crossed.share)} of the units are in two arms of one experiment. Check which "
            "columns are the experiment, the arm and the unit."
        )


def _sources(config: Config, kpi: str | None) -> list[DraftSource]:
    """One source for each layout among the files. Where a folder has several, the commonest keeps the folder."""
    source = config.sources[0]
    groups: dict[tuple[object, ...], tuple[Guess, list[str]]] = {}
    files = list_files(source, config).files
    guesses = _guesses(files, source, kpi)
    has_events = any(guess.kind == "events" for _, guess in guesses)
    if has_events and not any(guess.as_assignments or guess.exposures for _, guess in guesses):
        raise InputError(
            f"{next(file.label for file, guess in guesses if guess.kind == 'events')}: this looks like a log of "
            "events. Give `cmma init` the table of assignments too, which has an experiment, an arm, a unit and a "
            "time."
        )
    for file, found in guesses:
        guess = found.beside_events() if has_events else found
        # Logs with the same roles are told apart by their names, such as orders/ and clicks/.
        key = (guess.kind, *guess.columns.items(), log_name(file.label) if guess.kind == "events" else None)
        first, labels = groups.setdefault(key, (guess, []))
        labels.append(file.label)
        first.metrics += [name for name in guess.metrics if name.lower() not in map(str.lower, first.metrics)]
        first.definitions = guess.definitions | first.definitions
        if guess is not first:
            first.arms |= {f"{file.label}/{name}": arms for name, arms in guess.arms.items()}
    _join_on_shared_ids([guess for guess, _ in groups.values()])
    (main, _), *others = sorted(
        groups.values(), key=lambda group: (group[0].kind in ("experiments", "events", "identities"), -len(group[1]))
    )
    sampled = [file.label for file, _ in guesses]
    own_paths = [_widest_paths(labels, sampled, source.path) for _, labels in others]
    apart = [path for paths in own_paths for path in paths]
    rest = [file.label for file in files if not any(Path(file.label).is_relative_to(path) for path in apart)]
    listed = {path: list_files(source.model_copy(update={"path": (path,)}), config).files for path in source.path}
    kept = [path for path in listed if not set(rest).isdisjoint(file.label for file in listed[path])]
    layouts = [(main, rest, kept, [glob.escape(path) for path in apart if path not in source.path])]
    layouts += [(guess, labels, paths, []) for (guess, labels), paths in zip(others, own_paths, strict=True)]
    if not any(guess.kind == "assignments" for guess, *_ in layouts):
        layouts[:0] = [(log.exposures, labels, paths, but) for log, labels, paths, but in layouts if log.exposures]
    return [_draft(*layout, source) for layout in layouts]


def _join_on_shared_ids(guesses: Sequence[Guess]) -> None:
    """Make the unit of the assignments, and of each log or table of identities, a column whose values they share."""
    assignments = next((guess for guess in guesses if guess.kind == "assignments"), None)
    if assignments is None:
        return
    for number, log in enumerate(guess for guess in guesses if guess.kind == "events"):
        settled = assignments.roles["unit"]
        pairs = shared_id(
            {name: ids for name, ids in assignments.ids.items() if not number or name == settled}, log.ids
        )
        pairs.sort(key=lambda both: both != (settled, log.roles["unit"]))
        for side, guess in enumerate((assignments, log) if pairs else ()):
            guess.unused.setdefault(guess.roles["unit"], "another id")
            guess.roles["unit"] = pairs[0][side]
            if others := sorted({both[side] for both in pairs} - {pairs[0][side]}):
                guess.doubts["unit"] = f"The tables share {quoted(others)} too. Which id was randomised?"
    units = assignments.ids.get(assignments.roles["unit"], set())
    for guess in (guess for guess in guesses if guess.kind == "identities"):
        guess.roles["alias"], guess.roles["unit"] = sorted(guess.ids, key=lambda name: len(guess.ids[name] & units))


def _widest_paths(labels: Sequence[str], sampled: Sequence[str], given: Sequence[str]) -> list[str]:
    """For each file, the widest folder within those given that holds only its like, or else the file itself."""
    others = [Path(label) for label in sampled if label not in labels]

    def widest(label: str) -> str:
        folders = [folder for folder in Path(label).parents if any(map(folder.is_relative_to, given))]
        alone = [folder for folder in folders if not any(other.is_relative_to(folder) for other in others)]
        return label.rsplit("/", len(alone))[0]

    return list(dict.fromkeys(map(widest, labels)))


def _guesses(files: Sequence[SourceFile], source: Source, kpi: str | None) -> list[tuple[SourceFile, Guess]]:
    """Of some files of each family of names, so that experiments.csv is seen among a thousand parts."""
    families: dict[str, list[SourceFile]] = {}
    for file in files:
        families.setdefault(re.sub(r"\d+", "", file.label), []).append(file)
    if len(families) > _SAMPLED_FILES:
        lists = [file for file in files if re.search("experiments|tests|meta|catalog", Path(file.label).name.lower())]
        families = {"": list(files), "lists": lists[:3]}
    each = max(_SAMPLED_FILES // len(families), 1)
    sampled = {file: None for own in families.values() if own for file in own[:: -(-len(own) // each)]}
    found, fault = [], None
    with tempfile.TemporaryDirectory() as scratch, connect(Resources(Engine(), Path(scratch))) as db:
        for file in sampled:
            try:
                found.append((file, guess_file(db, file, source, Path(scratch), is_alone=len(files) < 4, kpi=kpi)))
            except EmptyTableError as error:
                fault = error
    if fault and not found:
        raise fault
    return found


def _draft(guess: Guess, labels: list[str], paths: list[str], exclude: list[str], given: Source) -> DraftSource:
    settings: dict[str, Any] = {"kind": guess.kind, "path": paths[0] if len(paths) == 1 else paths}
    if guess.kind == "events":
        settings["name"] = log_name(labels[0])
    if exclude:
        settings["exclude"] = exclude
    if given.sheet and any(label.lower().endswith(".xlsx") for label in labels):
        settings["sheet"] = given.sheet
    if given.encoding:
        settings["encoding"] = given.encoding
    if guess.where:
        settings["where"] = {name: values[0] if len(values) == 1 else values for name, values in guess.where.items()}
    doubts = {f"columns.{role}": why for role, why in guess.doubts.items()}
    controls, is_sure = _controls(guess.arms)
    if controls and (is_sure or guess.kind != "growthbook"):  # GrowthBook lists its control first
        settings["control"] = controls[0] if len(controls) == 1 else controls
        if not is_sure:
            arms = sorted({arm for names in guess.arms.values() for arm in names})
            doubts["control"] = f"No arm has a usual name of a control. Which of {quoted(arms, 12, 'or')} is it?"
    if columns := guess.columns | {role: guess.roles[role] for role in guess.doubts if role in guess.roles}:
        settings["columns"] = columns
    return DraftSource(guess, labels, settings, doubts)


def _controls(arms: Mapping[str, list[str]]) -> tuple[list[str], bool]:
    """Usual labels of a control, as many as it takes to give each experiment one; else the commonest arm."""
    everything = sorted(name for names in arms.values() for name in names if not is_not_randomised(name))
    worded = [name.lower() for name in dict.fromkeys(everything) if not CONTROL_WORDS.isdisjoint(words_of(name))]
    chosen: dict[str, str] = {}
    for label in (*_CONTROLS[:1], *worded, *_CONTROLS[1:]):
        having = [names for names in arms.values() if label in map(str.lower, names)]
        if having and not any(name.lower() in chosen for names in having for name in names):
            chosen[label] = next(name for name in having[0] if name.lower() == label)
    if chosen or not everything:
        return list(chosen.values()), True
    return [max(dict.fromkeys(everything), key=everything.count)], False


def _kpi(metrics: Sequence[str], named: str | None, location: str) -> str:
    if named is None:
        return next((name for likely in _LIKELY_KPIS for name in metrics if re.search(likely, name, re.I)), metrics[-1])
    for metric in metrics:
        if metric.lower() == named.strip().lower():
            return metric
    raise InputError(
        f'{location}: there is no metric "{named}".{suggestion(named, metrics)} It has {listing(metrics, 30)}.'
    )

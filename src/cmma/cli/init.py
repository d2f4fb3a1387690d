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

from cmma.cli.draft import Draft, DraftSource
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
from cmma.sources.guess.logs import log_name
from cmma.sources.guess.table import Guess, guess_file
from cmma.sources.guess.values import shared_id
from cmma.store.queries import Resources, connect
from cmma.tables.files import SourceFile, list_files

_SAMPLED_FILES, _MOST_TRIES = 30, 6
_MOST_IN_TWO_ARMS = 0.25
_LIKELY_KPI = re.compile(r"revenue|gmv|gms|sales|profit|bookings|spend|amount", re.IGNORECASE)
_NEXT_LIKELY_KPI = re.compile(r"order|purchase|conver", re.IGNORECASE)
_CONTROLS = ("control", "ctrl", "baseline", "original", "default", "holdout", "off", "a", "0", "false", "c")


@dataclass(frozen=True)
class Outcome:
    """What the config reads, or else the `fault` that it still meets."""

    draft: Draft
    read: tuple[Validation, Summary] | None
    fault: InputError | None = None


def write_config(
    paths: Sequence[str], target: Path, kpi: str | None, sheet: str | None, encoding: str | None
) -> Outcome:
    if os.path.lexists(target):
        raise InputError(f"{target}: this exists already, and is never overwritten. Move it, or use --config.")
    sources = _sources(
        [
            path
            if Path(path).is_absolute() or is_bucket(path)
            else Path(os.path.relpath(path, target.parent)).as_posix()
            for path in paths
        ],
        target,
        {"sheet": sheet, "encoding": encoding},
        kpi,
    )
    found: dict[str, str] = {}
    for metric in (metric for source in sources for metric in source.guess.metrics):
        found.setdefault(metric.lower(), metric)
    metrics, place = list(found.values()), listing(paths, 3)
    if len(metrics) < 2:
        left = [f"{name} ({why})" for source in sources for name, why in source.guess.unused.items()]
        raise InputError(
            f"{place}: cmma needs a KPI and a candidate, and found {f'only {metrics[0]}' if metrics else 'no metric'}. "
            f"Left unused: {listing(left, 20) or 'nothing'}."
        )
    outcome = _try(Draft(_kpi(metrics, kpi, place), kpi is None, metrics, sources), target)
    try:
        with target.open("x", encoding="utf-8") as stream:
            stream.write(outcome.draft.text)
    except OSError as error:
        raise InputError(f"{target}: can't be written: {error.strerror}.") from None
    return outcome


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


def _sources(paths: Sequence[str], target: Path, given: dict[str, Any], kpi: str | None) -> list[DraftSource]:
    """One source for each layout among the files. Where a folder has several, the commonest keeps the folder."""
    settings = {"kpi": "a", "candidates": ["b"], "sources": [{"kind": "units", "path": paths, **given}]}
    config = load_config(settings, folder=target.resolve().parent)
    source = config.sources[0]
    groups: dict[tuple[object, ...], tuple[Guess, list[str]]] = {}
    files = _listed(source, config)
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
    places = [_places(labels, sampled, source.path) for _, labels in others]
    apart = [place for some in places for place in some]
    rest = [file.label for file in files if not any(Path(file.label).is_relative_to(place) for place in apart)]
    kept = [
        path
        for path in source.path
        if not set(rest).isdisjoint(file.label for file in _listed(source.model_copy(update={"path": (path,)}), config))
    ]
    drafts = [_draft(main, rest, kept, [glob.escape(place) for place in apart if place not in source.path], source)]
    drafts += [_draft(guess, labels, own, [], source) for (guess, labels), own in zip(others, places, strict=True)]
    if any(draft.guess.kind == "assignments" for draft in drafts):
        return drafts
    logs = [(draft, draft.guess.exposures) for draft in drafts if draft.guess.exposures]
    return [
        _draft(guess, log.labels, log.paths, log.settings.get("exclude", []), source) for log, guess in logs
    ] + drafts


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


def _places(labels: Sequence[str], sampled: Sequence[str], given: Sequence[str]) -> list[str]:
    """For each file, the widest folder within those given that holds only its like, or else the file itself."""
    others = [Path(label) for label in sampled if label not in labels]

    def widest(label: str) -> str:
        folders = [folder for folder in Path(label).parents if any(map(folder.is_relative_to, given))]
        alone = [folder for folder in folders if not any(other.is_relative_to(folder) for other in others)]
        return label.rsplit("/", len(alone))[0]

    return list(dict.fromkeys(map(widest, labels)))


def _listed(source: Source, config: Config) -> list[SourceFile]:
    try:
        return list_files(source, config).files
    except InputError as error:
        raise InputError(str(error).split(" Paths are")[0]) from None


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
    worded = [name.lower() for name in dict.fromkeys(everything) if not set(_CONTROLS[:3]).isdisjoint(words_of(name))]
    chosen: dict[str, str] = {}
    for label in (*_CONTROLS[:1], *worded, *_CONTROLS[1:]):
        having = [names for names in arms.values() if label in map(str.lower, names)]
        if having and not any(name.lower() in chosen for names in having for name in names):
            chosen[label] = next(name for name in having[0] if name.lower() == label)
    if chosen or not everything:
        return list(chosen.values()), True
    return [max(dict.fromkeys(everything), key=everything.count)], False


def _kpi(metrics: Sequence[str], named: str | None, place: str) -> str:
    if named is None:
        return next(
            (name for likely in (_LIKELY_KPI, _NEXT_LIKELY_KPI) for name in metrics if likely.search(name)), metrics[-1]
        )
    for metric in metrics:
        if metric.lower() == named.strip().lower():
            return metric
    raise InputError(
        f'{place}: there is no metric "{named}".{suggestion(named, metrics)} It has {listing(metrics, 30)}.'
    )

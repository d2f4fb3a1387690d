"""What `cmma init` says about how it read the files."""

import shlex
from pathlib import Path

from cmma.cli.init.draft import CHECK, DraftSource
from cmma.cli.init.write import Outcome
from cmma.cli.terminal import say, show_exclusions
from cmma.common.limits import FEWEST_EXPERIMENTS
from cmma.common.text import count, listing, quoted
from cmma.config.kinds import KINDS

_COMBINED = {"additive": "; its days or parts are added up", "cumulative": "; its latest row counts"}


def show_outcome(outcome: Outcome, target: Path) -> None:
    draft = outcome.draft
    for source in draft.sources:
        _show_source(source)
    say(
        f"KPI: {draft.kpi}. Candidates: {listing(draft.candidates, 20)}. Covariates: "
        f"{listing(draft.covariates) or 'none'}."
    )
    if outcome.read:
        validation, summary = outcome.read
        names = list(dict.fromkeys(summary.trials["experiment"]))
        say(
            f"{validation.quality.kept:,} of {count(validation.quality.trials, 'trial')} can be used, from "
            f"{count(len(names), 'experiment')} ({listing(names, 3)})."
        )
        show_exclusions(validation.excluded, validation.quality.notes)
        if len(names) < FEWEST_EXPERIMENTS:
            say(
                f"Warning: the method compares experiments with each other, so it needs many: {FEWEST_EXPERIMENTS} or "
                "more. Give `cmma init` a folder or a table with all of your past tests.",
                "yellow",
            )
    say(f"\nWrote {target}.", "bold")
    lines = draft.text.splitlines()
    for number, line in enumerate(lines):
        if line.endswith(CHECK):
            setting, doubt = line.removesuffix(CHECK).strip(), lines[number - 1].removeprefix("# ")
            say(f"Check line {number + 1}, {setting}: {doubt}", "yellow")
    if outcome.read:
        config = "" if target == Path("cmma.toml") else f" {shlex.quote(str(target))}"
        say(f"Look over the lines marked GUESS, then run `cmma run{config}`.")


def _show_source(source: DraftSource) -> None:
    guess, settings = source.guess, source.settings
    row = KINDS[guess.kind].row
    if "metric" in guess.roles | guess.figures:
        row += ", for one metric"
    row += _COMBINED.get(settings.get("rows", ""), "")
    say(f"{listing(source.labels, 2)}: a row is {row}.", "bold")
    mapped = settings.get("columns", {})
    roles = {role: name for role, name in (guess.roles | guess.figures).items() if name not in mapped.values()} | mapped
    if roles:
        say(f"  Columns: {'; '.join(f'{role} in {quoted([name])}' for role, name in roles.items())}")
    if guess.arms:
        arms = sorted({arm for names in guess.arms.values() for arm in names})
        control = settings.get("control", "the first of each experiment")
        controls = [control] if isinstance(control, str) else control
        say(f"  Arms: {listing(arms)}. The control is {listing(controls, last='or')}.")
    if guess.metrics:
        say(f"  Metrics: {listing(guess.metrics, 20)}")
    used = {*roles.values(), *settings.get("where", ())}
    unused = [f"{name} ({why})" for name, why in guess.unused.items() if name not in used]
    say(f"  Unused: {', '.join(unused) or 'nothing'}\n")

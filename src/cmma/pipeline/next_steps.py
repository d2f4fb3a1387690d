"""What to do next, in the result's terms and in one sentence each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmma.common.text import count, in_prose, listing
from cmma.pipeline.summarize import Summary
from cmma.result.causes import NextStep
from cmma.result.numbers import chance, number, percent, with_interval
from cmma.stats.estimators.fit import spanning
from cmma.stats.model import priors
from cmma.stats.model.posterior import Group
from cmma.stats.screen.screening import Screening
from cmma.stats.verdict.decision import Decision
from cmma.stats.verdict.next_steps import Step, plan_steps, reached_se

_MOST_NAMES = 4


def next_steps(summary: Summary, screening: Screening, decision: Decision) -> list[NextStep]:
    """At most three steps, the most useful first."""
    steps = plan_steps(screening.archive, screening.model, decision)
    return [_Advice(summary, screening, decision, step).part() for step in steps]


@dataclass(frozen=True)
class _Advice:
    summary: Summary
    screening: Screening
    decision: Decision
    step: Step

    def part(self) -> NextStep:
        step = self.step
        sentence = {
            "experiment": self._experiment,
            "backfill": self._backfill,
            "candidate": self._candidate,
            "covariances": self._covariances,
            "either": self._either,
        }[step.kind]
        return NextStep(
            kind=step.kind,
            metrics=list(step.metrics),
            detail=sentence(),
            tests=step.tests if step.kind == "experiment" else len(self._experiments) or None,
            moves=self._relative_moves if step.moves and len(self._relative_moves) == len(step.moves) else None,
            absolute_moves=dict(step.moves) or None,
            units_per_arm=self._units_per_arm if step.moves else None,
            kpi_se=self._kpi_se if step.moves else None,
            experiments=self._experiments or None,
            chance=step.chance,
        )

    def _experiment(self) -> str:
        step, tests = self.step, self.step.tests or 0
        if not step.moves:
            return (
                f"Run at least {count(tests, 'more test')} with {_names((self.screening.archive.kpi, *step.metrics))} "
                "measured, as there are too few so far to tell anything."
            )
        moves = [self._move(name) for name in step.moves]
        if len(moves) == 1:
            design = f"that {moves[0]}{' and leave the other candidates alone' * (step.aim == 'link')}"
        elif len(moves) == 2:
            first, second = map(in_prose, step.moves)
            design = f"of which {tests // 2} {moves[0]} without moving {second}, and {tests // 2} {moves[1]} without "
            design += f"moving {first}"
        else:
            design = f"that each move one metric alone ({tests // len(moves)} each to {listing(moves, _MOST_NAMES)})"
        return f"Run {tests} tests{self._size}{',' * (len(moves) == 2)} {design}{self._outlook}."

    def _backfill(self) -> str:
        step, names = self.step, self._experiments
        lacking = "that lack one of them" if len(step.metrics) > 1 else "that lack it"
        why = f"too few tests measure {'them' if len(step.metrics) > 1 else 'it'} to tell anything"
        if step.aim != "trials":
            why = "too few tests measure the tied metrics together to tell them apart"
        return (
            f"Compute {_names(step.metrics)} for the {count(len(names), 'past test')} "
            f"{lacking if len(names) > 1 else 'with a gap'} ({listing(names, 3)}){self._outlook or f', as {why}'}."
        )

    def _covariances(self) -> str:
        names = _names((self.screening.archive.kpi, *self.step.metrics))
        return f"Give unit rows, or the covariances between {names}, for the past tests{self._outlook}."

    def _candidate(self) -> str:
        step, model = self.step, self.screening.model
        if step.aim == "upstream":
            leader, rival = map(in_prose, step.metrics)
            return (
                f"Check whether {leader} happens after {self._kpi}, and if it does, take it off the candidates, as "
                f"{rival} may then be the cause."
            )
        if model and (unlisted := model.posterior.unlisted):
            return (
                f"Add a candidate that drives {_names(step.metrics)}, as the chance that they only follow an unlisted "
                f"cause of {self._kpi} is {chance(unlisted[0])}."
            )
        if model and model.followers:
            return f"Add a candidate that may drive both {_names(tuple(model.followers))} and {self._kpi}."
        return (
            f"Add a candidate that measures another way in which tests change {self._kpi}, as "
            f"the {count(self.screening.archive.rows().sum(), 'trial')} so far show no clear benefit from the others."
        )

    def _either(self) -> str:
        step, slopes = self.step, self.decision.slopes
        if step.aim == "easier":
            hard, easier = map(in_prose, step.metrics)
            return f"Steer by {easier}, unless you have a new way to move {hard} much further than past tests did."
        groups = [driver.metrics for driver in self.decision.drivers if set(driver.metrics) <= set(step.metrics)]
        choices = [f"the group ({_names(group, 'or')})" if len(group) > 1 else in_prose(group[0]) for group in groups]
        if step.aim == "cause":
            choices = list(map(in_prose, step.metrics))
        which = f"{'either' if len(choices) == 2 else 'any of'} {listing(choices, _MOST_NAMES, 'or')}"
        if step.aim == "no_lifts":
            return f"Steer by {which}, or give the metrics' levels under [baselines] so that their gains can be ranked."
        futile = f"even {step.tests} large tests aimed at it have {self._odds} of showing {self._finding}"
        if (step.chance or 0) >= priors.LEAST_CHANCE:
            futile = f"it would take {step.tests} large tests aimed at it to show {self._finding}"
        if step.aim == "cause":
            return f"Steer by {which} and check that they keep moving together, as {futile}."
        if len(groups) == 2 and slopes and (lead := slopes.lift(*groups)):
            futile += f", and their gains differ by {with_interval(spanning(lead), percent=True)}"
        return f"Steer by {which}, as {futile}."

    @property
    def _kpi(self) -> str:
        return in_prose(self.screening.archive.kpi)

    @property
    def _finding(self) -> str:
        return {
            "cause": "which is the cause",
            "rank": "which has the larger lift",
            "link": f"that it improves {self._kpi}, if it does",
            "relevance": "a move clear enough to judge it by, which past tests lack",
        }[self.step.aim]

    @property
    def _odds(self) -> str:
        """No higher than the aim, as the forecast leaves too much out to promise more."""
        odds = min(self.step.chance or 0, priors.AIMED_CHANCE)
        return f"a chance of {'about ' if odds >= 0.01 else ''}{chance(odds)}"

    @property
    def _outlook(self) -> str:
        return "" if self.step.chance is None else f", for {self._odds} of showing {self._finding}"

    def _move(self, name: str) -> str:
        move, share = self.step.moves[name], self._relative_moves.get(name)
        size = percent(abs(share)) if share else number(abs(move), 2)
        return f"{'raise' if move > 0 else 'cut'} {in_prose(name)} by about {size}"

    @cached_property
    def _relative_moves(self) -> dict[str, float]:
        levels = self.screening.archive.baselines
        return {name: move / abs(levels[name]) for name, move in self.step.moves.items() if levels.get(name)}

    @property
    def _size(self) -> str:
        if self._units_per_arm:
            return f" of about {number(self._units_per_arm)} units an arm"
        if not (se := self._kpi_se):
            return ""
        level = abs(self.screening.archive.baselines.get(self.screening.archive.kpi, 0))
        return f" with a standard error of about {percent(se / level) if level else number(se, 2)} on {self._kpi}"

    @cached_property
    def _kpi_se(self) -> float | None:
        """As a source would state it."""
        se = reached_se(self.screening.archive, self.screening.archive.kpi)
        return se and se / self.screening.noise_factor**0.5

    @cached_property
    def _units_per_arm(self) -> int | None:
        """What gives that standard error in a usual test, to two digits, and no more than the largest test had."""
        archive, units = self.screening.archive, np.zeros(len(self.summary.trials))
        for name, arms in self.summary.arms.items():
            units[self.summary.archive.rows(name)] = 2 / (1 / arms.n_control + 1 / arms.n_treatment)
        variance = archive.variance(archive.kpi) / self.screening.noise_factor
        if not (self._kpi_se and (known := archive.rows() & (units * variance > 0)).any()):
            return None
        needed = min(np.median((units * variance)[known]) / self._kpi_se**2, units[known].max())
        return round(float(f"{needed:.2g}"))

    @cached_property
    def _experiments(self) -> list[str]:
        return list(dict.fromkeys(self.summary.trials["experiment"].iloc[list(self.step.trials)]))


def _names(names: Group, last: str = "and") -> str:
    return listing(map(in_prose, names), _MOST_NAMES, last)

"""The verdict in plain words."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from cmma.common.text import count, in_prose, listing, toml_value
from cmma.pipeline import causes
from cmma.result.candidates import Candidate
from cmma.result.causes import Area, Drift, Driver, Followers, Tie, UnlistedCause
from cmma.result.notices.verdict import other_verdict, verdict_in_words
from cmma.result.numbers import chance, with_interval
from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import spanning
from cmma.stats.lift import IMPROVEMENT
from cmma.stats.model.priors import CREDIBLE
from cmma.stats.screen.screening import Screening
from cmma.stats.verdict.decision import Decision

_MOST_NAMES = 6


def lost_candidates(names: Sequence[str], why: str, kpi: str) -> tuple[str, str]:
    """In place of "no north star", which would blame the metrics for a fault in the data."""
    headline = f"No verdict on {_names(names)}: all {'its' if len(names) == 1 else 'their'} trials were lost."
    return headline, f"{why} None of the other candidates shows a benefit to {in_prose(kpi)}."


@dataclass(frozen=True)
class Story:
    """All that the verdict's sentences draw on."""

    screening: Screening
    decision: Decision
    candidates: Mapping[str, Candidate]
    areas: list[Area]
    followers: Followers | None

    @property
    def archive(self) -> Archive:
        return self.screening.archive

    @cached_property
    def drivers(self) -> list[Driver]:
        return causes.drivers(self.archive, self.decision)

    @cached_property
    def unlisted(self) -> UnlistedCause | None:
        return causes.unlisted_cause(self.screening)

    @cached_property
    def drift(self) -> list[Drift]:
        return causes.drift(self.screening)

    @cached_property
    def ties(self) -> list[Tie]:
        return causes.ties(self.decision)

    def in_words(self) -> tuple[str, str]:
        """The headline, and the sentences that follow it."""
        opening = {"winner": self._winner, "tie": self._tie, "none": self._none}[self.decision.status]
        headline, *rest = self._by_area() if self.areas else opening()
        if self.drift:
            headline = f"{headline[:-1]}, going by tests since {max(drift.since for drift in self.drift)}."
        return headline, " ".join([*rest, *self._steps(), *self._followers(), *self._changes(), *self._unlisted()])

    @property
    def _kpi(self) -> str:
        return in_prose(self.archive.kpi)

    def _by_area(self) -> Iterator[str]:
        covariate, by_verdict = self.areas[0].covariate, defaultdict(list)
        for area in self.areas:
            by_verdict[verdict_in_words(area.status, sorted(area.contenders))].append(area.level)
        if len(by_verdict) == 1:
            (verdict,) = by_verdict
            yield f"{verdict[0].upper()}{verdict[1:]}, but what a metric is worth differs by {covariate}."
            return
        yield f"What to steer by differs by {covariate}."
        for verdict, levels in by_verdict.items():
            yield f"In {listing(levels, _MOST_NAMES)}: {verdict}."

    def _steps(self) -> Iterator[str]:
        """The steps that lead to the contenders, the earliest first."""
        leading = set(self.decision.contenders)
        steps = {
            name: own for name, own in self.candidates.items() if name not in leading and leading & set(own.through)
        }
        if steps:
            names = sorted(steps, key=lambda name: -len(steps[name].through))
            reached = [name for name in self.decision.contenders if any(name in own.through for own in steps.values())]
            which = "The steps that lead to {} are {}" if len(names) > 1 else "The step that leads to {} is {}"
            yield f"{which.format(_names(reached), _names(names))}, so a team can also work there."

    def _followers(self) -> Iterator[str]:
        if followers := self.followers:
            yield (
                f"In {count(len(followers.trials), 'trial')}, {_names(followers.metrics, 'or')} moved and {self._kpi} "
                f"did not follow: {listing(followers.trials, _MOST_NAMES)}. If those were logging changes, list them "
                f"under leave_out. The verdict would then be: {other_verdict(**followers.without_trials.model_dump())}."
            )

    def _winner(self) -> Iterator[str]:
        (name,), slopes, archive = self.decision.contenders, self.decision.slopes, self.archive
        assert slopes is not None
        candidate, lift = self.candidates[name], slopes.lift([name])
        if lift:
            verb = "raises" if archive.sign(archive.kpi) > 0 else "lowers"
            how = "improving" if archive.sign(name) > 0 else "cutting"
            shown = with_interval(spanning(lift), percent=True)
            yield f"Steer by {in_prose(name)}: {how} it {IMPROVEMENT:.0%} {verb} {self._kpi} by {shown}."
        else:
            shown = with_interval(spanning(slopes.slope(name)))
            yield f"Steer by {in_prose(name)}: one unit more of it changes {self._kpi} by {shown}."
        alone = candidate.lift if candidate.held_fixed and not self.drift else None
        if lift and alone and not (alone.ci[0] < lift.value < alone.ci[1] or lift.ci[0] < alone.estimate < lift.ci[1]):
            yield (
                f"That is the gain from {in_prose(name)} if the other metrics stay as they are. In past tests it "
                f"came to {with_interval(alone, percent=True)}, because "
                f"{self._side_effect(name, alone.estimate > lift.value)}."
            )
        yield f"The chance that {in_prose(name)} is a direct cause is {chance(candidate.probability)}."

    def _side_effect(self, name: str, helps: bool) -> str:
        """Why a candidate alone seems to be worth more or less: the other driver that moved most along with it."""
        slopes, sign = self.decision.slopes, self.archive.sign
        assert slopes is not None
        along = dict(zip(slopes.terms, sign(name) * slopes.squares[slopes.terms.index(name)], strict=True))
        worth = dict(zip(slopes.terms, (1 if helps else -1) * sign(self.archive.kpi) * slopes.coef, strict=True))
        others = [own for own in self.decision.causes if own != name and along[own] * worth[own] > 0]
        if (other := max(others, key=lambda own: along[own] * worth[own], default=None)) is None:
            return f"other things have moved along with {in_prose(name)}"
        change = "better" if sign(other) * along[other] > 0 else "worse"
        how = "raising" if sign(name) > 0 else "cutting"
        return f"{how} {in_prose(name)} has tended to make {in_prose(other)} {change}"

    def _tie(self) -> Iterator[str]:
        contenders = self.decision.contenders
        yield (
            f"A tie between {_names(contenders)}."
            if len(contenders) > 1
            else f"A tie: {_names(contenders)} may be the cause, or a metric that moves against it may be."
        )
        yield from map(self._tie_reason, self.ties)
        if len(self.drivers) > 1 and (name := next((d.metrics[0] for d in self.drivers if not d.lift), None)):
            why = self.candidates[name].lift_reason or "there is none"
            yield f"Their gains can't be compared, because for {in_prose(name)} {why}."
        yield from self._covariances()

    def _tie_reason(self, tie: Tie) -> str:
        names, first, last = _names(tie.metrics), in_prose(tie.metrics[0]), in_prose(tie.metrics[-1])
        is_pair = len(tie.metrics) == 2
        return {
            "both_drivers": f"{'Both are drivers' if is_pair else f'There are several drivers among {names}'}, and the "
            "data can't say which gains more. Improving any driver helps.",
            "not_moved_apart": f"Past experiments moved {names} as one, or too nearly so to say which is the cause. "
            "Experiments that move one without the others would settle it.",
            "not_measured_together": f"No test, or too few, measured {'both ' * is_pair}{names}, so one may only "
            "stand in for another. Computing them for the same tests would settle it.",
            "too_noisy": f"Among {names}, one that is too noisy to rank may be the cause, with another following it.",
            "upstream": f"It may be that {last} is the cause, and that {first} only follows {self._kpi}. If {first} "
            f"happens after {self._kpi}, take it off the candidates. If it surely comes before, set funnel = "
            f"{toml_value([tie.metrics[0], self.archive.kpi])}.",
            "hard_to_move": f"No test came near to improving {first} by {IMPROVEMENT:.0%}, and tests usually move "
            f"{self._kpi} clearly more through {last}.",
        }[tie.reason]

    def _none(self) -> Iterator[str]:
        if self.unlisted:
            yield f"No north star: the candidates seem only to follow a cause of {self._kpi} that is not among them."
            return
        if self.followers:
            yield f"No north star: tests that moved {_names(self.followers.metrics)} alone did not move {self._kpi}."
        else:
            yield f"No north star: the data don't show that any candidate improves {self._kpi}."
        if (model := self.screening.model) and (group := model.posterior.probable):
            odds, names = chance(model.posterior.probability(*group)), _names(group, "or")
            yield f"The chance that {names} is a direct cause is {odds}, and a verdict takes {CREDIBLE:.0%}."
        if any(candidate.responses for candidate in self.candidates.values()):
            yield "That is not proof that none does. More experiments, or larger moves in the candidates, would tell."
            yield from self._covariances()
        else:
            yield (
                "No candidate could be ranked, for the reasons given with each. It takes enough experiments that move "
                "a candidate by clearly different amounts."
            )

    def _covariances(self) -> Iterator[str]:
        if len(self.archive.correlations) > 1:
            yield "Data with a row for each user would also make the answer surer."

    def _changes(self) -> Iterator[str]:
        for drift in self.drift:
            earlier, recent = (with_interval(value, percent=drift.is_lift) for value in (drift.earlier, drift.recent))
            what = f"The gain from a {IMPROVEMENT:.0%} improvement in" if drift.is_lift else "The effect of one unit of"
            metric = in_prose(drift.metric)
            yield f"{what} {metric} was {earlier} before about {drift.since}, and has been {recent} since."

    def _unlisted(self) -> Iterator[str]:
        if self.unlisted and not self.followers:
            yield (
                f"What {_names(self.unlisted.near)} have in common predicts {self._kpi} better than any of them does. "
                f"The chance that they follow an unlisted cause is {chance(self.unlisted.probability)}. Look for a "
                "metric that drives them all, and add it to the candidates."
            )


def _names(names: Sequence[str], last: str = "and") -> str:
    return listing(map(in_prose, names), _MOST_NAMES, last)

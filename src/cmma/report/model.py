"""The report: its sections in order, built from a result alone."""

from cmma.common.text import in_prose
from cmma.report.blocks import Section
from cmma.report.figures import plots
from cmma.report.figures.points import TrialPoints
from cmma.report.sections import forecasts, impact, record, replay, summary
from cmma.report.sections.answer import answer, caveats
from cmma.report.sections.candidate import candidate_section, paper_fits
from cmma.report.sections.experiments import experiments, gaps
from cmma.report.sections.worth import worth
from cmma.result.model import Result
from cmma.result.wording import featured


class Report:
    def __init__(self, result: Result) -> None:
        self.result = result
        run = result.run
        self.title = f"North star for {in_prose(result.kpi)}"
        if run:
            self.title += f" · {'ad-hoc run of ' if run.ad_hoc else ''}{run.started:%Y-%m-%d}"
        points = TrialPoints(result)
        self.answer = answer(result)
        self.caveats = caveats(result)
        self.worth = worth(result)
        self.changes = record.changes(result)
        self.ranking = summary.ranking(result)
        self.all_candidates = summary.all_candidates(result)
        self.relevance = summary.relevance({name: c.relevance for name, c in result.candidates.items()})
        scatters = {name: plots.scatter(result, name, points.of(name)) for name in featured(result)}
        self.leaders = summary.leaders(result, scatters)
        self.candidates = [candidate_section(result, name, points, scatters[name]) for name in scatters]
        self.fits = [paper_fits(name, result.candidates[name]) for name in scatters]
        self.experiments = experiments(result, points)
        self.gaps = gaps(result, points)
        self.quality = record.data_quality(result.quality, result.excluded, run)
        self.discordant = record.discordant(result)
        self.trend = record.trend(result)
        self.forecasts = forecasts.forecasts(result)
        self.impact = impact.impact(result)
        self.impact_breakdown = impact.breakdown(result)
        self.replay = replay.replay(result)
        self.behind_replay = replay.behind_replay(result)
        self.score = replay.score(result)
        self.guardrails = forecasts.guardrails(result)
        self.hindsight = forecasts.hindsight(result)
        self.blend = forecasts.blend(result)
        self.track_record = forecasts.track_record(result)

    @property
    def open_sections(self) -> list[Section]:
        """What every reader should see."""
        running = [self.forecasts] if self.result.forecasts else []
        shipped = [self.impact] if self.result.impact else []
        return [
            self.answer,
            self.caveats,
            *self.worth,
            *running,
            *shipped,
            *([self.replay] if self.result.replay else []),
            self.ranking,
            *self.leaders,
        ]

    @property
    def behind_forecasts(self) -> list[Section]:
        return [*self.guardrails, *self.hindsight, *self.blend, *self.track_record]

    @property
    def folded_sections(self) -> list[Section]:
        """What is there for checking the verdict."""
        fits = [block for own in self.fits for block in own]
        method = [Section("method", "The paper's method", fits)] if fits else []
        checks = [*self.discordant, *self.all_candidates, self.relevance, *self.candidates, *method, self.quality]
        launches = self.impact_breakdown if self.result.impact else [self.impact]
        weekly = [*self.changes, *self.trend, *launches, *self.behind_replay, *self.score, *self.behind_forecasts]
        return [self.experiments, *self.gaps, *weekly, *checks, record.provenance(self.result)]

    @property
    def sections(self) -> list[Section]:
        return [*self.open_sections, *self.folded_sections]

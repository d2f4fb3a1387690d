"""The report: its sections in order, built from a result alone."""

from cmma.common.text import in_prose
from cmma.report.blocks import Section
from cmma.report.figures.points import TrialPoints
from cmma.report.sections import record, summary
from cmma.report.sections.candidate import candidate_section
from cmma.result.model import Result


class Report:
    def __init__(self, result: Result) -> None:
        self.result = result
        run = result.run
        self.title = f"North star for {in_prose(result.kpi)}"
        if run:
            self.title += f" · {'ad-hoc run of ' if run.ad_hoc else ''}{run.started:%Y-%m-%d}"
        points = TrialPoints(result)
        self.answer = summary.answer(result)
        self.ranking = summary.ranking(result)
        self.relevance = summary.relevance({name: c.relevance for name, c in result.candidates.items()})
        self.candidates = [candidate_section(result, name, points) for name in result.candidates]
        self.quality = record.data_quality(result.quality, result.excluded)
        self.trend = record.trend(result)

    @property
    def sections(self) -> list[Section]:
        middle = [self.ranking, self.relevance, *self.candidates, self.quality]
        return [self.answer, *middle, *self.trend, record.provenance(self.result)]
